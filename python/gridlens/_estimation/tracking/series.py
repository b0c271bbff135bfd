"""A whole table with times, tracked."""

import warnings
from functools import cached_property
from typing import Unpack

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes, Flags, offsets
from gridlens._display import Displayed
from gridlens._engine.unknowns import Unknowns
from gridlens._errors import GridlensError, GridlensWarning, InputError
from gridlens._estimation import positions, tables
from gridlens._estimation.estimator import EstimatorOptions
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.tracking.forecasts import instants
from gridlens._estimation.tracking.misfits import Misfits
from gridlens._estimation.tracking.tracker import Rule, Tracker
from gridlens._measurements.reading import Measurements, table_for
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit
from gridlens._network.network import Network
from gridlens._progress import progress_bar

_NOTHING = complex(np.nan, np.nan)


class Series(Displayed):
    """The estimates of a network through time. A snapshot that failed is NaN throughout."""

    def __init__(self, circuit: Circuit, times: pd.Index, unknowns: Unknowns | None = None) -> None:
        count, conductors = len(times), circuit.conductor_count
        self._circuit, self._times = circuit, times
        self.voltage: Complexes = np.full((count, conductors), _NOTHING)
        """Complex voltages in per unit: a row for each snapshot, a column for each conductor."""
        self.converged: Flags = np.zeros(count, dtype=bool)
        """Whether each snapshot has an estimate."""
        self._node_powers = np.full((count, conductors), _NOTHING)
        self._leg_powers = np.full((count, len(circuit.load_phases.element)), _NOTHING)
        self._live = np.zeros((count, conductors), dtype=bool)
        self._figures = np.full((count, 3), np.nan)
        self._problems = np.full(count, "", dtype=object)
        self._pressed: dict[int, EstimateFit] = {}
        self._misfits = Misfits(count)
        self._unknowns = unknowns
        self._positions: list[positions.Positions | None] = [None] * count

    def _record(self, at: int, fit: EstimateFit) -> None:
        solution, conductors = fit.solution, self._circuit.conductor_count
        self.converged[at] = True
        self.voltage[at] = solution.node_voltages()[:conductors]
        self._node_powers[at] = solution.node_powers()[:conductors]
        self._leg_powers[at] = solution.load_powers()[: self._leg_powers.shape[1]]
        self._live[at] = fit.problem.circuit.live[:conductors]
        self._figures[at] = fit.iterations, fit.objective, fit.degrees_of_freedom
        self._misfits.record(at, fit)
        self._positions[at] = fit.positions
        if fit.doubtful:
            self._problems[at] = " ".join(fit.warnings())
        if fit.snapshot is not fit.given or solution.active_limits().any():
            self._pressed[at] = fit

    @cached_property
    def snapshots(self) -> pd.DataFrame:
        """time, converged, iterations, objective, degrees_of_freedom, problem: a row a snapshot.

        `problem` is why it failed, or else its warnings, and is empty if it is sound.
        """
        iterations, objective, freedom = self._figures.T
        return pd.DataFrame(
            {
                "time": self._times,
                "converged": self.converged,
                "iterations": pd.array(iterations, dtype="Int64"),
                "objective": objective,
                "degrees_of_freedom": pd.array(freedom, dtype="Int64"),
                "problem": self._problems,
            }
        )

    @cached_property
    def buses(self) -> pd.DataFrame:
        """time, bus, phase, vm_pu, va_deg, p_kw, q_kvar, energized: by time and then conductor."""
        circuit, voltage = self._circuit, self.voltage.ravel()
        return self._through_time(
            {"bus": circuit.bus_names[circuit.node_bus], "phase": circuit.node_phases},
            vm_pu=np.abs(voltage),
            va_deg=np.angle(voltage, deg=True),
            **tables.power_columns(self._node_powers.ravel(), circuit),
            energized=self._live.ravel(),
        )

    @cached_property
    def loads(self) -> pd.DataFrame:
        """time, element, phase, p_kw, q_kvar: by time and then leg, with generators and sources."""
        circuit = self._circuit
        return self._through_time(
            {
                "element": circuit.element_names[circuit.load_phases.element],
                "phase": circuit.load_labels,
            },
            **tables.power_columns(self._leg_powers.ravel(), circuit),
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
        rows = positions.table(self._positions, self._unknowns, banks=banks)
        rows.insert(0, "time", self._times.repeat(len(rows) // len(self._times)))
        return rows

    def _through_time(self, names: dict[str, np.ndarray], **columns: np.ndarray) -> pd.DataFrame:
        repeated = {name: np.tile(column, len(self._times)) for name, column in names.items()}
        times = self._times.repeat(len(names["phase"]))
        return pd.DataFrame({"time": times, **repeated, **columns}, copy=False)

    @cached_property
    def limits(self) -> pd.DataFrame:
        """The limits that were active or moved: a time, and the columns of a result's `limits`."""
        found = {
            at: fit.limits().query("moved or active != ''") for at, fit in self._pressed.items()
        }
        parts = [part for part in found.values() if len(part)]
        rows = pd.concat(parts, ignore_index=True) if parts else tables.no_limits()
        times = self._times[list(found)].repeat([len(part) for part in found.values()])
        rows.insert(0, "time", times)
        return rows

    def __repr__(self) -> str:
        failed = int((~self.converged).sum())
        doubtful = int((self._problems != "").sum()) - failed
        counts = f"{len(self._times)} snapshots, {failed} failed, {doubtful} doubtful"
        return f"{self._circuit.model.name}: {counts}"


def track(
    network: Network,
    measurements: Measurements | Table,
    *,
    rule: Rule = "scaled",
    spread: float = 0.3,
    forecasts: Measurements | Table | None = None,
    progress: bool | None = None,
    **options: Unpack[EstimatorOptions],
) -> Series:
    """Estimate every snapshot of a table with times, in order, with Tracker's options.

    A snapshot that fails is marked, and one GridlensWarning counts those with a problem. The
    progress bar shows if standard error is a terminal, or as `progress` says.
    """
    tracker = Tracker(network, rule=rule, spread=spread, forecasts=forecasts, **options)
    table = table_for(network, measurements)
    if table.time is None:
        problem = "tracking needs readings with times; for one snapshot, use estimate"
        raise InputError(problem, file=table.file, column="time")
    times, snapshot = instants(table)
    meter = tracker._admit(table, snapshot)
    order, start = np.argsort(snapshot, kind="stable"), offsets(np.bincount(snapshot))
    labels, stages = table.frame["time"].array[order[start[:-1]]], tracker._estimator._stages
    series = Series(tracker._circuit, pd.Index(labels), stages.unknowns if stages else None)
    with progress_bar("tracking", "snapshots", len(times), progress) as bar:
        for at, time in enumerate(times):
            rows = order[start[at] : start[at + 1]]
            try:
                series._record(at, tracker._step(table, rows, meter[rows], time))
            except GridlensError as error:
                series._problems[at] = (
                    error.problem if isinstance(error, InputError) else str(error)
                )
            bar.update()
    if (series._problems != "").any():
        text = f"{series}; see the `problem` column of its `snapshots`"
        warnings.warn(text, GridlensWarning, stacklevel=2)
    return series
