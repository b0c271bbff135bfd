import json
from pathlib import Path

import pandas as pd
import pytest

import gridlens as gl
from tests.diagnosis.paper_cases import D9, paper_case


@pytest.fixture
def planted(run):
    """Writes meters.csv with two errors, and gives their ids."""
    net = gl.cases.load("ieee30")
    plan = gl.plans.full(net)
    names = plan.id[[4, 119]].tolist()
    table = gl.simulate(gl.power_flow(net), plan, 1, gross_errors=dict.fromkeys(names, 20))
    table.to_csv("meters.csv", index=False)
    return names


@pytest.mark.parametrize("test", ["geometric", "residual"])
def test_errors_are_printed_and_written(run, planted, test):
    done = run(f"diagnose ieee30 meters.csv --test {test} --out results")
    assert done.status == 0
    assert f"wrong: {', '.join(planted)}\n" in done.out
    assert "Readings left out" in done.out
    readings = pd.read_csv("results/measurements.csv")
    bad = readings[readings.diagnosis == "bad"]
    assert bad.id.tolist() == planted
    assert (bad.residual / bad.sigma).tolist() == pytest.approx([20, 20], abs=4)
    assert Path("results/buses.csv").is_file()


def test_clean_readings(run):
    Path("meters.csv").write_text(run("simulate ieee30 full --seed 1").out)
    done = run("diagnose ieee30 meters.csv")
    assert (done.status, done.err) == (0, "")
    assert done.out.startswith("No bad reading was detected.")


def test_an_unexplained_misfit_exits_with_1(run, planted):
    done = run("diagnose ieee30 meters.csv --max-errors 1")
    assert done.status == 1
    assert "do not explain the misfit" in done.err


def test_a_bad_threshold_exits_with_2(run, planted):
    done = run("diagnose ieee30 meters.csv --threshold -1")
    assert done.status == 2
    assert "threshold" in done.err


def test_a_wrong_status_is_printed_unless_topology_is_off(run):
    case = paper_case("A2")
    report = pd.DataFrame([{"id": "d9", "kind": "closed", "element": D9, "value": 0}])
    pd.concat([case.measurements, report]).to_csv("meters.csv", index=False)
    done = run("diagnose ieee30_substation meters.csv --out results")
    assert done.status == 0
    assert f"wrong status: {D9}\n" in done.out
    assert done.out.split()[-3:] == [D9, "open", "closed"]
    assert pd.read_csv("results/measurements.csv").query("diagnosis == 'bad'").id.tolist() == ["d9"]
    assert D9 not in run("diagnose ieee30_substation meters.csv --no-topology").out.split("\n")[1]


def test_sigmas_that_are_too_small_are_printed_and_in_the_json(run):
    net = gl.cases.load("ieee30")
    table = gl.simulate(gl.power_flow(net), gl.plans.full(net), 1)
    table.assign(sigma=table.sigma / 3).to_csv("meters.csv", index=False)
    done = run("diagnose ieee30 meters.csv")
    assert (done.status, "sigmas too small: by a factor of" in done.out) == (1, True)
    summary = json.loads(run("diagnose ieee30 meters.csv --json").out)["summary"]
    assert summary["sigma_scale"] == pytest.approx(3, rel=0.15)
    assert summary["unmetered_loads"] == summary["wrong_impedances"] == []
