"""The estimates of a tracked table."""

from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes, Flags
from gridlens._display import Displayed
from gridlens._engine.devices import Device
from gridlens._estimation import positions, tables
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.tracking.misfits import Misfits
from gridlens._network.circuit import Circuit
from gridlens._shells import unwrap

_NOTHING = complex(np.nan, np.nan)


class History:
    """What is kept of each snapshot's fit, in arrays with a row a snapshot."""

    def __init__(self, circuit: Circuit, times: pd.Index, devices: list[Device]) -> None:
        count, conductors = len(times), circuit.conductor_count
        self.circuit, self.times, self.devices = circuit, times, devices
        self.converged = np.zeros(count, dtype=bool)
        self.voltage = np.full((count, conductors), _NOTHING)
        self.node_powers = np.full((count, conductors), _NOTHING)
        self.load_powers = np.full((count, len(circuit.load_nodes)), _NOTHING)
        self.live = np.zeros((count, conductors), dtype=bool)
        self.figures = np.full((count, 3), np.nan)
        self.problems = np.full(count, "", dtype=object)
        self.limited_fits: dict[int, EstimateFit] = {}  # those with an active or moved limit
        self.misfits = Misfits(count)
        self.positions: list[positions.Positions | None] = [None] * count

    def record(self, at: int, fit: EstimateFit) -> None:
        solution, conductors = fit.solution, self.circuit.conductor_count
        self.converged[at] = True
        self.voltage[at] = solution.node_voltages()[:conductors]
        self.node_powers[at] = solution.node_powers()[:conductors]
        self.load_powers[at] = solution.load_powers()[: self.load_powers.shape[1]]
        self.live[at] = fit.circuit.live[:conductors]
        self.figures[at] = fit.iterations, fit.objective, fit.degrees_of_freedom
        self.misfits.record(at, fit)
        self.positions[at] = fit.positions
        if fit.doubtful:
            self.problems[at] = " ".join(fit.warnings())
        if fit.snapshot is not fit.given or solution.active_limits().any():
            self.limited_fits[at] = fit


class Series(Displayed):
    """The estimates of a network through time. A snapshot that failed is NaN throughout."""

    def __init__(self, history: History) -> None:
        self._inner = history
        self.voltage: Complexes = history.voltage
        """Complex voltages in per unit: a row for each snapshot, a column for each conductor."""
        self.converged: Flags = history.converged
        """Whether each snapshot has an estimate."""

    @cached_property
    def snapshots(self) -> pd.DataFrame:
        """time, converged, iterations, objective, degrees_of_freedom, problem: a row a snapshot.

        `problem` is why it failed, or else its warnings, and is empty if it is sound.
        """
        iterations, objective, freedom = self._inner.figures.T
        return pd.DataFrame(
            {
                "time": self._inner.times,
                "converged": self.converged,
                "iterations": pd.array(iterations, dtype="Int64"),
                "objective": objective,
                "degrees_of_freedom": pd.array(freedom, dtype="Int64"),
                "problem": self._inner.problems,
            }
        )

    @cached_property
    def buses(self) -> pd.DataFrame:
        """time, bus, phase, vm_pu, va_deg, p_kw, q_kvar, energized: by time and then conductor."""
        circuit, voltage = self._inner.circuit, self.voltage.ravel()
        return self._through_time(
            tables.conductor_names(circuit),
            vm_pu=np.abs(voltage),
            va_deg=np.angle(voltage, deg=True),
            **tables.power_columns(self._inner.node_powers.ravel(), circuit),
            energized=self._inner.live.ravel(),
        )

    @cached_property
    def loads(self) -> pd.DataFrame:
        """time, element, phase, p_kw, q_kvar: by time and load phase, sources included."""
        circuit, powers = self._inner.circuit, self._inner.load_powers.ravel()
        return self._through_time(
            tables.load_names(circuit), **tables.power_columns(powers, circuit)
        )

    @cached_property
    def taps(self) -> pd.DataFrame:
        """A time, and the columns of a result's `taps`, for each tap that was estimated."""
        return self._devices(banks=False)

    @cached_property
    def capacitors(self) -> pd.DataFrame:
        """A time, and the columns of a result's `capacitors`."""
        return self._devices(banks=True)

    def _devices(self, *, banks: bool) -> pd.DataFrame:
        rows = positions.table(self._inner.positions, self._inner.devices, banks=banks)
        rows.insert(0, "time", self._inner.times.repeat(len(rows) // len(self._inner.times)))
        return rows

    def _through_time(self, names: dict[str, np.ndarray], **columns: np.ndarray) -> pd.DataFrame:
        repeated = {name: np.tile(column, len(self._inner.times)) for name, column in names.items()}
        times = self._inner.times.repeat(len(names["phase"]))
        return pd.DataFrame({"time": times, **repeated, **columns}, copy=False)

    @cached_property
    def limits(self) -> pd.DataFrame:
        """The limits that were active or moved: a time, and the columns of a result's `limits`."""
        found = {
            at: fit.limits().query("moved or active != ''")
            for at, fit in self._inner.limited_fits.items()
        }
        parts = [part for part in found.values() if len(part)]
        rows = pd.concat(parts, ignore_index=True) if parts else tables.no_limits()
        times = self._inner.times[list(found)].repeat([len(part) for part in found.values()])
        rows.insert(0, "time", times)
        return rows

    def __repr__(self) -> str:
        failed = int((~self.converged).sum())
        doubtful = int((self._inner.problems != "").sum()) - failed
        counts = f"{len(self._inner.times)} snapshots, {failed} failed, {doubtful} doubtful"
        return f"{self._inner.circuit.model.name}: {counts}"


def history_of(series: Series) -> History:
    return cast(History, unwrap(series))
