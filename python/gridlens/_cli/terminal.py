"""What a command prints, and the status that it ends with."""

import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from enum import IntEnum
from typing import TextIO

from gridlens._errors import GridlensWarning
from gridlens._estimation.result import Result
from gridlens._estimation.tracking.series import Series
from gridlens._report.highlights import Listing
from gridlens._report.series_summary import (
    causes,
    judge_series,
    kinds_of_problem,
    series_facts,
    worst_meters,
)
from gridlens._report.spells import spell_sentence
from gridlens._report.verdict import Verdict, facts, judge
from gridlens._report.violation_text import RangeCheck, sentence

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


class Status(IntEnum):
    DONE = 0
    UNTRUSTWORTHY = 1
    BAD_INPUT = 2
    INTERRUPTED = 130  # as a shell reports SIGINT and SIGPIPE
    PIPE_CLOSED = 141


def without_warnings() -> AbstractContextManager[object]:
    """Silences GridlensWarning, for a command that prints its result's warnings itself."""
    return warnings.catch_warnings(action="ignore", category=GridlensWarning)


def say(text: str) -> None:
    _print(text, sys.stdout)


def remark(text: str) -> None:
    """Print on standard error, where a failure to print has nowhere to be reported."""
    with suppress(OSError):
        _print(text, sys.stderr)


def _print(text: str, stream: TextIO | None) -> None:
    """Escapes control characters and what cannot be encoded, since names come from users' files."""
    if stream is not None:
        encoding = stream.encoding or "utf-8"
        plain = _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
        print(plain.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def show_listing(listing: Listing) -> None:
    if listing.cells.empty:
        return
    columns = []
    for (name, cells), numeric in zip(listing.cells.items(), listing.numeric, strict=True):
        texts = [str(name), *cells]
        width = max(map(len, texts))
        columns.append([text.rjust(width) if numeric else text.ljust(width) for text in texts])
    rows = ["  " + "  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    say("\n".join(["", listing.title, *rows]))


def range_lines(check: RangeCheck) -> list[str]:
    """What is out of range, with the gravest of each kind."""
    worst = check.worst.drop_duplicates("kind").to_dict("records")
    return [
        check.headline,
        *(f"  {(spell_sentence if check.past else sentence)(r)}" for r in worst),
    ]


def show_result(result: Result, check: RangeCheck, *listings: Listing) -> Status:
    return _show(judge(result), [*range_lines(check), *facts(result)], listings, result.warnings)


def show_series(series: Series, check: RangeCheck, *listings: Listing) -> Status:
    troubles = [
        f"at {time}: {text}" + f" ({count:,} snapshots have a problem like this.)" * (count > 1)
        for time, count, text in kinds_of_problem(series).head(5).itertuples(index=False)
    ]
    listings = (worst_meters(series, 5), *listings)
    lines = [*range_lines(check), *series_facts(series)]
    return _show(judge_series(series), lines, listings, troubles + causes(series))


@contextmanager
def warning_last(texts: Sequence[str]) -> Iterator[None]:
    """Warnings go to standard error, and come last so that they stay on the screen."""
    try:
        yield
    finally:
        for text in texts:
            remark(f"warning: {text}")


def _show(
    verdict: Verdict, lines: list[str], listings: Sequence[Listing], doubts: list[str]
) -> Status:
    with warning_last(doubts):
        say("\n".join([verdict.headline, *lines]))
        for listing in listings:
            show_listing(listing)
    return status_of(verdict)


def status_of(verdict: Verdict) -> Status:
    if verdict.grade == "rejected":
        remark(f"gridlens: error: {verdict.headline}")
        return Status.UNTRUSTWORTHY
    return Status.DONE
