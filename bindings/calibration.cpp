#include "calibration.hpp"

#include "gridlens/calibration/series_scores.hpp"
#include "gridlens/validation.hpp"
#include "parameters.hpp"

namespace gridlens::bindings {
namespace {

// Python numbers a place as four times its item, plus its kind.
std::vector<Disturbance> to_places(const py::object& numbers) {
  const auto array = numbers.cast<Array<Index>>();
  std::vector<Disturbance> places;
  for (const Index number : view(array))
    places.push_back({static_cast<Disturbance::Kind>(number % 4), number / 4});
  return places;
}

SeriesScores make_scores(const Estimator& like, const py::object& parameters, Index snapshots,
                         const py::object& wanted, const py::object& tables) {
  const auto table = [&](const char* name) { return table_of<std::complex<float>>(tables, name); };
  SeriesScores::Tables all{table_of<double>(tables, "estimates"),
                           table_of<double>(tables, "reading_scores"),
                           {to_places(wanted.attr("derivatives")), table("derivatives")},
                           {{}, table("terminal_powers")},
                           {{}, table("load_powers")}};
  copy_field(wanted, "terminal_powers", all.terminal_powers.items);
  copy_field(wanted, "load_powers", all.load_powers.items);
  return {*like.model(), to_parameters(parameters), snapshots, std::move(all)};
}

// A row of the answer for each run of disturbances, and a column for each of `rows`.
py::array_t<Complex> multiply(DisturbanceCovariance& self, const Array<Index>& run_starts,
                              const py::object& place_numbers, const Array<Complex>& all_sizes,
                              const py::object& row_numbers) {
  const std::vector<Disturbance> places = to_places(place_numbers), rows = to_places(row_numbers);
  const std::span<const Index> starts = view(run_starts);
  const std::span<const Complex> sizes = view(all_sizes);
  require_places(self.model(), places);
  require_places(self.model(), rows);
  require_valid(!starts.empty() && starts.front() == 0 && std::ranges::is_sorted(starts) &&
                    starts.back() == count(places) && sizes.size() == places.size(),
                "disturbances");
  py::array_t<Complex> products({count(starts) - 1, count(rows)});
  const std::span<Complex> all(products.mutable_data(), products.size());
  const py::gil_scoped_release released;
  for (std::size_t k = 0; k + 1 < starts.size(); ++k) {
    const Index first = starts[k], size = starts[k + 1] - first;
    self.multiply(std::span(places).subspan(first, size), sizes.subspan(first, size), rows,
                  all.subspan(k * rows.size(), rows.size()));
  }
  return products;
}

// The same for each row of errors in the first so many readings. `products` has a row for each.
void multiply_errors(DisturbanceCovariance& self, const Array<double>& errors,
                     const py::object& row_numbers,
                     py::array_t<std::complex<float>, py::array::c_style> products) {
  const std::vector<Disturbance> rows = to_places(row_numbers);
  require_valid(errors.ndim() == 2 && products.size() == errors.shape(0) * count(rows), "errors");
  std::vector<Disturbance> places(errors.shape(1));
  for (Index k = 0; k < count(places); ++k) places[k] = {Disturbance::Kind::reading, k};
  require_places(self.model(), places);
  require_places(self.model(), rows);
  const std::span<const double> given = view(errors);
  const std::span<std::complex<float>> all(products.mutable_data(), products.size());
  const py::ssize_t size = errors.shape(0);
  const py::gil_scoped_release released;
  std::vector<Complex> sizes(places.size()), product(rows.size());
  for (py::ssize_t k = 0; k < size; ++k) {
    std::ranges::copy(given.subspan(k * places.size(), places.size()), sizes.begin());
    self.multiply(places, sizes, rows, product);
    std::ranges::transform(product, all.subspan(k * rows.size()).begin(),
                           [](Complex x) { return std::complex<float>(x); });
  }
}

}  // namespace

void bind_calibration(py::module_& module) {
  py::class_<SeriesScores>(module, "SeriesScores")
      .def(py::init(&make_scores), py::keep_alive<1, 2>(), py::keep_alive<1, 6>());
  py::class_<DisturbanceCovariance>(module, "DisturbanceCovariance")
      .def(py::init<Linearized&>(), py::keep_alive<1, 2>())
      .def("multiply", &multiply)
      .def("multiply_errors", &multiply_errors, py::arg(), py::arg(), py::arg().noconvert());
}

}  // namespace gridlens::bindings
