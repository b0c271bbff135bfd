"""Simulated days whose source voltage moves, and the errors of a series on them."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd

import gridlens as gl
from gridlens._network.elements import Source
from gridlens._network.network import model_of, network_of
from gridlens._simulation.flow_series import FlowSeries

WANDERS = ["still", "walk", "fast walk", "sinusoid", "steps", "small steps", "walk and steps"]


def wander(kind, steps, seed):
    """A factor on the source's voltage for each snapshot."""
    random, at = np.random.default_rng([seed, 7]), np.arange(steps)
    walk = np.cumsum(random.normal(size=steps))
    wave = np.sin(2 * np.pi * (at / 48 + random.random()))
    often, seldom = (np.cumsum(random.random(steps) < rate) % 2 for rate in (0.25, 0.04))
    moves = {
        "still": 0 * at,
        "walk": 3e-4 * walk,
        "fast walk": 2e-3 * walk,
        "sinusoid": 0.005 * wave,
        "steps": 0.01 * often,
        "small steps": 0.002 * often,
        "walk and steps": 5e-4 * walk + 0.01 * seldom,
    }
    return 1 + moves[kind]


def with_source_at(net, factor):
    model = model_of(net).copy()
    for source in model.all_of(Source):
        model.put(replace(source, vm_pu=tuple(factor * v for v in source.vm_pu)))
    return network_of(model)


def day(net, plan, factors, source, seed=0):
    """`source` is the factor on the source's voltage at each time of the loads' `factors`."""
    states = [
        gl.power_flow_series(with_source_at(net, factor), factors.iloc[[k]])[0]
        for k, factor in enumerate(source)
    ]
    truth = FlowSeries(factors.index.rename("time"), states)
    return SimpleNamespace(net=net, plan=plan, truth=truth, meas=gl.simulate(truth, plan, seed))


def scada_head(net, plan):
    """The plan with a voltmeter and P and Q at the source, in place of its PMU."""
    head = gl.plans.pseudo_loads(net)
    at_source = head["element"].isin(plan["element"][plan["device"] == "pmu"])
    return pd.concat([head[at_source], plan[plan["device"] != "pmu"]], ignore_index=True)


def voltage_errors(series, true_voltage):
    """Of each live magnitude, with a row a snapshot: in percent, and in its own sigmas."""
    true = np.abs(true_voltage)
    live = true[0] > 0.3
    error = np.abs(np.abs(series.voltage) - true)[:, live]
    sigma = series.uncertainty()["vm_sigma_pu"].to_numpy().reshape(true.shape)[:, live]
    return 100 * error / true[:, live], error / sigma


def without(meas, steps, kinds=""):
    """The readings, less the values of these snapshots whose kinds start so."""
    lost = np.isin(pd.factorize(meas["time"])[0], steps) & meas["kind"].str.startswith(kinds)
    return meas.assign(value=meas["value"].mask(lost))
