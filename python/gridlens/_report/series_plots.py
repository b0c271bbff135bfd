"""The plots of a tracked series: its map, its time plots, and heat maps of its errors."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from gridlens._arrays import Floats, Ints, Names
from gridlens._errors import InputError
from gridlens._estimation.result import fit_of
from gridlens._estimation.tracking.series import Series, history_of
from gridlens._estimation.violations import OVERLOAD
from gridlens._network.circuit import Circuit
from gridlens._report.chart import FULL, WIDTH, Chart, Size, ticks
from gridlens._report.document import Plot
from gridlens._report.heat_map import heat_map, time_ticks
from gridlens._report.scale import Scale
from gridlens._report.spells import moments
from gridlens._report.state_plots import mark_overloads, voltage_map
from gridlens._report.violation_text import RangeCheck, place
from gridlens._simulation.flow_series import FlowSeries

_CLOSEST_TICKS = 0.14  # of the axis
_MOST_DOTS = 200
_MOST_VIOLATIONS = 8  # of each kind
_HOT_RESIDUAL = 5.0  # sigmas
_WITHIN_SCALE = 0.99  # of the errors shown, so that one outlier does not pale the rest


def series_plots(series: Series, check: RangeCheck, truth: FlowSeries | None) -> list[Plot | str]:
    if truth is not None:
        _require_match(series, truth)
    if not series.converged.any():
        return []
    history = history_of(series)
    circuit, magnitude = history.circuit, history.magnitudes()
    extremes = {"highest": np.fmax.reduce(magnitude, 1), "lowest": np.fmin.reduce(magnitude, 1)}
    power = -history.load_powers[:, circuit.load_phases.is_source].sum(axis=1) * circuit.bases.kva
    supply = {"kW": power.real, "kvar": power.imag}
    caption = "A bus has the colour of its voltage furthest from 1 pu, at any time."
    drawing = voltage_map(circuit, magnitude)
    mark_overloads(drawing, check)
    return [
        _violations(series, check),
        drawing.plot("Network", caption),
        _time_plot(series, "Voltage", extremes, "voltage (pu)", 1e-3),
        _time_plot(series, "Supply", supply, "from the sources", 0.1),
        _positions(series, "Taps", series.taps),
        _positions(series, "Capacitors", series.capacitors),
        _residuals(series),
        *([] if truth is None else _errors(series, truth, magnitude)),
    ]


def _require_match(series: Series, truth: FlowSeries) -> None:
    history, true = history_of(series), fit_of(truth[0]).circuit
    if _names(history.circuit) != _names(true):
        raise InputError("the truth is of another network: its conductors or loads differ")
    if len(missing := history.times[truth.times.get_indexer(history.times) < 0]):
        raise InputError(f"the truth has no state at {missing[0]}")


def _names(circuit: Circuit) -> tuple[list[str], list[str]]:
    """Each conductor's bus, and each load phase's element."""
    elements = circuit.element_names[circuit.load_phases.element]
    return list(circuit.bus_names[circuit.node_bus]), list(elements)


def _time_plot(
    series: Series, title: str, lines: dict[str, Floats], unit: str, least_step: float
) -> Plot | str:
    times, drawn = history_of(series).times, np.array(list(lines.values()))
    if np.isnan(drawn).all():
        return ""
    up = ticks(np.nanmin(drawn) - least_step, np.nanmax(drawn) + least_step, least_step)
    return Plot(title.lower(), title, time_chart(times, lines, unit, up))


def time_chart(
    times: pd.Index, lines: dict[str, Floats], unit: str, up: Floats, size: Size = FULL
) -> str:
    """Two lines through time, the first on top, against the ticks `up`."""
    span = times[-1] - times[0]
    x = np.asarray((times - times[0]) / span, dtype=float) if len(times) > 1 else np.zeros(1)
    named = time_ticks(len(times))[:: WIDTH // size.width]
    named = named[np.diff(x[named], prepend=-1) > _CLOSEST_TICKS * WIDTH / size.width]
    chart = Chart(np.append(x[named], 1), [*moments(times, named), ""], up, size)
    for css_class, name in zip("ab", lines, strict=True):
        chart.key(css_class, name)
    for css_class, y in zip("ba", reversed(lines.values()), strict=True):
        chart.segments(css_class, x[:-1], y[:-1], x[1:], y[1:])
        missing = np.isnan(np.pad(y, 1, constant_values=np.nan))
        alone = missing[:-2] & missing[2:]  # which no segment shows
        dotted = alone | (size == FULL and len(times) <= _MOST_DOTS)
        if dotted.any():
            chart.segments(f"dots {css_class}", x[dotted], y[dotted], x[dotted], y[dotted])
    return chart.svg("time", unit)


def _heat(
    series: Series,
    title: str,
    sizes: Floats,
    names: Names,
    colouring: Callable[[Floats], Scale],
    about: str,
) -> Plot:
    times = moments(history_of(series).times, slice(None))
    drawing, notes = heat_map(sizes, names, times, colouring)
    return Plot(title.lower().replace(" ", "_"), title, drawing, f"{about} {notes}".rstrip())


def _hot(unit: str) -> Callable[[Floats], Scale]:
    return lambda cells: Scale.heat(unit, float(np.nanquantile(cells, _WITHIN_SCALE)))


def _positions(series: Series, title: str, rows: pd.DataFrame) -> Plot | str:
    known = rows["position"].where(rows["status"] != "undetermined").to_numpy(float)
    if np.isnan(known).all():
        return ""
    steps = known.reshape(len(history_of(series).times), -1)
    names = rows["element"].to_numpy(object)[: steps.shape[1]]
    scale = Scale.rising("position", np.append(known, np.nanmax(known) + 1), least_step=1)
    about = "Each position that was reported or determined. A colour starts at its left number."
    return _heat(series, title, steps, names, lambda _: scale, about)


def _violations(series: Series, check: RangeCheck) -> Plot | str:
    """A row is a branch, or a bus that is too low or too high: the gravest of each kind."""
    shown, keys = check.worst.groupby("kind").head(_MOST_VIOLATIONS), ["kind", "element"]
    if shown.empty:
        return ""
    history = history_of(series)
    rows = check.rows.merge(shown[keys].reset_index(drop=True).reset_index(), on=keys)
    chances = np.zeros((len(history.times), len(shown)))
    cells = history.times.get_indexer(pd.Index(rows["time"])), rows["index"].to_numpy()
    np.maximum.at(chances, cells, 100 * rows["probability"].fillna(1).to_numpy())
    chances[~history.counted()] = np.nan
    names = [
        place(row) + ("" if row["kind"] == OVERLOAD else f", {row['kind'].partition('_')[0]}")
        for row in shown[keys].to_dict("records")
    ]
    about = "When each was overloaded or out of range."
    if len(shown) < len(check.worst):
        about += f" These are the gravest {len(shown)} of {len(check.worst):,}."
    scale = Scale.percent("probability (%)")
    return _heat(series, "Violations", chances, np.array(names, object), lambda _: scale, about)


def _residuals(series: Series) -> Plot | str:
    """A row is a meter: all that is read at one element and terminal."""
    meters, sizes = history_of(series).misfits.meters, np.abs(history_of(series).misfits.sigmas)
    if np.isnan(sizes).all():
        return ""
    terminal = (", terminal " + meters["terminal"].astype("string")).fillna("")
    meter, names = pd.factorize(meters["element"].astype("string") + terminal)
    about = "Each meter's largest residual. A stripe along a row is a meter to check."
    worst, scale = _by_group(np.fmax, sizes, meter), Scale.heat("residual (sigmas)", _HOT_RESIDUAL)
    return _heat(series, "Residuals", worst, names.to_numpy(object), lambda _: scale, about)


def _errors(series: Series, truth: FlowSeries, magnitude: Floats) -> list[Plot]:
    history = history_of(series)
    circuit, steps = history.circuit, truth.times.get_indexer(history.times)
    errors = 100 * np.abs(magnitude - np.abs(truth.voltage[steps]))
    by_bus = _by_group(np.fmax, errors, circuit.node_bus)
    names = "bus " + circuit.bus_names
    about = "The error of each bus's voltage magnitude, on its worst phase."
    plots = [_heat(series, "Voltage errors", by_bus, names, _hot("error (% of 1 pu)"), about)]

    loads = np.flatnonzero(~circuit.load_phases.is_source)
    true = np.array([fit_of(truth[k]).flows.load_powers()[loads].real for k in steps.tolist()])
    elements, group = np.unique(circuit.load_phases.element[loads], return_inverse=True)
    if len(loads):
        errors = np.abs(_by_group(np.add, history.load_powers[:, loads].real - true, group))
        peak = np.abs(_by_group(np.add, true, group)).max(axis=0)
        errors *= 100 / np.where(peak > 0, peak, np.nan)
        if not np.isnan(errors).all():
            names = circuit.element_names[elements]
            about = "The error of each load's or generator's total P, as a share of its true peak."
            plots.append(_heat(series, "Load errors", errors, names, _hot("error (%)"), about))
    return plots


def _by_group(combine: np.ufunc, figures: Floats, group: Ints) -> Floats:
    """Combine the columns of each group. Groups are numbered from 0, with none empty."""
    order = np.argsort(group, kind="stable")
    starts = np.flatnonzero(np.diff(group[order], prepend=-1))
    return np.asarray(combine.reduceat(figures[:, order], starts, axis=1))
