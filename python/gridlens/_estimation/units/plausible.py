"""Estimates that may fit their readings, but are far from how any network runs.

With nothing redundant, that is the only sign of a wrong unit.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridlens._arrays import Complexes, Flags, spread
from gridlens._engine.core import Solution
from gridlens._engine.problem import Problem
from gridlens._measurements.readings import Site

USUAL_PU = 0.75, 1.3
_USUAL_LOAD = 0.03, 10  # these are shares of the ratings
_POSSIBLE = 0.005, 50
_REVERSED = 0.05
_SEVERAL = 3  # fewer metered loads than this may well all be idle


def within(figures: NDArray[Any], bounds: tuple[float, float]) -> Flags:
    return np.asarray((figures >= bounds[0]) & (figures <= bounds[1]))


class Plausibility:
    """The methods that take arrays judge one snapshot, or each row of a series'. NaN passes."""

    def __init__(self, problem: Problem) -> None:
        self._circuit = circuit = problem.circuit
        self._readings = problem.binding.readings
        self._rated = circuit.load_phases.power * circuit.load_live
        self._sources = circuit.load_phases.is_source
        self._loads = (self._rated.real > 0) & ~self._sources

    def rejects(self, solution: Solution, *, flows: bool = True, level: bool = True) -> bool:
        """Judges the voltages, and as asked the generators' `flows` and the loads' `level`."""
        if self.odd_voltages(solution.node_voltages()[: self._circuit.conductor_count]):
            return True
        if not flows:
            return False
        powers = self._powers(solution)
        return bool(self.odd_generation(powers) or (level and self.odd_level(powers)))

    def has_usual_load(self, solution: Solution) -> bool:
        return bool(self.usual_load(self._powers(solution)))

    def usual_load(self, powers: Complexes) -> Flags:
        drawn = self._share(powers, self._loads).real
        return within(drawn, _USUAL_LOAD) & ~self.odd_level(powers)

    def odd_voltages(self, voltage: Complexes) -> Flags:
        """Whether most of the live phases are far from nominal."""
        sizes = np.abs(voltage[..., self._circuit.live_phases])
        odd = (sizes > 0) & ~within(sizes, USUAL_PU)
        return np.asarray(2 * odd.sum(axis=-1) > (sizes > 0).sum(axis=-1))

    def odd_generation(self, powers: Complexes) -> Flags:
        """Whether a metered generator draws power. Storage may."""
        circuit = self._circuit
        giving = np.flatnonzero((self._rated.real < 0) & ~self._sources & self._metered)
        names = circuit.element_names[circuit.load_phases.element[giving]].astype(str)
        giving = giving[~np.char.startswith(np.char.lower(names), "storage.")]
        drawn = powers[..., giving].real / -self._rated[giving].real
        return np.asarray((drawn > _REVERSED).any(axis=-1))

    def odd_level(self, powers: Complexes) -> Flags:
        """Whether the supply or the metered loads are tiny or vast, or loads give both P and Q."""
        metered = self._loads & self._metered
        several = len(np.unique(self._circuit.load_phases.element[metered])) >= _SEVERAL
        with np.errstate(all="ignore"):
            sizes = [powers[..., self._sources].sum(axis=-1) / self._rated[self._loads].sum()]
        sizes += [self._share(powers, metered).real] if several else []
        odd = [(np.abs(size) > 0) & ~within(np.abs(size), _POSSIBLE) for size in sizes]
        for loads in (self._loads, metered)[: 1 + several]:
            share = self._share(powers, loads)
            odd.append((share.real < -_REVERSED) & (share.imag < 0))
        return np.asarray(np.any(odd, axis=0))

    @cached_property
    def _metered(self) -> Flags:
        readings, metered = self._readings, np.zeros(len(self._rated), dtype=bool)
        metered[readings.items[readings.flows_at(Site.LOAD)[spread(readings.sizes)[0]]]] = True
        return metered

    def _share(self, powers: Complexes, loads: Flags) -> Complexes:
        """The P and the Q of these loads, each over its rating, which may be zero."""
        drawn, rated = np.nansum(powers[..., loads], axis=-1), self._rated[loads].sum()
        p, q = drawn.real / (rated.real or np.inf), drawn.imag / (rated.imag or np.inf)
        return np.asarray(p + 1j * q)

    def _powers(self, solution: Solution) -> Complexes:
        return solution.load_powers()[: len(self._rated)]
