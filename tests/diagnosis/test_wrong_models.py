"""`diagnose` where the model or the sigmas are wrong, and where nothing fits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._analysis.diagnosis import budget
from gridlens._network.network import model_of, network_of
from tests.diagnosis.flips import quietly
from tests.diagnosis.wrong_models import Feeder, Grid, outcome
from tests.estimation import metering as m
from tests.estimation import networks
from tests.report.pages import Page
from tests.taps.networks import FIRST, cascade, metered


@pytest.fixture(scope="module")
def ieee123(feeders, tmp_path_factory):
    return Feeder("123", feeders, tmp_path_factory.mktemp("feeder"))


def lengthened(net, name, factor):
    model = model_of(net).copy()
    line = model.find(name)
    model.put(replace(line, z_ohm=tuple(factor * z for z in line.z_ohm)))
    return network_of(model)


def readings(real, recorded):
    """Every voltage and flow, and each load that is recorded."""
    truth = gl.power_flow(real)
    table = m.table(m.voltmeters(truth, sigma=2e-4), m.loads(truth), m.flows(truth))
    known = table.element.isin(recorded.element_names) | table.element.str.startswith("bus.")
    return m.noisy(table[known].reset_index(drop=True), seed=1)


def assert_nothing_else_is_blamed(found):
    assert found.bad_measurements == found.wrong_taps == found.wrong_switches == []


def test_longer_lines_are_not_blamed_on_a_tap(ieee123):
    case = ieee123.cases("z20", 1)["thin"]
    with pytest.warns(gl.GridlensWarning, match="has that of all lines times 1.[123]"):
        found = gl.diagnose(ieee123.net, case.table)
    assert_nothing_else_is_blamed(found)
    assert {"line.l1", "line.l115"} < set(found.wrong_impedances)
    assert case.error(found.result) < case.error(quietly(gl.estimate, ieee123.net, case.table))


def test_theft_is_placed_among_the_causes_that_fit_alike(ieee123):
    case = ieee123.cases("theft", 0)["ami"]
    found = quietly(gl.diagnose, ieee123.net, case.table)
    assert_nothing_else_is_blamed(found)
    [group] = found.ambiguous
    assert ("bus.160" in group, len(found.errors)) == (True, 0)
    assert any("seems to lack a load" in text for text in found.result.warnings)
    assert case.error(found.result) < 1e-3


def test_small_sigmas_blame_no_meter_and_a_gross_error_among_them_is_found(ieee123):
    table = ieee123.cases("sig/3", 0)["ami"].table
    row = table.index[table.kind == "vm_pu"][40]
    table.loc[row, "value"] += 0.04
    with pytest.warns(gl.GridlensWarning, match="widens every sigma"):
        found = gl.diagnose(ieee123.net, table)
    assert found.bad_measurements == found.errors.id.tolist() == [table.id[row]]
    assert (found.sigma_scale, found.explained) == (pytest.approx(3, rel=0.15), False)
    np.testing.assert_allclose(found.measurements.sigma, table.sigma, rtol=1e-14)
    widened = table.assign(sigma=table.sigma * found.sigma_scale).drop(index=row)
    expected = gl.estimate(ieee123.net, widened).uncertainty()
    pd.testing.assert_frame_equal(found.result.uncertainty(), expected, atol=1e-6)


@pytest.mark.parametrize("error", ["none", "z20", "cable", "theft", "sig/3", "ct"])
def test_each_cause_in_a_transmission_grid(error):
    grid = Grid("case57")
    counts = outcome(grid.net, grid.cases(error, 0)["full"])
    wrong = error != "none"
    assert +counts == ({"runs": 1, "detected": 1, "named": 1} if wrong else {"runs": 1})


@pytest.mark.parametrize("factor", [0.4, 2.5])
@pytest.mark.parametrize("balanced", [True, False])
def test_an_impedance_is_fitted_beside_a_bad_reading(balanced, factor):
    net = networks.ring(balanced)
    table = readings(lengthened(net, "line.2_4", factor), net)
    row = table.index[table.element == "load.5"][0]
    table.loc[row, "value"] += 30 * table.sigma[row]
    found = quietly(gl.diagnose, net, table)
    assert (found.wrong_impedances, found.bad_measurements) == (["line.2_4"], [row + 1])
    fitted = float(found.summary().split("line.2_4 times ")[1].split()[0])
    assert (fitted, found.explained) == (pytest.approx(factor, rel=0.03), True)


@pytest.mark.parametrize("balanced", [True, False])
def test_an_unmetered_load_is_estimated_and_reported(balanced):
    net, real = networks.ring(balanced), networks.ring(balanced)
    networks.add_load(real, "3", 300)
    with pytest.warns(gl.GridlensWarning, match="seems to lack a load"):
        found = gl.diagnose(net, readings(real, net))
    assert (found.unmetered_loads, found.wrong_impedances, found.sigma_scale) == (["3"], [], 1)
    assert_nothing_else_is_blamed(found)
    loads = found.result.loads
    assert loads.p_kw[loads.element.str.contains("unmetered")].sum() == pytest.approx(300, rel=0.05)
    assert "load.3" not in net.element_names
    texts = Page(found).texts
    assert "bus 3: unmetered load" in texts
    assert any(text.startswith("unmetered load: ") for text in texts)


def test_a_wrong_impedance_beside_a_wrong_tap():
    real = lengthened(cascade(True, 7, -3), "line.5_6", 3)
    table = m.noisy(metered(gl.power_flow(real), sigma=3e-4), seed=1)
    found = quietly(gl.diagnose, cascade(True, 2, -3), m.table(table, table[table.kind == "vm_pu"]))
    assert (found.wrong_taps, found.wrong_impedances) == ([FIRST], ["line.5_6"])


def test_an_impedance_and_the_one_voltmeter_behind_it_cannot_be_told_apart():
    net = networks.chain(True, "123")
    truth = gl.power_flow(lengthened(net, "line.2_3", 2))
    volts = m.voltmeters(truth, "1", "2", "3", sigma=2e-4)
    table = m.table(volts, volts[:2], m.loads(truth), m.flows(truth))
    with pytest.warns(gl.GridlensWarning, match="cannot be told apart"):
        found = gl.diagnose(net, table)
    assert (found.wrong_impedances, found.bad_measurements) == ([], [])
    assert [set(group) for group in found.ambiguous] == [{3, "line.2_3"}]


def test_a_reversed_meter_is_no_unmetered_load():
    net = networks.chain(True, "12345", "245")
    truth = gl.power_flow(net)
    table = m.table(m.voltmeters(truth, sigma=2e-4), m.loads(truth), m.flows(truth, "line.1_2"))
    rows = table.index[table.element == "load.4"]
    table.loc[rows, "value"] *= -1
    found = quietly(gl.diagnose, net, table)
    assert (found.unmetered_loads, found.errors.id.tolist()) == ([], list(rows + 1))


def tied_feeders(kw):
    """Two feeders whose tie is reported open, and exact readings that say that it is closed."""
    net = networks.grid(False, "1234567", ["12", "23", "34", "15", "56", "67"], "234567")
    net.add_switch("tie", "4", "7")
    networks.add_load(net, "4", kw, name="more")
    truth = gl.power_flow(net)
    net.set_closed("line.tie", False)
    loads = m.loads(truth)
    return net, m.voltmeters(truth, sigma=2e-4), loads.assign(sigma=0.02 * loads.value.abs())


@pytest.fixture(scope="module")
def misfitting():
    """The voltmeters err by far more than their sigmas, and by about as much as the tie shows."""
    net, volts, loads = tied_feeders(600)
    volts["value"] += 0.001 * np.random.default_rng(0).standard_t(2, len(volts))
    return net, m.table(volts, loads)


def test_readings_that_fit_badly_close_no_tie(misfitting):
    found = quietly(gl.diagnose, *misfitting, max_errors=3)
    assert found.switch_errors.empty
    assert set(found.result.switches.status) == {"open"}
    assert not found.explained


def test_a_status_that_leaves_most_of_the_misfit_is_suspected_and_not_changed():
    net, volts, loads = tied_feeders(3000)
    assert gl.diagnose(net, m.table(volts, loads)).wrong_switches == ["line.tie"]
    volts.loc[[3, 7, 14, 15, 17], "value"] += [0.02, -0.02, 0.02, -0.02, 0.02]
    found = quietly(gl.diagnose, net, m.table(volts, loads), max_errors=2)
    assert (found.switch_errors.empty, found.explained) == (True, False)
    assert any("status of line.tie may be wrong" in text for text in found.result.warnings)


def test_the_search_stops_at_its_bound_and_says_so(misfitting, monkeypatch):
    steps = []
    spend = budget.Budget.spend
    monkeypatch.setattr(budget.Budget, "spend", lambda *a: steps.append(spend(*a)))
    quietly(gl.diagnose, *misfitting)
    unbounded = len(steps)
    monkeypatch.setattr(budget, "MOST_STEPS", 4)
    first, second = (quietly(gl.diagnose, *misfitting) for _ in range(2))
    assert (len(steps) - unbounded) / 2 < unbounded / 2
    assert any("stopped at its bound" in text for text in first.result.warnings)
    assert first.summary() == second.summary()
    assert first.switch_errors.empty


def test_the_progress_bar_shows_when_asked_and_not_in_a_pipe(capsys):
    net = networks.ring(True)
    gl.diagnose(net, readings(net, net))
    assert not capsys.readouterr().err
    gl.diagnose(net, readings(net, net), progress=True)
    assert "diagnosing" in capsys.readouterr().err
