"""A pandapower network's tables, from the object or from its JSON.

The JSON names a module and a class for each value. Those are only ever compared with text.
"""

import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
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
    "tcsc": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
}
SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
CONVERTERS = ("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc")  # the last are older names


def is_pandapower(source: object) -> bool:
    if not isinstance(source, Mapping):
        return False
    return source.keys() >= {"_module", "_class"} or source.keys() >= {"bus", "ext_grid"}


class Net:
    def __init__(self, source: Mapping[Any, Any], *, with_options: bool = True) -> None:
        """pandapower's power flow follows the `user_pf_options`, and its estimator does not."""
        if "_class" in source:
            if source["_class"] != "pandapowerNet":
                raise InputError(f"this holds a {quoted(source['_class'])}, not a pandapowerNet")
            source = parsed(source.get("_object"), "the network")
        self._members = source
        options = source.get("user_pf_options") if with_options else None
        self._options = {} if options is None else parsed(options, "user_pf_options")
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
        value = _number(self._members.get(key, default))
        if not 0 < value < np.inf:
            raise InputError(f"the network's {key} must be a positive number")
        return value

    def option(self, key: str) -> Any:
        """One of the `user_pf_options`, or None."""
        value = _plain(self._options.get(key))
        if not (value is None or np.isscalar(value)):
            raise InputError(f"user_pf_options: {key} must be a single value")
        return value

    def flag(self, key: str, default: bool) -> bool:
        value = self.option(key)
        return default if value is None else value not in (False, "false", "0")

    def number(self, key: str, default: float) -> float:
        value = default if self.option(key) is None else _number(self.option(key))
        if not 0 <= value < np.inf:
            raise InputError(f"user_pf_options: {key} must be 0 or more")
        return value

    def word(self, key: str, known: Sequence[str]) -> str:
        """The first of the `known` is the default."""
        value = known[0] if self.option(key) is None else str(self.option(key)).lower()
        if value not in known:
            raise InputError(f"user_pf_options: {key} must be one of {', '.join(known)}")
        return value

    def other_tables(self, known: Collection[str]) -> Iterator[tuple[str, list[str]]]:
        """The name and the columns of each other table that has rows, and is not of results."""
        for kind, value in self._members.items():
            if not isinstance(kind, str) or kind in known or kind.startswith(("_", "res_")):
                continue
            try:
                names, index, _ = _columns(kind, value)
            except InputError:
                continue  # a setting, or some other object
            if len(index):
                yield kind, list(map(str, names))

    def last_result(self, kind: str, column: str) -> Floats:
        """From pandapower's last power flow, with NaN for a component that it does not have."""
        if not len(self[kind]):
            return np.empty(0)
        results = self[f"res_{kind}"]
        return np.append(results.given(column), np.nan)[results.find(self[kind].ids.astype(float))]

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
        if kind in ("trafo", "impedance", "tcsc"):  # these go out of service with either bus
            closed &= closed.all(axis=1, keepdims=True)
        switches, branches, ends = self.switches_on(kind)
        opened = ~self["switch"].flags("closed", True)[switches]
        closed[branches[opened], ends[opened]] = False
        if kind != "trafo3w" and self.flag("neglect_open_switch_branches", False):
            closed[branches[opened]] = False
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

    def switch_amperes(self, kind: str) -> Floats:
        """The least rating of the switches at each end of each branch, or NaN."""
        switches, branches, ends = self.switches_on(kind)
        amperes, ka = (
            np.full(self.ends(kind).shape, np.nan),
            self["switch"].given("in_ka")[switches],
        )
        np.fmin.at(amperes, (branches, ends), np.where(ka > 0, 1e3 * ka, np.nan))
        return amperes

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


def _plain(value: Any) -> Any:
    """JSON wraps a NumPy number."""
    return value.get("_object") if isinstance(value, Mapping) else value


def _number(value: Any) -> float:
    try:
        return float(_plain(value))
    except (TypeError, ValueError, OverflowError):
        return np.nan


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


def parsed(value: Any, what: str) -> Mapping[Any, Any]:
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
    names, index, columns = _columns(kind, value)
    named = dict(zip(map(str, names), columns, strict=True))
    if len(named) < len(names):
        raise InputError(f"the {kind} table has two columns of one name")
    return Components(kind, index, named)


def _columns(kind: str, value: Any) -> tuple[list[Any], Any, list[Cells]]:
    """A table's headings, index and columns."""
    if isinstance(value, pd.DataFrame):
        return list(value.columns), value.index.to_numpy(), [_cells(x) for _, x in value.items()]
    what = f"the {kind} table"
    return _split(parsed(parsed(value, what).get("_object"), what), what)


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
