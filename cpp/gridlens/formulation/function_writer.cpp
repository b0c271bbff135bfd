// Writes readings in the bilinear form of MeasurementFunctions.

#include <map>
#include <tuple>

#include "gridlens/formulation/structure.hpp"

namespace gridlens {
namespace {

// Expands the linear forms of one function after another into weights on unknowns.
class FormWriter {
 public:
  FormWriter(const Structure& structure, MeasurementFunctions& functions)
      : structure_(structure),
        circuit_(structure.circuit),
        out_(functions),
        local_(structure.unknown_count(), kNone) {}

  void write(Kind kind, std::span<const Index> items) {
    for (Index t = 0; t < term_count(kind, items); ++t) {
      const BilinearTerm term = term_of(circuit_, kind, items, t);
      expand(term.u, u_);
      expand(term.i.value_or(LinearForm{}), i_);
      if (u_.empty() || (term.i && i_.empty())) continue;  // it is always zero
      const Index first = count(out_.factors);
      const Index middle = store(u_);
      out_.terms.push_back({first, middle, store(i_)});
      out_.term_number.push_back(t);
    }
    out_.supports.close();
    for (const Index unknown : out_.supports[out_.supports.size() - 1]) local_[unknown] = kNone;
  }

 private:
  using Form = std::vector<Entry>;

  static void add(Form& form, Index unknown, Complex weight) {
    if (weight == 0.0) return;
    const auto found = std::ranges::find(form, unknown, &Entry::at);
    if (found == form.end()) {
      form.push_back({unknown, weight});
    } else {
      found->weight += weight;
    }
  }

  void add_node(Form& form, Index node, Complex weight) const {
    if (circuit_.is_live(node)) add(form, node, weight);
  }

  void expand(const LinearForm& given, Form& form) const {
    form.clear();
    add_node(form, given.voltage.first, 1);
    add_node(form, given.voltage.second, -1);
    const Complex weight = given.current_weight;
    if (given.site == Site::terminal) add_terminal_current(form, given.current, weight);
    structure_.for_each_injection(given.site, given.current, [&](Index unknown, double sign) {
      add(form, unknown, sign * weight);
    });
    if (given.parameter != kNone && structure_.parameters.node[given.parameter] != kNone)
      add(form, structure_.parameter_unknown(given.parameter), 1);
  }

  void add_terminal_current(Form& form, Index terminal, Complex weight) const {
    const Branches& branches = structure_.branches;
    if (circuit_.live_node(terminal) == kNone) return;
    if (const Index extra = structure_.parameters.extra_at(terminal); extra != kNone)
      add(form, structure_.extra_unknown(extra), weight);
    for (const Index entry : branches.entries_at_terminal[terminal]) {
      const Index branch = branches.of_entry[entry];
      const Complex share = weight * std::conj(circuit_.entry_weight[entry]);
      if (const Index current = structure_.current_of_branch(branch); current != kNone) {
        add(form, current, share);
        continue;
      }
      Index other = branches.block(branch).first;
      for (const Complex y : branches.y_row(branch)) {
        for (const Entry& e : branches.incidence[other++]) add(form, e.at, share * y * e.weight);
      }
    }
    for (const Index k : branches.shunts_at_terminal[terminal])
      add_node(form, circuit_.shunt_node(k), weight * circuit_.shunt_value[k]);
  }

  Index store(const Form& form) {
    for (const Entry& entry : form) {
      if (local_[entry.at] == kNone) {
        local_[entry.at] = count(out_.supports.items) - out_.supports.start.back();
        out_.supports.items.push_back(entry.at);
      }
      out_.factors.push_back({entry.at, local_[entry.at], entry.weight});
    }
    return count(out_.factors);
  }

  const Structure& structure_;
  const PerUnitCircuit& circuit_;
  MeasurementFunctions& out_;
  std::vector<Index> local_;
  Form u_;
  Form i_;
};

// Readings of the same quantity at the same place share a function, unless one weighs its terms.
Lists<Index> group_readings(const Structure& structure, const MeasurementSet& readings) {
  std::array<std::vector<Index>, kQuantities.size()> by_item;
  std::map<std::tuple<Index, Index, std::vector<Index>>, Index> by_items;
  const auto group_of = [&](Kind kind, std::span<const Index> items) -> Index& {
    if (items.size() != 1 || kind.weighs_terms()) {
      const Index weighing = kind.weighs_terms() ? kind.part_number : kNone;
      const std::vector<Index> where(items.begin(), items.end());
      return by_items.try_emplace({kind.quantity_number, weighing, where}, kNone).first->second;
    }
    std::vector<Index>& known = by_item[kind.quantity_number];
    if (items[0] >= count(known)) known.resize(2 * items[0] + 1, kNone);
    return known[items[0]];
  };
  std::vector<Index> group(readings.size(), kNone);
  Index groups = 0;
  for (Index k = 0; k < readings.size(); ++k) {
    const Index sole = structure.injections.sole_injection(readings.kind[k], readings.items[k]);
    if (sole != kNone && !structure.injections[sole].coupled) continue;
    Index& found = group_of(readings.kind[k], readings.items[k]);
    if (found == kNone) found = groups++;
    group[k] = found;
  }
  return positions_by_key(group, groups);
}

}  // namespace

MeasurementFunctions write_functions(const Structure& structure, const MeasurementSet& readings) {
  MeasurementFunctions out;
  Lists<Index> groups = group_readings(structure, readings);
  FormWriter writer(structure, out);
  for (Index g = 0; g < groups.size(); ++g) {
    const Kind kind = readings.kind[groups[g][0]];
    const auto items = readings.items[groups[g][0]];
    const Index first_term = count(out.terms);
    const Index first_factor = count(out.factors);
    writer.write(kind, items);
    double size = 1;
    for (Index k = first_factor; k < count(out.factors); ++k)
      size = std::max(size, squared(out.factors[k].weight));
    const Index end_term = count(out.terms);
    out.all.push_back(
        {first_term, end_term, groups.start[g], groups.start[g + 1], count(out.supports[g]), 0,
         end_term > first_term ? structure.node_of(kind, items) : kNone, kind,
         static_cast<std::uint16_t>(kind.weighs_terms() ? term_count(kind, items) : 0),
         std::sqrt(size)});
    out.most_terms = std::max(out.most_terms, end_term - first_term);
    out.widest_support = std::max(out.widest_support, count(out.supports[g]));
  }
  out.row_reading = std::move(groups.items);
  return out;
}

}  // namespace gridlens
