"""Factors that one solve leaves for the next change its time, and never its answer."""

import numpy as np
import pytest

import gridlens as gl
from tests.estimation import metering as m
from tests.estimation.networks import ring

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


def factorizations(result):
    return result._inner.solution.factorizations


@pytest.fixture
def problem(balanced):
    net = ring(balanced)
    truth = gl.power_flow(net)
    return net, m.table(m.pmus(truth), m.loads(truth), m.flows(truth, "line.1_2"))


def test_a_flat_start_gives_the_same_bits_after_any_history(problem):
    net, table = problem
    used, rng = gl.Estimator(net, table), np.random.default_rng(0)
    power, angle = table.kind.str.match("[pq]_").to_numpy(), table.kind == "va_deg"
    spared = 0
    for k in range(60):
        if k % 4 == 0:
            level, turn, doubt = rng.choice([1, 0.5, 4]), rng.choice([0, 40]), rng.choice([1, 3])
        values = m.noisy(table, k).value * np.where(power, level, 1) + angle * turn
        sigmas = table.sigma * np.where(power, doubt, 1)
        found, fresh = (e.solve(values, sigmas=sigmas) for e in (used, gl.Estimator(net, table)))
        assert np.array_equal(found.voltage, fresh.voltage)
        spared += factorizations(fresh) - factorizations(found)
        if k % 7 == 0:
            found.uncertainty()
        if k % 5 == 0:
            used.solve(start="previous")
    assert spared > 3


def test_warm_starts_keep_the_factors_until_the_weights_change(problem):
    net, table = problem
    estimator, counts = gl.Estimator(net, table), []
    for k in range(12):
        values, sigmas = m.noisy(table, k).value, table.sigma.to_numpy(copy=True)
        sigmas[0] *= 50 if k < 8 else 1e-2
        warm = estimator.solve(values, sigmas=sigmas, start="previous")
        assert m.gap(warm, gl.estimate(net, table.assign(value=values, sigma=sigmas))) < 1e-8
        counts.append(factorizations(warm))
    assert counts[8] > 0
    assert counts.count(0) >= 5
