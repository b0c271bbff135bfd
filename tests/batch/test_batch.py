"""A batch gives what lone solves give, whichever way each snapshot goes."""

import os
import signal
import threading

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens import _core
from tests.estimation import metering as m
from tests.estimation.networks import chain, ring
from tests.estimation.test_every_reading import forecasts
from tests.estimation.test_random_networks import build, metered

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning", "error::RuntimeWarning")


@pytest.fixture(params=["portable", "avx2", "avx512"])
def lanes(request, monkeypatch):
    """A processor that lacks a set runs its widest again."""
    monkeypatch.setenv("GRIDLENS_KERNELS", request.param)
    assert request.param != "portable" or _core.lane_kernels() == "portable"


def day(table, count=30, swing=0.2, seed=0):
    rng = np.random.default_rng(seed)
    level = 1 + swing * np.sin(np.linspace(0, 3, count))[:, None]
    grows = table.kind.str.match("[pq]_|i_a").to_numpy()
    noise = table.sigma.fillna(0).to_numpy() * rng.normal(size=(count, len(table)))
    return table.value.to_numpy() * np.where(grows, level, 1) + noise


def assert_as_alone(estimator, rows, **columns):
    batch = estimator.solve_batch(rows, threads=2, **columns)
    for k, row in enumerate(rows):
        own = {name: given if given.ndim == 1 else given[k] for name, given in columns.items()}
        try:
            alone = estimator.solve(row, **own)
        except gl.GridlensError:
            assert not batch.converged[k]
            assert np.isnan(batch.voltage[k]).all()
            continue
        assert batch.converged[k]
        np.testing.assert_allclose(batch.voltage[k], alone.voltage, rtol=0, atol=1e-7)
        assert batch.objective[k] == pytest.approx(alone.objective, rel=1e-4, abs=1e-6)
        assert batch.degrees_of_freedom[k] == alone.degrees_of_freedom
        assert batch.doubtful[k] == bool(alone.warnings)
    return batch


@pytest.fixture
def small(balanced):
    net = ring(balanced)
    table = m.redundant(gl.power_flow(net))
    return gl.Estimator(net, table), table


@pytest.mark.parametrize("seed", range(4))
def test_random_networks_on_every_vector_path(lanes, balanced, seed):
    net, _ = build(balanced, seed)
    table = metered(gl.power_flow(net), seed)
    assert assert_as_alone(gl.Estimator(net, table), day(table)).converged.all()


@pytest.mark.parametrize("seed", range(3))
def test_every_kind_of_reading_on_every_vector_path(lanes, town, seed):
    net, meters = town
    extra = meters.table.sample(40, random_state=seed)
    phasors = meters.table.query("site == 'line end 1' and kind in ('i_a', 'ia_deg')").iloc[:6]
    extra = extra if seed == 0 else pd.concat([extra.query("kind != 'i_a'"), phasors])
    table = pd.concat([forecasts(meters), extra])
    assert_as_alone(gl.Estimator(net, table), day(table, 12, swing=0.01))


def test_followers_start_near_their_answer(lanes):
    net = gl.cases.load("ieee30")
    table = gl.simulate(gl.power_flow(net), gl.plans.scada(net), noise=False)
    estimator, rows = gl.Estimator(net, table), np.tile(table.value, (25, 1))
    iterations = assert_as_alone(estimator, rows).iterations
    assert np.count_nonzero(iterations == 1) == 24


def test_snapshots_too_far_apart_to_share_factors():
    net = gl.cases.load("ieee30")
    table = gl.simulate(gl.power_flow(net), gl.plans.scada(net), noise=False)
    swings = np.random.default_rng(0).permutation(day(table, swing=1.2))
    assert assert_as_alone(gl.Estimator(net, table), swings).converged.all()


@pytest.mark.parametrize("decades", [0.1, 6])
def test_sigmas_change_by_snapshot(lanes, small, decades):
    estimator, table = small
    rows = day(table)
    spread = np.random.default_rng(1).uniform(-decades / 2, decades / 2, rows.shape)
    assert_as_alone(estimator, rows, sigmas=table.sigma.to_numpy() * 10**spread)


def test_a_reading_that_only_the_reference_snapshot_distrusts_still_counts(small):
    estimator, table = small
    rows = np.tile(table.value, (9, 1))
    rows[:, 0] += 0.01
    sigmas = np.tile(table.sigma, (9, 1))
    sigmas[4, 0] = 1e3
    batch = assert_as_alone(estimator, rows, sigmas=sigmas)
    assert abs(batch.voltage[0, 0] - batch.voltage[4, 0]) > 1e-3


def test_readings_go_missing(small):
    estimator, table = small
    rows = day(table, 40)
    rows[5:20, 1] = np.nan
    rows[np.random.default_rng(2).random(rows.shape) < 0.005] = np.nan
    assert assert_as_alone(estimator, rows, sigmas=2 * table.sigma.to_numpy()).converged.all()


def test_a_bad_snapshot_is_marked_and_harms_no_other(small):
    estimator, table = small
    rows, sigmas = day(table, 25), np.tile(table.sigma, (25, 1))
    clean = estimator.solve_batch(rows)
    rows[12] = np.nan  # the one that would lead
    rows[3, 0], rows[13, -1], sigmas[20, 2] = np.inf, 1e300, -1
    batch = assert_as_alone(estimator, rows, sigmas=sigmas)
    bad = {3: "bad input", 12: "not observable", 13: "not converged", 20: "bad input"}
    assert {k: batch.status[k] for k in np.flatnonzero(~batch.converged)} == bad
    assert np.abs(batch.voltage - clean.voltage)[batch.converged].max() < 1e-8


def test_a_misfit_is_warned_of(small):
    estimator, table = small
    rows = np.tile(table.value, (8, 1))
    rows[6, 0] += 0.05
    with pytest.warns(gl.GridlensWarning, match="1 of 8"):
        assert np.flatnonzero(estimator.solve_batch(rows).doubtful).tolist() == [6]


def test_the_thread_count_changes_no_bit(small):
    estimator, table = small
    rows = day(table, 131)
    rows[40:44, 2] = np.nan
    first, *others = (estimator.solve_batch(rows, threads=count) for count in (1, 2, 5, 1))
    for other in others:
        assert np.array_equal(first.voltage, other.voltage)
        assert np.array_equal(first.objective, other.objective)


@pytest.mark.parametrize("options", [{}, {"limits": "exact"}, {"relax_limits": True}])
def test_limits_change_by_snapshot(balanced, options):
    net = chain(balanced)
    truth = gl.power_flow(net)
    loads = m.loads(truth)
    ranges = loads.assign(value=np.nan, lower=0.7 * loads.value, upper=1.3 * loads.value)
    table = pd.concat([m.table(m.pmus(truth, 1), m.flows(truth, "line.1_2")), ranges])
    level = np.linspace(0.5, 1.2, 6)[:, None]
    lower, upper = level * table.lower.to_numpy(), level * table.upper.to_numpy()
    lower[2, -1] = 1e9
    estimator = gl.Estimator(net, table, **options)
    batch = assert_as_alone(estimator, day(table, 6, swing=0), lower=lower, upper=upper)
    assert batch.status[2] == "bad input"
    assert batch.converged.sum() == 5


@pytest.mark.parametrize("method", ["lav", "huber"])
def test_robust_methods(balanced, method):
    net = ring(balanced)
    table = m.redundant(gl.power_flow(net))
    assert assert_as_alone(gl.Estimator(net, table, method=method), day(table, 4)).converged.all()


def test_statuses_change_by_snapshot(balanced):
    net = chain(balanced)
    net.add_switch("tie", "2", "4")
    truth = gl.power_flow(net)
    table = m.table(m.pmus(truth), m.loads(truth), ("closed", "line.tie", None, "", 1, np.nan))
    rows = day(table, 12)
    rows[:, -1] = [1, 0, np.nan, 1, 0, 2] * 2
    batch = assert_as_alone(gl.Estimator(net, table), rows)
    assert np.flatnonzero(~batch.converged).tolist() == [5, 11]


def test_the_observable_part_is_marked(balanced):
    net = chain(balanced)
    truth = gl.power_flow(net)
    table = m.table(m.pmus(truth, 1), m.flows(truth))
    rows = day(table, 6)
    rows[2, table.element == "line.3_4"] = np.nan
    batch = assert_as_alone(gl.Estimator(net, table, unobservable="mark"), rows)
    assert set(batch.conductors.bus[np.isnan(batch.voltage[2])]) == {"4"}


def test_wrong_shapes_are_refused(small):
    estimator, table = small
    rows = day(table, 3)
    assert estimator.solve_batch(rows[:0]).voltage.shape[0] == 0
    assert estimator.solve_batch(pd.DataFrame(np.asfortranarray(rows))).converged.all()
    for values, options in [
        (rows[0], {}),
        (rows[:, 1:], {}),
        ([["a"] * len(table)], {}),
        (rows, {"sigmas": rows[1:]}),
        (rows, {"threads": 0}),
    ]:
        with pytest.raises(gl.InputError):
            estimator.solve_batch(values, **options)


def test_ctrl_c_stops_a_batch():
    net = gl.cases.load("feeder33")
    table = m.redundant(gl.power_flow(net))
    estimator, rows = gl.Estimator(net, table, method="lav"), day(table, 20_000, swing=0)
    problem = estimator._inner.problem_for(rows[0])
    finished = []

    def interrupt():
        while not (problem.workspace.lock.locked() or finished):
            threading.Event().wait(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    thread = threading.Thread(target=interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            thread.start()
            finished.append(estimator.solve_batch(rows, threads=2))
            thread.join()
    finally:
        signal.signal(signal.SIGINT, before)
    assert not finished
    assert estimator.solve_batch(rows[:2]).converged.all()
