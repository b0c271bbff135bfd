"""The sections of a PSS/E file that pypowsybl passes over, so that none is lost in silence."""

# ruff: noqa: SIM905
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from gridlens._errors import InputError, counted

# In the order of a .raw file, by their names in a .rawx.
_SECTIONS = (
    "system bus load fixshunt generator acline sysswd transformer area twotermdc vscdc impcor "
    "ntermdc msline zone iatrans owner facts swshunt gne indmach"
).split()
_SINCE_34 = ("system", "sysswd")
_FIELD = re.compile(r"""'[^']*'|"[^"]*"|/.*|[^\s,/]+|,""")


class _Field(NamedTuple):
    name: str  # in a .rawx
    place: int  # in a .raw record's first line
    default: float


class _Device(NamedTuple):
    what: str
    needs: tuple[_Field, ...]  # it has no effect if one of these is 0


_REFUSED = {
    "sysswd": _Device("a system switching device", (_Field("stat", 16, 1),)),
    "ntermdc": _Device("a multi-terminal DC line", (_Field("mdc", 4, 0),)),
    "facts": _Device("a series FACTS device", (_Field("jbus", 2, 0), _Field("mode", 3, 1))),
    "gne": _Device("a GNE device", ()),
    "indmach": _Device("an induction machine", (_Field("stat", 2, 1),)),
}
_VOLTAGE_DEPENDENT = [_Field(name, 7 + k, 0) for k, name in enumerate(("ip", "iq", "yp", "yq"))]
_EMBEDDED = [_Field(name, 14 + k, 0) for k, name in enumerate(("dgenp", "dgenq"))]
_FREQUENCY, _REVISION = _Field("basfrq", 5, 60), _Field("rev", 2, 33)
_CONVERTERS, _DC_BUSES, _DC_LINKS = (_Field("", place, 0) for place in (1, 2, 3))


class _Record(NamedTuple):
    row: int | None
    cells: dict[str, Any] | str  # a .rawx's by name, or a line of a .raw

    def number(self, field: _Field) -> float:
        if isinstance(self.cells, dict):
            cell = self.cells.get(field.name)
        else:
            cell = next(iter(_fields(self.cells)[field.place :]), None)
        try:
            number = float(cell)  # type: ignore[arg-type]
        except (TypeError, ValueError, OverflowError):
            return field.default
        return number if math.isfinite(number) else field.default


def _fields(line: str) -> list[str]:
    """Commas or blanks part them, and a slash begins a comment."""
    fields, after_comma = [], True
    for token in _FIELD.findall(line):
        if token.startswith("/"):
            break
        if token != "," or after_comma:
            fields.append(token.strip(","))
        after_comma = token == ","
    return fields


class PsseSections:
    def __init__(self, text: str, path: Path) -> None:
        self._path, self.is_json = path, text.lstrip().startswith("{")
        self._records = _json_records(text) if self.is_json else _raw_records(text)

    @property
    def frequency_hz(self) -> float:
        stated = [header.number(_FREQUENCY) for header in self._records.get("caseid", [])]
        return stated[0] if stated and stated[0] > 0 else _FREQUENCY.default

    def refuse_devices(self) -> None:
        for section, device in _REFUSED.items():
            for number, record in enumerate(self._records.get(section, []), 1):
                if all(record.number(field) for field in device.needs):
                    place = f"{section}, record {number}: " if self.is_json else ""
                    raise InputError(
                        f"{place}pypowsybl has no model of {device.what}. To read the rest "
                        "without it, give read_network the result of pypowsybl.network.load",
                        file=self._path,
                        row=record.row,
                    )

    def remarks(self) -> Iterator[str]:
        if self._records.get("impcor"):
            yield (
                "pypowsybl does not apply impedance correction tables, so a transformer that has "
                "one keeps its nominal impedance"
            )
        fields = _VOLTAGE_DEPENDENT + _EMBEDDED
        loads = self._records.get("load", [])
        if count := sum(any(load.number(field) for field in fields) for load in loads):
            yield (
                f"the constant-current, constant-admittance or generating parts of "
                f"{counted(count, 'load')} are in neither the ratings nor the solved state"
            )


def _json_records(text: str) -> dict[str, list[_Record]]:
    """Nothing if the file is malformed, which pypowsybl then reports."""
    try:
        tables = json.loads(text)["network"]
        return {
            name: [
                _Record(None, dict(zip(table["fields"], row, strict=False)))
                for row in ([table["data"]] if name == "caseid" else table["data"])
            ]
            for name, table in tables.items()
            if name in ("caseid", "load", "impcor", *_REFUSED)
        }
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return {}


def _raw_records(text: str) -> dict[str, list[_Record]]:
    """A record for each line. Of a multi-terminal line's several, only the first."""
    numbered = enumerate(text.split("\n"), 1)
    lines = (_Record(row, line) for row, line in numbered if not line.lstrip().startswith("@!"))
    header = next(lines, _Record(1, ""))
    next(lines, None), next(lines, None)  # the two lines of the title
    is_old = header.number(_REVISION) < 34
    records = {"caseid": [header]}
    for section in (name for name in _SECTIONS if not (is_old and name in _SINCE_34)):
        records[section] = []
        for record in lines:
            first = _fields(str(record.cells)[:80])[:1]
            if first == ["Q"]:
                return records
            if first == ["0"]:
                break
            if first:
                records[section].append(record)
                for _ in zip(range(_further_lines(section, record)), lines, strict=False):
                    pass
    return records


def _further_lines(section: str, record: _Record) -> int:
    """These may begin with a 0 that ends no section."""
    if section == "transformer":
        return 4 if record.number(_Field("kbus", 2, 0)) else 3
    if section == "ntermdc":
        return int(sum(map(record.number, (_CONVERTERS, _DC_BUSES, _DC_LINKS))))
    return 2 if section in ("twotermdc", "vscdc") else 0
