"""The verdicts as Markdown."""

from collections import Counter
from collections.abc import Iterable

import pandas as pd

from benchmarks.campaigns.feeders import BAD_VOLTMETER
from benchmarks.campaigns.judging import RIGHT, Outcome

_OF_PEERS = Outcome.SOLVED, Outcome.FAILED, Outcome.SILENTLY_WRONG  # they give no warnings


def by_plan(verdicts: pd.DataFrame) -> str:
    """A row for each plan, and then the totals and their shares."""
    peers = [name for name in verdicts.estimator.unique() if name != "gridlens"]
    header = ["plan", "problems", *Outcome, *(f"{p}: {' / '.join(_OF_PEERS)}" for p in peers)]
    rows = [[plan, *_cells(own, peers)] for plan, own in verdicts.groupby("plan", observed=True)]
    rows += [["all", *_cells(verdicts, peers)], ["share", *_cells(verdicts, peers, shares=True)]]
    return _markdown(header, rows)


def false_alarms(verdicts: pd.DataFrame) -> str:
    """A bad voltmeter deserves its warning, so those plans are left out."""
    ours = verdicts[(verdicts.estimator == "gridlens") & ~verdicts.plan.isin(list(BAD_VOLTMETER))]
    right = ours.outcome[ours.outcome.isin(RIGHT)]
    warned = (right == Outcome.WARNED).sum()
    return (
        f"Of gridlens's {len(right)} right answers to clean readings, {warned} carry a warning "
        f"({warned / max(len(right), 1):.1%})."
    )


def not_right(verdicts: pd.DataFrame) -> str:
    """A row for each problem that gridlens failed on or got wrong."""
    ours = verdicts[(verdicts.estimator == "gridlens") & ~verdicts.outcome.isin(RIGHT)]
    ours = ours.drop(columns="estimator")
    return _markdown(ours.columns, ours.to_numpy()) if len(ours) else "Every answer is right."


def _cells(verdicts: pd.DataFrame, peers: list[str], shares: bool = False) -> list[str]:
    def counts(estimator: str, outcomes: Iterable[Outcome]) -> list[str]:
        found = Counter(verdicts.outcome[verdicts.estimator == estimator])
        total = found.total()
        return [f"{found[o] / total:.1%}" if shares else str(found[o]) for o in outcomes if total]

    problems = "" if shares else str((verdicts.estimator == "gridlens").sum())
    theirs = [" / ".join(counts(peer, _OF_PEERS)) for peer in peers]
    return [problems, *counts("gridlens", Outcome), *theirs]


def _markdown(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    first, *others = ("| " + " | ".join(map(str, row)) + " |" for row in (header, *rows))
    return "\n".join([first, "|---" * len(list(header)) + "|", *others])
