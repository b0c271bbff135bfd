"""What `diagnose` found in a table with many times."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gridlens._analysis.diagnosis.answer import Diagnosis
from gridlens._analysis.diagnosis.comparison import Suspect
from gridlens._analysis.diagnosis.model_faults import UnmeteredLoad, impedances
from gridlens._analysis.diagnosis.series.account import Account
from gridlens._analysis.diagnosis.series.examination import Examination
from gridlens._analysis.diagnosis.series.outcome import Outcome
from gridlens._analysis.diagnosis.statuses import mark_status_rows, switch_errors
from gridlens._analysis.diagnosis.taps import mark_tap_rows, moved_taps, tap_errors
from gridlens._analysis.diagnosis.verdict import Verdict
from gridlens._arrays import Floats, Ints
from gridlens._measurements.columns import NAMING_COLUMNS
from gridlens._measurements.kinds import Kind, wrapped

_MARKS = np.array(["", "uncheckable", "void", "ambiguous", "bad"], dtype=object)
_UNCHECKABLE, _VOID, _AMBIGUOUS, _BAD = range(1, 5)


class SeriesDiagnosis(Diagnosis):
    """`result` and `cosine` are one snapshot's. All else is of the whole table."""

    def __init__(self, examination: Examination) -> None:
        self._tables, self._account = examination.tables, Account(examination)
        self._outcomes, account = dict(sorted(examination.outcomes.items())), self._account
        self._blamed = account.blamed
        super().__init__(_shown_verdict(examination, account), examination.searcher.threshold)
        self._explained = bool(account.explained.all())
        self.detected = bool(examination.misfit.any())
        self.wrong_switches = _identified(self.switch_errors)
        self.wrong_taps = _identified(self.tap_errors)
        faults = [one.cause.faults & one.doubts.likeliest for one in self._outcomes.values()]
        likeliest = frozenset().union(*faults)
        self.unmetered_loads = sorted({f.bus for f in likeliest if isinstance(f, UnmeteredLoad)})
        branches = (name for fault in impedances(likeliest) for name in fault.branches)
        self.wrong_impedances = list(dict.fromkeys(branches))
        self.sigma_scale = account.sigma_scale
        self.result.warnings.extend(account.warnings())

    def __reduce__(self) -> tuple[Any, ...]:
        """It loads as a Diagnosis, since this class is private."""
        return object.__new__, (Diagnosis,), self.__getstate__()

    @cached_property
    def bad_measurements(self) -> list[Any]:
        return self._distinct_ids(np.flatnonzero(self._marks == _BAD))

    @cached_property
    def ambiguous(self) -> list[list[Any]]:
        groups: dict[Any, dict[Any, None]] = {}
        for at, blamed in self._blamed.items():
            for one, others in blamed.items():
                if others:
                    first, *rest = self._ids(at, [one, *others])
                    groups.setdefault(first, {}).update(dict.fromkeys(rest))
        return [[first, *rest] for first, rest in groups.items()]

    @cached_property
    def uncheckable(self) -> list[Any]:
        return self._distinct_ids(self._never_checked(pd.factorize(self._tables.source.ids)[0]))

    @cached_property
    def measurements(self) -> pd.DataFrame:
        table = self._tables.source
        settings = table.each(Kind.is_setting)
        unread = (self._marks == _VOID) | np.isinf(table.sigma)
        frame = table.frame.assign(
            estimate=wrapped(self._estimates, table.kind),
            residual=np.where(settings | unread, np.nan, self._residuals),
            diagnosis=_MARKS[self._marks],
        )
        reports = frame[settings]
        devices = (self.switch_errors, mark_status_rows), (self.tap_errors, mark_tap_rows)
        for errors, mark in devices:
            for _, same in errors.groupby(list(errors.columns.drop("time")), dropna=False):
                rows = reports[reports["time"].isin(same["time"])].copy()
                mark(rows, same.head(1))
                marked = rows.loc[rows["diagnosis"] != "", ["estimate", "diagnosis"]]
                frame.loc[marked.index, marked.columns] = marked
        return frame

    @cached_property
    def errors(self) -> pd.DataFrame:
        found = [(at, one) for at, one in self._outcomes.items() if one.cause.rows]
        places = [self._tables.places(at)[list(one.cause.rows)] for at, one in found]
        rows = np.concatenate([np.empty(0, np.int64), *places])
        name, *others = NAMING_COLUMNS
        frame = self._tables.source.frame.iloc[rows][[name, "time", *others, "value", "sigma"]]
        frame = frame.assign(
            error=self._residuals[rows],
            error_sigma=np.concatenate([[], *(one.spreads for _, one in found)]),
            cosine_without=np.concatenate([[], *(one.cosines_without for _, one in found)]),
            identified=self._marks[rows] == _BAD,
        )
        return frame.iloc[np.argsort(rows)].reset_index(drop=True)

    @cached_property
    def switch_errors(self) -> pd.DataFrame:
        return self._through_time(switch_errors, lambda outcome: outcome.poles)

    @cached_property
    def tap_errors(self) -> pd.DataFrame:
        return self._through_time(tap_errors, lambda outcome: moved_taps(outcome.cause.faults))

    @cached_property
    def _summary(self) -> str:
        meter = self._tables.meter
        return "\n".join(self._account.lines(np.unique(meter[self._never_checked(meter)]).tolist()))

    def _through_time(
        self,
        make: Callable[[Sequence[Any], Sequence[bool]], pd.DataFrame],
        rows_of: Callable[[Outcome], Sequence[Any]],
    ) -> pd.DataFrame:
        found = [(at, row) for at, outcome in self._outcomes.items() for row in rows_of(outcome)]
        frame = make([row for _, row in found], [not self._blamed[at][row[0]] for at, row in found])
        frame.insert(0, "time", self._tables.times[[at for at, _ in found]])
        return frame

    def _each(self) -> Iterator[tuple[Outcome, Ints, Ints]]:
        """Each snapshot that has an estimate, with its rows of the table and their meters."""
        for at, outcome in self._outcomes.items():
            rows = self._tables.rows[at]
            yield outcome, rows, self._tables.meter[rows]

    @cached_property
    def _estimates(self) -> Floats:
        estimates = np.full(len(self._tables.source), np.nan)
        for outcome, rows, meters in self._each():
            estimates[rows] = outcome.estimates[meters]
        return estimates

    @cached_property
    def _residuals(self) -> Floats:
        table = self._tables.source
        return wrapped(table.value - self._estimates, table.kind)

    @cached_property
    def _marks(self) -> Ints:
        """Of each row of the table, as a place in `_MARKS`."""
        marks = np.zeros(len(self._tables.source), dtype=np.int64)
        for outcome, rows, meters in self._each():
            marks[rows] = np.where(outcome.void, _VOID, outcome.unchecked * _UNCHECKABLE)[meters]
        for at, blamed in self._blamed.items():
            places = self._tables.places(at)
            for one, others in sorted(blamed.items(), key=lambda item: not item[1]):
                rows = places[[row for row in (one, *others) if not isinstance(row, str)]]
                marks[rows] = _AMBIGUOUS if others else _BAD
        return marks

    def _never_checked(self, group: Ints) -> Ints:
        """The rows that cannot be checked, in the groups of which no row can."""
        table, unchecked = self._tables.source, self._marks == _UNCHECKABLE
        checked = np.isfinite(table.value + table.sigma + self._estimates) & ~unchecked
        return np.flatnonzero(unchecked & (np.bincount(group, checked) == 0)[group])

    def _ids(self, at: int, suspects: Sequence[Suspect]) -> list[Any]:
        places, ids = self._tables.places(at), self._tables.source.ids
        return [one if isinstance(one, str) else ids.item(places[one]) for one in suspects]

    def _distinct_ids(self, rows: Ints) -> list[Any]:
        return list(dict.fromkeys(self._tables.source.ids[rows].tolist()))


def _identified(errors: pd.DataFrame) -> list[str]:
    return sorted(set(errors["element"][errors["identified"]]))


def _shown_verdict(examination: Examination, account: Account) -> Verdict:
    """Estimates that snapshot again, since no fit is kept."""
    at, found = account.shown, examination.outcomes[account.shown]
    trial = examination.trials_of(at).run(examination.tables.labelled(at), found.cause)
    return Verdict(
        faults=found.cause.faults,
        findings=trial.findings,
        alternatives=account.blamed.get(at, {}),
        likeliest=found.doubts.likeliest,
        sigma_scale=found.cause.sigma_scale,
        withheld=found.doubts.withheld,
        cut_short=found.doubts.cut_short,
    )
