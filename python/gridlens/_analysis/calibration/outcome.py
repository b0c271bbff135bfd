"""All that a calibration found, as plain data."""

from dataclasses import dataclass

import pandas as pd

from gridlens._analysis.calibration.meter_corrections import MeterCorrections
from gridlens._arrays import Floats
from gridlens._network.model import Model

FINDING_COLUMNS = [
    "fault",
    "element",
    "id",
    "recorded",
    "found",
    "sigma",
    "confidence",
    "alternatives",
    "evidence",
]


@dataclass(frozen=True)
class Evidence:
    """A finding's place, and the reading that shows it best, at each of the outcome's `times`."""

    bus: str
    reading: str  # its id
    unit: str
    before: Floats  # its residual on the recorded network, and NaN where it has no value
    after: Floats  # the same with every correction


@dataclass(frozen=True)
class Outcome:
    recorded: Model
    corrected: Model
    corrections: MeterCorrections
    findings: pd.DataFrame  # FINDING_COLUMNS, the gravest first
    evidence: list[Evidence]  # one for each finding
    times: pd.Index  # of up to 200 snapshots, from the first to the last
    snapshots: int
    misfit_before: float  # the median snapshot's objective over its degrees of freedom
    misfit_after: float
    notes: tuple[str, ...]  # sentences on what could not be checked, and what would check it
    doubts: tuple[str, ...] = ()  # sentences on why it may be wrong
    unreported_taps: tuple[str, ...] = ()  # of regulators that moved, so later estimates need them
