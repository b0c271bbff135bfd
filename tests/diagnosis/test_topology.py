"""`diagnose` on wrong switch statuses."""

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._network.settings import set_pole
from tests.diagnosis.flips import KINDS, FlipStudy, quietly, with_statuses
from tests.diagnosis.paper_cases import CASES, D9, paper_case
from tests.estimation import metering as m
from tests.estimation.networks import grid
from tests.estimation.test_switches import status_rows
from tests.peers import opendss

IEEE123 = "123Bus/IEEE123Switches.dss"


@pytest.fixture(scope="module")
def substation():
    return FlipStudy(gl.cases.load("ieee30_substation"))


@pytest.fixture(scope="module")
def ieee123(feeders):
    return FlipStudy(gl.read_network(feeders / IEEE123))


def assert_names(found, switches, readings=()):
    assert (found.wrong_switches, found.bad_measurements) == (sorted(switches), list(readings))
    assert (found.detected, found.explained, found.ambiguous) == (True, True, [])


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_papers_cases_name_exactly_the_planted_errors(name, noise):
    case = paper_case(name, noise=noise, seed=1)
    found = gl.diagnose(case.network, case.measurements)
    assert_names(found, case.wrong_switches, case.bad_measurements)
    assert m.gap(found.result, case.truth) < (3e-3 if noise else 1e-8)


def test_each_flip_in_the_substation(substation):
    found = substation.outcomes()
    # With the busbars tied, a middle breaker that carries nothing may be open or closed.
    assert found.pop("undetectable") == [(k, f"line.12_d{n}") for k in KINDS for n in (5, 8)]
    assert (len(found.pop("identified")), found) == (14, {})


def test_each_flip_in_ieee_123(ieee123):
    found = ieee123.outcomes()
    assert (len(found.pop("identified")), found) == (16, {})


def test_clean_runs_seldom_accuse_a_switch(substation, ieee123):
    assert substation.false_accusations(50) <= 1
    assert ieee123.false_accusations(10) == 0


@pytest.mark.parametrize(
    ("moved", "switches"),
    [
        ("close line.sw7 2", ["line.sw7"]),
        ("close line.sw7 2\nopen line.sw3 2", ["line.sw3", "line.sw7"]),
        ("close line.sw7 2\nopen line.sw4 2", ["line.sw4", "line.sw7"]),
    ],
    ids=["loop", "transfer", "transfer back through a regulator"],
)
def test_switching_in_opendss_that_was_not_reported(feeders, tmp_path, moved, switches):
    net = gl.read_network(opendss.freeze(feeders / IEEE123, tmp_path / "usual.dss"))
    truth = opendss.solve(opendss.freeze(feeders / IEEE123, tmp_path / "moved.dss", after=moved))
    table = opendss.measure(
        truth, 1, noise=True, load_share=0.02, voltage_share=0.5, flow_share=0.3
    )
    found = gl.diagnose(net, table)
    assert_names(found, switches)
    both = found.result.buses.merge(truth, on=["bus", "phase"])
    assert (both.vm_pu_x - both.vm_pu_y).abs().max() < 3e-3


def test_the_result_is_the_estimate_of_the_corrected_network(substation):
    case = paper_case("A3")
    table = pd.concat([case.measurements, status_rows([0], [D9]).assign(id="report")])
    found = gl.diagnose(substation.net, table)
    assert_names(found, [D9], case.bad_measurements)
    cleaned = case.measurements[~case.measurements.id.isin(case.bad_measurements)]
    m.assert_same_state(found.result, gl.estimate(substation.net, cleaned), kw=1e-2)
    assert found.switch_errors.to_numpy().tolist() == [[D9, "", "open", "closed", True]]
    assert found.result.switches.set_index("element").status[D9] == "closed"
    report = found.measurements.iloc[-1]
    assert (report.value, report.estimate, report.diagnosis) == (0, 1, "bad")
    assert found.summary().startswith(f"Correcting {D9} and leaving out 1 reading explains")


def test_without_topology_the_readings_are_blamed():
    case = paper_case("A2")
    found = quietly(gl.diagnose, case.network, case.measurements, topology=False)
    assert (found.wrong_switches, len(found.switch_errors)) == ([], 0)
    assert len(found.errors) > 10
    with pytest.raises(gl.InputError, match="topology must be"):
        gl.diagnose(case.network, case.measurements, topology="no")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("test", ["geometric", "residual"])
def test_two_statuses_with_an_extreme_reading_and_a_bad_one(substation, kind, test):
    switches = ["line.12_d6", "line.12_d7"]
    reported, truth = substation.flip(kind, *switches)
    table = gl.simulate(truth, substation.plan, 1, gross_errors={"full-120": 20})
    table.loc[table.id == "full-92", "value"] *= 1000
    assert_names(gl.diagnose(reported, table, test=test), switches, ["full-92", "full-120"])


@pytest.mark.parametrize(
    ("layout", "numbers"),
    [("ring", [2, 5]), ("breaker_and_a_half", [2, 5, 8]), ("double_bus", [13])],
)
@pytest.mark.parametrize("kind", KINDS)
def test_a_bus_split(layout, numbers, kind):
    """No switch is metered. In the loops, opening one switch of the split changes nothing."""
    net = gl.expand_buses(gl.cases.load("ieee30"), 12, layout)
    switches = [f"line.12_d{number}" for number in numbers]
    study = FlipStudy(net, switch_meters=False)
    split = with_statuses(net, dict.fromkeys(switches, False))
    reported, truth = study.flip(kind, *switches)
    found = quietly(gl.diagnose, reported, gl.simulate(truth, study.plan, 1))
    assert (found.explained, len(found.errors)) == (True, 0)
    assert m.gap(found.result, truth) < 3e-3
    if kind == "switch":
        assert found.wrong_switches == switches
    else:  # any one switch that joins the halves again does as well
        assert reported == split
        assert set(switches) <= set(found.ambiguous[0])


def test_the_readings_of_a_switch_alone_cannot_say_where_a_line_is_fed():
    study = FlipStudy(gl.cases.load("ieee30_substation"), switch_meters=False)
    reported, truth = study.flip("report", D9)
    with pytest.warns(gl.GridlensWarning, match="cannot be told apart. This estimate corrects"):
        found = gl.diagnose(reported, gl.simulate(truth, study.plan, 1))
    assert [sorted(group) for group in found.ambiguous] == [["line.12_d8", D9]]
    assert (found.wrong_switches, found.switch_errors.identified.tolist()) == ([], [False])


def spur(balanced, closed=True):
    net = grid(balanced, "1234", ["12", "34"], "24")
    net.add_switch("s", "2", "3", closed=closed)
    return net


@pytest.mark.parametrize("balanced", [True, False])
def test_a_bad_meter_and_a_wrong_status_that_explain_the_same(balanced):
    """One meter sees power go into a section that is reported dead, until a second agrees."""
    truth, reported = gl.power_flow(spur(balanced)), spur(balanced, closed=False)
    checked = m.table(m.pmus(truth, "1"), m.loads(truth, "load.2"))
    table = m.noisy(m.table(checked, m.flows(truth, "line.s")))
    with pytest.warns(gl.GridlensWarning, match=r"errors in line\.s, .* cannot be told apart"):
        found = gl.diagnose(reported, table)
    assert (found.wrong_switches, found.bad_measurements) == ([], [])
    assert [group[0] for group in found.ambiguous] == ["line.s"]
    assert sorted(found.ambiguous[0][1:]) == list(range(len(checked) + 1, len(table) + 1))
    assert_names(gl.diagnose(reported, m.table(table, m.voltmeters(truth, "4"))), ["line.s"])


@pytest.mark.parametrize("balanced", [True, False])
def test_a_dead_voltmeter_behind_a_loaded_switch_is_a_bad_reading(balanced):
    table = m.noisy(m.redundant(gl.power_flow(spur(balanced))))
    row = table.index[table.element == "bus.4"][0]
    table.loc[row, "value"] = 0
    assert_names(gl.diagnose(spur(balanced), table), [], [row + 1])


@pytest.mark.parametrize("balanced", [True, False])
def test_readings_in_a_section_that_is_rightly_dead_are_bad(balanced):
    net = spur(balanced, closed=False)
    truth = gl.power_flow(net)
    table = m.noisy(m.table(m.voltmeters(truth, *"1234"), m.loads(truth), m.flows(truth)))
    rows = table.index[table.element == "load.4"]
    table.loc[rows, "value"] = 200
    assert_names(gl.diagnose(net, table), [], rows + 1)


def test_a_wrong_reading_of_a_switch_is_not_a_wrong_status(substation):
    for name in ("line.12_d8", D9):
        meter = substation.plan.id[substation.plan.element == name].iloc[0]
        table = gl.simulate(substation.truth, substation.plan, 1, gross_errors={meter: 50})
        assert_names(gl.diagnose(substation.net, table), [], [meter])


@pytest.mark.parametrize("reported_open", [False, True])
def test_one_pole(reported_open):
    whole, broken = spur(False), spur(False)
    set_pole(broken._edit(), "line.s", 2, False)
    reported, real = (broken, whole) if reported_open else (whole, broken)
    table = gl.simulate(gl.power_flow(real), gl.plans.full(whole), 1)
    found = gl.diagnose(reported, table)
    assert_names(found, ["line.s"])
    assert found.switch_errors.phase.tolist() == ["b"]


def test_forecasts_for_a_section_that_proves_dead_are_void(ieee123):
    net, plan = ieee123.net, gl.plans.hybrid(ieee123.net)
    truth = gl.power_flow(with_statuses(net, {"line.sw4": False}))
    table, forecast = gl.simulate(truth, plan, 1), plan.accuracy_percent == 30
    table[forecast] = gl.simulate(ieee123.truth, plan, 1)[forecast]
    found = gl.diagnose(net, table)
    assert_names(found, ["line.sw4"])
    dead = truth.loads.element[truth.loads.p_kw == 0]
    void = forecast & plan.element.isin(dead) & (table.value > 3 * table.sigma)
    np.testing.assert_array_equal(found.measurements.diagnosis == "void", void)


@pytest.mark.parametrize(("plan", "name"), [("scada", "line.sw2"), ("hybrid", "line.sw1")])
def test_an_outage_with_few_voltmeters_is_traced_to_its_head(ieee123, plan, name):
    reported, truth = ieee123.flip("switch", name)
    for seed in range(1, 4):
        table = gl.simulate(truth, getattr(gl.plans, plan)(reported), seed)
        assert_names(gl.diagnose(reported, table), [name])


def test_opening_a_switch_does_not_excuse_an_unobservable_table():
    truth = gl.power_flow(spur(True))
    with pytest.raises(gl.NotObservableError):
        gl.diagnose(spur(True), m.table(m.voltmeters(truth, "1"), m.loads(truth, "load.2")))
