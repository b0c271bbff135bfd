"""How often `diagnose` names the faults planted in a day: the figures of docs/theory/diagnosis.md.

Run as `python -m benchmarks.diagnosis_days`.

Each network has five seeded days of each scenario. The truth of the IEEE 13 and 123 feeders is
OpenDSS's, with the regulators acting. A meter is 20 sigma off and a tap three steps, and each is
drawn from those that give a normalized residual over 8, or no estimate.
"""

import argparse
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
import pandas as pd

import gridlens as gl
from tests.conftest import SHARED
from tests.diagnosis.days import Day, from_opendss, quietly, simulated, with_statuses
from tests.taps import days as regulated

# Each fault is a kind, and the share of the day that it lasts.
SCENARIOS = {
    "none": [],
    "all day": [("meter", 1)],
    "an hour": [("meter", 1 / 24)],
    "spike": [("meter", 0)],
    "two": [("meter", 1 / 4), ("meter", 1 / 24)],
    "status": [("closed", 1 / 4)],
    "tap": [("tap", 1 / 4)],
}


def built_in(name, plan, steps):
    net = gl.cases.load(name)

    def table(seed):
        readings = simulated(net, plan(net), seed, steps)
        return with_statuses(net, readings) if name.endswith("substation") else readings

    return net, table


def by_opendss(name, steps):
    with TemporaryDirectory() as folder:
        day = regulated.Day(SHARED / "feeders" / regulated.FEEDERS[name], Path(folder))
        return day.network, partial(from_opendss, list(day.points(steps)))


NETWORKS = {
    "substation": partial(built_in, "ieee30_substation", gl.plans.scada),
    "campus31": partial(built_in, "campus31", gl.plans.hybrid),
    "feeder33": partial(built_in, "feeder33", partial(gl.plans.hybrid, forecasts=False)),
    "IEEE13": partial(by_opendss, "IEEE 13"),
    "IEEE123": partial(by_opendss, "IEEE 123"),
}


def runs(net, table, seed):
    start = process_time()
    quietly(gl.track, net, table)
    tracking, rng = process_time() - start, np.random.default_rng(seed)
    for scenario, faults in SCENARIOS.items():
        day, planted = Day(net, table), []
        for kind, share in faults:
            length = max(round(share * len(day.times)), 1)
            first = rng.integers(len(day.times) - length + 1)
            planted.append(day.plant_at_random(kind, slice(first, first + length), rng))
        if all(planted):
            start = process_time()
            found = day.diagnose()
            cost = (process_time() - start) / tracking
            yield {"scenario": scenario, "days": 1, **day.score(found), "cost": cost}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=list(NETWORKS), help=", ".join(NETWORKS))
    parser.add_argument("--days", type=int, default=5)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=96)
    args, rows = parser.parse_args(), []
    for name in args.networks:
        net, table = NETWORKS[name](args.steps)
        for seed in range(args.seed, args.seed + args.days):
            rows += [{"network": name, **row} for row in runs(net, table(seed), seed)]
    frame = pd.DataFrame(rows)
    totals = dict.fromkeys(frame.columns[2:], "sum") | {"cost": "median"}
    for keys in (["network", "scenario"], "scenario", "network"):
        print(frame.groupby(keys, sort=False).agg(totals).round(2).to_string(), end="\n\n")


if __name__ == "__main__":
    main()
