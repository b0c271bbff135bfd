"""Pandas 2 counts time in nanoseconds and pandas 3 in microseconds, and users' tables in either."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import gridlens as gl


@pytest.fixture(scope="module")
def day():
    net = gl.cases.load("campus31")
    plan = gl.plans.hybrid(net, [19, 20, 21, 27, 30], forecasts=False)
    truth = gl.power_flow_series(net, gl.profiles.loads(net, gl.profiles.daily(steps=4)))
    return net, gl.simulate(truth, plan)


@pytest.mark.parametrize("zone", [None, "Europe/Lisbon"])
@pytest.mark.parametrize("form", ["text", "serial"])
def test_simulated_times_read_back_from_a_file_with_the_same_type(day, tmp_path, form, zone):
    meas = written = day[1]
    if form == "serial":
        written = meas.assign(time=(meas["time"] - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D"))
    written.to_csv(tmp_path / "day.csv", index=False)
    read = gl.read_measurements(tmp_path / "day.csv", serial_dates=form == "serial", time_zone=zone)
    assert_series_equal(read["time"], gl.read_measurements(meas, time_zone=zone)["time"])


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_tracking_does_not_depend_on_the_unit_of_the_times(day, unit):
    net, meas = day
    ends = meas["time"].iloc[[0, -1]].to_numpy()
    forecasts = pd.DataFrame({"time": ends, "kind": "p_kw", "element": "load.8", "value": [10, 40]})
    expected = gl.track(net, meas, forecasts=forecasts)
    series = gl.track(net, meas.assign(time=meas["time"].dt.as_unit(unit)), forecasts=forecasts)
    np.testing.assert_array_equal(series.voltage, expected.voltage)
    assert_frame_equal(series.snapshots, expected.snapshots, check_dtype=False)
