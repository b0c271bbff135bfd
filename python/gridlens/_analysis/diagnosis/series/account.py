"""What was wrong in a series and when, in words for a person."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from gridlens._analysis.diagnosis.comparison import Suspect
from gridlens._analysis.diagnosis.hypotheses import elements
from gridlens._analysis.diagnosis.model_faults import UnmeteredLoad, WrongImpedance
from gridlens._analysis.diagnosis.scale import SIGMAS
from gridlens._analysis.diagnosis.series.examination import Examination
from gridlens._analysis.diagnosis.series.pooling import spells
from gridlens._analysis.diagnosis.statuses import WrongStatus
from gridlens._analysis.diagnosis.taps import WrongTap
from gridlens._analysis.diagnosis.wording import RATED
from gridlens._arrays import Flags, Ints
from gridlens._errors import reason_of, shortlist

_MOST_LINES = 8  # of findings
_MOST_NAMES = 6  # in a line
_MOST_PERIODS = 3
_HEADINGS = {
    WrongStatus: "wrong status",
    WrongTap: "wrong tap",
    UnmeteredLoad: "unmetered load",
    WrongImpedance: "wrong impedance",
}

Blamed = dict[Suspect, list[Suspect]]  # for each that is blamed, what would do as well


class Account:
    def __init__(self, examination: Examination) -> None:
        self._examination, self._tables = examination, examination.tables
        outcomes, count = examination.outcomes, len(examination.tables)
        self._estimated = np.isin(np.arange(count), list(outcomes))
        self._fits = np.isin(np.arange(count), [at for at in outcomes if outcomes[at].fits])
        self.blamed = _blamed(examination)
        """By snapshot, in order."""
        scales = [one.cause.sigma_scale for one in outcomes.values() if one.cause.sigma_scale != 1]
        self.sigma_scale = float(np.median(scales)) if scales else 1.0
        self.explained = bool(self._fits.all()) and not scales

    @cached_property
    def shown(self) -> int:
        """The gravest snapshot that was examined, or if all fit as they are, the quietest."""
        found = self._examination
        examined = np.flatnonzero(found.misfit & self._estimated & (found.searched | self._fits))
        if len(examined):
            return int(examined[np.lexsort((-found.gravity[examined], self._fits[examined]))[0]])
        estimated = np.flatnonzero(self._estimated)
        return int(estimated[found.gravity[estimated].argmin()])

    def lines(self, unchecked: list[int]) -> list[str]:
        found = self._examination
        lines = [self._headline(), *self._findings(), *self._shortfalls()]
        if unchecked:
            lines.append(f"cannot be checked: {self._names(unchecked)}")
        if (rated := self._estimated & (found.choice > 0)).any():
            some = f"In {self._when(rated)}: t{RATED[1:]}"
            lines.append(RATED if (rated == self._estimated).all() else some)
        gravest = ", the gravest that was examined" * bool(found.misfit[self.shown])
        return [*lines, f"The estimate is of {self._tables.times[self.shown]}{gravest}."]

    def warnings(self) -> list[str]:
        """Of the other snapshots than the one that is shown."""
        found = []
        if shortfalls := list(self._shortfalls(briefly=True)):
            found.append(f"of {len(self._tables):,} snapshots, {'; '.join(shortfalls)}.")
        shown = self.blamed.get(self.shown, {})
        doubted = {one for blamed in self.blamed.values() for one in blamed if blamed[one]}
        if doubted := {one for one in doubted if not shown.get(one)}:
            found.append(
                f"at other times than this estimate's, {self._names(sorted(doubted, key=str))} "
                "cannot be told apart from other causes: see `ambiguous`."
            )
        if self.sigma_scale != 1 and SIGMAS not in shown:
            found.append(f"at other times, the sigmas are {self.sigma_scale:.2f} times too small.")
        return found

    def _headline(self) -> str:
        misfit, total = self._examination.misfit, len(self._tables)
        if not misfit.any():
            return f"No bad reading was detected in {_snapshots(int(self._estimated.sum()))}."
        count, explained = int(misfit.sum()), int((misfit & self._fits).sum())
        them = "that" if explained == count else f"{explained:,} of them"
        end = f"what is named explains {them}" if explained else "no explanation was found"
        return f"The readings do not fit in {count:,} of {total:,} snapshots, and {end}."

    def _findings(self) -> list[str]:
        """A line for what is wrong at the same times, the most often wrong first."""
        times: dict[tuple[str, Suspect], list[int]] = defaultdict(list)
        others: dict[Suspect, dict[Suspect, None]] = defaultdict(dict)
        for at, blamed in self.blamed.items():
            found = self._examination.outcomes[at]
            headings: dict[Suspect, str] = {
                f.element: _HEADINGS[type(f)] for f in found.cause.faults
            }
            headings[SIGMAS] = "too small"
            for one, alternatives in blamed.items():
                heading = "wrong, one of" if alternatives else headings.get(one, "wrong")
                heading = heading if found.fits else "suspected"
                times[heading, one].append(at)
                others[one].update(dict.fromkeys(alternatives))
        together: dict[tuple[str, Suspect | None, tuple[int, ...]], list[Suspect]] = defaultdict(
            list
        )
        for (heading, one), snapshots in times.items():
            if heading == "wrong, one of":
                together[heading, one, tuple(snapshots)] = [one, *others[one]]
            else:
                together[heading, None, tuple(snapshots)].append(one)
        keys = sorted(
            together, key=lambda key: (key[0] == "suspected", -len(key[2]), key[1] is not None)
        )
        lines = [
            f"{key[0]}: {self._names(together[key])}, in {self._when(np.array(key[2]))}"
            for key in keys[:_MOST_LINES]
        ]
        more = len(keys) - _MOST_LINES
        return lines + [f"and {more:,} more, in the tables of errors"] * (more > 0)

    def _shortfalls(self, *, briefly: bool = False) -> Iterator[str]:
        found, left = self._examination, self._estimated & ~self._fits
        stopped = [at for at, outcome in found.outcomes.items() if outcome.doubts.cut_short]
        withheld = {name for one in found.outcomes.values() for name in one.doubts.withheld}
        for snapshots, what in (
            (left & found.searched, "unexplained after a search"),
            (left & ~found.searched, "not fitting and left unexamined"),
            (~self._estimated, "with no estimate"),
        ):
            if snapshots.any():
                yield (
                    f"{snapshots.sum():,} {what}" if briefly else f"{what}: {self._when(snapshots)}"
                )
        if briefly:
            return
        if not self._estimated.all():
            at, error = found.first_failure()
            yield f"at {self._tables.times[at]}, {reason_of(error)}"
        if withheld:
            yield f"status in doubt, and left as reported: {shortlist(sorted(withheld))}"
        if stopped:
            when = self._when(np.sort(stopped))
            yield f"from a search that stopped at its bound, so maybe not the best answer: {when}"

    def _when(self, snapshots: Ints | Flags) -> str:
        places = np.flatnonzero(snapshots) if snapshots.dtype == bool else snapshots
        times, periods = (
            self._tables.times,
            np.split(places, np.flatnonzero(np.diff(places) > 1) + 1),
        )
        if len(periods) > _MOST_PERIODS:
            return f"{_snapshots(len(places))} between {times[places[0]]} and {times[places[-1]]}"
        texts = (
            f"at {times[run[0]]}" if len(run) == 1 else f"from {times[run[0]]} to {times[run[-1]]}"
            for run in periods
        )
        return f"{_snapshots(len(places))} {' and '.join(texts)}"

    def _names(self, suspects: list[int] | list[Suspect]) -> str:
        sigmas = (
            f"the sigmas, by a factor of {self.sigma_scale:.2f}"
            if self.sigma_scale != 1
            else SIGMAS
        )
        names = (
            sigmas if one == SIGMAS else one if isinstance(one, str) else self._labels[one]
            for one in suspects
        )
        return shortlist(names, _MOST_NAMES)

    @cached_property
    def _labels(self) -> list[str]:
        """Each meter's id, or what it reads if its rows have different ids."""
        tables, frame = self._tables, self._tables.meters.frame
        ids = pd.Series(tables.source.ids).groupby(tables.meter).nunique()
        parts = frame[["kind", "element", "terminal", "phase"]].astype(object)
        what = (" ".join(str(x) for x in row if not pd.isna(x) and x) for row in parts.to_numpy())
        return [
            str(name) if n == 1 else text
            for name, n, text in zip(frame["id"], ids, what, strict=True)
        ]


def _snapshots(count: int) -> str:
    return "1 snapshot" if count == 1 else f"{count:,} snapshots"


def _blamed(examination: Examination) -> dict[int, Blamed]:
    found: dict[int, Blamed] = {}
    for at, outcome in sorted(examination.outcomes.items()):
        cause = outcome.cause
        suspects: list[Suspect] = [
            *sorted(elements(cause.faults)),
            *[SIGMAS] * (cause.sigma_scale != 1),
        ]
        if suspects := suspects + sorted(cause.rows):
            known = outcome.doubts.alternatives
            found[at] = {
                one: [x for x in known.get(one, []) if x not in suspects] for one in suspects
            }
    for spell in spells(examination.rivals()):
        alternatives = spell.alternatives()
        for at in spell.snapshots.tolist():
            found[at][spell.row] = list(dict.fromkeys([*alternatives, *found[at][spell.row]]))
    return found
