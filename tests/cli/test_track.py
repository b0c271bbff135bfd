import re
from codecs import BOM_UTF8
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.cli.test_commands import listed
from tests.tracking.studies import errors, study

TABLES = "buses", "branches", "loads", "snapshots", "limits", "measurements"
FILES = {"report.html", "violations.csv", *(f"{name}.csv" for name in TABLES)}


@pytest.fixture(scope="module")
def day():
    return study("campus31", curve=gl.profiles.daily(6))


def test_the_demo_ends_with_the_errors_of_a_tracked_day(run):
    done = run("demo")
    assert (done.status, done.err, listed()) == (0, "", set())
    day = study("campus31", 0.2)
    found = errors(gl.track(day.net, day.meas), day)
    voltage, _, unmetered = (float(line.split()[-2]) for line in done.out.splitlines()[-3:])
    assert voltage == pytest.approx(found.voltage.mean(), abs=1e-3)
    assert unmetered == pytest.approx(found.unmetered.mean(), abs=1e-3)
    assert run("demo --seed 1 --out d").out != done.out
    assert listed("d") == FILES
    assert "Errors over the day" in Path("d/report.html").read_text("utf-8")
    assert run("track campus31 d/measurements.csv --out again").status == 0
    assert Path("again/buses.csv").read_text() == Path("d/buses.csv").read_text()
    given = Path("d/measurements.csv").read_bytes()
    assert run("track campus31 d/measurements.csv --out d").status == 0
    assert Path("d/measurements.csv").read_bytes() == given
    assert pd.read_csv("d/estimated_measurements.csv")["estimate_sigma"].notna().all()
    assert run("track campus31 again/measurements.csv --out third").status == 0
    assert Path("third/buses.csv").read_text() == Path("d/buses.csv").read_text()


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--rule previous --no-relax-limits", {"rule": "previous", "relax_limits": False}),
        ("--spread 0.1 --limits exact", {"spread": 0.1, "limits": "exact"}),
        ("--forecasts f.csv", {"forecasts": "f.csv"}),
    ],
)
def test_track_writes_what_the_library_gives(run, day, flags, options):
    day.meas.to_csv("m.csv", index=False)
    Path("f.csv").write_text("kind,element,value\np_kw,load.3,100\n")
    assert run(f"track campus31 m.csv --out o {flags}").status == 0
    assert listed("o") == FILES
    series = gl.track(day.net, "m.csv", **options)
    np.testing.assert_allclose(pd.read_csv("o/loads.csv")["p_kw"], series.loads["p_kw"])
    np.testing.assert_allclose(pd.read_csv("o/branches.csv")["i_a"], series.branches["i_a"])
    saved = pd.read_csv("o/measurements.csv")["estimate"]
    np.testing.assert_allclose(saved, series.measurements["estimate"])
    assert all(Path(f"o/{name}.csv").read_bytes().startswith(BOM_UTF8) for name in TABLES)
    assert len(pd.read_csv("o/limits.csv")) == len(series.limits)


@pytest.mark.parametrize(("good", "status"), [(5, 0), (1, 0), (0, 1)])
def test_failed_snapshots_are_warned_of_and_reported(run, day, good, status):
    lost = day.meas["time"] >= day.truth.times[good]
    day.meas[~lost | (day.meas["kind"] == "p_kw")].to_csv("m.csv", index=False)
    done = run("track campus31 m.csv --out o")
    assert done.status == status
    assert f"warning: at {day.truth.times[good]}: the readings do not determine" in done.err
    assert pd.read_csv("o/snapshots.csv")["converged"].sum() == good
    buses = pd.read_csv("o/buses.csv")
    assert buses["energized"].isna().tolist() == buses["vm_pu"].isna().tolist()
    page = Path("o/report.html").read_text("utf-8")
    assert "do not determine" in page
    plots = page.count("<svg") - page.count("<h2>Violations")
    assert (plots, "nan" in page) == (4 * bool(good), False)
    unchecked = f"Not checked: {len(day.truth) - good} snapshot"
    assert (unchecked if good else "Nothing could be checked") in page
    assert "verdict sound" not in page


def test_a_lasting_misfit_is_told_once_with_its_meter(run, day):
    high = (day.meas["element"] == "load.20") & (day.meas["kind"] == "vm_pu")
    day.meas.assign(value=day.meas["value"] + 0.05 * high).to_csv("m.csv", index=False)
    done = run("track campus31 m.csv --out o")
    assert done.err.count("warning:") == 1 and "6 snapshots have a problem like this" in done.err
    for text in (done.out, Path("o/report.html").read_text("utf-8")):
        assert re.search(r"(load|bus)\.\w+", text.partition("fit worst")[2])[0] == "load.20"


def test_a_wrong_unit_is_printed_and_reported(run, day):
    by = np.where(day.meas["kind"] == "vm_pu", 6.6, 1)
    day.meas.assign(value=day.meas["value"] * by).to_csv("m.csv", index=False)
    for text in (run("track campus31 m.csv --out o").err, Path("o/report.html").read_text("utf-8")):
        assert "kV given as pu" in text


@pytest.mark.parametrize("count", [1, 6])
def test_times_may_be_numbers(run, day, count):
    step = pd.factorize(day.meas["time"])[0]
    day.meas.assign(time=step)[step < count].to_csv("m.csv", index=False)
    assert f"from 0 to {count - 1}" in run("track campus31 m.csv --out o").out


def test_no_input_is_overwritten(run, day):
    day.meas.to_csv("m.csv", index=False)
    Path("loads.csv").write_text("kind,element,value\np_kw,load.3,100\n")
    assert run("track campus31 m.csv --forecasts loads.csv --out .").status == 2
    assert listed() == {"m.csv", "loads.csv"}


def test_estimate_takes_the_options_for_limits(run):
    net = gl.cases.load("campus31")
    table = gl.simulate(gl.power_flow(net), gl.plans.full(net), noise=False)
    table.loc[table.eval("element == 'load.3' and kind == 'p_kw'"), ["lower", "upper"]] = 40, 90
    table.to_csv("m.csv", index=False)
    found = {}
    for flags in ("", "--limits exact", "--relax-limits"):
        out = run(f"estimate campus31 m.csv --out o {flags}").out
        found[flags] = pd.read_csv("o/limits.csv")["estimate"][0]
    assert "moved" in out.splitlines()[-1]
    assert found[""] < found["--limits exact"] == pytest.approx(90)
    assert found["--relax-limits"] == pytest.approx(100, abs=0.5)
