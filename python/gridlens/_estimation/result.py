"""What an estimate or a power flow returns."""

from functools import cached_property
from typing import Literal, Protocol

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes
from gridlens._display import Displayed
from gridlens._errors import InputError
from gridlens._estimation import positions, tables, uncertainty
from gridlens._estimation.decoupled import DecoupledFit, widened
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.summary import summarize
from gridlens._network.circuit import Circuit


class Fit(Protocol):
    """How a solved state stands to what it was solved from."""

    @property
    def iterations(self) -> int: ...
    @property
    def objective(self) -> float: ...
    @property
    def degrees_of_freedom(self) -> int: ...
    def measurements(self) -> pd.DataFrame: ...
    def limits(self) -> pd.DataFrame: ...
    def warnings(self) -> list[str]: ...


class Result(Displayed):
    """A solved network. Each table is built when it is first asked for.

    Power flows into the element named, so a load is positive and a generator negative. A dead
    conductor has zero voltage, and a flow that the readings leave open is NaN.
    """

    converged = True
    """A solve that fails raises an error, so a result has always converged."""

    def __init__(
        self, circuit: Circuit, flows: tables.Flows, fit: Fit, marked: bool = False
    ) -> None:
        self._circuit, self._flows, self._fit, self._marked = circuit, flows, fit, marked
        self._sigmas: dict[str, pd.DataFrame] = {}

    @property
    def iterations(self) -> int:
        return self._fit.iterations

    @property
    def objective(self) -> float:
        """The sum of squared residuals over sigma squared."""
        return self._fit.objective

    @property
    def degrees_of_freedom(self) -> int:
        """How many more readings there are than it takes: what `objective` should be near."""
        return self._fit.degrees_of_freedom

    @property
    def base_angle_deg(self) -> float | None:
        """The angle of the decoupled method's base power. None for other methods."""
        fit = self._fit
        return float(np.rad2deg(fit.solution.base_angle)) if isinstance(fit, DecoupledFit) else None

    @cached_property
    def voltage(self) -> Complexes:
        """Complex voltages in per unit, in the order of `buses`."""
        return self._flows.node_voltages()[: self._circuit.conductor_count]

    @cached_property
    def buses(self) -> pd.DataFrame:
        """bus, phase, vm_pu, va_deg, p_kw, q_kvar, energized: a row for each conductor."""
        buses = tables.bus_table(self._circuit, self._flows, self.voltage)
        return buses.assign(observable=~np.isnan(self.voltage)) if self._marked else buses

    @cached_property
    def branches(self) -> pd.DataFrame:
        """element, terminal, phase, p_kw, q_kvar, i_a, loading_percent: shunts too."""
        return tables.branch_table(self._circuit, self._flows)

    @cached_property
    def loads(self) -> pd.DataFrame:
        """element, phase, p_kw, q_kvar: a row for each leg of a load, generator or source."""
        return tables.load_table(self._circuit, self._flows)

    @cached_property
    def switches(self) -> pd.DataFrame:
        """element, phase, status, p_kw, q_kvar, i_a, across_pu: a row for each pole of a switch.

        The status is "closed", "open" or "unknown", and flows are those into terminal 1.
        """
        fit = self._fit
        unknown = (
            fit.problem.unknown_terminals() if isinstance(fit, EstimateFit) else np.empty(0, int)
        )
        return tables.switch_table(self._circuit, self._flows, unknown)

    @cached_property
    def taps(self) -> pd.DataFrame:
        """element, phase, position: each regulator's tap, in steps from nominal.

        If any was estimated, there are also its continuous ratio, sigma, confidence and status.
        """
        found = self._fit.positions if isinstance(self._fit, EstimateFit) else None
        return found.taps(self._circuit) if found else tables.tap_table(self._circuit)

    @cached_property
    def capacitors(self) -> pd.DataFrame:
        """element, position, ratio, sigma, confidence, status: each bank that was estimated."""
        found = self._fit.positions if isinstance(self._fit, EstimateFit) else None
        return found.capacitors() if found else positions.table([], None, banks=True)

    @cached_property
    def measurements(self) -> pd.DataFrame:
        """The readings, with their estimate and residual (value less estimate)."""
        return self._fit.measurements()

    @cached_property
    def limits(self) -> pd.DataFrame:
        """A row for each limited power: its limits and estimate, and which is active or moved."""
        return self._fit.limits()

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons not to trust this result. Empty if none was found."""
        return self._fit.warnings()

    def uncertainty(self, of: Literal["buses", "branches", "loads"] = "buses") -> pd.DataFrame:
        """The standard deviations of one of the result's tables, row for row.

        For buses: vm_sigma_pu and va_sigma_deg. For loads: p_sigma_kw and q_sigma_kvar. For
        branches: those two and i_sigma_a. A pair of limits counts as a reading whose sigma is its
        range over √8.
        """
        if not isinstance(of, str) or of not in uncertainty.SIGMA_TABLES:
            raise InputError(f"there are sigmas of 'buses', 'branches' or 'loads', not {of!r}")
        if of not in self._sigmas:
            fit = self._estimate("uncertainty")
            sigmas = uncertainty.SIGMA_TABLES[of](fit, getattr(self, of))
            if isinstance(fit, DecoupledFit):
                optimum = Result(self._circuit, fit.solved_optimum().solution, fit.optimum)
                sigmas = widened(sigmas, getattr(self, of), getattr(optimum, of))
            self._sigmas[of] = sigmas
        return self._sigmas[of]

    def normalized_residuals(self) -> pd.DataFrame:
        """Each residual over its own standard deviation: readings, zero injections and statuses.

        `role` is "reading", "exact", "unused", "zero injection" or "status". A constraint has its
        normalized multiplier. A row that nothing can check is `critical`, and its figure is NaN.
        """
        return self._normalized_residuals

    @cached_property
    def _normalized_residuals(self) -> pd.DataFrame:
        return uncertainty.normalized_residuals(self._estimate("normalized residuals"))

    def _estimate(self, wanted: str) -> EstimateFit:
        if not isinstance(self._fit, EstimateFit):
            raise InputError(
                f"a power flow or an estimate by subsystems has no {wanted}; use `estimate`"
            )
        return self._fit

    def summary(self) -> str:
        """A few lines for a person: the fit, the voltage range, the losses and any warnings."""
        return summarize(self)

    def __repr__(self) -> str:
        return self.summary()
