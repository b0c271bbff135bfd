#pragma once

#include <memory>
#include <vector>

#include "gridlens/observability/structural_jacobian.hpp"

namespace gridlens {

/// What a set of present readings determines. It depends on no weight and on no impedance.
struct ObservabilityResult {
  /// What holds an island's angles.
  struct AngleReference {
    bool voltage_angles = false;  // some voltage angle is read
    bool current_angles = false;
    bool spaced = false;  // the source's phases are taken to keep their no-load spacing
  };

  [[nodiscard]] bool observable() const { return unseen_nodes.empty(); }

  std::vector<AngleReference> anchors;  // of each island
  std::vector<Index> unseen_nodes;      // whose voltage is not determined
  Index degrees_of_freedom = 0;
  /// Whether every injection but the source's is read, so that nothing rests on inference.
  bool plain = false;
  /// Voltages can be determined where flows are not: around a delta or a loop of ideal switches,
  /// or between loads that only a sum covers. Each entry is the DecoupledHalf that is
  /// undetermined. All are empty if none is.
  std::vector<std::uint8_t> undetermined_nodes;
  std::vector<std::uint8_t> undetermined_terminals;
  std::vector<std::uint8_t> undetermined_loads;
  std::vector<std::uint8_t> undetermined_readings;
};

/// Works out the coverage of one pattern of present readings after another.
class ObservabilityAnalysis {
 public:
  /// Both must outlive this.
  ObservabilityAnalysis(const Structure& structure, const Topology& topology)
      : structure_(&structure), topology_(&topology) {}

  [[nodiscard]] const Topology& topology() const { return *topology_; }

  /// `present` has a flag for each of the caller's readings. If `trusting`, the readings are
  /// taken to determine everything.
  [[nodiscard]] ObservabilityResult analyse(std::span<const std::uint8_t> present,
                                            bool assume_observable);

  const StructuralJacobian& jacobian();
  /// The structural Jacobian's laws, then the present readings in order, then the references in
  /// force.
  [[nodiscard]] std::vector<ExactRow> rows(const StructuralJacobian& of,
                                           std::span<const std::uint8_t> present,
                                           const ObservabilityResult& observability) const;

 private:
  [[nodiscard]] const ObservabilityResult::AngleReference& anchor_at(
      Index node, const ObservabilityResult& observability) const {
    return observability.anchors[topology_->island[node]];
  }
  [[nodiscard]] bool is_plain(std::span<const std::uint8_t> present,
                              const ObservabilityResult& observability) const;
  /// Returns a generic change that no reading sees, and how many independent ones there are.
  std::pair<std::vector<Residue>, Index> find_blind_spots(std::span<const std::uint8_t> present,
                                                          const ObservabilityResult& observability);
  void mark_undetermined(const std::vector<Residue>& blind,
                         ObservabilityResult& observability) const;

  const Structure* structure_;
  const Topology* topology_;
  std::shared_ptr<const StructuralJacobian> jacobian_;  // built when first needed
};

/// Whether one of the readings that hold a source's angles is in force.
inline bool holds(const Structure::Reference& reference,
                  const ObservabilityResult::AngleReference& anchor) {
  const bool measured = anchor.voltage_angles || anchor.current_angles;
  return reference.relative ? measured && anchor.spaced : !measured;
}

}  // namespace gridlens
