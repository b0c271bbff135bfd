#pragma once

#include "gridlens/solvers/workspace.hpp"

namespace gridlens {

/// Loads the snapshot, sets the first state and enters the first stage that is needed.
/// `given` has a voltage for each node, or is empty; one that is not finite is left out.
void initialize(Workspace& work, Start from, std::span<const Complex> given);

/// Gives the readings their form for this stage. Returns whether some is not in its final form.
bool enter_stage(Workspace& work, Stage stage);

/// Moves on from a preparatory stage, once its steps have become small.
void enter_next_stage(Workspace& work);

/// Loads the snapshot in its final form, for a state that is already solved or near it.
void enter_final_stage(Workspace& work);

/// Gives the exact readings a modest sigma, and lists them in the workspace. Redundant ones can
/// all hold only at the solution, so the steps on the way there must not insist on them.
void soften_exact_readings(Workspace& work);

}  // namespace gridlens
