"""The least from which each snapshot's fit is made again, with no solve.

A fit holds its analysis, and every position of a held tap has its own. So only plain numbers are
kept, which also pickle, and the network is analysed again when a table asks for the fits.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes, Floats, Ints
from gridlens._engine.problem import Problem, Snapshot
from gridlens._engine.tracking import Run, RunTables
from gridlens._estimation import tables
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.fitter import Fitter
from gridlens._estimation.positions import Positions
from gridlens._estimation.tracking.forecasts import instants
from gridlens._measurements.table import Table


@dataclass(frozen=True, slots=True)
class _Solved:
    """What a fit has beside its snapshot, its voltages and its positions."""

    prior: Snapshot | None
    contact: Ints
    rest_of_state: Complexes
    ammeter_turns: list[tuple[int, float]]
    has_reference: bool


class KeptFits:
    """`meter` is the row of the fitter's table for each row of the input, `table`."""

    def __init__(self, fitter: Fitter, table: Table, meter: Ints) -> None:
        self._circuit, self.meters, options = fitter.circuit, fitter.table, fitter.options
        taps, banks = (
            x if isinstance(x, str) else list(x) for x in (options.taps, options.capacitors)
        )
        self._options = replace(options, taps=taps, capacitors=banks)
        self._source_priors = fitter.source_priors
        self._table, self._meter = _compact(table), _narrow(meter)
        self._held = fitter.problem_for(self.meters.value).binding.settings  # taps and statuses
        self.snapshots: dict[int, Snapshot] = {}
        """With the limits as they ended, or for one that failed as they were given."""
        self._solved: dict[int, _Solved] = {}
        self._limit_names: pd.DataFrame | None = None
        self._pressed: list[tables.Columns] = []

    def record(self, at: int, fit: EstimateFit) -> None:
        solution = fit.solution
        self.snapshots[at] = fit.snapshot
        self._solved[at] = _Solved(
            fit.prior,
            fit.problem.contact,
            solution.rest_of_state(fit.circuit.conductor_count),
            solution.ammeter_turns(),
            fit.plain is not None and not fit.fails_chi_square,
        )
        if fit.snapshot is not fit.given or solution.active_limits().any():
            self._record_limits(at, fit)

    def record_run(
        self, at: int, problem: Problem, snapshots: Snapshot, run: Run, rows: RunTables
    ) -> None:
        """Copies, since the arrays may have room for many more snapshots than the run took."""
        assert snapshots.sigmas is not None
        count, has_reference = len(run.summaries), self._options.plain_settings() is not None
        columns = snapshots.values, snapshots.sigmas, rows.lower, rows.upper
        own = (column[:count].copy() for column in (run.rest_of_state, *columns))
        for k, (rest, values, sigmas, lower, upper) in enumerate(zip(*own, strict=True), at):
            self.snapshots[k] = Snapshot(values, sigmas, lower, upper, None, snapshots.guesses)
            if run.filter_state is not None:
                priors, first = rows.priors[k - at].copy(), run.filter_state.source_voltages.size
                self.snapshots[k] = self.snapshots[k].with_priors(priors, first)
            self._solved[k] = _Solved(None, problem.contact, rest, [], has_reference)

    def record_failure(self, at: int, tried: Snapshot | None) -> None:
        if tried is not None:
            self.snapshots[at] = tried

    def restored(
        self, voltage: Complexes, positions: Sequence[Positions | None]
    ) -> Iterator[tuple[int, EstimateFit]]:
        """Snapshots with the same taps and statuses come together, to share their analysis."""
        fitter = Fitter(
            self._circuit, self.meters, self._options, source_priors=self._source_priors
        )
        settings, plain = fitter.switching.binding.settings, self._options.plain_settings()
        solved = [(at, self.snapshots[at]) for at in self._solved]
        for at, snapshot in sorted(solved, key=lambda pair: pair[1].values[settings].tobytes()):
            kept, problem = self._solved[at], fitter.problem_for(snapshot.values)
            if problem.breakers is not None:
                problem = problem.switched(kept.contact)
            if fitter.parameters and (found := positions[at]):
                problem = copy(problem)
                problem.circuit = fitter.parameters.moved(problem.circuit, found.levels)
            state = voltage[at], kept.rest_of_state, kept.ammeter_turns
            fit = EstimateFit(problem, problem.restore(snapshot, *state), snapshot, snapshot)
            fit.prior, fit.plain = kept.prior, plain if kept.has_reference else None
            yield at, fit

    def measurements(self, estimates: Floats, sigmas: Floats) -> pd.DataFrame:
        """The input's rows, from figures by snapshot and meter."""
        table = replace(self._table, terminal=self._table.terminal.astype(np.int64))
        own = instants(table)[1], self._meter
        rows = tables.measurement_table(table, table.value, table.sigma, estimates[own])
        residuals = rows["residual"].mask(np.isin(self._meter, self._held))
        return rows.assign(residual=residuals, estimate_sigma=sigmas[own])

    def limits(self) -> tuple[Ints, pd.DataFrame]:
        """The snapshot of each limit that was active or moved, and its row."""
        if self._limit_names is None:
            return np.empty(0, np.int64), tables.no_limits()
        parts = self._pressed
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        names = self._limit_names.take(columns.pop("limit")).reset_index(drop=True)
        return columns.pop("snapshot"), names.assign(**columns)

    def _record_limits(self, at: int, fit: EstimateFit) -> None:
        columns = fit.limit_columns()
        if len(pressed := np.flatnonzero(columns["moved"] | (columns["active"] != ""))):
            if self._limit_names is None:
                self._limit_names = fit.problem.limit_names()
            own = {"snapshot": np.full(len(pressed), at), "limit": pressed}
            self._pressed.append(own | {name: column[pressed] for name, column in columns.items()})


def _narrow(numbers: Ints) -> Ints:
    return numbers.astype(np.min_scalar_type(numbers.max(initial=0)))


def _compact(table: Table) -> Table:
    """The same rows in less memory, without what only messages need."""
    columns: dict[str, Any] = {"rows": np.broadcast_to(0, len(table)), "origin": None}
    for name in ("kind", "element", "terminal", "phase"):
        columns[name] = _narrow(getattr(table, name))
    for name in {"lower", "upper"} - set(table.echo.limits):
        columns[name] = np.broadcast_to(np.nan, len(table))
    echo = replace(table.echo, element=_narrow(table.echo.element))
    return replace(table, **columns, echo=echo)
