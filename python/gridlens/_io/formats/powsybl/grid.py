"""A pypowsybl network's tables, and the bus that each terminal is on."""

# ruff: noqa: SIM905
import warnings
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes, Flags, Floats, Ints, Names, components
from gridlens._errors import InputError, shortlist

# For each of pypowsybl's tables: the class of its elements here, and its terminals' suffixes.
BRANCHES = {
    "lines": ("line", ("1", "2")),
    "boundary_lines": ("line", ("",)),
    "2_windings_transformers": ("transformer", ("1", "2")),
    "3_windings_transformers": ("transformer", ("1", "2", "3")),
}
APPLIANCES = {
    "generators": ("generator", ("",)),
    "batteries": ("battery", ("",)),
    "vsc_converter_stations": ("converter", ("",)),
    "voltage_source_converters": ("converter", ("1",)),
    "lcc_converter_stations": ("converter", ("",)),
    "static_var_compensators": ("svc", ("",)),
    "loads": ("load", ("",)),
    "shunt_compensators": ("shunt", ("",)),
}
_TABLES = {
    "busbar_sections": ("bus", ("",)),
    **BRANCHES,
    **APPLIANCES,
    "switches": ("switch", ("1", "2")),
}
# The kinds of object that are read, or that carry no alternating current.
KNOWN_TYPES = frozenset(
    "NETWORK SUBSTATION VOLTAGE_LEVEL AREA BUS BUSBAR_SECTION SWITCH LINE BOUNDARY_LINE "
    "DANGLING_LINE TIE_LINE TWO_WINDINGS_TRANSFORMER THREE_WINDINGS_TRANSFORMER GENERATOR BATTERY "
    "LOAD SHUNT_COMPENSATOR STATIC_VAR_COMPENSATOR HVDC_LINE HVDC_CONVERTER_STATION "
    "VOLTAGE_SOURCE_CONVERTER GROUND OVERLOAD_MANAGEMENT_SYSTEM DC_NODE DC_BUS DC_LINE DC_SWITCH "
    "DC_GROUND".split()
)
SIDES = {"NONE": 0, "": 0, "ONE": 0, "TWO": 1, "THREE": 2}  # as terminals from 0
BASE_MVA = 100.0
_NODES_A_LEVEL = 2**32


def texts(column: "pd.Series[Any] | pd.Index[Any]") -> Names:
    """Without the blanks that pad PSS/E's ids and names."""
    return np.array([str(cell).strip() for cell in column.tolist()], dtype=object)


def numbers(table: pd.DataFrame, column: str) -> Floats:
    return table[column].to_numpy(float)


def flags(table: pd.DataFrame, column: str) -> Flags:
    return table[column].to_numpy(bool)


def complexes(table: pd.DataFrame, real: str, imaginary: str) -> Complexes:
    """An empty part is 0."""
    return np.asarray(np.nan_to_num(table[[real, imaginary]].to_numpy(float)) @ [1, 1j])


class Grid:
    """The buses are, in order: the configured buses of bus-breaker levels, each group of nodes
    that a node-breaker level's wires join, and the boundary nodes.
    """

    def __init__(self, network: Any) -> None:
        self.network = network
        self._tables: dict[str, pd.DataFrame] = {}
        self._refuse_unknown()
        levels = self["voltage_levels"]
        self._detailed: Flags = np.asarray(levels["topology_kind"] == "NODE_BREAKER")
        view = self["bus_breaker_view_buses"]
        self.configured = view[~self._detailed[self._level_rows(view["voltage_level_id"])]]
        self._ends = self._find_ends()
        if not len(self._bus_level):
            raise InputError("the network has no buses")
        self._name_buses()
        self._add_boundary_nodes()
        self.bus_kv: Floats = numbers(levels, "nominal_v")[self._bus_level]

    def __getitem__(self, table: str) -> pd.DataFrame:
        if table not in self._tables:
            with warnings.catch_warnings():
                # pypowsybl 1.17 renames the set points, and still gives those that 1.16 has.
                warnings.filterwarnings("ignore", "Column .* is deprecated", DeprecationWarning)
                self._tables[table] = getattr(self.network, f"get_{table}")(all_attributes=True)
        return self._tables[table]

    def names(self, table: str) -> Names:
        """Each element's, as `class.id`."""
        return np.asarray(f"{_TABLES[table][0]}." + texts(self[table].index))

    def ends(self, table: str) -> Ints:
        """The bus of each element's each terminal."""
        return self._ends[table]

    def closed_ends(self, table: str) -> Flags:
        """In a node-breaker level only a switch can be open."""
        rows, sides = self[table], _TABLES[table][1]
        connected = np.stack([flags(rows, f"connected{side}") for side in sides], axis=1)
        closed = connected | self._detailed[self._bus_level[self.ends(table)]]
        return np.asarray(closed & ~self.looped(table)[:, None])

    def looped(self, table: str) -> Flags:
        """The branches from a bus to itself, which pypowsybl's load flow leaves out."""
        ends = self.ends(table)
        return np.asarray((ends[:, 0] == ends[:, -1]) & (ends.shape[1] == 2))

    def labels(self) -> dict[str, str]:
        """The name that the data gives each bus and element, besides its id."""
        pairs = list(zip("bus." + self.bus_names, self._bus_labels, strict=True))
        for table in (*BRANCHES, *APPLIANCES, "switches"):
            pairs += zip(self.names(table), texts(self[table]["name"]), strict=True)
        return {name: label for name, label in pairs if label and label != name.partition(".")[2]}

    @cached_property
    def electrical_bus(self) -> Ints:
        """By bus: its group, of those that closed switches join."""
        closed = self.ends("switches")[~flags(self["switches"], "open")]
        return components(len(self.bus_kv), *closed.T)

    @cached_property
    def island(self) -> Ints:
        """By bus: its group, of those that alternating current joins."""
        near, tied = self.ends("boundary_lines")[:, 0], self.closed_ends("boundary_lines")[:, 0]
        pairs = [np.column_stack([near, self.boundary_bus])[tied]]
        for table in BRANCHES:
            ends, closed = self.ends(table), self.closed_ends(table)
            for sides in map(list, combinations(range(ends.shape[1]), 2)):
                pairs.append(ends[:, sides][closed[:, sides].all(axis=1)])
        group = self.electrical_bus
        return components(len(group), *group[np.concatenate(pairs)].T)[group]

    @cached_property
    def solved_bus(self) -> Ints:
        """By bus: its row in pypowsybl's `bus_breaker_view_buses`, or -1."""
        view = self["bus_breaker_view_buses"].index
        rows = np.full(len(self.bus_kv), -1)
        for table in ("busbar_sections", *BRANCHES, *APPLIANCES):
            for side, bus in zip(_TABLES[table][1], self.ends(table).T, strict=True):
                found = view.get_indexer(pd.Index(self[table][f"bus_breaker_bus{side}_id"]))
                connected = flags(self[table], f"connected{side}")
                rows[bus[connected]] = found[connected]
        rows[: len(self.configured)] = view.get_indexer(self.configured.index)
        return rows

    @cached_property
    def solved_voltage(self) -> Complexes:
        """By bus, in per unit, and NaN where the data has none."""
        view, rows = self["bus_breaker_view_buses"], self.solved_bus
        kv, angle = (np.append(numbers(view, name), np.nan)[rows] for name in ("v_mag", "v_angle"))
        own = np.where(kv > 0, kv / self.bus_kv, np.nan) * np.exp(1j * np.deg2rad(angle))
        lines, far = self["boundary_lines"], self.boundary_bus
        kv, angle = numbers(lines, "boundary_v_mag"), numbers(lines, "boundary_v_angle")
        own[far[kv > 0]] = (kv / self.bus_kv[far] * np.exp(1j * np.deg2rad(angle)))[kv > 0]
        shared = np.full(len(own), np.nan, complex)
        shared[self.electrical_bus[np.isfinite(own)]] = own[np.isfinite(own)]
        return np.where(np.isfinite(own), own, shared[self.electrical_bus])

    def _refuse_unknown(self) -> None:
        types = self.network.get_identifiables()["type"]
        if len(unknown := types[~types.isin(KNOWN_TYPES)]):
            kind = unknown.iloc[0].lower().replace("_", " ")
            named = shortlist(unknown.index[unknown == unknown.iloc[0]], 3)
            raise InputError(f"{named}: gridlens has no model of a {kind}")
        converters = self["voltage_source_converters"]
        if (bridged := np.asarray(converters["bus_breaker_bus2_id"].astype(bool))).any():
            named = shortlist(converters.index[bridged], 3)
            raise InputError(f"{named}: gridlens has no model of a converter with two AC terminals")

    def _level_rows(self, ids: "pd.Series[Any]") -> Ints:
        return self["voltage_levels"].index.get_indexer(pd.Index(ids))

    def _find_ends(self) -> dict[str, Ints]:
        """A place is a configured bus's row from -1 downwards, or a level and a node from 0 up."""
        levels = self["voltage_levels"].index
        wires = [np.empty((0, 2), np.int64)]
        nodes: dict[str, int] = {}
        converters = self["voltage_source_converters"]
        for row in np.flatnonzero(self._detailed).tolist():
            topology = self.network.get_node_breaker_topology(levels[row])
            wires.append(topology.internal_connections.to_numpy(np.int64) + row * _NODES_A_LEVEL)
            if len(converters):
                nodes |= dict(
                    zip(topology.nodes["connectable_id"], topology.nodes.index, strict=True)
                )
        converters["node1"] = [nodes.get(name, -1) for name in converters.index]
        places = {
            table: np.stack([self._places(self[table], side) for side in sides], axis=1)
            for table, (_, sides) in _TABLES.items()
        }
        joined = np.concatenate(wires)
        used = np.concatenate([joined.ravel(), *(each.ravel() for each in places.values())])
        keys, count = np.unique(used[used >= 0]), len(self.configured)
        group = components(len(keys), *np.searchsorted(keys, joined).T)
        first = np.unique(group, return_index=True)[1]
        self._first_node = keys[first] % _NODES_A_LEVEL
        configured_level = self._level_rows(self.configured["voltage_level_id"])
        self._bus_level = np.append(configured_level, keys[first] // _NODES_A_LEVEL)
        bus = np.append(count + group, 0)
        return {
            table: np.where(place < 0, -1 - place, bus[np.searchsorted(keys, place)])
            for table, place in places.items()
        }

    def _places(self, table: pd.DataFrame, side: str) -> Ints:
        column = f"voltage_level{side}_id"
        level = self._level_rows(table[column if column in table else "voltage_level_id"])
        bus = self.configured.index.get_indexer(pd.Index(table[f"bus_breaker_bus{side}_id"]))
        node = table[f"node{side}"].to_numpy(np.int64)
        if (nowhere := np.where(self._detailed[level], node, bus) < 0).any():
            raise InputError(f"{shortlist(table.index[nowhere], 3)}: it is on no bus")
        return np.where(self._detailed[level], level * _NODES_A_LEVEL + node, -1 - bus)

    def _name_buses(self) -> None:
        """A node takes its busbar section's id, or else its level's and its number.

        CGMES does not number nodes, so there one is named after a terminal that is on it.
        """
        levels, count = self["voltage_levels"], len(self.configured)
        level, node = self._bus_level[count:], self._first_node.astype(str).astype(object)
        names = np.append(texts(self.configured.index), texts(levels.index)[level] + "_" + node)
        labels = np.append(texts(self.configured["name"]), np.full(len(node), "", dtype=object))
        tables = ["busbar_sections"]
        if self.network.source_format == "CGMES":
            tables = list(_TABLES)
        for table in reversed(tables):  # the last to be written wins
            ids, given, ends = (
                texts(self[table].index),
                texts(self[table]["name"]),
                self.ends(table),
            )
            for row in np.argsort(ids)[::-1].tolist():
                for terminal, bus in enumerate(ends[row].tolist(), 1):
                    if bus >= count and table == "busbar_sections":
                        names[bus], labels[bus] = ids[row], given[row]
                    elif bus >= count:
                        names[bus] = f"{ids[row]}_{terminal}"
                        labels[bus] = given[row] and f"{given[row]}, terminal {terminal}"
        self.bus_names: Names = names
        self._bus_labels = labels

    def _add_boundary_nodes(self) -> None:
        """The two halves of a tie line share one."""
        lines = self["boundary_lines"]
        ids = texts(lines.index)
        order = np.argsort(ids)
        pair = np.where(flags(lines, "paired"), texts(lines["tie_line_id"]), ids)
        node = pd.factorize(pair[order])[0]
        first = order[np.unique(node, return_index=True)[1]]
        self.boundary_bus: Ints = len(self.bus_names) + node[np.argsort(order)]
        near = self.ends("boundary_lines")[first, 0]
        self._bus_level = np.append(self._bus_level, self._bus_level[near])
        self.bus_names = np.append(self.bus_names, ids[first] + "_boundary")
        self._bus_labels = np.append(self._bus_labels, texts(lines["pairing_key"])[first])
