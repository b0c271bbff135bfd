"""The kinds `pf` and `i_ka`, against OpenDSS's powers, a dense optimum and noisy runs."""

import warnings

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._measurements.power_factor import from_angle, to_angle
from tests.estimation import metering as m
from tests.estimation.derived import assert_exact_fit, assert_stationary, just_enough

pytestmark = pytest.mark.filterwarnings("error::gridlens.GridlensWarning")

SIGMA = 0.003
# Lagging, leading, unity, close to it on either side, and two that deliver.
POWERS = [300 + 150j, 200 - 120j, 250 + 0j, 150 + 6j, 180 - 9j, -120 + 40j, -90 - 60j]


def factor_of(p, q):
    return np.where(p * q < 0, -1, 1) * np.abs(p) / np.hypot(p, q)


def chain(powers=POWERS):
    """A feeder from bus 0, with a three-phase load or generator at each other bus."""
    net = gl.Network("chain")
    net.add_bus("0", 11)
    net.add_source("grid", "0")
    for k, power in enumerate(map(complex, powers), 1):
        net.add_bus(str(k), 11)
        net.add_line(str(k), str(k - 1), str(k), 0.5 + 0.8j)
        if power.real < 0:
            net.add_generator(str(k), str(k), -power.real, -power.imag)
        else:
            net.add_load(str(k), str(k), power.real, power.imag)
    return net


def plan(truth, at_loads, at_head=()):
    """Voltmeters at the head, and these kinds on each phase of every load and of the first line."""
    loads = truth.loads[~truth.loads.element.str.startswith("vsource")]
    places = list(zip(loads.element, loads.phase, strict=True))
    rows = [(kind, element, None, phase) for kind in at_loads for element, phase in places]
    rows += [(kind, "line.1", 1, phase) for kind in at_head for phase in "abc"]
    rows += [("vm_pu", "bus.0", None, phase) for phase in "abc"]
    return pd.DataFrame(rows, columns=m.COLUMNS[:4]).assign(accuracy_percent=300 * SIGMA)


def readings(net, at_loads, at_head=(), seed=None):
    truth = gl.power_flow(net)
    return truth, gl.simulate(truth, plan(truth, at_loads, at_head), seed or 0, noise=bool(seed))


@pytest.fixture(scope="module")
def factors(town):
    """OpenDSS's power factor at every terminal, load and bus: by phase, and in total."""
    table = town[1].table
    p, q = (table[table.kind == kind] for kind in ("p_kw", "q_kvar"))
    with np.errstate(invalid="ignore"):
        rows = p[m.COLUMNS].assign(kind="pf", value=factor_of(p.value, q.value.to_numpy()))
    return rows[np.hypot(p.value, q.value.to_numpy()) > 1].assign(sigma=SIGMA)


def test_angles_and_power_factors_convert():
    angles = np.deg2rad([0, 60, -60, 120, -120, 180, 420])
    np.testing.assert_allclose(np.abs(from_angle(angles)), [1, 0.5, 0.5, 0.5, 0.5, 1, 0.5])
    assert list(np.sign(from_angle(angles[[1, 2, 3, 4, 6]]))) == [1, -1, -1, 1, 1]
    found = to_angle([1, -1, 1.0002, 0.5, -0.5, 0, np.nan])
    np.testing.assert_allclose(np.rad2deg(found), [0, 0, 0, 60, -60, 90, np.nan])


def test_opendss_values_fit_and_are_simulated(town, factors):
    signed = factors.value.abs().between(1e-9, 1 - 1e-9)  # elsewhere the sign is rounding
    assert_exact_fit(town, factors[signed])
    result = gl.estimate(town[0], pd.concat([just_enough(town[1]), factors]))
    assert result.measurements.residual[result.measurements.kind == "pf"].abs().max() < 1e-6


def test_kiloamperes_fit_and_are_simulated(town):
    rows = town[1].table.query("kind == 'i_a' and value > 1")[m.COLUMNS]
    assert_exact_fit(town, rows.assign(kind="i_ka", value=rows.value / 1e3, sigma=rows.sigma / 1e3))


def test_noisy_values_give_the_optimum_of_the_cosines(town, factors):
    """With small sigmas, the fit of the angles is that of the power factors themselves."""
    enough = just_enough(town[1])
    rows = pd.concat([enough, factors[factors.value.abs().between(0.1, 0.99)]])
    assert_stationary(town[0], rows.assign(sigma=1e-2 * rows.sigma), 0, rel=1e-2)


@pytest.mark.parametrize("at_head", [(), ("p_kw", "pf"), ("s_kva", "pf"), ("i_a", "pf")])
@pytest.mark.parametrize("size", ["p_kw", "s_kva", "i_ka"])
def test_it_gives_q_with_any_size(size, at_head):
    net = chain()
    truth, rows = readings(net, [size, "pf"], at_head)
    assert gl.observability(net, rows).observable
    assert not gl.observability(net, rows[rows.kind != "pf"]).observable
    m.assert_same_state(gl.estimate(net, rows), truth)
    m.assert_same_state(gl.estimate(net, rows.assign(sigma=0.0)), truth, 1e-7, 1e-2)


@pytest.mark.parametrize("size", ["p_kw", "s_kva", "i_a"])
def test_the_head_may_run_backwards(size):
    net = chain([100 + 50j, -600 + 200j])
    truth, rows = readings(net, ["p_kw", "pf"], [size, "pf"])
    m.assert_same_state(gl.estimate(net, rows), truth)


@pytest.mark.parametrize("size", ["p_kw", "s_kva", "i_a"])
def test_other_readings_show_a_load_that_runs_against_its_rating(size):
    powers = [100 + 50j, 300 + 100j]
    truth, rows = readings(chain([powers[0], -powers[1]]), [size, "pf"], ["p_kw", "q_kvar"])
    rows = rows.replace({"element": {"generator.2": "load.2"}})
    assert m.gap(gl.estimate(chain(powers), rows), truth) < 1e-8


def test_a_flow_that_nothing_directs_is_said_to_be_ambiguous():
    net = chain([100 + 50j])
    with pytest.warns(gl.GridlensWarning, match="direction of flow is ambiguous"):
        gl.estimate(net, readings(net, [], ["s_kva", "pf"])[1])


@pytest.mark.parametrize("unity", [1, -1, 1.0002])
def test_unity_has_either_sign(unity):
    net = chain([250, 100])
    truth, rows = readings(net, ["p_kw", "pf"], ["p_kw", "q_kvar"])
    result = gl.estimate(net, rows.assign(value=rows.value.mask(rows.kind == "pf", unity)))
    m.assert_same_state(result, truth)
    assert result.measurements.residual.abs().max() < 3e-4


@pytest.mark.parametrize("others", [["q_kvar"], ["s_kva"], ["i_a"], ["p_kw"], ["p_kw", "q_kvar"]])
@pytest.mark.parametrize("kvar", [300, -300])
def test_zero_is_a_purely_reactive_load(others, kvar):
    net = chain([250 + 80j, 1j * kvar])
    truth, rows = readings(net, [*others, "pf"], ["p_kw", "q_kvar"])
    rows["value"] = rows.value.mask(rows.value.abs() < 1e-6, 0)
    m.assert_same_state(gl.estimate(net, rows), truth)


@pytest.mark.parametrize("shown", [0, 1])
@pytest.mark.parametrize("rated", [0, 200 + 90j])
@pytest.mark.parametrize("others", [["p_kw"], ["s_kva"], ["i_a"], ["p_kw", "q_kvar"]])
def test_idle_loads_spoil_nothing(others, rated, shown):
    net, idle = chain([300 + 150j, rated, 200 - 50j, rated]), chain([300 + 150j, 0, 200 - 50j, 0])
    for at_head, seed in ((), None), (("p_kw", "q_kvar"), None), (("p_kw", "q_kvar"), 1):
        truth, rows = readings(idle, [*others, "pf"], at_head, seed)
        at = rows.element.isin(["load.2", "load.4"])
        rows.loc[at & (rows.kind == "pf"), "value"] = shown
        if rated == 0 and others[0] in ("s_kva", "i_a"):
            rows.loc[at & (rows.kind != "pf"), "value"] = 0
        result = gl.estimate(net, rows)
        assert np.abs(m.drawn(result, "load.4")).max() < (0.2 if seed else 1e-3)
        assert m.gap(result, truth) < (3 * SIGMA if seed else 1e-8)
        assert not (result.measurements.residual.abs() > 5 * result.measurements.sigma).any()


@pytest.mark.parametrize("size", ["p_kw", "s_kva"])
def test_residuals_and_sigmas_are_calibrated(size):
    net = chain()
    truth, exact = readings(net, [size, "pf"], ["p_kw", "pf"])
    flows = m.flows(truth, terminal=2, sigma=0.3)
    rows = m.table(exact, flows)
    estimator, is_factor = gl.Estimator(net, rows), (rows.kind == "pf").to_numpy()
    normalized, errors, objectives = [], [], []
    for seed in range(100):
        values = gl.simulate(truth, rows, seed).value
        assert values[is_factor].abs().max() <= 1
        with warnings.catch_warnings(action="ignore", category=gl.GridlensWarning):
            result = estimator.solve(values.to_numpy())
        normalized.append(result.normalized_residuals().normalized_residual[: len(rows)])
        errors.append(
            (result.loads.q_kvar - truth.loads.q_kvar) / result.uncertainty("loads").q_sigma_kvar
        )
        objectives.append(result.objective / result.degrees_of_freedom)
    spreads = np.sqrt(np.mean(np.square(normalized), axis=0))[is_factor]
    far_from_unity = rows.value[is_factor].abs() < 0.96
    assert spreads[far_from_unity].mean() == pytest.approx(1, abs=0.1)
    assert spreads.min() > 0.6 and spreads.max() < 1.25
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.1)
    assert np.mean(objectives) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("options", [{}, {"method": "huber"}, {"method": "lav"}])
def test_new_values_and_batches_agree_with_fresh_estimates(options):
    net = chain()
    truth, rows = readings(net, ["p_kw", "pf"], ["p_kw", "pf"])
    rows = gl.simulate(truth, m.table(rows, ("pf", "line.6", 1, "b", 0, SIGMA)), noise=False)
    values = np.array([gl.simulate(truth, rows, seed).value for seed in range(12)])
    fresh = [gl.estimate(net, rows.assign(value=row), **options).voltage for row in values]
    estimator, atol = gl.Estimator(net, rows, **options), 1e-5 if options else 1e-7
    np.testing.assert_allclose([estimator.solve(row).voltage for row in values], fresh, atol=atol)
    np.testing.assert_allclose(estimator.solve_batch(values).voltage, fresh, atol=atol)
    assert (gl.monte_carlo(truth, rows, 20, **options).trials.status == "converged").all()


def test_loads_of_very_different_sizes_converge_and_keep_their_direction():
    random = np.random.default_rng(0)
    for size in 4 * ["p_kw", "s_kva", "i_a"]:
        powers = 10 ** random.uniform(-0.5, 2.7, 8) * np.exp(1j * random.uniform(-1, 1, 8))
        truth, rows = readings(chain(powers), [size, "pf"], ["p_kw", "pf"])
        alone = [("pf", f"line.{k}", 1, "a", 0, SIGMA) for k in range(2, 9)]
        rows = gl.simulate(truth, m.table(rows, *alone), noise=False)
        m.assert_same_state(gl.estimate(chain([100 + 40j] * 8), rows), truth)


@pytest.mark.parametrize(("element", "value"), [("load.1", -0.894), ("load.3", 0.8), ("load.2", 1)])
def test_a_wrong_one_is_named(element, value):
    net = chain()
    truth, rows = readings(net, ["p_kw", "pf"], seed=2)
    rows = m.table(rows, m.noisy(m.flows(truth, terminal=None, sigma=0.5)))
    wrong = rows.index[(rows.kind == "pf") & (rows.element == element)][0]
    rows.loc[wrong, "value"] = value
    assert gl.diagnose(net, rows).bad_measurements == [wrong + 1]


@pytest.mark.parametrize("size", ["p_kw", "s_kva", "i_a"])
def test_it_meters_a_load_for_tracking(size):
    """The loads' power factors are unlike their ratings', so limits on Q would spoil the fit."""
    net, real = chain([300 + 30j, 200 + 90j]), chain([300 + 200j, 200 - 60j])
    truth = gl.power_flow_series(real, gl.profiles.daily(24)[:4])
    rows = gl.simulate(truth, plan(truth[0], [size, "pf"]), noise=False)
    series = gl.track(net, rows)
    np.testing.assert_allclose(series.voltage, truth.voltage, atol=1e-7)
    assert "<svg" in gl.report(series).html
    result = gl.estimate(net, rows[rows.time == truth.times[0]], unmetered="ratings")
    assert result.limits.empty and "<svg" in gl.report(result).html


@pytest.mark.parametrize("size", ["p_kw", "s_kva"])
def test_a_total_scales_the_ratings_of_its_phases(size):
    net, real = chain([300 + 100j, 200 + 90j]), chain([300 + 250j, 400 + 60j])
    truth = gl.power_flow(real)
    totals = plan(truth, [size, "pf"])
    totals = totals.assign(phase=totals.phase.where(totals.kind == "vm_pu", "")).drop_duplicates()
    result = gl.estimate(net, gl.simulate(truth, totals, noise=False), unmetered="ratings")
    assert m.gap(result, truth) < 1e-4


@pytest.mark.parametrize(
    ("change", "options", "column", "text"),
    [
        ({"value": -1.2}, {}, "value", "from -1 to 1$"),
        ({"value": 95.0}, {}, "value", "percentage"),
        ({"upper": 1.0}, {}, "upper", "limits"),
        ({"phase": "mean"}, {}, "phase", "only a magnitude"),
        ({}, {"method": "decoupled"}, "kind", "a power factor is neither"),
    ],
)
def test_what_it_cannot_be_is_refused_by_row(change, options, column, text):
    net = gl.cases.load("ieee30")
    rows = gl.simulate(gl.power_flow(net), gl.plans.full(net))[m.COLUMNS]
    extra = m.table(("pf", "bus.30", None, "", 0.9, SIGMA)).assign(**change)
    with pytest.raises(gl.InputError, match=text) as error:
        gl.estimate(net, pd.concat([rows, extra]), **options)
    assert (error.value.row, error.value.column) == (len(rows) + 1, column)


def test_new_values_beyond_unity_are_refused():
    net = chain()
    rows = readings(net, ["pf", "p_kw"])[1]
    estimator, values = gl.Estimator(net, rows), rows.value.mask(rows.index == 1, 95).to_numpy()
    with pytest.raises(gl.InputError, match=r"row 2.*percentage"):
        estimator.solve(values)
    batch = estimator.solve_batch(np.array([rows.value, values]))
    assert list(batch.converged) == [True, False]
