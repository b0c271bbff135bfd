"""The voltage profile, as inline SVG."""

from contextlib import suppress

import numpy as np
from scipy.sparse.csgraph import dijkstra

from gridlens._arrays import Complexes, Flags, Floats, Ints
from gridlens._errors import InputError
from gridlens._estimation.result import Result, fit_of
from gridlens._estimation.unmetered.coverage import conductor_graph
from gridlens._estimation.violations import OperatingLimits
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._network.phases import NEUTRAL
from gridlens._report.chart import Chart, ticks
from gridlens._report.document import Plot

_SERIES = ("secondary", "a", "b", "c", "other")
_MOST_DOTS = 600  # beyond this they would hide the lines
_WIDEST_BAR = 0.2  # pu; a wider one would flatten the profile


def voltage_profile(result: Result, limits: OperatingLimits) -> Plot | str:
    """Each conductor's voltage against its distance from a source, joined to the one upstream."""
    circuit = fit_of(result).circuit
    x, upstream = _paths_from_sources(circuit)
    y = np.abs(result.voltage)
    nodes = np.flatnonzero(np.isfinite(x + y) & (circuit.node_conductor != NEUTRAL))
    if not len(nodes):
        return ""
    reach = np.zeros(len(y))
    with suppress(InputError, RuntimeError):  # it has no sigmas, or its matrix is singular
        reach = 2 * np.nan_to_num(result.uncertainty()["vm_sigma_pu"].to_numpy(), posinf=0)
    low, high = y - np.minimum(reach, _WIDEST_BAR), y + np.minimum(reach, _WIDEST_BAR)
    upstream = np.where(np.isin(upstream, nodes), upstream, np.arange(len(upstream)))
    across = ticks(0, max(x[nodes].max(), 1), least_step=1)
    up = ticks(low[nodes].min() - 1e-3, high[nodes].max() + 1e-3, least_step=1e-3)

    chart = Chart.numbered(across, up)
    series = np.minimum(circuit.node_conductor[nodes], len(_SERIES) - 1)
    series[_split_phase(circuit.node_bus[nodes], result.voltage[nodes])] = 0
    for number in np.unique(series):
        own, name = nodes[series == number], _SERIES[number]
        if reach.any():
            chart.segments(f"spread {name}", x[own], low[own], x[own], high[own])
        chart.segments(name, x[own], y[own], x[upstream[own]], y[upstream[own]])
        if len(nodes) <= _MOST_DOTS:
            chart.segments(f"dots {name}", x[own], y[own], x[own], y[own])
        if not circuit.model.balanced:
            chart.key(name, name if len(name) > 1 else f"phase {name}")
    for limit in (limits.low_pu, limits.high_pu):
        if up[0] <= limit <= up[-1]:
            chart.level("other", limit)
    caption = ""
    if (widest := reach[nodes].max()) > 0:
        cut = f", and is cut off at {_WIDEST_BAR}" * bool(widest > _WIDEST_BAR)
        caption = "Each pale bar reaches two sigma either way. "
        caption += f"The widest is ±{widest:.2g} pu{cut}."
    drawing = chart.svg("branches from the source", "voltage (pu)")
    return Plot("profile", "Voltage profile", drawing, caption)


def _split_phase(bus: Ints, voltage: Complexes) -> Flags:
    """The two opposed halves of a centre-tapped service, which are no phase of the feeder."""
    turn = np.exp(1j * np.angle(voltage))
    resultant = np.hypot(np.bincount(bus, turn.real), np.bincount(bus, turn.imag))
    return np.asarray(((np.bincount(bus) == 2) & (resultant < 0.3))[bus])


def _paths_from_sources(circuit: Circuit) -> tuple[Floats, Ints]:
    """For each conductor: how many branches lie between it and a source, and the node before it.

    The graph joins each series branch to its nodes, so that crossing one is two steps.
    """
    graph = conductor_graph(circuit)
    sources = circuit.load_nodes[circuit.live_sources, 0]
    steps, before, _ = dijkstra(
        graph, False, np.unique(sources), return_predecessors=True, unweighted=True, min_only=True
    )
    branch = before[: circuit.conductor_count]
    upstream = np.where(branch < 0, NO_NODE, before[np.maximum(branch, 0)])
    return steps[: circuit.conductor_count] / 2, upstream
