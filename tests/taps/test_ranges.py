"""Taps and banks at the end of their range, and past it."""

import re
from dataclasses import replace

import numpy as np
import pytest

import gridlens as gl
from tests.estimation import metering as m
from tests.taps.networks import BANK, FIRST, SECOND, cascade, metered, quietly

STEP = 0.00625


def with_ratio(balanced, ratio):
    net = cascade(balanced, 0, -3)
    unit = net._model.find(FIRST)
    near, far = unit.windings
    net._edit().put(replace(unit, windings=(near, replace(far, tap=ratio))))
    return net


def ratios_past_range(result):
    texts = [text for text in result.warnings if "end of its range" in text]
    return {name: float(ratio) for name, ratio in re.findall(r"(\S+) \(([\d.]+)\)", "".join(texts))}


def fits(result):
    return not any("do not fit" in text for text in result.warnings)


@pytest.mark.parametrize("options", [{}, {"method": "huber"}, {"set_points": True}], ids=str)
@pytest.mark.parametrize(("ratio", "end"), [(1.13, 16), (0.88, -16)])
def test_a_ratio_past_the_range_has_no_confidence(balanced, ratio, end, options):
    readings = m.noisy(metered(gl.power_flow(with_ratio(balanced, ratio))))
    with pytest.warns(gl.GridlensWarning):
        result = gl.estimate(cascade(balanced), readings, taps="estimate", **options)
    assert result.taps.position[0] == end
    assert result.taps.confidence[0] < 0.01
    assert ratios_past_range(result) == {FIRST: pytest.approx(ratio, abs=STEP)}
    assert not fits(result)


def test_it_is_doubted_even_where_the_readings_fit():
    truth = gl.power_flow(with_ratio(False, 1.1 + 0.6 * STEP))
    estimator = gl.Estimator(cascade(False), readings := metered(truth), taps="estimate")
    result = quietly(estimator.solve)
    assert fits(result)
    assert list(ratios_past_range(result)) == [FIRST]
    assert result.taps.confidence[0] < 0.01 < 0.9 < result.taps.confidence[1]
    assert quietly(estimator.solve_batch, [readings.value]).doubtful.all()


def test_a_failed_fit_puts_only_a_tap_at_its_end_in_doubt(balanced):
    readings = metered(gl.power_flow(cascade(balanced, 16, -3, steps=0)), sigma=3e-4)
    readings.loc[readings.index[readings.element == "bus.2"][0], "value"] += 0.003
    result = quietly(
        gl.estimate, cascade(balanced), readings, taps="estimate", capacitors="estimate"
    )
    assert not fits(result)
    assert list(ratios_past_range(result)) == [FIRST]
    assert result.taps.confidence[0] <= 0.5
    assert min(result.taps.confidence[1], result.capacitors.confidence[0]) > 0.9


@pytest.mark.parametrize("options", [{}, {"set_points": True}], ids=str)
def test_devices_that_truly_are_at_their_ends_stay_sure(balanced, options):
    exact = metered(gl.power_flow(cascade(balanced, 16, -16, steps=4)), 1, 3, 6, sigma=5e-4)
    estimator = gl.Estimator(
        cascade(balanced), exact, taps="estimate", capacitors="estimate", **options
    )
    for seed in range(20):
        result = estimator.solve(m.noisy(exact, seed).value)
        assert result.taps.position.tolist() == [16, -16]
        assert np.r_[result.taps.confidence, result.capacitors.confidence].min() > 0.95


def test_two_taps_whose_sum_is_past_their_ranges_are_both_doubted(balanced):
    true = with_ratio(balanced, 1.14)
    true.set_tap(SECOND, 16)
    readings = metered(gl.power_flow(true), 1, 6)
    result = quietly(gl.estimate, cascade(balanced), readings, taps="estimate")
    assert list(ratios_past_range(result)) == [FIRST, SECOND]
    assert (result.taps.confidence <= 0.5).all()


def test_a_bank_larger_than_its_record_has_no_confidence(balanced):
    true = cascade(balanced, steps=4)
    true.add_capacitor("unrecorded", 4, 600)
    readings = m.noisy(metered(gl.power_flow(true), 1))
    result = quietly(gl.estimate, cascade(balanced), readings, capacitors="estimate")
    assert result.capacitors.position.tolist() == [4]
    assert result.capacitors.confidence[0] < 0.01
    assert ratios_past_range(result) == {BANK: pytest.approx(1.5, abs=0.1)}
