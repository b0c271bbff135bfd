"""The estimates and alarms that a worker stores."""

from threading import Event

import pandas as pd
import pytest

import gridlens as gl
from gridlens._live.alarms import Watch
from gridlens._live.clock import SECOND
from gridlens._live.estimation.assessment import Assessor
from gridlens._live.inputs.sample import Sample
from gridlens._live.stages.estimate import Estimate
from gridlens._live.storage import schema
from tests.live.feeding import (
    START,
    WINDOW,
    Bench,
    assert_tracked,
    closer,
    configure,
    feeder_table,
    messages,
    simulated,
)

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")

CAMPUS = gl.cases.load("campus31")
RING = "vsource.source", "load.b", "load.c", "load.e", "load.f"


@pytest.fixture(scope="module")
def day():
    return simulated(8)


def alarms(bench):
    """Each one's kind, subject, and the windows in which it was raised and cleared."""
    sql = "SELECT kind, subject, raised_us, cleared_us FROM alarms ORDER BY 1, 2, 3"
    return [
        (kind, subject, *(time and (time - START) // WINDOW for time in times))
        for kind, subject, *times in bench.database.query(sql)
    ]


@pytest.mark.parametrize("rule", ["scaled", "previous"])
def test_workers_that_take_turns_give_the_estimates_of_track(tmp_path, either_database, day, rule):
    # A meter joins late, and another drops out, so that the tracker's memory matters.
    day = day.query("not (meter == 'm19' and step < 2 or meter == 'm20' and step > 3)")
    day = day if rule == "scaled" else day.query("step < 2 and meter != 'm19'")
    config = configure(tmp_path, feeder_table(rule=rule, fill_s=0), database=either_database)
    with Bench(config) as bench:
        workers = bench.worker, bench.started(Estimate)
        for step, rows in day.groupby("step"):
            bench.worker = workers[step % 3 == 1]
            bench.feed(rows)
        assert_tracked(bench.database, gl.track(CAMPUS, day, rule=rule), resumed=True)
        assert len(bench.read(schema.MEASUREMENTS)) == len(day)


def test_the_stored_sigmas_and_figures_are_the_trackers(tmp_path, day):
    first = day.query("step == 0")
    result = gl.Tracker(CAMPUS).update(first)
    with Bench(configure(tmp_path)) as bench:
        bench.feed(first)
        voltages, window = bench.read(schema.VOLTAGES), bench.read(schema.WINDOWS).iloc[0]
    sigmas = result.uncertainty().sort_values(["bus", "phase"])
    assert voltages["vm_sigma_pu"].tolist() == pytest.approx(sigmas["vm_sigma_pu"].tolist())
    assert window["objective"] == pytest.approx(result.objective)
    assert (window["verdict"], window["problem"]) == ("sound", "")


def test_a_worker_that_is_overtaken_commits_nothing(tmp_path, day, monkeypatch):
    with Bench(configure(tmp_path)) as bench:
        other = bench.started(Estimate)
        bench.send(*messages(day.query("step < 2")), closer(2))

        def overtake(*_):
            monkeypatch.undo()
            bench.feed(day.query("step == 2"))

        monkeypatch.setattr(other._link, "announce", overtake)
        other.step(Event())
        assert bench.read(schema.PROGRESS)["done_us"].item() == START + 3 * WINDOW
        bench.worker = other
        bench.feed(day.query("step > 2"))
        assert_tracked(bench.database, gl.track(CAMPUS, day), resumed=True)


@pytest.mark.parametrize(
    ("meter", "kind", "factor"),
    [("m21", "vm_v", 1.03), ("m21", "vm_v", 0), ("m21", "p_w", 1000), ("pmu", "i_a", 2)],
)
def test_a_bad_reading_is_left_out_and_its_meter_has_an_alarm(tmp_path, day, meter, kind, factor):
    wrong = day.eval(f"meter == '{meter}' and kind == '{kind}' and phase == 'a' and 1 < step < 5")
    with Bench(configure(tmp_path, feeder_table(low_pu=0.9, alarm_windows=2))) as bench:
        bench.feed(day.assign(value=day["value"].mask(wrong, factor * day["value"])))
        assert alarms(bench) == [("bad_meter", meter, 3, 6)]
        marked = bench.read(schema.MEASUREMENTS, "diagnosis = 'bad'")
        assert marked[["meter", "kind", "phase"]].to_numpy().tolist() == [[meter, kind, "a"]] * 3
        used = bench.read(schema.MEASUREMENTS, "diagnosis <> 'bad'")
        used["time"] = pd.to_datetime(used["time_us"], unit="us")
        assert_tracked(bench.database, gl.track(CAMPUS, used), resumed=True)


def test_a_misfit_that_an_unmetered_load_would_explain_blames_no_meter(tmp_path, day):
    wrong = day.eval("meter == 'm21' and kind != 'vm_v' and step > 0")
    with Bench(configure(tmp_path, feeder_table(low_pu=0.5))) as bench:
        bench.feed(day.assign(value=day["value"].mask(wrong, 10 * day["value"])).query("step < 4"))
        assert alarms(bench) == [("misfit", "campus", 3, None)]
        assert bench.read(schema.WINDOWS)["verdict"].tolist() == ["sound"] + ["doubtful"] * 3


def test_voltage_alarms_are_for_the_buses_that_track_puts_beyond_the_limits(tmp_path, day):
    feeder = feeder_table(low_pu=0.95, high_pu=0.998, alarm_windows=1)
    with Bench(configure(tmp_path, feeder)) as bench:
        bench.feed(day)
        raised = {(kind, bus) for kind, bus, _, cleared in alarms(bench) if cleared is None}
    last = gl.track(CAMPUS, day).buses.tail(93)
    low, high = (set(last["bus"][beyond]) for beyond in (last.vm_pu < 0.95, last.vm_pu > 0.998))
    assert "13" in low
    assert "31" in high
    assert raised == {("low_voltage", bus) for bus in low} | {("high_voltage", bus) for bus in high}


def test_windows_with_no_estimate_say_why_and_the_next_go_on(tmp_path, day, monkeypatch):
    assess = Assessor.assess

    def faulty(self, window):
        return 1 / 0 if window.time_us == START + 2 * WINDOW else assess(self, window)

    monkeypatch.setattr(Assessor, "assess", faulty)
    with Bench(configure(tmp_path, feeder_table(fill_s=0, alarm_windows=2))) as bench:
        bench.feed(day.query("step < 3 and (step != 1 or kind == 'p_w')"))
        assert bench.read(schema.PROGRESS)["latest_us"].item() == START
        bench.feed(day.query("step == 3 or step == 5"))
        windows = bench.read(schema.WINDOWS)
        assert windows["verdict"].tolist() == ["sound", "failed", "failed", "sound", "sound"]
        assert "do not determine the voltage" in windows["problem"][1]
        assert "ZeroDivisionError" in windows["problem"][2]
        assert alarms(bench) == [("no_estimate", "campus", 2, 5)]


def ring(*closed):
    network = gl.Network("ring")
    for bus in "sabcde":
        network.add_bus(bus, 13.8)
    network.add_source("source", "s")
    for first, second in ("sa", "ab", "sc", "dc"):
        network.add_line(first + second, first, second, 2 + 3j)
    network.add_switch("tie", "b", "d", closed="tie" in closed)
    network.add_switch("spur", "c", "e", closed="spur" in closed)
    for bus, p_kw in zip("abce", (1200, 1500, 300, 300), strict=True):
        network.add_load(bus, bus, p_kw, p_kw / 3)
    # With one meter alone on the spur, a dead meter would explain as much as an open switch.
    network.add_load("f", "e", 200, 60)
    return network


@pytest.fixture
def ring_bench(tmp_path, request):
    gl.write_network(ring("spur"), tmp_path / "ring.json")
    feeder = feeder_table(network="ring.json", elements=RING, low_pu=0.5, alarm_windows=2)
    feeder |= getattr(request, "param", {})
    feeder["meters"].append({"name": "tie", "type": "switch", "element": "line.tie"})
    with Bench(configure(tmp_path, feeder)) as bench:
        yield bench


def tie_report(seconds, closed):
    return {"Meter": "tie", "Type": "SWITCH", "Time": START / SECOND + seconds, "Closed": closed}


@pytest.mark.parametrize(("closed", "wrong"), [(("spur", "tie"), "line.tie"), ((), "line.spur")])
def test_a_wrong_switch_has_an_alarm_and_is_put_right(ring_bench, closed, wrong):
    truth = ring(*closed)
    readings = simulated(4, truth, RING)
    readings.loc[readings["true_value"] == 0, "value"] = 0
    ring_bench.feed(readings, tie_report(0, False))
    assert [alarm[:2] for alarm in alarms(ring_bench)] == [("wrong_switch", wrong)]
    if closed:
        assert_tracked(ring_bench.database, gl.track(truth, readings), resumed=True)
    else:
        dead = ring_bench.read(schema.VOLTAGES, "NOT energized")
        assert dead["bus"].tolist() == ["e"] * 12


def test_an_outage_that_fits_poorly_is_doubtful_and_blames_no_meter(ring_bench):
    readings = simulated(3, ring(), RING)
    dead = readings["true_value"] == 0
    readings.loc[dead, "value"] = 150.0 * (readings["kind"][dead] != "vm_v")
    ring_bench.feed(readings)
    assert [alarm[:2] for alarm in alarms(ring_bench)] == [("misfit", "campus")]
    assert set(ring_bench.read(schema.WINDOWS)["verdict"]) == {"doubtful"}
    assert set(ring_bench.read(schema.VOLTAGES, "NOT energized")["bus"]) == {"e"}


@pytest.mark.parametrize(
    ("ring_bench", "first"), [({}, 1), ({"reestimate_s": 0}, 0)], indirect=["ring_bench"]
)
def test_a_switchs_report_holds_from_then_on_even_if_it_came_late(ring_bench, first):
    truth = ring("spur", "tie")
    readings = simulated(6, truth, RING)
    ring_bench.feed(readings.query("step < 2"), tie_report(1, False))
    ring_bench.feed(readings.query("step >= 2"), tie_report(2, True))
    rows = ring_bench.read(schema.MEASUREMENTS, "kind = 'closed'")
    assert rows["value"].tolist() == [first, first, 1, 1, 1, 1]
    assert ring_bench.read(schema.WINDOWS)["problem"].tolist()[2:] == [""] * 4
    assert_tracked(ring_bench.database, gl.track(truth, readings), resumed=True)


def test_an_alarm_needs_more_windows_for_it_than_against():
    watch, key = Watch("f", 3, [], {}), ("low_voltage", "13")
    raised = []
    for time, mark in enumerate("x.xx.x?x.x.???.."):
        watch.update(time, {key: "low"} if mark == "x" else {}, [] if mark == "?" else key[:1])
        raised += [time] * len(watch.raised)
    assert raised == list(range(7, 15))


def test_a_tap_channel_gives_a_capacitors_steps(tmp_path):
    network = CAMPUS.copy()
    network.add_capacitor("bank", network.bus_names[-1], 90, steps=3, steps_closed=0)
    gl.write_network(network, tmp_path / "stepped.json")
    network.set_tap("capacitor.bank", 2)
    feeder, day = feeder_table(network="stepped.json", fill_s=0), simulated(2, network)
    feeder["meters"].append({"name": "bank", "element": "capacitor.bank", "type": "tap"})
    with Bench(configure(tmp_path, feeder)) as bench:
        bench.feed(day, [Sample("bank", START, "tap", 2.0)])
        assert_tracked(bench.database, gl.track(network, day))
