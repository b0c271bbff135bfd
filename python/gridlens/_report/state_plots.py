"""The map, the loading and the residuals of one snapshot."""

import numpy as np

from gridlens._arrays import Floats
from gridlens._estimation.result import fit_of
from gridlens._estimation.violations import OVERLOAD, OperatingLimits
from gridlens._measurements.kinds import Kind, each_named
from gridlens._network.circuit import Circuit
from gridlens._report.chart import Chart, ticks
from gridlens._report.document import Plot
from gridlens._report.findings import Findings
from gridlens._report.highlights import branch_sizes
from gridlens._report.network_map import NetworkMap
from gridlens._report.scale import Scale
from gridlens._report.violation_text import RangeCheck, are_probable, claim

_MOST_MARKED = 25  # suspects; one gross error can raise hundreds of residuals
_WIDEST_RESIDUAL = 30.0
_MOST_DOTS = 600


def voltage_map(circuit: Circuit, magnitudes: Floats) -> NetworkMap:
    """Shaded by each bus's voltage furthest from 1 pu. A row of `magnitudes` is a snapshot."""
    low, high = np.full((2, len(circuit.bus_names)), np.nan)
    np.fmin.at(low, circuit.node_bus, np.fmin.reduce(magnitudes))
    np.fmax.at(high, circuit.node_bus, np.fmax.reduce(magnitudes))
    furthest = np.asarray(np.where(1 - low > high - 1, low, high), dtype=float)
    drawing = NetworkMap(circuit)
    if not np.isnan(low).all():
        drawing.shade(furthest, Scale.about_nominal("voltage (pu)", furthest))
        lowest = np.nanargmin(low)
        drawing.mark(np.array([lowest]), "down", f"lowest voltage, {low[lowest]:.4f} pu")
    return drawing


def mark_overloads(drawing: NetworkMap, check: RangeCheck) -> None:
    rows = check.of_kind(OVERLOAD)
    overloaded = rows["element"][are_probable(rows)].tolist()
    notes = [f"{name} {claim(OVERLOAD, True, past=check.past)}" for name in overloaded]
    drawing.mark(drawing.buses_of(overloaded), "up", "overload", notes)


def state_map(found: Findings, check: RangeCheck) -> Plot:
    result = found.result
    circuit = fit_of(result).circuit
    shown = circuit.live_phases
    drawing = voltage_map(circuit, np.where(shown, np.abs(result.voltage), np.nan)[None])
    suspects = found.suspects.head(_MOST_MARKED)
    notes = [f"reading {name}, {kind}" for name, kind in suspects[["id", "kind"]].to_numpy()]
    buses = drawing.buses_of(suspects["element"], suspects["terminal"])
    drawing.mark(buses, "circle", "suspect reading", notes)
    notes = [f"{name} is set wrongly" for name in found.devices]
    drawing.mark(drawing.buses_of(found.devices), "diamond", "wrong switch or tap", notes)
    places = list(found.model)[:_MOST_MARKED]
    notes = [found.model[name] for name in places]
    drawing.mark(drawing.buses_of(places), "square", "wrong load or impedance", notes)
    mark_overloads(drawing, check)
    unseen = np.unique(circuit.node_bus[shown & np.isnan(result.voltage)])
    drawing.mark(unseen, "right", "not observable")
    caption = "A bus has the colour of its phase furthest from 1 pu." * (not circuit.model.balanced)
    return drawing.plot("Network", caption)


def loading_plot(found: Findings, limits: OperatingLimits) -> Plot | str:
    branches = found.result.branches
    sizes, rated = branch_sizes(branches)
    worst = np.sort(sizes.groupby(branches["element"]).max().dropna().to_numpy(np.float64))[::-1]
    if not len(worst):
        return ""
    up = ticks(0, max(worst[0], 100 if rated else 1), least_step=0.1)
    chart = Chart.numbered(ticks(0, len(worst), least_step=1), up)
    chart.steps("a", worst.astype(np.float64))
    caption = "No branch has a rating."
    if rated:
        limit = limits.max_loading_percent
        if limit <= up[-1]:
            chart.level("b", limit)
        caption = f"{(worst > limit).sum():,} of {len(worst):,} rated branches are over {limit:g}%."
    drawing = chart.svg("branches, heaviest first", "loading (%)" if rated else "flow (kVA)")
    return Plot("loading", "Loading", drawing, f"{caption} Each counts by its heaviest conductor.")


def residual_plot(found: Findings) -> Plot | str:
    rows = found.readings
    sizes = (rows["residual"] / rows["sigma"].where(rows["sigma"] > 0)).to_numpy(float)
    if not np.isfinite(sizes).any():
        return ""
    largest = np.nanmax(np.abs(sizes))
    reach = np.clip(largest, 4, _WIDEST_RESIDUAL)
    chart = Chart.numbered(ticks(0, len(rows), least_step=1), ticks(-reach, reach, least_step=1))
    x = np.arange(1.0, len(rows) + 1)
    style = "dots" if len(rows) <= _MOST_DOTS else "specks"
    for name, css_class, trait in (
        ("voltage", "a", Kind.of_voltage),
        ("power", "c", Kind.of_power),
        ("current", "other", Kind.of_current),
    ):
        own = each_named(rows["kind"], trait)
        if np.isfinite(sizes[own]).any():
            chart.segments(f"{style} {css_class}", x[own], sizes[own], x[own], sizes[own])
            chart.key(css_class, name)
    if len(blamed := found.blamed):
        chart.segments("flagged b", x[blamed], sizes[blamed], x[blamed], sizes[blamed])
        chart.key("b", "suspect")
    for level in (-3, 3):
        chart.level("other", level)
    caption = "Nearly all good readings lie between the dashed lines, at three sigma."
    if largest > reach:
        caption += " Those off the scale are drawn at its edge."
    drawing = chart.svg("readings, in the table's order", "residual (sigmas)")
    return Plot("residuals", "Residuals", drawing, caption)
