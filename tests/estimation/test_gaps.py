"""An estimator that meets missing readings answers as a new one does that never had them."""

import numpy as np
import pytest

import gridlens as gl
from tests.estimation import metering as m
from tests.estimation.networks import sparse_feeder
from tests.estimation.test_random_networks import build
from tests.peers import workloads

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


def outcome(solve, *arguments):
    try:
        return solve(*arguments)
    except gl.NotObservableError as error:
        return sorted(error.buses)


def assert_as_new(estimator, net, table, missing):
    """Returns whether the readings that are left suffice."""
    found = outcome(estimator.solve, table.value.where(~missing))
    expected = outcome(gl.estimate, net, table[~missing])
    if isinstance(expected, list):
        assert found == expected
        return False
    np.testing.assert_allclose(found.voltage, expected.voltage, rtol=0, atol=1e-7)
    assert found.degrees_of_freedom == expected.degrees_of_freedom
    sigmas = (result.uncertainty().vm_sigma_pu for result in (found, expected))
    np.testing.assert_allclose(*sigmas, rtol=1e-2, atol=1e-7)
    return True


@pytest.mark.parametrize("seed", range(10))
def test_observability_follows_each_set_of_gaps(balanced, seed):
    net = build(balanced, seed)[0] if balanced or seed % 2 else sparse_feeder(seed, count=30)
    truth, rng = gl.power_flow(net), np.random.default_rng(seed)
    loads = m.loads(truth, sigma=10)
    flows = m.flows(truth, *rng.choice(truth.branches.element.unique(), 2)).dropna(subset="value")
    table = m.noisy(m.table(m.pmus(truth, 0), loads, flows), seed)
    estimator, seen = gl.Estimator(net, table), []
    elements = table.element[table.kind == "p_kw"].unique()
    for count in [0, *rng.integers(1, 4, 10), len(elements), 0]:
        missing = table.element.isin(rng.choice(elements, count, replace=False))
        seen.append(assert_as_new(estimator, net, table, missing))
    assert seen[-2:] == [False, True]


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    work = workloads.feeder(1000, tmp_path_factory.mktemp("feeder"), pmus=True)
    return gl.read_network(work.network), work.measurements


@pytest.mark.parametrize("count", [1, 2])
def test_a_missing_customer_needs_no_factorization(feeder, count):
    net, table = feeder
    estimator, rng, made = gl.Estimator(net, table), np.random.default_rng(count), []
    estimator.solve()
    for _ in range(9):
        missing = table.element.isin(rng.choice(table.element[table.kind == "p_kw"], count))
        estimator.solve()
        result = outcome(estimator.solve, table.value.where(~missing))
        if assert_as_new(estimator, net, table, missing):
            made.append(result._inner.solution.factorizations)
            fresh = gl.Estimator(net, table).solve(table.value.where(~missing))
            assert np.array_equal(result.voltage, fresh.voltage)
    assert np.median(made) == 0


def test_factors_in_single_precision_leave_the_optimum_where_it_is(tmp_path):
    """The feeder is large enough to have them. power-grid-model's Newton is the judge."""
    work = workloads.feeder(7000, tmp_path, pmus=True)
    values, sigmas, update = workloads.rough_day(work, snapshots=5)
    estimator = gl.Estimator(gl.read_network(work.peer_input), work.peer_input)
    assert np.abs(np.abs(estimator.solve().voltage) - work.peer()().ravel()).max() < 1e-6
    net = gl.read_network(work.network)
    estimator, order = gl.Estimator(net, work.measurements), np.array(net.bus_names, int).argsort()
    batch = estimator.solve_batch(values, sigmas=sigmas).voltage
    expected = work.peer(update_data=update, threading=-1)()
    assert np.abs(np.abs(batch).reshape(expected.shape)[:, order] - expected).max() < 1e-6
    assert np.abs(batch[0] - estimator.solve(values[0], sigmas=sigmas[0]).voltage).max() < 1e-8
