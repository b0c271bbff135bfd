"""A solve that starts from a result."""

import numpy as np
import pytest

import gridlens as gl
from tests.estimation import metering as m
from tests.taps.networks import FIRST, cascade, metered, quietly, tap_row, with_spur

pytestmark = pytest.mark.filterwarnings("error::gridlens.GridlensWarning")


def table_of(net, tap=0, closed=1, seed=0):
    rows = tap_row(FIRST, tap), ("closed", "line.tie", None, "", closed, None)
    return m.noisy(m.table(metered(gl.power_flow(net), 1, 3, 6), *rows), seed)


@pytest.mark.parametrize("plan", [gl.plans.hybrid, gl.plans.scada, gl.plans.pseudo_loads])
@pytest.mark.parametrize("name", ["feeder33", "ieee30_substation"])
def test_a_near_result_saves_iterations(name, plan):
    net = gl.cases.load(name)
    truth = gl.power_flow(net)
    table = gl.simulate(truth, plan(net), noise=False)
    estimator = gl.Estimator(net, table)
    values = gl.simulate(truth, plan(net), seed=1)["value"] * 0.05 + table["value"] * 0.95
    flat = estimator.solve(values)
    for start in (truth, estimator.solve(), gl.estimate(gl.cases.load(name), table), flat):
        result = estimator.solve(values, start=start)
        assert m.gap(result, flat) < 1e-8
        assert result.iterations < flat.iterations
    assert (estimator.solve(values).voltage == flat.voltage).all()


@pytest.mark.parametrize("ammeters", [False, True])
def test_a_start_is_corrected_for_a_tap_that_moved(balanced, ammeters):
    def table(tap):
        truth = gl.power_flow(cascade(balanced, tap))
        currents = [m.ammeters(truth, FIRST)] * ammeters
        return m.table(metered(truth, 1, 3, 6), *currents, tap_row(FIRST, tap))

    estimator = gl.Estimator(cascade(balanced), table(0))
    start, flat = estimator.solve(), estimator.solve(table(2).value)
    result = estimator.solve(table(2).value, start=start)
    assert m.gap(result, flat) < 1e-8
    assert result.iterations < flat.iterations
    assert (estimator.solve(table(2).value).voltage == flat.voltage).all()


def test_its_own_solution_needs_one_iteration(balanced):
    net = with_spur(cascade(balanced))
    solved = gl.estimate(net, table_of(net))
    assert gl.Estimator(net, table_of(net)).solve(start=solved).iterations == 1


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "lav"},
        {"method": "huber"},
        {"state": "currents"},
        {"status_sigma": 1e-5},
        {"taps": "estimate", "capacitors": "estimate"},
        {"unmetered": "ratings"},
        {"unobservable": "mark"},
    ],
    ids=str,
)
def test_under_other_taps_and_statuses(balanced, options):
    estimator = gl.Estimator(net := with_spur(cascade(balanced)), table_of(net), **options)
    last = estimator.solve()
    for seed, (tap, closed) in enumerate([(4, 1), (4, 0), (-6, 1), (-6, np.nan)]):
        moved = with_spur(cascade(balanced, tap))
        moved.set_closed("line.tie", closed != 0)
        values = table_of(moved, tap, closed, seed).value
        last = quietly(estimator.solve, values, start=last)
        assert m.gap(last, quietly(estimator.solve, values)) < 1e-6


def test_limits_and_the_decoupled_method():
    net = gl.cases.load("ieee30")
    truth = gl.power_flow(net)
    table = gl.simulate(truth, gl.plans.scada(net), seed=1).query("kind != 'i_a'")
    bound = table["value"].where(table["kind"] == "p_kw")
    limited = table.assign(lower=bound - 3000, upper=bound + 3000)
    for rows, options in (
        (table, {"method": "decoupled"}),
        (limited, {}),
        (limited, {"limits": "exact"}),
    ):
        estimator = gl.Estimator(net, rows, **options)
        assert m.gap(quietly(estimator.solve, start=truth), quietly(estimator.solve)) < 1e-6


def test_a_start_that_is_partly_unknown(balanced):
    net = cascade(balanced)
    truth = gl.power_flow(net)
    few = m.table(m.voltmeters(truth, 1), m.flows(truth, "line.1_2"))
    start = quietly(gl.estimate, net, few, unobservable="mark")
    assert np.isnan(start.voltage).any()
    m.assert_same_state(gl.Estimator(net, metered(truth, 1)).solve(start=start), truth)


@pytest.mark.parametrize("degrees", [30, 180])
def test_a_start_on_another_angle_reference(balanced, degrees):
    net = cascade(balanced)
    truth = gl.power_flow(net)
    phasors = m.table(m.pmus(truth, 1), m.loads(truth))
    turned = phasors.assign(value=phasors.value + degrees * (phasors.kind == "va_deg"))
    start = gl.estimate(net, turned)
    for table in (phasors, metered(truth, 1)):
        estimator = gl.Estimator(net, table)
        result, flat = estimator.solve(start=start), estimator.solve()
        assert m.gap(result, flat) < 1e-8
        assert result.iterations < flat.iterations


def test_a_collapsed_start_does_not_lead_to_the_low_root():
    net = gl.Network(balanced=True)
    for bus in "ab":
        net.add_bus(bus, 10)
    net.add_source("grid", "a")
    net.add_line("ab", "a", "b", z_ohm=10 + 10j)
    net.add_load("load", "b", p_kw=1500)
    truth = gl.power_flow(net)
    table = m.table(m.voltmeters(truth, "a"), m.loads(truth))
    low = 0.15 * 2**0.5 / abs(truth.voltage[1])  # the roots' product is |Z| |S|
    start = quietly(
        gl.estimate, net, m.table(m.loads(truth), ("vm_pu", "bus.b", None, "", low, 0.01))
    )
    assert abs(start.voltage) == pytest.approx([1, low])
    assert m.gap(gl.Estimator(net, table).solve(start=start), truth) < 1e-8


def test_a_network_with_more_elements_on_the_same_buses(balanced):
    net, other = cascade(balanced), cascade(balanced)
    other.add_load("more", 3, p_kw=50)
    other.add_capacitor("more", 6, 100)
    truth = gl.power_flow(net)
    m.assert_same_state(
        gl.Estimator(net, metered(truth, 1)).solve(start=gl.power_flow(other)), truth
    )


def test_other_starts_are_refused():
    truth = gl.power_flow(net := cascade(True))
    estimator = gl.Estimator(net, metered(truth, 1))
    for other in (cascade(False), with_spur(cascade(True))):
        with pytest.raises(gl.InputError, match="a result of another network"):
            estimator.solve(start=gl.power_flow(other))
    with pytest.raises(gl.InputError, match="or a result, not ndarray"):
        estimator.solve(start=truth.voltage)
