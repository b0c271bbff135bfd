"""A case's tables as a balanced model, by the rules of MATPOWER's power flow."""

import math
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridlens._arrays import Flags, Floats, Ints, by_row, components, flags_at
from gridlens._errors import InputError
from gridlens._io.formats.equivalents import TO_GROUND
from gridlens._io.formats.matpower.case import Case, Table
from gridlens._io.formats.matpower.columns import BUS_TYPES
from gridlens._network import elements as el
from gridlens._network.model import Model


def balanced_model(case: Case) -> Model:
    model = Model(case.name, True, case.base_mva, case.frequency_hz)
    grid = _Grid(case)
    for name, kv, vm, va in _rows(case.bus, "BASE_KV VM VA", grid.names):
        model.add_bus(el.Bus(name, kv, vm_start_pu=vm if vm > 0 else None, va_start_deg=va))
    for element in chain(grid.branches(), grid.loads(), grid.shunts(), grid.generators()):
        model.add(element)
    return model


def _rows(table: Table, columns: str, *first: NDArray[Any]) -> Iterator[tuple[Any, ...]]:
    return by_row(*first, *(table[column] for column in columns.split()))


def _kilo(limit: float) -> float | None:
    return limit * 1e3 if math.isfinite(limit * 1e3) else None


@np.errstate(all="ignore")
def _dc_terminals(line: Table, on: Flags) -> Table:
    """The from ends and then the to ends, as the generators that `toggle_dcline` adds."""
    arriving = line["PF"] - (line["LOSS0"] + line["LOSS1"] * line["PF"])
    ends = {
        "GEN_BUS": (line["F_BUS"], line["T_BUS"]),
        "PG": (-line["PF"], arriving),
        "QG": (line["QF"], line["QT"]),
        "QMIN": (line["QMINF"], line["QMINT"]),
        "QMAX": (line["QMAXF"], line["QMAXT"]),
        "VG": (line["VF"], line["VT"]),
        "GEN_STATUS": (on, on),
    }
    return {column: np.concatenate(pair, dtype=float) for column, pair in ends.items()}


class _Grid:
    """Which rows of a case are in service, and which generators hold which voltages.

    The ends of the DC lines count as generators, after the case's own.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self.names = case.bus["BUS_I"].astype(np.int64).astype(str)
        self.connected: Flags = case.bus["BUS_TYPE"] != BUS_TYPES["NONE"]
        self.start, self.end, self.branch_on = self._ends(case.branch)
        terminals = _dc_terminals(case.dcline, self._ends(case.dcline)[2])
        self.gen = {name: np.append(case.gen[name], added) for name, added in terminals.items()}
        self.gen_bus = self._bus_rows(self.gen["GEN_BUS"])
        self.gen_on: Flags = (self.gen["GEN_STATUS"] > 0) & self.connected[self.gen_bus]
        self.is_terminal: Flags = np.arange(len(self.gen_bus)) >= len(case.gen["GEN_BUS"])
        self.bus_type = case.bus["BUS_TYPE"].copy()
        converting = self.gen_bus[self.is_terminal & self.gen_on]
        self.bus_type[converting] = np.maximum(self.bus_type[converting], BUS_TYPES["PV"])

    def _ends(self, table: Table) -> tuple[Ints, Ints, Flags]:
        """The rows of each branch's or DC line's buses, and whether it is in service."""
        start, end = self._bus_rows(table["F_BUS"]), self._bus_rows(table["T_BUS"])
        return start, end, (table["BR_STATUS"] > 0) & self.connected[start] & self.connected[end]

    def _bus_rows(self, numbers: Floats) -> Ints:
        order = np.argsort(self.case.bus["BUS_I"])
        return order[np.searchsorted(self.case.bus["BUS_I"], numbers, sorter=order)]

    def branches(self) -> Iterator[el.PiBranch]:
        ends = self.names[self.start], self.names[self.end]
        rows = _rows(self.case.branch, "BR_R BR_X BR_B RATE_A TAP SHIFT", *ends, self.branch_on)
        for number, (start, end, on, r, x, b, rating, tap, shift) in enumerate(rows, 1):
            yield el.PiBranch(
                f"branch.{number}",
                start,
                end,
                z_pu=complex(r, x),
                y_pu=complex(0, b),
                ratio=tap or 1.0,
                shift_deg=shift,
                rating_mva=rating if 0 < rating < math.inf else None,
                in_service=on,
            )

    def loads(self) -> Iterator[el.Injection]:
        for bus, on, p, q in _rows(self.case.bus, "PD QD", self.names, self.connected):
            if p or q:
                kva, law = complex(p * 1e3, q * 1e3), self.case.load_law
                yield el.Injection(f"load.{bus}", bus, TO_GROUND, (kva,), law=law, in_service=on)

    def shunts(self) -> Iterator[el.Shunt]:
        for bus, on, g, b, kv in _rows(self.case.bus, "GS BS BASE_KV", self.names, self.connected):
            if g or b:
                siemens = complex(g, b) / (kv or 1.0) / (kv or 1.0)
                yield el.Shunt(f"shunt.{bus}", bus, (1,), ((siemens,),), in_service=on)

    def generators(self) -> Iterator[el.Injection | el.Source]:
        at, lines = self.gen_bus, len(self.case.dcline["PF"])
        counts = {"generator": len(at) - 2 * lines, "dcline_from": lines, "dcline_to": lines}
        names = [f"{kind}.{row + 1}" for kind, count in counts.items() for row in range(count)]
        holds = np.isin(self.bus_type[at], (BUS_TYPES["PV"], BUS_TYPES["REF"])) | self.is_terminal
        shares = np.bincount(at)[at] > 1
        roles = self.gen_on, holds, shares, self._sources()
        voltage = self._set_points(), self.case.bus["VA"][at]
        rows = _rows(self.gen, "PG QG QMIN QMAX", np.array(names), self.names[at], *roles, *voltage)
        for name, bus, on, regulates, shared, source, vm, va, p, q, low, high in rows:
            limits: dict[str, Any] = {"q_min_kvar": _kilo(low), "q_max_kvar": _kilo(high)}
            if source:
                sharing = {"shares_q": True, **limits} if shared else {}
                yield el.Source(name, bus, (1,), (vm,), (va,), **sharing)
                continue
            control = {"vm_set_pu": vm, **limits} if regulates and (on or vm > 0) else {}
            kva = complex(0 - p * 1e3, 0 - q * 1e3)
            yield el.Injection(name, bus, TO_GROUND, (kva,), in_service=on, **control)

    def _set_points(self) -> Floats:
        """The last generator in service at a bus sets the voltage for all of them.

        A DC terminal does so only where none of the case's own generators holds it.
        """
        own, at = self.gen["VG"], self.gen_bus
        regulating = np.isin(self.case.bus["BUS_TYPE"][at], (BUS_TYPES["PV"], BUS_TYPES["REF"]))
        held = flags_at(len(self.names), at[self.gen_on & regulating & ~self.is_terminal])
        setting = self.gen_on & ~(self.is_terminal & held[at])
        last = np.full(len(self.names), -1)
        np.maximum.at(last, at[setting], np.flatnonzero(setting))
        setter = last[self.gen_bus]
        return np.where(setter < 0, own, own[setter])

    def _sources(self) -> Flags:
        """The first generator in service at each reference bus.

        An island with no such generator takes its first PV bus that has one as the reference.
        """
        running = np.flatnonzero(self.gen_on)
        buses, first = np.unique(self.gen_bus[running], return_index=True)
        kind = self.bus_type[buses]
        edges = self.start[self.branch_on], self.end[self.branch_on]
        island = components(len(self.names), *edges)[buses]
        reference = kind == BUS_TYPES["REF"]
        fallback = np.flatnonzero((kind == BUS_TYPES["PV"]) & ~np.isin(island, island[reference]))
        reference[fallback[np.unique(island[fallback], return_index=True)[1]]] = True
        if not reference.any():
            raise InputError("no reference or PV bus has a generator in service")
        return np.isin(np.arange(len(self.gen_bus)), running[first[reference]])
