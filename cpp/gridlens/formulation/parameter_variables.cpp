#include "gridlens/formulation/parameter_variables.hpp"

#include "gridlens/validation.hpp"

namespace gridlens {

ParameterVariables::ParameterVariables(const ParameterSet& set, const PerUnitCircuit& circuit,
                                       const Branches& branches)
    : terms(set.terms(circuit, branches)), node(set.size, kNone) {
  if (terms.empty()) return;
  extra_of_.assign(circuit.terminal_node.size(), kNone);
  std::vector<Index> branch(terms.size(), kNone);
  std::vector<Index> extra(terms.size(), kNone);
  for (Index k = 0; k < count(terms); ++k) {
    const ScaledTerm& term = terms[k];
    require_valid(term.equation != ScaledTerm::reading, "parameter for one snapshot");
    if (term.equation == ScaledTerm::branch_voltage) {
      branch[k] = term.row;
      node[term.parameter] = branches.incidence[term.row][0].at;
      continue;
    }
    if (extra_of_[term.row] == kNone) {
      extra_of_[term.row] = count(terminals);
      terminals.push_back(term.row);
    }
    extra[k] = extra_of_[term.row];
    node[term.parameter] = circuit.terminal_node[term.row];
  }
  of_branch_ = positions_by_key(branch, branches.branch_count());
  of_extra = positions_by_key(extra, count(terminals));
}

}  // namespace gridlens
