"""Checks for readings that are worked out from OpenDSS's phasors and powers."""

import warnings

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.estimation import metering as m

PLACE = ["element", "terminal", "phase"]


def just_enough(meters):
    """The source's voltage, and each load phase's P and Q with a wide sigma."""
    table = meters.table
    sites = ["wye load", "load to neutral", "delta load", "generator"]
    loads = table[table.site.isin(sites) & table.kind.isin(["p_kw", "q_kvar"])]
    head = table.query("site == 'bus' and element == 'bus.s' and kind in ['vm_pu', 'va_deg']")
    return pd.concat([head, loads.assign(sigma=10 * loads.sigma)])[m.COLUMNS]


def apparent_powers(table):
    """A row of `s_kva` for each pair of P and Q."""
    p, q = (table[table.kind == kind] for kind in ("p_kw", "q_kvar"))
    assert p[PLACE].reset_index(drop=True).equals(q[PLACE].reset_index(drop=True))
    return p[m.COLUMNS].assign(kind="s_kva", value=np.hypot(p.value, q.value.to_numpy()))


def assert_exact_fit(town, rows):
    """OpenDSS's values at every kind of site are redundant readings that fit, and simulate."""
    net, meters = town
    assert {"line", "transformer", "load", "bus"} <= set(rows.element.str.partition(".")[0])
    result = gl.estimate(net, pd.concat([just_enough(meters), rows]))
    assert m.gap(result, meters.voltage) < 1e-8
    assert result.objective < 1e-6
    assert result.degrees_of_freedom == len(rows)
    simulated = gl.simulate(result, rows.drop(columns="value"), noise=False)
    np.testing.assert_allclose(simulated.value, rows.value, rtol=1e-6)


def assert_stationary(net, rows, seed, rel=1e-6):
    """With noise, the objective has no slope at the estimate, and the sigmas are its curvature's.

    The first rows, which are just enough, serve as coordinates. The values at each point come from
    `simulate`, which shares no arithmetic with the core's measurement functions. `rel` is for
    readings whose fit is only close to least squares in their own unit.
    """
    random = np.random.default_rng(seed)
    rows = rows.assign(value=random.normal(rows.value, rows.sigma)).reset_index(drop=True)
    with warnings.catch_warnings(action="ignore", category=gl.GridlensWarning):
        result = gl.estimate(net, rows, tolerance=1e-11)
    basis = rows[: len(rows) - result.degrees_of_freedom]
    estimator = gl.Estimator(net, basis, tolerance=1e-12)
    centre = result.measurements.estimate[: len(basis)].to_numpy()

    def at(step):
        state = estimator.solve(centre + step * basis.sigma.to_numpy())
        values = gl.simulate(state, rows.drop(columns="value"), noise=False).value
        return np.append((values - rows.value) / rows.sigma, np.abs(state.voltage))

    slopes = np.array([(at(step) - at(-step)) / 2e-3 for step in 1e-3 * np.eye(len(basis))]).T
    jacobian, of_voltages, residuals = slopes[: len(rows)], slopes[len(rows) :], at(0)[: len(rows)]
    assert result.objective == pytest.approx(residuals @ residuals, rel=rel)
    assert np.abs(np.linalg.lstsq(jacobian, residuals)[0]).max() < max(rel, 1e-4)
    sigmas = np.linalg.norm(of_voltages @ np.linalg.pinv(jacobian), axis=1)
    np.testing.assert_allclose(
        result.uncertainty().vm_sigma_pu, sigmas, rtol=max(rel, 1e-3), atol=1e-9
    )
