"""What is raised when there is no trustworthy answer."""

import pickle
import warnings

import numpy as np
import pytest

import gridlens as gl
from tests.estimation import metering as m
from tests.estimation.networks import add_load, chain, grid, ring


def unseen(net, *readings):
    with pytest.raises(gl.NotObservableError) as caught:
        gl.estimate(net, m.table(*readings))
    assert caught.value.buses[0] in str(caught.value)
    return caught.value.buses


@pytest.mark.parametrize("copies", [1, 5])
@pytest.mark.parametrize("angle", [m.voltmeters, m.pmus])
def test_a_bus_behind_an_unmetered_line_is_named(balanced, copies, angle):
    net = chain(balanced, "123")
    truth = gl.power_flow(net)
    readings = [angle(truth, 1, 2), m.flows(truth, "line.1_2", terminal=None)]
    assert unseen(net, *readings * copies) == ["3"]


def test_only_the_unmetered_spur_is_named(balanced):
    net = grid(balanced, "123456", ["12", "23", "24", "45", "46"], "3456")
    truth = gl.power_flow(net)
    readings = (
        m.voltmeters(truth, 1),
        m.flows(truth, "line.1_2", "line.2_4"),
        m.loads(truth, "load.6"),
    )
    assert unseen(net, *readings) == ["5"]


def test_two_areas_need_a_pmu_each_when_their_tie_is_unmetered(balanced):
    net = chain(balanced)
    truth = gl.power_flow(net)
    inside = m.table(m.voltmeters(truth), m.flows(truth, "line.1_2", "line.3_4"))
    assert unseen(net, inside, m.pmus(truth, 1, 2)) == ["3", "4"]
    m.assert_same_state(gl.estimate(net, m.table(inside, m.pmus(truth, 1, 4))), truth)


def test_powers_alone_leave_the_voltage_undetermined(balanced):
    net = ring(balanced)
    truth = gl.power_flow(net)
    assert unseen(net, m.loads(truth), m.flows(truth, "line.4_5")) == list("12345")


def test_a_phase_with_no_voltmeter():
    net = chain(False)
    truth = gl.power_flow(net)
    assert unseen(net, m.voltmeters(truth).query("phase != 'b'")[:2], m.loads(truth)) == list(
        "1234"
    )


def test_an_island_with_no_voltmeter(balanced):
    net = grid(balanced, "1234", ["12", "34"], "24", sources="13")
    truth = gl.power_flow(net)
    assert unseen(net, m.voltmeters(truth, 1, 2), m.loads(truth)) == ["3", "4"]


def test_p_without_q(balanced):
    net = chain(balanced, "123")
    truth = gl.power_flow(net)
    half = m.loads(truth, "load.3").query("kind == 'p_kw'")
    assert unseen(net, m.voltmeters(truth, 1), m.flows(truth, "line.1_2"), half) == ["3"]


def test_a_total_does_not_give_its_phases():
    net = chain(False, "123")
    truth = gl.power_flow(net)
    totals = [(kind, "load.3", None, "", z, 5) for kind, z in (("p_kw", 750), ("q_kvar", 300))]
    assert unseen(net, m.voltmeters(truth, 1), m.flows(truth, "line.1_2"), *totals) == ["3"]


def test_observability_follows_each_snapshot(balanced):
    net = chain(balanced, "123")
    truth = gl.power_flow(net)
    readings = m.table(m.voltmeters(truth, 1), m.flows(truth))
    estimator = gl.Estimator(net, readings)
    for start in ("flat", "previous"):
        assert m.gap(estimator.solve(start=start), truth) < 1e-8
        with pytest.raises(gl.NotObservableError) as caught:
            estimator.solve(readings.value.mask(readings.element == "line.2_3"), start=start)
        assert caught.value.buses == ["3"]


def test_a_convergence_error_carries_the_state_and_the_worst_readings(balanced):
    net = ring(balanced)
    truth = gl.power_flow(net)
    with pytest.raises(gl.ConvergenceError, match="1 iteration") as caught:
        gl.estimate(net, m.redundant(truth), max_iterations=1)
    error = caught.value
    assert error.iterations == 1
    assert 1e-8 < m.gap(truth, error.voltage) < 0.01
    distance = (error.residuals.residual / error.residuals.sigma).abs()
    assert len(distance) and distance.is_monotonic_decreasing
    assert "would fit if" not in str(error)


@pytest.mark.parametrize(
    "meter",
    [
        lambda truth: m.voltmeters(truth, 4),
        lambda truth: m.loads(truth, "load.4"),
        lambda truth: m.flows(truth, "line.2_3"),
        lambda truth: m.injections(truth, 5),
        lambda truth: m.ammeters(truth, "line.1_2"),
    ],
    ids=["voltage", "load", "flow", "bus", "current"],
)
def test_exact_readings_that_disagree_are_an_error(balanced, meter):
    net = ring(balanced)
    truth = gl.power_flow(net)
    exact = meter(truth)[:1].assign(sigma=0.0)
    with pytest.raises(gl.ConvergenceError, match="exact") as caught:
        gl.estimate(net, m.table(m.redundant(truth), exact, exact.assign(value=exact.value * 1.01)))
    assert caught.value.residuals.sigma.iloc[0] == 0


def test_errors_survive_pickling():
    net = ring(True)
    readings = m.redundant(gl.power_flow(net))
    for kind, table, limit in [
        (gl.InputError, readings.assign(element="bus.9"), 50),
        (gl.NotObservableError, readings[:1], 50),
        (gl.ConvergenceError, readings, 1),
    ]:
        with pytest.raises(kind) as caught:
            gl.estimate(net, table, max_iterations=limit)
        copy = pickle.loads(pickle.dumps(caught.value))
        assert (type(copy), str(copy)) == (kind, str(caught.value))
        assert repr(vars(copy)) == repr(vars(caught.value))


def refused_or_doubted(net, readings):
    try:
        with warnings.catch_warnings(action="ignore", category=gl.GridlensWarning):
            result = gl.estimate(net, readings)
    except gl.GridlensError:
        return True
    return bool(result.warnings) and np.isfinite(result.voltage).all() and bool(repr(result))


@pytest.mark.parametrize("value", [-1e300, 1.7e308, 1e30])
@pytest.mark.parametrize("kind", ["vm_pu", "p_kw", "i_a", "all"])
@pytest.mark.parametrize("count", [1, 1000], ids=["one", "every"])
def test_an_absurd_value_is_never_passed_over(balanced, value, kind, count):
    net = ring(balanced)
    truth = gl.power_flow(net)
    readings = m.table(m.redundant(truth), m.ammeters(truth, "line.1_2"))
    readings.loc[readings.index[(readings.kind == kind) | (kind == "all")][:count], "value"] = value
    assert refused_or_doubted(net, readings)


@pytest.mark.parametrize("sigma", [1e-300, 1e-160, 1e-30, 1e30, 1e160, 1e300])
@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
def test_one_absurd_sigma_acts_as_exact_or_missing(balanced, sigma):
    net = ring(balanced)
    readings = m.noisy(m.redundant(gl.power_flow(net)))
    for row in readings.drop_duplicates("element").index[[1, 5, 9]]:
        one, limit = readings.copy(), readings.copy()
        one.loc[row, "sigma"], limit.loc[row, "sigma"] = sigma, 0 if sigma < 1 else np.inf
        result, expected = gl.estimate(net, one), gl.estimate(net, limit)
        assert m.gap(result, expected) < 1e-8
        assert result.objective == pytest.approx(expected.objective, rel=1e-4)


def test_every_reading_zero(balanced):
    net = ring(balanced)
    assert refused_or_doubted(net, m.redundant(gl.power_flow(net)).assign(value=0.0))


def test_no_readings(balanced):
    net = ring(balanced)
    readings = m.redundant(gl.power_flow(net))
    assert unseen(net, readings.assign(value=np.nan)) == list("12345")
    with pytest.raises((gl.InputError, gl.NotObservableError)):
        gl.estimate(net, readings[:0])


@pytest.mark.parametrize("fault", ["no source", "source off", "no buses"])
def test_a_network_with_no_source(balanced, fault):
    net = gl.Network(balanced=balanced)
    if fault != "no buses":
        net = grid(balanced, "12", ["12"], "2", sources="1" if fault == "source off" else "")
    if fault == "source off":
        net.set_closed("vsource.1", False)
    readings = m.redundant(gl.power_flow(chain(balanced, "12")))
    with pytest.raises(gl.InputError, match="source"):
        gl.power_flow(net)
    with pytest.raises(gl.InputError, match="has no"):
        gl.estimate(net, readings)


def test_a_single_bus(balanced):
    net = grid(balanced, "1", loads="1")
    truth = gl.power_flow(net)
    result = gl.estimate(net, m.table(m.voltmeters(truth), m.loads(truth)))
    assert m.drawn(result, "vsource.1").sum() == pytest.approx(-600 - 240j)
    assert result.branches.empty
    assert "1.0200" in repr(result)


@pytest.mark.parametrize("kw", [1e6, 1e12, 1e30])
def test_a_load_that_cannot_be_carried(balanced, kw):
    net = chain(balanced)
    add_load(net, 4, kw, name="huge")
    with pytest.raises(gl.ConvergenceError, match="no power flow") as caught:
        gl.power_flow(net)
    assert len(caught.value.voltage) == (4 if balanced else 12)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"values": [1.0]}, "one a row"),
        ({"values": [[1.0] * 21] * 2}, "one a row"),
        ({"values": ["volts"] * 21}, "number"),
        ({"values": np.full(21, 1 + 1j)}, "number"),
        ({"values": [np.inf] * 21}, "infinite"),
        ({"sigmas": [-1.0] * 21}, "negative"),
        ({"sigmas": [np.nan] * 21}, "standard deviation"),
        ({"start": "warm"}, "start"),
        ({"start": ["flat"]}, "start"),
    ],
)
def test_wrong_arguments_to_solve(options, word):
    net = ring(True)
    with pytest.raises(gl.InputError, match=word):
        gl.Estimator(net, m.redundant(gl.power_flow(net))).solve(**options)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "newton"},
        *({"tolerance": wrong} for wrong in (0, -1, np.nan, "1e-8")),
        *({"max_iterations": wrong} for wrong in (0, 2.5, 10**30)),
    ],
)
def test_wrong_options(options):
    net = ring(True)
    with pytest.raises(gl.InputError, match=next(iter(options))):
        gl.estimate(net, m.redundant(gl.power_flow(net)), **options)
