"""How often 95% intervals hold the truth of a feeder whose ratios and lengths are off."""

from collections import defaultdict

import numpy as np
import pandas as pd
from opendssdirect import dss

import gridlens as gl
from tests.diagnosis.flips import quietly
from tests.diagnosis.wrong_models import true_voltages
from tests.estimation import metering as m
from tests.peers import opendss
from tests.taps.networks import tap_row

_EXACT = 1e-5  # a figure with a smaller sigma is not counted


def coverage(feeder, runs, seed=0):
    """A row for each kind of figure, and a column for each value of `model`.

    The head, every load and the regulators' taps are read, and the voltage at every fifth load.
    """
    rng, held = np.random.default_rng(seed), defaultdict(list)
    taps = gl.power_flow(feeder.net).taps
    reports = [tap_row(*row) for row in zip(taps.element, taps.position.round(), strict=True)]
    for _ in range(runs):
        feeder.reset()
        _perturb(rng, set(taps.element))
        truth = true_voltages()
        volts, head = feeder.head_readings(truth)
        volts += feeder.load_voltmeters(truth, list(feeder.loads)[::5])
        loads = feeder.load_readings()
        table = m.table(*volts, *head, loads)
        table["value"] += table.sigma * rng.normal(size=len(table))
        result = quietly(gl.estimate, feeder.net, m.table(table, *reports))
        flows = [row for name in dss.Lines.AllNames() for row in opendss.flow_rows(f"line.{name}")]
        true = {("buses", "vm_pu"): truth.vm.to_dict()}
        for kind in ("p_kw", "q_kvar"):
            true["branches", kind] = {row[1:4]: row[4] for row in flows if row[0] == kind}
            own = loads[loads.kind == kind]
            true["loads", kind] = dict(
                zip(zip(own.element, own.phase, strict=True), own.value, strict=True)
            )
        for (of, name), values in true.items():
            for model in (False, True):
                held[f"{of} {name}", model].append(_share(result, of, name, values, model))
    return pd.Series({key: np.mean(shares) for key, shares in held.items()}).unstack()


def _perturb(rng, regulators):
    """Draws lengths and ratios from the priors, with the lengths' in the logarithm."""
    common = 0.3 * rng.normal()
    for line in dss.Lines:
        line.Length(line.Length() * np.exp(common + 0.15 * rng.normal()))
    for transformer in dss.Transformers:
        if f"transformer.{transformer.Name()}" not in regulators:
            transformer.Wdg(1)
            transformer.Tap(transformer.Tap() * (1 + 0.025 * rng.normal()))


def _share(result, of, name, true, model):
    table = result.uncertainty(of, model=model)
    places = zip(*(table[key] for key in table if "_sigma_" not in key), strict=True)
    misses = getattr(result, of)[name].to_numpy() - [true.get(place, np.nan) for place in places]
    sigmas = table[name.replace("_", "_sigma_")].to_numpy()
    return np.mean((np.abs(misses) < 1.96 * sigmas)[(sigmas > _EXACT) & ~np.isnan(misses)])
