"""Tables with times: one snapshot of a tracked table, and whole days."""

import json

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._analysis.diagnosis import budget
from gridlens._analysis.diagnosis.series import examination
from gridlens._cli import main
from tests.diagnosis.days import Day, from_opendss, quietly, simulated, with_statuses
from tests.diagnosis.paper_cases import D9
from tests.taps import days as regulated

METER, OTHER, THIRD = "full-101", "full-151", "full-5"


@pytest.fixture(scope="module")
def clean():
    net = gl.cases.load("ieee30_substation")
    return net, with_statuses(net, simulated(net, gl.plans.full(net), 1, 24))


@pytest.fixture
def day(clean):
    return Day(*clean)


@pytest.fixture
def spoilt(day):
    day.spoil(THIRD, slice(None))
    day.spoil(METER, slice(4, 8))
    day.spoil(OTHER, slice(17, 18), -20)
    return day


def head_only(steps):
    net = gl.cases.load("campus31")
    return net, simulated(net, gl.plans.pseudo_loads(net).head(9), 2, steps)


def bad_rows(found):
    return found.measurements.query("diagnosis == 'bad'")


def assert_exact(day, found):
    score = day.score(found)
    assert (score["named"], score["good named"]) == (score["faults"], 0)
    assert (score["marked"], score["marked amiss"]) == (score["wrong snapshots"], 0)


def test_one_snapshot_takes_the_ratings_if_it_has_a_time_and_needs_them():
    net, table = head_only(4)
    table = table.head(9)
    found = gl.diagnose(net, table)
    assert found.explained
    assert "ratings" in found.summary()
    assert found.result.voltage == pytest.approx(gl.track(net, table).voltage[0])
    assert "time" not in found.errors
    with pytest.raises(gl.NotObservableError):
        gl.diagnose(net, table, unmetered="unknown")
    with pytest.raises(gl.NotObservableError):
        gl.diagnose(net, table.drop(columns="time"))


def test_one_snapshot_that_needs_no_ratings_is_as_without_its_time(spoilt):
    table = spoilt.table[spoilt.table["time"] == spoilt.times[5]]
    found, plain = (gl.diagnose(spoilt.net, rows) for rows in (table, table.drop(columns="time")))
    assert found.summary() == plain.summary()
    assert found.errors.equals(plain.errors)


def test_a_head_meter_that_the_ratings_follow_is_not_said_to_be_checked():
    net, table = head_only(4)
    table.loc[3, "value"] *= 1.5
    assert gl.diagnose(net, table.head(9)).uncheckable == table["id"].head(9).tolist()
    assert gl.diagnose(net, table).uncheckable == table["id"].head(9).tolist()


def test_a_head_meter_that_only_its_twin_checks_is_not_named_for_certain():
    net = gl.cases.load("feeder33")
    day = Day(net, simulated(net, gl.plans.hybrid(net, forecasts=False), 0, 12))
    day.spoil("hybrid-10", slice(2, 6))  # the angle of a current, which is beside its P and Q
    found = day.diagnose()
    assert (found.bad_measurements, day.score(found)["grouped"]) == ([], 1)


def test_a_thin_day_takes_the_ratings_unless_told_not_to():
    net = gl.cases.load("feeder33")
    day = Day(net, simulated(net, gl.plans.hybrid(net, forecasts=False), 3, 12))
    day.spoil("hybrid-70", slice(3, 9))
    found = gl.diagnose(net, day.table)
    assert_exact(day, found)
    assert "ratings" in found.summary()
    with pytest.raises(gl.NotObservableError):
        gl.diagnose(net, day.table, unmetered="unknown")


def test_a_long_clean_day_accuses_nothing():
    net = gl.cases.load("ieee30")
    table = simulated(net, gl.plans.scada(net), 4, 960)
    found = gl.diagnose(net, table)
    assert (found.explained, found.detected, found.bad_measurements) == (True, False, [])
    assert found.summary().startswith("No bad reading was detected in 960 snapshots.")
    assert found.errors.empty
    assert all("time" in rows for rows in (found.errors, found.switch_errors, found.tap_errors))
    sizes = found.measurements.eval("residual / sigma").abs()
    assert found.threshold > sizes.max() > 4  # which the threshold of one snapshot is near


@pytest.mark.parametrize("test", ["geometric", "residual"])
def test_faults_of_a_day_an_hour_and_an_instant_are_named_with_their_times(spoilt, test):
    found = gl.diagnose(spoilt.net, spoilt.table, test=test)
    assert isinstance(found, gl.Diagnosis)
    assert (found.explained, found.detected) == (True, True)
    assert found.bad_measurements == [THIRD, METER, OTHER]
    assert_exact(spoilt, found)
    columns = ["id", "time", "value"]
    assert found.measurements[columns].equals(spoilt.table[columns])
    assert found.errors[columns].equals(bad_rows(found)[columns].reset_index(drop=True))
    sizes = found.errors.eval("error / sigma").abs()
    assert sizes.tolist() == pytest.approx([20] * 29, abs=4)
    times = spoilt.times
    assert f"wrong: {METER}, in 4 snapshots from {times[4]} to {times[7]}" in found.summary()
    assert f"wrong: {OTHER}, in 1 snapshot at {times[17]}" in found.summary()


def test_the_result_is_that_of_the_gravest_snapshot_alone(spoilt):
    spoilt.spoil("full-120", slice(9, 10), 300)
    found = gl.diagnose(spoilt.net, spoilt.table)
    assert f"The estimate is of {spoilt.times[9]}" in found.summary()
    assert set(found.result.measurements["time"]) == {spoilt.times[9]}
    alone = gl.diagnose(spoilt.net, spoilt.table[spoilt.table["time"] == spoilt.times[9]])
    assert found.result.voltage == pytest.approx(alone.result.voltage, abs=1e-8)
    ours = found.errors[found.errors["time"] == spoilt.times[9]]
    for column in ("error", "error_sigma", "cosine_without"):
        assert ours[column].tolist() == pytest.approx(alone.errors[column].tolist(), rel=1e-4)


@pytest.mark.parametrize("value", [0, 1e9])
def test_a_wild_meter_is_named(day, value):
    day.spoil(THIRD, slice(6, 18))  # which notes the times
    day.table.loc[
        (day.table["id"] == THIRD) & day.table["time"].isin(day.planted[THIRD]), "value"
    ] = value
    assert_exact(day, gl.diagnose(day.net, day.table))


def test_rows_may_be_shuffled_missing_and_without_ids(spoilt):
    table = spoilt.table.sample(frac=0.9, random_state=0).reset_index(drop=True)
    wrong = sum((table["id"] == k) & table["time"].isin(v) for k, v in spoilt.planted.items())
    found = gl.diagnose(spoilt.net, table.drop(columns="id"))
    assert found.bad_measurements == (np.flatnonzero(wrong) + 1).tolist()
    assert found.measurements["value"].equals(table["value"])
    assert "wrong: vm_pu bus.5, in" in found.summary()
    shown = found.result.measurements.dropna(subset="sigma").query("kind != 'closed'")
    assert shown["value"].tolist() == table["value"][shown["id"] - 1].tolist()


def test_times_may_be_numbers_or_have_a_zone(spoilt):
    times = spoilt.table["time"]
    for column in (times.dt.hour, times.dt.tz_localize("Europe/Lisbon")):
        found = gl.diagnose(spoilt.net, spoilt.table.assign(time=column))
        assert found.errors["time"].tolist() == column[bad_rows(found).index].tolist()
        assert len(found.errors) == 29
        assert "Readings left out" in gl.report(found).html


def test_a_snapshot_with_no_estimate_is_counted(spoilt):
    gap = spoilt.table["time"] == spoilt.times[2]
    spoilt.table.loc[gap, "value"] = np.nan
    with pytest.warns(gl.GridlensWarning, match="24 snapshots: 1 with no estimate"):
        found = gl.diagnose(spoilt.net, spoilt.table)
    assert not found.explained
    assert found.bad_measurements == [THIRD, METER, OTHER]
    assert found.measurements["estimate"][gap].isna().all()
    assert f"with no estimate: 1 snapshot at {spoilt.times[2]}" in found.summary()


def test_a_wrong_status_is_named_beside_a_wrong_meter(day):
    day.misreport(D9, slice(6, 12), lambda closed: 1 - closed)
    day.spoil(METER, slice(10, 15))
    found = gl.diagnose(day.net, day.table)
    assert_exact(day, found)
    assert found.wrong_switches == [D9]
    assert found.switch_errors["time"].tolist() == day.times[6:12].tolist()
    assert set(found.switch_errors["status"]) == {"closed"}
    assert set(bad_rows(found).query("kind == 'closed'")["estimate"]) == {1}


def test_a_status_that_is_reported_only_when_it_changes_holds_until_then(clean):
    net, plan = clean[0].copy(), gl.plans.full(clean[0])
    net.set_closed(D9, False)
    opened = Day(net, with_statuses(net, simulated(net, plan, 1, 24)))
    first, table = opened.times[12], opened.table
    later = table[(table["time"] == first) | (table["time"] > first) & (table["kind"] != "closed")]
    earlier = clean[1][clean[1]["time"] < first]
    assert not gl.diagnose(clean[0], pd.concat([earlier, later])).detected
    unreported = pd.concat([earlier, later[later["kind"] != "closed"]])
    found = gl.diagnose(clean[0], unreported)
    assert found.wrong_switches == [D9]
    assert found.switch_errors["time"].tolist() == opened.times[12:].tolist()


def test_taps_that_opendss_moves_are_found_at_each_time(feeders, tmp_path):
    truth = regulated.Day(feeders / regulated.FEEDERS["IEEE 123"], tmp_path)
    table = from_opendss(list(truth.points(12)), 0)
    assert not gl.diagnose(truth.network, table).detected
    day = Day(truth.network, table)
    day.misreport("transformer.reg4a", slice(None), lambda taps: 0 * taps)
    found = gl.diagnose(day.net, day.table)
    assert_exact(day, found)
    true = table[table["element"] == "transformer.reg4a"]
    assert true["value"].nunique() > 2
    assert found.tap_errors["position"].tolist() == true["value"].tolist()
    assert bad_rows(found)["estimate"].tolist() == true["value"].tolist()


def test_a_load_that_the_network_lacks_is_named():
    net = gl.cases.load("ieee30")
    true = net.copy()
    true.add_load("hidden", "6", p_kw=8000, q_kvar=2000)
    found = quietly(gl.diagnose, net, simulated(true, gl.plans.full(net), 1, 8))
    assert (found.unmetered_loads, found.bad_measurements) == (["6"], [])
    assert "unmetered load: bus.6, in 8 snapshots" in found.summary()


def test_small_sigmas_are_blamed_and_explain_nothing(day):
    with pytest.warns(gl.GridlensWarning, match="scatter"):
        found = gl.diagnose(day.net, day.table.assign(sigma=day.table["sigma"] / 3))
    assert found.sigma_scale == pytest.approx(3, rel=0.15)
    assert (found.explained, found.bad_measurements) == (False, [])
    assert "24 of 24 snapshots, and that is unexplained" in found.summary()


def test_what_the_bound_leaves_unexamined_is_said(day, monkeypatch):
    monkeypatch.setattr(examination, "MOST_SEARCHES", 1)
    day.spoil(METER, slice(4, 8))
    day.spoil(OTHER, slice(17, 18), 100)
    with pytest.warns(gl.GridlensWarning, match="1 not fitting and left unexamined"):
        found = gl.diagnose(day.net, day.table)
    assert (found.explained, found.bad_measurements) == (False, [METER])  # the commoner
    assert f"left unexamined: 1 snapshot at {day.times[17]}" in found.summary()


def test_what_a_search_finds_after_its_bound_is_only_suspected(day, monkeypatch):
    monkeypatch.setattr(budget, "MOST_STEPS", 1)
    day.spoil(METER, slice(4, 8))
    with pytest.warns(gl.GridlensWarning, match="stopped at its bound"):
        summary = gl.diagnose(day.net, day.table).summary()
    assert f"suspected: {METER}, in 4 snapshots" in summary
    assert "For 4 snapshots, the search stopped at its bound" in summary


def with_twins(name, seed, steps):
    """A day with three voltmeters in one place."""
    net = gl.cases.load(name)
    plan = gl.plans.pseudo_loads(net)
    twins = [plan.head(1).assign(id=name) for name in ("second", "third")]
    return Day(net, simulated(net, pd.concat([plan, *twins], ignore_index=True), seed, steps))


def test_a_small_error_is_marked_where_noise_takes_it_under_the_threshold():
    day = with_twins("ieee30", 0, 48)
    day.spoil("second", slice(None), 6)
    found = gl.diagnose(day.net, day.table)
    assert found.bad_measurements == ["second"]
    sizes = found.errors.eval("error / error_sigma")
    assert (sizes < found.threshold).sum() > 5
    assert len(sizes) > 42


def test_a_good_neighbour_that_the_gravest_snapshot_favours_is_not_named():
    day = with_twins("campus31", 0, 12)
    day.table = day.table[day.table["id"] != "third"].copy()
    rough = day.table[day.table["id"] == "pseudo-1"].eval("sigma = 3 * sigma").assign(id="rough")
    day.table = pd.concat([day.table, rough], ignore_index=True)
    day.spoil("second", slice(None), 12)
    # At one time the rough voltmeter happens to side with the wrong one.
    gravest = day.table["time"] == day.times[5]
    day.table.loc[gravest & day.table["id"].isin(["second", "rough"]), "value"] += [0.005, 0.02]
    assert quietly(gl.diagnose, day.net, day.table[gravest]).bad_measurements == ["pseudo-1"]
    found = gl.diagnose(day.net, day.table)
    assert (found.bad_measurements, len(found.errors)) == (["second"], 12)


def test_limits_may_come_and_go():
    net = gl.cases.load("campus31")
    table = simulated(net, gl.plans.hybrid(net), 2, 6)
    half, own = 5 * table["sigma"], table["device"] == "forecast"
    table = table.assign(lower=(table["value"] - half)[own], upper=(table["value"] + half)[own])
    day = Day(net, table.drop(table[own].groupby("time").sample(4, random_state=0).index))
    day.spoil("hybrid-31", slice(2, 4))
    found = gl.diagnose(net, day.table)
    assert_exact(day, found)
    assert found.result.limits["lower"].count() == own.sum() / 6 - 4


def test_many_ambiguous_groups_make_one_warning():
    net = gl.cases.load("feeder33")
    table = gl.simulate(gl.power_flow(net), gl.plans.full(net), noise=False)
    loads = table[table["element"].str.startswith("load.") & (table["kind"] == "p_kw")].iloc[::15]
    twins = loads.assign(id=loads["id"] + " twin", sigma=loads["sigma"] / 100)
    spoilt = twins.assign(id=loads["id"] + " spoilt", value=twins["value"] + 20 * twins["sigma"])
    found = quietly(gl.diagnose, net, pd.concat([table, twins, spoilt]))
    assert len(found.ambiguous) == len(loads) > 3
    assert len(found.result.warnings) == 1


@pytest.mark.parametrize(
    "options", [{"unmetered": ["ratings"]}, {"taps": ["transformer.none"]}, {"max_errors": 0}]
)
def test_bad_options_are_refused_though_nothing_needs_a_search(day, options):
    with pytest.raises(gl.InputError):
        gl.diagnose(day.net, day.table, **options)


def test_a_bad_row_is_refused_by_its_number(day):
    day.table.loc[700, "element"] = "bus.nowhere"
    with pytest.raises(gl.InputError, match="row 701"):
        gl.diagnose(day.net, day.table)


def test_progress_shows_and_an_interrupt_gets_through(spoilt, capsys, monkeypatch):
    gl.diagnose(spoilt.net, spoilt.table, progress=True)
    shown = capsys.readouterr().err
    assert "screening" in shown
    assert "diagnosing" in shown

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(budget.Budget, "spend", interrupt)
    with pytest.raises(KeyboardInterrupt):
        gl.diagnose(spoilt.net, spoilt.table)


def test_the_command_prints_and_writes_the_times(spoilt, tmp_path, capsys):
    spoilt.table.to_csv(path := tmp_path / "day.csv", index=False)
    command = ["diagnose", "ieee30_substation", str(path)]
    assert main([*command, "--out", str(tmp_path / "out")]) == 0
    assert "Readings left out (the first 20 of 29)" in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "out/measurements.csv", encoding="utf-8-sig")
    assert (len(written), (written["diagnosis"] == "bad").sum()) == (len(spoilt.table), 29)
    assert f"wrong: {OTHER}, in 1 snapshot" in (tmp_path / "out/report.html").read_text("utf-8")
    assert main([*command, "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["summary"]["bad_measurements"] == [THIRD, METER, OTHER]
    assert pd.Timestamp(answer["summary"]["time"]) in spoilt.times
    assert answer["tables"]["errors"][0]["time"] == spoilt.times[0].isoformat()


def test_the_command_takes_one_thin_snapshot_with_no_flag(tmp_path, capsys):
    head_only(4)[1].head(9).to_csv(path := tmp_path / "one.csv", index=False)
    assert main(["diagnose", "campus31", str(path)]) == 0
    assert "from their ratings" in capsys.readouterr().out
    assert main(["diagnose", "campus31", str(path), "--unmetered", "unknown"]) != 0
