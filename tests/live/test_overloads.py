"""Alarms for overloads and voltages, which say what a report says."""

import logging
import re

import pandas as pd
import pytest
from scipy.stats import norm

import gridlens as gl
from gridlens._live.stages.estimate import Estimate
from gridlens._live.storage import schema
from gridlens._live.web import queries
from tests.live.feeding import START, WINDOW, Bench, configure, feeder_table, simulated
from tests.live.rated import LINE, carry, rated_config

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


def test_an_overload_is_raised_and_then_cleared(tmp_path, either_database):
    config = rated_config(tmp_path, sections={"database": either_database})
    with Bench(config) as bench:
        workers = bench.worker, bench.started(Estimate)
        for step, amps in enumerate([80, 110, 80, 80, 110, 115, 120, 90, 90]):
            bench.worker = workers[step % 2]
            carry(bench, step, amps)
        (alarm,) = queries.alarms(bench.database, config.feeders[0], None)
    assert alarm.pop("message").startswith(f"{LINE} is overloaded: 120.0% of its rating on phase")
    assert alarm == {
        "kind": "overload",
        "subject": LINE,
        "raised_us": START + 5 * WINDOW,
        "seen_us": START + 6 * WINDOW,
        "cleared_us": START + 8 * WINDOW,
        "duration_s": 3 * WINDOW / 1e6,
    }


def test_the_probability_near_a_feeders_own_limit(tmp_path):
    with Bench(rated_config(tmp_path, max_loading_percent=80, alarm_windows=1)) as bench:
        carry(bench, 0, 79.8)
        assert bench.read(schema.ALARMS).empty
        carry(bench, 1, 80.2)
        message = bench.read(schema.ALARMS)["message"].item()
    words = r"80\.2% of its rating on phase [abc], with a limit of 80% \((\d+)% likely\)"
    # The current is a power over a voltage. Two meters read each, to a third of 1%.
    sigma = 80.2 / 300 * (1 / 2 + 1 / 2) ** 0.5
    assert int(re.search(words, message)[1]) == pytest.approx(100 * norm.cdf(0.2 / sigma), abs=2)


def test_alarms_have_the_words_of_the_report(tmp_path):
    with Bench(rated_config(tmp_path, alarm_windows=1)) as bench:
        carry(bench, 0, 400)
        alarms, readings = bench.read(schema.ALARMS), bench.read(schema.MEASUREMENTS)
    assert alarms[["kind", "subject"]].to_numpy().tolist() == [
        ["low_voltage", "end"],
        ["overload", LINE],
    ]
    assert "0.9370 pu" in alarms["message"][0]  # 400 V of 6351 are lost
    readings["time"] = pd.to_datetime(readings["time_us"], unit="us")
    result = gl.Tracker(gl.read_network(tmp_path / "rated.json")).update(readings)
    report = gl.report(result).html.replace("&lt;", "<").replace("&gt;", ">").lower()
    for message in alarms["message"]:  # the phases are equal but for rounding
        assert re.sub("phase [abc]", "", message) in re.sub("phase [abc]", "", report)


def test_many_alarms_are_all_stored_and_published_but_few_are_logged(tmp_path, caplog, monkeypatch):
    config, topics = configure(tmp_path, feeder_table(low_pu=1.04, alarm_windows=1)), []
    with Bench(config) as bench, caplog.at_level(logging.INFO, "gridlens._live.alarms"):
        monkeypatch.setattr(bench.worker._link, "announce", lambda topic, _: topics.append(topic))
        bench.feed(simulated(1))
        assert len(bench.read(schema.ALARMS)) == topics.count("alarms.campus") == 31
        assert len(queries.alarms(bench.database, config.feeders[0], 5)) == 5
    lines = [one.message for one in caplog.records if one.name == "gridlens._live.alarms"]
    assert len(lines) == 11 and lines[0].startswith("campus: bus 13 has a low voltage")
    assert lines[-1] == "campus: 31 low_voltage alarms in all were raised"


@pytest.mark.parametrize("key", [{"max_loading_percent": 0}, {"low_pu": 1.1}])
def test_a_limit_that_makes_no_sense_is_refused(tmp_path, key):
    with pytest.raises(gl.InputError, match=next(iter(key))):
        configure(tmp_path, feeder_table(**key))
