"""How far a result can be trusted, in a sentence."""

from dataclasses import dataclass
from typing import Literal

from gridlens._analysis.stability.curves import PVCurves
from gridlens._analysis.stability.modes import Modes
from gridlens._estimation.chi_square import chi_square_limit
from gridlens._estimation.fit import without_statistics
from gridlens._estimation.result import Result

NOT_REDUNDANT = "No reading is redundant, so a wrong one would not show."
GROSS_MISFIT = 3  # sigmas this many times wider would still fail the chi-square test


@dataclass(frozen=True)
class Verdict:
    grade: Literal["sound", "doubtful", "rejected"]
    headline: str


def is_estimate(result: Result) -> bool:
    return not result.measurements.empty


def fails_grossly(objective: float, degrees_of_freedom: int) -> bool:
    return objective > GROSS_MISFIT**2 * chi_square_limit(degrees_of_freedom)


def judge(result: Result) -> Verdict:
    if fails_grossly(result.objective, result.degrees_of_freedom):
        return Verdict("rejected", "Do not use this estimate: the readings are far from fitting.")
    if result.warnings:
        return Verdict("doubtful", "This result is doubtful.")
    if not is_estimate(result):
        return Verdict("sound", "The power flow converged.")
    if result.degrees_of_freedom <= 0:
        return Verdict("doubtful", NOT_REDUNDANT)
    return Verdict("sound", "The estimate fits the readings.")


def statistical_warnings(result: Result) -> list[str]:
    """Those that the first screen gives only in plain words."""
    return [text for text in result.warnings if without_statistics(text) != text]


def facts(result: Result | Modes | PVCurves) -> list[str]:
    """The summary's lines, without the warnings that end it."""
    summary = result.summary()
    for text in reversed(result.warnings):
        summary = summary.removesuffix(f"\nwarning: {text}")
    return summary.split("\n")
