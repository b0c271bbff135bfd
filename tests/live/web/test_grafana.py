"""Each query of the dashboard, on PostgreSQL and as the role that Grafana is given."""

import json
import re
from datetime import datetime
from pathlib import Path

import psycopg
import pytest
import yaml

from gridlens._live.clock import DAY, as_datetime, now_us
from gridlens._live.connections import open_database
from gridlens._live.storage import schema
from tests.live.web.stored import MARKUP, SCRIPT, SIGMA, WINDOW, Store, configure

GRAFANA = Path(__file__).parents[3] / "grafana"
DASHBOARD = json.loads((GRAFANA / "dashboards" / "gridlens.json").read_text("utf-8"))
PANELS = {panel["title"]: panel for panel in DASHBOARD["panels"]}
VARIABLES = {one["name"]: one for one in DASHBOARD["templating"]["list"]}


def expanded(sql, *, start_us, end_us, interval_us, **chosen):
    """As Grafana's manual describes these variables. Any other is left to fail."""
    values = {
        "${__from}": start_us // 1000,
        "${__to}": end_us // 1000,
        "$__interval_ms": interval_us // 1000,
    }
    for name, text in chosen.items():
        values[f"${{{name}:sqlstring}}"] = "'" + text.replace("'", "''") + "'"
    return re.sub(r"\$\{.*?\}|\$\w+", lambda found: str(values[found[0]]), sql)


def test_every_query(postgres, postgres_server, tmp_path):
    with open_database(configure(tmp_path, database=postgres).database) as database:
        store = Store(database)
        store.window(-3, shift=-0.2)  # before the range
        store.window(-2, load=0.5, shift=0.01)
        store.window(-1, verdict="rejected", problem="a gross misfit")
        store.window(0)
        store.troubles()
        for kind, subject, cleared in [
            ("overload", "line.a", None),
            ("overload", "line.b", store.now),
            ("low_voltage", "13", None),
            ("high_voltage", "31", None),
        ]:
            store.add(schema.ALARMS, ("campus", kind, subject, store.time(-2), 0, cleared, ""))
    buses, loads = store.flow.buses, store.flow.loads
    element = loads["element"].iloc[-1]
    view = {"start_us": store.time(-2), "end_us": store.now, "interval_us": WINDOW}
    view |= {"feeder": "campus", "bus": "13", "element": element}

    with (
        postgres_server.connect(postgres["name"]) as connection,
        connection.transaction(force_rollback=True),
    ):
        connection.execute((GRAFANA / "reader.sql").read_text("utf-8"))
        connection.execute("SET ROLE gridlens_reader")

        def run(sql, **changes):
            return connection.execute(expanded(sql, **view | changes))

        choices = {name: {row[0] for row in run(one["query"])} for name, one in VARIABLES.items()}
        found, wide = {}, {}
        for title, panel in PANELS.items():
            (target,) = panel["targets"]
            found[title] = run(target["rawSql"]).fetchall()
            # A range of years, whose interval in microseconds is beyond 32 bits.
            cursor = run(target["rawSql"], start_us=0, interval_us=9000 * DAY)
            wide[title] = rows = cursor.fetchall()
            assert rows, title
            if target["format"] == "time_series":
                times = [row[0] for row in rows]
                assert cursor.description[0].name == "time" and isinstance(times[0], datetime)
                assert times == sorted(times)
            if "all feeders" not in title:
                other = run(target["rawSql"], feeder="it's another", start_us=0).fetchall()
                assert not any(cell for row in other for cell in row), title
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            connection.execute("DELETE FROM alarms")

    assert choices == {
        "feeder": {"campus"},
        "bus": set(buses["bus"]),
        "element": set(loads["element"]),
    }
    low, high = buses["vm_pu"].min(), buses["vm_pu"].max()
    then, now = as_datetime(store.time(-2)), as_datetime(store.now)
    p, q = loads.loc[loads["element"] == element, ["p_kw", "q_kvar"]].sum()
    assert 0 <= found["Age of the estimate"][0][0] <= (now_us() - store.time(1)) / 1e6
    assert found["Lowest voltage (pu)"] == [(low,)]
    counts = "Open alarms", "Overload alarms", "Voltage alarms", "Bad or silent meters"
    assert [found[title] for title in counts] == [[(5,)], [(1,)], [(2,)], [(2,)]]
    assert found["Range of voltages (pu)"] == [
        (then, low + 0.01, high + 0.01, 0.95, 1.05),
        (now, low, high, 0.95, 1.05),
    ]
    assert wide["Range of voltages (pu)"] == found["Range of voltages (pu)"][1:]
    band = {row[1]: row[2] for row in found["Voltage of the chosen bus (pu)"] if row[0] == now}
    assert [band["a -2 sigma"], band["a estimate"], band["a +2 sigma"]] == pytest.approx(
        [low - 2 * SIGMA, low, low + 2 * SIGMA]
    )
    powers = [cell for row in found["Power into the chosen element"] for cell in row[1:]]
    assert powers == pytest.approx([p / 2, q / 2, p, q])
    assert [row[1:] for row in wide["Hourly range of voltages (pu)"]] == [(0.94, 0.96)]
    assert found["Voltages now, lowest first"][0][0] == "13"
    assert [row[1] for row in found["Alarms"] if "meter" in row[0]] == [SCRIPT, MARKUP, "north"]
    assert [row[0] for row in found["Meters"]] == ["bad", "silent", "ok"]
    assert [row[1:] for row in found["Windows with a problem"]] == [("rejected", "a gross misfit")]
    assert found["Messages set aside, of all feeders"] == [(now, MARKUP)]


def test_the_files_agree_on_the_data_source_and_hold_no_password():
    sources, providers = (
        yaml.safe_load((GRAFANA / "provisioning" / kind / "gridlens.yaml").read_text("utf-8"))
        for kind in ("datasources", "dashboards")
    )
    (source,) = sources["datasources"]
    used = {one["datasource"]["uid"] for one in [*PANELS.values(), *VARIABLES.values()]}
    assert used == {source["uid"]}
    assert source["secureJsonData"]["password"].startswith("$")
    assert f"CREATE ROLE {source['user']} " in (GRAFANA / "reader.sql").read_text("utf-8")
    manual = (GRAFANA.parent / "docs/guides/monitor.md").read_text("utf-8")
    assert providers["providers"][0]["options"]["path"] in manual
