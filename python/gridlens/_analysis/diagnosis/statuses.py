"""Which switch statuses are worth reversing."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridlens._analysis.diagnosis.cuts import NodeGroup
from gridlens._analysis.diagnosis.hypotheses import BaseCase, Candidates, Evidence, Faults
from gridlens._analysis.diagnosis.supply import Supply
from gridlens._arrays import Flags, Floats, Ints, components
from gridlens._engine.core import Linearized
from gridlens._engine.problem import Problem
from gridlens._estimation.uncertainty import status_misfits
from gridlens._measurements.kinds import Kind, each_named
from gridlens._network.breakers import Contact

_MOST_SWITCHES = 64  # that are looked at in one round, worst first
_MOST_EQUIVALENTS = 3  # candidates for which equivalent switches are sought
_MOST_GROUPS = 3  # whose cuts are listed in one round
_LARGEST_GROUP = 100  # switches in loops: each costs two sparse solves a pole
# Some one switch of a split shows at least this share of the split's misfit.
_LEAST_SHARE = 0.02
_ODD_POLE = 0.25  # of the worst pole's misfit: with less, a pole may be right while that is wrong
_RANK = 1e-7
_WORDS = ("open", "closed")

Pole = tuple[str, str, str, str]  # its element and phase, and its reported and true statuses


@dataclass(frozen=True)
class WrongStatus:
    element: str
    breaker: int

    def correct(self, base_case: BaseCase) -> BaseCase:
        return base_case.flipping(self.breaker)


def status_candidates(evidence: Evidence) -> Candidates:
    return {} if evidence.problem.breakers is None else _Statuses(evidence).candidates()


class _Statuses:
    """Ranks statuses by misfit: the gain from making one unknown, which bounds a reversal's."""

    def __init__(self, evidence: Evidence) -> None:
        problem = evidence.problem
        assert problem.breakers is not None
        self._evidence, self._breakers, self._contact = evidence, problem.breakers, problem.contact
        self._names = problem.circuit.element_names
        self._offered: dict[tuple[int, ...], float] = {}  # predicted gains, by breakers

        # Fully closed switches are the edges of a graph, whose components are node groups.
        element, count = self._breakers.element, len(problem.circuit.bases.kv)
        self._switch, first = np.unique(element, return_index=True)
        self._switch = np.setdiff1d(self._switch, element[self._contact != Contact.CLOSED])
        terminals = self._breakers.terminals[first[np.isin(element[first], self._switch)]]
        self._buses = problem.circuit.stamps.terminal_bus[terminals]
        self._node_group = components(count, *self._buses.T)[self._buses[:, 0]]
        self._node_groups: dict[int, tuple[Ints, NodeGroup]] = {}

    def candidates(self) -> Candidates:
        model, supply = self._evidence.model, Supply(self._evidence, self._breakers)
        misfits = supply.against_open()
        if model is not None:
            misfits = misfits + np.nan_to_num(status_misfits(model))
        looped = self._single_switches(misfits)
        self._equivalent_switches(supply)
        if model is not None:
            for node_group in list(dict.fromkeys(looped))[:_MOST_GROUPS]:
                self._splits(node_group, model)
        phases = defaultdict(list)
        for breakers, weight in supply.against_closed():
            phases[frozenset(self._breakers.element[breakers])].append((breakers, weight))
        for switches, found in phases.items():
            total = sum(weight for _, weight in found)
            self._offer(self._closed_poles(list(switches)), total)
            self._offer(np.concatenate([breakers for breakers, _ in found]), total)
        names = self._names[self._breakers.element]
        return {
            frozenset(WrongStatus(names[k], k) for k in breakers): gain
            for breakers, gain in self._offered.items()
        }

    def _single_switches(self, misfits: Floats) -> list[int]:
        """Offers switches and their poles. Gives the node groups of those that are in a loop."""
        floor, looped = self._evidence.floor, []
        groups, group = np.unique(self._breakers.element * 4 + self._contact, return_inverse=True)
        totals = np.bincount(group, misfits) * (groups % 4 < Contact.UNKNOWN)
        least = max(_LEAST_SHARE * max(floor, totals.max()), self._evidence.threshold**2 / 2)
        for k in np.argsort(-totals)[:_MOST_SWITCHES]:
            if totals[k] < least:
                break
            if (node_group := self._loop_through(groups[k] // 4)) is not None:
                looped.append(node_group)
                continue
            poles: Flags = group == k
            odd = poles & (misfits >= _ODD_POLE * misfits[poles].max())
            self._offer(np.flatnonzero(poles), totals[k])
            self._offer(np.flatnonzero(odd), misfits[odd].sum())
        return looped

    def _equivalent_switches(self, supply: Supply) -> None:
        """Offers switches across idle zones: with no voltmeter, dead looks the same as unloaded."""
        offered = sorted(self._offered.items(), key=lambda item: -item[1])
        closed = [item for item in offered if self._contact[item[0][0]] == Contact.CLOSED]
        for breakers, gain in closed[:_MOST_EQUIVALENTS]:
            alike = self._breakers.element[supply.alike(np.array(breakers))]
            for switch in np.unique(alike)[:_MOST_SWITCHES].tolist():
                if self._loop_through(switch) is None:
                    self._offer(self._closed_poles([switch]), gain)

    def _loop_through(self, element: int) -> int | None:
        for node_group in self._node_group[self._switch == element].tolist():
            if node_group not in self._node_groups:
                members = self._node_group == node_group
                graph = NodeGroup(self._buses[members].tolist())
                self._node_groups[node_group] = self._switch[members], graph
            switches, graph = self._node_groups[node_group]
            if element in switches[graph.in_loops()]:
                return int(node_group)
        return None

    def _splits(self, node_group: int, model: Linearized) -> None:
        """Offers the group's cuts. Opening one frees a voltage a phase, common to its statuses."""
        switches, graph = self._node_groups[node_group]
        if len(graph.in_loops()) > _LARGEST_GROUP:
            return
        breakers = self._closed_poles(switches[graph.in_loops()].tolist())
        edge = np.searchsorted(switches, self._breakers.element[breakers])
        first = len(model.scores()) - 2 * len(self._contact)
        rows: Ints = np.add.outer(first + 2 * breakers, [0, 1]).ravel()
        checked = model.score_variances()[rows] > 0
        rows = rows[checked]
        if not len(rows):
            return
        scores = model.scores()[rows]
        covariance = np.array([model.score_column(row)[rows] for row in rows.tolist()])
        part = (2 * self._breakers.pole[breakers, None] + [0, 1]).ravel()[checked]
        parts = part[:, None] == np.unique(part)
        for cut in graph.cuts():
            sign = np.zeros(len(switches))
            sign[list(cut)] = graph.directions(cut)
            freed = parts * np.repeat(sign[edge], 2)[checked, None]
            along = scores @ freed
            inverse = np.linalg.pinv(freed.T @ covariance @ freed, _RANK, hermitian=True)
            self._offer(breakers[sign[edge] != 0], along @ inverse @ along)

    def _closed_poles(self, switches: list[int]) -> Ints:
        of_switches = np.isin(self._breakers.element, switches)
        return np.flatnonzero(of_switches & (self._contact == Contact.CLOSED))

    def _offer(self, breakers: Ints, gain: float) -> None:
        if len(breakers) and gain >= self._evidence.floor:
            key = tuple(np.unique(breakers).tolist())
            self._offered[key] = max(float(gain), self._offered.get(key, 0))


def reversed_poles(problem: Problem, faults: Faults) -> list[Pole]:
    """`problem` has the faults corrected."""
    found, circuit, breakers = [], problem.circuit, problem.breakers
    for element, k in sorted((f.element, f.breaker) for f in faults if isinstance(f, WrongStatus)):
        assert breakers is not None
        phase = circuit.node_phases[circuit.terminal_bus_node[breakers.terminals[k, 0]]]
        closed = problem.contact[k] % 2
        found.append((element, phase, _WORDS[1 - closed], _WORDS[closed]))
    return found


def switch_errors(poles: Sequence[Pole], identified: Sequence[bool]) -> pd.DataFrame:
    cells = np.array(poles, dtype=object).reshape(-1, 4)
    frame = pd.DataFrame(cells, columns=["element", "phase", "reported", "status"])
    return frame.assign(identified=np.array(identified, dtype=bool))


def mark_status_rows(measurements: pd.DataFrame, errors: pd.DataFrame) -> None:
    """Puts the corrected statuses beside the `closed` rows that gave the wrong ones."""
    is_status = each_named(measurements["kind"], Kind.is_status)
    for pole in errors.to_dict("records"):
        rows = is_status & measurements["phase"].isin(["", pole["phase"]])
        rows &= measurements["element"].str.lower() == pole["element"].lower()
        measurements.loc[rows, "estimate"] = _WORDS.index(pole["status"])
        measurements.loc[rows, "diagnosis"] = "bad" if pole["identified"] else "ambiguous"
