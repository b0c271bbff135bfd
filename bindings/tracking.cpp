#include "tracking.hpp"

#include <pybind11/stl.h>

#include <cstring>

#include "gridlens/tracking/strain.hpp"
#include "gridlens/tracking/tracker.hpp"
#include "solution.hpp"

namespace gridlens::bindings {
namespace {

// An array with a row for P and a row for Q.
template <class T>
py::array by_half(const std::vector<T>& powers) {
  return to_array(powers).reshape({2, count(powers) / 2});
}

py::tuple by_half(const std::array<Powers, 2>& limits) {
  return py::make_tuple(by_half(limits[0]), by_half(limits[1]));
}

std::shared_ptr<Ratings> make_ratings(const py::object& injections, const py::object& from) {
  auto ratings = std::make_shared<Ratings>();
  copy_field(injections, "rated", ratings->rated);
  copy_field(injections, "least", ratings->least);
  copy_field(injections, "most", ratings->most);
  copy_field(injections, "size", ratings->size);
  copy_field(injections, "is_load", ratings->is_load);
  copy_field(injections, "is_declared", ratings->is_declared);
  copy_field(injections, "is_household", ratings->is_household);
  Coverage& c = ratings->coverage;
  c.node_count = from.attr("node_count").cast<Index>();
  for (const auto& [name, field] : {std::pair{"live", &c.live},
                                    {"part", &c.part},
                                    {"is_p_or_q", &c.is_p_or_q},
                                    {"share_is_whole", &c.share_is_whole}})
    copy_field(from, name, *field);
  for (const auto& [name, field] : {std::pair{"island", &c.island},
                                    {"phase_group", &c.phase_group},
                                    {"row_island", &c.row_island},
                                    {"limited", &c.limited},
                                    {"share_row", &c.share_row},
                                    {"share_injection", &c.share_injection},
                                    {"lone_row", &c.lone_row},
                                    {"lone_node", &c.lone_node},
                                    {"at_node", &c.at_node},
                                    {"at_injection", &c.at_injection},
                                    {"flow_row", &c.flow_row},
                                    {"flow_group", &c.flow_group}})
    copy_field(from, name, *field);
  copy_field(from, "to_kw", c.to_kw);
  copy_field(from, "rated", c.rated);
  std::vector<Index> places;
  std::vector<double> lowest;
  copy_field(from, "services", places);
  copy_field(from, "lowest_voltages", lowest);
  require_valid(places.size() == 3 * lowest.size(), "services");
  for (std::size_t k = 0; k < lowest.size(); ++k)
    ratings->services.push_back({places[3 * k], places[3 * k + 1], places[3 * k + 2], lowest[k]});
  ratings->validate();
  return ratings;
}

// The arrays of a snapshot's numbers, which stay alive for as long as this does.
struct Numbers {
  explicit Numbers(const py::object& from)
      : values(from.attr("values")),
        sigmas(from.attr("sigmas")),
        lower(from.attr("lower")),
        upper(from.attr("upper")) {}

  [[nodiscard]] TableNumbers table() const {
    return {view(values), view(sigmas), view(lower), view(upper)};
  }
  [[nodiscard]] SnapshotInput input() const {
    return {view(values), view(sigmas), {view(lower), view(upper)}};
  }

  Array<double> values, sigmas, lower, upper;
};

// Python holds the memory's fields in order, in one array.
std::shared_ptr<const Memory> to_memory(const Array<double>& fields) {
  auto memory = std::make_shared<Memory>();
  const std::size_t size = fields.size() / Memory::kFields.size();
  for (std::size_t k = 0; k < Memory::kFields.size(); ++k)
    ((*memory).*Memory::kFields[k])
        .assign(fields.data() + k * size, fields.data() + (k + 1) * size);
  return memory;
}

py::list from_memory(const Memory& memory) {
  py::list fields;
  for (const auto field : Memory::kFields) fields.append(by_half(memory.*field));
  return fields;
}

// Python holds each record of a filter's state as a row of numbers.
template <class Record>
constexpr py::ssize_t kWidth = sizeof(Record) / sizeof(double);
static_assert(kWidth<Clock> == 4 && kWidth<SourcePhase> == 28 && kWidth<FilteredPower> == 14,
              "a tracker's pickle holds these rows, so other fields need a new version of it");

template <class Record>
std::vector<Record> to_records(const py::object& numbers) {
  static_assert(std::is_trivially_copyable_v<Record>);
  const Array<double> rows(numbers);
  require_valid(rows.ndim() > 0 && rows.shape(rows.ndim() - 1) == kWidth<Record>, "filter state");
  std::vector<Record> records(rows.size() / kWidth<Record>);
  if (!records.empty()) std::memcpy(static_cast<void*>(records.data()), rows.data(), rows.nbytes());
  return records;
}

template <class Record>
py::array from_records(const Record* records, std::vector<py::ssize_t> shape) {
  shape.push_back(kWidth<Record>);
  return py::array_t<double>(shape, reinterpret_cast<const double*>(records));
}

FilterState to_filter_state(const py::object& from) {
  return {to_records<Clock>(from.attr("clock")).at(0),
          to_records<SourcePhase>(from.attr("sources")),
          to_records<FilteredPower>(from.attr("powers"))};
}

py::tuple from_filter_state(const FilterState& state) {
  return py::make_tuple(from_records(&state.clock, {}),
                        from_records(state.sources.data(), {count(state.sources)}),
                        from_records(state.powers.data(), {2, count(state.powers) / 2}));
}

Tracker make_tracker(const Estimator& like, std::shared_ptr<Ratings> ratings,
                     const py::object& from) {
  if (from.is_none()) return {like, std::move(ratings)};
  Sources sources;
  copy_field(from, "start", sources.start);
  copy_field(from, "impedance", sources.impedance);
  copy_field(from, "node", sources.node);
  copy_field(from, "load", sources.load);
  copy_field(from, "is_reference", sources.is_reference);
  return {like, std::move(ratings), std::move(sources)};
}

py::tuple aid(Tracker& tracker, const py::object& state, const Guess& guess,
              const py::object& snapshot, const TimedSolution& alone,
              const SolverSettings& settings) {
  FilterState before = to_filter_state(state);
  RatedInput input(Numbers(snapshot).table(), *alone.model);
  AidedEstimate aided = [&] {
    const py::gil_scoped_release released;
    return tracker.filter().estimate(std::move(before), guess, std::move(input), alone, settings);
  }();
  std::optional<TimedSolution> solution;
  if (aided.solution) solution = {std::move(*aided.solution), alone.seconds};
  std::vector<double>& readings = aided.input.values;
  readings.insert(readings.end(), aided.input.sigmas.begin(), aided.input.sigmas.end());
  return py::make_tuple(from_filter_state(aided.state), by_half(readings),
                        to_array(aided.input.lower), to_array(aided.input.upper),
                        std::move(solution), aided.sources_stale, aided.level_stale);
}

Guess::Carried to_carried(const py::function& carried) {
  return [&carried](const Powers& asked, const Flags& guessed) -> std::optional<Powers> {
    const py::gil_scoped_acquire acquired;
    const auto shares =
        carried(by_half(asked), to_array(guessed).attr("astype")("bool")).cast<Optional>();
    if (!shares) return {};
    return Powers(view(shares).begin(), view(shares).end());
  };
}

void scale(Tracker& tracker, Guess& guess, Estimator& estimator, const py::object& snapshot,
           const SolverSettings& settings, const py::function& carried) {
  const Numbers numbers(snapshot);
  const py::gil_scoped_release released;
  tracker.scale(guess, estimator, numbers.table(), settings, to_carried(carried));
}

py::tuple track(Tracker& tracker, Estimator& estimator, const Array<double>& memory,
                const py::object& snapshots, const Optional& forecasts, const py::object& tables,
                const py::object& options, const py::function& carried,
                const py::object& filter_state, const Array<double>& times) {
  std::optional<FilterState> state;
  if (!filter_state.is_none()) state = to_filter_state(filter_state);
  const Numbers numbers(snapshots);
  const py::ssize_t size = numbers.values.shape(0);
  const std::span<Complex> voltages = table_of<Complex>(tables, "voltage");
  Solution like{};
  like.model = estimator.model();
  like.state = estimator.state();
  const py::ssize_t rest = count(
      like.rest_of_state(static_cast<Index>(voltages.size() / std::max<py::ssize_t>(size, 1))));
  py::array_t<Summary> summaries(size);
  py::array_t<Complex> rests({size, rest});
  const TrackedSeries series{rows_of(numbers.values, size),
                             rows_of(numbers.sigmas, size),
                             rows_of(numbers.lower, size),
                             rows_of(numbers.upper, size),
                             rows_of(forecasts, size),
                             view(times).first(state ? std::min(size, times.size()) : 0),
                             {summaries.mutable_data(), static_cast<std::size_t>(size)},
                             voltages,
                             table_of<Complex>(tables, "node_powers"),
                             table_of<Complex>(tables, "load_powers"),
                             {rests.mutable_data(), static_cast<std::size_t>(rests.size())},
                             table_of<double>(tables, "estimates"),
                             table_of<double>(tables, "lower"),
                             table_of<double>(tables, "upper"),
                             table_of<double>(tables, "priors")};
  const Tracker::Settings settings{
      options.attr("solver").cast<SolverSettings>(), options.attr("spread").cast<double>(),
      options.attr("threshold").cast<double>(), options.attr("threads").cast<Index>()};
  Tracker::Run run{.memory = to_memory(memory), .unusual = {}};
  {
    const py::gil_scoped_release released;
    run = tracker.track(estimator, run.memory, series, settings, to_carried(carried),
                        state ? &*state : nullptr);
  }
  py::object last = py::none();
  if (auto& unusual = run.unusual) {
    last = py::make_tuple(std::move(unusual->guess), TimedSolution{std::move(unusual->solution), 0},
                          unusual->carried);
  }
  const py::slice done(0, run.done, 1);
  return py::make_tuple(summaries[done], rests[done], from_memory(*run.memory), last,
                        state ? py::object(from_filter_state(*state)) : py::none());
}

template <auto member>
py::array flags_of(const Gaps& gaps) {
  return by_half(gaps.*member).attr("astype")("bool");
}

template <auto member>
py::array numbers_of(const Gaps& gaps) {
  return by_half(gaps.*member).attr("astype")("int64");
}

void bind_ratings(py::module_& module) {
  module.attr("IDLE") = kIdle;
  module.def("household_variance", py::vectorize(&household_variance));
  py::class_<Gaps>(module, "Gaps")
      .def_property_readonly("metered", flags_of<&Gaps::metered>)
      .def_property_readonly("unmetered", flags_of<&Gaps::unmetered>)
      .def_property_readonly("headed", flags_of<&Gaps::headed>)
      .def_property_readonly("group", numbers_of<&Gaps::group>)
      .def_property_readonly("pool", numbers_of<&Gaps::pool>);
  py::class_<Ratings, std::shared_ptr<Ratings>>(module, "Ratings")
      .def(py::init(&make_ratings))
      .def("gaps",
           [](const Ratings& self, const py::object& snapshot) {
             const Numbers numbers(snapshot);
             self.coverage.validate(numbers.table());
             return self.coverage.gaps(numbers.table());
           })
      .def("metered_level", [](const Ratings& self, const py::object& snapshot) {
        const Numbers numbers(snapshot);
        self.coverage.validate(numbers.table());
        return to_array(self.coverage.metered_level(numbers.table()));
      });
}

}  // namespace

void bind_tracking(py::module_& module) {
  bind_ratings(module);
  py::class_<Guess>(module, "Guess")
      .def(py::init([](const std::shared_ptr<Ratings>& ratings, const py::object& snapshot,
                       const Array<double>& memory, const Optional& forecast, double spread) {
        return Guess(ratings, Numbers(snapshot).table(), to_memory(memory), view(forecast), spread);
      }))
      .def_property_readonly("gaps", &Guess::gaps)
      .def("scaled_limits", [](const Guess& self) { return by_half(self.scaled_limits()); })
      .def("limits_about_previous",
           [](const Guess& self) { return by_half(self.limits_about_previous()); })
      .def("remembered", [](const Guess& self, const TimedSolution& at) {
        return from_memory(self.remembered(
            estimated_powers(self.ratings(), *at.model, at.state, *at.observability)));
      });

  py::class_<Tracker>(module, "Tracker")
      .def(py::init(&make_tracker))
      .def("aid", &aid)
      .def("scale", &scale)
      .def("track", &track);

  module.attr("LOOSE_SIGMA") = Filter::kLooseSigma;
  module.def("blank_filter_state", [](std::size_t phases, std::size_t injections) {
    return from_filter_state(
        {{}, std::vector<SourcePhase>(phases), std::vector<FilteredPower>(2 * injections)});
  });
  module.def("advanced_filter_state", [](const py::object& from, double time) {
    FilterState state = to_filter_state(from);
    state.advance(time);
    return from_filter_state(state);
  });

  module.def("is_strained", [](const TimedSolution& at, const Array<double>& estimates,
                               const py::object& snapshot, Index freedom, double threshold) {
    const Numbers numbers(snapshot);
    return is_strained(at, view(estimates), numbers.input(), count(view(numbers.values)), freedom,
                       threshold);
  });
  module.def("normalizing_factors", [](const Linearized& statistics, const Array<double>& values,
                                       const Array<double>& sigmas) {
    return to_array(
        normalizing_factors(statistics, {view(values), view(sigmas)}, count(view(values))));
  });
}

}  // namespace gridlens::bindings
