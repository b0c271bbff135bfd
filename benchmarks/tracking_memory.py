"""Prints what `memory=True` does to tracking's voltage errors, its intervals and its time.

python -m benchmarks.tracking_memory errors --seeds 20
python -m benchmarks.tracking_memory outages --seeds 5
python -m benchmarks.tracking_memory times

The days on OpenDSS feeders need ../shared/campaigns.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pandas as pd

import gridlens as gl
from benchmarks.tracking_errors import print_row
from tests.tracking import campaigns, studies, wandering

Day = SimpleNamespace

open_feeder = cache(campaigns.open_feeder)


def on_feeder33(wander: str, head: str, seed: int) -> Day:
    net, plan = gl.cases.load("feeder33"), studies.plan_of("feeder33")
    plan = wandering.scada_head(net, plan) if head == "SCADA" else plan
    source = wandering.wander(wander, 96, seed)
    return wandering.day(net, plan, gl.profiles.loads(net, seed=seed), source, seed)


def on_ieee30(wander: str, seed: int) -> Day:
    net, source = gl.cases.load("ieee30"), wandering.wander(wander, 96, seed)
    return wandering.day(net, gl.plans.scada(net), gl.profiles.loads(net, seed=seed), source, seed)


def on_opendss(name: str, share: float, seed: int) -> Day:
    net = open_feeder(name)[1]
    plan = gl.plans.hybrid(net, share, forecasts=False)
    return studies.simulated(net, plan, gl.profiles.loads(net, spread=0.2, seed=seed), seed)


def of_households(share: float, seed: int, solar_kw: float = 0) -> Day:
    return campaigns.household_day(*open_feeder("LV"), range(0, 1440, 10), seed, share, solar_kw)


def with_lasting_errors(share: float, seed: int) -> Day:
    """That share of each meter's variance is one error that lasts all day."""
    day = studies.study("feeder33", seed=seed)
    meas, meter = day.meas, pd.factorize(day.meas["id"])[0]
    lasting = np.random.default_rng([seed, 8]).normal(size=len(day.plan))[meter] * meas["sigma"]
    error = share**0.5 * lasting + (1 - share) ** 0.5 * (meas["value"] - meas["true_value"])
    day.meas = meas.assign(value=meas["true_value"] + error)
    return day


DAYS: dict[str, Callable[[int], Day]] = {
    "±2%": lambda seed: studies.study("feeder33", 0.02, seed=seed),
    "±10%": lambda seed: studies.study("feeder33", 0.1, seed=seed),
    "misrated": partial(studies.misrated, "feeder33"),
    **{kind: partial(on_feeder33, kind, "PMU") for kind in wandering.WANDERS[1:]},
    "SCADA, still": partial(on_feeder33, "still", "SCADA"),
    "SCADA, walk and steps": partial(on_feeder33, "walk and steps", "SCADA"),
    "half of errors lasting": partial(with_lasting_errors, 0.5),
    "80% of errors lasting": partial(with_lasting_errors, 0.8),
    **{f"ieee30, {kind}": partial(on_ieee30, kind) for kind in ("still", "walk and steps")},
    **{f"IEEE {name}": partial(on_opendss, name, 0.2) for name in ("13", "34", "37", "123")},
    "households, none metered": partial(of_households, 0),
    "households, a fifth metered": partial(of_households, 0.2),
    "households, unrecorded solar": partial(of_households, 0.2, solar_kw=4),
}


def print_heading(*cells: str) -> None:
    print_row(*cells)
    print("|---" * len(cells) + "|")


def errors(names: list[str], seeds: range) -> None:
    headings = "error without", "with", "worst ratio", "held without", "with", "range"
    print_heading("day", *headings, "days outside 92 to 99%", "doubtful without", "with")
    for name in names:
        found = np.empty((3, 2, len(seeds)))
        for k, day in enumerate(map(DAYS[name], seeds)):
            for memory in (0, 1):
                series = gl.track(day.net, day.meas, memory=bool(memory))
                percent, sigmas = wandering.voltage_errors(series, day.truth.voltage)
                doubtful = (series.snapshots["problem"] != "").sum()
                found[:, memory, k] = np.nanmean(percent), 100 * (sigmas < 1.96).mean(), doubtful
        error, held, doubtful = found
        print_row(
            name,
            *(f"{x:.3f}%" for x in error.mean(axis=1)),
            f"{(error[1] / error[0]).max():.2f}",
            *(f"{x:.1f}%" for x in held.mean(axis=1)),
            f"{held[1].min():.1f} to {held[1].max():.1f}%",
            f"{((held[1] < 92) | (held[1] > 99)).sum()} of {len(seeds)}",
            *doubtful.sum(axis=1).astype(int),
        )


def outages(names: list[str], seeds: range) -> None:
    """Each day has three outages of five snapshots."""
    print_heading("day", "lost", "failed", "warned", "held", "worst, in sigmas", "sigmas, %")
    for name in names:
        days = list(map(DAYS[name], seeds))
        for lost, kinds in (("voltmeters", "v"), ("all", "")):
            rows, percent, sigmas = [], [], []
            for seed, day in zip(seeds, days, strict=True):
                steps = np.add.outer([15, 45, 75], seed % 10 + np.arange(5)).ravel()
                series = gl.track(day.net, wandering.without(day.meas, steps, kinds), memory=True)
                found = wandering.voltage_errors(series, day.truth.voltage)
                rows.append(series.snapshots.iloc[steps])
                percent.append(found[0][steps])
                sigmas.append(found[1][steps])
            table, sizes = pd.concat(rows), np.array(sigmas)
            widths = np.median((percent / sizes).reshape(3 * len(days), 5, -1), axis=(0, 2))
            counts = (
                (~table["converged"]).sum(),
                f"{(table['problem'] != '').sum()} of {len(table)}",
            )
            figures = f"{(sizes < 1.96).mean():.1%}", f"{sizes.max():.1f}"
            print_row(name, lost, *counts, *figures, f"{widths[0]:.2f} to {widths[-1]:.2f}")


def times(_: list[str], seeds: range) -> None:
    print_heading("96 snapshots of", "without, ms", "with, ms", "ratio")
    for name, make in (("feeder33", DAYS["±10%"]), ("8500", partial(on_opendss, "8500", 0.05))):
        day, seconds = make(seeds[0]), np.empty((7, 2))
        for turn, memory in np.ndindex(seconds.shape):
            began = time.perf_counter()
            gl.track(day.net, day.meas, memory=bool(memory))
            seconds[turn, memory] = time.perf_counter() - began
        plain, aided = 1e3 * np.median(seconds, axis=0)
        print_row(name, f"{plain:.0f}", f"{aided:.0f}", f"{aided / plain:.1f}")


def main() -> None:
    tables = {table.__name__: table for table in (errors, outages, times)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--days", nargs="+", choices=DAYS, default=list(DAYS), metavar="DAY")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=100)
    args = parser.parse_args()
    warnings.simplefilter("ignore", gl.GridlensWarning)
    try:
        tables[args.table](args.days, range(args.first_seed, args.first_seed + args.seeds))
    except FileNotFoundError as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
