"""/health and /metrics."""

import time

from prometheus_client.parser import text_string_to_metric_families

from gridlens._live.alarms import Kind
from gridlens._live.broker.batches import Batch
from gridlens._live.clock import SECOND
from gridlens._live.inputs.sample import Sample
from gridlens._live.storage.gaps import open_gaps, write_off
from tests.live.feeding import START, WINDOW, Bench, configure, messages, simulated
from tests.live.web.stored import ask, serving


def metrics(address):
    status, body = ask(address, "/metrics")
    assert status == 200
    families = text_string_to_metric_families(body.decode())
    return {
        " ".join([one.name, *one.labels.values()]): one.value
        for family in families
        for one in family.samples
    }


def test_both_give_the_same_account_of_the_readings(tmp_path, either_database, monkeypatch):
    now_us = [START + WINDOW + 3 * SECOND]
    monkeypatch.setattr(time, "time_ns", lambda: 1000 * now_us[0])
    config, first = configure(tmp_path, database=either_database, web={"port": 0}), simulated(1)
    late = Batch([Sample("m19", START + 1, "p_a", 1.0)], [], now_us[0] - 2 * SECOND, "f" * 32, 40)
    with Bench(config) as bench, serving(config) as address:
        bench.feed(first, b"not JSON", b"nor this", *messages(first.query("meter == 'm19'")))
        bench.store._checked_us = 0
        bench.send(late.encoded())
        write_off(bench.database, open_gaps(bench.database))
        health, found = ask(address, "/health")[1], metrics(address)
        now_us[0] += 60 * SECOND  # in which the store commits nothing
        later = ask(address, "/health")[1]
    stored = sum(map(len, messages(first))) + 2
    counts = {"stored": stored, "late": 1, "repeated": 9, "set_aside": 2, "lost": 40}
    counts["received"] = stored + 9 + 2 + 40
    assert health == {
        "status": "ok",
        "feeders": {"campus": "live"},
        "readings": counts,
        "lag_s": 2,
        "estimate_age_s": {"campus": 3},
        "windows_waiting": {"campus": 1},
        "alarms_open": {"campus": dict.fromkeys(Kind, 0)},
    }
    assert found == {f"gridlens_readings_{name}_total": count for name, count in counts.items()} | {
        "gridlens_database_up": 1,
        "gridlens_lag_seconds": 2,
        "gridlens_estimate_age_seconds campus": 3,
        "gridlens_windows_waiting campus": 1,
        **{f"gridlens_alarms_open campus {kind}": 0 for kind in Kind},
    }
    assert (later["status"], later["feeders"], later["lag_s"]) == (
        "degraded",
        health["feeders"],
        62,
    )


def test_the_metrics_say_when_the_database_cannot_be_read(tmp_path):
    config = configure(tmp_path, database={"path": "absent/monitor.sqlite"}, web={"port": 0})
    with serving(config) as address:
        assert metrics(address) == {"gridlens_database_up": 0}
