"""Resident memory over many tap changes with the cycle collector off, each case in a fresh process.

python -m benchmarks.loop_memory [CHANGES [FEEDER]]

Each change needs a changed analysis, and every tenth result's `uncertainty()` is read.
"""

import gc
import itertools
import subprocess
import sys
import time

import pandas as pd

import gridlens as gl
from benchmarks.footprint import resident_mb
from tests.conftest import SHARED

POSITIONS = range(-4, 5)  # more than an estimator keeps


def feeder33() -> tuple[gl.Network, str, str]:
    """The network, its regulator's transformer, and a closed switch."""
    net = gl.cases.load("feeder33")
    for bus in ("out", "far"):
        net.add_bus(bus, 12.66)
    windings = [gl.Winding("17", 12.66), gl.Winding("out", 12.66)]
    net.add_transformer("reg", windings, kva=500, x_percent=1)
    net.add_switch("breaker", "out", "far")
    net.add_load("beyond", "far", p_kw=30, q_kvar=10)
    return net, "transformer.reg", "line.breaker"


def ieee8500() -> tuple[gl.Network, str, str]:
    net = gl.read_network(SHARED / "feeders/8500-Node/Master.dss")
    switch = gl.power_flow(net).switches.query("status == 'closed'")["element"].iloc[0]
    return net, "transformer.vreg2_a", switch


FEEDERS = {"feeder33": feeder33, "ieee8500": ieee8500}


def measure(changes: int, feeder: str, solver: str, rows: str) -> None:
    net, regulator, switch = FEEDERS[feeder]()
    settings = pd.DataFrame({"kind": ["tap", "closed"], "element": [regulator, switch]})
    plan = pd.concat([gl.plans.hybrid(net), settings[settings["kind"].isin(rows.split("+"))]])
    tables = []
    for position in POSITIONS:
        net.set_tap(regulator, position)
        tables.append(gl.simulate(gl.power_flow(net), plan, noise=False))
    if solver == "Tracker":
        solve, snapshots = gl.Tracker(net).update, tables
    else:
        solve = gl.Estimator(net, tables[0]).solve
        snapshots = [table["value"].to_numpy() for table in tables]
    gc.collect()
    gc.disable()
    sizes, began = [], time.perf_counter()
    for change in range(1, changes + 1):
        result = solve(snapshots[change % len(snapshots)])
        if change % 10 == 0:
            result.uncertainty()
        if change in (changes // 10, changes // 2, changes):
            sizes.append(f"{resident_mb('VmRSS'):6.0f} MB at {change:,}")
    ms = 1e3 * (time.perf_counter() - began) / changes
    print(
        f"{feeder:10}{solver:11}{rows:11}", *sizes, f"{ms:6.2f} ms each, {gc.collect()} in cycles"
    )


def main(changes: str = "10000", *feeders: str) -> None:
    cases = feeders or FEEDERS, ("Estimator", "Tracker"), ("tap", "tap+closed")
    for case in itertools.product(*cases):
        subprocess.run([sys.executable, "-m", __spec__.name, changes, *case], check=True)


if __name__ == "__main__":
    measure(int(sys.argv[1]), *sys.argv[2:]) if len(sys.argv) == 5 else main(*sys.argv[1:])
