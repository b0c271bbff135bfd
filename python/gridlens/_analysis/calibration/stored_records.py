"""An outcome as the records of calibration.json, whose keys are their field names.

Renaming a field or changing a default changes the format, and needs a new version in storage.py.
"""

import math
import re
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gridlens._analysis.calibration.outcome import Evidence
from gridlens._analysis.calibration.overview import FAULTS
from gridlens._errors import InputError
from gridlens._io.formats.native_json.record_codec import Mismatch, expected
from gridlens._io.tables.zones import zone_named
from gridlens._measurements.kinds import KIND_NAMES

_ID_TYPES: dict[str, type] = {"text": str, "integer": int, "float": float}
_TIME_TYPE = re.compile(r"u?int(8|16|32|64)|float(32|64)|datetime64\[[mun]?s\]")
_OFFSET = re.compile(r"[-+]\d\d:\d\d")


@dataclass(frozen=True)
class StoredMeter:
    id: str
    kind: str
    element: str
    terminal: int
    phase: str
    true_phase: str
    gain: float = 1.0
    added_sigma: float = 0.0
    stuck_value: float | None = None
    unusable: bool = False

    def __post_init__(self) -> None:
        if self.kind not in KIND_NAMES:
            raise expected("a kind of reading", self.kind)
        if self.gain == 0:
            raise Mismatch("a gain cannot be 0")
        if self.added_sigma < 0:
            raise Mismatch("a sigma cannot be negative")


@dataclass(frozen=True)
class StoredMove:
    element: str
    terminal: int
    nodes: tuple[tuple[int, int], ...]  # the old and the new


@dataclass(frozen=True, kw_only=True)
class StoredFinding:
    fault: str
    element: str
    id: str | None = None  # as text, since JSON's readers round long numbers
    id_type: str = "text"
    recorded: float | None = None
    recorded_text: str | None = None
    found: float | None = None
    found_text: str | None = None
    sigma: float | None = None
    confidence: float | None = None
    alternatives: str = ""
    evidence: str
    bus: str
    reading: str
    unit: str
    before: tuple[float | None, ...]
    after: tuple[float | None, ...]

    def __post_init__(self) -> None:
        if self.fault not in FAULTS:
            raise expected(f"a fault out of {', '.join(FAULTS)}", self.fault)
        try:
            self._id()
        except (KeyError, ValueError):
            raise expected(f"an id of the type {self.id_type[:40]!r}", self.id) from None

    @classmethod
    def of(cls, row: Any, evidence: Evidence) -> "StoredFinding":
        number = "integer" if isinstance(row.id, Integral) else "float"
        return cls(
            fault=row.fault,
            element=row.element,
            id=None if pd.isna(row.id) else str(row.id),
            id_type=number if isinstance(row.id, Real) and not pd.isna(row.id) else "text",
            recorded=finite(row.recorded),
            recorded_text=row.recorded if isinstance(row.recorded, str) else None,
            found=finite(row.found),
            found_text=row.found if isinstance(row.found, str) else None,
            sigma=finite(row.sigma),
            confidence=finite(row.confidence),
            alternatives=row.alternatives,
            evidence=row.evidence,
            bus=evidence.bus,
            reading=str(evidence.reading),
            unit=evidence.unit,
            before=tuple(map(finite, evidence.before.tolist())),
            after=tuple(map(finite, evidence.after.tolist())),
        )

    def row(self) -> dict[str, Any]:
        """Its cells in `findings`, among others."""
        recorded = or_nan(self.recorded) if self.recorded_text is None else self.recorded_text
        found = or_nan(self.found) if self.found_text is None else self.found_text
        return vars(self) | {"id": self._id(), "recorded": recorded, "found": found}

    def shown(self) -> Evidence:
        before, after = (np.array(side, dtype=np.float64) for side in (self.before, self.after))
        return Evidence(self.bus, self.reading, self.unit, before, after)

    def _id(self) -> object:
        return None if self.id is None else _ID_TYPES[self.id_type](self.id)


@dataclass(frozen=True)
class StoredTimes:
    type: str  # NumPy's name for it
    values: tuple[str, ...]  # in UTC if there is a zone
    zone: str | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not _TIME_TYPE.fullmatch(self.type):
            raise expected("a type of number or datetime64", self.type)
        try:
            self.index()
        except (InputError, OverflowError, TypeError, ValueError) as error:
            raise Mismatch(str(error)[:200]) from None

    @classmethod
    def of(cls, times: pd.Index) -> "StoredTimes":
        zone = None
        if isinstance(times, pd.DatetimeIndex) and times.tz is not None:
            zone = pa.array(times).type.tz  # one spelling for the zones of every library
            times = times.tz_convert(None)
        values = times.to_numpy()
        name = times.name if isinstance(times.name, str) else None
        return cls(values.dtype.name, tuple(values.astype(str).tolist()), zone, name)

    def index(self) -> pd.Index:
        times: pd.Index = pd.Index(np.array(self.values, dtype=str).astype(self.type))
        if self.zone is not None:
            zone = self.zone if _OFFSET.fullmatch(self.zone) else zone_named(self.zone)
            times = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone)
        return times.rename(self.name)


def finite(value: Any) -> float | None:
    """None for text, and for what JSON has no number for."""
    return float(value) if isinstance(value, Real) and math.isfinite(value) else None


def or_nan(value: float | None) -> float:
    return math.nan if value is None else value
