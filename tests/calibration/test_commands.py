"""`gl.Calibration`, `gridlens calibrate` and `--calibration`."""

import copy
import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._analysis.calibration import calibration as shell
from gridlens._analysis.calibration.meter_corrections import MeterCorrections
from gridlens._cli import calibrate
from gridlens._network.network import model_of
from tests.calibration.by_hand import NAN, calibration, feeder, meter, outcome
from tests.cli.conftest import run

__all__ = ["run"]  # a fixture
SAVED = {"calibration.json", "recorded_network.json", "corrected_network.json"}
SAVED |= {"findings.csv", "corrections.csv"}


@pytest.fixture
def day(run):
    """The true states. The folder has the two networks, the readings and their calibration."""
    right = feeder(right=True)
    truth = gl.power_flow_series(right, gl.profiles.daily(4))
    meas = gl.simulate(truth, gl.plans.full(right), noise=False)
    meas.loc[meas["element"] == "load.shop", "phase"] = "c"
    meas.loc[(meas["element"] == "line.spur") & (meas["terminal"] == 1), "phase"] = "a"
    mill = meas["element"] == "load.mill"
    meas.loc[mill, "value"] *= -1
    meas.to_csv("day.csv", index=False)
    meas[meas["time"] == truth.times[0]].to_csv("now.csv", index=False)
    names = meas.loc[mill, ["id", "kind", "element", "phase"]].drop_duplicates()
    meters = pd.DataFrame([meter(**row, gain=-1.0) for row in names.to_dict("records")])
    calibration(corrections=MeterCorrections(meters, outcome().corrections.moved)).save("saved")
    gl.write_network(feeder(), "recorded.json")
    gl.write_network(right, "right.json")
    return truth


@pytest.fixture
def finding(monkeypatch, day):
    """Sets what the estimation gives, or raises."""

    def finding(result):
        def estimation(circuit, table, progress):
            if isinstance(result, BaseException):
                raise result
            return result

        monkeypatch.setattr(calibrate, "calibrated", estimation)
        monkeypatch.setattr(shell, "run", estimation)

    return finding


def names_in(folder):
    return {file.name for file in Path(folder).iterdir()}


def test_edits_to_its_network_and_findings_do_not_reach_a_calibration():
    found = calibration()
    found.network.set_closed("line.main", False)
    rows = found.findings
    rows.loc[0, "found"], rows.loc[0, "confidence"] = "c", 0.0
    assert found.network == feeder(right=True)
    pd.testing.assert_frame_equal(found.findings, outcome().findings)


def test_a_calibration_is_pickled_as_text_and_copied():
    found = calibration()
    data = pickle.dumps(found)
    assert b"gridlens._" not in data and b"pandas" not in data
    for other in (pickle.loads(data), copy.deepcopy(found)):
        assert other.network == found.network and str(other) == str(found)
        pd.testing.assert_frame_equal(other.findings, found.findings)
    assert repr(found) == "<Calibration of hamlet: 12 findings from 96 snapshots>"


def test_corrected_readings_track_the_truth(day):
    found = gl.read_calibration("saved")
    for source in ("day.csv", pd.read_csv("day.csv"), ["day.csv"]):
        series = gl.track(found.network, found.correct(source))
        np.testing.assert_allclose(series.voltage, day.voltage, atol=1e-6)


def test_the_tables_for_people_have_the_corrections_and_no_formula(tmp_path):
    calibration([("gain", "bus.end", "=1+1", 1.0, 1.02, NAN, 1.0, "@x", "end")]).save(tmp_path)
    assert names_in(tmp_path) == SAVED
    assert (tmp_path / "corrections.csv").read_text("utf-8").splitlines() == [
        "\ufeffelement,id,property,recorded,corrected",
        "transformer.t1,,winding_2_tap,1.0,1.025",
        "line.main,,length_factor,1.0,1.3",
        "line.spur,,phase,a,b",
        "load.shop,,phase,c,a",
        "bus.end,'=1+1,gain,1.0,1.02",
    ]
    (row,) = pd.read_csv(tmp_path / "findings.csv").itertuples()
    assert (row.id, row.found, row.alternatives) == ("'=1+1", 1.02, "'@x")


def test_an_earlier_calibrations_edits_do_not_outlive_it(tmp_path):
    script = tmp_path / "corrections.dss"
    script.write_text("! the user's own")
    calibration().save(tmp_path)
    assert script.read_text() == "! the user's own"
    recorded = model_of(feeder())
    recorded.put(replace(recorded.find("line.tail"), opendss_length=1.0))
    right = recorded.copy()
    right.put(replace(right.find("load.shop"), legs=((1, 0),)))
    calibration(recorded=recorded, corrected=right).save(tmp_path)
    assert "end.1" in script.read_text()
    calibration().save(tmp_path)
    assert names_in(tmp_path) == SAVED


def test_the_command_saves_and_prints_and_findings_are_no_failure(run, finding):
    finding(outcome())
    done = run("calibrate recorded.json day.csv --out new")
    assert done.status == 0 and "warning" not in done.err
    assert done.out == f"{calibration()}\n"
    assert "1. Wrong phase: line.spur\n   It is on phase b, not a." in done.out
    assert names_in("new") == SAVED | {"report.html"}
    page = gl.report(gl.read_calibration("new")).html
    assert Path("new/report.html").read_text("utf-8") == page


def test_from_readings_to_a_tracked_day(run):
    truth = gl.power_flow_series(feeder(), gl.profiles.loads(feeder(), gl.profiles.daily(48)))
    meas = gl.simulate(truth, gl.plans.full(feeder()), seed=0)
    meas.loc[meas["element"] == "load.shop", "value"] *= -1
    meas.to_csv("day.csv", index=False)
    meas[meas["time"] == truth.times[0]].to_csv("now.csv", index=False)
    gl.write_network(feeder(), "net.json")
    done = run("calibrate net.json now.csv --out found")
    assert done.status == 2 and "now.csv" in done.err and not Path("found").exists()
    done = run("calibrate net.json day.csv --out found")
    assert done.status == 0 and done.out.startswith("Found 1 fault: 1 reversed meter.")
    saved, direct = gl.read_calibration("found"), gl.calibrate(feeder(), "day.csv")
    pd.testing.assert_frame_equal(saved.findings, direct.findings)
    pd.testing.assert_frame_equal(saved.correct("day.csv"), direct.correct("day.csv"))
    verdicts = [
        json.loads(run(f"track net.json day.csv --json {option}").out)["summary"]["verdict"]
        for option in ("", "--calibration found")
    ]
    assert verdicts[0] != "sound" and verdicts[1] == "sound"


def test_its_json_has_the_findings_and_the_corrections(run, finding):
    finding(outcome())
    got = json.loads(run("calibrate recorded.json day.csv --json").out)
    assert (got["status"], got["summary"]["verdict"], got["warnings"]) == (0, "doubtful", [])
    assert [row["id"] for row in got["tables"]["findings"][2:5]] == [None, "007", 7]
    assert got["tables"]["corrections"][0]["corrected"] == 1.025


@pytest.mark.parametrize(("misfit", "status"), [(4.0, 0), (25.0, 1)])
def test_a_misfit_that_remains_is_never_silent(run, finding, misfit, status):
    finding(outcome([], misfit_after=misfit))
    text = f"miss by about {misfit**0.5} times their sigmas"
    with pytest.warns(gl.GridlensWarning, match=text):
        gl.calibrate(feeder(), "day.csv")
    done = run("calibrate recorded.json day.csv --out new")
    assert done.status == status and done.err.count(text) == 1
    assert ("Do not use" in done.out) == bool(status) and "report.html" in names_in("new")


def test_ctrl_c_writes_nothing(run, finding):
    finding(KeyboardInterrupt())
    done = run("calibrate recorded.json day.csv --out new")
    assert (done.status, done.err) == (130, "gridlens: interrupted\n")
    assert not Path("new").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("recorded.json saved --out saved", "saved: --out would mix"),
        ("recorded.json saved/findings.csv --out saved", "findings.csv: --out would replace"),
        ("saved/corrected_network.json day.csv --out saved", "json: --out would replace"),
        ("recorded.json day.csv --out right.json", "right.json: it is a file"),
    ],
)
def test_an_unfit_folder_is_refused_before_the_work(run, finding, line, message):
    finding(AssertionError("the work began"))
    done = run(f"calibrate {line}")
    assert done.status == 2 and message in done.err


@pytest.mark.parametrize("network", ["recorded.json", "right.json"])
@pytest.mark.parametrize(("line", "count"), [("estimate {} now.csv", 1), ("track {} day.csv", 4)])
def test_estimate_and_track_take_a_calibration(run, day, network, line, count):
    done = run(f"{line.format(network)} --calibration saved --out out")
    assert done.status == 0 and "warning" not in done.err
    got = pd.read_csv("out/buses.csv")["vm_pu"]
    np.testing.assert_allclose(got, np.abs(day.voltage[:count]).ravel(), atol=1e-6)


def test_an_added_element_has_its_readings(run, day):
    net = feeder()
    net.add_generator("roof", "farm", p_kw=4, phases="a")
    gl.write_network(net, "added.json")
    meas = pd.read_csv("now.csv")
    roof = meas[meas["element"] == "load.farm"].assign(element="generator.roof", value=0.0)
    pd.concat([meas, roof.assign(id=["P", "Q"])]).to_csv("now.csv", index=False)
    assert run("estimate added.json now.csv --calibration saved --out out").status == 0
    got = pd.read_csv("out/buses.csv")["vm_pu"]
    np.testing.assert_allclose(got, np.abs(day.voltage[0]), atol=1e-6)


def test_forecasts_follow_a_load_to_its_phase(run, day):
    meas = pd.read_csv("day.csv")
    meas[meas["element"] != "load.shop"].to_csv("day.csv", index=False)
    Path("shop.csv").write_text("kind,element,phase,value\np_kw,load.shop,c,5\n")
    done = run("track recorded.json day.csv --calibration saved --forecasts shop.csv --out out")
    assert done.status == 0
    assert set(pd.read_csv("out/loads.csv").query("element == 'load.shop'")["phase"]) == {"a"}


def test_errors_name_the_users_file_and_row(run, day):
    head = "kind,element,phase,value,sigma\n\nvm_pu,bus.lv,a,1,0.01\n"
    for row in ("p_kw,load.shop,a,1,0.1", "tap,transformer.t1,,99,0"):  # before and after `correct`
        Path("bad.csv").write_text(f"{head}{row}\n")
        done = run("estimate recorded.json bad.csv --calibration saved")
        assert done.status == 2 and "bad.csv, row 4" in done.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("recorded.json day.csv --calibration absent", "absent: there is no such folder"),
        ("recorded.json day.csv --calibration .", "calibration.json: there is no such file"),
        ("feeder33 day.csv --calibration saved", "feeder33: the calibration is of another"),
        ("recorded.json day.csv --calibration saved --out saved", "would replace this calibration"),
    ],
)
def test_a_calibration_that_cannot_be_used_is_bad_input(run, day, line, message):
    done = run(f"track {line}")
    assert done.status == 2 and message in done.err
