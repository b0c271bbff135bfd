"""The database that the first release wrote, of schema version 1."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import gridlens as gl
from gridlens._live.clock import SECOND
from gridlens._live.config import read_config
from gridlens._live.connections import open_database
from gridlens._live.inputs.sample import Sample
from gridlens._live.services import DatabaseSettings
from gridlens._live.storage import schema, versions
from gridlens._live.storage.totals import Totals
from tests.live.feeding import Bench, dump, stored
from tests.live.web.stored import ask, serving

RELEASED = Path(__file__).parents[1] / "released" / "monitor"
OLD_TABLES = [table for table in schema.TABLES if table not in schema.SINCE_VERSION_2]


@pytest.fixture
def released(tmp_path):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    config = read_config(tmp_path / "monitor.toml")
    return config.model_copy(update={"web": config.web.model_copy(update={"port": 0})})


@pytest.fixture(params=["sqlite", "postgresql"])
def config(request, released):
    """For PostgreSQL, the released rows in the tables of that version."""
    if request.param == "sqlite":
        return released
    settings = DatabaseSettings(**request.getfixturevalue("postgres"))
    with (
        open_database(settings) as new,
        closing(sqlite3.connect(released.database.path)) as old,
        new.transaction(),
    ):
        for table in OLD_TABLES:
            new.create_table(table)
            flags = [kind == schema.FLAG for kind in table.columns.values()]
            rows = old.execute(f"SELECT * FROM {table.name}")
            new.insert(
                table,
                [
                    tuple(bool(x) if flag else x for x, flag in zip(row, flags, strict=True))
                    for row in rows
                ],
            )
        for statement in (
            *schema.AFTER_TABLES,
            "CREATE TABLE gridlens_schema AS SELECT 1::bigint AS version",
        ):
            new.execute(statement)
    return released.model_copy(update={"database": settings})


def contents(database):
    return {table.name: set(database.query(f"SELECT * FROM {table.name}")) for table in OLD_TABLES}


def test_it_opens_whole_and_goes_on_from_its_checkpoint(config):
    with open_database(config.database) as database:
        before, meters = contents(database), stored(database, schema.METERS)
    with Bench(config) as bench:
        assert contents(bench.database) == before
        counts = meters[["readings", "late", "repeated"]].sum()
        assert bench.totals() == Totals(*counts, set_aside=len(before["set_aside"]))
        last_us = bench.read(schema.PROGRESS)["latest_us"].item()
        rows = bench.read(schema.READINGS, f"time_us = {last_us} AND meter <> 'meter-30'")
        again = rows[["meter", "time_us", "channel", "value", "angle_deg"]].astype(object)
        again = [Sample(*row) for row in again.where(again.notna(), None).to_numpy()]
        for seconds in (1, 3, -2.5):  # the last is late, for a window that has no checkpoint
            bench.send([one._replace(time_us=last_us + round(seconds * SECOND)) for one in again])
        bench.estimate()
        after = contents(bench.database)
        for table in (schema.READINGS, *schema.ESTIMATES):
            assert after[table.name] > before[table.name]
        new = bench.read(schema.MEASUREMENTS, f"time_us > {last_us} AND meter = 'meter-30'")
        assert new["samples"].tolist() == [0] * 9
        assert bench.read(schema.ALARMS, "kind = 'bad_meter'")["cleared_us"].isna().tolist() == [
            True
        ]
        assert bench.read(schema.PROGRESS)["done_us"].item() == last_us + 2 * SECOND


def test_readings_that_waited_for_a_worker_are_estimated(config):
    with open_database(config.database) as database:
        windows = stored(database, schema.WINDOWS)
        for table in schema.ESTIMATES:
            database.execute(f"DELETE FROM {table.name}")
        database.execute("UPDATE progress SET done_us = NULL, latest_us = NULL, checkpoint = NULL")
    with Bench(config) as bench:
        bench.send(b"wakes the store")
        bench.estimate()
        found = bench.read(schema.WINDOWS)
    assert found.tail(len(windows))["time_us"].tolist() == windows["time_us"].tolist()
    assert found["problem"].iloc[-1] == windows["problem"].iloc[-1]


def test_an_upgrade_that_fails_changes_nothing(config, monkeypatch):
    monkeypatch.setattr(versions, "add_totals", lambda *_: 1 / 0)
    with open_database(config.database) as database:
        names = database.table_names()
        with pytest.raises(ZeroDivisionError):
            versions.prepare(database)
        assert (database.table_names(), versions.stored_version(database)) == (names, 1)
        database.execute("CREATE TABLE store_runs (mine text)")
        with pytest.raises(gl.InputError, match="'store_runs' that is not the monitor's"):
            versions.prepare(database)


def test_the_page_alone_reads_it_as_it_is(released):
    before = dump(released.database.path)
    with serving(released) as address:
        assert ask(address, "/health")[1]["estimate_age_s"]["campus31"] > 0
        assert b"gridlens_database_up 1" in ask(address, "/metrics")[1]
        summary = ask(address, "/api/v1/feeders/campus31/summary")[1]
        assert (summary["grade"], summary["headline"][:8]) == ("doubtful", "No check")
    assert dump(released.database.path) == before


@pytest.mark.parametrize("config", ["postgresql"], indirect=True)
def test_roles_may_use_the_new_tables_as_they_may_the_old(config):
    with open_database(config.database) as database:
        role = f"Viewer of {config.database.name}"
        database.execute(f'CREATE ROLE "{role}"; GRANT SELECT ON feeders TO "{role}"')
        versions.prepare(database)
        sql = "SELECT has_table_privilege(?, 'reading_totals', ?)"
        found = [database.query(sql, role, privilege) for privilege in ("SELECT", "DELETE")]
        assert found == [[(True,)], [(False,)]]
