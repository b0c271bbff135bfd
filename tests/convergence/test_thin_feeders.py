"""Feeders whose loads have no Q reading, or only limits."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import gridlens as gl
from benchmarks.campaigns.feeders import Feeder, combined_options, thin_feeder
from benchmarks.campaigns.judging import Outcome, judge
from tests.estimation import metering as m

HOUSES, OHMS, PER_UNIT = 10, 0.0096 + 0.0024j, 0.06 + 0.015j  # 30 m of cable, on 1 MVA and 400 V


def street():
    net = gl.Network("street", balanced=True)
    for k in range(HOUSES + 1):
        net.add_bus(k, 0.4)
    net.add_source("grid", 0)
    for k in range(1, HOUSES + 1):
        net.add_line(k, k - 1, k, OHMS)
        net.add_load(k, k, p_kw=6, q_kvar=2)
    return net


def street_readings(x):
    """Every voltage, each house's P, and the head's P and Q, from the voltages' two parts."""
    voltage = np.r_[x[0], x[1 : HOUSES + 1] + 1j * x[HOUSES + 1 :]]
    current = -np.diff(voltage) / PER_UNIT
    houses = voltage[1:] * (current - np.r_[current[1:], 0]).conj()
    head = voltage[0] * current[0].conj()
    return np.r_[np.abs(voltage), 1e3 * houses.real, 1e3 * head.real, 1e3 * head.imag]


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
def test_smart_meters_with_no_q_give_scipys_optimum_and_few_alarms():
    net = street()
    truth = gl.power_flow(net)
    active = m.loads(truth, sigma=0.06).query("kind == 'p_kw'")
    exact = m.table(m.voltmeters(truth), active, m.flows(truth, "line.1", sigma=0.6))
    start = np.r_[truth.voltage.real, truth.voltage.imag[1:]]
    np.testing.assert_allclose(street_readings(start), exact.value, atol=1e-6)
    estimator, sigmas, results = gl.Estimator(net, exact), exact.sigma.to_numpy(), []
    for seed in range(20):
        values = m.noisy(exact, seed).value.to_numpy()
        results.append(estimator.solve(values))
        if seed < 5:
            peer = least_squares(
                lambda x, z=values: (street_readings(x) - z) / sigmas, start, method="lm"
            )
            assert results[-1].objective < 2 * peer.cost + 1e-4
    objectives, freedom = np.array([(r.objective, r.degrees_of_freedom) for r in results]).T
    assert 0.5 < objectives.mean() / freedom.mean() < 1.5
    assert not any("do not fit" in text for result in results for text in result.warnings)


@pytest.mark.parametrize(
    ("name", "make", "plan", "seeds"),
    [
        ("37", thin_feeder, "amiPV", range(4)),
        ("123", thin_feeder, "amiPV", range(4)),
        ("123", thin_feeder, "vonly", [4, 5, 7]),
        ("LV", thin_feeder, "amiPV", [0]),
        ("LV", combined_options, "exact+lav", [0]),
        ("ckt5", combined_options, "exact", [0]),
    ],
)
def test_public_feeders_are_solved_with_no_warning(feeders, tmp_path, name, make, plan, seeds):
    feeder = Feeder(name, feeders, tmp_path)
    net = gl.read_network(feeder.path)
    assert {judge(net, make(feeder, plan, seed)).outcome for seed in seeds} == {Outcome.SOLVED}


def test_sigmas_under_exact_limits_add_the_distance_to_the_centred_estimate():
    net = gl.cases.load("feeder33")
    truth = gl.power_flow(net)
    loads = m.loads(truth)
    ranges = loads.assign(lower=0.4 * loads.value, upper=1.5 * loads.value, value=None, sigma=None)
    meters = m.noisy(m.table(m.voltmeters(truth, 33, 17, 32), m.flows(truth, "line.1")))
    readings = pd.concat([meters, ranges.astype({"value": float, "sigma": float})])
    exact, centred = (gl.estimate(net, readings, limits=name) for name in ("exact", "centred"))
    gap = exact.buses.vm_pu - centred.buses.vm_pu
    assert (gap.abs() / centred.uncertainty().vm_sigma_pu).max() > 0.2
    expected = np.hypot(centred.uncertainty().vm_sigma_pu, gap)
    np.testing.assert_allclose(exact.uncertainty().vm_sigma_pu, expected, rtol=0.005)
