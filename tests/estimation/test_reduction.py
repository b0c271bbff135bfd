"""Eliminating the buses that have no load and no meter changes no answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._engine import problem
from tests.estimation import metering as m
from tests.estimation.networks import sparse_feeder

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


@pytest.fixture
def both(monkeypatch):
    """Makes an estimator as usual, and one that keeps every bus."""

    def make(net, table, **options):
        reduced, make_core = gl.Estimator(net, table, **options), problem.make_core
        with monkeypatch.context() as patch:
            patch.setattr(problem, "make_core", lambda c, r: make_core(replace(c, reduce=False), r))
            whole = gl.Estimator(net, table, **options)
        assert (is_reduced(reduced), is_reduced(whole)) == (True, False)
        return reduced, whole

    return make


def is_reduced(estimator):
    switching = estimator._inner.switching
    return switching.problem_for(estimator._inner.table.value).workspace.core.is_reduced


def assert_same(found, expected):
    np.testing.assert_allclose(found.voltage, expected.voltage, rtol=0, atol=1e-8)
    assert found.objective == pytest.approx(expected.objective, rel=1e-6, abs=1e-8)
    assert found.degrees_of_freedom == expected.degrees_of_freedom
    assert found.warnings == expected.warnings
    pairs = [(getattr(found, x), getattr(expected, x)) for x in ("branches", "loads", "buses")]
    pairs += [(found.uncertainty(x), expected.uncertainty(x)) for x in ("buses", "loads")]
    pairs.append((found.normalized_residuals(), expected.normalized_residuals()))
    for ours, theirs in pairs:
        angles = [name for name in ours if name.startswith("ia_")]  # of currents that may be zero
        tables = ours.drop(columns=angles), theirs.drop(columns=angles)
        pd.testing.assert_frame_equal(*tables, rtol=1e-4, atol=1e-3)


def metered(net, seed):
    truth, rng = gl.power_flow(net), np.random.default_rng(seed)
    lines = [name for name in net.element_names if name.startswith("line.") and "tie" not in name]
    rows = m.pmus(truth, 0), m.loads(truth, sigma=2), m.flows(truth, *rng.choice(lines, 3, False))
    voltmeters = m.voltmeters(truth, *rng.choice(net.bus_names, 4, replace=False))
    return m.noisy(m.table(*rows, voltmeters), seed)


@pytest.mark.parametrize("seed", range(12))
def test_every_table_and_sigma_is_that_of_the_whole_network(both, seed):
    net = sparse_feeder(seed, loops=seed % 3)
    assert_same(*(estimator.solve() for estimator in both(net, metered(net, seed))))


@pytest.mark.parametrize("seed", range(4))
def test_exact_readings_give_the_power_flow(seed):
    """A power flow eliminates nothing."""
    truth = gl.power_flow(net := sparse_feeder(seed, loops=seed % 2))
    estimator = gl.Estimator(net, m.table(m.pmus(truth, 0), m.loads(truth)))
    assert is_reduced(estimator)
    m.assert_same_state(estimator.solve(), truth, pu=1e-8, kw=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_a_switch_takes_eliminated_buses_with_it(both, seed):
    net = sparse_feeder(seed, loops=seed % 2)
    status = pd.DataFrame({"kind": ["closed"], "element": "line.tie", "value": 1})
    table = pd.concat([metered(net, seed), status], ignore_index=True)
    estimators = both(net, table)
    for closed in (0, 1, 0):
        values = np.append(table.value[:-1], closed)
        assert_same(*(estimator.solve(values) for estimator in estimators))


@pytest.mark.parametrize("seed", range(6))
def test_the_same_buses_are_unobservable(both, seed):
    net = sparse_feeder(seed)
    truth = gl.power_flow(net)
    table = m.table(m.pmus(truth, 0), m.loads(truth))
    lost = np.random.default_rng(seed).choice(table.element[table.kind == "p_kw"])
    unseen = []
    for estimator in both(net, table):
        with pytest.raises(gl.NotObservableError) as error:
            estimator.solve(table.value.where(table.element != lost))
        unseen.append(sorted(error.value.buses))
    assert unseen[0] == unseen[1]
