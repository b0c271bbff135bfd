"""`diagnose` on planted errors."""

import platform

import numpy as np
import pytest

import gridlens as gl
from gridlens._estimation.chi_square import chi_square_limit
from tests.diagnosis.studies import network
from tests.estimation import metering as m
from tests.estimation import networks
from tests.peers import matpower

both_tests = pytest.mark.parametrize("test", ["geometric", "residual"])


def spoil(table, errors):
    """Adds errors, in sigmas, to the rows with these ids: their positions from 1."""
    values = table.value.to_numpy().copy()
    for name, sigmas in errors.items():
        values[name - 1] += sigmas * table.sigma.iloc[name - 1]
    return table.assign(value=values)


@pytest.fixture(scope="module")
def ieee30():
    net = gl.cases.load("ieee30")
    table = gl.simulate(gl.power_flow(net), gl.plans.full(net), seed=1)
    return net, table[m.COLUMNS]


@both_tests
def test_clean_readings_give_the_plain_estimate(ieee30, test):
    found = gl.diagnose(*ieee30, test=test)
    assert (found.detected, found.explained, found.cosine) == (False, True, 0)
    assert found.bad_measurements == found.ambiguous == found.wrong_switches == []
    assert found.errors.empty
    assert m.gap(found.result, gl.estimate(*ieee30)) == 0
    assert repr(found) == "No bad reading was detected."


@both_tests
def test_the_answer_agrees_with_estimates_that_lack_the_readings(ieee30, test):
    net, table = ieee30
    planted = {5: 20, 120: -20, 201: 30}
    table = spoil(table, planted)
    found = gl.diagnose(net, table, test=test)
    assert found.bad_measurements == found.errors.id.tolist() == list(planted)
    cleaned = gl.estimate(net, table.drop(index=[4, 119, 200]))
    assert m.gap(found.result, cleaned) < 1e-8
    errors = found.errors
    assert (
        abs(errors.error - errors.sigma * list(planted.values())) < 3 * errors.error_sigma
    ).all()

    with pytest.warns(gl.GridlensWarning):
        whole, one_kept = (gl.estimate(net, table.drop(index=rows)) for rows in ([], [119, 200]))
    for cosine, left in ((found.cosine, cleaned), (errors.cosine_without[0], one_kept)):
        assert cosine**2 == pytest.approx(1 - left.objective / whole.objective, abs=5e-3)
    rise = one_kept.objective - cleaned.objective
    assert (errors.error[0] / errors.error_sigma[0]) ** 2 == pytest.approx(rise, rel=0.01)


@pytest.mark.parametrize("name", ["ieee30", "feeder33", "case118"])
def test_a_reading_multiplied_by_1000(name):
    net = network(name)
    table = gl.simulate(gl.power_flow(net), gl.plans.full(net), seed=1)[m.COLUMNS]
    # A load and a generator on one bus are a critical pair, which another test covers.
    exact = gl.Estimator(net, table)._inner.fit()
    alone = exact.problem.criticality(exact.snapshot).critical_set() < 0
    large = table[alone & (table.value.abs() > 20 * table.sigma)]
    rows = [*large.groupby("kind").head(1).index, *large.sample(3, random_state=0).index]
    for row in rows:
        scaled = table.assign(value=table.value.mask(table.index == row, 1000 * table.value))
        found = gl.diagnose(net, scaled)
        assert found.bad_measurements == [row + 1]
        assert m.gap(found.result, gl.estimate(net, table.drop(index=row))) < 1e-7


@pytest.fixture(params=[True, False], ids=["balanced", "three-phase"])
def spurs(request):
    """Bus 2's load is read many ways, bus 3's in two, and bus 4's in one."""
    net = networks.grid(request.param, "1234", ["12", "13", "14"], "234")
    truth = gl.power_flow(net)
    parts = {
        "voltage": m.pmus(truth, "1"),
        "redundant": m.table(m.loads(truth, "load.2"), m.flows(truth, "line.1_2", terminal=None)),
        "pair": m.loads(truth, "load.3"),
        "twin": m.flows(truth, "line.1_3", terminal=2),
        "critical": m.loads(truth, "load.4"),
    }
    parts["voltage"] = m.table(*[parts["voltage"]] * 3)
    first = dict(zip(parts, np.cumsum([1, *map(len, parts.values())]).tolist(), strict=False))
    return net, m.noisy(m.table(*parts.values())), first


@both_tests
def test_an_error_on_a_redundant_reading_is_identified(spurs, test):
    net, table, first = spurs
    found = gl.diagnose(net, spoil(table, {first["redundant"]: 20}), test=test)
    assert (found.bad_measurements, found.ambiguous) == ([first["redundant"]], [])


@both_tests
def test_an_error_on_one_of_a_critical_pair_is_ambiguous(spurs, test):
    net, table, first = spurs
    with pytest.warns(gl.GridlensWarning, match="cannot be told apart"):
        found = gl.diagnose(net, spoil(table, {first["pair"]: 20}), test=test)
    assert found.detected
    assert found.bad_measurements == []
    assert [sorted(group) for group in found.ambiguous] == [[first["pair"], first["twin"]]]
    assert found.errors.identified.tolist() == [False]
    assert (found.measurements.diagnosis == "ambiguous").sum() == 2


def test_an_error_on_a_critical_reading_is_uncheckable(spurs):
    net, table, first = spurs
    found = gl.diagnose(net, spoil(table, {first["critical"]: 20}))
    assert not found.detected
    assert found.uncheckable == list(range(first["critical"], len(table) + 1))


def test_a_wrong_exact_reading_is_named(ieee30):
    net, table = ieee30
    table = spoil(table, {120: 30})
    table.loc[119, "sigma"] = 0
    assert gl.diagnose(net, table).bad_measurements == [120]


def test_missing_readings_and_limits_are_not_suspects(ieee30):
    net, table = ieee30
    table = spoil(table, {5: 20, 7: 50}).assign(lower=np.nan, upper=np.nan)
    table.loc[6, "sigma"], table.loc[8, "value"] = np.inf, np.nan
    row = table.index[table.element.str.startswith("load") & (table.kind == "p_kw")][0]
    table.loc[row, ["lower", "upper"]] = table.value[row] * np.array([0.5, 1.5])
    found = gl.diagnose(net, table)
    assert (found.bad_measurements, found.uncheckable) == ([5], [])


def test_an_angle_errs_the_short_way_round():
    net = gl.cases.load("ieee30")
    table = gl.simulate(gl.power_flow(net), gl.plans.pmu(net), seed=1)[m.COLUMNS]
    row = table.index[table.kind == "va_deg"][1]
    table.loc[row, "value"] += 350
    errors = gl.diagnose(net, table).errors
    assert errors.id.tolist() == [row + 1]
    assert errors.error[0] == pytest.approx(-10, abs=0.5)


@both_tests
def test_more_errors_than_allowed_are_not_called_explained(ieee30, test):
    net, table = ieee30
    with pytest.warns(gl.GridlensWarning) as caught:
        found = gl.diagnose(net, spoil(table, {5: 20, 120: 20, 201: 20}), max_errors=2, test=test)
    assert (found.explained, len(found.errors)) == (False, 2)
    assert any("do not explain" in str(warning.message) for warning in caught)


def test_sigmas_that_are_too_small_fail_chi_square_and_accuse_nothing(ieee30):
    net, table = ieee30
    with pytest.warns(gl.GridlensWarning):
        found = gl.diagnose(net, table.assign(sigma=table.sigma / 1.5), threshold=6)
    assert (found.detected, found.explained, found.bad_measurements) == (True, False, [])


def test_a_table_in_the_wrong_unit_is_unexplained_and_gets_the_likely_cause():
    net = gl.cases.load("ieee30")
    table = gl.simulate(gl.power_flow(net), gl.plans.scada(net))
    table.loc[table.kind.isin(["p_kw", "q_kvar"]), ["value", "sigma"]] /= 1000
    with pytest.warns(gl.GridlensWarning):
        found = gl.diagnose(net, table)
    assert not found.explained
    assert "1000 times larger" in found.result.warnings[0]


def test_an_unobservable_table_is_refused(ieee30):
    net, table = ieee30
    with pytest.raises(gl.NotObservableError):
        gl.diagnose(net, table[:40])


@pytest.mark.parametrize(
    "option",
    [
        {"test": "lnr"},
        {"threshold": 0},
        {"threshold": np.nan},
        {"threshold": "3"},
        {"max_errors": 0},
        {"max_errors": 1.5},
    ],
)
def test_a_bad_option_is_named(ieee30, option):
    with pytest.raises(gl.InputError, match=next(iter(option))):
        gl.diagnose(*ieee30, **option)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs Linux and glibc")
def test_one_error_among_50_000_hides_from_chi_square_and_is_found_in_little_memory():
    from benchmarks.footprint import forget_the_peak, resident_mb

    net = network("case9241pegase")
    table = m.noisy(matpower.exact_readings("case9241pegase"))
    table = spoil(table, {1000: 20})
    assert len(table) > 50_000
    plain = gl.Estimator(net, table)._inner.fit()
    assert plain.objective < chi_square_limit(plain.degrees_of_freedom)
    forget_the_peak()
    before = resident_mb("VmRSS")
    assert gl.diagnose(net, table).bad_measurements == [1000]
    assert resident_mb("VmHWM") - before < 300
