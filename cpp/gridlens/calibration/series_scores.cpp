#include "gridlens/calibration/series_scores.hpp"

#include "gridlens/estimation/flows.hpp"
#include "gridlens/validation.hpp"

namespace gridlens {
namespace {

template <class Item, class Figure>
void fill_row(const SeriesScores::Wanted<Item>& wanted, Index snapshot, Figure figure) {
  const std::size_t width = wanted.items.size();
  std::ranges::transform(wanted.items, wanted.table.subspan(snapshot * width).begin(),
                         [&](Item item) { return std::complex<float>(figure(item)); });
}

}  // namespace

SeriesScores::SeriesScores(const Model& model, const ParameterSet& shared, Index snapshots,
                           Tables tables)
    : model_(&model),
      derivatives_(model, shared),
      ones_(shared.size, 1),
      tables_(std::move(tables)) {
  const Structure& structure = model.structure;
  const auto has_rows = [&](const auto& table, std::size_t width) {
    return table.size() == snapshots * width;
  };
  const auto fits = [&](const auto& wanted) { return has_rows(wanted.table, wanted.items.size()); };
  const auto exist = [&](const Wanted<Index>& wanted, Site site) {
    const Index size = structure.circuit.site_count(site);
    return std::ranges::all_of(wanted.items, [&](Index k) { return k >= 0 && k < size; });
  };
  require_places(model, tables_.derivatives.items);
  require_valid(
      structure.readings.limit_count == 0 && has_rows(tables_.estimates, structure.given_count) &&
          has_rows(tables_.reading_scores, structure.given_count) && fits(tables_.derivatives) &&
          fits(tables_.terminal_powers) && fits(tables_.load_powers) &&
          exist(tables_.terminal_powers, Site::terminal) && exist(tables_.load_powers, Site::load),
      "tables");
}

std::vector<double> SeriesScores::reading_scores(const SolvedSnapshot& solved) const {
  const MeasurementSet& readings = model_->structure.readings;
  std::vector<double> scores(readings.size());
  solved.system.injections.residuals(solved.state, solved.readings, nullptr, scores);
  solved.system.measurements.residuals(solved.state, nullptr, scores);
  scores.resize(model_->structure.given_count);
  for (Index k = 0; k < count(scores); ++k) {
    const double variance = solved.readings.variance[k];
    const bool weighted = variance > 0 && variance < kInfinity;
    scores[k] = weighted ? -scores[k] * readings.scale[k] / variance : 0;
  }
  return scores;
}

void SeriesScores::operator()(Index snapshot, const SolvedSnapshot& solved) const {
  const ObservabilityResult all_determined;
  const Flows flows(*model_, solved.state, all_determined);
  const std::vector<double> of_readings = reading_scores(solved);
  const std::size_t first = snapshot * of_readings.size();
  std::ranges::copy(of_readings, tables_.reading_scores.subspan(first).begin());
  std::ranges::copy(flows.readings(), tables_.estimates.subspan(first).begin());

  if (!tables_.derivatives.items.empty()) {
    const auto point = derivatives_.at(*solved.system.topology(), solved.state);
    const auto added = derivatives_.additions(ones_, point);
    fill_row(tables_.derivatives, snapshot,
             [&](Disturbance at) { return added_at(*model_, added, at); });
  }
  if (!tables_.terminal_powers.items.empty()) {
    const std::vector<Complex> powers = flows.terminal_powers();
    fill_row(tables_.terminal_powers, snapshot, [&](Index k) { return powers[k]; });
  }
  if (!tables_.load_powers.items.empty()) {
    const std::vector<Complex> powers = flows.load_powers();
    fill_row(tables_.load_powers, snapshot, [&](Index k) { return powers[k]; });
  }
}

}  // namespace gridlens
