import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.placement.studies import RULES, buses, compared_plans, simulated_errors
from tests.simulation.networks import village

FEEDER = gl.cases.load("feeder33")


def variance(net, plan):
    """The mean variance of the voltage phasors, by the public route."""
    result = gl.estimate(net, gl.simulate(gl.power_flow(net), plan, noise=False))
    sigmas = result.uncertainty()
    turn = abs(result.voltage) * np.deg2rad(sigmas["va_sigma_deg"])
    return (sigmas["vm_sigma_pu"] ** 2 + turn**2).mean()


def assert_beats(net, rule, draws):
    plans = compared_plans(net, rule)
    assert len(gl.plans.bill(net, plans[0])) == len(gl.plans.bill(net, plans[1]))
    by_rule, by_budget = simulated_errors(net, plans, draws)
    assert by_budget[0] < by_rule[0]
    predicted = gl.plans.cost_curve(net, plans[1])["voltage_sigma_pu"].iloc[-1]
    assert by_budget[0] == pytest.approx(predicted, rel=0.1)


@pytest.mark.parametrize("rule", RULES)
def test_it_beats_each_rule_on_feeder33(rule):
    assert_beats(FEEDER, rule, draws=300)


@pytest.mark.parametrize(
    ("rule", "draws"), [("largest loads", 1000), ("junctions, smart meters", 200)]
)
def test_it_beats_each_rule_on_ieee123(feeders, rule, draws):
    assert_beats(gl.read_network(feeders / "123Bus/IEEE123Master.dss"), rule, draws)


def test_each_step_is_the_best_of_trying_every_bus():
    allowed = ["3", "9", "13", "17", "21", "24", "29", "32"]
    plan = gl.plans.for_budget(FEEDER, 2, buses=allowed)
    for step, bus in enumerate(buses(FEEDER, plan, "smart_meter"), start=1):
        before = plan[plan["step"] < step]
        meters = {b: gl.plans.hybrid(FEEDER, [b]).query("device == 'smart_meter'") for b in allowed}
        tried = {b: variance(FEEDER, pd.concat([before, rows])) for b, rows in meters.items()}
        assert bus == min(tried, key=tried.get)
        curve = gl.plans.cost_curve(FEEDER, plan)
        assert curve["voltage_sigma_pu"][step] ** 2 == pytest.approx(tried[bus], rel=1e-6)
        allowed.remove(bus)


def test_meters_already_there_change_the_choice_and_cost_nothing():
    (first,) = buses(FEEDER, gl.plans.for_budget(FEEDER, 1), "smart_meter")
    there = gl.simulate(gl.power_flow(FEEDER), gl.plans.hybrid(FEEDER, [first], forecasts=False))
    plan = gl.plans.for_budget(FEEDER, 2, existing=there)
    assert first not in buses(FEEDER, plan, "smart_meter")
    assert gl.plans.cost(FEEDER, plan) == 2 * 392.30
    assert list(plan["id"][: len(there)]) == list(there["id"])
    assert plan["id"].is_unique
    assert (plan["device"] == "forecast").sum() == 31 * 6
    with pytest.raises(gl.NotObservableError):
        gl.plans.for_budget(FEEDER, 2, existing=there, forecasts=False)


def test_money_is_spent_up_to_the_limit_and_no_further():
    plan = gl.plans.for_budget(FEEDER, money=10555.26 + 3 * 392.30)
    assert len(buses(FEEDER, plan, "smart_meter")) == 3
    assert len(gl.plans.bill(FEEDER, gl.plans.for_budget(FEEDER, 2, money=1e6))) == 3


def test_one_dear_meter_is_taken_where_it_beats_the_cheap_ones():
    prices = {"pmu": 10, "smart_meter": 1}
    options = {"money": 20, "prices": prices, "buses": ["33", "16", "17"]}
    plan = gl.plans.for_budget(FEEDER, devices=["pmu", "smart_meter"], **options)
    assert gl.plans.cost(FEEDER, plan, prices) == 20
    assert variance(FEEDER, plan) < variance(FEEDER, gl.plans.for_budget(FEEDER, **options))


def test_with_no_angle_read_the_first_pmu_goes_at_the_source():
    there = gl.plans.pseudo_loads(FEEDER)
    plan = gl.plans.for_budget(FEEDER, 2, existing=there, devices="pmu")
    assert buses(FEEDER, plan, "pmu")[0] == "33"


def test_a_switch_that_the_table_closes_brings_its_load_into_the_plan():
    net = village()
    tie = pd.DataFrame(
        [{"id": "tie", "kind": "closed", "element": "line.tie", "value": 1, "sigma": 0}]
    )
    plan = gl.plans.for_budget(
        net, 1, existing=pd.concat([gl.plans.hybrid(net), tie]), buses=["cut"]
    )
    assert list(gl.plans.bill(net, plan)["bus"]) == ["cut"]


def test_limits_count_as_forecasts():
    there = gl.simulate(gl.power_flow(FEEDER), gl.plans.hybrid(FEEDER, 0), noise=False)
    reach = (there["sigma"] * 2**0.5).where(there["device"] == "forecast")
    limited = there.assign(lower=there["value"] - reach, upper=there["value"] + reach)
    limited.loc[reach.notna(), ["value", "sigma", "accuracy_percent"]] = np.nan
    plans = [gl.plans.for_budget(FEEDER, 3, existing=table) for table in (there, limited)]
    pd.testing.assert_frame_equal(*(gl.plans.cost_curve(FEEDER, plan) for plan in plans))


def test_sigmas_stay_right_along_a_feeder_full_of_pmus(feeders):
    """Rounding in the selected inverse once grew from PMU to PMU, to 1e16 pu."""
    net = gl.read_network(feeders / "8500-Node/Master.dss")
    (worst,) = gl.plans.cost_curve(net, gl.plans.junctions(net))["worst_vm_sigma_pu"]
    assert 0 < worst < 0.004 / 3  # one PMU's own


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "a number of meters, a sum of money"),
        ({"meters": 2.5}, "whole number"),
        ({"meters": 33}, "places for 32"),
        ({"money": float("nan")}, "expected an amount"),
        ({"money": 500}, r"at least US\$ 10,555.26"),
        ({"meters": 1, "devices": "ammeter"}, "devices are any of"),
        ({"meters": 1, "buses": [99]}, "no bus 99"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(gl.InputError, match=message):
        gl.plans.for_budget(FEEDER, **options)
