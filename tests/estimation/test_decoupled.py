"""The fast decoupled method, against PYPOWER, a dense textbook version and full least squares."""

import pickle
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from pypower.api import ext2int, makeYbus
from pypower.idx_brch import BR_R, BR_X, F_BUS, T_BUS
from pypower.idx_bus import VA, VM

import gridlens as gl
from tests.estimation import metering as m
from tests.estimation import test_random_networks as random_networks
from tests.estimation import test_switches as switches
from tests.estimation.networks import KV, add_load, chain, grid, ring
from tests.peers import matpower

FEEDERS = ["case33bw", "case69", "case141"]
decoupled = partial(gl.estimate, method="decoupled")
quietly = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


@cache
def metered(name):
    net = gl.read_network(matpower.path(name))
    return net, gl.simulate(gl.power_flow(net), gl.plans.scada(net), seed=0)


@pytest.mark.parametrize("name", ["case14", "case89pegase", "case300", "case16ci", *FEEDERS])
def test_readings_with_no_noise_give_pypowers_state(name):
    result, bus = decoupled(metered(name)[0], matpower.exact_readings(name)), matpower.solved(name)
    assert m.gap(result, bus["bus"][:, VM] * np.exp(1j * np.deg2rad(bus["bus"][:, VA]))) < 1e-8


def test_the_base_angle_is_the_papers_on_its_feeder_and_zero_on_a_grid():
    assert decoupled(*metered("case141")).base_angle_deg == pytest.approx(47.26, abs=0.005)
    assert decoupled(*metered("case141"), base_angle_deg=40).base_angle_deg == pytest.approx(40)
    assert decoupled(*metered("case300")).base_angle_deg == 0
    assert gl.estimate(*metered("case14")).base_angle_deg is None


@pytest.mark.parametrize("name", FEEDERS)
def test_the_complex_base_saves_iterations(name):
    turned, real = decoupled(*metered(name)), decoupled(*metered(name), base_angle_deg=0)
    assert turned.iterations < 10
    assert real.iterations >= turned.iterations + 3


@quietly
@pytest.mark.parametrize("degrees", [0, 25, 60])
def test_against_a_dense_version_with_turned_covariances(degrees):
    """Each bus but the source draws something, so every balance is a reading."""
    net, case = metered("case33bw")[0], ext2int(matpower.solved("case33bw"))
    branch, size, rng = case["branch"], len(case["bus"]), np.random.default_rng(degrees)
    y_bus, y_from, _ = makeYbus(case["baseMVA"], case["bus"], branch)
    start, end = (np.eye(size)[branch[:, k].astype(int)] for k in (F_BUS, T_BUS))
    at, currents = np.vstack([np.eye(size), start]), np.vstack([-y_bus.toarray(), y_from.toarray()])
    exact = matpower.exact_readings("case33bw")
    table = m.noisy(exact.assign(sigma=2e-3 * rng.uniform(0.3, 3, len(exact))))
    volts, p, q = (table[table.kind == kind] for kind in ("vm_pu", "p_mw", "q_mvar"))

    turn = np.exp(1j * np.deg2rad(degrees))
    read = (p.value.to_numpy() + 1j * q.value.to_numpy()) / case["baseMVA"]
    rotation = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]])
    sigmas = np.stack([p.sigma, q.sigma]) / case["baseMVA"]
    variances = np.einsum("ij,jk,ij->ik", rotation, sigmas**2, rotation)
    z = (branch[:, BR_R] + 1j * branch[:, BR_X]) * turn

    def step(susceptance, residuals, variance, own_slopes, own_residuals, own_sigmas):
        flows = susceptance[:, None] * (start - end)
        slopes = np.vstack([-(start - end).T @ flows, flows, own_slopes])
        weight = 1 / np.r_[np.sqrt(variance), own_sigmas]
        return np.linalg.lstsq(slopes * weight[:, None], np.r_[residuals, own_residuals] * weight)[
            0
        ]

    def misses(v):
        return turn * (read - (at @ v) * (currents @ v).conj()) / np.abs(at @ v) ** 2

    v, own = np.ones(size, complex), np.eye(size)
    for _ in range(30):
        v *= np.exp(1j * step(-(1 / z).imag, misses(v).real, variances[0], own[0], 0, 1e-3))
        v *= 1 + step(
            1 / z.imag, misses(v).imag, variances[1], own, volts.value / abs(v) - 1, volts.sigma
        )
    result = decoupled(net, table, base_angle_deg=degrees, tolerance=1e-11)
    assert m.gap(result, v) < 1e-9 < 1e-6 < m.gap(result, gl.estimate(net, table))


@pytest.mark.parametrize("name", ["case30", "case300", *FEEDERS])
def test_it_is_close_to_least_squares(name):
    result, full = decoupled(*metered(name)), gl.estimate(*metered(name))
    assert result.degrees_of_freedom == full.degrees_of_freedom
    assert 0 < result.objective - full.objective < 0.01 * 2 * len(full.voltage)
    rows = result.measurements
    assert result.objective == pytest.approx(((rows.residual / rows.sigma) ** 2).sum())
    found, wanted = (each.normalized_residuals().normalized_residual for each in (result, full))
    np.testing.assert_allclose(found, wanted, atol=0.02)


@quietly
def test_uncertainty_covers_what_decoupling_adds():
    """A complex base wastes a fine P beside a coarse Q, so least squares's sigmas are too small."""
    net = ring(True)
    truth = gl.power_flow(net)
    exact = m.redundant(truth)
    flows = exact.element.str.startswith("line")
    exact.loc[(exact.kind == "q_kvar") == flows, "sigma"] *= 8
    estimator = gl.Estimator(net, exact, method="decoupled", base_angle_deg=30)
    results = [estimator.solve(m.noisy(exact, seed).value) for seed in range(150)]
    errors = np.mean([(r.loads.p_kw - truth.loads.p_kw) ** 2 for r in results], axis=0)
    claimed = np.mean([r.uncertainty("loads").p_sigma_kw ** 2 for r in results], axis=0)
    np.testing.assert_allclose(claimed, errors, rtol=0.3)
    assert (errors / gl.estimate(net, exact).uncertainty("loads").p_sigma_kw ** 2).max() > 3
    worst = max(results, key=lambda result: result.objective)
    assert "though full least squares passes" in worst.warnings[0]
    assert worst.uncertainty().notna().all(axis=None)
    assert worst.uncertainty("branches").notna().all(axis=None)


def test_a_bad_reading_is_warned_of_as_usual():
    net, table = metered("case30")
    table = table.assign(value=table.value + 30 * table.sigma * (table.index == 100))
    with pytest.warns(gl.GridlensWarning, match="the readings do not fit the network"):
        decoupled(net, table)


@quietly
def test_the_matrices_are_kept_until_the_weights_change():
    net, table = metered("case30")
    estimator, other = gl.Estimator(net, table, method="decoupled"), m.noisy(table).value
    holed = other.mask(other.index == 50)
    for values, sigmas, made in [
        (table.value, table.sigma, 1),
        (other, table.sigma, 0),
        (holed, table.sigma, 1),
        (holed * 1.001, table.sigma, 0),
        (holed, table.sigma.mask(other.index == 60, 1e3), 1),
    ]:
        result = estimator.solve(values, sigmas=sigmas)
        assert result._inner.solution.factorizations == made
        fresh = decoupled(net, table.assign(value=values, sigma=sigmas))
        assert m.gap(result, fresh) < 1e-9
        warm = estimator.solve(values, sigmas=sigmas, start="previous")
        assert warm.iterations == 1
        assert m.gap(warm, fresh) < 1e-8


@quietly
@pytest.mark.parametrize(("second_source", "status_sigma"), [(0, None), (1, None), (0, 1e-6)])
def test_every_set_of_statuses(second_source, status_sigma):
    net, estimator = switches.substation(True, second_source), None
    for number in np.random.default_rng(0).permutation(64)[:16]:
        statuses = [bool(number >> bit & 1) for bit in range(6)]
        truth = gl.power_flow(switches.switched(net, statuses))
        everywhere = m.voltmeters(truth, *truth.buses.bus.unique())
        rows = m.table(everywhere, m.loads(truth), m.flows(truth, "line.1_a", "line.tie"))
        table = m.table(rows, switches.status_rows(statuses))
        options = {"method": "decoupled", "status_sigma": status_sigma, "base_angle_deg": 20}
        estimator = estimator or gl.Estimator(net, table, **options)
        result = estimator.solve(table.value, start="previous" if number % 2 else "flat")
        m.assert_same_state(result, truth, kw=1e-2)
        if status_sigma is None:
            noisy = m.noisy(table, number)
            compiled = decoupled(
                switches.switched(net, statuses), noisy[: len(rows)], base_angle_deg=20
            )
            m.assert_same_state(estimator.solve(noisy.value), compiled, kw=1e-2)


@quietly
def test_a_batch_gives_the_lone_answers_and_marks_the_refusals():
    net, table = metered("case33bw")
    estimator = gl.Estimator(net, table, method="decoupled", base_angle_deg=40)
    rows = np.array([m.noisy(table, seed).value for seed in range(12)])
    rows[10, table.index[table.kind == "q_kvar"][40]] = np.nan
    rows[11, table.kind == "vm_pu"] = np.nan
    batch = pickle.loads(pickle.dumps(estimator)).solve_batch(rows, threads=2)
    assert batch.status.tolist() == [*["converged"] * 10, "bad input", "not observable"]
    for values, voltage in zip(rows[:10], batch.voltage[:10], strict=True):
        assert m.gap(estimator.solve(values), voltage) < 1e-12


def test_an_unknown_status_is_left_to_the_readings():
    net, statuses = switches.substation(True), [1, 1, 0, 1, 1, 1]
    truth = gl.power_flow(switches.switched(net, statuses))
    rows = m.table(m.redundant(truth), switches.status_rows([*statuses[:4], np.nan, 1]))
    result = decoupled(net, rows.query("element != 'line.tie' or kind == 'closed'"))
    assert result.switches.set_index("element").status["line.tie"] == "unknown"
    m.assert_same_state(result, truth, pu=1e-7, kw=1e-2)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("options", [{}, {"status_sigma": 0}, {"state": "currents"}])
def test_random_networks_with_taps_shifts_and_loops_of_switches(seed, options):
    net, _ = random_networks.build(True, seed)
    truth = gl.power_flow(net)
    result = decoupled(net, random_networks.metered(truth, seed), **options)
    m.assert_same_state(result, truth, pu=1e-7, kw=0.02)


def test_three_windings_a_source_impedance_and_repeated_readings():
    net = grid(True, "12", ["12"], "2", sources=[])
    net.add_source("grid", "1", va_deg=179, z_ohm=0.1 + 0.8j)
    for bus, kv in [("3", 4.16), ("4", 0.48)]:
        net.add_bus(bus, kv)
        add_load(net, bus, 300)
    windings = [gl.Winding("2", KV), gl.Winding("3", 4.16), gl.Winding("4", 0.48, "delta")]
    net.add_transformer("t", windings, kva=2000, x_percent=[6, 8, 4], r_percent=[1, 1, 1])
    truth = gl.power_flow(net)
    once = m.table(m.pmus(truth), m.loads(truth), m.flows(truth, terminal=None))
    m.assert_same_state(decoupled(net, once), truth, pu=1e-7, kw=0.01)
    with pytest.raises(gl.InputError, match="in a third winding; use method='wls'"):
        decoupled(net, once, state="currents")
    refusing = gl.Estimator(net, once, method="decoupled", state="currents")
    assert refusing.solve_batch([once.value]).status.tolist() == ["bad input"]
    twice = [m.noisy(once, seed) for seed in (1, 2)]
    mean = once.assign(value=(twice[0].value + twice[1].value) / 2, sigma=once.sigma / 2**0.5)
    twice[1].loc[once.kind == "va_deg", "value"] -= 360
    result = decoupled(net, m.table(*twice))
    m.assert_same_state(result, decoupled(net, mean), kw=0.01)
    assert result.objective == pytest.approx(gl.estimate(net, m.table(*twice)).objective, abs=0.1)


def test_exact_readings_hold_or_are_found_to_conflict():
    net = ring(True)
    truth = gl.power_flow(net)
    m.assert_same_state(decoupled(net, m.redundant(truth).assign(sigma=0.0)), truth, 1e-7, 0.01)
    table = m.noisy(m.redundant(truth))
    held = table.element.isin(["load.2", "line.2_3", "bus.5"])
    table = m.table(table[~held], m.redundant(truth)[held].assign(sigma=0.0))
    assert decoupled(net, table).measurements.query("sigma == 0").residual.abs().max() < 1e-3
    with pytest.raises(gl.ConvergenceError, match="exact readings"):
        decoupled(net, table.assign(sigma=0.0))


@pytest.mark.parametrize("sigma", [np.inf, 0.0, 1e-3])
def test_a_power_with_no_like_partner_keeps_the_base_real(sigma):
    net, table = metered("case33bw")
    row = table.index[table.kind == "q_kvar"][40]
    table = table.assign(sigma=table.sigma.mask(table.index == row, sigma))
    assert decoupled(net, table).base_angle_deg == 0
    if sigma != 1e-3:
        with pytest.raises(gl.InputError, match="a complex base mixes P with Q") as caught:
            decoupled(net, table, base_angle_deg=45)
        assert table.element[caught.value.row - 1] == table.element[row]


@pytest.mark.parametrize("x_over_r", [0, 0.1, 0.4])
def test_cables_with_a_reading_missing_take_a_right_angle(x_over_r):
    net = grid(True, "1234", loads="234")
    for start, end in ["12", "23", "34"]:
        net.add_line(start + end, start, end, 2 + 2j * x_over_r)
    truth = gl.power_flow(net)
    result = decoupled(net, m.redundant(truth)[:-1])
    assert result.base_angle_deg == 90
    m.assert_same_state(result, truth, kw=0.01)


def test_what_only_the_coupling_of_p_and_q_reveals_is_refused():
    net = chain(True)
    truth = gl.power_flow(net)
    table = m.table(m.voltmeters(truth), m.loads(truth))
    table = table.query("not (element == 'load.3' and kind == 'p_kw')")
    assert m.gap(gl.estimate(net, table), truth) < 1e-7
    with pytest.raises(gl.NotObservableError, match="decoupled method") as caught:
        decoupled(net, table)
    assert caught.value.buses == ["2", "3", "4"]
    with pytest.raises(gl.NotObservableError, match="No voltage magnitude"):
        decoupled(net, m.loads(truth))


def test_a_solve_that_does_not_converge_is_an_error():
    with pytest.raises(gl.ConvergenceError, match="base angle of -35°, though full least squares"):
        decoupled(*metered("case33bw"), base_angle_deg=-35)
    with pytest.raises(gl.ConvergenceError) as caught:
        decoupled(*metered("case33bw"), max_iterations=3)
    assert caught.value.iterations == 3


@pytest.mark.parametrize(
    ("balanced", "rows", "options", "message"),
    [
        (False, lambda _: m.table(), {}, "needs a balanced network"),
        (True, m.ammeters, {}, "row 17, column 'kind': .* a current is neither"),
        (True, lambda truth: m.loads(truth).assign(upper=1e4), {}, "row 17.* takes no limits"),
        (True, m.loads, {"unobservable": "mark"}, "cannot mark"),
        (True, m.loads, {"base_angle_deg": 91}, "from -90 to 90"),
        (True, m.loads, {"base_angle_deg": np.nan}, "from -90 to 90"),
        (True, m.loads, {"base_angle_deg": "auto"}, "from -90 to 90"),
        (True, m.loads, {"base_angle_deg": 30, "method": "wls"}, "is for method='decoupled'"),
    ],
)
def test_refusals(balanced, rows, options, message):
    net = chain(balanced)
    truth = gl.power_flow(net)
    with pytest.raises(gl.InputError, match=message):
        decoupled(net, pd.concat([m.redundant(truth), rows(truth)]), **options)
