from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import gridlens as gl
from tests.peers import matpower, opendss
from tests.simulation.networks import two_buses, village

PLANS = ["full", "hybrid", "pmu", "pseudo_loads", "scada"]  # tests/placement has the others
each_plan = pytest.mark.parametrize("plan", PLANS)
# case14 has no base voltages.
NETWORKS = [*gl.cases.names(), "village", "case14", "case33bw", "case118", "case1354pegase"]


@cache
def solved(name):
    if name == "village":
        net = village()
    elif name in gl.cases.names():
        net = gl.cases.load(name)
    else:
        net = gl.read_network(matpower.path(name) if name in NETWORKS else name)
    return net, gl.power_flow(net)


def assert_recovers(net, truth, plan):
    assert plan["id"].is_unique
    result = gl.estimate(net, gl.simulate(truth, plan, noise=False))
    np.testing.assert_allclose(result.voltage, truth.voltage, rtol=0, atol=1e-6)
    assert not result.warnings


def assert_objective_is_chi_square(net, truth, plan, seeds):
    estimator = gl.Estimator(net, gl.simulate(truth, plan))
    results = [estimator.solve(gl.simulate(truth, plan, seed)["value"]) for seed in range(seeds)]
    low, high = chi2.interval(1 - 1e-4, sum(result.degrees_of_freedom for result in results))
    assert low < sum(result.objective for result in results) < high


@each_plan
@pytest.mark.parametrize("name", NETWORKS)
def test_exact_readings_recover_the_power_flow(name, plan):
    net, truth = solved(name)
    assert_recovers(net, truth, getattr(gl.plans, plan)(net))


@each_plan
@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")  # one clean solve in a thousand
def test_the_objective_averages_the_degrees_of_freedom(name, plan):
    net, truth = solved(name)
    assert_objective_is_chi_square(net, truth, getattr(gl.plans, plan)(net), seeds=10)


@each_plan
@pytest.mark.parametrize("name", opendss.CIRCUITS)
@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
def test_the_public_feeders(feeders, name, plan):
    net, truth = solved(feeders / name)
    table = getattr(gl.plans, plan)(net)
    assert_recovers(net, truth, table)
    assert_objective_is_chi_square(net, truth, table, seeds=3)


@pytest.mark.parametrize("name", ["village", "ieee30"])
def test_plans_can_be_joined(name):
    net, truth = solved(name)
    assert_recovers(net, truth, pd.concat(getattr(gl.plans, p)(net) for p in PLANS))


@each_plan
def test_no_meter_goes_on_a_dead_part(plan):
    elements = set(getattr(gl.plans, plan)(village())["element"])
    assert not elements & {"bus.cut", "bus.empty", "load.dark", "line.tie"}


def places(plan):
    terminal = plan["terminal"].fillna(0)
    return set(zip(plan["element"], terminal, strict=True))


def test_scada_reads_buses_and_first_terminals():
    assert places(gl.plans.scada(two_buses())) == {("bus.s", 0), ("bus.end", 0), ("line.l", 1)}


@pytest.mark.parametrize("buses", [["End"], "end"])
def test_a_pmu_reads_all_that_meets_its_bus(buses):
    plan = gl.plans.pmu(two_buses(), buses)
    assert places(plan) == {("bus.end", 0), ("line.l", 2), ("load.d", 0)}
    assert set(plan["kind"]) == {"vm_pu", "va_deg", "i_a", "ia_deg"}


def test_hybrid_meters_the_largest_loads_and_forecasts_the_rest():
    net = gl.cases.load("ieee30")
    plan = gl.plans.hybrid(net, metered=0.1)
    loads = plan[plan["element"].str.startswith("load.")]
    assert set(loads["element"][loads["accuracy_percent"] < 30]) == {"load.5", "load.8", "load.7"}
    assert loads["element"].nunique() == 21


@pytest.mark.parametrize("metered", [0, 1])
def test_hybrid_is_observable_at_both_extremes(metered):
    net, truth = solved("village")
    assert_recovers(net, truth, gl.plans.hybrid(net, metered))


def test_hybrid_can_meter_chosen_buses_and_nothing_else():
    plan = gl.plans.hybrid(gl.cases.load("feeder33"), [7, "24"], forecasts=False)
    head = {("bus.33", 0), ("line.33_1", 1), ("vsource.source", 0)}
    assert places(plan) == head | {("load.7", 0), ("load.24", 0)}
    classes = {"vm_pu": 0.4, "va_deg": 0.4, "i_a": 0.8, "ia_deg": 0.8}
    smart = plan["element"].str.startswith("load.")
    assert (plan["accuracy_percent"] == plan["kind"].map(classes).mask(smart, 1)).all()
    assert list(plan["kind"][smart]) == ["vm_pu", "p_kw", "q_kvar"] * 6


def test_mistakes_are_named():
    with pytest.raises(gl.InputError, match="no load or generator to meter at bus 2"):
        gl.plans.hybrid(gl.cases.load("campus31"), [2, 3])
    with pytest.raises(gl.InputError, match="no bus 99"):
        gl.plans.pmu(gl.cases.load("ieee30"), [1, 99])
    with pytest.raises(gl.InputError, match="from 0 to 1, not 20"):
        gl.plans.hybrid(two_buses(), 20)
    with pytest.raises(gl.InputError, match="expected a Network"):
        gl.plans.full("feeder33")
