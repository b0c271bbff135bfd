"""A user's program for release 0.1.0: each command with its documented flags."""

import contextlib
import io
import json
import runpy
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.released.program import (
    BRANCHES,
    BUSES,
    FIT,
    LOADS,
    READINGS,
    RESULT_FILES,
    SNAPSHOTS,
    columns,
    readings,
    short_day,
    village,
    with_limits,
)


def command(line, status=0):
    """Runs `python -m gridlens LINE` in this process, which saves a second of imports each time."""
    out, err = (
        io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True) for _ in range(2)
    )
    argv, sys.argv = sys.argv, ["gridlens", *line.split()]
    code = 0
    try:
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            runpy.run_module("gridlens", run_name="__main__")
    except SystemExit as stop:
        code = stop.code or 0
    finally:
        sys.argv = argv
    assert code == status, f"gridlens {line}: status {code}\n{err.buffer.getvalue().decode()}"
    return out.buffer.getvalue().decode()


def answer(line, summary="", files="", status=0):
    """Runs a command with --json, and with --out if files are expected."""
    shutil.rmtree("out", ignore_errors=True)
    found = json.loads(command(f"{line} --json" + (" --out out" if files else ""), status))
    columns(found, "format version command status error warnings summary tables")
    assert (found["format"], found["version"]) == ("gridlens-output", 1)
    assert (found["command"], found["status"]) == (line.split()[0], status)
    columns(found["summary"] or {}, summary)
    columns([path.name for path in Path("out").glob("*")], files)
    return found


@pytest.fixture
def good():
    """Writes good.csv and bad.csv, which are readings of ieee30, and gives the first."""
    Path("good.csv").write_text(command("simulate ieee30 scada --no-noise"))
    Path("bad.csv").write_text(command("simulate ieee30 full --seed 1 --gross-errors 1"))
    return pd.read_csv("good.csv")


def test_help_and_the_demo():
    assert command("--version").strip()
    for name in [
        "demo",
        "convert",
        "estimate",
        "observe",
        "diagnose",
        "track",
        "stability",
        "monitor",
        "powerflow",
        "simulate",
        "place",
    ]:
        assert command(f"{name} --help")
    command("no-such-command", 2)
    answer(
        "demo --seed 1",
        "verdict",
        "buses.csv loads.csv snapshots.csv limits.csv measurements.csv report.html",
    )


def test_simulate_and_powerflow(good):
    columns(good, READINGS)
    for plan in ["pmu", "hybrid", "pseudo_loads", "largest_loads", "junctions", "fewest_pmus"]:
        assert command(f"simulate campus31 {plan}")
    answer("simulate ieee30 good.csv", FIT, RESULT_FILES)
    answer(
        "powerflow ieee30 --reactive-limits", FIT, "buses.csv branches.csv loads.csv report.html"
    )
    gl.write_network(village(), "v.json")
    columns(answer("powerflow v.json --regulators")["tables"], "taps")


def test_estimate(good):
    assert answer("estimate ieee30 good.csv", FIT, RESULT_FILES)["summary"]["verdict"] == "sound"
    for name, names in [
        ("buses", BUSES),
        ("branches", BRANCHES),
        ("loads", LOADS),
        ("measurements", READINGS),
    ]:
        columns(pd.read_csv(f"out/{name}.csv"), names)
    for method in ("wls", "decoupled", "lav", "huber"):
        command(f"estimate ieee30 good.csv --method {method}")
    assert answer("estimate ieee30 bad.csv")["summary"]["verdict"] == "doubtful"
    good.assign(value=good["value"].mask(good.index == 20, 1e5)).to_csv("gross.csv", index=False)
    assert (
        answer("estimate ieee30 gross.csv", FIT, RESULT_FILES, 1)["summary"]["verdict"]
        == "rejected"
    )
    good.head(8).to_csv("few.csv", index=False)
    error = answer("estimate ieee30 few.csv", status=1)["error"]
    assert error["kind"] == "not observable" and error["buses"]
    command("estimate ieee30 few.csv --unobservable mark")
    error = answer("estimate ieee30 absent.csv", status=2)["error"]
    assert error["kind"] == "bad input"
    columns(error, "message file row column")
    with_limits(readings(gl.cases.load("feeder33"), gl.plans.hybrid)[1]).to_csv(
        "limits.csv", index=False
    )
    answer("estimate feeder33 limits.csv --limits centred --relax-limits", FIT, "limits.csv")
    command("estimate feeder33 limits.csv --limits exact --no-relax-limits")
    gl.write_network(village(), "v.json")
    readings(village())[1].to_csv("v.csv", index=False)
    answer(
        "estimate v.json v.csv --taps estimate --capacitors estimate --set-points",
        FIT,
        "taps.csv capacitors.csv",
    )


def test_observe_and_diagnose(good):
    good.head(8).to_csv("few.csv", index=False)
    files = "observability.csv critical.csv pseudo_measurements.csv report.html"
    answer(
        "observe ieee30 good.csv --no-plan",
        "observable unobservable_buses degrees_of_freedom",
        files,
    )
    command("observe ieee30 few.csv --plan", 1)
    keys = FIT + " explained bad_measurements wrong_switches wrong_taps ambiguous"
    found = answer("diagnose ieee30 bad.csv", keys, RESULT_FILES)
    assert found["summary"]["explained"] and len(found["tables"]["errors"]) == 1
    columns(found["tables"], "switch_errors tap_errors")
    command("diagnose ieee30 bad.csv --test residual --threshold 4.5 --max-errors 5 --no-topology")


@pytest.mark.usefixtures("good")
def test_stability():
    files = "eigenvalues.csv participation.csv factors.csv sensitivities.csv pv_curves.csv"
    files += " events.csv report.html"
    options = "--buses 29 30 --modes 2 --pickup generators --reactive-limits --samples 3"
    answer(
        f"stability ieee30 good.csv {options}", FIT + " max_loading margin_kw critical_buses", files
    )


@pytest.mark.usefixtures("good")
def test_place():
    Path("prices.json").write_text(command("place --example-prices"))
    files = "plan.csv bill.csv cost_curve.csv report.html"
    answer(
        "place campus31 --meters 1 --device smart_meter --device voltmeter",
        "cost vm_sigma_pu",
        files,
    )
    command(
        "place ieee30 budget --money 11000 --existing good.csv --prices prices.json"
        " --buses 29,30 --no-forecasts"
    )
    command("place ieee30 pmus --installed 1 --no-zero-injections --time-limit 5")
    command("place campus31 loads")
    command("place campus31 junctions --device pmu")


def test_convert_makes_a_template_that_can_be_estimated():
    command("convert template start.xlsx")
    command("convert template start.xlsx", 2)
    command("convert start.xlsx start.json --force")
    command("convert start.json start")
    command("convert start.xlsx only.xlsx --readings")
    command("estimate start start.xlsx --sheet readings")


def test_exports_are_converted_and_tracked():
    net = village()
    gl.write_network(net, "v.json")
    day = short_day(net, gl.plans.full(net))[1]
    day.drop_duplicates("id").drop(columns=["time", "value"]).to_csv("map.csv", index=False)
    wide = day.pivot(index="time", columns="id", values="value")
    wide.to_csv("wide.csv", sep=";", decimal=",", date_format="%d/%m/%Y %H:%M", encoding="cp1251")
    options = (
        "--meter-map map.csv --decimal , --day-first --time-zone Europe/Berlin --encoding cp1251"
    )
    command(f"convert wide.csv day.parquet {options}")
    assert pd.read_parquet("day.parquet")["time"].min() == pd.Timestamp("2024-12-31 23:00Z")
    wide.set_axis(pd.Index(45292 + np.arange(4) / 4, name="time")).to_csv("serial.csv")
    command(
        "track v.json serial.csv --meter-map map.csv --serial-dates --decimal ."
        " --no-day-first --rule previous"
    )

    Path("forecasts.csv").write_text("kind,element,value\np_kw,load.works,500\n")
    options = (
        "--rule scaled --spread 0.4 --forecasts forecasts.csv --limits centred --no-relax-limits"
    )
    files = "buses.csv loads.csv snapshots.csv limits.csv taps.csv capacitors.csv report.html"
    positions = "--taps transformer.reg --capacitors estimate --set-points"
    answer(f"track v.json day.parquet {options} {positions}", "verdict", files)
    columns(pd.read_csv("out/snapshots.csv"), SNAPSHOTS)


def test_the_monitor_serves_its_demo_and_stops_cleanly():
    command("monitor absent.toml --stage web", 2)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    line = [sys.executable, "-m", "gridlens", "monitor", "--demo", "--port", str(port)]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as monitor:
        try:
            deadline = time.monotonic() + 30
            while True:
                try:
                    with opener.open(f"http://127.0.0.1:{port}/api/v1/feeders", timeout=5) as reply:
                        assert json.load(reply)
                    break
                except OSError:
                    assert monitor.poll() is None and time.monotonic() < deadline, (
                        "the monitor did not serve"
                    )
                    time.sleep(0.05)
            monitor.send_signal(signal.SIGTERM)
            assert monitor.wait(15) == 0
        finally:
            monitor.kill()
