"""What diagnosis costs, beside an estimate of the same table and beside pandapower's."""

import platform
import time
import warnings
from functools import partial
from unittest.mock import Mock

import numpy as np
import pytest
from pandapower.estimation import remove_bad_data
from pandapower.estimation.state_estimation import StateEstimation

import gridlens as gl
from benchmarks.footprint import forget_the_peak, resident_mb
from tests.peers import pandapower as peer
from tests.peers.workloads import median_ms


class SecondPass(Exception):
    pass


def spoiled(work, count):
    """The network, its table with errors of 20 sigma, and the ids of those rows."""
    table = work.measurements.copy()
    rows = np.sort(np.random.default_rng(0).choice(len(table), count, replace=False))
    table.loc[rows, "value"] += 20 * table.sigma[rows]
    return gl.read_network(work.network), table, (rows + 1).tolist()


def beside(benchmark, compare, title, name, peer_name, peer_ms):
    if benchmark.stats:
        benchmark.extra_info["peer_median_ms"] = peer_ms
        compare(title, name, peer_name, 1e3 * benchmark.stats["median"], peer_ms)


@pytest.mark.parametrize("name", ["feeder10000", "case1354pegase", "case9241pegase"])
def test_normalized_residuals(name, workload, benchmark, compare):
    work = workload(name)
    estimator = gl.Estimator(gl.read_network(work.network), work.measurements)
    (solve_ms,) = median_ms(estimator.solve)
    fit = estimator._inner.fit()

    def normalized_residuals():
        with fit.problem.linearized(fit.snapshot, fit.solution) as model:
            scores, variances = model.scores(), model.score_variances()
        return scores[variances > 0] / np.sqrt(variances[variances > 0])

    benchmark.group = name
    found = benchmark.pedantic(normalized_residuals, rounds=15, warmup_rounds=1)
    beside(benchmark, compare, "all normalized residuals, median ms", name, "our solve", solve_ms)
    assert found.std() == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
def test_ten_errors(workload, benchmark, compare):
    """`diagnose` and `estimate` both start by analysing the table; a solve does not."""
    name = "case9241pegase"
    network, table, planted = spoiled(workload(name), 10)
    clean = workload(name).measurements
    peers = median_ms(lambda: gl.estimate(network, clean), gl.Estimator(network, clean).solve)
    benchmark.group = name
    found = benchmark.pedantic(gl.diagnose, (network, table), rounds=7, warmup_rounds=1)
    for peer_name, ms in zip(("our estimate", "our solve"), peers, strict=True):
        beside(benchmark, compare, "finding ten errors, median ms", name, peer_name, ms)
    assert len(found.errors) == 10
    assert set(planted) <= set(found.bad_measurements).union(*found.ambiguous)
    assert set(found.bad_measurements) <= set(planted)


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs Linux and glibc")
def test_memory_for_ten_errors(workload, compare):
    network, table, _ = spoiled(workload("case9241pegase"), 10)
    forget_the_peak()
    before = resident_mb("VmRSS")
    gl.diagnose(network, table)
    peak = resident_mb("VmHWM") - before
    compare("finding ten errors, peak MB above the input", "case9241pegase", "the limit", peak, 500)
    assert 0 < peak < 500


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
def test_ten_times_the_buses_and_the_errors(workload, compare):
    cases = spoiled(workload("case2869pegase"), 150), spoiled(workload("case300"), 15)
    calls = [partial(gl.diagnose, network, table, max_errors=1000) for network, table, _ in cases]
    compare("finding 150 errors, median ms", "case2869pegase", "15 in case300", *median_ms(*calls))
    assert sorted(calls[0]().bad_measurements) == cases[0][2]


@pytest.mark.parametrize("name", ["case118", "case1354pegase"])
def test_against_pandapower(name, workload, benchmark, compare, monkeypatch):
    """pandapower makes a pass for each reading that it removes, and one more.

    A pass takes two minutes and 4 GB on the larger network, so only its first is timed, which
    favours it. It is timed by the processor's clock.
    """
    network, table, planted = spoiled(workload(name), 1)
    benchmark.group = name
    found = benchmark.pedantic(gl.diagnose, (network, table), rounds=15, warmup_rounds=1)
    assert found.bad_measurements == planted
    net, estimate = peer.network(name, table), StateEstimation.estimate

    def estimate_once(*arguments, **options):
        monkeypatch.setattr(StateEstimation, "estimate", Mock(side_effect=SecondPass))
        return estimate(*arguments, **options)

    monkeypatch.setattr(StateEstimation, "estimate", estimate_once)
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"), pytest.raises(SecondPass):
        remove_bad_data(net, init="flat", tolerance=1e-8, rn_max_threshold=found.threshold)
    peer_ms = 1e3 * (time.process_time() - began)
    beside(benchmark, compare, "finding one error, ms", name, "pandapower", peer_ms)
