"""Estimated taps, against power flows of networks that have the true ones compiled in."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.estimation import metering as m
from tests.taps.networks import FIRST, SECOND, cascade, metered, quietly, tap_row, with_spur

STEP = 0.00625


@pytest.fixture
def truth(balanced):
    return gl.power_flow(cascade(balanced, 7, -3))


def estimate(balanced, readings, **options):
    return gl.estimate(cascade(balanced), readings, **{"taps": "estimate"} | options)


@pytest.mark.parametrize("taps", [(7, -3), (16, 16), (-16, 0), (0, 0)])
def test_taps_are_recovered_from_neutral(balanced, taps):
    truth = gl.power_flow(cascade(balanced, *taps))
    result = estimate(balanced, metered(truth, 1, 3, 6))
    assert result.taps.position.tolist() == list(taps)
    assert result.taps.ratio.tolist() == pytest.approx(1 + STEP * np.array(taps), abs=1e-6)
    assert result.taps.status.tolist() == ["estimated"] * 2
    m.assert_same_state(result, truth)


@pytest.mark.parametrize(
    "options", [{}, {"state": "currents"}, {"status_sigma": 0}, {"set_points": True}], ids=str
)
def test_sure_taps_give_the_estimate_that_knows_them(balanced, options):
    known = with_spur(cascade(balanced, 7, -3))
    readings = m.noisy(metered(gl.power_flow(known), sigma=1e-4))
    result = gl.estimate(with_spur(cascade(balanced)), readings, taps="estimate", **options)
    expected = gl.estimate(known, readings, status_sigma=options.get("status_sigma"))
    m.assert_same_state(result, expected)
    assert result.objective == pytest.approx(expected.objective)
    assert result.degrees_of_freedom == expected.degrees_of_freedom
    for table in (
        lambda r: r.measurements,
        lambda r: r.uncertainty(),
        lambda r: r.uncertainty("branches"),
        lambda r: r.normalized_residuals(),
    ):
        pd.testing.assert_frame_equal(table(result), table(expected), rtol=1e-3, atol=1e-5)
    for name in ("entry_weight", "shunt_value"):
        ours, theirs = (getattr(r._inner.circuit.stamps, name) for r in (result, expected))
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_the_choice_and_its_confidence_match_a_search_of_all_neighbours():
    truth = gl.power_flow(cascade(True, 7, -3))
    exact = metered(truth, 1, 3, 6, sigma=0.004)
    grid = np.array(list(product(range(1, 12), range(-7, 4))))
    fixed = [gl.Estimator(cascade(True, *taps), exact) for taps in grid]
    estimator = gl.Estimator(cascade(True), exact, taps="estimate")
    for seed in range(2, 5):
        values = m.noisy(exact, seed).value
        objectives = np.array([quietly(each.solve, values).objective for each in fixed])
        taps = estimator.solve(values).taps
        assert taps.position.tolist() == grid[objectives.argmin()].tolist()
        weights = np.exp(-objectives / 2) / np.exp(-objectives / 2).sum()
        expected = weights @ (grid == taps.position.to_numpy())
        assert taps.confidence.tolist() == pytest.approx(expected, abs=0.003)
        assert expected.max() < 0.8


def test_sigmas_match_the_scatter_of_ratios_and_voltages():
    truth = gl.power_flow(cascade(True, 7, -3))
    exact = metered(truth, 1, 3, 6, sigma=0.005)
    estimator = gl.Estimator(cascade(True), exact, taps="estimate")
    results = [quietly(estimator.solve, m.noisy(exact, seed).value) for seed in range(150)]
    ratios = np.array([result.taps.ratio for result in results])
    assert ratios.std(axis=0) == pytest.approx(results[0].taps.sigma.to_numpy(), rel=0.15)
    errors = np.abs([result.voltage for result in results]) - np.abs(truth.voltage)
    claimed = np.array([result.uncertainty().vm_sigma_pu for result in results[:10]])
    assert errors.std(axis=0) == pytest.approx(claimed.mean(axis=0), rel=0.2)


def test_a_tap_with_nothing_read_behind_it_stays_and_says_so(balanced, truth):
    readings = m.noisy(metered(truth, 1, 3))
    with pytest.warns(gl.GridlensWarning, match=f"position of {SECOND}, so"):
        result = gl.estimate(cascade(balanced, 0, 2), readings, taps="estimate")
    assert result.taps.position.tolist() == [7, 2]
    assert result.taps.status.tolist() == ["estimated", "undetermined"]
    assert result.taps.confidence[1] < 0.1
    expected = gl.estimate(cascade(balanced, 7, 2), readings)
    m.assert_same_state(result, expected)
    assert result.degrees_of_freedom == expected.degrees_of_freedom
    sigmas = result.uncertainty().groupby("bus").vm_sigma_pu.max()
    assert sigmas["4"] < 0.002
    assert 0.04 < sigmas["6"] < 0.1


def test_two_taps_seen_only_together_are_both_undetermined_and_still_fit(balanced, truth):
    result = quietly(estimate, balanced, m.table(m.voltmeters(truth, 1, 6), m.loads(truth)))
    assert result.taps.status.tolist() == ["undetermined"] * 2
    assert sorted(result.taps.position) == [0, 4]
    assert len(result.warnings) == 1


def test_no_tap_makes_a_network_observable(balanced, truth):
    with pytest.raises(gl.NotObservableError):
        estimate(balanced, m.loads(truth), set_points=True)


def test_the_observable_part_has_its_tap(balanced, truth):
    readings = m.table(
        m.voltmeters(truth, 1, 3, sigma=1e-3), m.loads(truth, "load.2"), m.flows(truth, "line.1_2")
    )
    result = quietly(estimate, balanced, readings, unobservable="mark")
    assert result.taps.position.tolist() == [7, 0]
    assert result.taps.status.tolist() == ["estimated", "undetermined"]
    seen = result.buses.observable
    assert set(result.buses.bus[~seen]) == {"5", "6"}
    assert np.abs(result.voltage - truth.voltage)[seen].max() < 1e-8
    assert len(result.measurements) == len(readings)


def test_only_the_taps_named_move(balanced, truth):
    net = cascade(balanced, 7, 0)
    for name in (SECOND.upper(), "regcontrol.second"):
        taps = gl.estimate(net, metered(truth, 1, 6), taps=[name]).taps
        assert taps.position.tolist() == [7, -3]
        assert taps.status.tolist() == ["held", "estimated"]


@pytest.mark.parametrize("sigma", [None, 0])
def test_an_exact_row_holds_its_tap_with_no_new_analysis(balanced, truth, sigma):
    readings = m.table(metered(truth, 1, 6), tap_row(FIRST, 7, sigma))
    estimator = gl.Estimator(cascade(balanced), readings, taps="estimate")
    result = estimator.solve()
    assert result.taps.status.tolist() == ["given", "estimated"]
    m.assert_same_state(result, truth)
    expected = gl.estimate(cascade(balanced, 0, -3), readings)
    assert result.degrees_of_freedom == expected.degrees_of_freedom
    assert result.measurements.residual.iloc[-1] == pytest.approx(0, abs=1e-6)
    other = estimator.solve(np.append(readings.value[:-1], 5))
    assert other.taps.position.tolist() == [5, -1]
    assert other._inner.problem.workspace.core is result._inner.problem.workspace.core
    with pytest.raises(gl.InputError, match="position 17 is outside -16 to 16"):
        estimator.solve(np.append(readings.value[:-1], 17))


def test_a_row_with_a_sigma_is_weighed_like_any_reading(balanced, truth):
    alone = estimate(balanced, m.table(metered(truth, 1, 3), tap_row(SECOND, -3, 0.4))).taps
    assert alone.position.tolist() == [7, -3]
    assert alone.sigma[1] == pytest.approx(0.4 * STEP, rel=0.01)
    readings = metered(truth, sigma=1e-4)
    result = estimate(balanced, m.table(readings, tap_row(SECOND, -1, 1)))
    assert result.measurements.iloc[-1][["estimate", "residual"]].tolist() == pytest.approx([-3, 2])
    assert result.objective == pytest.approx(4)
    assert result.degrees_of_freedom == estimate(balanced, readings).degrees_of_freedom + 1


@pytest.mark.parametrize("set_point", [117, 124, 140])
def test_set_points_place_taps_that_no_meter_sees(balanced, set_point):
    """At 140 V the first regulator is at the end of its range, and out of its band."""
    net = cascade(balanced, set_point_v=set_point)
    truth = gl.power_flow(net, regulators=True)
    readings = m.table(m.voltmeters(truth, 1, sigma=1e-3), m.loads(truth))
    result = gl.estimate(net, readings, taps="estimate", set_points=True)
    assert (truth.taps.position[0] == 16) == (set_point == 140)
    assert np.abs(result.taps.position - truth.taps.position).max() <= 1
    assert m.gap(result, truth) < 1.2 * STEP
    assert result.objective == pytest.approx(0, abs=1e-9)
    assert result.degrees_of_freedom == 0


def test_readings_overrule_a_set_point(balanced):
    truth = gl.power_flow(cascade(balanced, -8, 2))
    result = estimate(balanced, metered(truth, 1, 3, 6, sigma=0.004), set_points=True)
    assert result.taps.position.tolist() == [-8, 2]


def test_a_ratio_beyond_the_range_stops_at_its_end(balanced):
    truth = gl.power_flow(cascade(balanced, 16, 0))
    readings = metered(truth, 1, 3, 6)
    readings.loc[readings.element.isin(["bus.3", "bus.6"]), "value"] *= 1.03
    with pytest.warns(gl.GridlensWarning) as caught:
        taps = estimate(balanced, readings).taps
    assert "end of its range" in str(caught[0].message)
    assert "do not fit" in str(caught[1].message)
    assert taps.position[0] == 16
    assert taps.ratio[0] == pytest.approx(1.1)


def test_exact_readings(balanced, truth):
    result = estimate(balanced, metered(truth, 1, 3, 6).assign(sigma=0.0))
    assert result.taps.confidence.tolist() == [1, 1]
    m.assert_same_state(result, truth, pu=1e-7, kw=0.01)


@pytest.mark.parametrize("method", ["lav", "huber"])
def test_a_robust_method_is_not_led_to_a_wrong_tap(balanced, truth, method):
    readings = metered(truth, 1, 2, 3, 4, 5, 6)
    readings = m.table(readings, m.voltmeters(truth, 6, sigma=1e-3))
    readings.loc[len(readings) - 1, "value"] += 0.1
    assert quietly(estimate, balanced, readings).taps.position[1] != -3
    assert quietly(estimate, balanced, readings, method=method).taps.position.tolist() == [7, -3]


@pytest.mark.parametrize("options", [{}, {"limits": "exact"}, {"relax_limits": True}], ids=str)
def test_limits_in_place_of_load_readings(balanced, truth, options):
    loads = m.loads(truth)
    ranges = loads.assign(lower=0.9 * loads.value, upper=1.15 * loads.value, value=np.nan)
    readings = pd.concat(
        [m.voltmeters(truth, 1, 3, 5, sigma=5e-4), m.flows(truth, "line.1_2"), ranges]
    )
    result = estimate(balanced, readings, **options)
    expected = gl.estimate(cascade(balanced, 7, -3), readings, **options)
    assert result.taps.position.tolist() == [7, -3]
    assert result.limits.estimate.between(result.limits.lower, result.limits.upper).all()
    assert m.gap(result, expected) < (1e-3 if "limits" in options else 1e-7)


@pytest.mark.parametrize("opened", ["line.3_4", "line.cut"])
def test_a_dead_regulator_stays_with_no_warning(balanced, opened):
    def network(*taps):
        net = cascade(balanced, *taps)
        if opened == "line.cut":
            net.set_closed("line.3_4", False)
            net.add_switch("cut", 3, 4)
        return net

    dark = network(7, 5)
    dark.set_closed(opened, False)
    truth = gl.power_flow(dark)
    rows = ("closed", opened, None, "", 0, None), tap_row(SECOND, 4, 1)
    readings = m.table(m.voltmeters(truth, 1, 3), m.loads(truth, "load.2"), *rows)
    result = gl.estimate(network(0, 5), readings, taps="estimate", capacitors="estimate")
    assert result.taps.position.tolist() == [7, 5]
    assert result.taps.status.tolist() == ["estimated", "undetermined"]
    assert result.degrees_of_freedom == gl.estimate(dark, readings[:-2]).degrees_of_freedom
    m.assert_same_state(result, truth)


def test_a_flat_start_forgets_and_a_warm_one_remembers(balanced, truth):
    readings = m.noisy(metered(truth, 1, 3, 6))
    blind = readings.value.mask(readings.element == "bus.6")
    estimator = gl.Estimator(cascade(balanced), readings, taps="estimate")
    fresh = quietly(estimator.solve, blind)
    estimator.solve()
    assert quietly(estimator.solve, blind, start="previous").taps.position.tolist() == [7, -3]
    again = quietly(estimator.solve, blind)
    assert again.taps.position.tolist() == [7, 0]
    np.testing.assert_array_equal(again.voltage, fresh.voltage)


def test_the_ratios_of_per_unit_branches_have_no_steps():
    net = gl.cases.load("ieee30")
    truth = gl.power_flow(net)
    ratios = {b.name: b.ratio for b in net._model.elements.values() if getattr(b, "ratio", 1) != 1}
    readings, stale = gl.simulate(truth, gl.plans.full(net), seed=1), net.copy()
    for name in ratios:
        stale._edit().put(replace(net._model.find(name), ratio=1.0))
    result = gl.estimate(stale, readings, taps=list(ratios))
    taps = result.taps
    assert taps.element.tolist() == list(ratios) != []
    assert taps.position.isna().all()
    assert ((taps.ratio - list(ratios.values())).abs() < 3 * taps.sigma).all()
    assert taps.sigma.max() < 0.002
    known = gl.estimate(net, readings)
    assert result.degrees_of_freedom == known.degrees_of_freedom - len(ratios)
    assert 0 < known.objective - result.objective < 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"taps": "yes"}, "taps must be 'hold', 'estimate' or a list"),
        ({"taps": True}, "taps must be"),
        ({"capacitors": [3]}, "capacitors must be"),
        ({"taps": ["transformer.none"]}, "taps: the network has no element transformer.none"),
        ({"taps": ["line.1_2"]}, "line.1_2 has no tap changer"),
        ({"capacitors": [FIRST]}, "is not a shunt bank"),
        ({"set_points": True}, "need taps='estimate'"),
        ({"taps": "estimate", "set_points": "no"}, "True or False"),
    ],
)
def test_bad_options(options, message):
    net = cascade(True)
    with pytest.raises(gl.InputError, match=message):
        gl.estimate(net, metered(gl.power_flow(net)), **options)


def test_subsystems_refuse_to_estimate_taps():
    net = cascade(True)
    with pytest.raises(gl.InputError, match="subsystems hold their taps"):
        gl.SubsystemEstimator(net, metered(gl.power_flow(net)), taps="estimate")


def test_a_network_with_no_regulator_is_estimated_as_usual():
    net = gl.cases.load("feeder33")
    readings = gl.simulate(gl.power_flow(net), gl.plans.hybrid(net))
    result = gl.estimate(net, readings, taps="estimate", capacitors="estimate")
    assert result.taps.empty
    assert result.capacitors.empty
    assert m.gap(result, gl.estimate(net, readings)) == 0
