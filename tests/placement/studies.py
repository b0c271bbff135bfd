"""The budget placement beside the two rules, by simulation."""

import warnings

import numpy as np
import pandas as pd

import gridlens as gl

RULES = {
    "largest loads": (gl.plans.largest_loads, "smart_meter"),
    "junctions, smart meters": (
        lambda net: gl.plans.junctions(net, device="smart_meter"),
        "smart_meter",
    ),
    "junctions, PMUs": (gl.plans.junctions, "pmu"),
}


def buses(net, plan, device):
    bill = gl.plans.bill(net, plan)
    return list(bill["bus"][bill["device"] == device])


def compared_plans(net, rule):
    """A rule's plan, and the budget's with as many meters."""
    make, device = RULES[rule]
    plan = make(net)
    count = len(gl.plans.bill(net, plan)) - len(gl.plans.bill(net, gl.plans.for_budget(net, 0)))
    return plan, gl.plans.for_budget(net, count, devices=device)


def simulated_errors(net, plans, draws):
    """For each plan, the rms error in per unit of the voltage phasors and of their magnitudes.

    Rows that read the same thing get the same draws in every plan, so that luck favours none.
    """
    truth = gl.power_flow(net)
    tables = [gl.simulate(truth, plan, noise=False) for plan in plans]
    places = pd.concat(tables).groupby(["kind", "element", "terminal", "phase"], dropna=False)
    noise = np.random.default_rng(0).standard_normal((draws, places.ngroups))
    columns = np.split(places.ngroup().to_numpy(), np.cumsum([len(table) for table in tables[:-1]]))
    errors = []
    for table, own in zip(tables, columns, strict=True):
        estimator = gl.Estimator(net, table)
        rows = table["value"].to_numpy() + table["sigma"].to_numpy() * noise[:, own]
        with warnings.catch_warnings(action="ignore"):  # one clean draw in a thousand is doubted
            found = np.array([estimator.solve(values).voltage for values in rows])
        gaps = abs(found - truth.voltage), abs(found) - abs(truth.voltage)
        errors.append([np.sqrt(np.mean(gap**2)) for gap in gaps])
    return np.array(errors)
