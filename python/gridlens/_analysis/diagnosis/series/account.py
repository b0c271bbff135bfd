"""What was wrong in a series and when, in words for a person."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from gridlens._analysis.diagnosis.comparison import Suspect
from gridlens._analysis.diagnosis.model_faults import UnmeteredLoad, WrongImpedance
from gridlens._analysis.diagnosis.scale import SIGMAS
from gridlens._analysis.diagnosis.series.examination import Examination
from gridlens._analysis.diagnosis.series.outcome import Outcome
from gridlens._analysis.diagnosis.series.pooling import spells
from gridlens._analysis.diagnosis.statuses import WrongStatus
from gridlens._analysis.diagnosis.taps import WrongTap
from gridlens._analysis.diagnosis.wording import RATED
from gridlens._arrays import Flags, Ints
from gridlens._errors import reason_of, shortlist

_MOST_LINES = 8  # of findings
_MOST_NAMES = 6  # in a line
_MOST_PERIODS = 2
_SUSPECTED, _ONE_OF = "suspected", ", one of"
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
        self._scales = np.array(
            [outcomes[at].cause.sigma_scale if at in outcomes else 1 for at in range(count)]
        )
        wider = self._scales[self._scales != 1]
        self.sigma_scale = float(np.median(wider)) if len(wider) else 1.0
        self.explained: Flags = self._fits & (self._scales == 1)

    @cached_property
    def shown(self) -> int:
        """The gravest snapshot that was examined, or if all fit as they are, the quietest."""
        found = self._examination
        examined = np.flatnonzero(found.misfit & self._estimated & (found.searched | self._fits))
        if len(examined):
            return int(
                examined[np.lexsort((-found.gravity[examined], self.explained[examined]))[0]]
            )
        estimated = np.flatnonzero(self._estimated)
        return int(estimated[found.gravity[estimated].argmin()])

    def lines(self, unchecked: list[int]) -> list[str]:
        found = self._examination
        lines = [self._headline(), *self._findings(), *self._shortfalls()]
        if unchecked:
            lines.append(f"cannot be checked: {self._names(unchecked)}")
        if (rated := self._estimated & (found.choice > 0)).any():
            some = f"In {self._when(np.flatnonzero(rated))}: t{RATED[1:]}"
            lines.append(RATED if (rated == self._estimated).all() else some)
        gravest = ", the gravest that was examined" * bool(found.misfit[self.shown])
        return [*lines, f"The estimate is of {self._tables.times[self.shown]}{gravest}."]

    def warnings(self) -> list[str]:
        """Of the other snapshots than the one that is shown."""
        found = []
        if left := [f"{len(snapshots):,} {why}" for why, snapshots in self._left().items()]:
            found.append(f"of {len(self._tables):,} snapshots: {', and '.join(left)}.")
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
        count, explained = int(misfit.sum()), int((misfit & self.explained).sum())
        them = "that" if explained == count else f"{explained:,} of them"
        end = f"what is named explains {them}" if explained else "that is unexplained"
        return f"The readings do not fit in {count:,} of {total:,} snapshots, and {end}."

    def _findings(self) -> list[str]:
        """A line for all that is wrong at the same times, the most often wrong first."""
        times, others = defaultdict(list), defaultdict[Suspect, dict[Suspect, None]](dict)
        for at, blamed in self.blamed.items():
            for one, alternatives in blamed.items():
                if alternatives or one != SIGMAS:
                    heading = _heading(self._examination.outcomes[at], one, bool(alternatives))
                    times[heading, one].append(at)
                    others[one].update(dict.fromkeys(alternatives))
        groups, together = [], defaultdict(list)
        for (heading, one), snapshots in times.items():
            if heading.endswith(_ONE_OF):
                groups.append((heading, snapshots, [one, *others[one]]))
            else:
                together[heading, tuple(snapshots)].append(one)
        found = [(heading, list(at), names) for (heading, at), names in together.items()] + groups
        found.sort(key=lambda line: (line[0].startswith(_SUSPECTED), -len(line[1])))
        lines = [
            f"{heading}: {self._names(names)}, in {self._when(snapshots)}"
            for heading, snapshots, names in found[:_MOST_LINES]
        ]
        if len(found) > _MOST_LINES:
            lines.append(f"and {len(found) - _MOST_LINES:,} more, in the tables of errors")
        if self.sigma_scale != 1:
            when = self._when(np.flatnonzero(self._scales != 1))
            lines.append(f"sigmas too small: by a factor of {self.sigma_scale:.2f}, in {when}")
        return lines

    def _left(self) -> dict[str, Ints]:
        """The snapshots that have no answer, by why."""
        searched, left = self._examination.searched, self._estimated & ~self._fits
        reasons = {
            "unexplained after a search": left & searched,
            "not fitting and left unexamined": left & ~searched,
            "with no estimate": ~self._estimated,
        }
        return {why: np.flatnonzero(flags) for why, flags in reasons.items() if flags.any()}

    def _shortfalls(self) -> Iterator[str]:
        yield from (f"{why}: {self._when(snapshots)}" for why, snapshots in self._left().items())
        if not self._estimated.all():
            at, error = self._examination.first_failure()
            yield f"at {self._tables.times[at]}, {reason_of(error)}"
        doubts = [outcome.doubts for outcome in self._examination.outcomes.values()]
        if withheld := {name for one in doubts for name in one.withheld}:
            yield f"status in doubt, and left as reported: {shortlist(sorted(withheld))}"
        if stopped := sum(one.cut_short for one in doubts):
            yield (
                f"For {_snapshots(stopped)}, the search stopped at its bound, so there may be a "
                "better explanation."
            )

    def _when(self, snapshots: Ints | list[int]) -> str:
        places, times = np.asarray(snapshots), self._tables.times
        periods = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
        if len(periods) > _MOST_PERIODS:
            return f"{_snapshots(len(places))} between {times[places[0]]} and {times[places[-1]]}"
        texts = (
            f"at {times[run[0]]}" if len(run) == 1 else f"from {times[run[0]]} to {times[run[-1]]}"
            for run in periods
        )
        return f"{_snapshots(len(places))} {' and '.join(texts)}"

    def _names(self, suspects: Iterable[Suspect]) -> str:
        names = (one if isinstance(one, str) else self._labels[one] for one in suspects)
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


def _heading(outcome: Outcome, suspect: Suspect, ambiguous: bool) -> str:
    if outcome.doubts.cut_short or not outcome.fits:
        return _SUSPECTED + _ONE_OF * ambiguous
    faults = outcome.doubts.likeliest if ambiguous else outcome.cause.faults
    kinds = (_HEADINGS[type(fault)] for fault in faults if fault.element == suspect)
    return next(kinds, "wrong") + _ONE_OF * ambiguous


def _blamed(examination: Examination) -> dict[int, Blamed]:
    pooled: dict[tuple[int, Suspect], list[int]] = {}
    for spell in spells(examination.rivals()):
        places = ((at, spell.row) for at in spell.snapshots.tolist())
        pooled |= dict.fromkeys(places, spell.alternatives())
    found: dict[int, Blamed] = defaultdict(dict)
    for at, outcome in sorted(examination.outcomes.items()):
        if not (suspects := outcome.cause.suspects()):
            continue
        read = ~np.isnan(examination.tables[at].value)
        for one in suspects:
            others = [*pooled.get((at, one), ()), *outcome.doubts.alternatives.get(one, ())]
            found[at][one] = [
                other
                for other in dict.fromkeys(others)
                if other not in suspects and (isinstance(other, str) or read[other])
            ]
    return dict(found)
