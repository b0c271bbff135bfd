"""How generators that hold one voltage divide their Q.

Q counts as a load draws it, so the most that a generator gives is the least that it draws.
"""

from collections.abc import Sequence

import numpy as np

from gridlens._arrays import Flags, Floats, Ints
from gridlens._network import elements as el
from gridlens._network.circuit import NO_NODE, Circuit

_NO_RANGE = 1e-14  # in per unit
_HALVINGS = 64


class ReactiveShares:
    """Some load phases of `records`, each in a group that has one total."""

    def __init__(
        self,
        circuit: Circuit,
        records: Sequence[el.Injection | el.Source],
        load_phases: Ints,
        group: Ints,
    ) -> None:
        self._group, owners = group, circuit.load_phases.element
        limits = np.full((len(circuit.model.elements), 2), np.nan)
        rows = [(each.q_max_kvar, each.q_min_kvar) for each in records]
        limits[circuit.bases.elements(records)] = np.array(rows, dtype=float).reshape(-1, 2)
        element = owners[load_phases]
        lowest, highest = -limits[element].T / (circuit.bases.kva * np.bincount(owners)[element])
        self.lowest: Floats = np.where(np.isnan(lowest), -np.inf, lowest)
        self.highest: Floats = np.where(np.isnan(highest), np.inf, highest)
        equal = [each for each in records if isinstance(each, el.Injection) and each.equal_q]
        self._equal = self.totals(np.isin(element, circuit.bases.elements(equal)))[group] > 0

    def totals(self, values: Floats | Flags) -> Floats:
        return np.asarray(np.bincount(self._group, values), dtype=float)

    def divide(self, total: Floats) -> Floats:
        """Each phase's part of its group's total."""
        limits = np.stack([self.lowest, self.highest])
        finite = np.isfinite(limits)
        reach = np.abs(total) + self.totals(np.abs(limits).sum(axis=0, where=finite))
        parts = self._by_range(
            total, np.where(finite, limits, np.sign(limits) * reach[self._group])
        )
        if self._equal.any():
            return np.where(self._equal, self._equally(total, reach), parts)
        return parts

    def _by_range(self, total: Floats, limits: Floats) -> Floats:
        """MATPOWER's rule: the same point in each range or, if none has one, the same excess."""
        middle, width = limits.mean(axis=0), limits[1] - limits[0]
        weight = np.where(np.abs(self.totals(width))[self._group] < _NO_RANGE, 1.0, width)
        return self._topped_up(middle, total, weight)

    def _equally(self, total: Floats, reach: Floats) -> Floats:
        """power-grid-model's rule: one level for all that it leaves within their limits."""
        level = np.zeros(len(total))
        for _ in range(_HALVINGS):
            parts = np.clip(level[self._group], self.lowest, self.highest)
            reach = reach / 2
            level += np.where(self.totals(parts) < total, reach, -reach)
        return self._topped_up(parts, total, np.ones(len(parts)))

    def _topped_up(self, parts: Floats, total: Floats, weight: Floats) -> Floats:
        return parts + ((total - self.totals(parts)) / self.totals(weight))[self._group] * weight


class SourceShares:
    """The ideal sources that share their Q, and the generators that hold a voltage beside them."""

    def __init__(self, circuit: Circuit) -> None:
        model, loads = circuit.model, circuit.load_phases
        sources = [s for s in model.all_of(el.Source) if s.shares_q and not any(s.z_ohm)]
        records: list[el.Injection | el.Source] = [*sources]
        records += model.voltage_holders() if sources else []
        node, back = circuit.load_nodes.T
        listed = np.isin(loads.element, circuit.bases.elements(records))
        listed &= circuit.load_live & (back == NO_NODE)
        self._phases = np.flatnonzero(listed & np.isin(node, node[listed & loads.is_source]))
        self._group = np.unique(node[self._phases], return_inverse=True)[1]
        self._is_source = loads.is_source[self._phases]
        self._shares = ReactiveShares(circuit, records, self._phases, self._group)

    def divide(self, drawn: Floats, limited: bool) -> None:
        """Changes their part of each load phase's Q. If `limited`, the sources take any excess."""
        shares, is_source = self._shares, self._is_source
        parts = shares.divide(shares.totals(drawn[self._phases]))
        if limited:
            allowed = np.where(is_source, parts, np.clip(parts, shares.lowest, shares.highest))
            excess = shares.totals(parts - allowed) / shares.totals(is_source)
            parts = allowed + is_source * excess[self._group]
        drawn[self._phases] = parts
