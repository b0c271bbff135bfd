"""A feeder whose currents and voltages can be worked out by hand."""

import numpy as np
import pandas as pd

import gridlens as gl

KV, OHM, RATING_A = 10, 2.0, 100


def feeder(kw, rating_a=RATING_A, name="main"):
    """One resistive line to one load, with equal phases."""
    net = gl.Network("street")
    net.add_bus("head", KV)
    net.add_bus("end", KV)
    net.add_source("grid", "head")
    net.add_line(name, "head", "end", OHM, rating_a=rating_a)
    net.add_load("works", "end", kw, 0)
    return net


def by_hand(kw):
    """The load's voltage in per unit, and the line's loading."""
    vm_pu = 0.5 + np.sqrt(0.25 - kw * OHM / (1e3 * KV**2))
    return vm_pu, 100 * kw / (3**0.5 * KV * vm_pu) / RATING_A


def exact_readings(kw, name="main"):
    net = feeder(kw, name=name)
    return gl.simulate(gl.power_flow(net), gl.plans.full(net), noise=False)


def through_time(loads, times):
    parts = [exact_readings(kw).assign(time=time) for kw, time in zip(loads, times, strict=True)]
    return pd.concat(parts, ignore_index=True)
