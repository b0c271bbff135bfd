"""An input dataset's components, from arrays or from JSON."""

from collections.abc import Mapping
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints, group_starts
from gridlens._errors import InputError, shortlist, warn
from gridlens._io.formats.components import Cells, Components
from gridlens._io.formats.power_grid_model.attributes import ATTRIBUTES
from gridlens._io.json_text import Ambiguous
from gridlens._io.problems import quoted

BRANCHES = ("line", "asym_line", "link", "generic_branch", "transformer")
THREE_WINDING = "three_winding_transformer"
LOADS, GENERATORS = ("sym_load", "asym_load"), ("sym_gen", "asym_gen")
SENSORS = tuple(
    f"{form}_{what}_sensor" for what in ("voltage", "power", "current") for form in ("sym", "asym")
)
EMPTY = -128  # of an int8 attribute
_UNUSED = "fault"  # it has a part only in a short-circuit calculation
_KINDS = tuple(kind for kind in ATTRIBUTES if kind != _UNUSED)
_LABELS = {"id", "id_reference"}  # the second is from power-grid-model-io
_MOST_ATTRIBUTES = 200


def is_power_grid_model(source: object) -> bool:
    if not isinstance(source, Mapping):
        return False
    return "node" in source or source.keys() >= {"type", "is_batch", "data"}


class Dataset:
    def __init__(self, source: Mapping[Any, Any]) -> None:
        data, layouts = (source, {}) if "node" in source else _unwrapped(source)
        self._tables = {kind: Components(kind, [], {}) for kind in _KINDS}
        self._unknown: dict[str, list[str]] = {}
        for key, value in _members(data, "the data").items():
            kind = _name(key)
            if kind == _UNUSED:
                continue
            columns = _columns(kind, value, layouts.get(kind))
            if "id" not in columns and any(map(len, columns.values())):
                raise InputError(f"each {quoted(kind)} needs an id")
            table = Components(kind, columns.get("id", []), columns)
            table.require(np.full(len(table), kind in _KINDS), "gridlens has no model of this")
            self._tables[kind] = table
            if len(table):
                others = columns.keys() - ATTRIBUTES[kind] - _LABELS
                self._unknown[kind] = sorted(name for name in others if not name.startswith("_"))
        ids = np.concatenate([table.ids for table in self._tables.values()])
        if not group_starts(np.sort(ids)).all():
            repeated = ids[pd.Index(ids).duplicated()]
            raise InputError(f"several components have the id {shortlist(repeated)}")
        if not len(self["node"]):
            raise InputError("this power-grid-model data has no nodes")

    def __getitem__(self, kind: str) -> Components:
        return self._tables[kind]

    def warn_of_unknown(self, *, sensors: bool) -> None:
        """Of the attributes that hold numbers, in the sensors or in the rest. Text is a label."""
        unknown = [
            f"{quoted(name)} of {kind}"
            for kind, names in self._unknown.items()
            for name in names
            if (kind in SENSORS) == sensors and _has_numbers(self[kind].cells(name))
        ]
        if unknown:
            warn(
                f"gridlens has left out {shortlist(unknown)}: power-grid-model 1.13 has no such "
                "attribute."
            )

    @cached_property
    def volts(self) -> Floats:
        """Each node's rated voltage, line to line."""
        return self["node"].positive("u_rated")

    @property
    def looks_balanced(self) -> bool:
        """Whether nothing is given by phase, or what an asymmetric calculation needs is not."""
        by_phase = any(len(self[kind]) for kind in _KINDS if kind.startswith("asym_"))
        needed = [self["line"].given("r0"), self["line"].given("x0"), self["shunt"].given("b0")]
        lacking = len(self["generic_branch"]) or any(np.isnan(x).all() for x in needed if len(x))
        return bool(lacking) or not by_phase

    def ends(self, kind: str) -> tuple[Ints, Flags]:
        """The node at each end of each branch, and whether it is connected."""
        table = self[kind]
        forms = ["{}_1", "{}_2", "{}_3"] if kind == THREE_WINDING else ["from_{}", "to_{}"]
        nodes = [table.rows_in(self["node"], form.format("node")) for form in forms]
        closed = [table.flags(form.format("status")) for form in forms]
        return np.stack(nodes, axis=1), np.stack(closed, axis=1)

    def sites(self, kind: str) -> tuple[Ints, Flags]:
        """The node of each appliance, and whether it is connected."""
        return self[kind].rows_in(self["node"], "node"), self[kind].flags("status")


def _has_numbers(cells: Cells) -> bool:
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "i":
        return bool((cells != np.iinfo(cells.dtype).min).any())  # which marks an empty cell
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "f":
        return not np.isnan(cells).all()
    return any(cell is not None and not isinstance(cell, str) for cell in cells)


def _name(key: object) -> str:
    return str(key.value if isinstance(key, Enum) else key)


def _members(value: object, what: str) -> Mapping[Any, Any]:
    if isinstance(value, Ambiguous):
        raise InputError(f"{what} has {quoted(value.repeated)} twice")
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be an object")
    return value


def _unwrapped(document: Mapping[Any, Any]) -> tuple[Any, Mapping[Any, Any]]:
    if document["type"] != "input" or document["is_batch"] is not False:
        what = "a batch" if document["is_batch"] is True else f"of type {quoted(document['type'])}"
        raise InputError(f"this power-grid-model data is {what}; give a single set of input data")
    if not str(version := document.get("version", "1.0")).startswith("1."):
        raise InputError(f"gridlens reads version 1 of this format, not {quoted(version)}")
    return document["data"], _members(document.get("attributes", {}), "'attributes'")


def _columns(kind: str, value: Any, layout: object) -> dict[str, Cells]:
    if isinstance(value, list):
        return _columns_of_rows(kind, value, layout)
    if isinstance(value, np.ndarray) and value.dtype.names and value.ndim == 1:
        return {name: value[name] for name in value.dtype.names}
    if isinstance(value, Mapping):
        columns = {_name(key): cells for key, cells in value.items()}
        if all(isinstance(x, list) or getattr(x, "ndim", 0) for x in columns.values()):
            return {key: x if isinstance(x, list) else np.asarray(x) for key, x in columns.items()}
    raise InputError(f"{quoted(kind)} must be one list or array of components, and not a batch")


def _columns_of_rows(kind: str, rows: list[Any], layout: object) -> dict[str, Cells]:
    """Each row is an object, or a list in the order that the file's `attributes` give."""
    order = list(map(str, layout)) if isinstance(layout, list) else []
    objects: list[Mapping[Any, Any]] = []
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list):
            objects.append(row if type(row) is dict else _members(row, f"{kind} number {number}"))
        elif len(row) == len(order):
            objects.append(dict(zip(order, row, strict=True)))
        else:
            raise InputError(f"{kind} number {number} does not match the file's 'attributes'")
    names = set().union(*objects)
    if len(names) > _MOST_ATTRIBUTES:
        raise InputError(f"{kind} has more than {_MOST_ATTRIBUTES} different attributes")
    return {_name(name): [each.get(name) for each in objects] for name in names}
