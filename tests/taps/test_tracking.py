"""Taps through time, in batches, and from the command line."""

import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.estimation import metering as m
from tests.taps.networks import FIRST, SECOND, cascade, metered, quietly, tap_row

COURSE = [(2, 1, 2), (5, -2, 2), (9, 4, 0), (9, 6, 4)]


def day(balanced, meters):
    truths = [gl.power_flow(cascade(balanced, *state)) for state in COURSE]
    return pd.concat(meters(truth).assign(time=at) for at, truth in enumerate(truths))


def test_taps_are_followed_with_no_load_read(balanced):
    def meters(truth):
        head = m.flows(truth, "line.1_2", "line.3_4", "line.5_6")
        return m.table(m.voltmeters(truth, 1, 3, 5, sigma=5e-4), head)

    readings = m.noisy(day(balanced, meters))
    with pytest.warns(gl.GridlensWarning):  # the capacitor is held, though it moves
        series = gl.track(cascade(balanced), readings, taps="estimate", capacitors=[])
    assert not series.snapshots.problem[:2].any()
    assert series.capacitors.empty
    assert series.taps.time.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    assert series.taps.position.tolist() == [tap for state in COURSE for tap in state[:2]]


def test_a_tap_whose_meter_drops_out_stays_at_its_last_position(balanced):
    readings = m.noisy(day(balanced, lambda truth: metered(truth, 1, 3, 6)))
    readings = readings[(readings.time != 2) | (readings.element != "bus.6")]
    options = {"taps": "estimate", "capacitors": "estimate"}
    with pytest.warns(gl.GridlensWarning, match="1 doubtful"):
        series = gl.track(cascade(balanced), readings, **options)
    second = series.taps[series.taps.element == SECOND]
    assert second.position.tolist() == [1, -2, -2, 6]
    assert (second.status == "undetermined").tolist() == [False, False, True, False]
    assert series.capacitors.position.tolist() == [2, 2, 0, 4]


def test_an_old_report_does_not_hold_a_tap_and_new_meters_do_not_reset_one(balanced):
    tracker = gl.Tracker(cascade(balanced), taps="estimate")
    before, after = (gl.power_flow(cascade(balanced, 3, tap)) for tap in (5, 8))
    result = tracker.update(m.table(metered(before, 1, 3), tap_row(SECOND, 5)))
    assert result.taps.status.tolist() == ["estimated", "given"]
    assert tracker.update(metered(after, 1, 3, 6)).taps.position.tolist() == [3, 8]
    result = quietly(tracker.update, m.noisy(metered(before, 1, 2, 3)))
    assert result.taps.position.tolist() == [3, 8]


def test_a_failed_snapshot_has_no_positions():
    readings = day(True, lambda truth: metered(truth, 1, 3, 6))
    readings = readings[(readings.time != 1) | (readings.kind != "vm_pu")]
    series = quietly(gl.track, cascade(True), readings, taps="estimate", capacitors="estimate")
    np.testing.assert_array_equal(series.taps.position[::2], [2, np.nan, 9, 9])


def test_commands(run):
    gl.write_network(cascade(False), "net.json")
    readings = day(False, lambda truth: metered(truth, 1, 3, 6))
    readings.to_csv("day.csv", index=False)
    readings[readings.time == 2].to_csv("now.csv", index=False)
    done = run(f"estimate net.json now.csv --taps {FIRST},{SECOND} --capacitors estimate --out one")
    assert done.status == 0
    assert [SECOND, "4", "1.0250", "1.000", "estimated"] in map(str.split, done.out.splitlines())
    assert pd.read_csv("one/capacitors.csv").position.tolist() == [0]
    assert run("track net.json day.csv --taps estimate --capacitors estimate --out all").status == 0
    assert pd.read_csv("all/taps.csv").position[::2].tolist() == [2, 5, 9, 9]
    refused = run("estimate net.json now.csv --taps yes")
    assert refused.status == 2
    assert "no element yes" in refused.err


def test_batches_copies_and_pickles_equal_lone_solves(balanced):
    readings = m.noisy(day(balanced, lambda truth: metered(truth, 1, 3, 6)))
    table, rows = readings[readings.time == 0], readings.value.to_numpy().reshape(len(COURSE), -1)
    options = {"taps": np.array([SECOND, FIRST]), "capacitors": "estimate"}
    estimator = gl.Estimator(cascade(balanced, steps=1), table, **options)
    batch = estimator.solve_batch(rows, threads=2)
    assert batch.taps.tolist() == [list(state[:2]) for state in COURSE]
    for other in (estimator, deepcopy(estimator), pickle.loads(pickle.dumps(estimator))):
        np.testing.assert_array_equal(other.solve(rows[2]).voltage, batch.voltage[2])
        blind = quietly(
            other.solve, table.value.mask(table.element.isin(["line.1_2", "bus.3", "bus.6"]))
        )
        assert (blind.capacitors.position[0], blind.capacitors.status[0]) == (1, "undetermined")
