"""Noisy runs near a limit, with the truth from OpenDSS: each violation, and whether it is real."""

import warnings

import numpy as np
import pandas as pd
from opendssdirect import dss

import gridlens as gl
from tests.peers import opendss

_KEYS = ["kind", "element", "phase"]


def true_figures(script):
    """Solves it. Gives its voltages, and those with its lines' loadings as kind, element, phase."""
    buses = opendss.solve(script)
    rows = [("low_voltage", f"bus.{b}", p, v) for b, p, v, _ in buses.itertuples(index=False)]
    for line in dss.Lines:
        nodes, amps = dss.CktElement.NodeOrder(), dss.CktElement.CurrentsMagAng()[::2]
        rows += [
            ("overload", f"line.{line.Name()}", opendss.label(node), 100 * size / line.NormAmps())
            for node, size in zip(nodes, amps, strict=True)
        ]
    return buses, pd.DataFrame(rows, columns=[*_KEYS, "true"]).groupby(_KEYS)["true"].max()


def trials(master, folder, seeds, *, metered):
    """The load's level strays by 15% and each load by 20% more, about limits that stay put.

    The meters are a PMU at the source, some flows and voltages, and every load to 20%. If not
    `metered`, the loads have only their ratings.
    """
    base = opendss.freeze(master, folder / "base.dss")
    net, usual = gl.read_network(base), true_figures(base)[1]
    loads = {load.Name(): complex(load.kW(), load.kvar()) for load in dss.Loads}
    limits = {
        "low_pu": usual["low_voltage"].quantile(0.1),
        "high_pu": 2,
        "max_loading_percent": usual["overload"].quantile(0.8),
    }
    found = []
    for seed in seeds:
        rng = np.random.default_rng([seed, 1])
        factors = rng.uniform(0.85, 1.15) * rng.uniform(0.8, 1.2, len(loads))
        edits = [
            f"edit load.{name} kw={kva.real * factor} kvar={kva.imag * factor}"
            for (name, kva), factor in zip(loads.items(), factors, strict=True)
        ]
        buses, true = true_figures(opendss.freeze(master, folder / "run.dss", "", "\n".join(edits)))
        table = opendss.measure(buses, seed, noise=True)
        if not metered:
            table = table[~table["element"].str.startswith("load.")]
        with warnings.catch_warnings(action="ignore", category=gl.GridlensWarning):
            result = gl.estimate(net, table, unmetered="unknown" if metered else "ratings")
        rows = result.violations(**limits, min_probability=0.05).join(true, on=_KEYS, how="inner")
        low = rows["kind"] == "low_voltage"
        real = np.where(low, rows["true"] < rows["limit"], rows["true"] > rows["limit"])
        found.append(rows.assign(seed=seed, real=real))
    return pd.concat(found, ignore_index=True)


def share_real(rows, low, high):
    """Of those with such a probability: their mean probability, the share real, and the runs.

    Each run counts once, since its violations stand or fall together.
    """
    runs = rows[rows["probability"].between(low, high)].groupby("seed")
    return *runs[["probability", "real"]].mean().mean(), runs.ngroups
