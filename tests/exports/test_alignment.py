"""Jitter, intervals, duplicates, energies and registers."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._measurements.exports import samples
from tests.exports.conftest import P_MAP, clock, series

TWO = P_MAP + "Q,q_kvar,load.19,2\n"


def of_kind(kind):
    return P_MAP.replace("p_kw", kind)


def tagged(*rows):
    """From rows such as `P 10:00:02 5`."""
    cells = [row.split() for row in rows]
    lines = [f"{tag},2024-03-05 {time},{','.join(rest)}\n" for tag, time, *rest in cells]
    return "tag,time,value\n" + "".join(lines)


def scans(*seconds):
    times = pd.date_range("2024-03-05 10:00", periods=3, freq="15min")
    shifted = [
        (t + pd.Timedelta(seconds=s), tag)
        for t in times
        for s, tag in zip(seconds, "PQ", strict=True)
    ]
    return tagged(*(f"{tag} {time:%H:%M:%S} 1" for time, tag in shifted))


@pytest.mark.parametrize("interval", [None, "15min"])
@pytest.mark.parametrize("seconds", [(0, 2), (-4, 3), (1, 9)])
def test_stamps_a_few_seconds_apart_are_one_snapshot(read, seconds, interval):
    table = read(scans(*seconds), TWO, interval=interval)
    assert clock(table) == np.repeat(["10:00:00", "10:15:00", "10:30:00"], 2).tolist()
    assert not read.said


def test_other_stamps_stay_apart(read):
    assert len(set(clock(read(scans(0, 10), TWO)))) == 6
    assert clock(read(scans(30, 32), TWO))[:2] == ["10:00:32"] * 2  # not before either
    again = scans(0, 2) + "P,2024-03-05 10:00:01,1\n"
    assert sorted(clock(read(again, TWO)))[:4] == ["10:00:00", "10:00:01", "10:00:02", "10:15:00"]


def test_a_wide_export_with_a_row_for_each_tags_own_second(read):
    rows = [
        f"2024-03-05 10:{m}:0{s},{cells}\n"
        for m in (10, 20, 30)
        for s, cells in ((0, "1,"), (2, ",2"))
    ]
    assert read.values("time,P,Q\n" + "".join(rows), TWO) == [1, 2] * 3


def test_a_fast_source_is_not_read_ahead_for_a_slow_one(read):
    fast = read.write("fast.csv", series(1, 1, 100, step="min", start="2024-03-05 10:13:05"))
    slow = read.write("slow.csv", series(2, 2, 2, heading="Q"))
    table = read([fast, slow], TWO, interval="15min").query("id == 'P'")
    assert dict(zip(clock(table), table["value"], strict=True)) == {"10:15:00": 1, "10:30:00": 100}


@pytest.mark.parametrize("seed", range(4))
def test_means_are_those_of_pandas_and_never_read_ahead(read, monkeypatch, seed):
    monkeypatch.setattr(samples, "CHUNK", 100)
    rng = np.random.default_rng(seed)
    steps = dict(zip("uvwxyz", rng.choice([20, 60, 300, 900, 3600], 6), strict=True))
    start = pd.Timestamp("2024-03-05 22:00")
    rows = pd.concat(
        pd.DataFrame({"tag": tag, "time": pd.date_range(start, periods=14400 // s, freq=f"{s}s")})
        for tag, s in steps.items()
    ).sample(frac=0.9, random_state=seed)
    rows["value"] = rng.normal(size=len(rows))
    rows["quality"] = rng.choice(["Good", "Bad"], len(rows), p=[0.8, 0.2])
    meters = pd.DataFrame({"id": list(steps), "kind": "p_kw", "element": "load.1", "sigma": 1})

    def means(rows):
        table = read(rows, meters, interval="15min")
        return table.set_index(["id", "time"])["value"].dropna().sort_index()

    good = rows.query("quality == 'Good'").set_index("time").groupby("tag")["value"]
    right = good.resample("15min", closed="right", label="right").mean().dropna()
    assert means(rows).index.tolist() == right.index.tolist()
    np.testing.assert_allclose(means(rows), right)
    noon = start + pd.Timedelta(hours=2)
    assert means(rows.query("time <= @noon")).equals(means(rows).loc[:, :noon])


@pytest.mark.parametrize(
    ("kind", "cells", "right"),
    [
        ("va_deg", (179, -177), -179),
        ("pf", (0.8, -0.8), 1),
        ("pf", (0.8, 0.8), 0.8),
        ("tap", (3, 5, ""), 5),
        ("closed", (1, 1, 0), 0),
    ],
)
def test_angles_are_phasors_and_a_setting_is_its_last(read, kind, cells, right):
    text = series(*cells, step="min", start="2024-03-05 10:01")
    assert read.values(text, of_kind(kind), interval=timedelta(minutes=5)) == [right]


@pytest.mark.parametrize(
    "interval", ["15", 15, "soon", "0min", "-5min", "1M", np.timedelta64(1, "M")]
)
def test_an_interval_is_a_length_of_time(read, interval):
    with pytest.raises(gl.InputError, match="interval is a length of time"):
        read(series(1), interval=interval)


def test_intervals_of_other_times(read):
    table = read("time,P\n1709632860000,1\n1709632920000,3\n", interval="15min")
    assert table["time"].tolist() == [1709633700000] and not read.said
    assert read("time,P\n10,1\n70,3\n", interval="1min")["time"].tolist() == [60, 120]
    assert "taken as seconds" in read.said
    day = read(series(1, 3), interval="1D", time_zone="Asia/Kolkata")
    assert day["time"].tolist() == [pd.Timestamp("2024-03-06 00:00", tz="Asia/Kolkata")]


def test_a_later_row_corrects_an_earlier_one(read):
    rows = ["P 10:00 1", "P 10:15 999", "P 10:30 3", "P 10:00 1", "P 10:45 4", "P 10:15 2"]
    assert read.values(tagged(*rows), interval="1h") == [1, 3]
    assert "1 value given twice" in read.said and "1 value corrected" in read.said
    late = read.write("late.csv", series(None, 2, ""))
    assert read.values([read.write("a.csv", series(1, 999, 3)), late]) == [1, 2, 3]
    withdrawn = series("1,Good", "999,Good", heading="P,quality") + "2024-03-05 10:15,999,Bad\n"
    assert read.values(withdrawn) == [1, None]


def test_in_a_file_that_runs_backwards_no_row_is_the_later(read):
    rows = ["P 10:45 4", "P 10:30 3", "P 10:15 2", "P 10:15 999", "P 10:00 1"]
    assert read.values(tagged(*rows)) == [4, 3, None, 1]


@pytest.mark.parametrize(
    ("kind", "power"),
    [("e_kwh", "p_kw"), ("e_wh", "p_w"), ("e_kvarh", "q_kvar"), ("e_varh", "q_var")],
)
def test_an_energy_is_read_as_its_mean_power(read, kind, power):
    table = read(series(1, 2, None, 3, 4), of_kind(kind))
    assert set(table["kind"]) == {power} and set(table["sigma"]) == {8}
    assert table["value"].tolist() == [4, 8, 12, 16]  # the read after a lost one is no larger
    plain = series(*(f"{kind},load.19,{v},2" for v in (1, 2)), heading="kind,element,value,sigma")
    assert read(plain, None)[["kind", "value", "sigma"]].values.tolist() == [
        [power, 4, 8],
        [power, 8, 8],
    ]
    assert read.values(plain, None, interval="1D") == [6]


def test_each_meter_has_its_own_period(read):
    meters = of_kind("e_kwh") + "Q,e_kwh,load.8,2\nR,e_kwh,load.9,2\n"
    rows = [f"P 10:{m} 1" for m in ("00", "15", "30", "45")] + [f"Q {h}:00 1" for h in (10, 11, 12)]
    assert read.values(tagged(*rows, "R 10:30 1"), meters) == [4] * 4 + [1] * 3 + [4]
    hourly_then_quarterly = [*[4, None, None, None] * 9, 4, *[1] * 9]
    assert set(read.values(series(*hourly_then_quarterly), of_kind("e_kwh"))) == {4}
    with pytest.raises(gl.InputError, match="row 2, column 'P': nothing shows how long"):
        read(series(1), of_kind("e_kwh"))
    assert read.values(series(1), of_kind("e_kwh"), interval="30min") == [2]


def test_an_energy_off_schedule_is_a_gap(read):
    rows = ["P 10:00 1", "P 10:15 1", "P 10:30 1", "P 10:34 0.3", "P 10:45 0.7", "P 11:00 1"]
    assert read.values(tagged(*rows), of_kind("e_kwh")) == [4, 4, 4, None, None, 4]


def test_an_hours_energy_is_not_known_before_the_hour(read):
    table = read(series(4, 8, step="h"), of_kind("e_kwh"), interval="15min")
    assert clock(table) == ["10:00:00", "11:00:00"] and table["value"].tolist() == [4, 8]
    assert "more than the interval" in read.said


def test_times_that_begin_their_periods_are_moved_to_the_ends(read):
    table = read(series(1, 2, None, 3).replace("time", "Interval Start"), of_kind("e_kwh"))
    assert clock(table) == ["10:15:00", "10:30:00", "11:00:00"]
    assert table["value"].tolist() == [4, 8, 12]


N = None


@pytest.mark.parametrize(
    ("totals", "powers"),
    [
        ((10, 11, 13, 13), (N, 4, 8, 0)),
        ((99997, 99999, 1, 2), (N, 8, N, 4)),  # a rollover
        ((500, 501, 0, 1, 2), (N, 4, N, 4, 4)),  # a reset
        ((500, 501, 0, 0, 504, 505), (N, 4, N, N, N, 4)),  # zeros while the link was down
        ((0, 51, 52, 53), (N, N, 4, 4)),
        ((500, 501, 550, 503, 504), (N, 4, N, N, 4)),
        ((500, 500, 90000, 90000), (N, 0, N, 0)),
        ((500, 501, 53000, 53001), (N, 4, N, 4)),  # another meter
        ((500, 501, 99999, 503, 504), (N, 4, N, N, 4)),
        ((500, 501, N, 503, 504), (N, 4, N, 4)),  # a lost read
        ((500, 501, "Bad Input", 503, 504), (N, 4, N, N, 4)),
        ((500, 500.05, 500.1, 502, 502.05), (N, 0.2, 0.2, 7.6, 0.2)),  # a real peak
    ],
)
def test_a_register_gives_its_power_or_a_gap(read, totals, powers):
    assert read.values(series(*totals), of_kind("register_kwh")) == list(powers)


def test_a_register_bridges_lost_reads_within_an_interval(read):
    text = series(0, 1, None, None, 8, 9, 10, 11, 12)
    assert read.values(text, of_kind("register_kvarh"), interval="1h") == [None, 8, 4]


@pytest.mark.parametrize("kind", ["e_kwh", "register_kwh", "p_kw"])
@pytest.mark.parametrize("start", ["2024-03-30 22:00", "2024-10-26 22:00"])
def test_a_clock_change_gives_no_spike(read, kind, start):
    true = pd.date_range(start, periods=24, freq="15min", tz="UTC")
    values = {"e_kwh": 1, "p_kw": 4, "register_kwh": 100.0 + np.arange(24)}[kind]
    local = true.tz_convert("Europe/Berlin").tz_localize(None)
    rows = pd.DataFrame({"time": local, "P": values})
    table = read(rows, of_kind(kind), time_zone="Europe/Berlin", interval="15min")
    assert table["time"].tolist() == true.tolist() and set(table["value"][1:]) == {4}
    if local.has_duplicates:
        with pytest.raises(gl.InputError, match="time_zone="):
            read(rows, of_kind(kind))
    else:
        assert set(read.values(rows, of_kind(kind))) <= {4, None}


def test_an_energy_is_no_kind_of_a_plan(campus):
    table = pd.DataFrame({"kind": ["e_kwh"], "element": "load.19", "value": 1, "sigma": 1})
    with pytest.raises(gl.InputError, match="column 'time': this column is missing"):
        gl.estimate(campus, table)


def test_a_scan_a_second_late_leaves_no_interval_empty(read):
    rows = tagged("P 10:00:02 1", "P 10:14:58 2", "P 10:30:01 3", "P 10:45:00 4")
    assert read.values(rows, of_kind("e_kwh"), interval="15min") == [4, 8, 12, 16]
    late = series(1, 2, start="2024-03-05 10:00:02")  # every scan is, so they were read then
    assert clock(read(late, interval="15min")) == ["10:15:00", "10:30:00"]


def test_a_few_long_steps_may_be_another_rate(read):
    cells = [*[4, None, None, None] * 4, 4, *[1] * 9]
    assert read.values(series(*cells), of_kind("e_kwh")) == [None] * 5 + [4] * 9
    cells = [1, 1, 1, None, 1, None, 1, None, 1, 1, 1]
    assert read.values(series(*cells), of_kind("e_kwh")) == [4] * 8


def test_a_meter_that_loses_most_reads_keeps_the_others_period(read):
    meters = of_kind("e_kwh") + "Q,e_kwh,load.8,2\n"
    text = series("1,1", "1,", "1,1", "1,", "1,1", "1,1", "1,", "1,1", heading="P,Q")
    assert set(read.values(text, meters)) == {4, None}


def test_a_stated_start_gives_the_period(read):
    spans = [("10:00", "10:15", 1), ("10:15", "10:30", 1), ("10:30", "11:30", 4)]
    rows = [f"2024-03-05 {start},2024-03-05 {end},{kwh}\n" for start, end, kwh in spans]
    assert read.values("Start,End,P\n" + "".join(rows), of_kind("e_kwh")) == [4, 4, 4]
    assert read.values("Start,End,P\n" + rows[2], of_kind("e_kwh")) == [4]
    assert not read.said
    plain = series(*["e_kwh,load.19,1,2"] * 2, heading="kind,element,value,sigma")
    with pytest.raises(gl.InputError, match="an energy's time is the end of its period"):
        read(plain.replace("time", "Interval Start"), None)


def test_months_have_their_own_lengths(read):
    text = series(744, 696, 744, 720, step="MS", start="2024-02-01")
    assert read.values(text, of_kind("e_kwh")) == [None, 1, 1, 1]


def test_a_register_is_divided_by_the_time_that_passed(read):
    rows = tagged("P 10:00:00 100", "P 10:05:20 132", "P 10:10:00 160", "P 10:15:00 190")
    assert read.values(rows, of_kind("register_kwh")) == [None, 360, 360, 360]


def test_a_duplicate_beside_the_repeated_hour_replaces_nothing(read):
    rows = zip((1, 2, 2, 3, 3, 4), (1, 2, 3, 4, 4, 5), strict=True)
    text = "time,P\n" + "".join(f"2025-10-26 0{hour}:00,{value}\n" for hour, value in rows)
    table = read(text, time_zone="Europe/Berlin")
    assert ((table["time"].dt.hour + 2) % 24).tolist() == table["value"].tolist()
