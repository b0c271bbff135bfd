"""Meter plans for `simulate`: ready-made, or placed for a purpose, and what they cost.

A plan is a DataFrame with the columns id, kind, element, terminal, phase, accuracy_percent and
device. With its defaults each makes its network observable alone. Ids differ, so `pd.concat` joins
them.
"""

from collections.abc import Iterable
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from gridlens._analysis.placement import budget, costing, covering, reinforcing
from gridlens._analysis.placement import devices as dev
from gridlens._analysis.placement.prices import Prices, load_prices
from gridlens._analysis.placement.study import Plan
from gridlens._analysis.subsystems.tree import Tree
from gridlens._arguments import require_choice, require_share
from gridlens._errors import InputError, shortlist
from gridlens._measurements.reading import Measurements
from gridlens._network import elements as el
from gridlens._network.network import Network, circuit_of
from gridlens._network.sites import Sites, at
from gridlens._report.document import Report
from gridlens._report.placement import placement_report

__all__ = [
    "bill",
    "cost",
    "cost_curve",
    "fewest_pmus",
    "for_budget",
    "full",
    "hybrid",
    "junctions",
    "largest_loads",
    "pmu",
    "pseudo_loads",
    "report",
    "scada",
]


# Accuracy in percent, as three sigma.
_VOLTMETER = 0.5
_POWER_METER = 2.0
_REFERENCE = 0.01


def full(network: Network) -> pd.DataFrame:
    """Every voltage magnitude, and P and Q of every load, generator, source and terminal."""
    sites = Sites(circuit_of(network))
    parts = _scada(sites.nodes, sites.load_phases, sites.terminals)
    return dev.plan_of("full", [*parts, _reference(sites)])


def scada(network: Network) -> pd.DataFrame:
    """Voltage at sources and generators; P and Q of each loaded bus and at each terminal 1."""
    sites = Sites(circuit_of(network))
    nodes, loads, terminals = sites.nodes, sites.load_phases, sites.terminals
    supplied = at(nodes, loads["bus"][~loads["load"]])
    parts = _scada(supplied, nodes[nodes["loaded"]], terminals[terminals["terminal"] == 1])
    return dev.plan_of("scada", [*parts, _reference(sites)])


def pmu(network: Network, buses: Iterable[str | int] | None = None) -> pd.DataFrame:
    """Phasors of the voltage at `buses`, and of each branch's and injection's current there.

    The default, which is observable, is every bus with a load, generator or source. A bus with no
    base voltage has no amperes, so P and Q stand in for its currents.
    """
    sites = Sites(circuit_of(network))
    usual = sites.load_phases["bus"].to_numpy()
    chosen = usual if buses is None else sites.circuit.bus_numbers(buses)
    return dev.plan_of("pmu", [dev.pmus(sites, chosen)])


def hybrid(
    network: Network, metered: float | Iterable[str | int] = 0.2, *, forecasts: bool = True
) -> pd.DataFrame:
    """A PMU at each source, smart meters on generators and some loads, and forecasts.

    `metered` says which loads have their voltage, P and Q read: a share of them, largest first, or
    a list of their buses. Without `forecasts` the others get no rows, which is what `track` takes.
    """
    sites = Sites(circuit_of(network))
    return dev.plan_of("hybrid", dev.hybrid_rows(sites, _chosen_loads(sites, metered), forecasts))


def largest_loads(network: Network, *, forecasts: bool = True) -> pd.DataFrame:
    """As `hybrid`, with a smart meter at each bus that generates or has an unusually large load.

    That is a rated P above the median plus one standard deviation, over the loaded buses.
    """
    sites = Sites(circuit_of(network))
    loads = sites.load_phases.assign(
        p=sites.circuit.load_phases.power.real[sites.load_phases.index]
    )
    by_bus = loads[loads["load"] & (loads["rated"] > 0)].groupby("bus")["p"].sum()
    # The margin keeps rounding from telling equal loads apart.
    large = by_bus > (by_bus.median() + by_bus.std()) * (1 + 1e-9)
    chosen = loads["bus"].isin(by_bus.index[large | (by_bus < 0)]) | dev.beside_generators(sites)
    return dev.plan_of("loads", dev.hybrid_rows(sites, chosen, forecasts))


def junctions(
    network: Network, *, device: Literal["pmu", "smart_meter"] = "pmu", forecasts: bool = True
) -> pd.DataFrame:
    """A PMU at each source of a radial network, and a `device` at each junction and feeder end.

    SubsystemEstimator needs PMUs. A smart meter needs a load or generator, so a bus with neither
    gets a voltmeter. Those at other buses are forecast, or without `forecasts` get no rows.
    """
    require_choice("device", device, dev.PMU, dev.SMART_METER)
    sites = Sites(circuit_of(network))
    tree, loads = Tree(sites.circuit), sites.load_phases
    buses = np.unique(np.concatenate([tree.sources, tree.junctions, tree.leaves]))
    phasors = buses if device == dev.PMU else tree.sources
    rest = np.setdiff1d(buses, phasors)
    parts = [
        dev.pmus(sites, phasors),
        dev.smart_meters(sites, rest),
        dev.voltmeters(sites, np.setdiff1d(rest, loads["bus"])),
    ]
    if forecasts:
        parts.append(dev.forecasts_of(loads[~loads["bus"].isin(buses)]))
    return dev.plan_of("junctions", parts)


def pseudo_loads(network: Network) -> pd.DataFrame:
    """A forecast of each load's P and Q, with voltage, P and Q read at sources and generators."""
    sites = Sites(circuit_of(network))
    loads = sites.load_phases
    supply = loads[~loads["load"]]
    parts = _scada(at(sites.nodes, supply["bus"]), supply)
    return dev.plan_of(
        "pseudo", [*parts, dev.forecasts_of(loads[loads["load"]]), _reference(sites)]
    )


def fewest_pmus(
    network: Network,
    *,
    zero_injections: bool = True,
    installed: Iterable[str | int] = (),
    buses: Iterable[str | int] | None = None,
    time_limit: float = 60.0,
) -> pd.DataFrame:
    """The fewest PMUs that make the network observable with no other reading.

    They join the PMUs at the buses `installed`, and go only at `buses` if those are given. After
    `time_limit` seconds the best choice so far is taken, with a GridlensWarning. More are added
    wherever three sigma of a voltage would be over 0.05 pu.
    """
    if not (isinstance(time_limit, Real) and time_limit > 0):
        raise InputError(f"time_limit must be a positive number of seconds, not {time_limit!r}")
    sites = Sites(circuit_of(network))
    there = sites.circuit.bus_numbers(installed)
    allowed = sites.nodes["bus"].to_numpy() if buses is None else sites.circuit.bus_numbers(buses)
    chosen = covering.fewest_buses(sites, allowed, there, bool(zero_injections), time_limit)
    chosen = reinforcing.reinforced(sites, chosen, allowed)
    old = dev.pmus(sites, there).assign(device=dev.EXISTING)
    return dev.plan_of("fewest", [old, dev.pmus(sites, chosen)])


def for_budget(
    network: Network,
    meters: int | None = None,
    *,
    money: float | None = None,
    existing: Measurements | None = None,
    devices: str | Iterable[str] = "smart_meter",
    buses: Iterable[str | int] | None = None,
    prices: Prices = None,
    forecasts: bool = True,
) -> pd.DataFrame:
    """Add the meters that lower the voltages' uncertainty most, one at a time.

    It stops at `meters` more, or when the plan's cost would pass `money`. Each is one of `devices`
    ("smart_meter", "voltmeter", "pmu") at one of `buses`. The start is the `existing` table, with
    `forecasts` of the powers that it leaves unread, or else a PMU at each source and smart
    meters at generators. The column `step` is 0 for that start, and numbers the new meters.
    """
    circuit = circuit_of(network)
    start = None if existing is None else Plan.read(circuit, existing)
    listed = load_prices(prices)
    return budget.place(circuit, meters, money, start, devices, buses, listed, forecasts)


def bill(network: Network, plan: Measurements, prices: Prices = None) -> pd.DataFrame:
    """A row for each device to buy, with its step, bus, device and cost.

    `prices` is a price list's path, or a dict of devices to prices. The default is the example.
    """
    return costing.bill_of(Plan.read(circuit_of(network), plan), load_prices(prices))


def cost(network: Network, plan: Measurements, prices: Prices = None) -> float:
    """The total of `bill`."""
    return costing.total(bill(network, plan, prices)["cost"])


def cost_curve(network: Network, plan: Measurements, prices: Prices = None) -> pd.DataFrame:
    """The cost, and the sigmas that an estimate would have, after each `step` of a plan.

    A plan with no such column gives one row.
    """
    return costing.curve_of(Plan.read(circuit_of(network), plan), load_prices(prices))[0]


def report(network: Network, plan: Measurements, prices: Prices = None) -> Report:
    """The page of `gridlens place`: the meters on a map, their cost, and the accuracy they give."""
    read, listed = Plan.read(circuit_of(network), plan), load_prices(prices)
    curve, sigmas = costing.curve_of(read, listed)
    return placement_report(read, costing.bill_of(read, listed), curve, sigmas, listed)


def _scada(voltages: pd.DataFrame, *powers: pd.DataFrame) -> list[pd.DataFrame]:
    flows = [dev.rows(dev.SCADA, places, dev.POWER, _POWER_METER) for places in powers]
    return [dev.rows(dev.SCADA, voltages, dev.VOLTAGE, _VOLTMETER), *flows]


def _chosen_loads(sites: Sites, metered: float | Iterable[str | int]) -> "pd.Series[bool]":
    loads = sites.load_phases
    if isinstance(metered, Iterable) and not isinstance(metered, str):
        buses = sites.circuit.bus_numbers(metered)
        if len(bare := np.setdiff1d(buses, loads["bus"][~loads["source"]])):
            names = shortlist(sites.circuit.bus_names[bare])
            raise InputError(f"there is no load or generator to meter at bus {names}")
        return loads["bus"].isin(buses)
    share = require_share("metered, if not a list of buses,", metered)
    sizes = loads[loads["load"]].groupby("element", sort=False)["rated"].sum()
    return loads["element"].isin(sizes.nlargest(int(np.ceil(round(share * len(sizes), 9)))).index)


def _reference(sites: Sites) -> pd.DataFrame:
    """The angles at the bus of each source that has an impedance.

    With no angle read, an estimate gives that bus the source's own angles. The truth has them
    behind the impedance, so the two would differ by the drop across it.
    """
    soft = [source.name for source in sites.circuit.model.all_of(el.Source) if any(source.z_ohm)]
    places = sites.load_phases[sites.load_phases["element"].isin(soft)]
    return dev.rows(dev.SCADA, places, ("va_deg",), _REFERENCE)
