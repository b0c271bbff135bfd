"""Thin SCADA and PMUs on MATPOWER's cases, with PYPOWER's power flow as the truth.

A *channel* is a quantity and a place, such as `("p", "from")`. A choice of meters gives each
channel the numbers of its buses or live branches.
"""

import numpy as np
import pandas as pd
from pypower.api import makeYbus
from pypower.idx_brch import BR_STATUS, F_BUS, T_BUS
from pypower.idx_bus import BASE_KV, BUS_I, BUS_TYPE, PD, QD, REF, VA, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from benchmarks.campaigns.problem import Problem
from tests.peers import matpower

Channel = tuple[str, str]
Meters = dict[Channel, np.ndarray]

BASE_MVA = 100.0
# What is metered, the readings for each unknown, and the voltmeters as a share of buses or a count.
PLANS = {
    "r1.2": ("both", 1.2, 0.1),
    "r1.5": ("both", 1.5, 0.3),
    "r2.5": ("both", 2.5, 0.3),
    "v3": ("both", 1.6, 3),
    "flows": ("flows", 1.5, 0.1),
    "inj": ("injections", 0, 0.1),
    "inj3": ("injections", 0, 3),
    "amps": ("ammeters", 1.6, 0.3),
}
_BY_INJECTION = 0.3  # the share of a spanning tree's branches seen through a bus's injection
_KINDS = {"vm": "vm_pu", "va": "va_deg", "p": "p_mw", "q": "q_mvar", "i": "i_a", "ia": "ia_deg"}


class Grid:
    def __init__(self, name: str) -> None:
        self.name, self.path = name, matpower.path(name)
        case = matpower.solved(name)
        if case["baseMVA"] != BASE_MVA:
            raise ValueError(f"{name}: the campaigns need a base of {BASE_MVA:g} MVA")
        bus, gen = case["bus"], case["gen"]
        self.live = np.flatnonzero(case["branch"][:, BR_STATUS])
        branch = case["branch"][self.live]
        self.names, self.kv = bus[:, BUS_I].astype(int), bus[:, BASE_KV]
        self.voltage = bus[:, VM] * np.exp(1j * np.deg2rad(bus[:, VA]))
        generates = np.isin(self.names, gen[gen[:, GEN_STATUS] > 0, GEN_BUS])
        self.fed = bus[:, [PD, QD]].any(axis=1) | generates
        self.slack = int(np.argmax(bus[:, BUS_TYPE] == REF))
        start, end = (self.numbers(branch[:, side].astype(int)) for side in (F_BUS, T_BUS))
        self.bus_at = {"bus": np.arange(len(bus)), "from": start, "to": end}
        bus[:, BUS_I], branch[:, F_BUS], branch[:, T_BUS] = self.bus_at.values()
        injected, at_start, at_end = map(csr_array, makeYbus(BASE_MVA, bus, branch))
        self._admittance = {"bus": -injected, "from": at_start, "to": at_end}

    def numbers(self, names: np.ndarray) -> np.ndarray:
        return pd.Index(self.names).get_indexer(names)

    def plans(self) -> list[str]:
        """A case with no base voltages has no amperes."""
        return [plan for plan in PLANS if plan != "amps" or self.kv.all()]

    def channels(self, voltage: np.ndarray) -> dict[Channel, np.ndarray]:
        """What every meter would read at these voltages, in per unit and radians."""
        found = {("vm", "bus"): np.abs(voltage), ("va", "bus"): np.angle(voltage)}
        for place, admittance in self._admittance.items():
            current = admittance @ voltage
            power = voltage[self.bus_at[place]] * current.conj()
            found["p", place], found["q", place] = power.real, power.imag
            found["i", place], found["ia", place] = np.abs(current), np.angle(current)
        return found

    def estimates(self, table: pd.DataFrame, voltage: np.ndarray) -> pd.Series:
        """What the rows of a problem's table would read at these voltages."""
        channels, groups = self.channels(voltage), table.groupby(["quantity", "place"])
        return pd.concat(rows.unit * channels[channel][rows.number] for channel, rows in groups)

    def problem(self, meters: Meters, rng: np.random.Generator) -> Problem:
        true, phasors = self.channels(self.voltage), ("va", "bus") in meters
        parts = [
            self._rows(channel, at, true, phasors) for channel, at in meters.items() if len(at)
        ]
        table = pd.concat(parts, ignore_index=True).astype({"terminal": "Int64"})
        table["value"] = table.true + table.sigma * rng.normal(size=len(table))
        table["id"] = [f"m{k}" for k in range(len(table))]
        conductors = pd.MultiIndex.from_product([self.names.astype(str), [""]])
        return Problem(self.path, table, pd.Series(np.abs(self.voltage), conductors))

    def _rows(
        self, channel: Channel, at: np.ndarray, true: dict[Channel, np.ndarray], phasors: bool
    ) -> pd.DataFrame:
        """SCADA reads to 1% and 0.5 MW, and volts to 0.4%. A PMU reads volts to 0.1%."""
        quantity, place = channel
        size = true["i", place][at]
        match quantity:
            case "vm":
                unit, sigma = 1.0, 0.001 if phasors else 0.004
            case "va":
                unit, sigma = 180 / np.pi, np.deg2rad(0.05)
            case "i":
                unit = 1e3 * BASE_MVA / 3**0.5 / self.kv[self.bus_at[place][at]]
                sigma = 0.003 * size + 0.001 if phasors else 0.01 * size + 0.005
            case "ia":
                unit, sigma = 180 / np.pi, np.minimum(0.003 + 0.001 / np.maximum(size, 1e-9), 1.0)
            case _:
                apparent = np.hypot(true["p", place], true["q", place])[at]
                unit, sigma = BASE_MVA, 0.01 * apparent + 0.005
        prefix, names = ("bus", self.names) if place == "bus" else ("branch", self.live + 1)
        return pd.DataFrame(
            {
                "kind": _KINDS[quantity],
                "element": [f"{prefix}.{name}" for name in names[at]],
                "terminal": {"from": 1, "to": 2}.get(place),
                "true": true[channel][at] * unit,
                "sigma": sigma * unit,
                "quantity": quantity,
                "place": place,
                "number": at,
                "unit": unit,
            }
        )


def thin_scada(grid: Grid, plan: str, seed: int) -> Problem:
    rng, buses = np.random.default_rng(seed), len(grid.names)
    metered, redundancy, voltmeters = PLANS[plan]
    count = max(1, int(voltmeters * buses)) if voltmeters < 1 else int(voltmeters)
    meters = {("vm", "bus"): rng.choice(buses, count, replace=False)}
    if metered == "injections":
        meters["p", "bus"] = meters["q", "bus"] = np.flatnonzero(grid.fed)
    else:
        meters |= _flow_meters(grid, metered, (redundancy * (2 * buses - 1) - count) / 2, rng)
    return grid.problem(meters, rng)


def pmus(grid: Grid, buses: np.ndarray, seed: int) -> Problem:
    """Phasors at the buses of these numbers. With no base voltages, P and Q stand for currents."""
    meters = {("vm", "bus"): buses, ("va", "bus"): buses}
    places = {side: np.flatnonzero(np.isin(grid.bus_at[side], buses)) for side in ("from", "to")}
    for place, at in {**places, "bus": buses[grid.fed[buses]]}.items():
        meters |= {(quantity, place): at for quantity in (("i", "ia") if grid.kv.all() else "pq")}
    return grid.problem(meters, np.random.default_rng(seed))


def _flow_meters(grid: Grid, metered: str, pairs: float, rng: np.random.Generator) -> Meters:
    """Observable by construction: each branch of a random spanning tree has its flow read, or its
    child's injection. Random others make up `pairs` of readings, zero injections among them.
    """
    branches, injections = len(grid.live), grid.fed & (metered != "flows")
    children, tree = _spanning_tree(grid, rng)
    by_injection = (rng.random(len(children)) < _BY_INJECTION) & (metered != "flows")
    read = np.zeros(2 * branches + len(grid.names), dtype=bool)  # from ends, to ends, then buses
    read[tree[~by_injection] + branches * rng.integers(0, 2, (~by_injection).sum())] = True
    read[2 * branches + children[by_injection & grid.fed[children]]] = True
    spare = np.flatnonzero(~read & np.r_[np.ones(2 * branches, dtype=bool), injections])
    more = max(0, int(pairs - read.sum() - (~grid.fed).sum()))
    ammeters = np.empty(0, dtype=int)
    if metered == "ammeters":
        ammeters = rng.permutation(spare[spare < 2 * branches])[: 2 * more]
    else:
        read[rng.permutation(spare)[:more]] = True
    places = zip(("from", "to", "bus"), np.split(read, [branches, 2 * branches]), strict=True)
    meters = {(quantity, place): np.flatnonzero(on) for place, on in places for quantity in "pq"}
    meters["i", "from"] = ammeters[ammeters < branches]
    meters["i", "to"] = ammeters[ammeters >= branches] - branches
    return meters


def _spanning_tree(grid: Grid, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each bus but the slack, and the branch to its parent."""
    start, end, count = grid.bus_at["from"], grid.bus_at["to"], len(grid.names)
    weights = rng.random(len(start)) + 1
    between = {frozenset(ends): k for k, ends in enumerate(zip(start, end, strict=True))}
    single = np.array(list(between.values()))  # the last of any that are in parallel
    ends = start[single].astype(np.int32), end[single].astype(np.int32)
    tree = minimum_spanning_tree(csr_array((weights[single], ends), (count, count)))
    order, parents = breadth_first_order(tree, grid.slack, directed=False)
    return order[1:], np.array([between[frozenset((bus, parents[bus]))] for bus in order[1:]])
