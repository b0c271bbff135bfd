"""`uncertainty(model=True)`, against changed networks and against OpenDSS with wrong records."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._estimation import model_errors
from gridlens._network.network import model_of, network_of
from tests.analysis.coverage import coverage
from tests.diagnosis.wrong_models import Feeder
from tests.estimation import metering as m
from tests.peers import opendss
from tests.taps.networks import FIRST, SECOND, cascade, metered, tap_row, with_spur

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")

TABLES = ("buses", "branches", "loads")


def added_sigmas(result, of):
    """What the model adds, with the columns named as in the result's own table."""
    both, plain = (result.uncertainty(of, model=x).filter(like="_sigma_") for x in (True, False))
    return ((both**2 - plain**2).clip(lower=0) ** 0.5).rename(
        columns=lambda c: c.replace("_sigma", "")
    )


@pytest.mark.parametrize("options", [{}, {"state": "currents"}, {"status_sigma": 0}])
@pytest.mark.parametrize("balanced", [True, False])
def test_the_sigmas_are_those_of_estimates_on_changed_networks(balanced, options):
    net, step = with_spur(cascade(balanced, 7, -3)), 1e-4
    table = m.table(metered(gl.power_flow(net), 1, 4, 6), tap_row(FIRST, 7))
    result = gl.estimate(net, table, tolerance=1e-11, **options)

    def changed(lines=(), tap=0):
        model = model_of(net).copy()
        for name in lines:
            line = model.find(name)
            z, y = (tuple((1 + step) * x for x in own) for own in (line.z_ohm, line.y_siemens))
            model.put(replace(line, z_ohm=z, y_siemens=y))
        other = network_of(model)
        other.set_tap(SECOND, tap * step / 0.00625, winding=1)
        return gl.estimate(other, table, tolerance=1e-11, **options)

    lines = ["line.1_2", "line.3_4", "line.5_6"]
    others = [(0.3, changed(lines)), (0.2 / 12**0.5, changed(tap=1))]
    others += [(0.15, changed([line])) for line in lines]
    for of in TABLES:
        found = added_sigmas(result, of)
        own = getattr(result, of)[found.columns]
        moves = [
            sigma * (getattr(other, of)[found.columns] - own) / step for sigma, other in others
        ]
        expected = sum(move**2 for move in moves) ** 0.5
        assert (expected.max() > 1e-3).all()
        np.testing.assert_allclose(found / expected.max(), expected / expected.max(), atol=2e-3)


def test_a_tap_that_is_read_or_estimated_adds_nothing():
    net = cascade(True, 7, -3)
    table = metered(gl.power_flow(net), 1, 2, 3, 4)
    rows = m.table(table, tap_row(FIRST, 7), tap_row(SECOND, -3))
    unread = gl.estimate(net, rows.assign(value=rows.value.mask(rows.element == SECOND)))
    assert added_sigmas(unread, "buses").vm_pu.iloc[-1] > 0.05
    assert added_sigmas(gl.estimate(net, rows), "buses").vm_pu.max() < 0.02
    estimated = gl.estimate(net, metered(gl.power_flow(net)), taps="estimate")
    assert added_sigmas(estimated, "buses").vm_pu.max() < 0.02


def test_the_default_is_unchanged_and_the_answer_repeats():
    net = gl.cases.load("ieee30")
    table = gl.simulate(gl.power_flow(net), gl.plans.scada(net), seed=1)
    first, second = gl.estimate(net, table), gl.estimate(net, table)
    wider = first.uncertainty(model=True)
    pd.testing.assert_frame_equal(first.uncertainty(), second.uncertainty(), check_exact=True)
    pd.testing.assert_frame_equal(wider, second.uncertainty(model=True), check_exact=True)
    assert (wider.vm_sigma_pu > first.uncertainty().vm_sigma_pu).all()
    with pytest.raises(gl.InputError, match="model must be"):
        first.uncertainty(model="yes")


def test_parameters_that_share_solves_give_nearly_the_exact_sigmas(feeders, tmp_path, monkeypatch):
    script = opendss.freeze(feeders / "LVTestCase/Master.dss", tmp_path / "frozen.dss")
    net, table = gl.read_network(script), opendss.measure(opendss.solve(script))
    monkeypatch.setattr(model_errors, "COMMON_LENGTH_SIGMA", 0)
    monkeypatch.setattr(model_errors, "RATIO_SIGMA", 0)
    shared = added_sigmas(gl.estimate(net, table), "buses").vm_pu
    monkeypatch.setattr(model_errors, "_MOST_SOLVES", 1000)
    exact = added_sigmas(gl.estimate(net, table), "buses").vm_pu
    assert 0 < (shared / exact - 1).abs().max() < 0.15


def test_intervals_hold_when_ratios_and_lengths_are_off(feeders, tmp_path):
    held = coverage(Feeder("13", feeders, tmp_path), 60)
    assert held.loc["buses vm_pu", False] < 0.5
    assert held[True].between(0.9, 0.99).all(), held
