"""The block factorization beside QDLDL's, and a step beside the speed of memory."""

import numpy as np
import pytest
from scipy import sparse

import gridlens as gl
from tests.peers import workloads

STEPS = 4  # that each of these solves takes


def step_matrix(work):
    """[G A'; A -R] of a feeder at no load, in per unit, made quasi-definite as QDLDL needs."""
    lines, size = work.peer_input["line"], len(work.peer_input["node"])
    nodes = np.r_[lines["from_node"], lines["to_node"]]
    rows = np.tile(np.arange(len(lines)), 2)
    incidence = sparse.csr_array((np.repeat([1.0, -1.0], len(lines)), (rows, nodes)))
    y1, y0 = (12.47**2 / 3 / (lines[f"r{k}"] + 1j * lines[f"x{k}"]) for k in "10")
    own, mutual = (incidence.T @ sparse.diags_array(y) @ incidence for y in (y1, (y0 - y1) / 3))
    y = sparse.kron(own, np.eye(3)) + sparse.kron(mutual, np.ones((3, 3)))
    a = sparse.block_array([[y.real, -y.imag], [y.imag, y.real]])
    gain, covariance = np.full((2, 2, size, 3), 1e-9)
    gain[:, work.peer_input["asym_voltage_sensor"]["measured_object"]] = 0.003**-2
    covariance[:, work.peer_input["asym_load"]["node"]], covariance[:, 0] = 1e-7, 100
    g, r = (sparse.diags_array(x.ravel()) for x in (gain, covariance))
    return sparse.csc_matrix(sparse.triu(sparse.block_array([[g, a.T], [a, -r]])))


@pytest.mark.parametrize("name", ["feeder1000", "feeder10000"])
def test_beside_qdldl_and_memory(name, workload, compare):
    """Our times include assembly, residuals and Python, and QDLDL's are of its kernels alone."""
    qdldl = pytest.importorskip("qdldl")
    work = workload(name)
    matrix, sigmas = step_matrix(work), work.measurements.sigma.to_numpy()
    solver, rhs = qdldl.Solver(matrix, upper=True), np.ones(matrix.shape[0])
    network = gl.read_network(work.network)
    reusing, refactoring = (gl.Estimator(network, work.measurements) for _ in range(2))
    scales = iter(1 + 1e-6 * np.arange(100))
    blocks = np.ones(15 * 16 * len(work.peer_input["node"]))  # as many bytes as the factors
    ms = workloads.median_ms(
        lambda: reusing.solve(sigmas=sigmas),
        lambda: refactoring.solve(sigmas=sigmas * next(scales)),
        lambda: solver.update(matrix, upper=True),
        lambda: solver.solve(rhs),
        lambda: blocks @ blocks,
        rounds=15,
    )
    without, with_factors, their_factors, their_solve, one_reading = ms
    counts = [e.solve()._inner.solution for e in (reusing, refactoring)]
    assert [(c.iterations, c.factorizations) for c in counts] == [(STEPS, 0), (STEPS, 1)]
    compare(
        "assembly and factors, ms", name, "QDLDL's factors", with_factors - without, their_factors
    )
    compare("a whole step, ms", name, "QDLDL's solve", without / STEPS, their_solve)
    compare("a whole step, ms", name, "two readings", without / STEPS, 2 * one_reading)
