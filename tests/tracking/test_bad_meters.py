"""The moving barrier does not take up a bad reading in silence."""

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.tracking import campaigns
from tests.tracking.studies import study
from tests.tracking.test_limits_given import clean, curve, plan_of

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


@pytest.fixture(scope="module")
def ieee13(feeders):
    pytest.importorskip("opendssdirect")
    return campaigns.open_feeder("13")


@pytest.mark.parametrize("seed", range(8))
def test_a_low_voltmeter_is_always_remarked_and_a_clean_table_is_not(ieee13, seed):
    feeder, net = ieee13
    assert gl.Tracker(net).update(campaigns.model_error(feeder, "badV", seed)).warnings
    assert not gl.Tracker(net).update(campaigns.model_error(feeder, "none", seed)).warnings


def test_the_voltmeter_that_moved_the_limits_is_named(ieee13):
    feeder, net = ieee13
    table = campaigns.model_error(feeder, "badV", 7)
    assert "vm_pu:bus.670:a" in gl.track(net, table.assign(time=0)).snapshots["problem"][0]
    tests = gl.Tracker(net).update(table).normalized_residuals()
    assert tests["id"][tests["normalized_residual"].abs().idxmax()] == "vm_pu:bus.670:a"
    found = gl.diagnose(net, table, unmetered="ratings")
    assert found.bad_measurements == ["vm_pu:bus.670:a"]
    assert campaigns.Score.of(found.result, feeder.vm).error_pu < 0.01


def line_meter(factors):
    """campus31, with the meter of a line that feeds one load wrong by these factors."""
    net = gl.cases.load("campus31")
    plan = pd.concat([study("campus31", curve=curve(1)).plan, plan_of("p_kw", "line.11_13", 2)])
    table = clean(net, plan, curve(1)).meas.drop(columns="time")
    table.loc[table["element"] == "line.11_13", "value"] *= factors
    return net, table


@pytest.mark.parametrize("factors", [[3, 1, 1], [-1, -1, -1], [8, 8, 8]], ids=str)
def test_a_flow_that_is_unconfirmed_reversed_or_far_out_is_named(factors):
    net, table = line_meter(factors)
    (warning,) = gl.Tracker(net).update(table).warnings
    assert "p_kw line.11_13 a" in warning


@pytest.mark.parametrize("lower", [70, np.nan])
def test_a_tables_own_limits_are_reviewed_alone_and_in_a_batch(lower):
    net, good = line_meter(1)
    ranges = gl.Tracker(net).update(good).limits[["kind", "element", "phase", "lower", "upper"]]
    end = (ranges["element"] == "load.13") & (ranges["kind"] == "p_kw")
    ranges.loc[end, "lower"] = lower
    tables = [pd.concat([table, ranges]) for table in (good, line_meter([3, 1, 1])[1])]
    estimator = gl.Estimator(net, tables[0], relax_limits=True)
    values = [table["value"].to_numpy() for table in tables]
    result = estimator.solve(values[1])
    assert result.limits["moved"].any()
    assert "p_kw line.11_13 a" in result.warnings[-1]
    batch = estimator.solve_batch(values)
    assert batch.doubtful.tolist() == [False, True]
    np.testing.assert_allclose(batch.voltage[1], result.voltage, atol=1e-7)
