"""The plan that lowers the voltages' uncertainty most for a number of meters or a sum of money."""

from collections.abc import Iterable
from itertools import count

import numpy as np
import pandas as pd

from gridlens._analysis.placement import devices as dev
from gridlens._analysis.placement.costing import bill_of
from gridlens._analysis.placement.greedy import ROUNDING, Offer, choose
from gridlens._analysis.placement.prices import PriceList, require_money
from gridlens._analysis.placement.study import Plan, Study
from gridlens._arguments import require_count
from gridlens._arrays import Flags, Ints, offsets, spread
from gridlens._errors import InputError, shortlist
from gridlens._measurements.columns import ACCURACY, NAMING_COLUMNS
from gridlens._measurements.kinds import Kind
from gridlens._measurements.readings import Part, Quantity
from gridlens._network.circuit import Circuit
from gridlens._network.sites import Sites

_COLUMNS = [*NAMING_COLUMNS, ACCURACY]
_OPTIONAL = ["value", "sigma", "lower", "upper"]


def place(
    circuit: Circuit,
    meters: int | None,
    money: float | None,
    existing: Plan | None,
    devices: str | Iterable[str],
    buses: Iterable[str | int] | None,
    prices: PriceList,
    forecasts: bool,
) -> pd.DataFrame:
    if meters is None and money is None:
        raise InputError("give the budget as a number of meters, a sum of money, or both")
    if meters is not None:
        require_count("meters", meters)
    left = np.inf if money is None else require_money("the budget", money)
    sites = Sites(circuit if existing is None else existing.circuit)
    base = _starting_rows(sites, existing, forecasts)
    start = Plan.read(sites.circuit, base)
    offered = _still_missing(_candidate_rows(sites, devices, buses), start)
    sizes = offered.groupby(["device", "bus"], sort=False).size()
    candidates = sizes.index.to_frame(index=False)
    if money is None and meters is not None and meters > len(candidates):
        raise InputError(f"{meters} meters do not fit: there are places for {len(candidates)}")
    first = _reference_pmus(sites, start, candidates)
    costs = np.zeros(len(candidates))
    if money is not None:
        costs, spent = prices.of(candidates["device"]), bill_of(start, prices)["cost"].sum()
        left -= spent
        if costs[first].sum() > left + ROUNDING:
            raise InputError(
                f"the budget must be at least {prices.show(spent + costs[first].sum())}, for the "
                "meters at the sources and generators; give any that are there already as existing"
            )
    if meters is not None and len(first) > meters:
        raise InputError(f"it takes {len(first)} PMU at the sources before any other is of use")

    rows = _join([base, dev.with_empty_terminals(offered)])
    study = Study(start.circuit, rows, np.arange(len(rows)) < len(base))
    starts = len(base) + offsets(sizes.to_numpy())
    chosen = choose(Offer(study, starts, costs), first, np.inf if meters is None else meters, left)
    step, within = spread(sizes.to_numpy()[chosen])
    added = rows.iloc[starts[chosen][step] + within].assign(step=step + 1)
    added["id"] = _new_ids("budget", len(added), base["id"])
    plan = _join([base.assign(step=0), added])
    used = [name for name in _OPTIONAL if name in plan and plan[name].notna().any()]
    return plan[[*_COLUMNS, *used, "device", "step"]]


def _starting_rows(sites: Sites, existing: Plan | None, forecasts: bool) -> pd.DataFrame:
    if existing is None:
        parts = dev.hybrid_rows(sites, dev.beside_generators(sites), forecasts)
        return dev.plan_of("hybrid", parts)
    existing.require_weights()
    guessed = existing.devices == dev.FORECAST
    rows = existing.rows.assign(device=np.where(guessed, dev.FORECAST, dev.EXISTING).astype(object))
    if not forecasts:
        return rows
    loads = sites.load_phases
    unread = [
        dev.forecasts_of(loads[~loads["source"] & ~_is_read(sites, existing, part)], (kind,))
        for kind, part in zip(dev.POWER, (Part.REAL, Part.IMAGINARY), strict=True)
    ]
    guesses = dev.plan_of("forecast", unread)
    return _join([rows, guesses.assign(id=_new_ids("forecast", len(guesses), rows["id"]))])


def _is_read(sites: Sites, plan: Plan, part: Part) -> Flags:
    """Which load phases have a row for this part of their power, or of their bus's."""
    readings = plan.binding.readings
    row, _ = spread(readings.sizes)
    wanted = (plan.reporting & (readings.part == part))[row]
    loads, nodes = (
        readings.items[wanted & (readings.quantity[row] == quantity)]
        for quantity in (Quantity.LOAD_POWER, Quantity.NODE_POWER)
    )
    own = sites.load_phases.index.to_numpy()
    return np.isin(own, loads) | np.isin(sites.circuit.load_nodes[own, 0], nodes)


def _candidate_rows(
    sites: Sites, devices: str | Iterable[str], buses: Iterable[str | int] | None
) -> pd.DataFrame:
    """The rows of every candidate, with those of each device at each bus together."""
    several = isinstance(devices, Iterable) and not isinstance(devices, str)
    listed = list(devices) if several else [devices]
    if not listed or not all(isinstance(name, str) and name in dev.PLACEABLE for name in listed):
        raise InputError(f"devices are any of {', '.join(dev.PLACEABLE)}, not {devices!r}")
    numbers = sites.nodes["bus"].unique() if buses is None else sites.circuit.bus_numbers(buses)
    parts = [rows(sites, numbers) for name, rows in dev.PLACEABLE.items() if name in listed]
    return pd.concat(part.sort_values("bus", kind="stable") for part in parts)


def _still_missing(offered: pd.DataFrame, start: Plan) -> pd.DataFrame:
    """The offered rows, less the devices that would only repeat rows of `start`."""

    def keys(rows: pd.DataFrame) -> pd.MultiIndex:
        terminal = rows["terminal"].fillna(0).astype(int)
        columns = [rows["kind"], rows["element"].str.lower(), terminal, rows["phase"]]
        return pd.MultiIndex.from_arrays(columns)

    new = offered.assign(new=~keys(offered).isin(keys(start.rows[start.reporting])))
    return offered[new.groupby(["device", "bus"])["new"].transform("any").to_numpy()]


def _reference_pmus(sites: Sites, start: Plan, candidates: pd.DataFrame) -> list[int]:
    """The PMUs that come first: at the source of each island where no angle is read yet.

    Until one is, angles count from the source, and a PMU elsewhere would only move that reference.
    """
    circuit = sites.circuit
    island = np.full(len(circuit.bus_names), -1)
    island[sites.nodes["bus"]] = circuit.island[sites.nodes.index]
    pmus: Ints = candidates["bus"][candidates["device"] == dev.PMU].to_numpy()
    angles = start.buses[start.reporting & start.table.each(Kind.is_angle)]
    sources = np.unique(circuit.load_phases.bus[circuit.reference_loads])
    unreferenced = np.setdiff1d(island[pmus], island[angles[angles >= 0]])
    needed = sources[np.isin(island[sources], unreferenced)]
    if len(barred := np.setdiff1d(needed, pmus)):
        raise InputError(
            "no angle is read yet, so the first PMU goes at the source: add bus "
            f"{shortlist(circuit.bus_names[barred])} to the buses"
        )
    first = (candidates["device"] == dev.PMU) & candidates["bus"].isin(needed)
    return [int(k) for k in np.flatnonzero(first)]


def _join(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


def _new_ids(name: str, size: int, taken: pd.Series) -> list[str]:
    """`name-1` and on, passing over those that an earlier plan has."""
    used = set(map(str, taken))
    free = (label for k in count(1) if (label := f"{name}-{k}") not in used)
    return [next(free) for _ in range(size)]
