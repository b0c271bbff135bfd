"""A power flow from a solved state, with some powers, positions or voltages changed.

It is the estimator's problem with an exact reading of every power, started from that state. One
analysis serves all of a network's results and taps. Another status, or a bus that had no
injection, takes another, and the last few are kept.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridlens._arrays import Complexes, Flags, Floats, Ints
from gridlens._engine.flow_equations import SolvedFlow
from gridlens._errors import InputError, counted, shortlist
from gridlens._estimation.control.actions import Actions
from gridlens._estimation.control.operating_point import Case, OperatingPoint, Undetermined
from gridlens._estimation.flow_fit import FlowFit, no_flow
from gridlens._estimation.held import HeldPowers
from gridlens._estimation.solved import base_circuit
from gridlens._estimation.tables import Flows
from gridlens._measurements.settings import apply_settings
from gridlens._network import elements as el
from gridlens._network.circuit import Circuit
from gridlens._network.restamping import restamped

_FROM_DOUBTFUL = "the result that it starts from is doubtful: see that one's `warnings`."


@dataclass(frozen=True)
class _MaskedFlows:
    """What the readings did not determine before a change, they do not after it."""

    solved: SolvedFlow
    undetermined: Undetermined

    def node_voltages(self) -> Complexes:
        return self.solved.node_voltages()

    def node_powers(self) -> Complexes:
        return _masked(self.solved.node_powers(), self.undetermined.nodes)

    def terminal_currents(self) -> Complexes:
        return _masked(self.solved.terminal_currents(), self.undetermined.terminals)

    def terminal_powers(self) -> Complexes:
        return _masked(self.solved.terminal_powers(), self.undetermined.terminals)

    def load_powers(self) -> Complexes:
        return _masked(self.solved.load_powers(), self.undetermined.loads)


@dataclass(frozen=True)
class ChangedFit(FlowFit):
    pairs: Ints  # of the injections after the circuit's load phases
    undetermined: Undetermined | None
    doubts: tuple[str, ...]  # about the changes
    from_doubtful: bool

    @property
    def flows(self) -> Flows:
        return _MaskedFlows(self.solved, self.undetermined) if self.undetermined else self.solved

    def held_powers(self) -> HeldPowers:
        loads, further = np.split(self.solved.load_powers(), [len(self.circuit.load_nodes)])
        return HeldPowers(loads, self.pairs[further != 0], further[further != 0])

    def own_warnings(self) -> list[str]:
        return [*self.doubts, *super().warnings()]

    def warnings(self) -> list[str]:
        return self.own_warnings() + [_FROM_DOUBTFUL] * self.from_doubtful


def what_if(point: OperatingPoint, actions: Actions) -> ChangedFit:
    before, circuit = point.circuit, _changed_circuit(point.circuit, actions)
    case, undetermined = point.case(circuit, actions), point.undetermined
    solved = case.flow.solve(_changed_values(point, case, actions), case.start)
    if not solved.converged:
        raise no_flow(circuit, solved.solution)
    doubts = _without_effect(case, actions)
    if circuit.live is not before.live:
        doubts += _cut_off(point, circuit) + _picked_up(before, circuit, actions)
        doubts += _guessed(before, circuit, undetermined)
    return ChangedFit(
        circuit,
        solved,
        [solved.solution.log()],
        base_circuit(point.fit),
        case.flow.pairs.nodes,
        undetermined and _still_live(undetermined, circuit),
        doubts,
        point.fit.doubtful,
    )


def _changed_circuit(circuit: Circuit, actions: Actions) -> Circuit:
    """A generator that is given a voltage holds one from then on."""
    table, rows = actions.table, actions.settings
    keys = list(dict.fromkeys(map(table.element_of, np.flatnonzero(~actions.is_power).tolist())))
    if not keys:
        return circuit
    model = apply_settings(circuit.model, table, rows, table.value[rows])
    for row in np.flatnonzero(actions.is_voltage).tolist():
        record = model.elements[table.element_of(row)]
        if isinstance(record, el.Injection) and record.vm_set_pu is None:
            model.put(replace(record, vm_set_pu=float(table.value[row])))
    keys = [key for key in keys if model.elements[key] != circuit.model.elements[key]]
    changed = restamped(circuit, model, keys) if keys else circuit
    if not len(changed.suppliers):
        raise InputError("these changes leave the network with no source", file=table.file)
    return changed


def _changed_values(point: OperatingPoint, case: Case, actions: Actions) -> Floats:
    """The difference between a load's new power and its present one is shared among its phases."""
    row, phases, acting = actions.row, actions.load_phases, case.reading >= 0
    of_load = np.arange(len(row)) < len(phases)
    slot = np.append(3 * phases + actions.part[row[of_load]], -1 - np.flatnonzero(~of_load))
    repeated = np.ones(len(row), dtype=bool)
    repeated[np.unique(slot, return_index=True)[1]] = False
    actions.refuse(repeated, "element", "an earlier row changes the same thing of {}")

    is_power = actions.is_power[row]
    replaced = acting & is_power & of_load
    at, part = phases[replaced[of_load]], actions.part[row[replaced]]
    if undetermined := point.undetermined:
        unknown = np.zeros(len(row), dtype=bool)
        unknown[replaced] = np.isin(2 * at + part, undetermined.loads)
        problem = "the readings do not tell {} apart from its neighbours; add the change at its bus"
        actions.refuse(unknown, "element", problem)
    present = np.bincount(row[replaced], point.power.view(float)[2 * at + part], len(actions.table))
    moved = case.amount * (actions.table.value - present / actions.unit)[row]

    values, powers, voltages = case.values.copy(), acting & is_power, acting & ~is_power
    np.add.at(values, case.reading[powers], moved[powers])
    values[case.reading[voltages]] = moved[voltages]
    actions.refuse(
        voltages & (values[case.reading] != moved),
        "value",
        "another row gives the same voltage as that of {} another value",
    )
    freed = case.flow.equations.rows[1, phases[voltages[of_load]]]
    values[freed[freed >= 0]] = np.nan  # a generator at its limit holds the new voltage too
    return values


def _masked(powers: Complexes, places: Ints) -> Complexes:
    powers = powers.copy()
    powers.view(float)[places] = np.nan
    return powers


def _still_live(undetermined: Undetermined, circuit: Circuit) -> Undetermined:
    nodes, terminals, loads = undetermined.nodes, undetermined.terminals, undetermined.loads
    return Undetermined(
        nodes[circuit.live[nodes // 2]],
        terminals[circuit.live[circuit.terminal_node[terminals // 2]]],
        loads[circuit.load_live[loads // 2]],
    )


def _names(circuit: Circuit, elements: Ints) -> str:
    return shortlist(circuit.element_names[np.unique(elements)])


def _without_effect(case: Case, actions: Actions) -> tuple[str, ...]:
    if not len(idle := actions.rows_without(case.reading >= 0)):
        return ()
    names = shortlist(dict.fromkeys(map(actions.table.element_of, idle.tolist())))
    return (f"the change of {names} has no effect, since it is not energized.",)


def _cut_off(point: OperatingPoint, circuit: Circuit) -> tuple[str, ...]:
    before, count = point.circuit, circuit.conductor_count
    if not (nodes := np.flatnonzero(before.live[:count] & ~circuit.live[:count]).tolist()):
        return ()
    lost: Flags = before.load_live & ~before.live_sources & ~circuit.load_live
    lost &= ~np.append(circuit.live, True)[circuit.load_nodes].all(axis=1)
    kw, buses = point.power.real[lost].sum() * circuit.bases.kva, circuit.buses_of(nodes)
    return (
        f"the changes cut off {counted(len(nodes), 'conductor')} at "
        f"{'buses' if buses[1:] else 'bus'} {shortlist(buses)}, where "
        f"{kw + 0.0:,.1f} kW was drawn. What is cut off is at 0 V, and not `energized`.",
    )


def _picked_up(before: Circuit, circuit: Circuit, actions: Actions) -> tuple[str, ...]:
    """Those whose P or voltage a row gives need no warning."""
    started = circuit.load_live & ~before.load_live
    phases = actions.load_phases
    started[phases[actions.part[actions.row[: len(phases)]] != 1]] = False
    if not started.any():
        return ()
    names = _names(circuit, circuit.load_phases.element[started])
    return (f"the changes energize {names}, of which nothing was seen. Each has its rating.",)


def _guessed(
    before: Circuit, circuit: Circuit, undetermined: Undetermined | None
) -> tuple[str, ...]:
    """For what was opened while the readings left its power open."""
    if undetermined is None:
        return ()
    terminals, loads = undetermined.terminals // 2, undetermined.loads // 2
    terminals = terminals[~circuit.stamps.terminal_closed[terminals]]
    loads = loads[~circuit.load_phases.in_service[loads]]
    opened = np.append(before.stamps.terminal_element[terminals], before.load_phases.element[loads])
    if not len(opened):
        return ()
    return (
        f"the readings do not determine the power in {_names(circuit, opened)}, so the effect of "
        "opening it rests on the ratings.",
    )
