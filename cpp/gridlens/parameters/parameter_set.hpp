#pragma once

#include <string_view>

#include "gridlens/network/branches.hpp"

// A *parameter* s is a real unknown besides the state, such as a tap. It multiplies some terms of
// the model by a power of 1 + s, so the circuit as given is that of s = 0. A type of parameter only
// lists those terms. Their derivatives, and their place in the KKT system, follow from the list.

namespace gridlens {

/// A term `weight * operand` of one equation. Branches are numbered as in Branches.
struct ScaledTerm {
  enum class Equation : std::uint8_t {
    branch_voltage,    // N V - Z I of a branch
    terminal_current,  // what a terminal draws
    reading,           // h(x) of a reading, which is its own operand
  };
  enum class Operand : std::uint8_t { node_voltage, branch_current };
  using enum Equation;
  using enum Operand;

  Equation equation;
  Index row;  // the branch, terminal or reading
  Operand operand = Operand::node_voltage;
  Index column = kNone;  // the node or branch; kNone for ground
  Complex weight = 1;
  Index parameter = kNone;  // these two are copied from the effect
  Index power = 0;
};

/// One kind of coefficient that a parameter can scale.
struct ParameterType {
  std::string_view name;
  /// Appends the live terms that have this coefficient. False if the circuit has no such item.
  bool (*list_terms)(const PerUnitCircuit& circuit, const Branches& branches, Index item,
                     std::vector<ScaledTerm>& terms);
};

/// Some parameters, and what each acts on. A tap, for one, divides a winding's entries of N by
/// 1 + s, and its shunts by the square of that.
struct ParameterSet {
  /// The coefficient `item` of this type is multiplied by (1 + s) to the power 1, -1 or -2.
  /// No coefficient may have two effects.
  struct Effect {
    Index parameter;
    const ParameterType* type;
    Index item;
    Index power;
  };

  /// Throws std::invalid_argument if an effect does not fit the circuit.
  [[nodiscard]] std::vector<ScaledTerm> terms(const PerUnitCircuit& circuit,
                                              const Branches& branches) const;

  Index size = 0;
  std::vector<Effect> effects;
};

}  // namespace gridlens
