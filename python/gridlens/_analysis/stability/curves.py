"""The continuation power flow: PV curves and the loading margin."""

from collections.abc import Iterable
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from gridlens._analysis.stability.equations import Equations
from gridlens._analysis.stability.modes import Modes
from gridlens._analysis.stability.probes import Probes
from gridlens._analysis.stability.state import Solved
from gridlens._analysis.stability.tracing import Trace
from gridlens._arguments import require_choice
from gridlens._arrays import Complexes, Floats
from gridlens._errors import ConvergenceError, InputError, warn
from gridlens._estimation.result import Result
from gridlens._estimation.tables import no_measurements
from gridlens._network.circuit import NO_NODE

_SAG = 0.9  # per unit; from above it, a leading load may well raise a voltage
_CAUSES = {
    "turn": "",
    "reactive limit": ", where a generator meets its reactive limit",
    "branching": ", where the solution branches",
}


class PVCurves:
    """The states that a growing load passes through. A loading of 1 is the present load.

    `max_loading` is the loading at the nose, and `margin_kw` the load that is added by then.
    `nose` is that point's number. Its `cause` is a smooth "turn", a generator's "reactive limit",
    or a "branching", where equal phases can part and the curve ends.
    """

    def __init__(self, equations: Equations, probes: Probes, trace: Trace, load_kw: float) -> None:
        assert trace.nose is not None
        self._equations, self._probes, self._solutions = equations, probes, trace.solutions
        self._load_kw, self.nose, self.cause = load_kw, trace.nose, trace.cause
        self._loading: Floats = np.array([solution.point[-1] for solution in trace.solutions])
        self.max_loading = float(self._loading[self.nose])
        self.margin_kw = (self.max_loading - 1) * load_kw
        self.warnings = list(equations.warnings)
        rise = self._magnitudes[self.nose] - self._magnitudes[0]
        if rise.max() > -rise.min() and self._magnitudes[0, rise.argmax()] < _SAG:
            self.warnings.append("voltages rise with the load, so the state may be past the nose.")

    @cached_property
    def _magnitudes(self) -> Floats:
        variables = (self._equations.variables(solution.point) for solution in self._solutions)
        return np.array([self._probes.magnitudes(each) for each in variables])

    @cached_property
    def points(self) -> pd.DataFrame:
        """point, loading, load_kw, and the bus, phase and vm_pu of the lowest voltage there."""
        lowest = self._probes.names().iloc[self._magnitudes.argmin(axis=1)].reset_index(drop=True)
        points = pd.concat([self._loadings(), lowest], axis=1)
        return points.assign(vm_pu=self._magnitudes.min(axis=1))

    def _loadings(self) -> pd.DataFrame:
        loading = self._loading
        return pd.DataFrame(
            {"point": range(len(loading)), "loading": loading, "load_kw": loading * self._load_kw}
        )

    def voltages(self, buses: Iterable[str | int] | None = None) -> pd.DataFrame:
        """point, loading, load_kw, bus, phase, vm_pu: the curve of each live phase of `buses`."""
        wanted = self._probes.at(buses, self._probes.bus)
        rows = self._loadings().merge(self._probes.names()[wanted], how="cross")
        return rows.assign(vm_pu=self._magnitudes[:, wanted].ravel())

    @cached_property
    def events(self) -> pd.DataFrame:
        """point, loading, element, state: a generator goes to "q_max", "q_min" or "holding"."""
        sides = np.array([solution.holding.side for solution in self._solutions])
        changed = np.diff(sides, axis=0, prepend=0) != 0
        rows = [
            (point, self._loading[point], element, state)
            for point in np.flatnonzero(changed.any(axis=1))
            for side, state in ((-1, "q_max"), (1, "q_min"), (0, "holding"))
            for element in self._equations.generators(changed[point] & (sides[point] == side))
        ]
        return pd.DataFrame(rows, columns=["point", "loading", "element", "state"])

    def modes(self, modes: int = 5) -> Modes:
        """The modal analysis at the nose, where at a turn the first eigenvalue is zero."""
        nose = self._solutions[self.nose]
        return Modes(self._equations, self._probes, nose.point, nose.holding, modes)

    def summary(self) -> str:
        """A few lines for a person: the margin, the lowest voltage then, and any warnings."""
        low = self.points.iloc[self.nose]
        cause = _CAUSES[self.cause]
        place = f"bus {low['bus']}" + (f" phase {low['phase']}" if low["phase"] else "")
        lines = [
            f"the nose is at {self.max_loading:.4f} times the load{cause}",
            f"margin: {self.margin_kw:,.1f} kW on top of {self._load_kw:,.1f} kW",
            f"lowest voltage at the nose: {low['vm_pu']:.4f} pu at {place}",
        ]
        return "\n".join([*lines, *(f"warning: {text}" for text in self.warnings)])

    def __repr__(self) -> str:
        return self.summary()


def continuation_power_flow(
    result: Result,
    buses: Iterable[str | int] | None = None,
    *,
    reactive_limits: bool = False,
    pickup: Literal["sources", "generators"] = "sources",
) -> PVCurves:
    """Raise the loads of an estimate or a power flow, at constant power factor, through the nose.

    All loads grow in proportion, or those at `buses` alone. The sources supply the increase.
    With `pickup="generators"`, each generator's output grows in step with its island's load.
    With `reactive_limits`, a generator that meets a limit lets its voltage go. Raises
    ConvergenceError if no nose is found. Each of the answer's `warnings` is also issued.
    """
    require_choice("pickup", pickup, "sources", "generators")
    solved = Solved(result)
    circuit, probes = solved.passive.circuit, Probes(solved.passive)
    node = solved.pairs.max(axis=1)
    growth = solved.state.power * (solved.is_load & probes.at(buses, circuit.node_bus[node]))
    if not (np.abs(growth) > 1e-12).any():
        where = "" if buses is None else " at those buses"
        raise InputError(f"there is no live load to raise{where}")
    load_kw = float(growth.real.sum() * circuit.bases.kva)
    if pickup == "generators":
        growth = growth + _dispatch(solved, growth)
    equations = Equations(solved, reactive_limits, growth)
    trace = Trace(equations)
    if trace.nose is None:
        raise _no_nose(equations, trace)
    curves = PVCurves(equations, probes, trace, load_kw)
    warn(*curves.warnings)
    return curves


def _dispatch(solved: Solved, growth: Complexes) -> Floats:
    """Each generator's output grows by the share that its island's whole load does."""
    power = solved.state.power.real
    island = solved.passive.circuit.island[solved.pairs.max(axis=1)]
    producing = ~solved.is_load & (power < 0)
    load, added = np.bincount(island, power * ~producing), np.bincount(island, growth.real)
    supply = np.maximum(load, -np.bincount(island, power * producing))
    share = np.divide(added, supply, out=np.zeros(len(load)), where=supply > 0)
    return np.asarray(power * producing * share[island])


def _no_nose(equations: Equations, trace: Trace) -> ConvergenceError:
    passive, last = equations.solved.passive, trace.solutions[-1].point
    place = passive.place[: passive.circuit.conductor_count]
    return ConvergenceError(
        f"no nose was found up to {last[-1]:.4g} times the load. Loads that a source feeds "
        "directly, or that give power, may have none.",
        iterations=len(trace.solutions) - 1,
        voltage=np.where(place == NO_NODE, 0, equations.variables(last)[place]),
        residuals=no_measurements(),
    )
