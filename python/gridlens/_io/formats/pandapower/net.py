"""A pandapower network's tables, from the object or from its JSON.

The JSON names a module and a class for each value. Those are only ever compared with text.
"""

import json
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints
from gridlens._errors import InputError
from gridlens._io.formats.components import Cells, Components
from gridlens._io.json_text import Ambiguous
from gridlens._io.problems import quoted

SIDES = {
    "line": ("from", "to"),
    "impedance": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
}
SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


def is_pandapower(source: object) -> bool:
    if not isinstance(source, Mapping):
        return False
    return source.keys() >= {"_module", "_class"} or source.keys() >= {"bus", "ext_grid"}


class Net:
    def __init__(self, source: Mapping[Any, Any]) -> None:
        if "_class" in source:
            if source["_class"] != "pandapowerNet":
                raise InputError(f"this holds a {quoted(source['_class'])}, not a pandapowerNet")
            source = _parsed(source.get("_object"), "the network")
        self._members = source
        self._tables: dict[str, Components] = {}
        _require_version(source.get("format_version", source.get("version")))
        if not len(self["bus"]):
            raise InputError("this pandapower network has no buses")

    def __getitem__(self, kind: str) -> Components:
        """A table, which is empty if the network has none of this name."""
        if kind not in self._tables:
            self._tables[kind] = _table(kind, self._members.get(kind))
        return self._tables[kind]

    @property
    def name(self) -> str:
        name = self._members.get("name")
        return name if isinstance(name, str) and name and name.isprintable() else "pandapower"

    def setting(self, key: str, default: float) -> float:
        value = self._members.get(key, default)
        if isinstance(value, Mapping):  # a NumPy number
            value = value.get("_object")
        try:
            if 0 < float(value) < np.inf:
                return float(value)
        except (TypeError, ValueError, OverflowError):
            pass
        raise InputError(f"the network's {key} must be a positive number")

    @cached_property
    def bus_kv(self) -> Floats:
        return self["bus"].positive("vn_kv")

    @cached_property
    def bus_on(self) -> Flags:
        return self["bus"].flags("in_service", True)

    def buses(self, kind: str, column: str = "bus") -> Ints:
        return self[kind].rows_in(self["bus"], column)

    def in_service(self, kind: str, column: str = "bus") -> Flags:
        return self[kind].flags("in_service", True) & self.bus_on[self.buses(kind, column)]

    def ends(self, kind: str) -> Ints:
        """The bus at each end of each branch."""
        return np.stack([self.buses(kind, f"{side}_bus") for side in SIDES[kind]], axis=1)

    def closed_ends(self, kind: str) -> Flags:
        closed = self[kind].flags("in_service", True)[:, None] & self.bus_on[self.ends(kind)]
        if kind in ("trafo", "impedance"):  # these go out of service with either bus
            closed &= closed.all(axis=1, keepdims=True)
        switches, branches, ends = self.switches_on(kind)
        opened = ~self["switch"].flags("closed", True)[switches]
        closed[branches[opened], ends[opened]] = False
        return closed

    def switches_on(self, kind: str) -> tuple[Ints, Ints, Ints]:
        """The switches on branches of a kind, with the branch and the end that each is at."""
        switch = self["switch"]
        chosen = np.isin(self._switch_types, [et for et, on in SWITCHED.items() if on == kind])
        branches = switch.rows_in(self[kind], "element", chosen)
        at = self.ends(kind)[branches] == self.buses("switch")[chosen, None]
        valid = ~chosen
        valid[chosen] = at.any(axis=1)
        switch.require(valid, f"its bus is not at an end of its {kind}")
        return np.flatnonzero(chosen), branches, at.argmax(axis=1)

    def couplers(self) -> tuple[Ints, Ints, Flags]:
        """The bus-bus switches, their two buses, and whether each conducts."""
        switch, chosen = self["switch"], self._switch_types == "b"
        far = switch.rows_in(self["bus"], "element", chosen)
        ends = np.stack([self.buses("switch")[chosen], far], axis=1)
        closed = switch.flags("closed", True)[chosen] & self.bus_on[ends].all(axis=1)
        return np.flatnonzero(chosen), ends, closed

    @cached_property
    def _switch_types(self) -> Any:
        return self["switch"].words("et", ["b", *SWITCHED])

    def characteristic(self, kind: str, tabled: Flags, position: str, column: str) -> Floats:
        """A value for each `tabled` component, from its table's row for its present position."""
        table = self[f"{'shunt' if kind == 'shunt' else 'trafo'}_characteristic_table"]
        own, values = self[kind], np.full(len(tabled), np.nan)
        if tabled.any():
            keys = zip(table.given("id_characteristic"), table.given("step"), strict=True)
            known = dict(zip(keys, table.given(column), strict=True))
            wanted = zip(own.given("id_characteristic_table"), own.given(position), strict=True)
            values[:] = [known.get(key, np.nan) for key in wanted]
        problem = f"{table.kind} has no {column} for its {position}"
        own.require(np.isfinite(values) | ~tabled, problem)
        return values


def _require_version(version: object) -> None:
    """Before 2.4 a bus's measured power had the other sign, and before 2 powers were in kW."""
    found = re.match(r"(\d{1,4})\.(\d{1,4})", str(version))
    if not found:
        raise InputError("this pandapower network does not give its version")
    if (int(found[1]), int(found[2])) < (2, 4):
        problem = "load it and save it again with pandapower 2.4 or later"
        raise InputError(f"this is in the format of pandapower {found[0]}; {problem}")
    if int(found[1]) > 3:
        raise InputError(f"gridlens reads the formats of pandapower 2.4 to 3, not {found[0]}")


def _parsed(value: Any, what: str) -> Mapping[Any, Any]:
    """An object, which may be nested as JSON text."""
    if isinstance(value, str):
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            raise InputError(f"{what} is not valid JSON") from None
    if isinstance(value, Ambiguous):
        raise InputError(f"{what} has {quoted(value.repeated)} twice")
    if not isinstance(value, Mapping):
        raise InputError(f"{what} is not as pandapower writes it")
    return value


def _table(kind: str, value: Any) -> Components:
    if value is None:
        return Components(kind, [], {})
    if isinstance(value, pd.DataFrame):
        names, index = list(value.columns), value.index.to_numpy()
        columns = [_cells(column) for _, column in value.items()]
    else:
        what = f"the {kind} table"
        names, index, columns = _split(_parsed(_parsed(value, what).get("_object"), what), what)
    named = dict(zip(map(str, names), columns, strict=True))
    if len(named) < len(names):
        raise InputError(f"the {kind} table has two columns of one name")
    return Components(kind, index, named)


def _cells(column: pd.Series) -> Cells:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy()
    return np.where(column.isna(), np.array(None), column.to_numpy(dtype=object))


def _split(frame: Mapping[Any, Any], what: str) -> tuple[list[Any], Any, list[Cells]]:
    """A DataFrame in pandas's `split` layout."""
    names, index, rows = (frame.get(key) for key in ("columns", "index", "data"))
    if not (isinstance(names, list) and isinstance(index, list) and isinstance(rows, list)):
        raise InputError(f"{what} needs lists of columns, index and data")
    if not all(isinstance(row, list) and len(row) == len(names) for row in rows):
        raise InputError(f"{what} has a row that does not match its columns")
    return names, index, list(zip(*rows, strict=True)) if rows else [()] * len(names)
