"""Simulated days with the paper's meters, and a tracker's errors on them.

`python -m tests.tracking.studies` prints the comparison in docs/theory/accuracy.md.
"""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd

import gridlens as gl

METERED = {"feeder33": [2, 6, 7, 23, 24, 25, 29, 31], "campus31": [19, 20, 21, 27, 30]}


def plan_of(case):
    return gl.plans.hybrid(gl.cases.load(case), METERED[case], forecasts=False)


def study(case, spread=0.1, *, curve=None, net=None, columns=None, seed=0):
    net = net or gl.cases.load(case)
    factors = gl.profiles.loads(net, curve, spread=spread, seed=seed)
    for name, column in (columns or {}).items():
        factors[name, ""] = column
    return simulated(net, plan_of(case), factors, seed)


def simulated(net, plan, factors, seed=0):
    truth = gl.power_flow_series(net, factors)
    return SimpleNamespace(net=net, plan=plan, truth=truth, meas=gl.simulate(truth, plan, seed))


def errors(series, day):
    """In percent, a row a snapshot: of voltage magnitudes, of all loads' P, of unmetered ones'."""
    true, steps = day.truth.loads, len(series.voltage)
    with np.errstate(invalid="ignore"):  # at dead conductors
        voltage = 100 * np.abs(np.abs(series.voltage) / np.abs(day.truth.voltage) - 1)
    power = 100 * (series.loads["p_kw"] / true["p_kw"] - 1).abs()
    load = true["element"].str.lower().str.startswith("load.")
    unmetered = load & ~true["element"].isin(day.plan["element"])
    return SimpleNamespace(
        voltage=voltage,
        power=power[load].to_numpy().reshape(steps, -1),
        unmetered=power[unmetered].to_numpy().reshape(steps, -1),
    )


def misrated(case, seed=0):
    """Each load's rating is wrong by its own lasting factor, of up to 50%."""
    net = gl.cases.load(case)
    factors = gl.profiles.loads(net, spread=0.1, seed=seed)
    factors *= np.repeat(np.random.default_rng(seed).uniform(0.5, 1.5, factors.shape[1] // 3), 3)
    return simulated(net, plan_of(case), factors, seed)


def outlier():
    """One load is three times its rating, and a meter on its line shows it."""
    net = gl.cases.load("campus31")
    factors = gl.profiles.loads(net, spread=0.1)
    factors["load.13"] *= 3
    line = pd.DataFrame({"kind": "p_kw", "element": "line.11_13", "phase": ["a", "b", "c"]})
    plan = pd.concat([study("campus31").plan, line.assign(terminal=2, accuracy_percent=1)])
    return simulated(net, plan, factors)


def main():
    days = {
        "feeder33, ±2%": study("feeder33", 0.02),
        "feeder33, ±10%": study("feeder33", 0.1),
        "campus31, ±20%": study("campus31", 0.2),
        "feeder33, misrated": misrated("feeder33"),
        "campus31, outlier": outlier(),
    }
    settings = [{}, {"relax_limits": False}, {"limits": "exact"}, {"rule": "previous"}]
    settings += [{"rule": "previous", "relax_limits": False}]
    settings += [{"rule": "previous", "limits": "exact"}]
    warnings.simplefilter("ignore", gl.GridlensWarning)
    for name, day in days.items():
        for options in settings:
            series = gl.track(day.net, day.meas, **options)
            found = errors(series, day)
            figures = [np.nanmean(found.voltage), np.nanmax(found.voltage)]
            figures += [np.nanmean(found.power), np.nanmean(found.unmetered)]
            print(name, options, *(f"{x:.3f}%" for x in figures), series, sep=" | ")


if __name__ == "__main__":
    main()
