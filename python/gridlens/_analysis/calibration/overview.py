"""A calibration in plain words: its verdict, and what each finding says."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from gridlens._analysis.calibration.outcome import Evidence, Outcome
from gridlens._errors import counted

FAULTS = {
    "phase": "wrong phase",
    "phase_order": "wrong phase order",
    "ratio": "wrong ratio",
    "impedance": "wrong impedance",
    "gain": "inaccurate meter",
    "reversed": "reversed meter",
    "stuck": "stuck meter",
    "noisy": "noisy meter",
    "unmetered_load": "unmetered load",
}
WHAT_TO_CHECK = "Check the switches, the meters' places, units and clocks, and the sigmas."
METER_FAULTS = ("phase_order", "gain", "reversed", "stuck", "noisy")
# A misfit is 1 where the sigmas are right, and 9 where they would have to be three times as wide.
_POOR_MISFIT, _GROSS_MISFIT = 2, 9


@dataclass(frozen=True)
class Fault:
    """One thing to go and check: a finding, or the findings of one kind on one meter."""

    number: int  # from 1, by gravity
    rows: list[Any]  # of `findings`, as named tuples
    evidence: Evidence  # of the first row

    @property
    def kind(self) -> str:
        return str(self.rows[0].fault)

    @property
    def title(self) -> str:
        return f"{self.number}. {FAULTS[self.kind].capitalize()}: {self.rows[0].element}"


class Overview:
    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome
        groups: dict[object, tuple[list[Any], Evidence]] = {}
        for at, row in enumerate(outcome.findings.itertuples(index=False)):
            evidence = outcome.evidence[at]
            key = (row.fault, row.element, evidence.bus) if row.fault in METER_FAULTS else at
            groups.setdefault(key, ([], evidence))[0].append(row)
        self.faults = [Fault(number, *group) for number, group in enumerate(groups.values(), 1)]

    @property
    def grade(self) -> Literal["sound", "doubtful", "rejected"]:
        if self.outcome.misfit_after > _GROSS_MISFIT:
            return "rejected"
        return "doubtful" if self.faults or self.doubts else "sound"

    @property
    def headline(self) -> str:
        if self.grade == "rejected":
            return "Do not use this calibration: even corrected, the readings are far from fitting."
        if self.grade == "sound":
            return "No fault was found: the records and the meters fit the readings."
        return self._count

    @property
    def doubts(self) -> list[str]:
        """Reasons to think that the findings are not all that is wrong."""
        misfit, found = self.outcome.misfit_after, list(self.outcome.doubts)
        if math.isnan(misfit):
            found.append("No reading is redundant, so a fault would not show.")
        elif misfit > _POOR_MISFIT:
            found.append(
                f"The corrected readings miss by about {math.sqrt(misfit):,.1f} times their "
                f"sigmas, so more is wrong than was found. {WHAT_TO_CHECK}"
            )
        return found

    @property
    def facts(self) -> list[str]:
        outcome = self.outcome
        span = f", from {outcome.times[0]} to {outcome.times[-1]}" if len(outcome.times) else ""
        lines = [self._count] if self.grade == "rejected" else []
        lines.append(f"{outcome.snapshots:,} snapshots of {outcome.recorded.name}{span}")
        if not math.isnan(outcome.misfit_before + outcome.misfit_after):
            lines.append(
                f"misfit: {outcome.misfit_before:,.2f} as recorded and {outcome.misfit_after:,.2f} "
                "as corrected, where 1 is what the sigmas allow"
            )
        return lines

    def text(self, most: int = 10) -> str:
        """The verdict, the `most` gravest faults and the notes."""
        lines = [self.headline, *self.facts]
        for fault in self.faults[:most]:
            lines.append(fault.title)
            lines += [f"   {statement(row)} {certainty(row)}" for row in fault.rows]
        if len(self.faults) > most:
            lines.append(f"and {len(self.faults) - most:,} more")
        return "\n".join(lines + [f"note: {note}" for note in self.outcome.notes])

    @property
    def _count(self) -> str:
        if not self.faults:
            return "No fault was found."
        kinds = Counter(FAULTS[fault.kind] for fault in self.faults).items()
        listed = ", ".join(counted(count, noun) for noun, count in kinds)
        return f"Found {counted(len(self.faults), 'fault')}: {listed}."


def statement(row: Any) -> str:
    """What a row of `findings` says, as a sentence whose subject is its element or its reading."""
    subject = "It" if pd.isna(row.id) else f"Reading {row.id}"
    found, recorded = _figure(row.found, row.sigma), _figure(row.recorded)
    against = f", not {recorded}" if recorded else ""
    match row.fault:
        case "phase":
            return f"{subject} is on phase {found}{against}."
        case "phase_order":
            return f"{subject} has its phases in the order {found}{against}."
        case "ratio":
            return f"Its ratio is {found}{against}."
        case "impedance":
            return f"Its impedance is {found} times the recorded one."
        case "gain":
            return f"{subject} is {found} times the truth."
        case "reversed":
            return f"{subject} has the wrong sign."
        case "stuck":
            return f"{subject} stood still for {_percent(row.found)} of the time."
        case "noisy":
            return f"{subject} has a sigma of {found}{against}."
    return f"The energy that no meter counted is {_figure(row.found, row.sigma, ' kWh')}."


def certainty(row: Any) -> str:
    confidence = "" if pd.isna(row.confidence) else f"Confidence: {_percent(row.confidence)}."
    return f"{confidence} {row.alternatives and f'Alternatives: {row.alternatives}.'}".strip()


def _percent(share: float) -> str:
    return "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"


def _figure(value: Any, sigma: float = math.nan, unit: str = "") -> str:
    """A number goes to the second digit of its sigma, if it has one."""
    if isinstance(value, str) or pd.isna(value):
        return value if isinstance(value, str) else ""
    if not 0 < sigma < math.inf:
        return format(value, ",.0f" if abs(value) >= 1e4 else ",.5g") + unit
    decimals = min(max(1 - math.floor(math.log10(sigma)), 0), 8)
    return f"{value:z,.{decimals}f}{unit} (sigma {sigma:,.{decimals}f})"
