"""A usable window in the words of a report's first screen, as JSON for the page."""

from collections.abc import Sequence
from typing import Any

from gridlens._estimation.result import Result, fit_of
from gridlens._estimation.violations import KINDS, OVERLOAD
from gridlens._live.alarms import Key, Kind
from gridlens._live.estimation.assessment import Assessment
from gridlens._report import next_steps
from gridlens._report.first_screen import precision, unchecked_readings
from gridlens._report.verdict import DOUBTFUL, Verdict, judge, without_statistics
from gridlens._report.violation_text import RangeCheck, Row, is_probable, sentence

_NAMED = 3  # of each kind


def alarm_key(row: Row) -> Key:
    """A violation's kind, and its branch or the bare name of its bus."""
    return row["kind"], row["element"].removeprefix("bus.")


def summary_of(
    result: Result, assessment: Assessment, check: RangeCheck, rows: Sequence[Row]
) -> dict[str, Any]:
    """`rows` are those of `check.worst`. Violations and faults begin with an alarm's key."""
    violations, counts = [], {}
    for kind in KINDS:
        own = [row for row in rows if row["kind"] == kind]
        probable = [row for row in own if is_probable(row)]
        violations += [(*alarm_key(row), sentence(row)) for row in (probable or own)[:_NAMED]]
        counts[kind] = len(probable)
    faults = [(Kind.SWITCH, name) for name in assessment.wrong_switches]
    faults += [(Kind.BAD, name) for name in assessment.bad_meters]
    return {
        "grade": check.grade,
        "headline": check.headline,
        "counts": counts,
        "violations": violations,
        "overloaded": [row["element"] for row in rows[: counts[OVERLOAD]]],
        "notes": check.notes,
        "trust": _trust(result, assessment, check),
        "faults": faults,
        "steps": next_steps.for_violations(check, fit_of(result).circuit, result.measurements),
    }


def _trust(result: Result, assessment: Assessment, check: RangeCheck) -> list[str]:
    verdict = judge(result)
    if verdict.grade != assessment.verdict:
        verdict = Verdict("doubtful", DOUBTFUL)
    lines = [verdict.headline, *assessment.notes]
    lines += [f"Warning: {without_statistics(text)}" for text in result.warnings]
    lines += precision(check, verdict)
    return lines + unchecked_readings(result, assessment.marks.count("uncheckable"))
