"""The phase `mean`, against OpenDSS's magnitudes and a dense optimum."""

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.estimation import metering as m
from tests.estimation.derived import (
    apparent_powers,
    assert_exact_fit,
    assert_stationary,
    just_enough,
)


@pytest.fixture(scope="module")
def means(town):
    """The mean over its phases of each voltage, current and apparent power that OpenDSS gives."""
    table = town[1].table
    table = table[~table.site.isin(["line to line", "line to neutral"])]
    table = table[~table.phase.isin(["", "n"])]
    rows = pd.concat([table[table.kind.isin(["vm_pu", "vm_kv", "i_a"])], apparent_powers(table)])
    # A phase that carries nothing has no row of its flow, but it has one of its voltage.
    place = ["element", "terminal"]
    phases = rows[rows.kind == "vm_pu"].groupby(place, dropna=False).size().rename("phases")
    rows = rows.groupby(["kind", *place], dropna=False).value.sum().reset_index()
    rows = rows.merge(phases.reset_index()).eval("value = value / phases").query("value > 1e-2")
    assert {*rows.phases} >= {1, 3}
    return rows.assign(phase="mean", sigma=0.01 * rows.value)[m.COLUMNS]


def test_exact_values_fit_and_are_simulated(town, means):
    assert_exact_fit(town, means)


@pytest.mark.parametrize("seed", range(3))
def test_noisy_values_give_the_optimum(town, means, seed):
    assert_stationary(town[0], pd.concat([just_enough(town[1]), means]), seed)


def test_a_batch_gives_what_lone_solves_do(town, means):
    rows = pd.concat([just_enough(town[1]), means[means.kind == "vm_pu"]])
    values = np.random.default_rng(0).normal(rows.value, rows.sigma / 2, (20, len(rows)))
    estimator = gl.Estimator(town[0], rows)
    alone = [estimator.solve(row).voltage for row in values]
    np.testing.assert_allclose(estimator.solve_batch(values).voltage, alone, atol=1e-7)


def test_a_mean_determines_one_phase_and_no_more():
    net = gl.cases.load("feeder33")
    truth = gl.power_flow(net)
    head, loads = m.voltmeters(truth, 33), m.loads(truth)
    at_head, at_end = (
        ("vm_pu", f"bus.{bus}", None, "mean", m.voltmeters(truth, bus).value.mean(), 0.002)
        for bus in (33, 17)
    )
    assert m.gap(gl.estimate(net, m.table(head[:2], at_end, loads)), truth.voltage) < 1e-8
    assert not gl.observability(net, m.table(head[:1], at_head, at_end, loads)).observable


def test_an_open_phase_counts_as_zero():
    net = gl.cases.load("feeder33")
    truth = gl.power_flow(net)
    amps = truth.branches.query("element == 'line.16_17' and terminal == 1").i_a
    plan = m.table(
        ("closed", "line.16_17", None, "a", 0, 0), m.voltmeters(truth, 33), m.loads(truth)
    )
    plan = plan[(plan.element != "load.17") | (plan.phase != "a")]
    ammeter = ("i_a", "line.16_17", 1, "mean", np.nan, 1.0)
    found = gl.estimate(net, m.table(plan, ammeter)).measurements.estimate.iloc[-1]
    assert found == pytest.approx(amps.iloc[1:].sum() / 3, rel=1e-6)


def test_a_balanced_network_has_three_equal_phases():
    net = gl.cases.load("ieee30")
    truth = gl.power_flow(net)
    whole = m.table(("vm_pu", "bus.30", None, "", 0, 1), ("s_kva", "bus.30", None, "", 0, 1))
    plan = pd.concat([whole, whole.assign(phase="mean")]).drop(columns="value")
    voltage, power, *means = gl.simulate(truth, plan, noise=False).value
    assert means == pytest.approx([voltage, power / 3])
    rows = gl.simulate(truth, gl.plans.full(net), noise=False)
    rows.loc[rows.kind == "vm_pu", "phase"] = "mean"
    assert m.gap(gl.estimate(net, rows, method="decoupled"), truth.voltage) < 1e-6


@pytest.mark.parametrize("kind", ["p_kw", "va_deg", "closed"])
def test_only_a_magnitude_has_one(kind):
    row = m.table((kind, "line.16_17", 1, "Mean", 1.0, 1.0))
    with pytest.raises(gl.InputError, match="row 1, column 'phase': only a magnitude"):
        gl.estimate(gl.cases.load("feeder33"), row)
