"""The decoupled method beside full least squares, and with and without its complex base."""

import numpy as np
import pytest

import gridlens as gl
from benchmarks.test_diagnosis import beside
from tests.peers import matpower
from tests.peers.workloads import median_ms

GRID = "case9241pegase"


@pytest.mark.parametrize("tolerance", [1e-8, 1e-5])
def test_a_solve(tolerance, workload, benchmark, compare):
    work = workload(GRID)
    network = gl.read_network(work.network)
    full, decoupled = (
        gl.Estimator(network, work.measurements, method=method, tolerance=tolerance)
        for method in ("wls", "decoupled")
    )
    (full_ms,) = median_ms(full.solve, rounds=15)
    benchmark.group = GRID
    result, optimum = benchmark.pedantic(decoupled.solve, rounds=15, warmup_rounds=1), full.solve()
    peer = f"wls to {tolerance:g}"
    beside(benchmark, compare, "a decoupled solve, median ms", GRID, peer, full_ms)
    compare("decoupled iterations", GRID, peer, result.iterations, optimum.iterations)
    compare("decoupled objective", GRID, peer, result.objective, optimum.objective)
    assert np.abs(result.voltage - optimum.voltage).max() < 5e-3
    assert not result.warnings


def test_the_first_answer(workload, benchmark, compare):
    work = workload(GRID)
    given = gl.read_network(work.network), work.measurements
    (full_ms,) = median_ms(lambda: gl.estimate(*given))
    benchmark.group = GRID
    result = benchmark.pedantic(gl.estimate, given, {"method": "decoupled"}, rounds=7)
    beside(benchmark, compare, "the first decoupled answer, median ms", GRID, "wls", full_ms)
    assert not result.warnings


@pytest.mark.parametrize("name", ["case33bw", "case69", "case141"])
def test_the_complex_base(name, compare):
    network = gl.read_network(matpower.path(name))
    table = gl.simulate(gl.power_flow(network), gl.plans.scada(network), seed=0)
    turned = gl.estimate(network, table, method="decoupled")
    real = gl.estimate(network, table, method="decoupled", base_angle_deg=0)
    case = f"{name} {turned.base_angle_deg:.2f}°"
    compare("decoupled iterations", case, "a real base", turned.iterations, real.iterations)
    full = gl.estimate(network, table)
    compare("decoupled iterations", case, "wls", turned.iterations, full.iterations)
    assert turned.iterations < real.iterations
