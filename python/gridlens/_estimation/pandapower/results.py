"""A result as pandapower's res_*_est tables."""

from collections.abc import MutableMapping
from typing import Any

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes, Floats, Ints, Names
from gridlens._estimation.solved import Fit
from gridlens._io.formats.pandapower.net import SIDES, SWITCHED, Net
from gridlens._io.formats.pandapower.transformers import three_winding
from gridlens._network import elements as el
from gridlens._network.circuit import Circuit

Columns = dict[str, Floats]


def write_results(target: MutableMapping[str, Any], net: Net, fit: Fit) -> None:
    """`net` has the tables of `target`."""
    for kind, columns in _result_tables(net, fit).items():
        index = target[kind].index if kind in target else None
        target[f"res_{kind}_est"] = pd.DataFrame(columns, index=index, dtype=float, copy=True)


@np.errstate(all="ignore")
def _result_tables(net: Net, fit: Fit) -> dict[str, Columns]:
    terminals = _Terminals(fit)
    tables = {kind: _branches(net, terminals, kind) for kind in SIDES if kind != "tcsc"}
    shunts = terminals.of(net["shunt"].names, 1)[:, 0]
    tables["shunt"] = {
        **_power(terminals.mva[shunts]),
        "vm_pu": np.abs(terminals.bus_voltage[net.buses("shunt")]),
    }
    return {"bus": _buses(net, fit, terminals), **tables, "switch": _switches(net, terminals)}


class _Terminals:
    """The power, current and voltage at each terminal of each element. NaN is a dead voltage."""

    def __init__(self, fit: Fit) -> None:
        self.circuit = circuit = fit.circuit
        flows, stamps, count = fit.flows, circuit.stamps, len(circuit.terminal_node)
        self.mva = np.where(stamps.terminal_closed, flows.terminal_powers()[:count], 0)
        self.mva *= circuit.model.base_mva
        self.ka = np.where(stamps.terminal_closed, abs(flows.terminal_currents()[:count]), 0)
        self.ka *= circuit.bases.amps[stamps.terminal_bus] / 1e3
        solved = flows.node_voltages()[: circuit.node_count]  # an open breaker's ends may have none
        voltage = np.pad(solved, (0, circuit.node_count - len(solved)), constant_values=np.nan)
        voltage[~circuit.live] = np.nan
        self.bus_voltage, self.voltage = voltage, voltage[circuit.terminal_node]
        wired = np.flatnonzero(stamps.terminal_conductor == 1)
        self._index = np.zeros((len(circuit.element_names), 3), dtype=np.int64)
        self._index[stamps.terminal_element[wired], stamps.terminal_number[wired] - 1] = wired

    def of(self, names: Names, terminals: int) -> Ints:
        return self._index[self.circuit.targets(names.tolist()), :terminals]


def _power(mva: Complexes, side: str = "") -> Columns:
    return {f"p{side}_mw": mva.real + 0.0, f"q{side}_mvar": mva.imag + 0.0}


def _voltage(voltage: Complexes, side: str = "") -> Columns:
    return {f"vm{side}_pu": np.abs(voltage), f"va{side}_degree": np.angle(voltage, deg=True)}


def _buses(net: Net, fit: Fit, terminals: _Terminals) -> Columns:
    """As in pandapower, a bus's power includes that of its shunts."""
    circuit, count = terminals.circuit, len(net["bus"])
    mva = fit.flows.node_powers()[:count] * circuit.model.base_mva
    at = first_terminals(circuit, "shunt.")
    np.add.at(mva, circuit.stamps.terminal_bus[at], terminals.mva[at])
    return _voltage(terminals.bus_voltage[:count]) | _power(mva)


def first_terminals(circuit: Circuit, *marks: str) -> Ints:
    """Of the elements that have one of these marks in their names."""
    stamps, names = circuit.stamps, circuit.element_names.tolist()
    marked = [k for mark in marks for k, name in enumerate(names) if mark in name]
    first = (stamps.terminal_number == 1) & (stamps.terminal_conductor == 1)
    return np.flatnonzero(first & np.isin(stamps.terminal_element, marked))


def _branches(net: Net, terminals: _Terminals, kind: str) -> Columns:
    table, sides = net[kind], [f"_{side}" for side in SIDES[kind]]
    at = terminals.of(table.names, len(sides))
    mva, ka, voltage = terminals.mva[at], terminals.ka[at], terminals.voltage[at]
    idle = ~table.flags("in_service", True)  # pandapower shows the voltages of their buses
    voltage[idle] = terminals.bus_voltage[net.ends(kind)[idle]]
    columns: Columns = {}
    for side, power in zip(sides, mva.T, strict=True):
        columns |= _power(power, side)
    columns |= _power(mva.sum(axis=1), "l")
    columns |= {f"i{side}_ka": current for side, current in zip(sides, ka.T, strict=True)}
    if kind == "impedance":
        return columns
    if kind == "line":
        columns["i_ka"] = ka.max(axis=1)
    for side, phasor in zip(sides, voltage.T, strict=True):
        columns |= _voltage(phasor, side)
    if kind == "trafo3w":
        star = _star_voltage(net, terminals.circuit, mva, voltage)
        columns |= reversed(_voltage(star, "_internal").items())
        load = (abs(mva) / np.stack([table.given(f"sn{s}_mva") for s in sides], axis=1)).max(axis=1)
    elif kind == "trafo":
        load = abs(mva).max(axis=1) / table.given("sn_mva")
    else:
        load = columns["i_ka"] / table.given("max_i_ka")
    columns["loading_percent"] = 100 * load / table.numbers("df", 1) / table.numbers("parallel", 1)
    return columns


def _star_voltage(net: Net, circuit: Circuit, mva: Complexes, voltage: Complexes) -> Complexes:
    """Of three-winding transformers, on the base of the high-voltage bus."""
    windings, star = three_winding(net)
    bus_kv = net.bus_kv[net.ends("trafo3w")[:, 0]]
    units = map(circuit.model.find, net["trafo3w"].names)
    taps = [unit.windings[0].tap for unit in units if isinstance(unit, el.Transformer)]
    turns = bus_kv / (windings.kv[:, 0] * taps)
    outer = voltage[:, 0] * turns * np.exp(1j * np.deg2rad(windings.shift_deg[:, 0]))
    current = (mva[:, 0] / windings.mva[:, 0] / outer).conj() - star.outer[:, 0] * outer
    inner = outer - star.arms[:, 0] * current
    return np.asarray(inner * net["trafo3w"].given("vn_hv_kv") / bus_kv)


def _switches(net: Net, terminals: _Terminals) -> Columns:
    switch, couplers = net["switch"], net.couplers()[0]
    at = terminals.of(switch.names[couplers], 2)
    ka, mva = np.zeros(len(switch)), np.full((len(switch), 2), complex(np.nan, np.nan))
    ka[couplers], mva[couplers] = terminals.ka[at].max(axis=1), terminals.mva[at]
    for kind in SWITCHED.values():
        switches, branches, side = net.switches_on(kind)
        ends = terminals.of(net[kind].names, len(SIDES[kind]))
        own = ends[branches, side]
        largest = terminals.ka[ends[branches]].max(axis=1) if kind == "line" else terminals.ka[own]
        # An end that is open in the result is so at its switch, unless `net` has another cause.
        otherwise = switch.flags("closed", True)[switches] & ~net.closed_ends(kind)[branches, side]
        closed = terminals.circuit.stamps.terminal_closed[own] | otherwise
        ka[switches] = np.where(closed, largest, 0)
    return {
        "i_ka": ka,
        "loading_percent": 100 * ka / switch.given("in_ka"),
        **_power(mva[:, 0], "_from"),
        **_power(mva[:, 1], "_to"),
    }
