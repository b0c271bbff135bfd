"""The continuation power flow: PV curves and the loading margin."""

from collections.abc import Iterable
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from gridlens._analysis.stability.case import Case, case_format
from gridlens._analysis.stability.modes import Modes
from gridlens._arguments import require_choice
from gridlens._arrays import Floats
from gridlens._errors import warn
from gridlens._estimation.result import Result
from gridlens._pickles import Pickled, State, array, reading, register

_SAG = 0.9  # per unit; from above it, a leading load may well raise a voltage
_CAUSES = {
    "turn": "",
    "reactive limit": ", where a generator meets its reactive limit",
    "branching": ", where the solution branches",
}


class PVCurves(Pickled):
    """The states that a growing load passes through. A loading of 1 is the present load."""

    def __init__(self, case: Case) -> None:
        self._case, equations, trace = case, case.equations, case.trace
        assert trace.nose is not None
        self.nose = trace.nose
        """The number of the point at which the load is greatest."""
        self.cause = trace.cause
        """Why the load can rise no further.

        It is a smooth "turn", a generator's "reactive limit", or a "branching", where equal phases
        can part and the curve ends.
        """
        self._load_kw = float(case.load_growth.real.sum() * case.solved.passive.circuit.bases.kva)
        self._loading: Floats = np.array([solution.point[-1] for solution in trace.solutions])
        variables = (equations.variables(solution.point) for solution in trace.solutions)
        self._magnitudes: Floats = np.array([case.probes.magnitudes(each) for each in variables])
        self._names = case.probes.names()
        self.max_loading = float(self._loading[self.nose])
        """The loading at the nose."""
        self.margin_kw = (self.max_loading - 1) * self._load_kw
        """The load that has been added at the nose."""
        self.warnings = list(equations.warnings)
        """Reasons not to trust these curves. Empty if none was found."""
        rise = self._magnitudes[self.nose] - self._magnitudes[0]
        if rise.max() > -rise.min() and self._magnitudes[0, rise.argmax()] < _SAG:
            self.warnings.append("voltages rise with the load, so the state may be past the nose.")

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state)
        with reading(_FORMAT.noun):
            array(self._magnitudes, float, len(self._loading), len(self._names))

    @cached_property
    def points(self) -> pd.DataFrame:
        """A row for each point of the curve, with its lowest voltage.

        The columns are point, loading, load_kw, bus, phase and vm_pu.
        """
        lowest = self._names.iloc[self._magnitudes.argmin(axis=1)].reset_index(drop=True)
        points = pd.concat([self._loadings(), lowest], axis=1)
        return points.assign(vm_pu=self._magnitudes.min(axis=1))

    def _loadings(self) -> pd.DataFrame:
        loading = self._loading
        return pd.DataFrame(
            {"point": range(len(loading)), "loading": loading, "load_kw": loading * self._load_kw}
        )

    def voltages(self, buses: Iterable[str | int] | None = None) -> pd.DataFrame:
        """The curve of each live phase of `buses`, with the same columns as `points`."""
        wanted = self._case.probes.at(buses, self._case.probes.bus)
        rows = self._loadings().merge(self._names[wanted], how="cross")
        return rows.assign(vm_pu=self._magnitudes[:, wanted].ravel())

    @cached_property
    def events(self) -> pd.DataFrame:
        """A row for each time that a generator meets or leaves a reactive limit.

        The columns are point, loading, element and state: "q_max", "q_min" or "holding".
        """
        sides = np.array([solution.holding.side for solution in self._case.trace.solutions])
        generators = self._case.equations.generators
        changed = np.diff(sides, axis=0, prepend=0) != 0
        rows = [
            (point, self._loading[point], element, state)
            for point in np.flatnonzero(changed.any(axis=1))
            for side, state in ((-1, "q_max"), (1, "q_min"), (0, "holding"))
            for element in generators(changed[point] & (sides[point] == side))
        ]
        return pd.DataFrame(rows, columns=["point", "loading", "element", "state"])

    def modes(self, modes: int = 5) -> Modes:
        """The modal analysis at the nose, where at a turn the first eigenvalue is zero."""
        return Modes(self._case, modes)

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


_ANSWERS = {
    int: "nose",
    float: "max_loading margin_kw _load_kw",
    str: "cause",
    list: "warnings",
    np.ndarray: "_loading _magnitudes",
    pd.DataFrame: "points events _names",
}
_FORMAT = case_format("set of PV curves", 1, _ANSWERS)
register(PVCurves, _FORMAT)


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
    if buses is not None:
        several = isinstance(buses, Iterable) and not isinstance(buses, str)
        buses = [str(name) for name in (buses if several else [buses])]
    curves = PVCurves(Case(result, bool(reactive_limits), pickup, buses))
    warn(*curves.warnings)
    return curves
