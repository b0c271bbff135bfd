from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest

from gridlens._io.tables.times import factorized, read_times


def read(cells, day_first=None):
    column = pd.Series(cells, dtype=object) if isinstance(cells, list) else pd.Series(cells)
    codes, distinct = factorized(column)
    order = {True: "dmy", False: "mdy"}.get(day_first)
    times = read_times(distinct, "time", None, order, point_is_usual=True)
    messages = [text(at) for mask, _, text in times.problems for at in np.flatnonzero(mask)]
    return times.values.iloc[codes].tolist(), messages


@pytest.mark.parametrize(
    "cell",
    [
        "2022-10-16 14:30",
        "2022-10-16T14:30:00.000",
        "20221016T143000",
        "2022/10/16 14:30",
        "16/10/2022 14:30",
        "16/10/22 14:30",
        "16-10-2022  14:30:00",
        "16.10.2022, 14:30",
        "14:30 16/10/2022",
        "16.10.2022 14.30",
        "16.10.22 14.30.00",
        "2022.10.16 14:30",
        "10-16-22 2:30:00\u202fPM",
        "2022-10-16 14:15-14:30",
        "16/10/2022 14:15:00 - 14:30:00",
        "10/16/2022 2:15 PM to 2:30 PM",
        "16.10.2022 14:15 - 16.10.2022 14:30",
        "2022-10-16T14:15/2022-10-16T14:30",
        "10/16/2022 2:30 PM",
        "Oct 16, 2022 2:30pm",
        "16-Oct-22 14:30",
        "Sunday, 16 October 2022 14:30",
        datetime(2022, 10, 16, 14, 30),
    ],
)
def test_spellings_of_one_time(cell):
    assert read([cell]) == ([pd.Timestamp("2022-10-16 14:30")], [])


@pytest.mark.parametrize(
    "cell",
    [
        "2022-10-16T14:30Z",
        "2022-10-16 14:30 UTC",
        "2022-10-16 11:30-03:00",
        "2022-10-16 09:30:00 -05:00",
        "2022-10-16T11:30:00-03:00",
        "16/10/2022 17:30 +0300",
        "16/10/2022 17:30 GMT+3",
        "2022-10-16 16:30 CEST",
        pd.Timestamp("2022-10-16 16:30", tz="Europe/Berlin"),
    ],
)
def test_zones_become_utc(cell):
    assert read([cell]) == ([pd.Timestamp("2022-10-16 14:30", tz="UTC")], [])


def test_offsets_keep_a_repeated_hour_apart():
    (first, second), _ = read(["2022-10-30 02:30+02:00", "2022-10-30 02:30+01:00"])
    assert second - first == pd.Timedelta(hours=1)


@pytest.mark.parametrize(
    ("cells", "day_first", "first"),
    [
        (["01/02/2024", "13/02/2024"], None, "2024-02-01"),
        (["01/02/2024", "01/13/2024"], None, "2024-01-02"),
        (["01/02/2024"], True, "2024-02-01"),
        (["01/02/2024"], False, "2024-01-02"),
        (["01.02.2024"], None, "2024-02-01"),
        (["02/02/2024"], None, "2024-02-02"),
        (["2024-01-02"], True, "2024-01-02"),
        (["31/01/2024 24:00"], None, "2024-02-01"),
        ([date(2024, 1, 2)], None, "2024-01-02"),
        (pd.period_range("2024-01-02", periods=2), None, "2024-01-02"),
        (pd.Categorical(pd.date_range("2024-01-02", periods=2)), None, "2024-01-02"),
    ],
)
def test_the_order_of_day_and_month(cells, day_first, first):
    times, messages = read(cells, day_first)
    assert (times[0], messages) == (pd.Timestamp(first), [])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["0", "1665930600123456789"], [0, 1665930600123456789]),
        (["0,5", "1,25"], [0.5, 1.25]),
        ([1e-7, 2.0], [1e-7, 2]),
        (["0:15", "24:00:00", "120:00"], [900, 86400, 432_000]),
        (["12:15 AM", "1:00 PM"], [900, 46_800]),
        (["00:00-00:15", "23:45-00:00"], [900, 86400]),
        (pd.to_timedelta(["15min"]), [900]),
    ],
)
def test_numbers_and_clock_times(cells, expected):
    assert read(cells) == (expected, [])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024"], "day_first=True"),
        (["22-10-16"], "day_first=True"),
        (["13/02/2024", "02/13/2024"], "not a date with the day first"),
        (["2024-01-02 10:00Z", "2024-01-02 11:00"], "has no time zone"),
        (["2024-01-02 10:00 CST"], "ambiguous time zone"),
        (["2024-02-30"], "not a date"),
        (["2024-13-02"], "not a date"),
        (["0024-01-02"], "not a date"),
        (["16 October"], "not a date"),
        (["2024-01-02", "10:00"], "not a date"),
        (["2024-01-02", "5"], "not a date"),
        (["noon"], "not a date"),
        (["2024-01-02 14.5"], "not a date"),
        (["2024-01-02 14:30.5"], "not a date"),
        (["2024-01-02 24:30"], "not a date"),
        (["2024-01-02 14:61"], "not a date"),
        (["2 Jan 2024 10:00 11:00"], "not a date"),
        (["2024-01-02 04:00-05:00"], "may be a range"),
    ],
)
def test_an_unclear_time_is_refused(cells, message):
    (found,) = read(cells)[1]
    assert message in found


def test_short_dates_that_are_closer_with_the_year_first_are_ambiguous():
    cells = [f"24/03/0{day} 10:00" for day in (5, 6, 7)]
    assert ["may begin with its year" in message for message in read(cells)[1]] == [True] * 3
    assert read(cells, True)[0][0] == pd.Timestamp("2005-03-24 10:00")
    assert read(["24/03/05", "25/03/05"]) == (list(pd.date_range("2005-03-24", periods=2)), [])


@pytest.mark.parametrize(
    ("cells", "note"),
    [
        (["24/03/05 10:00"], "with the year first it is 2024-03-05"),
        ([datetime(2024, 11, 3), datetime(2024, 12, 3), "13/03/2024"], "swapped the day and month"),
        ([datetime(2024, 3, 14), "13/03/2024"], ""),
        (["17/06/25 10:00"], ""),
    ],
)
def test_dates_that_are_read_with_a_warning(cells, note):
    times = read_times(pd.Series(cells, dtype=object), "time", None, None, point_is_usual=True)
    assert [note in text for text in times.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    "form",
    [
        "%d-%b-%y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%Y-%m-%dT%H:%M:%S.%f-03:30",
        "%d.%m.%Y %H:%M:%S,%f",
        "%H:%M %d/%m/%Y",
        "%Y%m%dT%H%M%S+01:00",
    ],
)
def test_many_stamps_equal_those_of_strptime(form):
    seconds = np.random.default_rng(0).uniform(0, 3 * 86_400, 500)
    cells = list((pd.Timestamp("2025-06-17") + pd.to_timedelta(seconds, "s")).strftime(form))
    zoned = form[:-6] + "%z" if form[-6] in "+-" else form
    assert read(cells) == ([datetime.strptime(cell, zoned) for cell in cells], [])
