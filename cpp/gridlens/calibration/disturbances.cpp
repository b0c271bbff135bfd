#include "gridlens/calibration/disturbances.hpp"

#include "gridlens/validation.hpp"

namespace gridlens {

void require_places(const Model& model, std::span<const Disturbance> disturbances) {
  const Structure& structure = model.structure;
  const std::array sizes{structure.given_count, count(structure.branches.live_branch),
                         count(structure.circuit.terminal_node), structure.circuit.node_count()};
  for (const auto& [kind, item] : disturbances) {
    const auto number = static_cast<std::size_t>(kind);
    require_valid(number < sizes.size() && item >= 0 && item < sizes.at(number), "disturbances");
  }
}

Complex added_at(const Model& model, const ParameterDerivatives::Additions& added, Disturbance at) {
  if (at.kind == Disturbance::Kind::reading) return added.readings[at.item];
  if (at.kind == Disturbance::Kind::terminal_current) return added.drawn[at.item];
  if (at.kind == Disturbance::Kind::node_current) return 0;
  const Index branch = model.structure.branches.live_branch[at.item];
  return branch == kNone ? 0.0 : added.series[branch];
}

DisturbanceCovariance::DisturbanceCovariance(Linearized& at)
    : at_(&at),
      derivatives_(*at.system().topology()->model, {}),
      point_(
          derivatives_.at(*at.system().topology(), at.system().state, &at.system().measurements)) {}

void DisturbanceCovariance::multiply(std::span<const Disturbance> places,
                                     std::span<const Complex> sizes,
                                     std::span<const Disturbance> rows,
                                     std::span<Complex> product) {
  using enum Disturbance::Kind;
  ParameterDerivatives::Additions added = derivatives_.additions({}, point_);
  for (std::size_t k = 0; k < places.size(); ++k) {
    const auto [kind, item] = places[k];
    if (kind == reading) added.readings[item] += sizes[k].real();
    if (kind == terminal_current) added.drawn[item] += sizes[k];
    const Index branch =
        kind == series_voltage ? model().structure.branches.live_branch[item] : kNone;
    if (branch != kNone) added.series[branch] += sizes[k];
  }
  ParameterDerivatives::Change change = derivatives_.change_by(std::move(added), point_);
  for (std::size_t k = 0; k < places.size(); ++k) {
    if (places[k].kind == node_current && point_.topology->is_live(places[k].item))
      change.equations[model().layout.variable(places[k].item)] += sizes[k];
  }
  const std::vector<double> of_readings = at_->score_changes(change);

  // Half the objective has the multipliers as its gradient by the equations' residuals, and minus
  // the scores as that by the readings' estimates.
  const std::span<const Quad> step = at_->system().step();
  std::vector<Complex> equations(step.size());
  std::ranges::transform(step, equations.begin(), [](const Quad& x) { return -x.multiplier; });
  const ParameterDerivatives::Additions weights = derivatives_.weights_of(
      equations, std::span(of_readings).first(model().structure.given_count), point_);
  std::ranges::transform(rows, product.begin(), [&](Disturbance row) {
    if (row.kind != node_current) return -added_at(model(), weights, row);
    const bool live = point_.topology->is_live(row.item);
    return live ? -equations[model().layout.variable(row.item)] : Complex{};
  });
}

}  // namespace gridlens
