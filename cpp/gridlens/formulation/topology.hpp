#pragma once

#include "gridlens/formulation/model.hpp"

namespace gridlens {

enum class Contact : std::uint8_t {
  open,
  closed,
  unknown,  // and both its sides are supplied without it
  feeding,  // unknown, and needed to reach a source
};

/// The breakers' statuses, and the supply that follows from them. No impedance block, shunt or load
/// phase but a breaker may have both live and dead nodes.
struct Statuses {
  std::vector<Contact> contact;       // of each of the circuit's breakers
  std::vector<Index> island;          // as in the circuit
  std::vector<Index> reference_node;  // those of the circuit's that give an island its angle
};

/// A model under one set of statuses. Building it needs no ordering and no factorization.
struct Topology {
  /// Every breaker closed.
  explicit Topology(const Model& of);
  /// Throws std::invalid_argument if the statuses do not fit the model.
  Topology(const Model& of, Statuses statuses);

  [[nodiscard]] Index live(Index node) const { return is_live(node) ? node : kNone; }
  [[nodiscard]] bool is_live(Index node) const { return node != kNone && island[node] != kNone; }
  [[nodiscard]] Index island_of(Index node) const { return node == kNone ? kNone : island[node]; }
  /// Whether a series branch is a path for the supply.
  [[nodiscard]] bool conducts(Index branch) const {
    const Index k = model->structure.current_index[branch];
    return k == kNone || contact[k] == Contact::closed || contact[k] == Contact::feeding;
  }

  const Model* model;
  std::vector<Index> island;
  Index island_count = 0;
  std::vector<Index> reference_node;
  std::vector<Complex> reference_voltage;
  std::vector<Structure::Reference> references;  // those in force
  std::vector<Index> source_injections;  // the direct injections to ground from a reference node

  /// Of each branch current. A dead one is open, and one that closes an ideal loop is unknown.
  std::vector<Contact> contact;
  Index free_count = 0;  // of complex unknowns: live injections, and currents with no equation

  std::vector<Index> variable_island;  // kNone for a parameter, and where dead
  std::vector<Index> function_island;  // kNone if the function's quantity is always zero
  std::vector<Index> dead_variables;
  std::vector<Index> dead_nodes;       // their variables
  std::vector<Index> dead_injections;  // the direct ones
  std::vector<Index> dead_angles;      // readings of the angle of a quantity that is always zero

 private:
  void choose_references();
  void set_contacts(std::span<const Contact> breakers);
  void place_variables();
  void place_functions();
};

}  // namespace gridlens
