import numpy as np
import pytest

import gridlens as gl
from tests.convergence.test_thin_grids import drawn
from tests.taps.networks import cascade


@pytest.mark.parametrize("method", ["wls", "huber", "lav", "decoupled"])
def test_an_easy_problem_takes_undamped_steps(method):
    net = gl.cases.load("ieee30")
    readings = gl.simulate(gl.power_flow(net), gl.plans.full(net), seed=0)
    result = gl.estimate(net, readings, method=method)
    trace = result.trace
    assert trace.iteration.tolist() == list(range(1, result.iterations + 1))
    assert (trace.damping == 0).all() and (trace.attempt == "first").all()
    assert trace.objective.iloc[0] > 10 * trace.objective.iloc[-1]
    assert trace.objective.iloc[-2:].tolist() == pytest.approx([result.objective] * 2, rel=1e-4)
    assert trace.violation.iloc[-1] < 1e-6 and trace.step.iloc[-1] < 1e-6 < trace.step.iloc[0]


def test_a_hard_problem_shows_its_second_start():
    net, problem = drawn("case300", "inj3", 0)
    result = gl.estimate(net, problem.readings)
    trace = result.trace
    assert len(trace) == result.iterations
    assert trace.attempt.unique().tolist() == ["first", "fading prior"]
    assert ((trace.damping > 0) == (trace.algorithm == "damped Newton")).all()
    assert trace.violation.iloc[0] > 1 and trace.violation.iloc[-1] < 1e-8
    assert trace.objective.iloc[-1] == result.objective


def test_the_iteration_limit_counts_every_attempt():
    net, problem = drawn("case300", "inj3", 0)
    with pytest.raises(gl.ConvergenceError, match="in 12 iterations"):
        gl.estimate(net, problem.readings, max_iterations=12)


def test_a_result_of_several_solves_has_the_rows_of_all():
    net = cascade(True)
    flow = gl.power_flow(net, regulators=True)
    estimate = gl.estimate(net, gl.simulate(flow, gl.plans.full(net), seed=0), taps="estimate")
    for result in (flow, estimate):
        assert len(result.trace) == result.iterations
    assert np.count_nonzero(flow.trace.step < 1e-10) > 1
    assert (np.diff(estimate.trace.step) > 0).any()
