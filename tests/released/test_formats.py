"""Version 1 of each pickle format still opens, and answers as a new object does.

The files in `formats` hold what `SAMPLES` makes. Never write them again: a new version of a format
gets a new file. The readings have no random noise, so that they are the same in every release.
"""

import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.released.program import near, village

FOLDER = Path(__file__).with_name("formats")


def read(truth, plan):
    meas = gl.simulate(truth, plan, noise=False)
    return meas.assign(value=meas["value"] + meas["sigma"] * np.sin(np.arange(len(meas))))


def flows(net):
    return gl.power_flow_series(net, pd.Series([0.8, 0.9, 1.0]))


def feeder_day():
    net = gl.cases.load("feeder33")
    return net, read(flows(net), gl.plans.hybrid(net, forecasts=False))


def village_readings():
    true = village()
    true.set_tap("transformer.reg", -3)
    meas = read(gl.power_flow(true), gl.plans.full(true))
    return meas[~meas["kind"].isin(["tap", "closed"])]


def grid_flow():
    return gl.power_flow(gl.cases.load("ieee30"), reactive_limits=True)


def estimate_with_taps():
    return gl.estimate(village(), village_readings(), taps="estimate", capacitors="estimate")


def tracker(**options):
    net, day = feeder_day()
    tracker = gl.Tracker(net, **options)
    for time in (0, 1):
        tracker.update(day[day["time"] == time])
    return tracker


def batch():
    meas = village_readings()
    return gl.Estimator(village(), meas, taps="estimate").solve_batch([meas["value"]] * 2)


SAMPLES = {
    "Batch_1": batch,
    "Diagnosis_1": lambda: gl.diagnose(village(), village_readings()),
    "FlowSeries_1": lambda: flows(village()),
    "Modes_1": lambda: gl.modal_analysis(gl.power_flow(village()), 2),
    "Observability_1": lambda: gl.observability(village(), village_readings().head(6)),
    "PVCurves_1": lambda: gl.continuation_power_flow(gl.power_flow(village())),
    "Result_1_flow": grid_flow,
    "Result_1_taps": estimate_with_taps,
    "Series_1": lambda: gl.track(*feeder_day()),
    "Tracker_1": partial(tracker, rule="previous", spread=0.4),
    "Tracker_1_memory": partial(tracker, memory=True),
}
alike = partial(pd.testing.assert_frame_equal, check_dtype=False, rtol=1e-3, atol=1e-4)


def stored_and_new(name):
    stored = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    assert type(stored) is getattr(gl, name.partition("_")[0])
    return stored, SAMPLES[name]()


def alike_numbers(stored, new):
    """A later release may add columns."""
    numbers = stored.select_dtypes("number")
    alike(numbers, new[numbers.columns])


@pytest.mark.parametrize(
    ("name", "tables"),
    [
        ("Diagnosis_1", "measurements tap_errors"),
        ("FlowSeries_1", "buses branches loads taps"),
        ("Modes_1", "factors"),
        ("Observability_1", "buses pseudo_measurements"),
        ("Result_1_flow", "buses branches loads"),
        ("Result_1_taps", "buses branches loads switches taps capacitors measurements"),
        ("Series_1", "buses branches loads measurements"),
    ],
)
def test_the_tables_are_those_of_a_new_one(name, tables):
    stored, new = stored_and_new(name)
    for table in tables.split():
        alike_numbers(getattr(stored, table), getattr(new, table))


@pytest.mark.parametrize("name", ["Result_1_taps", "Series_1"])
def test_the_statistics_are_those_of_a_new_one(name):
    stored, new = stored_and_new(name)
    alike_numbers(stored.uncertainty("branches"), new.uncertainty("branches"))
    assert "<svg" in gl.report(stored).html


def test_a_tracker_goes_on():
    day = feeder_day()[1]
    stored, new = (each.update(day[day["time"] == 2]) for each in stored_and_new("Tracker_1"))
    alike_numbers(stored.limits, new.limits)


def test_a_tracker_with_memory_bridges_from_its_priors():
    rows = feeder_day()[1].query("time == 2 and kind != 'vm_pu'")
    stored, new = (each.update(rows) for each in stored_and_new("Tracker_1_memory"))
    near(stored.voltage, new.voltage, 1e-4)
    alike_numbers(stored.uncertainty(), new.uncertainty())


def test_a_batch_has_its_arrays():
    stored, new = stored_and_new("Batch_1")
    near(stored.voltage, new.voltage, 1e-6)
    assert stored.taps.tolist() == [[-3], [-3]] and stored.converged.all()


def test_curves_give_the_modes_at_their_nose():
    stored, new = stored_and_new("PVCurves_1")
    assert stored.max_loading == pytest.approx(new.max_loading, rel=1e-6)
    assert stored.modes().critical_buses == new.modes().critical_buses
