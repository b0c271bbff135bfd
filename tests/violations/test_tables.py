"""`violations` of a result and of a series."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import norm

import gridlens as gl
from tests.report.pages import estimate, quietly, readings
from tests.simulation.networks import village
from tests.violations import trials
from tests.violations.networks import RATING_A, by_hand, exact_readings, feeder, through_time

COLUMNS = "kind element terminal phase value limit sigma probability doubtful"


def test_a_power_flow_has_what_a_hand_calculation_gives():
    rows = gl.power_flow(feeder(3000)).violations()
    vm_pu, loading = by_hand(3000)
    assert " ".join(rows.columns) == COLUMNS
    assert rows["kind"].tolist() == ["overload"] * 3 + ["low_voltage"] * 3
    assert rows["element"].tolist() == ["line.main"] * 3 + ["bus.end"] * 3
    assert rows["terminal"].isna().tolist() == [False] * 3 + [True] * 3
    assert sorted(rows["phase"]) == list("aabbcc")
    assert_allclose(rows["value"], [loading] * 3 + [vm_pu] * 3, rtol=1e-6)
    assert rows["limit"].tolist() == [100] * 3 + [0.95] * 3
    assert (rows["probability"] == 1).all() and not rows["doubtful"].any()


def test_a_healthy_network_has_no_rows_but_the_same_columns():
    rows = gl.estimate(feeder(500), exact_readings(500)).violations()
    assert rows.empty
    assert rows.dtypes["probability"].kind == "f" and " ".join(rows.columns) == COLUMNS


def test_a_voltage_that_is_held_at_the_limit_is_in_range():
    flow = gl.power_flow(gl.cases.load("ieee30"))  # bus 1 is held at 1.06 pu
    assert "bus.1" in set(flow.violations(high_pu=1.0599)["element"])
    assert "bus.1" not in set(flow.violations(high_pu=1.06)["element"])


def test_neutrals_and_dead_conductors_are_not_low():
    flow = gl.power_flow(village())
    assert (flow.buses["vm_pu"] < 0.5).sum() >= 2
    assert flow.violations(0.5, 2, max_loading_percent=np.inf).empty


@pytest.mark.parametrize("model", [False, True])
def test_the_probability_is_the_normal_tail_of_the_sigmas(model):
    result = estimate(feeder(1670), gl.plans.scada)
    rows = result.violations(0.9655, 1.0, min_probability=0, model=model)
    buses = result.buses.merge(result.uncertainty(model=model)).query("bus == 'end'")
    low = rows.query("kind == 'low_voltage' and element == 'bus.end'").sort_values("phase")
    expected = norm.cdf(0.9655, buses["vm_pu"], buses["vm_sigma_pu"])
    assert_allclose(low["probability"], expected, atol=1e-3)
    flows = result.branches.merge(result.uncertainty("branches", model=model))
    over = rows.query("kind == 'overload'").merge(flows)
    assert_allclose(
        over["probability"], norm.sf(RATING_A, over["i_a"], over["i_sigma_a"]), atol=1e-3
    )
    assert len(over) == 3 and over["probability"].between(0.001, 0.999).any()


def test_by_default_the_rows_are_those_that_the_tables_put_out_of_range():
    result = estimate(gl.cases.load("feeder33"))
    rows, low = result.violations(), result.buses.query("vm_pu < 0.95")
    assert sorted(rows["element"] + rows["phase"]) == sorted("bus." + low["bus"] + low["phase"])
    assert rows["value"].is_monotonic_increasing


def test_violations_near_70_percent_are_real_about_that_often(feeders, tmp_path):
    master = feeders / "123Bus/IEEE123Master.dss"
    rows = trials.trials(master, tmp_path, range(80), metered=True)
    given, real, runs = trials.share_real(rows, 0.6, 0.8)
    assert runs > 50 and real == pytest.approx(given, abs=0.1)
    assert trials.share_real(rows, 0.05, 0.2)[1] < 0.2 < 0.97 < trials.share_real(rows, 0.95, 1)[1]


def test_a_result_with_warnings_marks_its_rows():
    net = gl.cases.load("feeder33")
    assert quietly(estimate, net, gross_errors={"full-20": 60}).violations()["doubtful"].all()


def test_what_has_no_sigma_is_listed_with_no_probability():
    net = gl.cases.load("feeder33")
    rows = gl.SubsystemEstimator(net, readings(net, gl.plans.junctions)).solve().violations()
    assert len(rows) > 30 and rows["probability"].isna().all() and (rows["value"] < 0.95).all()


def test_what_is_not_observable_is_not_listed():
    net = gl.cases.load("ieee30")
    table = readings(net, lambda net: gl.plans.pmu(net, [1, 2, 6]))
    result = quietly(gl.estimate, net, table, unobservable="mark")
    seen = result.buses.query("observable")["bus"]
    assert set(result.violations(1.5, 1.6)["element"]) == set("bus." + seen)


def test_a_series_has_the_rows_of_each_snapshot_and_keeps_them_in_a_pickle():
    loads, times = (
        [500, 3000, 1800, 500],
        pd.date_range("2024-01-01", periods=4, freq="h", tz="UTC"),
    )
    series = gl.track(feeder(1000), through_time(loads, times))
    rows = series.violations()
    assert rows.groupby("time").size().to_dict() == {times[1]: 6, times[2]: 3}
    alone = gl.estimate(feeder(1000), exact_readings(3000))
    for own in (alone, pickle.loads(pickle.dumps(alone))):
        pair = rows[rows["time"] == times[1]], own.violations()
        for name in ("value", "sigma"):
            assert_allclose(*(np.sort(each[name]) for each in pair), rtol=1e-3)
    assert_frame_equal(pickle.loads(pickle.dumps(series)).violations(), rows)
    rows["value"] = 0
    assert (series.violations()["value"] > 0).all()
    assert series.violations(0.5, max_loading_percent=500).empty


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"low_pu": 1.1}, "must be below high_pu"),
        ({"high_pu": np.nan}, "high_pu must be a number"),
        ({"low_pu": "0.9"}, "low_pu must be a number"),
        ({"max_loading_percent": -1}, "max_loading_percent must be"),
        ({"min_probability": 70}, "from 0 to 1"),
        ({"model": "yes"}, "True or False"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    series = gl.track(feeder(500), through_time([500], [0]))
    for subject in (series, gl.power_flow(feeder(500))):
        with pytest.raises(gl.InputError, match=words):
            subject.violations(**arguments)
