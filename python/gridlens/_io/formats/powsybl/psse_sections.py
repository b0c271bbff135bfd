"""The sections of a PSS/E file that pypowsybl passes over, so that none is lost in silence."""

# ruff: noqa: SIM905
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from gridlens._errors import InputError, counted, shortlist

# In the order of a .raw file, by their names in a .rawx.
_SECTIONS = (
    "system bus load fixshunt generator acline sysswd transformer area twotermdc vscdc impcor "
    "ntermdc msline zone iatrans owner facts swshunt gne indmach"
).split()
_SINCE_34 = ("system", "sysswd")
_LEAST_MVAR = 0.02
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
_LOAD_PARTS = [
    _Field(name, place, 0)
    for name, place in {"ip": 7, "iq": 8, "yp": 9, "yq": 10, "dgenp": 14, "dgenq": 15}.items()
]
_FREQUENCY, _REVISION = _Field("basfrq", 5, 60), _Field("rev", 2, 33)
_DC_COUNTS = [_Field(name, 1 + k, 0) for k, name in enumerate(("nconv", "ndcbs", "ndcln"))]


class _Record(NamedTuple):
    row: int | None
    cells: dict[str, Any] | str  # a .rawx's by name, or a line of a .raw

    def text(self, field: _Field) -> str:
        if isinstance(self.cells, dict):
            return str(self.cells.get(field.name, ""))
        return "".join(_fields(self.cells)[field.place :][:1]).strip("'\"")

    def numbers(self, fields: Iterable[_Field]) -> Iterator[float]:
        return map(self.number, fields)

    def number(self, field: _Field) -> float:
        try:
            number = float(self.text(field))
        except ValueError:
            return field.default
        return number if math.isfinite(number) else field.default


@lru_cache(maxsize=1)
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

    def _switched_shunts(self) -> Iterator[tuple[str, float]]:
        """The id that pypowsybl gives each, and its BINIT. Before revision 35 a bus has but one."""
        is_new = self.is_json or self._records["caseid"][0].number(_REVISION) >= 35
        for record in self._records.get("swshunt", []):
            own = record.text(_Field("shntid", 1, 1)) if is_new else "1"
            name = f"B{record.number(_Field('ibus', 0, 0)):.0f}-SwSH{own}".strip()
            yield name, record.number(_Field("binit", 11 if is_new else 9, 0))

    def refuse_devices(self) -> None:
        for section, device in _REFUSED.items():
            for number, record in enumerate(self._records.get(section, []), 1):
                if all(record.numbers(device.needs)):
                    place = f"{section}, record {number}: " if self.is_json else ""
                    raise InputError(
                        f"{place}pypowsybl has no model of {device.what}. To read the rest "
                        "without it, give read_network the result of pypowsybl.network.load",
                        file=self._path,
                        row=record.row,
                    )

    def remarks(self, shunt_mvar: Mapping[str, float]) -> Iterator[str]:
        """`shunt_mvar` is what each of pypowsybl's shunts gives at its nominal voltage, by id."""
        stated = self._switched_shunts()
        if moved := [n for n, mvar in stated if abs(shunt_mvar.get(n, mvar) - mvar) > _LEAST_MVAR]:
            yield f"pypowsybl puts {shortlist(moved)} at the step nearest to its stated BINIT"
        if self._records.get("impcor"):
            yield (
                "pypowsybl does not apply impedance correction tables, so a transformer that has "
                "one keeps its nominal impedance"
            )
        if count := sum(any(load.numbers(_LOAD_PARTS)) for load in self._records.get("load", [])):
            yield (
                f"the constant-current, constant-admittance or generating parts of "
                f"{counted(count, 'load')} are in neither the ratings nor the solved state"
            )


def _json_records(text: str) -> dict[str, list[_Record]]:
    try:
        tables = json.loads(text, strict=False)["network"]
        return {
            name: [
                _Record(None, dict(zip(table["fields"], row, strict=False)))
                for row in ([table["data"]] if name == "caseid" else table["data"])
            ]
            for name, table in tables.items()
            if name in ("caseid", "load", "impcor", "swshunt", *_REFUSED)
        }
    except json.JSONDecodeError as error:
        raise InputError(f"this is not valid JSON: {error.msg}", row=error.lineno) from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(
            "a .rawx file has a network of tables, each with fields and data"
        ) from None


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
        return int(sum(record.numbers(_DC_COUNTS)))
    return 2 if section in ("twotermdc", "vscdc") else 0
