"""What an estimate or a power flow returns."""

from functools import cached_property
from typing import Literal, cast

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes
from gridlens._display import Displayed
from gridlens._errors import InputError, warn
from gridlens._estimation import positions, tables, uncertainty
from gridlens._estimation.control.actions import Actions
from gridlens._estimation.control.operating_point import OperatingPoint
from gridlens._estimation.control.rows import Rows
from gridlens._estimation.control.sensitivities import Response, sensitivities
from gridlens._estimation.control.what_if import what_if
from gridlens._estimation.decoupled import DecoupledFit
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.solved import Fit, positions_of, unknown_terminals_of
from gridlens._estimation.stored.fit import StoredFit
from gridlens._estimation.trace import trace_table
from gridlens._estimation.violations import (
    OperatingLimits,
    OperatingState,
    require_options,
    violation_table,
)
from gridlens._pickles import Pickled
from gridlens._shells import unwrap


class Result(Displayed, Pickled):
    """A solved network. Each table is built when it is first asked for.

    Power flows into the element named, so a load is positive and a generator negative. A dead
    conductor has zero voltage, and a flow that the readings do not determine is NaN.
    """

    converged = True
    """A solve that fails raises an error, so a result has always converged."""

    def __init__(self, fit: Fit, marked: bool = False) -> None:
        self._inner, self._marked = fit, marked
        self._sigmas: dict[tuple[str, bool], pd.DataFrame] = {}

    @property
    def iterations(self) -> int:
        """The number of steps that the solver took."""
        return self._inner.iterations

    @property
    def objective(self) -> float:
        """The sum of squared residuals over sigma squared."""
        return self._inner.objective

    @property
    def degrees_of_freedom(self) -> int:
        """How many readings are redundant. If they fit, `objective` is near this number."""
        return self._inner.degrees_of_freedom

    @property
    def base_angle_deg(self) -> float | None:
        """The angle of the decoupled method's base power. None for other methods."""
        if isinstance(fit := self._inner, StoredFit):
            return fit.base_angle_deg
        return float(np.rad2deg(fit.solution.base_angle)) if isinstance(fit, DecoupledFit) else None

    @cached_property
    def voltage(self) -> Complexes:
        """Complex voltages in per unit, in the order of `buses`."""
        return self._inner.flows.node_voltages()[: self._inner.circuit.conductor_count]

    @cached_property
    def buses(self) -> pd.DataFrame:
        """A row for each conductor: bus, phase, vm_pu, va_deg, p_kw, q_kvar and energized."""
        buses = tables.bus_table(self._inner.circuit, self._inner.flows, self.voltage)
        return buses.assign(observable=~np.isnan(self.voltage)) if self._marked else buses

    @cached_property
    def branches(self) -> pd.DataFrame:
        """The flow into each branch and shunt, with a row for each phase of each terminal.

        The columns are element, terminal, phase, p_kw, q_kvar, i_a and loading_percent.
        """
        return tables.branch_table(self._inner.circuit, self._inner.flows)

    @cached_property
    def loads(self) -> pd.DataFrame:
        """A row for each phase of a load, generator or source: element, phase, p_kw and q_kvar."""
        return tables.load_power_table(self._inner.circuit, self._inner.flows)

    @cached_property
    def switches(self) -> pd.DataFrame:
        """A row for each pole of a switch: element, phase, status, p_kw, q_kvar, i_a, across_pu.

        The status is "closed", "open" or "unknown", and flows are those into terminal 1.
        """
        fit = self._inner
        return tables.switch_table(fit.circuit, fit.flows, unknown_terminals_of(fit))

    @cached_property
    def taps(self) -> pd.DataFrame:
        """A row for each regulator's tap: element, phase, and position in steps from nominal.

        If any was estimated, there are also its continuous ratio, sigma, confidence and status.
        """
        found = positions_of(self._inner)
        return found.taps(self._inner.circuit) if found else tables.tap_table(self._inner.circuit)

    @cached_property
    def capacitors(self) -> pd.DataFrame:
        """A row for each estimated bank: element, position, ratio, sigma, confidence and status."""
        found = positions_of(self._inner)
        return found.capacitors() if found else positions.table([], [], banks=True)

    @cached_property
    def measurements(self) -> pd.DataFrame:
        """The readings, with their estimate and residual (value less estimate)."""
        return self._inner.measurements()

    @cached_property
    def limits(self) -> pd.DataFrame:
        """A row for each limited power: its limits and estimate, and which is active or moved."""
        return self._inner.limits()

    @cached_property
    def trace(self) -> pd.DataFrame:
        """A row for each iteration of the solver.

        The columns are iteration, objective, violation, step, length, damping, algorithm and
        attempt. The objective and the largest violation of a constraint are those before the step.
        `step` is its size in per unit, and `length` the share of it that was taken.
        """
        return trace_table(self._inner.logs())

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons not to trust this result. Empty if none was found."""
        return self._inner.warnings()

    def uncertainty(
        self, of: Literal["buses", "branches", "loads"] = "buses", *, model: bool = False
    ) -> pd.DataFrame:
        """The standard deviations of one of the result's tables, row for row.

        For buses: vm_sigma_pu and va_sigma_deg. For loads: p_sigma_kw and q_sigma_kvar. For
        branches: those two and i_sigma_a. A pair of limits counts as a reading whose sigma is its
        range over √8. `model=True` adds what unchecked ratios and impedances may be off by.
        """
        table = uncertainty.sigma_table(of, model)
        if (of, model) not in self._sigmas:
            fit = estimate_of(self, "uncertainty")
            sigmas = table.sigmas(fit, self._reference, model)
            self._sigmas[of, model] = pd.DataFrame(table.names(fit.circuit) | sigmas)
        return self._sigmas[of, model]

    @cached_property
    def _reference(self) -> EstimateFit | None:
        return estimate_of(self, "uncertainty").reference

    def violations(
        self,
        low_pu: float = 0.95,
        high_pu: float = 1.05,
        *,
        max_loading_percent: float = 100,
        min_probability: float = 0.5,
        model: bool = False,
    ) -> pd.DataFrame:
        """The voltages and loadings that are out of range, each with its probability.

        The columns are kind, element, terminal, phase, value, limit, sigma, probability and
        doubtful. The kind is "overload", in percent of a rating, or "low_voltage" or
        "high_voltage", in per unit. A `min_probability` below 0.5 adds what is estimated in range
        but may not be. `model` is as in `uncertainty`.
        """
        limits = OperatingLimits(low_pu, high_pu, max_loading_percent)
        require_options(min_probability, model)
        return violations_in(self, operating_state(self, model), limits, min_probability)

    def normalized_residuals(self) -> pd.DataFrame:
        """Each residual over its own standard deviation: readings, zero injections and statuses.

        `role` is "reading", "exact", "unused", "zero injection" or "status". A constraint has its
        normalized multiplier. A row that nothing can check is `critical`, and its figure is NaN.
        """
        return self._normalized_residuals

    @cached_property
    def _normalized_residuals(self) -> pd.DataFrame:
        return uncertainty.normalized_residuals(estimate_of(self, "normalized residuals"))

    def what_if(self, changes: Rows) -> "Result":
        """A power flow from this state, with some powers, taps, statuses or voltages changed.

        `changes` is a table of kind, element, phase and value, or a list of such rows. Each gives a
        new `p_kw` or `q_kvar` of a load or generator, or one to add at a bus; a `tap`; `closed`; or
        the `vm_pu` of a source or generator. All else is held, and no regulator acts. Raises
        ConvergenceError if there is no solution, and warns if a part is cut off.
        """
        point = self._operating_point
        fit = what_if(point, Actions(point.circuit, changes, valued=True))
        warn(*fit.own_warnings())
        return Result(fit)

    def sensitivities(self, controls: Rows, of: Response = "vm_pu") -> pd.DataFrame:
        """The derivatives of `what_if`, with a column for each control: per kW, kvar, step or pu.

        `controls` are like its changes, with no value and no `closed`. The rows are those of
        `buses` for "vm_pu" and "va_deg", and of `branches` for "i_a", "p_kw" and "q_kvar".
        """
        return sensitivities(self._operating_point, controls, of)

    @cached_property
    def _operating_point(self) -> OperatingPoint:
        return OperatingPoint(self._inner)

    def summary(self) -> str:
        """A few lines for a person: the fit, the voltage range, the losses and any warnings."""
        return "\n".join([*_facts(self), *(f"warning: {text}" for text in self.warnings)])

    def __repr__(self) -> str:
        return self.summary()


def fit_of(result: Result) -> Fit:
    return cast(Fit, unwrap(result))


def estimate_of(result: Result, wanted: str) -> EstimateFit:
    """The fit of a result that must be one estimate, in order to have what is `wanted`."""
    if (estimate := _estimate_in(fit_of(result))) is None:
        raise InputError(
            f"a power flow or an estimate by subsystems has no {wanted}; use `estimate`"
        )
    return estimate


def operating_state(result: Result, model: bool = False) -> OperatingState:
    """Its voltages and loadings with their sigmas, which an estimate by subsystems lacks."""
    fit = fit_of(result)
    if (estimate := _estimate_in(fit)) is not None:
        return OperatingState.of_estimate(estimate, result._reference, model)  # noqa: SLF001
    sigma = 0 if result.measurements.empty else np.nan
    return OperatingState.of_flows(fit.circuit, fit.flows, sigma)


def violations_in(
    result: Result, state: OperatingState, limits: OperatingLimits, min_probability: float
) -> pd.DataFrame:
    rows = violation_table(fit_of(result).circuit, state.beyond(limits, min_probability))
    rows["doubtful"] = bool(result.warnings)
    return rows


def _estimate_in(fit: Fit) -> EstimateFit | None:
    estimate = fit.estimate if isinstance(fit, StoredFit) else fit
    return estimate if isinstance(estimate, EstimateFit) else None


def _extreme(buses: pd.DataFrame, place: int) -> str:
    row = buses.iloc[place]
    return f"{row['vm_pu']:.4f} pu at bus {row['bus']} {row['phase']}".rstrip()


def _facts(result: Result) -> list[str]:
    circuit, buses = fit_of(result).circuit, result.buses
    unseen = buses["vm_pu"].isna()
    live = buses[~unseen & circuit.live_phases]
    magnitude = live["vm_pu"].to_numpy()
    lines = [
        f"{circuit.model.name}: {len(circuit.bus_names)} buses, {len(buses)} conductors, "
        f"converged in {result.iterations} iterations",
    ]
    if len(live):
        lines.append(
            f"voltage: lowest {_extreme(live, int(magnitude.argmin()))}, "
            f"highest {_extreme(live, int(magnitude.argmax()))}"
        )
    if unseen.any():
        lines.append(f"not observable: {unseen.sum()} conductors")
    else:
        lines.append(f"losses: {result.branches['p_kw'].sum():,.1f} kW")
    if readings := int(result.measurements["residual"].notna().sum()):
        fit = f"objective {result.objective:.4g} on {result.degrees_of_freedom} degrees of freedom"
        lines.insert(1, f"fit: {fit}, from {readings} readings")
    if len(limits := result.limits):
        active, moved = (limits["active"] != "").sum(), limits["moved"].sum()
        lines.append(f"limits: {len(limits)}, of which {active} active and {moved} moved")
    if dead := int((~buses["energized"]).sum()):
        lines.append(f"not energized: {dead} conductors")
    return lines
