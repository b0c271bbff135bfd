#pragma once

#include "gridlens/measurements/measurement_set.hpp"

namespace gridlens {

struct Injection {
  Index from;  // never ground
  Index to;
  Index loads = 0;
  Index first_load = kNone;
  Complex power;  // its initial value if unmetered
  bool coupled = false;
};

/// The live load phases as the solver sees them. Those between the same nodes that no reading
/// distinguishes are one injection.
///
/// Most injections are *direct*: each reading that involves one is its own P or Q, so its power is
/// eliminated in closed form. Any other injection is *coupled*: its current is a variable, and its
/// readings are measurement functions like those on branches.
struct Injections {
  Injections(const PerUnitCircuit& circuit, const MeasurementSet& readings);

  [[nodiscard]] Index size() const { return count(all); }
  const Injection& operator[](Index k) const { return all[k]; }
  /// The injection whose P or Q this reading is, or kNone.
  [[nodiscard]] Index sole_injection(Kind kind, std::span<const Index> items) const;

  std::vector<Injection> all;
  std::vector<Index> of_load;  // each load phase's, or kNone
  Lists<Index> at_node;        // each node's

 private:
  void merge_loads(const PerUnitCircuit& circuit, const MeasurementSet& readings);
  void mark_coupled(const MeasurementSet& readings);
};

}  // namespace gridlens
