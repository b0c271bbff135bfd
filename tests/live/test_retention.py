"""Hourly summaries, and the removal of old rows."""

import pandas as pd
import pytest

from gridlens._live.clock import DAY, HOUR
from gridlens._live.inputs.sample import Sample
from gridlens._live.stages import retain
from gridlens._live.storage import schema
from tests.live.feeding import START, WINDOW, Bench, closer, configure, messages, simulated

A_DAY = DAY // WINDOW


@pytest.fixture
def bench(tmp_path, either_database):
    retention = {"readings_days": 1, "estimates_days": 2}
    with Bench(configure(tmp_path, database=either_database, retention=retention)) as bench:
        yield bench


def tidy(bench):
    for _ in bench.started(retain.Retain).apply_retention():
        pass


def summary(rows, table, column):
    hourly = rows.assign(time_us=rows["time_us"] // HOUR * HOUR).groupby(list(table.key))[column]
    return hourly.agg(samples="size", least="min", mean="mean", most="max").reset_index()


def test_old_rows_go_and_their_summaries_stay(bench):
    bench.feed(simulated(6))
    tidy(bench)
    assert set(bench.read(schema.HOURLY_VOLTAGES)["time_us"]) == {START}
    late = [Sample("m19", START + k, "p_a", 1e3, None, k == 1) for k in (1, 2)]
    bench.send(late)
    raw = {
        schema.HOURLY_READINGS.name: (bench.read(schema.READINGS, "good"), "value"),
        schema.HOURLY_VOLTAGES.name: (bench.read(schema.VOLTAGES), "vm_pu"),
        schema.HOURLY_LOADS.name: (bench.read(schema.LOADS), "p_kw"),
    }
    for days, readings_stay, estimates_stay in [
        (1, True, True),
        (2, False, True),
        (3, False, False),
    ]:
        bench.send(closer(days * A_DAY))
        bench.estimate()
        tidy(bench)
        old = f"time_us < {START + DAY}"
        assert bench.read(schema.READINGS, old).empty != readings_stay
        for table in (schema.WINDOWS, schema.MEASUREMENTS, schema.VOLTAGES, schema.LOADS):
            assert bench.read(table, old).empty != estimates_stay
    for table in (schema.HOURLY_READINGS, schema.HOURLY_VOLTAGES, schema.HOURLY_LOADS):
        rows, column = raw[table.name]
        pd.testing.assert_frame_equal(bench.read(table, old), summary(rows, table, column))


def test_readings_that_wait_for_a_worker_are_kept(bench):
    bench.send(*messages(simulated(1)), closer(9 * A_DAY))
    tidy(bench)
    bench.estimate()
    assert bench.read(schema.WINDOWS)["verdict"].tolist() == ["sound"]


def test_only_the_newest_messages_stay_set_aside(bench, monkeypatch):
    monkeypatch.setattr(retain, "_MOST_SET_ASIDE", 2)
    for number in range(4):
        bench.send(b"%d" % number)
    tidy(bench)
    assert sorted(bench.read(schema.SET_ASIDE)["body"]) == [b"2", b"3"]


def test_postgresql_has_a_partition_with_a_brin_index_for_each_day(tmp_path, postgres):
    with Bench(configure(tmp_path, database=postgres)) as bench:
        bench.send([Sample("m19", START + k, "p_a", 1.0) for k in (-1, 0, DAY - 1, DAY)])
        days = {"readings_20241231": 1, "readings_20250101": 2, "readings_20250102": 1}
        counts = "SELECT tableoid::regclass::text, count(*) FROM readings GROUP BY 1"
        assert dict(bench.database.query(counts)) == days
        indexed = "SELECT tablename FROM pg_indexes WHERE indexdef ~ 'USING brin .time_us'"
        assert {name for (name,) in bench.database.query(indexed)} > days.keys()
