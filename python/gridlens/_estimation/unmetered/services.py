"""Ratings that are more than their services can carry.

At constant power such a load has no solution, or one far below its real voltage. A real load draws
less as its voltage falls, and a power flow with the network's voltage laws says how much less.
"""

from copy import copy
from dataclasses import fields, replace
from functools import cached_property

import numpy as np

from gridlens._arrays import Complexes, Flags, Floats, Ints
from gridlens._engine.flow_equations import SolvedFlow
from gridlens._engine.flow_problem import FlowProblem
from gridlens._errors import shortlist
from gridlens._estimation.unmetered.injections import Injections
from gridlens._network import elements as el
from gridlens._network.circuit import Circuit

_SAGGING = 0.85  # of its rated voltage: above this, any load is taken to draw its scaled rating
_LEAST_V_MIN = 0.7  # below this no load keeps its power, whatever its law says
_NOSE = 0.55  # near this, more load draws no more power, so a power does not tell the voltage
_LIGHT = 1e-3  # a share of the load at which voltages fall in proportion to it
_MOST_DROP = 0.3  # by that proportion: what a load is cut to where it would pass the nose
_MOST_CUTS = 12
_STOP = 1e-8, 30  # a power flow's tolerance and most iterations
_V_MIN = [field.name for field in fields(el.VoltageLaw)].index("v_min")


def _load_voltages(circuit: Circuit, voltages: Complexes) -> Floats:
    """Across each load phase, over its rated voltage."""
    sides = np.append(voltages, 0)[circuit.load_nodes]
    return np.asarray(np.abs(sides[:, 0] - sides[:, 1]) / circuit.load_phases.rated_voltage)


def lowest_voltages(circuit: Circuit) -> Floats:
    """Across each load phase, in per unit: below this it is too low to draw its power."""
    loads = circuit.load_phases
    shares = np.clip(loads.laws[:, _V_MIN], _LEAST_V_MIN, _SAGGING)[loads.law]
    return np.asarray(shares * loads.rated_voltage)


class Services:
    """Power flows of a circuit whose loads all give way at a low voltage, made when needed."""

    def __init__(self, circuit: Circuit, injections: Injections) -> None:
        self._given, self._injections = circuit, injections
        self.doubts: tuple[str, ...] = ()
        """The warning that the last power flow calls for, if any."""

    @cached_property
    def _circuit(self) -> Circuit:
        circuit, laws = copy(self._given), self._given.load_phases.laws.copy()
        laws[:, _V_MIN] = np.maximum(laws[:, _V_MIN], _LEAST_V_MIN)
        circuit.load_phases = replace(circuit.load_phases, laws=laws)
        return circuit

    @cached_property
    def _problem(self) -> FlowProblem:
        return FlowProblem(self._circuit, *_STOP)

    def carried(self, asked: Floats, guessed: Flags) -> Floats | None:
        """The share of each `asked` P and Q that is drawn, or None if there is no power flow."""
        circuit, of_load = self._circuit, self._injections.of_load
        own = np.flatnonzero((of_load >= 0) & circuit.load_live)
        injection, count = of_load[own], self._injections.count
        power = np.zeros(len(of_load), dtype=complex)
        power[own] = (asked[0] + 1j * asked[1])[injection] / np.bincount(injection)[injection]
        flow, free = self._solve(power), own[guessed[injection]]
        before, self.doubts = self.doubts, ()
        if flow is None or (_load_voltages(circuit, flow.node_voltages())[free] < _NOSE).any():
            flow = self._short_of_the_nose(power, free)
        if flow is None:
            self.doubts = before
            return None
        drawn = flow.load_powers()[own] * circuit.bases.kva
        parts = np.array([np.bincount(injection, x, count) for x in (drawn.real, drawn.imag)])
        return np.asarray(np.divide(parts, asked, out=np.ones_like(asked), where=parts * asked > 0))

    def _short_of_the_nose(self, power: Complexes, free: Ints) -> SolvedFlow | None:
        """Cuts those of the `free` load phases whose voltages fall furthest, and says so."""
        circuit = self._circuit
        del self._problem  # the last solve may have passed the nose
        if (idle := self._solve(0 * power)) is None:
            return None
        before, cut = _load_voltages(circuit, idle.node_voltages())[free], power.copy()
        # The worst go first, since they also pull their neighbours down.
        for _ in range(_MOST_CUTS):
            if (light := self._solve(_LIGHT * cut)) is None:
                return None
            drop = (before - _load_voltages(circuit, light.node_voltages())[free]) / _LIGHT
            worst = drop > max(drop.max(initial=0) / 2, 1.1 * _MOST_DROP)
            if not worst.any():
                break
            cut[free[worst]] *= _MOST_DROP / drop[worst]
        weak = cut != power
        if names := dict.fromkeys(circuit.element_names[circuit.load_phases.element[weak]]):
            self.doubts = (
                f"the network cannot carry the rating of {shortlist(names)}, so the voltage there "
                "is not known. Check that rating and its service, or give a forecast.",
            )
        return self._solve(cut)

    def _solve(self, kva: Complexes) -> SolvedFlow | None:
        unpinned = np.full(len(self._problem.controls.first_phase), np.nan)
        flow = self._problem.solve(unpinned, kva / self._circuit.bases.kva)
        return flow if flow.converged else None
