"""Breakers, checked against the same statuses compiled into the network."""

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._engine import problem
from gridlens._network.settings import set_pole
from tests.estimation import metering as m
from tests.estimation.networks import add_line, add_load, grid
from tests.peers import opendss

SWITCHES = ["line.ab", "line.bc", "line.ca", "line.spare", "line.tie", "line.spur"]


def substation(balanced, second_source=False):
    """A ring of sections a, b and c, a spare busbar, a tie to bus 4 and a spur to bus 6."""
    lines = ["1a", "b2", "c3", "23", "56"]
    net = grid(balanced, "1abc23456e", lines, "2346b", "14" if second_source else "1")
    if not second_source:
        add_line(net, "1", "4", km=3)
    for name, buses in zip(SWITCHES, ["ab", "bc", "ca", "ae", "34", "25"], strict=True):
        net.add_switch(name.removeprefix("line."), *buses, closed=name != "line.tie")
    return net


def switched(net, statuses):
    net = net.copy()
    for name, closed in zip(SWITCHES, statuses, strict=True):
        net.set_closed(name, closed)
    return net


def status_rows(statuses, names=SWITCHES):
    return m.table(*(("closed", n, None, "", s, 0) for n, s in zip(names, statuses, strict=True)))


def readings(truth, seed=0):
    everywhere = m.voltmeters(truth, *truth.buses.bus.unique())
    return m.noisy(
        m.table(everywhere, m.loads(truth), m.flows(truth, "line.1_a", "line.tie")), seed
    )


def assert_same(result, expected):
    m.assert_same_state(result, expected, kw=1e-2)
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)
    assert result.degrees_of_freedom == expected.degrees_of_freedom
    pd.testing.assert_series_equal(result.buses.energized, expected.buses.energized)


@pytest.fixture
def analyses(monkeypatch):
    made, make = [], problem.make_core
    monkeypatch.setattr(problem, "make_core", lambda *args: made.append(args) or make(*args))
    return made


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
@pytest.mark.parametrize("second_source", [False, True])
def test_every_set_of_statuses_on_one_analysis(balanced, second_source, analyses):
    net, estimator = substation(balanced, second_source), None
    for number in np.random.default_rng(0).permutation(64)[: 64 if balanced else 24]:
        statuses = [bool(number >> bit & 1) for bit in range(6)]
        rows = readings(gl.power_flow(switched(net, statuses)), number)
        expected = gl.estimate(switched(net, statuses), rows)
        table = m.table(rows, status_rows(statuses))
        estimator = estimator or gl.Estimator(net, table)
        analyses.clear()
        result = estimator.solve(table.value, start="previous" if number % 2 else "flat")
        assert not analyses
        assert_same(result, expected)
        pd.testing.assert_frame_equal(result.switches, expected.switches, atol=1e-2, rtol=0)
        for of in ("buses", "branches", "loads"):
            found, wanted = result.uncertainty(of), expected.uncertainty(of)
            pd.testing.assert_frame_equal(
                found, wanted, rtol=1e-3, atol=1e-2 * (of != "buses") + 1e-7
            )


def test_a_loop_of_closed_breakers_has_undetermined_flows_until_one_is_metered(balanced):
    net = substation(balanced)
    truth = gl.power_flow(switched(net, [1, 1, 0, 1, 0, 1]))
    rows = m.redundant(truth).query("element not in @SWITCHES")
    ring = gl.estimate(net, rows, status_sigma=0).switches
    assert ring.p_kw.isna().tolist() == ring.element.isin(SWITCHES[:3]).tolist()
    metered = gl.estimate(net, m.table(rows, m.flows(truth, "line.ab")), status_sigma=0)
    m.assert_same_state(metered, truth, kw=1e-2)


def test_tight_pseudo_measurements_agree_with_constraints_and_loose_ones_give_way(balanced):
    net = switched(substation(balanced), [1, 1, 0, 1, 0, 1])
    rows = readings(gl.power_flow(net))
    exact = gl.estimate(net, rows)
    assert m.gap(gl.estimate(net, rows, status_sigma=1e-7), exact) < 1e-8
    loose = gl.estimate(net, rows, status_sigma=1e-3)
    assert loose.objective < exact.objective
    assert 1e-5 < loose.switches.query("status == 'closed'").across_pu.max() < 3e-3


@pytest.mark.parametrize("closed", [False, True])
def test_a_missing_status_is_unknown_where_the_readings_can_do_without_it(balanced, closed):
    statuses = [1, 1, 0, 1, closed, 1]
    truth = gl.power_flow(switched(substation(balanced), statuses))
    net = switched(substation(balanced), [1, 1, 0, 1, not closed, 1])
    rows = m.table(m.pmus(truth, *"1234"), m.loads(truth), m.flows(truth, "line.1_a"))
    with pytest.warns(gl.GridlensWarning, match=r"no value for \d+ \(closed line.spare\), so"):
        result = gl.estimate(net, m.table(rows, status_rows([np.nan] * 2, SWITCHES[3:5])))
    assert m.gap(result, truth) < 1e-8
    status = result.switches.groupby("element").status.first()
    assert status["line.tie"] == "unknown"
    assert status["line.spare"] == "closed"  # nothing reads the spare busbar
    np.testing.assert_allclose(m.kva(result.switches), m.kva(truth.switches), atol=1e-2)


def test_a_section_fed_through_an_unknown_breaker_rests_on_its_own_readings(balanced):
    truth = gl.power_flow(net := switched(substation(balanced), [1, 1, 0, 1, 0, 1]))
    rows = m.table(m.pmus(truth, *"16"), m.loads(truth))
    net.set_closed("line.spur", False)
    result = gl.estimate(net, m.table(rows, status_rows([np.nan], ["line.spur"])))
    m.assert_same_state(result, truth, kw=1e-2)
    assert result.degrees_of_freedom == 0


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
@pytest.mark.parametrize("name", ["line.tie", "line.bc"])
@pytest.mark.parametrize("sigma", [0, 1e-5])
def test_a_normalized_multiplier_is_what_forgetting_the_status_gains(name, sigma):
    net = switched(substation(True), [1, 1, 0, 1, 0, 1])
    truth = gl.power_flow(net)
    rows = m.noisy(m.table(m.pmus(truth), m.loads(truth), m.flows(truth, "line.1_a", "line.c_3")))
    result = gl.estimate(net, rows, status_sigma=sigma)
    figures = result.normalized_residuals().query("role == 'status'").set_index("element")
    without = gl.estimate(net, m.table(rows, status_rows([np.nan], [name])), status_sigma=sigma)
    gain = result.objective - without.objective
    assert figures.normalized_residual[name] ** 2 == pytest.approx(gain, rel=2e-2)


def test_a_status_that_nothing_checks_is_critical():
    net = grid(True, "123", ["23"], "3")
    net.add_switch("s", "1", "2")
    truth = gl.power_flow(net)
    rows = m.noisy(m.table(m.voltmeters(truth, "1"), m.voltmeters(truth, "1"), m.loads(truth)))
    figures = gl.estimate(net, rows, status_sigma=0).normalized_residuals()
    assert figures.query("role == 'status'").critical.tolist() == [True]


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
@pytest.mark.parametrize("name", ["line.spur", "line.ab"])
def test_one_pole_opens(name):
    net = switched(substation(False), [1, 1, 0, 1, 0, 1])
    rows = readings(gl.power_flow(net))
    table = m.table(rows, ("closed", name, None, "b", 0, 0))
    compiled = net.copy()
    set_pole(compiled._edit(), name, 2, False)
    rows = readings(gl.power_flow(compiled))
    result = gl.Estimator(net, table).solve(np.append(rows.value, 0))
    assert_same(result, gl.estimate(compiled, rows))
    assert not result.buses.energized.all()


def test_limits_and_a_load_that_a_breaker_cuts_off(balanced):
    net = substation(balanced)
    add_load(net, "5", name="limited")
    statuses = [1, 1, 0, 1, 0, 0]
    rows = readings(gl.power_flow(switched(net, statuses)))
    ranged = rows.element.isin(["load.2", "load.limited"])
    rows = rows.assign(lower=(rows.value - 90)[ranged], upper=(rows.value + 80)[ranged])
    rows.loc[ranged, "value"] = np.nan
    result = gl.estimate(net, pd.concat([rows, status_rows(statuses)], ignore_index=True))
    assert m.gap(result, gl.estimate(switched(net, statuses), rows)) < 1e-7


def test_bad_statuses_name_their_rows():
    net = substation(True)
    rows = readings(gl.power_flow(net))
    estimator = gl.Estimator(net, m.table(rows, status_rows([1, 1], ["line.ab"] * 2)))
    with pytest.raises(gl.InputError, match=rf"row {len(rows) + 2}.*1 or 0, not 2"):
        estimator.solve(np.r_[rows.value, np.nan, 2])
    with pytest.raises(gl.InputError, match=r"an earlier row sets line\.ab otherwise"):
        estimator.solve(np.r_[rows.value, 0, 1])
    with pytest.raises(gl.InputError, match="status_sigma must be"):
        gl.estimate(net, rows, status_sigma=-1)


@pytest.mark.parametrize(
    "master",
    ["13Bus/IEEE13Nodeckt.dss", "123Bus/IEEE123Switches.dss", "8500-Node/Master.dss"],
)
def test_breakers_give_the_voltages_of_opendss(feeders, tmp_path, master):
    script = opendss.freeze(feeders / master, tmp_path / "frozen.dss")
    net, truth = gl.read_network(script), opendss.solve(script)
    table = opendss.measure(truth)
    result = gl.estimate(net, table, status_sigma=0)
    assert len(result._inner.problem.contact) >= 3
    both = result.buses.merge(truth, on=["bus", "phase"])
    assert (both.vm_pu_x - both.vm_pu_y).abs().max() < 1e-6
    assert m.gap(result, gl.estimate(net, table)) < 1e-7


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
def test_a_regulator_may_be_fed_from_either_side(feeders):
    net = gl.read_network(feeders / "123Bus/IEEE123Switches.dss")
    table = gl.simulate(gl.power_flow(net), gl.plans.full(net))
    net.set_closed("line.sw7", True)
    for name in ("line.sw2", "line.sw3", "line.sw4", "line.sw5"):
        net.set_closed(name, False)
        assert m.gap(gl.estimate(net, table, status_sigma=0), gl.estimate(net, table)) < 1e-7
        net.set_closed(name, True)
