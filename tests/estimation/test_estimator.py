"""An Estimator used again, from threads and with either set of kernels."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest

import gridlens as gl
from tests.estimation import metering as m
from tests.estimation.networks import add_load, ring
from tests.peers import matpower


@pytest.fixture
def case(balanced):
    net = ring(balanced)
    truth = gl.power_flow(net)
    extra = m.table(m.pmus(truth, 5), m.ammeters(truth, "line.1_2"), m.injections(truth, 4))
    return net, m.table(m.redundant(truth), extra)


def with_gaps(readings, seed):
    missing = np.random.default_rng(seed).random(len(readings)) < 0.15
    return readings.assign(value=m.noisy(readings, seed).value.mask(missing))


def test_a_flat_start_owes_nothing_to_earlier_solves(case):
    net, readings = case
    estimator = gl.Estimator(net, readings)
    for seed in range(8):
        snapshot = with_gaps(readings, seed)
        reused, fresh = estimator.solve(snapshot.value), gl.Estimator(net, readings)
        assert np.array_equal(reused.voltage, fresh.solve(snapshot.value).voltage)
        m.assert_same_state(reused, gl.estimate(net, snapshot))


def test_a_warm_start_reaches_the_same_state(case):
    net, readings = case
    estimator = gl.Estimator(net, readings)
    for seed in range(8):
        snapshot = with_gaps(readings, seed)
        warm, cold = estimator.solve(snapshot.value, start="previous"), gl.estimate(net, snapshot)
        m.assert_same_state(warm, cold, pu=1e-7, kw=0.01)
    assert estimator.solve(snapshot.value, start="previous").iterations < cold.iterations


@pytest.mark.parametrize("seed", range(4))
def test_a_missing_reading_is_a_dropped_row(case, seed):
    net, readings = case
    gaps = with_gaps(readings, seed)
    dropped, missing = gl.estimate(net, gaps.dropna(subset="value")), gaps.value.isna()
    endless = gaps.assign(value=gaps.value.fillna(123), sigma=gaps.sigma.mask(missing, np.inf))
    for result in (
        gl.estimate(net, gaps),
        gl.estimate(net, endless),
        gl.Estimator(net, readings).solve(endless.value, sigmas=endless.sigma),
    ):
        m.assert_same_state(result, dropped)
        assert result.degrees_of_freedom == dropped.degrees_of_freedom
        assert result.objective == pytest.approx(dropped.objective)
        assert result.measurements.residual.isna().tolist() == missing.tolist()


def test_a_missing_reading_at_a_bare_bus_leaves_its_injection_unknown(case):
    """The row declares an injection, with a value or without."""
    net = case[0]
    loaded = net.copy()
    add_load(loaded, 3)
    truth = gl.power_flow(loaded)
    rows = m.table(m.pmus(truth, 1), m.flows(truth), m.injections(truth, 3).assign(value=np.nan))
    assert gl.estimate(net, rows).buses.query("bus == '3'").p_kw.sum() == pytest.approx(600)


def test_sigmas_given_to_one_solve_are_for_it_alone(case):
    net, readings = case
    readings = m.noisy(readings)
    other = readings.sigma * np.random.default_rng(0).uniform(1, 5, len(readings))
    other.iloc[-1] = 0
    estimator = gl.Estimator(net, readings)
    m.assert_same_state(
        estimator.solve(sigmas=other), gl.estimate(net, readings.assign(sigma=other))
    )
    m.assert_same_state(estimator.solve(), gl.estimate(net, readings))


def test_the_order_of_rows_does_not_matter(case):
    net, readings = case
    readings = m.noisy(readings)
    shuffled = readings.sample(frac=1, random_state=0)
    first, second = gl.estimate(net, readings), gl.estimate(net, shuffled)
    m.assert_same_state(first, second)
    expected = first.measurements.residual.to_numpy()[shuffled.index]
    assert second.measurements.residual.to_numpy() == pytest.approx(expected, abs=1e-5)


def test_two_meters_in_one_place_count_as_their_mean(case):
    net, readings = case
    one, other = m.noisy(readings, 1), m.noisy(readings, 2)
    mean = one.assign(value=(one.value + other.value) / 2, sigma=one.sigma / 2**0.5)
    m.assert_same_state(gl.estimate(net, m.table(one, other)), gl.estimate(net, mean))


def test_a_result_is_untouched_by_what_happens_later(case):
    net, readings = case
    expected, estimator = gl.estimate(net, readings), gl.Estimator(net, readings)
    values = readings.value.to_numpy(copy=True)
    result = estimator.solve(values)
    estimator.solve(m.noisy(readings).value)
    values[:] = 0
    readings["value"] *= 2
    net.set_closed("line.4_5", False)
    m.assert_same_state(result, expected)
    m.assert_same_state(estimator.solve(), expected)
    assert result.measurements.residual.abs().max() < 1e-4


@pytest.mark.parametrize("spoil", [np.nan, 1e300, 1e6])
@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
def test_a_failed_solve_does_not_spoil_the_next(case, spoil):
    net, readings = case
    estimator = gl.Estimator(net, readings)
    expected = estimator.solve()
    with pytest.raises(gl.GridlensError):
        estimator.solve(readings.value * spoil, sigmas=0 * readings.sigma)
    m.assert_same_state(estimator.solve(start="previous"), expected)


def test_tap_rows_move_the_transformer(balanced):
    net = ring(balanced)
    net.add_bus(6, 4.16)
    net.add_transformer("t", [gl.Winding(5, 12.47), gl.Winding(6, 4.16)], kva=2000, x_percent=5)
    add_load(net, 6)
    tap = ("tap", "transformer.t", None, "", np.nan, None)
    estimator = gl.Estimator(net, m.table(m.redundant(gl.power_flow(net)), tap))
    for position in [3, -16, 0, 5, 8, 16, 3, np.nan]:
        moved = net.copy()
        moved.set_tap("transformer.t", np.nan_to_num(position))
        truth = gl.power_flow(moved)
        with pytest.warns(gl.GridlensWarning) if np.isnan(position) else nullcontext():
            result = estimator.solve([*m.redundant(truth).value, position], start="previous")
        m.assert_same_state(result, truth, pu=1e-7, kw=0.01)


def test_portable_kernels_agree_with_the_default(town, monkeypatch):
    pegase = gl.read_network(matpower.path("case89pegase")), matpower.exact_readings("case89pegase")
    for net, readings in (pegase, (town[0], town[1].table)):
        monkeypatch.delenv("GRIDLENS_KERNELS", raising=False)
        default, flow = gl.estimate(net, m.noisy(readings)), gl.power_flow(net)
        monkeypatch.setenv("GRIDLENS_KERNELS", "portable")
        portable = gl.estimate(net, m.noisy(readings))
        assert m.gap(portable, default) < 1e-9
        assert portable.objective == pytest.approx(default.objective)
        assert m.gap(gl.power_flow(net), flow) < 1e-9


def test_another_thread_runs_inside_the_core():
    """With no forced switches, the watcher can see the core's call only if it lets the GIL go."""
    name = "case1354pegase"
    estimator = gl.Estimator(gl.read_network(matpower.path(name)), matpower.exact_readings(name))
    values, options = estimator._inner.table.value, estimator._inner.settings["flat"]
    core = estimator._inner.problem_for(values).workspace.core
    calls, seen, done = [], threading.Event(), threading.Event()

    def note(frame, event, called):
        calls[:] = [called.__name__] if event == "c_call" else []

    def watch():
        while not done.wait(1e-4):
            if calls == ["solve"]:
                seen.set()

    interval, watcher = sys.getswitchinterval(), threading.Thread(target=watch)
    sys.setswitchinterval(1000)
    watcher.start()
    sys.setprofile(note)
    try:
        for _ in range(500):
            if not seen.is_set():
                core.solve(values, None, options)
    finally:
        sys.setprofile(None)
        done.set()
        watcher.join()
        sys.setswitchinterval(interval)
    assert seen.is_set()


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
def test_threads_that_share_an_estimator_each_get_their_own_answer(case):
    net, readings = case
    switches = [("closed", f"line.{name}", None, "", 1, None) for name in ("2_3", "3_4", "4_5")]
    readings = m.table(readings.query("element != 'line.4_5'"), *switches)
    snapshots = [with_gaps(readings, seed).value.to_numpy(copy=True) for seed in range(12)]
    for k, values in enumerate(snapshots):
        values[-3:] = k & 1, k >> 1 & 1, k >> 2 & 1
    estimator = gl.Estimator(net, readings)

    def solve(values):
        result = estimator.solve(values)
        return np.r_[result.voltage, m.kva(result.branches), result.objective]

    expected = [solve(values) for values in snapshots]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(solve, snapshots * 4)), expected * 4)
