"""The estimates of a tracked table."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Literal, cast

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes, Flags, Floats
from gridlens._display import Displayed
from gridlens._engine.devices import Device
from gridlens._engine.problem import Problem, Snapshot
from gridlens._engine.tracking import Run, RunTables
from gridlens._errors import InputError
from gridlens._estimation import positions, tables, uncertainty
from gridlens._estimation.chi_square import fails_grossly
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.tracking.kept import KeptFits
from gridlens._estimation.tracking.misfits import Misfits
from gridlens._estimation.tracking.violations import SeriesViolations, series_violations
from gridlens._estimation.units.search import Cause
from gridlens._estimation.violations import OperatingLimits, OperatingState, require_options
from gridlens._network.circuit import Circuit
from gridlens._network.phases import NEUTRAL
from gridlens._pickles import Pickled
from gridlens._shells import unwrap

_NOTHING = complex(np.nan, np.nan)


class History:
    """What is kept of each snapshot's fit, in arrays with a row a snapshot."""

    fits: KeptFits | None = None  # which the pickles of release 0.1 lack
    cause: Cause | None = None  # a wrong unit or sign that the snapshots share
    _last_violations: tuple[tuple[OperatingLimits, float, bool], SeriesViolations] | None = None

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
        self.misfits.record(at, fit.problem, fit.values, fit.sigmas, solution.readings())
        self.positions[at] = fit.positions
        if fit.doubtful:
            self.problems[at] = " ".join(fit.warnings_with(None))
        assert self.fits is not None
        self.fits.record(at, fit)

    def record_run(
        self, at: int, problem: Problem, snapshots: Snapshot, run: Run, rows: RunTables
    ) -> None:
        """The core has written the voltages and powers of these snapshots, from `at` on."""
        done, summaries = slice(len(run.summaries)), run.summaries
        span = slice(at, at + len(summaries))
        self.converged[span] = True
        self.live[span] = problem.circuit.live[: self.circuit.conductor_count]
        for column, name in enumerate(("iterations", "objective", "degrees_of_freedom")):
            self.figures[span, column] = summaries[name]
        assert snapshots.sigmas is not None
        numbers = snapshots.values[done], snapshots.sigmas[done]
        self.misfits.record(span, problem, *numbers, rows.estimates[done])
        assert self.fits is not None
        self.fits.record_run(at, problem, snapshots, run, rows)

    def record_failure(self, at: int, reason: str, tried: Snapshot | None) -> None:
        self.problems[at] = reason
        self.voltage[at] = self.node_powers[at] = self.load_powers[at] = _NOTHING
        assert self.fits is not None
        self.fits.record_failure(at, tried)

    def usable(self) -> Flags:
        """Whether each snapshot has an estimate that does not fail grossly."""
        usable = self.converged.copy()
        usable[usable] = [not fails_grossly(*fit) for fit in self.figures[usable, 1:].tolist()]
        return usable

    def counted(self) -> Flags:
        """The snapshots that a report speaks of: the usable ones, or with none, all estimates.

        One that fails grossly gives absurd figures.
        """
        usable = self.usable()
        return usable if usable.any() else self.converged

    def kept(self, wanted: str) -> KeptFits:
        if self.fits is None:
            raise InputError(
                f"this series was pickled by an earlier gridlens, which kept too little for its "
                f"{wanted}; track its readings again"
            )
        return self.fits

    def restored(self, wanted: str) -> Iterator[tuple[int, EstimateFit]]:
        """The fit of each snapshot that has one, in no order."""
        return self.kept(wanted).restored(self.voltage, self.positions)

    def violations(
        self, limits: OperatingLimits, min_probability: float, model: bool = False
    ) -> SeriesViolations:
        """The last answer is kept, since a notebook asks for it whenever it shows the series."""
        asked = limits, min_probability, model
        if self._last_violations is None or self._last_violations[0] != asked:
            states = self._operating_states(model)
            found = series_violations(self.circuit, self.counted(), states, limits, min_probability)
            found.rows["doubtful"] = self.problems[found.rows.index.to_numpy()] != ""
            self._last_violations = asked, found
        return self._last_violations[1]

    def _operating_states(self, model: bool) -> Iterator[tuple[int, OperatingState]]:
        """With no fits there are still the voltages, which are enough for a report."""
        if self.fits is not None:
            for at, fit in self.restored("violations"):
                yield at, OperatingState.of_estimate(fit, fit.reference, model)
            return
        unknown = np.full(len(tables.listed_terminals(self.circuit)), np.nan)
        for at, magnitude in enumerate(self.magnitudes()):
            yield at, OperatingState(magnitude, np.full_like(magnitude, np.nan), unknown, unknown)

    def magnitudes(self) -> Floats:
        """Of the voltages, with NaN on neutrals and dead conductors."""
        shown = self.live & (self.circuit.node_conductor != NEUTRAL)
        return np.where(shown, np.abs(self.voltage), np.nan)


class Series(Displayed, Pickled):
    """The estimates of a network through time. A snapshot that failed is NaN throughout."""

    def __init__(self, history: History) -> None:
        self._inner = history
        self.voltage: Complexes = history.voltage
        """Complex voltages in per unit: a row for each snapshot, a column for each conductor."""
        self.converged: Flags = history.converged
        """Whether each snapshot has an estimate."""

    @cached_property
    def snapshots(self) -> pd.DataFrame:
        """A row for each snapshot, which says how its estimate went.

        The columns are time, converged, iterations, objective, degrees_of_freedom and problem.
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
        """A time, and the columns of a result's `buses`: by time and then conductor.

        If a snapshot failed, `energized` is a nullable boolean, and is empty there.
        """
        circuit, live = self._inner.circuit, self._inner.live.ravel()
        failed = np.repeat(~self.converged, circuit.conductor_count)
        rows = self._through_time(
            tables.conductor_names(circuit),
            **tables.voltage_columns(self.voltage.ravel()),
            **tables.power_columns(self._inner.node_powers.ravel(), circuit),
        )
        rows["energized"] = pd.arrays.BooleanArray(live, failed, True) if failed.any() else live
        return rows

    @cached_property
    def branches(self) -> pd.DataFrame:
        """A time, and the columns of a result's `branches`: by time and then terminal conductor."""
        return self._from_fits(
            "branches",
            tables.terminal_names(self._inner.circuit),
            ("p_kw", "q_kvar", "i_a", "loading_percent"),
            lambda fit: tables.branch_columns(fit.circuit, fit.flows),
        )

    @cached_property
    def measurements(self) -> pd.DataFrame:
        """The input's rows in its order, with their estimate, residual and estimate_sigma."""
        fits = self._inner.kept("measurements")
        found = np.full((2, len(self.converged), len(fits.meters)), np.nan)
        for at, fit in self._inner.restored("measurements"):
            found[:, at] = fit.estimates(), uncertainty.estimate_sigmas(fit, fit.reference)
        return fits.measurements(*found)

    def uncertainty(
        self, of: Literal["buses", "branches", "loads"] = "buses", *, model: bool = False
    ) -> pd.DataFrame:
        """A time, and the columns of a result's `uncertainty`, for each row of the table `of`."""
        table = uncertainty.sigma_table(of, model)
        if (of, model) not in self._sigmas:
            self._sigmas[of, model] = self._from_fits(
                "uncertainty",
                table.names(self._inner.circuit),
                table.headings,
                lambda fit: table.sigmas(fit, fit.reference, model),
            )
        return self._sigmas[of, model]

    def violations(
        self,
        low_pu: float = 0.95,
        high_pu: float = 1.05,
        *,
        max_loading_percent: float = 100,
        min_probability: float = 0.5,
        model: bool = False,
    ) -> pd.DataFrame:
        """What is out of range in each snapshot: a time, and a result's `violations`."""
        limits = OperatingLimits(low_pu, high_pu, max_loading_percent)
        require_options(min_probability, model)
        self._inner.kept("violations")
        rows = self._inner.violations(limits, min_probability, model).rows.copy()
        rows.insert(0, "time", self._inner.times[rows.index.to_numpy()])
        return rows.reset_index(drop=True)

    @cached_property
    def _sigmas(self) -> dict[tuple[str, bool], pd.DataFrame]:
        return {}

    def _from_fits(
        self,
        wanted: str,
        names: tables.Columns,
        headings: Iterable[str],
        figures: Callable[[EstimateFit], Mapping[str, Floats]],
    ) -> pd.DataFrame:
        shape = len(self.converged), len(names["phase"])
        grids = {heading: np.full(shape, np.nan) for heading in headings}
        for at, fit in self._inner.restored(wanted):
            with suppress(RuntimeError):  # a singular matrix leaves that snapshot without sigmas
                for heading, column in figures(fit).items():
                    grids[heading][at] = column
        return self._through_time(names, **{name: grid.ravel() for name, grid in grids.items()})

    @cached_property
    def loads(self) -> pd.DataFrame:
        """A time, and the columns of a result's `loads`: by time and then load phase."""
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
        fits = self._inner.fits
        snapshots, rows = fits.limits() if fits else (np.empty(0, np.int64), tables.no_limits())
        rows.insert(0, "time", self._inner.times[snapshots])
        return rows

    def __repr__(self) -> str:
        failed = int((~self.converged).sum())
        doubtful = int((self._inner.problems != "").sum()) - failed
        counts = f"{len(self._inner.times)} snapshots, {failed} failed, {doubtful} doubtful"
        return f"{self._inner.circuit.model.name}: {counts}"


def history_of(series: Series) -> History:
    return cast(History, unwrap(series))
