"""A series' branches, measurements and sigmas, which are made again from what it keeps."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._engine import problem
from gridlens._estimation import uncertainty
from gridlens._estimation.result import estimate_of
from tests.estimation import metering as m
from tests.taps.networks import FIRST, SECOND, cascade, metered, tap_row, with_spur
from tests.tracking.studies import outlier, simulated, study

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")

SIGMAS = [(of, model) for of in ("buses", "branches", "loads") for model in (False, True)]
COURSE = [(2, 1), (5, -2), (9, 4), (2, 1), (3, 3), (4, 4), (5, -2)]


def short_day(steps=4):
    return study("campus31", curve=gl.profiles.daily(steps))


def gaps_and_a_failure():
    day = short_day(5)
    meas = day.meas.sample(frac=0.85, random_state=0)
    return day.net, meas[(meas.time != day.truth.times[2]) | (meas.kind != "vm_pu")], {}


def held_taps():
    tables = []
    for at, taps in enumerate(COURSE):
        truth = gl.power_flow(cascade(False, *taps))
        rows = m.table(metered(truth, 1, 3), tap_row(FIRST, taps[0]), tap_row(SECOND, taps[1]))
        tables.append(rows.assign(time=at))
    return cascade(False), pd.concat(tables), {}


def estimated_taps():
    truths = (gl.power_flow(cascade(False, *taps)) for taps in COURSE[:3])
    tables = (metered(truth, 1, 3, 6).assign(time=at) for at, truth in enumerate(truths))
    return (
        cascade(False),
        m.noisy(pd.concat(tables)),
        {"taps": "estimate", "capacitors": "estimate"},
    )


def switching():
    tables = []
    for at, closed in enumerate([1, 0, 1]):
        net = with_spur(cascade(False))
        net.set_closed("line.tie", bool(closed))
        status = ("closed", "line.tie", None, "", closed, np.nan)
        tables.append(m.table(metered(gl.power_flow(net), 1, 3), status).assign(time=at))
    return net, pd.concat(tables), {}


def an_outage():
    day = short_day()
    cut = day.net.copy()
    cut.set_closed("line.11_13", False)
    later = simulated(cut, day.plan, gl.profiles.daily(4)[2:]).meas
    opened = later[:1].assign(kind="closed", element="line.11_13", phase="", value=0.0)
    return day.net, pd.concat([day.meas[day.meas.time < later.time.min()], later, opened]), {}


def moved_limits():
    day = outlier()
    return day.net, day.meas[day.meas.time.isin(day.truth.times[60:63])], {}


def with_options(**options):
    return lambda: (short_day().net, short_day().meas, options)


CASES = {
    "gaps": gaps_and_a_failure,
    "held taps": held_taps,
    "estimated taps": estimated_taps,
    "switching": switching,
    "outage": an_outage,
    "moved limits": moved_limits,
    "previous": with_options(rule="previous", state="currents"),
    "exact limits": with_options(limits="exact"),
}


def assert_alike(ours, theirs):
    ours, theirs = (table.reset_index(drop=True) for table in (ours, theirs))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_each_snapshot_is_what_an_update_gives(name):
    net, meas, options = CASES[name]()
    meas = meas.reset_index(drop=True)
    series = pickle.loads(pickle.dumps(gl.track(net, meas, **options)))
    assert series.converged.sum() == len(series.converged) - (name == "gaps")
    assert series.limits["moved"].any() or name != "moved limits"
    tracker, keys = gl.Tracker(net, **options), ["kind", "element", "terminal", "phase"]
    figures = ["estimate", "residual"]
    for time, rows in meas.groupby("time"):

        def now(table, time=time):
            return table[table["time"] == time].drop(columns="time")

        try:
            result = tracker.update(rows)
        except gl.NotObservableError:
            assert now(series.branches)["p_kw"].isna().all()
            assert now(series.measurements)[[*figures, "estimate_sigma"]].isna().all(axis=None)
            assert now(series.uncertainty())["vm_sigma_pu"].isna().all()
            continue
        assert_alike(now(series.branches), result.branches)
        for of, model in SIGMAS:
            assert_alike(
                now(series.uncertainty(of, model=model)), result.uncertainty(of, model=model)
            )
        ours = now(series.measurements).reset_index(drop=True)
        assert_alike(ours[figures], ours[keys].merge(result.measurements, "left", keys)[figures])
        sigmas = uncertainty.estimate_sigmas(fit := estimate_of(result, "sigmas"), fit.reference)
        theirs = result.measurements.assign(estimate_sigma=sigmas[: len(result.measurements)])
        known = (
            ours[keys].merge(theirs, "left", keys)["estimate_sigma"].where(ours["estimate"].notna())
        )
        assert_alike(ours[["estimate_sigma"]], known.to_frame())


def test_measurements_are_the_inputs_rows_in_its_order():
    day = short_day()
    meas = day.meas.sample(frac=1, random_state=1).reset_index(drop=True)
    meas = meas.assign(id=meas.index[::-1], crew="north")
    series, given = gl.track(day.net, meas), meas.copy()
    meas[["value", "sigma"]] *= 2
    found = series.measurements
    for name in ("time", "id", "value", "sigma", "crew"):
        assert found[name].tolist() == given[name].tolist()
    assert list(found)[:-1] == list(
        gl.estimate(day.net, given[given.time == given.time[0]], unmetered="ratings").measurements
    )
    assert (found["residual"].abs() < 5 * found["sigma"]).all()
    assert (found["estimate_sigma"] <= 1.001 * found["sigma"]).all()


def test_a_withheld_voltmeter_is_predicted_with_an_interval():
    day = short_day(12)
    true = day.truth.buses.query("bus == '13'")
    withheld = true[["time", "phase"]].assign(kind="vm_pu", element="bus.13")
    meas = pd.concat([day.meas, withheld], ignore_index=True)
    series = gl.track(day.net, meas)
    found = series.measurements[len(day.meas) :]
    assert found[["value", "sigma", "residual"]].isna().all(axis=None)
    np.testing.assert_allclose(found["estimate"], series.buses["vm_pu"][true.index])
    np.testing.assert_allclose(
        found["estimate_sigma"], series.uncertainty()["vm_sigma_pu"][true.index]
    )
    assert (abs(found["estimate"] - true["vm_pu"].to_numpy()) < 4 * found["estimate_sigma"]).all()
    lone = gl.estimate(day.net, meas[meas.time == meas.time[0]], unmetered="ratings")
    assert_alike(lone.measurements[-3:][["estimate"]], found[:3][["estimate"]])


def test_the_tables_take_no_solve(monkeypatch):
    net, meas, _ = held_taps()
    series = gl.track(net, meas)
    made, make = [], problem.make_core
    monkeypatch.setattr(problem, "make_core", lambda *args: made.append(1) or make(*args))
    monkeypatch.delattr(problem.Problem, "solve")
    assert series.measurements["estimate_sigma"].notna().all()
    assert len(made) <= len(set(COURSE)) + 1


def test_energized_is_empty_where_a_snapshot_failed():
    net, meas, _ = gaps_and_a_failure()
    buses = gl.track(net, meas).buses
    assert buses["energized"].isna().tolist() == buses["vm_pu"].isna().tolist()
    assert buses[buses["energized"]]["vm_pu"].notna().sum() == 4 * len(buses) // 5
    assert gl.track(net, short_day().meas).buses["energized"].dtype == bool


def test_a_series_of_the_first_release_says_what_it_lacks():
    series = pickle.loads(
        (Path(__file__).parents[1] / "released/pickles/Series.pickle").read_bytes()
    )
    for ask in (lambda: series.branches, lambda: series.measurements, series.uncertainty):
        with pytest.raises(gl.InputError, match=r"earlier gridlens.*track its readings again"):
            ask()


def test_the_arguments_of_uncertainty_are_checked():
    series = gl.track(*estimated_taps()[:2])
    with pytest.raises(gl.InputError, match="not 'taps'"):
        series.uncertainty("taps")
