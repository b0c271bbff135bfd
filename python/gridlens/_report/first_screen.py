"""The top of a report: what is out of range, how far to trust that, and what to check first."""

from collections.abc import Iterable

import numpy as np

from gridlens._errors import counted
from gridlens._estimation.result import Result, fit_of
from gridlens._estimation.tracking.series import Series, history_of
from gridlens._estimation.violations import KINDS, OVERLOAD
from gridlens._report import markup, next_steps, series_summary
from gridlens._report.findings import Findings
from gridlens._report.highlights import Listing, first_of
from gridlens._report.spells import spell_sentence
from gridlens._report.verdict import (
    NOT_REDUNDANT,
    SEE_DOUBTS,
    Verdict,
    is_estimate,
    without_statistics,
)
from gridlens._report.violation_text import RangeCheck, are_probable, sentence

_NAMED = 3  # of each kind; in a series, whose sentences are longer, one fewer
_MOST_LISTED = 150
_MOST_PROBLEMS = 2
_SIGMAS_FOR_95 = 1.96
_NOUNS = dict(zip(KINDS, ("overload", "low voltage", "high voltage"), strict=True))


def snapshot_screen(found: Findings, check: RangeCheck) -> str:
    result, usable = found.result, found.verdict.grade != "rejected"
    trust = [_as_sentence(without_statistics(text)) for text in result.warnings]
    if not is_estimate(result):
        trust.append("It takes the model's loads as exact, and no reading checks them.")
    elif usable:
        trust += precision(check, found.verdict)
    if found.diagnosed and result.degrees_of_freedom <= 0:
        trust.append(NOT_REDUNDANT)
    trust += unchecked_readings(result, found.uncheckable)
    steps = next_steps.for_readings(found)
    steps += (
        next_steps.for_violations(check, fit_of(result).circuit, result.measurements)
        if usable
        else []
    )
    return _screen(check, found.verdict, trust, steps)


def series_screen(series: Series, check: RangeCheck) -> str:
    verdict = series_summary.judge_series(series)
    usable, trust = verdict.grade != "rejected", series_summary.causes(series)
    problems = series_summary.kinds_of_problem(series).nlargest(_MOST_PROBLEMS, "snapshots")
    for _, count, text in problems.itertuples(index=False):
        opening = without_statistics(text).partition(". ")[0].rstrip(".")
        trust.append(f"In {counted(count, 'snapshot')}, {opening}.")
    trust += precision(check, verdict) if usable else []
    steps = next_steps.for_meters(series, verdict)
    if usable:
        history = history_of(series)
        steps += next_steps.for_violations(check, history.circuit, history.misfits.meters)
    return _screen(check, verdict, list(map(_as_sentence, trust)), steps)


def precision(check: RangeCheck, verdict: Verdict) -> list[str]:
    """How wide the widest intervals are, and what they take for granted."""
    voltage, loading = _SIGMAS_FOR_95 * np.array(check.widest_sigmas)
    if np.isnan(voltage):
        return ["It has no sigmas, so there is no saying how far its figures may be off."]
    text = "In nearly every snapshot, the" if check.past else "The"
    text += f" least certain voltage is known to ±{_rounded(voltage)} pu"
    if not np.isnan(loading):
        text += f" and the least certain loading to ±{_rounded(loading)}% of its rating"
    given = "if the network's records are right"
    if verdict.grade != "sound":
        given = "but only if the records and the readings are right"
    return [f"{text}, 19 times in 20, {given}."]


def unchecked_readings(result: Result, count: int) -> list[str]:
    """With no redundant reading at all, the verdict says so instead."""
    if not count or result.degrees_of_freedom <= 0:
        return []
    return [f"An error would not show in {counted(count, 'reading')}."]


def _rounded(size: float) -> str:
    return np.format_float_positional(max(size, 1e-6), 2, fractional=False, trim="-")


def _as_sentence(text: str) -> str:
    """A warning starts in lower case, and some start with an element's name."""
    return text if "." in text.partition(" ")[0] else text[:1].upper() + text[1:]


def _screen(check: RangeCheck, verdict: Verdict, trust: list[str], steps: list[str]) -> str:
    grade: str = check.grade
    headline = check.headline
    if verdict.grade == "rejected":
        grade, headline = "rejected", f"These figures cannot be trusted. As they stand: {headline}"
    elif verdict.grade == "doubtful" and grade != "violated":
        grade, headline = "doubtful", f"{headline} {SEE_DOUBTS}"
    answer = [markup.tag("strong", headline), *(_named(check, kind) for kind in KINDS)]
    answer.append(markup.tag("p", " ".join(check.notes)) * bool(check.notes))
    advice = markup.bullets(steps, "ol") or markup.tag("p", "Nothing needs attention.")
    return (
        f'<div class="first-screen"><div class="verdict {grade}">{"".join(answer)}</div>'
        + markup.section("How far to trust it", markup.verdict_box(verdict, trust, "trust"))
        + markup.section("What to check first", advice)
        + "</div>"
    )


def _named(check: RangeCheck, kind: str) -> str:
    """The gravest as sentences, and then all in a table that unfolds."""
    rows = check.of_kind(kind)
    probable = int(are_probable(rows).sum())
    named = rows.head(min(_NAMED - check.past, probable or len(rows))).to_dict("records")
    sentences: Iterable[str] = map(spell_sentence if check.past else sentence, named)
    html = markup.bullets(map(_as_sentence, sentences))
    if len(rows) > 1:
        counts = [counted(probable, _NOUNS[kind])] * bool(probable)
        counts += [f"{len(rows) - probable:,} possible"] * (probable < len(rows))
        if not probable:
            counts = [counted(len(rows), f"possible {_NOUNS[kind]}")]
        html += markup.folded(violation_listing(f"List the {' and '.join(counts)}", check, kind))
    return html


def violation_listing(title: str, check: RangeCheck, kind: str) -> Listing:
    value, style = ("loading_percent", ",.1f") if kind == OVERLOAD else ("vm_pu", ".4f")
    rows = check.of_kind(kind).rename(columns={"value": value, "time": "worst_at"})
    formats = {"element": "", "phase": "", value: style, "probability": ".0%"}
    if check.past:
        formats |= dict.fromkeys(("worst_at", "duration", "longest", "first", "last"), "")
    return first_of(title, rows, formats, _MOST_LISTED)
