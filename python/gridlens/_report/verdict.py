"""How far a result can be trusted, in a sentence."""

import re
from dataclasses import dataclass
from typing import Literal

from gridlens._analysis.stability.curves import PVCurves
from gridlens._analysis.stability.modes import Modes
from gridlens._estimation.chi_square import fails_grossly
from gridlens._estimation.result import Result

NOT_REDUNDANT = "No reading is redundant, so a wrong one would not show."
DOUBTFUL = "This result is doubtful."
SEE_DOUBTS = "But see the doubts below."
SETTLE_DOUBTS = "Settle the doubts under “How far to trust it”."
_PLAIN_WORDS = {
    r": the objective is \S+, and chi-square allows \S+(?=\.)": "",
    r"The largest residuals are at": "The worst are",
    r" To find the wrong readings, use .*": "",
    r"the limits as given and the other readings are \S+ sigma from": (
        "the other readings and the loads' expected ranges disagree with"
    ),
    r": see `moved` in the result's `limits`": "",
}


@dataclass(frozen=True)
class Verdict:
    grade: Literal["sound", "doubtful", "rejected"]
    headline: str


def is_estimate(result: Result) -> bool:
    return not result.measurements.empty


def judge(result: Result) -> Verdict:
    if fails_grossly(result.objective, result.degrees_of_freedom):
        return Verdict("rejected", "Do not use this estimate: the readings are far from fitting.")
    if result.warnings:
        return Verdict("doubtful", DOUBTFUL)
    if not is_estimate(result):
        return Verdict("sound", "The power flow converged.")
    if result.degrees_of_freedom <= 0:
        return Verdict("doubtful", NOT_REDUNDANT)
    return Verdict("sound", "The estimate fits the readings.")


def without_statistics(warning: str) -> str:
    """A warning for someone who knows neither the chi-square test nor a sigma."""
    for statistics, plain in _PLAIN_WORDS.items():
        warning = re.sub(statistics, plain, warning)
    return warning


def statistical_warnings(result: Result) -> list[str]:
    """Those that the first screen gives only in plain words."""
    return [text for text in result.warnings if without_statistics(text) != text]


def facts(result: Result | Modes | PVCurves) -> list[str]:
    """The summary's lines, without the warnings that end it."""
    summary = result.summary()
    for text in reversed(result.warnings):
        summary = summary.removesuffix(f"\nwarning: {text}")
    return summary.split("\n")
