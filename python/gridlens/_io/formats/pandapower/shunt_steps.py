"""The steps of pandapower's shunts."""

from collections.abc import Iterator

import numpy as np

from gridlens._arrays import Complexes, by_row
from gridlens._io.formats.pandapower.net import Net

_MOST_STEPS = 1000


def shunt_steps(net: Net, rated: Complexes) -> Iterator[tuple[Complexes, int]]:
    """For each shunt, the MVA that each step adds and how many steps are closed.

    A shunt that no whole number of steps gives is one closed step of its present size.
    """
    shunt, table = net["shunt"], net["shunt_characteristic_table"]
    tabled, step = shunt.flags("step_dependency_table", False), shunt.numbers("step", 1)
    p, q = (net.characteristic("shunt", tabled, "step", name) for name in ("p_mw", "q_mvar"))
    present = np.where(tabled, p + 1j * q, rated * step)
    most = np.fmin(np.fmax(np.fmax(shunt.given("max_step"), step), 1), _MOST_STEPS).astype(int)
    curves = np.full(len(shunt), np.nan)
    totals: dict[tuple[float, float], complex] = {}  # by curve and step
    if tabled.any():
        curves[tabled] = shunt.given("id_characteristic_table")[tabled]
        keys = by_row(table.given("id_characteristic"), table.given("step"))
        totals = dict(zip(keys, table.given("p_mw") + 1j * table.given("q_mvar"), strict=True))
    for each, now, closed, count, curve in by_row(rated, present, step, most, curves):
        steps = np.full(count, each)
        if not np.isnan(curve):
            steps = np.diff([0, *(totals.get((curve, k + 1), np.nan) for k in range(count))])
            steps = steps[np.logical_and.accumulate(np.isfinite(steps))]
        if len(steps) and closed in range(len(steps) + 1) and (closed or not now):
            yield steps, int(closed)
        else:
            yield np.array([now]), 1
