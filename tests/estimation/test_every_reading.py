"""Every kind of reading at every kind of site, against OpenDSS and a dense least squares."""

import warnings

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.estimation import metering as m

POWER, CURRENT, VOLTAGE = ["p_kw", "q_kvar"], ["i_a", "ia_deg"], ["vm_pu", "va_deg"]
FULL_SITES = [
    *("bus", "bus neutral", "wye load", "load to neutral", "delta load", "delta load backwards"),
    *("generator", "vsource", "line end 1", "line end 2", "branch neutral", "capacitor end 1"),
    *("transformer end 1", "transformer end 2", "transformer end 3"),
]
TOTALS = ["bus", "load", "generator", "vsource", "line", "transformer", "capacitor"]
GROUPS = [
    *((site, kinds) for site in FULL_SITES for kinds in (POWER, CURRENT, ["i_a"], VOLTAGE)),
    *((f"{site} total", POWER) for site in TOTALS),
    *((site, VOLTAGE) for site in ("line to line", "line to neutral")),
]
each_group = pytest.mark.parametrize(
    ("site", "kinds"), GROUPS, ids=[f"{site}: {' '.join(kinds)}" for site, kinds in GROUPS]
)


def pick(meters, sites, kinds):
    rows = meters.table[meters.table.site.isin(sites) & meters.table.kind.isin(kinds)]
    assert len(rows)
    return rows


def forecasts(meters, source=VOLTAGE):
    """Just enough: the source's voltage, and each load phase's power to a tenth."""
    loads = pick(meters, ["wye load", "load to neutral", "delta load", "generator"], POWER)
    head = pick(meters, ["bus"], source).query("element == 'bus.s'")
    return pd.concat([head, loads.assign(sigma=10 * loads.sigma)])


def reference(meters, rows):
    """The source's angles as gridlens holds them when no angle is read."""
    held = pick(meters, ["bus"], ["va_deg"]).query("element == 'bus.s'")
    return pd.concat([rows, held.assign(value=[17, -103, 137], sigma=0.0)])


def worst_miss(result, rows):
    """In sigmas. An angle's estimate may be a whole turn from its value, and its residual not."""
    assert result.measurements.estimate.notna().all()
    return np.abs(result.measurements.residual.to_numpy() / rows.sigma.to_numpy()).max()


def assert_optimal(town, rows, dense_rows=None):
    net, meters = town
    with warnings.catch_warnings(action="ignore", category=gl.GridlensWarning):
        result = gl.estimate(net, rows)
    voltage, objective = meters.estimate(rows if dense_rows is None else dense_rows)
    assert result.objective == pytest.approx(objective, rel=1e-5, abs=1e-6)
    assert m.gap(result, voltage) < 1e-7
    return result


def test_all_readings_together_in_every_unit(town):
    net, meters = town
    result = gl.estimate(net, meters.table)
    assert list(zip(result.buses.bus, result.buses.phase, strict=True)) == list(meters.nodes)
    assert m.gap(result, meters.voltage) < 1e-8
    assert worst_miss(result, meters.table) < 1e-4


def test_missing_readings_are_estimated_all_the_same(town):
    net, meters = town
    rows = pd.concat([forecasts(meters), meters.table.assign(value=np.nan)])
    found = gl.estimate(net, rows).measurements.estimate.to_numpy()[-len(meters.table) :]
    assert np.abs((found - meters.table.value) / meters.table.sigma).max(skipna=False) < 1e-4


@each_group
def test_exact_values_leave_no_residual(town, site, kinds):
    net, meters = town
    rows = pd.concat([forecasts(meters), pick(meters, [site], kinds)])
    result = gl.estimate(net, rows)
    assert m.gap(result, meters.voltage) < 1e-8
    assert worst_miss(result, rows) < 1e-4
    assert result.degrees_of_freedom == len(rows) - len(forecasts(meters))


@each_group
def test_noisy_values_give_the_least_squares(town, site, kinds):
    meters = town[1]
    assert_optimal(town, m.noisy(pd.concat([forecasts(meters), pick(meters, [site], kinds)])))


@each_group
def test_a_sigma_of_zero_is_met_and_the_rest_fitted(town, site, kinds):
    meters = town[1]
    group = pick(meters, [site], kinds)
    group = group[group.value.abs() > 1e-6]  # a capacitor's P constrains nothing
    exact = group.iloc[: len(kinds)].assign(sigma=0.0)
    result = assert_optimal(town, pd.concat([m.noisy(forecasts(meters)), exact]))
    missed = result.measurements.residual.to_numpy()[-len(exact) :]
    assert np.abs(missed / group.sigma.iloc[: len(kinds)]).max() < 1e-4


@each_group
def test_exact_readings_that_repeat_each_other_are_no_contradiction(town, site, kinds):
    net, meters = town
    group = pick(meters, [site], kinds)
    rows = pd.concat([forecasts(meters), group, group])
    own = gl.estimate(net, rows).measurements.estimate.to_numpy()
    sigma = np.where(np.arange(len(rows)) < len(forecasts(meters)), rows.sigma, 0)
    assert m.gap(gl.estimate(net, rows.assign(value=own, sigma=sigma)), meters.voltage) < 1e-7


@pytest.mark.parametrize("seed", range(8))
def test_a_random_mix_of_readings(town, seed):
    meters = town[1]
    extra = meters.table.sample(60, random_state=seed)
    assert_optimal(town, m.noisy(pd.concat([forecasts(meters), extra]), seed))


@pytest.mark.parametrize("seed", range(4))
def test_with_no_angle_read_the_source_is_the_reference(town, seed):
    meters = town[1]
    extra = meters.table.query("kind not in ('va_deg', 'ia_deg')").sample(60, random_state=seed)
    rows = m.noisy(pd.concat([forecasts(meters, ["vm_pu"]), extra]), seed)
    assert_optimal(town, rows, reference(meters, rows))


@pytest.mark.parametrize("site", ["line end 1", "wye load", "vsource", "bus"])
@pytest.mark.parametrize("turn", [0, 100, -170])
def test_current_angles_alone_give_the_reference(town, site, turn):
    net, meters = town
    rows = pd.concat([forecasts(meters, ["vm_pu"]), pick(meters, [site], CURRENT)])
    rows = rows.assign(value=rows.value + turn * (rows.kind == "ia_deg"))
    assert m.gap(gl.estimate(net, rows), meters.voltage * np.exp(1j * np.deg2rad(turn))) < 1e-7


@pytest.mark.parametrize("seed", range(8))
def test_weights_over_twelve_decades(town, seed):
    net, meters = town
    rows = pd.concat([forecasts(meters), meters.table.sample(60, random_state=seed)])
    rows = rows.assign(
        sigma=rows.sigma * 10 ** np.random.default_rng(seed).uniform(-6, 0, len(rows))
    )
    assert m.gap(gl.estimate(net, rows), meters.voltage) < 1e-7
    voltage, _ = meters.estimate(m.noisy(rows, seed))
    with warnings.catch_warnings(action="ignore", category=gl.GridlensWarning):
        assert m.gap(gl.estimate(net, m.noisy(rows, seed)), voltage) < 1e-7


@pytest.mark.parametrize("factor", [1e-6, 1e-3, 1e3, 1e6])
def test_scaling_every_sigma_leaves_the_estimate(town, factor):
    net, meters = town
    rows = m.noisy(pd.concat([forecasts(meters), meters.table.sample(60, random_state=0)]))
    expected = gl.estimate(net, rows)
    with warnings.catch_warnings(action="ignore", category=gl.GridlensWarning):
        result = gl.estimate(net, rows.assign(sigma=rows.sigma * factor))
    assert m.gap(result, expected) < 1e-7
    assert result.objective * factor**2 == pytest.approx(expected.objective, rel=1e-5)


def test_a_result_fed_back_leaves_no_residual(town):
    net, meters = town
    first = gl.estimate(net, m.noisy(meters.table))
    rows = m.table(
        m.pmus(first),
        m.injections(first),
        m.loads(first, *first.loads.element),
        m.flows(first, terminal=None),
        m.ammeters(first, terminal=None),
        first.measurements.assign(value=first.measurements.estimate),
    )
    again = gl.estimate(net, rows)
    assert worst_miss(again, rows) < 1e-5
    m.assert_same_state(again, first)


def test_the_objective_is_the_sum_over_the_table(town):
    net, meters = town
    result = gl.estimate(net, m.noisy(meters.table))
    rows = result.measurements
    assert result.objective == pytest.approx(((rows.residual / rows.sigma) ** 2).sum())
    assert result.degrees_of_freedom == len(rows) - len(forecasts(meters))


@pytest.mark.parametrize("site", FULL_SITES)
@pytest.mark.parametrize("kind", ["p_kw", "q_kvar", "ia_deg", "va_deg"])
def test_half_a_pair_gives_the_least_squares(town, site, kind):
    meters = town[1]
    assert_optimal(town, m.noisy(pd.concat([forecasts(meters), pick(meters, [site], [kind])[:2]])))


@pytest.mark.parametrize("load", ["wye", "delta", "across", "flats", "stove", "y"])
@pytest.mark.parametrize("left", [[], ["p_kw"], ["q_kvar"]], ids=["nothing", "P", "Q"])
def test_a_load_with_little_or_nothing_read_follows_from_the_rest(town, load, left):
    meters = town[1]
    rows = forecasts(meters)
    rows = rows[(rows.element != f"load.{load}") | rows.kind.isin(left)]
    around = pick(meters, ["line end 1", "transformer end 2", "transformer end 3"], POWER)
    if load == "delta" and not left:  # what circles inside a delta shows nowhere else
        around = pd.concat([around, pick(meters, ["delta load"], POWER)[:2]])
    assert_optimal(town, m.noisy(pd.concat([rows, around])))
