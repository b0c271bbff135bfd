#pragma once

#include <memory>

#include "gridlens/observability/row_operations.hpp"
#include "gridlens/observability/structural_jacobian.hpp"

namespace gridlens {

/// A flag for each of the caller's readings.
using Presence = std::span<const std::uint8_t>;

/// What fixes an island's angles.
struct AngleReference {
  bool voltage_angles = false;  // some voltage angle is read
  bool current_angles = false;
  bool fixed_spacing = false;  // the source's phases are taken to keep their no-load spacing

  bool operator==(const AngleReference&) const = default;
};

/// What a set of present readings determines. It depends on no weight and on no impedance.
struct ObservabilityResult {
  [[nodiscard]] bool observable() const { return unseen_nodes.empty(); }

  std::vector<AngleReference> angle_references;  // of each island
  std::vector<Index> unseen_nodes;               // whose voltage is not determined
  Index degrees_of_freedom = 0;
  /// Whether every injection but the source's is read, so that none has to be inferred.
  bool fully_metered = false;
  /// Voltages can be determined where flows are not: around a delta or a loop of ideal switches,
  /// or between loads that only a sum covers. Each entry is the DecoupledHalf that is
  /// undetermined. All are empty if none is.
  std::vector<std::uint8_t> undetermined_nodes;
  std::vector<std::uint8_t> undetermined_terminals;
  std::vector<std::uint8_t> undetermined_loads;
  std::vector<std::uint8_t> undetermined_readings;
};

/// Analyses observability for one pattern of present readings after another. It keeps its last
/// elimination, and tests a new pattern only for the readings that have gone since.
class ObservabilityAnalysis {
 public:
  /// Both must outlive this.
  ObservabilityAnalysis(const Structure& structure, const Topology& topology)
      : structure_(&structure), topology_(&topology) {}

  [[nodiscard]] const Topology& topology() const { return *topology_; }

  /// With `assume_observable`, the readings are taken to determine every voltage.
  [[nodiscard]] ObservabilityResult analyse(Presence present, bool assume_observable);

  /// Takes over what another found, whose model and topology differ only in ratios and shunts.
  void learn_from(const ObservabilityAnalysis& other) {
    roles_ = other.roles_;
    eliminated_ = other.eliminated_;
  }

  const StructuralJacobian& jacobian();
  /// The constraint rows, then the present readings in order, then the enforced angle references.
  [[nodiscard]] std::vector<ExactRow> rows(const StructuralJacobian& of, Presence present,
                                           const ObservabilityResult& result) const;

 private:
  /// What each reading tells. Those of one P or Q of an injection tell the same.
  struct Roles {
    explicit Roles(const Structure& structure);

    /// By reading: twice its injection, plus 1 for Q. Any other has a number of its own after
    /// those.
    std::vector<Index> unknown;
    Index unknown_count;
    std::vector<Index> absolute_angles;
    std::vector<Index> source_voltages;
  };
  struct Elimination {
    ObservabilityResult result;
    Index nullity = 0;
    std::vector<AngleReference> angles_read;  // before any spacing was fixed
    bool assumed_observable = false;
    std::vector<Index> rows;  // by Roles::unknown, or kNone if it was not read
    RowOperations operations;
  };

  [[nodiscard]] AngleReference angles_at(Index node, const ObservabilityResult& result) const {
    return result.angle_references[topology_->island[node]];
  }
  [[nodiscard]] std::vector<AngleReference> find_angle_references(Presence present) const;
  [[nodiscard]] bool is_fully_metered(Presence present, const ObservabilityResult& result) const;
  [[nodiscard]] bool is_as_eliminated(Presence present, const ObservabilityResult& result,
                                      bool assume_observable) const;
  [[nodiscard]] Index unread_injections() const;
  [[nodiscard]] std::vector<std::uint8_t> sample_of(Presence present) const;
  void eliminate(Presence present, const ObservabilityResult& read, bool assume_observable);
  /// Returns a generic null vector, and sets the nullity, the unseen nodes and the operations.
  std::vector<Residue> find_null_space(Presence present, Elimination& made);
  void mark_undetermined(const std::vector<Residue>& null_vector,
                         ObservabilityResult& result) const;

  const Structure* structure_;
  const Topology* topology_;
  std::shared_ptr<const StructuralJacobian> jacobian_;  // built when first needed
  std::shared_ptr<const Roles> roles_;                  // the same
  std::shared_ptr<const Elimination> eliminated_;
  std::vector<std::uint8_t> read_;  // by Roles::unknown, in the pattern that is being analysed
};

/// Whether one of the readings that fix a source's angles is enforced.
inline bool is_enforced(const Structure::Reference& reference, const AngleReference& angles) {
  const bool measured = angles.voltage_angles || angles.current_angles;
  return reference.relative ? measured && angles.fixed_spacing : !measured;
}

/// A quick proof that the readings determine everything: flows and injections, read in pairs of
/// P and Q, tie each node to a voltage that is read. False proves nothing.
bool is_spanned(const Structure& structure, const Topology& topology, Presence present,
                std::span<const AngleReference> angle_references);

/// An observability result, with the critical readings and the pseudo-measurements needed.
struct Criticality : ObservabilityResult {
  enum Pseudo : std::uint8_t { kBusP, kBusQ, kMagnitude, kAngle };
  static constexpr Index kCritical = 0;

  /// For each reading: kCritical if nothing can check it, the number from 1 of its set if any one
  /// of that set leaves the others critical, and else kNone.
  std::vector<Index> critical_set;
  /// A smallest set of pseudo-measurements that would determine every voltage.
  std::vector<Index> pseudo_nodes;
  std::vector<std::uint8_t> pseudo_kinds;
};

Criticality analyse_criticality(const Structure& structure, ObservabilityAnalysis& analysis,
                                Presence present);

}  // namespace gridlens
