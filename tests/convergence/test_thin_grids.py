"""Transmission grids with few voltmeters, injections alone or ammeters. The truth is PYPOWER's."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from benchmarks.campaigns.grids import Grid, thin_scada
from benchmarks.campaigns.judging import RIGHT, Outcome, judge

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


@cache
def case(name):
    grid = Grid(name)
    return grid, gl.read_network(grid.path)


def drawn(name, plan, seed, draw=None):
    """The network and a problem, or with `draw` the same meters under other noise."""
    grid, net = case(name)
    problem = thin_scada(grid, plan, seed)
    if draw is not None:
        table = problem.table
        noise = np.random.default_rng([seed, draw]).normal(size=len(table))
        problem = replace(problem, table=table.assign(value=table.true + table.sigma * noise))
    return net, problem


def errors(result, problem):
    return np.abs(result.buses.vm_pu.to_numpy() - problem.true_vm_pu.to_numpy())


@pytest.mark.parametrize(
    ("name", "plan", "seeds"),
    [
        ("case300", "inj3", range(8)),
        ("case300", "inj", [0, 5, 27]),
        ("case300", "amps", [26]),
        ("case1354pegase", "inj3", [2, 3, 9]),
        ("case2869pegase", "inj3", [0]),
    ],
)
def test_problems_on_which_plain_steps_wander(name, plan, seeds):
    for seed in seeds:
        assert judge(*drawn(name, plan, seed)).outcome in RIGHT


@pytest.mark.parametrize(
    ("name", "seed", "optimum"), [("case118", 39, 135.83), ("case300", 13, 354.05)]
)
def test_ammeters_give_the_optimum_that_a_start_at_the_truth_finds(name, seed, optimum):
    """On case300 a twin with a bus at 0.707 pu has the same objective."""
    net, problem = drawn(name, "amps", seed)
    result = gl.estimate(net, problem.readings)
    assert result.objective == pytest.approx(optimum, abs=0.01)
    assert errors(result, problem).max() < 0.06


def test_exact_injections_and_one_voltmeter_give_the_truth():
    net, problem = drawn("case1354pegase", "inj3", 2)
    readings = problem.readings.assign(value=problem.table.true)[2:]
    assert (readings.kind == "vm_pu").sum() == 1
    assert errors(gl.estimate(net, readings), problem).max() < 1e-6


def test_of_two_roots_that_fit_alike_the_one_near_nominal_is_given_with_a_warning():
    """A load near the nose of its line is fed at either root of a quadratic in V squared."""
    net, reactance, power = gl.Network("nose", balanced=True), 0.1, 4.8
    net.add_bus("near", 1.0)
    net.add_bus("far", 1.0)
    net.add_source("grid", "near")
    net.add_line("line", "near", "far", 1j * reactance)
    net.add_load("town", "far", p_kw=1000)
    low, high = np.sqrt(np.sort(np.roots([1, -1, (reactance * power) ** 2])))
    rows = [("vm_pu", "bus.near", 1.0, 1e-4), ("vm_pu", "bus.far", low, 1e-4)]
    rows += [("p_mw", "load.town", power, 1e-3), ("q_mvar", "load.town", 0.0, 1e-3)]
    table = pd.DataFrame(rows, columns=["kind", "element", "value", "sigma"])
    estimator = gl.Estimator(net, table)
    confirmed = estimator.solve()
    assert confirmed.buses.vm_pu[1] == pytest.approx(low) and not confirmed.warnings
    result = estimator.solve(table.value.mask(table.element == "bus.far"), start="previous")
    assert result.buses.vm_pu[1] == pytest.approx(high)
    assert "0.2 pu away at bus far" in result.warnings[0]


@pytest.mark.parametrize("seed", [110, 149, 197])
def test_an_optimum_far_along_a_flat_valley_is_warned_of(seed):
    net, problem = drawn("case300", "inj3", seed)
    estimator = gl.Estimator(net, problem.readings)
    assert errors(estimator.solve(), problem).max() > 0.2
    assert "another state fits the readings about as well" in estimator.solve().warnings[0]
    assert estimator.solve_batch([problem.table.value]).doubtful.all()


def test_a_singular_optimum_has_a_huge_sigma_and_spoils_no_other():
    net, problem = drawn("case300", "r1.2", 23)
    result = gl.estimate(net, problem.readings)
    sigmas = result.uncertainty().vm_sigma_pu.to_numpy()
    assert (errors(result, problem) < 4 * sigmas).all()
    assert sigmas.max() > 1 and 1e-4 < sigmas.min() < np.median(sigmas) < 0.01


@pytest.mark.parametrize(("seed", "draw"), [(262, 0), (1007, 1), (1063, 9), (1077, 9)])
def test_sigmas_cover_a_current_that_has_turned_along_its_circle(seed, draw):
    assert judge(*drawn("case300", "amps", seed, draw)).outcome == Outcome.SOLVED


def loss(result, method):
    size = (result.measurements.residual / result.measurements.sigma).abs()
    inner = size.clip(upper=1.5) * (method == "huber")
    return (inner**2 / 2 + (1.5 if method == "huber" else 1) * (size - inner)).sum()


@pytest.mark.parametrize(
    ("plan", "seed", "draw"), [("r2.5", 2000, 1), ("inj3", 2010, 2), ("amps", 2009, 0)]
)
def test_each_robust_method_has_the_lowest_loss_of_its_own(plan, seed, draw):
    net, problem = drawn("case300", plan, seed, draw)
    results = {
        name: gl.estimate(net, problem.readings, method=name) for name in ("lav", "huber", "wls")
    }
    for method in ("lav", "huber"):
        assert min(results, key=lambda name: loss(results[name], method)) == method
        assert judge(net, replace(problem, options={"method": method})).outcome in RIGHT


def test_sigmas_cover_the_wider_spread_of_least_absolute_value():
    net, problem = drawn("case118", "inj3", 2002, 2)
    assert judge(net, replace(problem, options={"method": "lav"})).outcome == Outcome.SOLVED


def test_least_absolute_value_has_the_fit_test_of_least_squares():
    net, problem = drawn("case1354pegase", "r2.5", 0)
    estimator = gl.Estimator(net, problem.readings, method="lav")
    result, clean = estimator.solve(), problem.table.value.to_numpy()
    assert result.objective > 1.15 * result.degrees_of_freedom and not result.warnings
    wrong = clean + 60 * problem.table.sigma.to_numpy() * (np.arange(len(clean)) == 0)
    assert estimator.solve_batch([clean, wrong]).doubtful.tolist() == [False, True]
