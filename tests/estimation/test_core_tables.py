"""What Python and the core must agree on, and the core's log."""

import numpy as np
import pytest

import gridlens as gl
from gridlens import _core
from gridlens._estimation.estimator import fitter_of
from gridlens._measurements.readings import Part, Quantity


def test_quantities_and_parts_are_numbered_as_in_the_core():
    assert {q.value: q.name.lower() for q in Quantity} == dict(enumerate(_core.QUANTITIES))
    assert {part.value: part.name.lower() for part in Part} == dict(enumerate(_core.PARTS))


@pytest.mark.parametrize("method", ["wls", "huber", "decoupled"])
def test_a_verbose_solve_logs_and_prints_each_iteration(method, capfd):
    net = gl.cases.load("ieee30")
    meas = gl.simulate(gl.power_flow(net), gl.plans.full(net), seed=0)
    fitter = fitter_of(gl.Estimator(net, meas, method=method))
    quiet = fitter.fit().solution
    fitter.settings["flat"].verbose = True
    solution = fitter.fit().solution
    log = solution.log()
    assert len(log) == len(capfd.readouterr().err.splitlines()) == quiet.iterations
    assert np.array_equal(solution.node_voltages(), quiet.node_voltages())
    assert np.isfinite(log["objective"]).all() and log["step"][-1] < 1e-6 < log["step"][0]
