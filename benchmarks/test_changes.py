"""What a missing meter, a tap or a switch costs an `Estimator`, beside a usual solve."""

import time

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.conftest import feeders  # noqa: F401
from tests.peers.workloads import median_ms

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


def after_each(estimator, usual, changes):
    """The ms of a solve with each change, and of one just before it with none."""
    ms = []
    for changed in changes:
        estimator.solve(usual)
        for values in (usual, changed):
            began = time.perf_counter()
            voltage = estimator.solve(values).voltage
            ms.append(1e3 * (time.perf_counter() - began))
    return *np.reshape(ms, (-1, 2)).T[::-1], voltage


def test_a_newly_missing_customer(workload, compare):
    work = workload("feeder10000")
    table, network = work.measurements, gl.read_network(work.network)
    usual, loads = table.value.to_numpy(), table.element[table.kind == "p_kw"]
    chosen = np.random.default_rng(0).choice(loads, 60, replace=False)
    changes = [np.where(table.element == load, np.nan, usual) for load in chosen]
    with_gap, without, voltage = after_each(gl.Estimator(network, table), usual, changes)
    shares = {"median": 0.5, "ninth decile": 0.9}
    figures = {label: np.quantile(with_gap, share) for label, share in shares.items()}
    for label, ms in (figures | {"the first": with_gap[0]}).items():
        compare("a newly missing customer, ms", label, "our solve", ms, np.median(without))
    assert (
        np.abs(voltage - gl.estimate(network, table.assign(value=changes[-1])).voltage).max() < 1e-7
    )


@pytest.mark.parametrize("kind", ["tap", "steps", "closed"])
def test_a_setting(kind, feeders, compare):  # noqa: F811
    """A regulator moves to a new position, or a capacitor or a switch opens that has not."""
    network = gl.read_network(feeders / "8500-Node/Master.dss")
    truth = gl.power_flow(network)
    readings = gl.simulate(truth, gl.plans.hybrid(network), seed=0)
    if kind == "tap":
        names, start, ends = ["transformer.vreg2_a"], 0, range(1, 10)
    elif kind == "steps":
        names = [name for name in network.element_names if name.startswith("capacitor.")]
        start, ends = 1, [0]
    else:
        closed = truth.switches.query("status == 'closed'")
        names = closed.groupby("element").p_kw.apply(lambda kw: kw.abs().sum()).nsmallest(9).index
        start, ends = 1, [0]
    rows = pd.DataFrame({"kind": kind.replace("steps", "tap"), "element": names, "value": start})
    table = pd.concat([readings, rows], ignore_index=True)
    usual = table.value.to_numpy()
    changes = [
        np.where(table.index == len(readings) + k, end, usual)
        for k in range(len(rows))
        for end in ends
    ]
    changed, without, voltage = after_each(gl.Estimator(network, table), usual, changes)
    (set_up,) = median_ms(lambda: gl.estimate(network, table), rounds=3)
    for peer, ms in (("our solve", np.median(without)), ("our estimate", set_up)):
        compare("a changed setting on the 8500-node feeder, ms", kind, peer, np.median(changed), ms)
    assert (
        np.abs(voltage - gl.estimate(network, table.assign(value=changes[-1])).voltage).max() < 1e-7
    )
