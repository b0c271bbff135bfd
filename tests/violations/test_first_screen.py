"""The top of a report: what is out of range, how far to trust it, and what to check first."""

import json
import re

import pandas as pd
import pytest
from opendssdirect import dss

import gridlens as gl
from gridlens import _cli
from tests.peers import opendss
from tests.report.pages import Page, day, estimate, quietly, readings
from tests.violations.networks import by_hand, exact_readings, feeder, through_time


class Screen(Page):
    def __init__(self, subject, **limits):
        html = gl.report(subject, **limits).html
        super().__init__(
            re.search(r'<div class="first-screen">.*?</section></div>\n', html, re.S)[0]
        )
        self.grade = self.tags[1][1]["class"].removeprefix("verdict ")
        self.headline, self.text = self.texts[0], " ".join(self.texts)
        self.steps = self.texts[self.texts.index("What to check first") + 1 :]


def exported(report, folder):
    dss(f'export {report} "{folder / report}.csv"')
    return pd.read_csv(f"{folder / report}.csv", skipinitialspace=True, index_col=False)


def test_the_8500_node_feeder_agrees_with_the_reports_of_opendss(feeders, tmp_path):
    script = opendss.freeze(feeders / "8500-Node/Master.dss", tmp_path / "frozen.dss")
    truth = opendss.solve(script)
    overloads = exported("overloads", tmp_path)
    overloaded = set(overloads["Element"].str.strip().str.lower())
    voltages = exported("voltages", tmp_path).set_index("Bus").filter(regex=r"^pu\d")
    low = set(
        "bus." + voltages.index[((voltages > 0.5) & (voltages < 0.95)).any(axis=1)].str.lower()
    )
    assert len(overloaded) > 50 and len(low) > 100

    result = gl.estimate(gl.read_network(script), opendss.measure(truth))
    rows = result.violations()
    assert set(rows.query("kind == 'overload'")["element"]) == overloaded
    assert set(rows.query("kind == 'low_voltage'")["element"]) == low
    screen = Screen(result)
    counts = f"{len(overloaded)} branches are overloaded. {len(low)} buses have a low voltage."
    assert screen.grade == "violated" and screen.headline.startswith(counts)
    assert overloaded | low <= set(screen.texts)
    assert f"is overloaded: {overloads['%Normal'].max():.1f}% of its rating" in screen.texts[1]
    assert "is rated 400 A" in screen.steps[0]


def test_a_healthy_network_is_green_and_says_that_there_is_no_overload():
    screen = Screen(gl.estimate(feeder(500), exact_readings(500)))
    assert screen.grade == "sound"
    assert screen.headline == "There is no overload. Every voltage is between 0.95 and 1.05 pu."
    assert f"The heaviest loading is {by_hand(500)[1]:.0f}%, on line.main." in screen.texts
    assert screen.steps == ["Nothing needs attention."]


def test_a_good_fit_is_not_green_over_an_overload():
    screen = Screen(gl.estimate(feeder(1800), exact_readings(1800)))
    assert screen.grade == "violated" and "The estimate fits the readings." in screen.texts
    assert screen.texts[1].startswith(f"line.main is overloaded: {by_hand(1800)[1]:.1f}% of its")
    assert screen.steps == ["Confirm that line.main is rated 100 A. If so, relieve it."]


def test_a_branch_with_no_base_voltage_is_given_no_amperes(tmp_path):
    (tmp_path / "two.m").write_text(
        "function mpc = two\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 0 1 1.1 0.9; 2 1 60 0 0 0 1 1 0 0 1 1.1 0.9];\n"
        "mpc.gen = [1 0 0 99 -99 1 100 1 99 0];\n"
        "mpc.branch = [1 2 0 0.01 0 50 0 0 0 0 1 -360 360];\n"
    )
    screen = Screen(gl.power_flow(gl.read_network(tmp_path / "two.m")))
    assert screen.texts[1] == "branch.1 is overloaded: 120.0% of its rating."
    assert screen.steps == ["Confirm that branch.1 has the right rating. If so, relieve it."]


def test_what_is_just_in_range_is_amber_and_asks_for_a_meter():
    screen = Screen(gl.estimate(feeder(1671), exact_readings(1671)))
    assert 99.5 < by_hand(1671)[1] < 100
    assert screen.grade == "doubtful" and screen.headline.startswith("1 branch may be overloaded.")
    assert re.search(r"\([1-4]\d% likely\)", screen.texts[1])
    assert screen.steps[0].startswith("Measure the current in line.main")


def test_with_no_ratings_it_does_not_claim_that_there_is_no_overload():
    screen = Screen(gl.power_flow(feeder(500, rating_a=None)))
    assert screen.grade == "unchecked"
    assert screen.headline.startswith("Overloads cannot be checked, since no branch has a rating.")


def test_a_load_with_no_supply_is_not_green():
    opened = [{"kind": "closed", "element": "line.main", "value": 0}]
    flow = gl.power_flow(feeder(500))
    screen = Screen(quietly(flow.what_if, opened))
    assert screen.grade == "doubtful" and screen.headline.startswith("1 load has no supply.")
    assert "Check the switches on the way to load.works." in screen.steps


@pytest.mark.parametrize(
    ("master", "is_delta"), [("37Bus/ieee37.dss", True), ("13Bus/IEEE13Nodeckt.dss", False)]
)
def test_a_delta_system_is_told_that_voltages_are_to_ground(feeders, master, is_delta):
    screen = Screen(gl.power_flow(gl.read_network(feeders / master)), low_pu=0.98)
    assert "a low voltage" in screen.headline
    assert ("Voltages are to ground." in screen.text) == is_delta


def test_what_the_readings_do_not_reach_is_said_to_be_unchecked():
    net = gl.cases.load("ieee30")
    table = readings(net, lambda net: gl.plans.pmu(net, [1, 2, 6]))
    result = quietly(gl.estimate, net, table, unobservable="mark")
    screen, unseen = Screen(result, high_pu=1.2), (~result.buses["observable"]).sum()
    assert screen.grade == "doubtful" and "Every known voltage" in screen.headline
    assert f"Not checked: {unseen} buses of unknown voltage." in screen.texts


def test_readings_that_are_far_from_fitting_come_before_any_figure():
    screen = Screen(quietly(estimate, feeder(1800), gross_errors={"full-3": 200}))
    assert screen.grade == "rejected" and screen.headline.startswith("These figures cannot be")
    assert screen.steps[0].startswith("Check reading full-3 ")
    assert "relieve" not in screen.text


def test_a_voltage_that_no_meter_reads_is_to_be_measured():
    table = exact_readings(3000)
    blind = table[(table["element"] != "bus.end") | (table["kind"] != "vm_pu")]
    assert Screen(gl.estimate(feeder(3000), table)).steps[1].startswith("Check the taps")
    assert "No meter reads it" in Screen(gl.estimate(feeder(3000), blind)).steps[1]


def test_it_has_no_statistics():
    net, (campus, _, table) = gl.cases.load("feeder33"), day()
    wrong = readings(net, gross_errors={"full-20": 40})
    voltmeter = table.query("kind == 'vm_pu'")["id"].iloc[-1]
    low = table["value"] - 0.03 * (table["id"] == voltmeter)
    series = quietly(gl.track, campus, table.assign(value=low))
    assert series.snapshots["problem"].str.contains("sigma from").any()
    for subject in (quietly(gl.estimate, net, wrong), gl.diagnose(net, wrong), series):
        assert not re.search("cosine|chi-square|objective|sigma|residual", Screen(subject).text)


def test_a_series_says_when_for_how_long_and_how_badly():
    times = pd.date_range("2024-03-05 10:00", periods=12, freq="30min").delete([8, 9])
    loads = [500, 1800, 1900, 1800, 500, 500, 500, 1800, 1800, 500]
    screen = Screen(gl.track(feeder(1000), through_time(loads, times)))
    assert screen.headline.startswith("1 branch was overloaded. Every voltage was between")
    # The hour with no readings counts for nothing, and ends a spell.
    assert screen.texts[1].startswith(
        "line.main was overloaded for 2 h 30 min, in 3 spells from 05 Mar 10:30 to 05 Mar 15:00. "
        f"The worst was {by_hand(1900)[1]:.1f}% of its rating"
    )
    assert screen.texts[1].endswith("at 05 Mar 11:00 (over 99% likely).")


def test_times_that_are_numbers_give_a_count_of_snapshots():
    screen = Screen(gl.track(feeder(1000), through_time([1800, 1800, 500], [1, 2, 3])))
    assert screen.texts[1].startswith("line.main was overloaded for 2 snapshots, from 1 to 2.")


def test_a_snapshot_that_is_far_from_fitting_makes_no_overload_but_is_mentioned():
    table = through_time([500, 500, 1800, 500], range(4))
    table.loc[(table["time"] == 2) & (table["element"] == "bus.end"), "value"] *= 0.7
    series = quietly(gl.track, feeder(1000), table)
    screen, rows = Screen(series), series.violations()
    assert "line.main" in set(rows["element"]) and rows["doubtful"].all()
    assert screen.grade == "doubtful" and screen.headline.startswith("There was no overload.")
    assert "1 snapshot with no usable estimate. Only there, line.main" in screen.text


def test_a_diagnosis_of_several_times_says_that_it_checked_only_one():
    times = pd.date_range("2024-01-01", periods=3, freq="h")
    found = gl.diagnose(feeder(1000), through_time([500, 1800, 500], times))
    screen, shown = Screen(found), found.result.measurements["time"].iloc[0]
    assert screen.grade != "sound" and screen.headline.startswith(f"At {shown} alone: ")
    assert "The other snapshots were not checked" in screen.text
    assert Screen(gl.diagnose(feeder(1000), through_time([500], times[:1]))).grade == "sound"


def test_names_stay_text():
    name = "<img src=x>"
    screen = Screen(gl.estimate(feeder(1800, name=name), exact_readings(1800, name)))
    assert f"line.{name}" in screen.steps[0] and "img" not in {tag for tag, _ in screen.tags}


@pytest.mark.parametrize("command", ["estimate", "diagnose", "track"])
def test_commands_take_the_limits(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    gl.write_network(feeder(1000), "net.json")
    through_time([1500], [0]).to_csv("m.csv", index=False)
    words = [command, "net.json", "m.csv"]
    assert _cli.main(words) == 0
    assert " no overload. " in capsys.readouterr().out
    limits = ["--low-pu", "0.98", "--max-loading-percent", "80"]
    assert _cli.main([*words, *limits, "--json", "--out", "o"]) == 0
    counts = json.loads(capsys.readouterr().out)["summary"]["violations"]
    assert counts == {"overload": 1, "low_voltage": 1, "high_voltage": 0}
    assert pd.read_csv("o/violations.csv")["limit"].tolist() == [80] * 3 + [0.98] * 3
    assert "with a limit of 80%" in (tmp_path / "o/report.html").read_text("utf-8")
    assert _cli.main([*words, "--low-pu", "1.1"]) == 2
    assert "--low-pu, 1.1, must be below --high-pu" in capsys.readouterr().err
