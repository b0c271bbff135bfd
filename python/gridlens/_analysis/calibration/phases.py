"""One-phase loads, transformers and laterals that are on another phase than is recorded."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridlens._analysis.calibration.effects import Effects
from gridlens._analysis.calibration.hypotheses import (
    Claim,
    Finding,
    Offer,
    Uncertainty,
    cost_of_one_in,
)
from gridlens._analysis.calibration.meter_corrections import Moved
from gridlens._analysis.calibration.series import MeterSeries
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._arrays import Complexes, Ints, matches
from gridlens._engine.disturbances import At, Wanted
from gridlens._network import elements as el
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._network.edits import rephased
from gridlens._network.model import Model
from gridlens._network.phases import GROUND, NEUTRAL, load_phase_labels

_PHASES = (1, 2, 3)


@dataclass(frozen=True)
class Connection:
    """Where a one-phase element leaves a three-phase bus."""

    element: el.Injection | el.Line | el.Transformer
    terminal: int  # 0 for a load
    bus: str
    conductors: tuple[int, int]  # where its current enters and leaves


def turned(conductors: Ints, turns: Ints | int) -> Ints:
    """With each phase so many further on in the order a, b, c."""
    return np.where(np.isin(conductors, _PHASES), (conductors - 1 + turns) % 3 + 1, conductors)


def _ends(element: el.Element) -> list[tuple[int, str, el.Nodes]]:
    """Each terminal's number, bus and conductors, or none unless the element has one phase."""
    if isinstance(element, el.Injection) and len(element.legs) == 1:
        return [(0, element.bus, element.legs[0])]
    if isinstance(element, el.Transformer) and len(element.windings[0].coils) == 1:
        return [(k, winding.bus, winding.coils[0]) for k, winding in enumerate(element.windings, 1)]
    if isinstance(element, el.Line) and sum(node < NEUTRAL for node in element.from_nodes) == 1:
        ends = (1, element.from_bus, element.from_nodes), (2, element.to_bus, element.to_nodes)
        return [(k, bus, (*sorted(nodes), GROUND)[:2]) for k, bus, nodes in ends]
    return []


def connections_of(circuit: Circuit) -> list[Connection]:
    live = circuit.live[: circuit.conductor_count] & np.isin(circuit.node_conductor, _PHASES)
    full = np.bincount(circuit.node_bus[live], minlength=len(circuit.bus_names)) == 3
    three_phase = {name.lower() for name in circuit.bus_names[full]}
    found = []
    for element in circuit.model.elements.values():
        ends = [end for end in _ends(element) if end[1].lower() in three_phase]
        if len(ends) == 1 and element.in_service and (nodes := ends[0][2])[0] in _PHASES:
            assert isinstance(element, el.Injection | el.Line | el.Transformer)
            found.append(Connection(element, *ends[0][:2], (nodes[0], nodes[1])))
    return found


class Phases:
    """Hypothesis 3 k + n puts connection k that many phases on from its record."""

    most = 120

    def __init__(self, circuit: Circuit, series: MeterSeries) -> None:
        meters = series.meters
        read = {meters.element_of(row) for row in np.flatnonzero(series.checked).tolist()}
        self.connections = found = [
            each
            for each in connections_of(circuit)
            if each.terminal or each.element.name.lower() in read
        ]
        self.turns = np.zeros(len(found), dtype=np.int64)
        self._element = circuit.bases.elements(each.element for each in found)
        self._terminal = np.array([each.terminal for each in found], dtype=np.int64)
        self._bus = circuit.bases.buses(each.bus for each in found)
        self._conductors = np.array([each.conductors for each in found], np.int64).reshape(-1, 2)
        volts = np.flatnonzero(series.is_voltmeter)
        owner, row = matches(
            circuit.targets(meters.element_names)[meters.element[volts]], self._element
        )
        near = np.maximum(meters.terminal[volts[row]], 1) == np.maximum(self._terminal[owner], 1)
        self._voltmeters = owner[near], volts[row[near]]

    def moved(self) -> Moved:
        found = {}
        for k in np.flatnonzero(self.turns).tolist():
            old, each = np.intersect1d(self._conductors[k], _PHASES), self.connections[k]
            nodes = dict(zip(old.tolist(), turned(old, self.turns[k]).tolist(), strict=True))
            found[each.element.name.lower()] = each.terminal, nodes
        return found

    def edit(self, model: Model) -> None:
        for name, (terminal, nodes) in self.moved().items():
            element = model.elements[name]
            assert isinstance(element, el.Injection | el.Line | el.Transformer)
            model.elements[name] = rephased(element, terminal, nodes)

    def wanted(self, circuit: Circuit) -> Wanted:
        return Wanted(
            terminal_powers=self._terminals(circuit)[1], load_powers=self._loads(circuit)[1]
        )

    def offer(self, sweep: Sweep) -> Offer:
        """A move gives the element another phase's magnitude, and that phase its power."""
        circuit, count = sweep.circuit, len(self.connections)
        power = np.zeros((len(sweep.converged), count), dtype=complex)
        for (owner, item), powers in (
            (self._terminals(circuit), sweep.terminal_powers),
            (self._loads(circuit), sweep.load_powers),
        ):
            np.add.at(power.T, owner, powers(item).T)
        now, voltage = self._at(sweep, self.turns)
        (behind, entries), (metered, volts) = self._entries(circuit), self._voltmeters
        current, each = np.conj(power / voltage), np.arange(count)
        terms: list[tuple[Ints, Complexes, Ints]] = []
        for step in (1, 2):
            nodes, there = self._at(sweep, self.turns + step)
            hypothesis, rise = 3 * each + (self.turns + step) % 3, np.abs(there) - np.abs(voltage)
            weight = circuit.stamps.entry_weight[entries] * (voltage / np.abs(voltage))[:, behind]
            branches = At.BRANCH.of(circuit.stamps.entry_branch[entries])
            terms.append((branches, weight * rise[:, behind], hypothesis[behind]))
            terms.append(
                (At.READING.of(volts), rise[:, metered] / sweep.scale[volts], hypothesis[metered])
            )
            for ends, drawn in ((now, -current), (nodes, np.conj(power / there))):
                for node, sign in zip(ends.T, (1, -1), strict=True):
                    on = node != NO_NODE
                    terms.append((At.NODE.of(node[on]), sign * drawn[:, on], hypothesis[on]))
        places, sizes, owner = (np.concatenate(part, axis=-1) for part in zip(*terms, strict=True))
        target, turn = np.divmod(np.arange(3 * count), 3)
        wrong = self.turns[target] > 0
        return Offer(
            Effects.owned(places, sizes.astype(np.complex64), owner, 3 * count),
            cost=cost_of_one_in(2 * count, found=int(np.count_nonzero(self.turns)))
            * ((turn > 0) - 1.0 * wrong),
            target=target,
            needed=np.flatnonzero(wrong & (turn != self.turns[target])),
        )

    def adopt(self, chosen: dict[int, float]) -> None:
        for hypothesis in chosen:
            self.turns[hypothesis // 3] = hypothesis % 3

    def describe(self, hypothesis: int) -> str:
        k, turns = divmod(hypothesis, 3)
        return f"{self.connections[k].element.name} on phase {self._label(k, turns)}"

    def claims(self, sweep: Sweep, uncertainty: Uncertainty) -> Iterator[Claim]:
        for k in np.flatnonzero(self.turns).tolist():
            each, old, new = self.connections[k], self._label(k, 0), self._label(k, self.turns[k])
            sentence = (
                f"The readings fit {each.element.name} on phase {new} of bus {each.bus}, "
                f"and not on {old}"
            )
            yield Claim(3 * k, [Finding("phase", each.element.name, each.bus, old, new, sentence)])

    def _label(self, k: int, turns: int) -> str:
        return str(
            load_phase_labels(*turned(self._conductors[k], turns)[:, None], balanced=False)[0]
        )

    def _at(self, sweep: Sweep, turns: Ints) -> tuple[Ints, Complexes]:
        """Each connection's nodes after so many turns, and the voltage across them."""
        nodes = sweep.circuit.find_nodes(
            self._bus[:, None], turned(self._conductors, turns[:, None])
        )
        voltage = sweep.across(*nodes.T)
        return nodes, np.where(np.abs(voltage) > 0.1, voltage, 1)  # a dead one draws nothing

    def _terminals(self, circuit: Circuit) -> tuple[Ints, Ints]:
        """Pairs of a connection and one of its terminal conductors."""
        owner, terminal = matches(circuit.stamps.terminal_element, self._element)
        near = circuit.stamps.terminal_number[terminal] == self._terminal[owner]
        return owner[near], terminal[near]

    def _entries(self, circuit: Circuit) -> tuple[Ints, Ints]:
        """Pairs of a connection and an entry of N at the conductor where its current enters."""
        owner, terminal = self._terminals(circuit)
        enters = turned(self._conductors[:, 0], self.turns)[owner]
        first = circuit.stamps.terminal_conductor[terminal] == enters
        asker, entry = matches(circuit.stamps.entry_terminal.astype(np.int64), terminal[first])
        return owner[first][asker], entry

    def _loads(self, circuit: Circuit) -> tuple[Ints, Ints]:
        return matches(circuit.load_phases.element, self._element)
