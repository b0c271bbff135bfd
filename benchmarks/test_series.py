"""Many snapshots: batches beside power-grid-model's, and what Python adds to a warm solve."""

import time

import numpy as np
import pytest

import gridlens as gl
from benchmarks.contenders import TOLERANCE
from benchmarks.test_against_peers import PAIRS, magnitudes
from tests.conftest import feeders  # noqa: F401
from tests.peers import workloads

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


@pytest.mark.parametrize(("name", "peer"), [pair for pair in PAIRS if "feeder" in pair[0]])
def test_a_day_on_two_threads(name, peer, workload, compare):
    work = workload(name)
    values, update = workloads.day(work)
    network = gl.read_network(work.network)
    estimator = gl.Estimator(network, work.measurements, tolerance=TOLERANCE)
    theirs = work.peer(peer, error_tolerance=TOLERANCE, threading=2, update_data=update)
    answers = {}
    ms = workloads.median_ms(
        lambda: answers.update(ours=estimator.solve_batch(values, threads=2).voltage),
        lambda: answers.update(theirs=theirs()),
        rounds=1 if (name, peer) == ("feeder10000", "newton_raphson") else 3,
    )
    compare("96 snapshots on two threads, median ms", name, peer, *ms)
    for ours, expected in zip(answers["ours"], answers["theirs"], strict=True):
        found = magnitudes(name, network.bus_names, ours)
        assert np.abs(found - expected).max() < PAIRS[name, peer]


@pytest.mark.parametrize("peer", ["newton_raphson", "iterative_linear"])
@pytest.mark.parametrize("name", ["feeder2500", "feeder10000"])
def test_a_rough_day_on_two_threads(name, peer, workload, compare):
    work = workload(name)
    values, sigmas, update = workloads.rough_day(work)
    network = gl.read_network(work.network)
    estimator = gl.Estimator(network, work.measurements, tolerance=TOLERANCE)
    theirs = work.peer(peer, error_tolerance=TOLERANCE, threading=2, update_data=update)
    answers = {}
    ms = workloads.median_ms(
        lambda: answers.update(ours=estimator.solve_batch(values, sigmas=sigmas, threads=2)),
        lambda: answers.update(theirs=theirs()),
        rounds=3,
    )
    compare("96 rough snapshots on two threads, median ms", name, peer, *ms)
    for ours, expected in zip(answers["ours"].voltage, answers["theirs"], strict=True):
        found = magnitudes(name, network.bus_names, ours)
        assert np.abs(found - expected).max() < (1e-6 if peer == "newton_raphson" else 1e-3)


@pytest.mark.parametrize("name", ["feeder1000", "feeder10000"])
def test_vector_paths(name, workload, compare, monkeypatch):
    work = workload(name)
    (values, sigmas, _), network = workloads.rough_day(work), gl.read_network(work.network)
    estimators = {}
    for path in ("", "avx2", "portable"):
        monkeypatch.setenv("GRIDLENS_KERNELS", path)
        estimators[path] = gl.Estimator(network, work.measurements, tolerance=TOLERANCE)
    calls = [
        lambda e=e: e.solve_batch(values, sigmas=sigmas, threads=1).voltage
        for e in estimators.values()
    ]
    snapshots = list(zip(values, sigmas, strict=True))
    calls.append(
        lambda: np.array([estimators[""].solve(x, sigmas=s).voltage for x, s in snapshots])
    )
    widest, *others = workloads.median_ms(*calls, rounds=3)
    title = "96 rough snapshots on one thread, the widest lanes beside others, ms"
    for label, ms in zip(("AVX2", "portable", "one at a time"), others, strict=True):
        compare(title, name, label, widest, ms)
    lone = calls[-1]()
    assert all(np.abs(call() - lone).max() < 1e-7 for call in calls[:-1])


def test_a_warm_solve_from_python(feeders, compare):  # noqa: F811
    network = gl.read_network(feeders / "123Bus/IEEE123Master.dss")
    truth, plan = gl.power_flow(network), gl.plans.pseudo_loads(network)
    tables = [gl.simulate(truth, plan, seed=seed) for seed in range(50)]
    estimator, times = gl.Estimator(network, tables[0]), []
    for values in [table.value.to_numpy() for table in tables] * 20:
        began = time.perf_counter()
        result = estimator.solve(values, start="previous")
        voltage = result.voltage
        times.append((time.perf_counter() - began, result._inner.solution.seconds))
    compare(
        "a warm solve, median µs", "IEEE 123", "the core alone", *1e6 * np.median(times, axis=0)
    )
    assert np.abs(voltage - gl.estimate(network, tables[-1]).voltage).max() < 1e-7
