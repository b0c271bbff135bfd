"""An export's times: which columns hold them, how they are joined, and clock changes."""

import warnings

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._io.tables.sheet import Sheet, heading_key
from gridlens._measurements.timing import TIME_HEADINGS, row_times, time_columns

STAMPS = ["2024-03-05 14:30:00", "2024-03-06 14:45:00"]
DATES, CLOCKS = ["2024-03-05", "2024-03-06"], ["14:30", "14:45"]
OTHER = ["2024-04-01 01:00:10", "2024-04-02 01:00:20"]


def read(columns, meters=None, **options):
    frame = pd.DataFrame(columns)
    sheet = Sheet.of(frame)
    found = [frame.iloc[:, at] for at in time_columns(sheet)]
    meters = np.zeros(len(frame), int) if meters is None else np.asarray(meters)
    return row_times(sheet, found, options, lambda: meters, export=True)


def faults(times):
    return [
        (at, name, text if isinstance(text, str) else text(at))
        for mask, name, text in times.problems
        for at in np.flatnonzero(mask)
    ]


def shown(columns, **options):
    times = read(columns, **options)
    assert faults(times) == []
    return [str(time) for time in times.time]


HEADINGS = (
    "Timestamp|TimeStamp|Time Stamp|DateTime|Date/Time|IsoDatetime|Local Time|ts|_time|Interval End"
    "|INTERVAL_ENDING|End Time|endtime|Read Date|ReadingTime|Period End|Zeitstempel|Data/Hora"
    "|Horodatage|Fecha"
)


@pytest.mark.parametrize("heading", HEADINGS.split("|"))
def test_a_usual_heading_wins_over_other_times(heading):
    others = {"Received Time": OTHER, "Last Modified": OTHER, "Since": OTHER, "Runtime": CLOCKS}
    assert shown({**others, "Daily kWh": [1.0, 2.0], heading: STAMPS}) == STAMPS
    assert heading_key(heading) in TIME_HEADINGS


@pytest.mark.parametrize(
    ("columns", "offset"),
    [
        ({"Interval Start": OTHER, "Interval End": STAMPS}, ""),
        ({"Install Date": DATES, "when": STAMPS}, ""),
        ({"Date": DATES, "Logged on": STAMPS}, ""),
        ({"Date": DATES, "Time": STAMPS}, ""),
        ({"Dato": DATES, "Runtime": ["1:00", "2:00"], "Time": CLOCKS}, ""),
        ({"Read Date": STAMPS, "Hour": [14, 14]}, ""),
        ({"Local Time": OTHER, "timestamp_utc": STAMPS}, "+00:00"),
        ({"time (UTC)": STAMPS}, "+00:00"),
        ({"Time [UTC+01:00]": ["2024-03-05 15:30", "2024-03-06 15:45"]}, "+00:00"),
        ({"Time (Asia/Tokyo)": ["2024-03-05 23:30", "2024-03-06 23:45"]}, "+00:00"),
        ({"Unix time": [1709649000000, 1709736300000]}, "+00:00"),
        ({"Timestamp": ["202403051430", "202403061445"]}, ""),
        ({"Date (dd/mm/yyyy hh:mm)": ["05/03/2024 14:30", "06/03/2024 14:45"]}, ""),
        ({"Time [yy/mm/dd]": ["24/03/05 14:30", "24/03/06 14:45"]}, ""),
        ({"Datum": ["05.03.2024", "06.03.2024"], "Uhrzeit": ["14.30", "14.45"]}, ""),
        ({"Time": ["2:30 PM", "2:45 PM"], "Day": pd.to_datetime(DATES)}, ""),
        ({"Date": [20240305, 20240306], "Time": [1430, 1445]}, ""),
        ({"Date": [45356, 45357], "Time": [143000, 144500]}, ""),
        ({"Date": DATES, "Time": [14.5, 14.75]}, ""),
        ({"Date": DATES, "Time": [0.60417, 0.61458]}, ""),
        ({"Date": DATES, "Time": pd.to_timedelta(["14:30:00", "14:45:00"])}, ""),
        ({"Date": DATES, "Time": ["1899-12-30 14:30", "1899-12-30 14:45"]}, ""),
        ({"Date": DATES, "Hour": [14, 14], "Minute": [30, 45]}, ""),
        ({"Year": 2024, "Month": 3, "Day": [5, 6], "Hour": 14, "Minute": [30, 45]}, ""),
        ({"DATE": DATES, "START TIME": ["14:15", "14:30"], "END TIME": CLOCKS}, ""),
    ],
)
def test_columns_that_hold_a_time(columns, offset):
    assert shown(columns) == [stamp + offset for stamp in STAMPS]
    assert (read(columns).starts, read(columns).notes) == (False, ())


@pytest.mark.parametrize(
    "columns",
    [
        {"Runtime": [1.5, 2.5], "Daily kWh": [1, 2], "Hour": [1, 2], "Data": [3, 4]},
        {"Install Date": DATES, "Run Time": CLOCKS},
        {"first": STAMPS, "other": OTHER},
    ],
)
def test_columns_that_hold_none(columns):
    assert time_columns(Sheet.of(pd.DataFrame(columns))) == []


@pytest.mark.parametrize(
    "columns",
    [
        {"Hour Ending": [1, 23, 24]},
        {"Time": [100, 2300, 2400]},
        {"End Time": ["01:00", "23:00", "00:00"]},
        {"Time": ["00:00-01:00", "22:00-23:00", "23:00-00:00"]},
        {"Start": ["00:00", "22:00", "23:00"], "End": ["01:00", "23:00", "00:00"]},
    ],
)
def test_a_days_last_period_ends_at_the_next_midnight(columns):
    right = ["2024-03-05 01:00:00", "2024-03-05 23:00:00", "2024-03-06 00:00:00"]
    assert shown({"Day": "2024-03-05", **columns}) == right


def test_midnight_that_opens_each_meters_day_stays():
    clocks = ["00:00", "06:00", "18:00"] * 3
    assert shown({"Date": "2024-03-05", "Time": clocks}) == [f"2024-03-05 {c}:00" for c in clocks]


def test_what_the_caller_is_told():
    assert read({"Interval Start": STAMPS}).starts
    assert read({"Date": DATES, "Hour Beginning": [0, 1]}).starts
    ranges = read({"Interval Start": ["2024-03-05 13:00-13:15"]})
    assert not ranges.starts
    assert "read as its end" in ranges.notes[0]
    orders = [read({"ts": [cell]}).day_first for cell in ("13/03/2024", "03/13/2024", STAMPS[0])]
    assert orders == [True, False, None]


@pytest.mark.parametrize(
    ("columns", "fault"),
    [
        ({"Read Time": [STAMPS[0], "soon", STAMPS[0]]}, (1, "Read Time", "not a date")),
        ({"Day": [DATES[0], "2024-13-01"], "Hour": [1, 2]}, (1, "Day", "not a date")),
        ({"Day": DATES, "Time": ["14:30", ""]}, (1, "Time", "it is empty")),
    ],
)
def test_a_fault_names_its_row_and_heading(columns, fault):
    ((row, name, text),) = faults(read(columns))
    assert (row, name) == fault[:2]
    assert fault[2] in text


def test_numbers_beside_a_date_that_are_no_times_of_day():
    with pytest.raises(gl.InputError, match="row 2, column 'Period': these numbers are not"):
        read({"Day": DATES, "Period": [1, 48]})
    assert read({"Day": DATES, "Time": [1709649000, 1709736300]}).time[1] == 1709736300


def test_categories_that_no_row_has_do_not_count():
    cells = pd.Categorical(
        [" 01/02/2024", "01/02/2024"], ["13/02/2024", "01/02/2024", " 01/02/2024"]
    )
    assert [text for *_, text in faults(read({"ts": cells})) if "ambiguous" not in text] == []
    assert shown({"ts": cells}, day_first=False) == ["2024-01-02 00:00:00"] * 2


CHANGES = {
    "autumn": ("2025-11-02 06:00", "America/New_York"),
    "spring": ("2025-03-09 07:00", "America/New_York"),
    "dublin": ("2025-10-26 01:00", "Europe/Dublin"),
    "midnight": ("2018-02-18 02:00", "America/Sao_Paulo"),
}
ORDERS = {
    "by time": lambda table: table,
    "newest first": lambda table: table[::-1],
    "by meter": lambda table: table.sort_values("meter", kind="stable"),
}


def night(change, step="15min", *, ends=False, jitter=0, meters=3):
    """Readings around a clock change. One that `ends` an interval has that interval's offset."""
    moment, zone = CHANGES[change]
    moment, second = pd.Timestamp(moment, tz="UTC"), pd.Timedelta(seconds=1)
    due = pd.date_range(moment - 6 * 3600 * second, moment + 6 * 3600 * second, freq=step)
    due = due.repeat(meters)
    late = np.random.default_rng(0).integers(-jitter, jitter + 1, len(due)) * second
    clock = due - second if ends else due + late
    offset = clock.tz_convert(zone).tz_localize(None) - clock.tz_localize(None)
    wall = ((due + late).tz_localize(None) + offset).strftime("%m/%d/%Y %H:%M:%S")
    return pd.DataFrame({"ts": wall, "meter": np.arange(len(due)) % meters, "true": due + late})


def settle(table, change):
    """Which rows have no time. The others must have the true one."""
    times = read(
        {"ts": table.ts.to_numpy()}, table.meter, time_zone=CHANGES[change][1], day_first=False
    )
    assert faults(times) == []
    lost = times.time.isna().to_numpy()
    assert lost.any() == (times.unsettled is not None)
    assert not lost.any() or (times.unsettled == lost).all()
    assert times.time[~lost].tolist() == table.true[~lost].tolist()
    return lost


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("step", ["5min", "15min", "h"])
@pytest.mark.parametrize("ends", [False, True])
def test_every_row_of_a_clock_change_is_settled(change, step, ends):
    for order in ORDERS.values():
        assert not settle(order(night(change, step, ends=ends)), change).any()
        assert not settle(order(night(change, step, ends=ends, jitter=4)), change).any()


@pytest.mark.parametrize("ends", [False, True])
@pytest.mark.parametrize("order", ORDERS)
def test_duplicates_corrections_and_missing_reads_shift_no_row(order, ends):
    table = ORDERS[order](night("autumn", ends=ends, meters=60))
    table = table.sample(frac=0.98, random_state=1).reindex(table.index).dropna()
    table = table.astype({"meter": int}).reset_index(drop=True)
    doubled = pd.concat([table, table.sample(frac=0.05, random_state=2)]).sort_index(kind="stable")
    lost = settle(pd.concat([doubled, table.sample(frac=0.05, random_state=3)]), "autumn")
    assert not lost[: len(doubled)].any()


@pytest.mark.parametrize("ends", [False, True])
def test_one_hourly_meters_duplicate_is_not_the_clocks_step(ends):
    table = night("autumn", "h", ends=ends, meters=6)
    twice, once = ("02:00:00", "01:00:00") if ends else ("01:00:00", "02:00:00")
    own = table[table.meter == 0]
    missing, again = own[own.ts.str.endswith(twice)].index[0], own[own.ts.str.endswith(once)]
    table = pd.concat([table.drop(missing), again]).sort_index(kind="stable")
    assert set(table.meter[settle(table, "autumn")]) == {0}


def test_a_correction_within_the_hour_is_not_the_clocks_step():
    table = night("autumn", meters=1)
    first = int(np.flatnonzero(table.ts.str.endswith("01:15:00"))[0])
    rows = [*range(first + 2), first, *range(first + 2, len(table))]
    assert not settle(table.iloc[rows], "autumn").any()
    one_pass = table.iloc[[row for row in rows if not first + 3 <= row < first + 7]]
    assert settle(one_pass, "autumn").sum() == 5


def test_a_table_that_was_sorted_by_its_wall_clock():
    for ends in (False, True):
        assert not settle(
            night("autumn", ends=ends).sort_values("ts", kind="stable"), "autumn"
        ).any()


def test_skipped_times_are_left_out():
    cells = [f"2025-03-09 {clock}" for clock in ("01:30", "02:00", "02:30", "03:00")]
    times = read({"ts": cells}, time_zone="America/New_York")
    assert times.unsettled.tolist() == [False, True, True, False]


@pytest.mark.parametrize("step", ["30s", "15min", "30min", "h"])
@pytest.mark.parametrize("ends", [False, True])
@pytest.mark.parametrize("jitter", [0, 4])
def test_without_a_zone_the_repeated_hour_is_refused(step, ends, jitter):
    for order in ORDERS.values():
        table = order(night("autumn", step, ends=ends, jitter=jitter, meters=1 + 10 * jitter))
        with pytest.raises(gl.InputError, match=r"column 'ts': .* comes twice"):
            read({"ts": table.ts.to_numpy()}, table.meter, day_first=False)


def test_stamps_that_keep_no_rhythm():
    seconds = np.sort(np.random.default_rng(0).uniform(-5, 5, 400)) * 3600
    true = pd.Timestamp("2025-11-02 06:00Z") + pd.to_timedelta(seconds.round(), "s")
    wall = true.tz_convert("America/New_York").tz_localize(None)
    with pytest.raises(gl.InputError, match="comes twice"):
        read({"ts": wall})
    assert not settle(pd.DataFrame({"ts": wall, "meter": 0, "true": true}), "autumn").any()


@pytest.mark.parametrize("step", ["15min", "30min", "h"])
def test_corrections_and_overlaps_on_a_sunday_night_are_not(step):
    times = pd.Series(pd.date_range("2025-10-10", "2025-10-14", freq=step))
    sunday, midnights = times[times.dt.day == 12], times[times == times.dt.normalize()]
    for again in (times[times == "2025-10-12 01:00"], sunday, times[times.dt.day == 11], midnights):
        assert faults(read({"ts": pd.concat([times, again], ignore_index=True)})) == []


def table(count, **columns):
    buses = [f"bus.{1 + k % count}" for k in range(4)]
    return pd.DataFrame({"kind": "vm_pu", "element": buses, "value": 1.0, "sigma": 0.1, **columns})


@pytest.mark.parametrize(
    "columns",
    [
        {"Timestamp": STAMPS},
        {"when": STAMPS},
        {"Datum": DATES, "Uhrzeit": CLOCKS},
        {"day": DATES, "time": [1445, 1430]},
    ],
)
def test_a_table_with_no_map_has_its_times_seen_and_keeps_their_column(columns):
    given = table(2, **{name: np.repeat(cells, 2) for name, cells in columns.items()})
    found = gl.read_measurements(given)
    assert found.time.dt.strftime("%F").tolist() == list(np.repeat(DATES, 2))
    carried = [name for name in columns if name != "time"]
    pd.testing.assert_frame_equal(found[carried], given[carried])
    pd.testing.assert_frame_equal(gl.read_measurements(found), found)


def test_times_in_an_index_are_seen():
    times = pd.to_datetime(STAMPS).repeat(2)
    assert gl.read_measurements(table(2).set_index(times)).time.tolist() == times.tolist()


@pytest.mark.parametrize(
    "given",
    [
        table(4, timestamp=[f"2024-03-05 14:30:0{k}" for k in range(4)]),
        table(4, date=["01/02/2024", "03/04/2020", "", "n/a"]),
        table(2, date=["new", "new", "old", "old"]),
        table(2, installed=STAMPS + OTHER),
    ],
)
def test_one_snapshot_may_carry_any_column(given):
    with warnings.catch_warnings(action="error"):
        assert "time" not in gl.read_measurements(given)


@pytest.mark.parametrize("date", [np.repeat(DATES, 2), DATES * 2, "2024-03-05", "unknown"])
def test_numbers_that_tell_the_snapshots_apart_stay_numbers(date):
    assert gl.read_measurements(table(2, time=[1, 1, 2, 2], date=date)).time.tolist() == [
        1,
        1,
        2,
        2,
    ]
