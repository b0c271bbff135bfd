"""`gridlens monitor`: the demo, and configurations that are wrong."""

import json
import os
import re
import socket
import sqlite3
import subprocess
import sys
import urllib.request
from contextlib import closing
from pathlib import Path
from threading import Event

import pytest

from gridlens._cli import main
from gridlens._live.config import Config
from gridlens._live.connections import open_database
from gridlens._live.monitor import Monitor
from gridlens._live.services import BrokerSettings
from tests.live.feeding import (
    Burst,
    configure,
    dump,
    feeder_table,
    messages,
    run_briefly,
    simulated,
)
from tests.live.processes import Running, write_config
from tests.live.servers import LOOPBACK, wait_until

STAGES = "ingest", "store", "estimate"


def test_the_demo_shows_an_estimate_from_all_three_protocols_and_cleans_up(tmp_path):
    with Running(tmp_path / "log", "--demo", "--port", 0) as demo:
        demo.wait_for("the page is at")
        address = re.search(r"http://\S+", demo.output)[0]
        file = Path(re.search(r"database, (.*)\.\n", demo.output)[1])
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

        def estimate():
            with opener.open(f"{address}api/v1/feeders/campus31/estimate") as response:
                found = json.load(response)
            return found["window"] and found["window"]["verdict"] == "sound" and found

        voltages = wait_until(estimate, "an estimate")["voltages"]
        assert len(voltages) == 93
        assert all(0.93 < row["vm_pu"] < 1.01 for row in voltages)
        with closing(sqlite3.connect(file)) as database:
            sql = "SELECT count(*) = 6 FROM meters WHERE readings > 0"
            wait_until(lambda: database.execute(sql).fetchone()[0], "every meter")
        assert demo.stop() == 0
    assert not file.parent.exists()


def test_stopping_stores_all_that_the_sources_gave(tmp_path):
    config, sent = configure(tmp_path), messages(simulated(3))
    run_briefly(config, [Burst(sent)])
    with open_database(config.database) as database:
        assert database.query("SELECT count(*) FROM readings") == [(sum(map(len, sent)),)]


def test_a_thread_that_fails_stops_the_monitor_with_its_error(tmp_path):
    with pytest.raises(ZeroDivisionError):
        Monitor(configure(tmp_path), STAGES).run(Event(), lambda stop: 1 / 0)


def meter(**keys):
    return {"feeders": [feeder_table() | {"meters": [{"name": "m", "element": "load.19"} | keys]}]}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "reads version 1, not 2"),
        ({"database": {"kind": "postgresql", "password": "hunter2"}}, "from the environment"),
        ({"database": {"host": "db"}}, "'host' is for a server"),
        ({"database": {"path": "monitor.toml"}}, "not a database"),
        ({"database": {"path": "absent/monitor.sqlite"}}, "folder does not exist"),
        ({"broker": {"kind": "rabbitmq"}}, "in GRIDLENS_BROKER_PASSWORD"),
        ({"web": {"host": "0.0.0.0"}}, "set a token"),
        ({"inputs": [{"protocol": "modbus"}]}, "inputs[1]: protocol must be"),
        ({"feeders": [feeder_table(), feeder_table()]}, "2 are named 'campus'"),
        ({"feeders": [feeder_table(window_s=0)]}, "feeders[1].window_s: it should be"),
        ({"feeders": [feeder_table(network="absent.json")]}, "absent.json"),
        ({"feeders": [feeder_table(forecasts="absent.csv")]}, "absent.csv"),
        ({"feeders": [feeder_table(elements=["load.19"] * 2)]}, "'m19' is listed again"),
        (
            {"feeders": [feeder_table(reestimate_s=2e5)], "retention": {"estimates_days": 2}},
            "the reestimate_s of 'campus' is beyond the retention",
        ),
        (meter(ratio=2), "feeders[1].meters[1].ratio: there is no such key"),
        (meter(element="load.199"), "meter 'm': the network has no load.199; did you mean"),
        (meter(element="line.1_2"), "needs a terminal"),
        (meter(channels=["v_x"]), "'v_x' is not a channel"),
        (meter(channels={"U": "v_ab"}), "has no phase 'ab'"),
        (meter(type="tap"), "has no tap changer"),
    ],
)
def test_a_wrong_configuration_is_refused_by_name(tmp_path, capsys, monkeypatch, change, words):
    for name in ("GRIDLENS_BROKER_PASSWORD", "GRIDLENS_WEB_TOKEN"):
        monkeypatch.delenv(name, raising=False)
    path = write_config(tmp_path, feeder_table(), **change)
    assert main(["monitor", str(path)]) == 2
    message = capsys.readouterr().err
    assert words in message
    assert "hunter2" not in message
    assert not (tmp_path / "monitor.sqlite").exists()


def test_a_huge_configuration_is_refused_unread(tmp_path, capsys):
    with (tmp_path / "monitor.toml").open("wb") as file:
        file.truncate(2**30)
    assert main(["monitor", file.name]) == 2
    assert "larger than the limit of 16 MiB" in capsys.readouterr().err


@pytest.mark.parametrize("fault", ["input's port", "page's port", "broker"])
def test_a_second_copy_that_cannot_start_changes_nothing(tmp_path, monkeypatch, fault):
    monkeypatch.setenv("GRIDLENS_BROKER_PASSWORD", "unused")
    run_briefly(configure(tmp_path), [Burst(messages(simulated(1)))])
    before = dump(tmp_path / "monitor.sqlite")
    with socket.create_server((LOOPBACK, 0)) as taken, socket.socket() as deaf:
        deaf.bind((LOOPBACK, 0))
        port = taken.getsockname()[1]
        sections = {
            "input's port": {"inputs": [{"protocol": "json", "port": port}]},
            "page's port": {"web": {"port": port}},
            "broker": {"broker": {"kind": "rabbitmq", "port": deaf.getsockname()[1]}},
        }
        fewer = feeder_table(elements=["load.19"], window_s=5)
        assert main(["monitor", str(write_config(tmp_path, fewer, **sections[fault]))]) > 0
    assert dump(tmp_path / "monitor.sqlite") == before


def test_a_database_that_cannot_be_written_ends_the_start(tmp_path):
    run_briefly(configure(tmp_path))
    (tmp_path / "monitor.sqlite").chmod(0o444)
    as_user = ["setpriv", "--bounding-set=-dac_override"] * (os.geteuid() == 0)
    line = [sys.executable, "-m", "gridlens", "monitor", write_config(tmp_path, feeder_table())]
    done = subprocess.run([*as_user, *line], capture_output=True, text=True, timeout=120)
    assert (done.returncode, "readonly database" in done.stderr) == (1, True), done.stderr


def test_stages_cannot_be_apart_on_the_internal_broker(tmp_path, capsys):
    assert main(["monitor", str(write_config(tmp_path, feeder_table())), "--stage", "store"]) == 2
    assert "use RabbitMQ" in capsys.readouterr().err


def test_without_the_extra_the_command_says_what_to_install():
    code = (
        "import sys; sys.modules.update(pydantic=None, pika=None, fastapi=None, psycopg=None);"
        "from gridlens._cli import main; sys.exit(main(['monitor', '--demo']))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, "install gridlens[live]" in done.stderr) == (2, True), done.stderr


def test_the_manual_names_every_key_of_the_configuration():
    docs = Path(__file__).parents[2] / "docs"
    pages = "guides/monitor.md", "reference/monitor-database.md"
    text = "".join((docs / page).read_text(encoding="utf-8") for page in pages)
    tables = Config.model_json_schema()["$defs"].values()
    keys = {key for table in tables for key in table["properties"]} - {"meters"}
    assert keys - set(re.findall(r"`(\w+)`", text)) == set()


def test_a_server_on_another_machine_uses_tls_by_default():
    assert BrokerSettings(kind="rabbitmq", host="broker.example.org").uses_tls
    assert not BrokerSettings(kind="rabbitmq").uses_tls
