from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import gridlens as gl
from tests.simulation.networks import two_buses, village

FILES = {"buses.csv", "branches.csv", "loads.csv", "measurements.csv", "report.html"}
FILES.add("violations.csv")


def listed(folder="."):
    return {path.name for path in Path(folder).iterdir()}


def meters(**options):
    net = gl.cases.load("ieee30")
    return gl.simulate(gl.power_flow(net), gl.plans.scada(net), **options)


def test_estimate_writes_what_the_library_gives_and_only_when_asked(run):
    meters().to_csv("m.csv", index=False)
    done = run("estimate ieee30 m.csv")
    assert (done.status, done.err, listed()) == (0, "", {"m.csv"})
    assert done.out.startswith("The estimate fits the readings.")
    assert run("estimate IEEE30 m.csv --out a/b").status == 0
    assert listed("a/b") == FILES
    result = gl.estimate(gl.cases.load("ieee30"), "m.csv")
    columns = {"buses": "vm_pu", "branches": "i_a", "loads": "p_kw", "measurements": "residual"}
    for name, column in columns.items():
        written = pd.read_csv(f"a/b/{name}.csv", dtype=object).astype({column: float})  # exactly
        np.testing.assert_array_equal(written[column], getattr(result, name)[column])


def test_simulated_output_is_a_table_that_estimate_takes(run):
    gl.write_network(village(), "net.json")
    Path("m.csv").write_text(run("simulate net.json pseudo-loads --no-noise").out)
    assert run("simulate net.json pseudo_loads --no-noise --out true").out == ""
    assert Path("true/measurements.csv").read_text("utf-8-sig") == Path("m.csv").read_text()
    assert run("estimate net.json m.csv --out found").status == 0
    true, found = (pd.read_csv(f"{folder}/buses.csv")["vm_pu"] for folder in ("true", "found"))
    np.testing.assert_allclose(found, true, atol=1e-7)


def test_simulate_takes_a_plan_file_and_its_options(run):
    Path("p.csv").write_text("kind;element;accuracy_percent\nvm_pu;bus.1;1,500\nvm_pu;bus.2;3\n")
    assert "--decimal ','" in run("simulate ieee30 p.csv").err
    assert run("simulate ieee30 p.csv --decimal , --gross-errors 1 --out o").status == 0
    table = pd.read_csv("o/measurements.csv")
    np.testing.assert_allclose(table["sigma"], [0.005 * 1.06, 0.01 * 1.045])
    assert sorted(table["gross_error_sigmas"].abs()) == [0, 20]


def test_powerflow_and_its_controls(run):
    assert "lowest 0.9922 pu at bus 30" in run("powerflow ieee30 --out o").out
    assert listed("o") == FILES - {"measurements.csv"}
    assert "lowest 0.9919 pu at bus 30" in run("powerflow ieee30 --reactive-limits").out
    gl.write_network(village(), "net.json")
    position = gl.power_flow(village(), regulators=True).taps["position"][0]
    last = run("powerflow net.json --regulators").out.splitlines()[-1]
    assert last.split() == ["transformer.reg", f"{position:g}"]


@pytest.mark.parametrize(("misfit", "status"), [(1.1, 0), (2.9, 0), (3.1, 1)])
def test_a_poor_fit_is_written_and_warned_of_and_a_gross_one_fails(run, misfit, status):
    table = meters()
    result = gl.estimate(gl.cases.load("ieee30"), table)
    table["sigma"] *= (result.objective / chi2.isf(1e-3, result.degrees_of_freedom)) ** 0.5 / misfit
    table.to_csv("m.csv", index=False)
    done = run("estimate ieee30 m.csv --out o")
    assert (done.status, listed("o")) == (status, FILES)
    assert (done.out + done.err).count("warning: the readings do not fit") == 1
    for text in (done.err, Path("o/report.html").read_text("utf-8")):
        assert ("Do not use this estimate" in text) == bool(status)


def test_no_answer_is_status_1_and_no_files(run):
    meters()[:5].to_csv("m.csv", index=False)
    heavy = two_buses()
    heavy.add_load("huge", "end", 1e6)
    gl.write_network(heavy, "net.json")
    for line, message in [
        ("estimate ieee30 m.csv", "do not determine the voltage"),
        ("powerflow net.json", "no power flow"),
    ]:
        done = run(f"{line} --out o")
        assert (done.status, done.out, listed()) == (1, "", {"m.csv", "net.json"})
        assert message in done.err


def test_an_ambiguous_date_names_the_flag_that_settles_it(run):
    meters().assign(time="01/02/2024").to_csv("m.csv", index=False)
    done = run("estimate ieee30 m.csv")
    assert done.status == 2
    assert "give --day-first" in done.err
    for flag, date in [("--day-first", "2024-02-01"), ("--no-day-first", "2024-01-02")]:
        assert run(f"estimate ieee30 m.csv {flag} --out o").status == 0
        assert pd.read_csv("o/measurements.csv")["time"][0] == date


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "usage:"),
        ("estimat", "invalid choice"),
        ("estimate ieee30", "MEASUREMENTS"),
        ("estimate ieee31 m.csv", "feeder33, campus31, ieee30"),
        ("estimate absent.dss m.csv", "absent.dss"),
        ("estimate ieee30 absent.csv", "absent.csv"),
        ("estimate ieee30 . absent.csv", "absent.csv"),
        ("estimate m.csv ieee30", "ends in one of"),
        ("estimate feeder33 m.csv", "m.csv, row 2"),
        ("estimate ieee30 m.csv --out result.csv", "expected a folder"),
        ("estimate ieee30 m.csv --out m.csv/o", "cannot be written"),
        ("simulate ieee30 scda", "pseudo_loads, scada"),
        ("simulate ieee30 --gross-errors 9999", "do not fit"),
        ("demo --seed -1", "seed must be"),
    ],
)
def test_a_mistake_is_status_2_and_a_message(run, line, message):
    meters().to_csv("m.csv", index=False)
    done = run(line)
    assert (done.status, done.out, listed()) == (2, "", {"m.csv"})
    assert message in done.err


@pytest.mark.parametrize("command", ["estimate", "simulate"])
def test_the_input_is_never_overwritten(run, command):
    meters().to_csv("measurements.csv", index=False)
    before = Path("measurements.csv").read_bytes()
    assert run(f"{command} ieee30 measurements.csv --out .").status == 2
    assert (listed(), Path("measurements.csv").read_bytes()) == ({"measurements.csv"}, before)


def test_files_are_written_all_or_nothing(run):
    Path("o/report.html").mkdir(parents=True)
    Path("o/buses.csv").write_text("old")
    assert run("demo --out o").status == 2
    assert (listed("o"), Path("o/buses.csv").read_text()) == ({"buses.csv", "report.html"}, "old")


def test_names_stay_text_in_spreadsheets_and_terminals(run):
    gl.write_network(two_buses("\x1b[2J", "=1+1"), "net.json")
    assert "\\x1b[2J: 2 buses" in run("powerflow net.json --out o").out
    assert pd.read_csv("o/buses.csv")["bus"].tolist() == ["s", "'=1+1"]
