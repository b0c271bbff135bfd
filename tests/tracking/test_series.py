"""The tables of a series, untidy input, and failures."""

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._engine import problem
from gridlens._estimation.tracking import sequential
from tests.calibration.reference import field_case
from tests.tracking.studies import errors, simulated, study


@pytest.fixture(scope="module")
def day():
    return study("campus31", curve=gl.profiles.daily(12))


def at(day, step):
    return day.meas["time"] == day.truth.times[step]


def test_the_tables_line_up_with_the_truth(day):
    series = gl.track(day.net, day.meas)
    for name, keys in (("buses", ["bus", "phase"]), ("loads", ["element", "phase"])):
        ours, true = getattr(series, name), getattr(day.truth, name)
        assert list(ours) == list(true)
        pd.testing.assert_frame_equal(ours[["time", *keys]], true[["time", *keys]])
    assert " ".join(series.snapshots) == (
        "time converged iterations objective degrees_of_freedom problem"
    )
    assert list(series.limits)[:2] == ["time", "id"]
    assert repr(series) == "campus31: 12 snapshots, 0 failed, 0 doubtful"


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
@pytest.mark.parametrize("rule", ["scaled", "previous"])
def test_one_at_a_time_gives_the_same_as_a_shuffled_table_with_holes(day, rule):
    meas = day.meas.sample(frac=0.8, random_state=0)
    series, tracker = gl.track(day.net, meas, rule=rule), gl.Tracker(day.net, rule=rule)
    for step, (time, rows) in enumerate(meas.groupby("time")):
        result = tracker.update(rows)
        np.testing.assert_allclose(result.voltage, series.voltage[step], atol=1e-5)
        loads = series.loads[series.loads["time"] == time]
        np.testing.assert_allclose(result.loads["p_kw"], loads["p_kw"], atol=0.1)
        assert result.measurements["value"].count() == len(rows)


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_day_of_smart_meters_with_gaps_agrees_with_a_tracker(seed, tmp_path, feeders):
    case = field_case(tmp_path, "LV" if seed else "123", seed, days=1)
    meas, rng = case.readings, np.random.default_rng(seed)
    meas = meas[~(meas["element"].str.startswith("load.") & (rng.random(len(meas)) < 0.03))]
    series, tracker = gl.track(case.net, meas), gl.Tracker(case.net)
    for step, (_, rows) in enumerate(meas.groupby("time")):
        result = tracker.update(rows)
        np.testing.assert_allclose(result.voltage, series.voltage[step], rtol=0, atol=1e-5)
        assert result.degrees_of_freedom == series.snapshots["degrees_of_freedom"][step]


def test_the_number_of_cores_changes_no_bit(day, monkeypatch):
    meas, found = day.meas.sample(frac=0.9, random_state=2), []
    for cores in (1, 2, 4):
        monkeypatch.setattr(sequential, "usable_cores", lambda cores=cores: cores)
        found.append(gl.track(day.net, meas).voltage)
    assert all(np.array_equal(voltage, found[0]) for voltage in found)


def test_a_series_is_analysed_once(day, monkeypatch):
    made, make = [], problem.make_core
    monkeypatch.setattr(problem, "make_core", lambda *args: made.append(1) or make(*args))
    gl.track(day.net, day.meas.sample(frac=0.8, random_state=1))
    assert len(made) == 1


def test_two_meters_of_one_quantity_both_count(day):
    twice = pd.concat([day.meas, day.meas.query("kind == 'vm_pu'")])
    once, both = (gl.track(day.net, meas).snapshots for meas in (day.meas, twice))
    added = (day.plan["kind"] == "vm_pu").sum()
    assert (both["degrees_of_freedom"] == once["degrees_of_freedom"] + added).all()


def test_smart_meters_carry_the_scale_while_the_pmu_is_out(day):
    lost = (day.meas["time"] > day.truth.times[2]) & ~day.meas["element"].str.startswith("load")
    found = errors(gl.track(day.net, day.meas[~lost]), day)
    assert found.voltage.max() < 0.6
    assert found.power.mean() < 4.5


@pytest.mark.parametrize("fault", ["empty", "no voltage", "wild", "contradiction"])
def test_a_bad_snapshot_is_marked_and_does_not_spoil_the_next(day, fault):
    meas, now = day.meas.copy(), at(day, 4)
    if fault == "empty":
        meas.loc[now, "value"] = np.nan
    elif fault == "no voltage":
        meas = meas[~now | (meas["kind"] == "p_kw")]
    elif fault == "wild":
        meas.loc[now & (meas["kind"] == "i_a"), "value"] *= 1000
    else:
        row = meas[now & (meas["kind"] == "p_kw")].head(1).assign(sigma=0.0)
        meas = pd.concat([meas, row, row.assign(value=np.nan, lower=-2.0, upper=-1.0)])
    with pytest.warns(gl.GridlensWarning, match="12 snapshots") as caught:
        series = gl.track(day.net, meas)
    assert len(caught) == 1
    assert np.flatnonzero(series.snapshots["problem"]).tolist() == [4]
    if fault != "wild":
        assert not series.converged[4]
        assert np.isnan(series.voltage[4]).all()
        assert series.loads.groupby("time")["p_kw"].count().iloc[4] == 0
    without = gl.track(day.net, day.meas[~now])
    np.testing.assert_allclose(series.voltage[5:], without.voltage[4:], atol=1e-6)


def test_a_tracker_raises_and_goes_on(day):
    tracker, rows = gl.Tracker(day.net), day.meas[at(day, 0)]
    with pytest.raises(gl.NotObservableError):
        tracker.update(rows[:0])
    with pytest.raises(gl.InputError, match=r"no load\.99"):
        tracker.update(rows.replace("load.19", "load.99"))
    with pytest.raises(gl.InputError, match="12 snapshots"):
        tracker.update(day.meas)
    found = tracker.update(rows.drop(columns="time"))
    np.testing.assert_allclose(found.voltage, gl.track(day.net, rows).voltage[0], atol=1e-7)


def test_a_switch_stays_as_last_reported(day):
    cut = day.net.copy()
    cut.set_closed("line.11_13", False)
    later = simulated(cut, day.plan, gl.profiles.daily(12)[6:])
    opened = pd.DataFrame({"time": day.truth.times[[6]], "kind": "closed", "value": 0.0})
    meas = pd.concat([day.meas[day.meas["time"] < day.truth.times[6]], later.meas])
    series = gl.track(day.net, pd.concat([meas, opened.assign(element="line.11_13")]))
    end = series.buses.query("bus == '13' and phase == 'a'")
    assert end["energized"].tolist() == [True] * 6 + [False] * 6
    np.testing.assert_allclose(abs(series.voltage[6:]), abs(later.truth.voltage), atol=5e-3)


def test_times_keep_their_zone_and_a_file_is_read(day, tmp_path):
    zoned = day.meas.assign(time=day.meas["time"].dt.tz_localize("America/Sao_Paulo"))
    series = gl.track(day.net, zoned)
    assert series.snapshots["time"].tolist() == zoned["time"].unique().tolist()
    zoned.to_csv(tmp_path / "day.csv", index=False)
    np.testing.assert_allclose(gl.track(day.net, tmp_path / "day.csv").voltage, series.voltage)


def test_the_progress_bar_shows_when_asked_and_not_in_a_pipe(day, capsys):
    gl.track(day.net, day.meas)
    assert capsys.readouterr().err == ""
    gl.track(day.net, day.meas, progress=True)
    assert "/12" in capsys.readouterr().err


def forecast(**columns):
    return {"forecasts": pd.DataFrame({"kind": "p_kw", "element": "load.3"} | columns)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": "paper"}, "rule must be"),
        ({"spread": 30}, "such as 0.3"),
        ({"spread": np.nan}, "such as 0.3"),
        ({"limits": "tight"}, "limits must be"),
        (forecast(value=[np.nan]), "no values"),
        (forecast(value=[1], element="bus.3"), "of a load or a generator"),
        (forecast(value=[1], element="vsource.source"), "of a load or a generator"),
        (forecast(value=[1, 2]), "row 1.*otherwise"),
        (forecast(value=[1], time=7), "times are numbers"),
    ],
)
def test_bad_options_are_refused(day, options, message):
    with pytest.raises(gl.InputError, match=message):
        gl.track(day.net, day.meas, **options)


def test_bad_tables_are_refused_by_row(day):
    with pytest.raises(gl.InputError, match="needs readings with times"):
        gl.track(day.net, day.meas.drop(columns="time"))
    meas = day.meas.copy()
    meas.loc[499, "element"] = "load.nobody"
    with pytest.raises(gl.InputError, match=r"row 500.*load\.nobody"):
        gl.track(day.net, meas)
