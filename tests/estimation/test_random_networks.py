"""Seeded networks, radial and meshed, with transformers, ideal switches and loops of them."""

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import gridlens as gl
from tests.estimation import metering as m
from tests.estimation.networks import KV, add_line

SEEDS = range(20)


def build(balanced, seed, fused=False):
    """With `fused`, buses that switches join become one. Also returns the bus that each became."""
    rng = np.random.default_rng(seed)
    count = rng.integers(5, 25)
    edges = [(rng.integers(max(0, k - 4), k), k) for k in range(1, count)]
    edges += [tuple(rng.choice(count, 2, replace=False)) for _ in range(seed % 2 * 4)]
    kinds = rng.choice(["line", "short", "switch", "tap"], len(edges), p=[0.55, 0.1, 0.25, 0.1])
    if seed % 4 > 1:
        edges += [(1, 2), (2, 3), (3, 1), (1, 2)]
        kinds = [*kinds, *["switch"] * 4]
    joined = np.zeros((count, count))
    for (start, end), kind in zip(edges, kinds, strict=True):
        joined[start, end] += kind == "switch"
    group = connected_components(joined, directed=False)[1]
    at = group if fused else np.arange(count)

    net = gl.Network(balanced=balanced, base_mva=10.0 ** rng.integers(0, 3))
    for bus in np.unique(at):
        net.add_bus(bus, KV)
    net.add_source("grid", at[0], vm_pu=1.03)
    for k, ((start, end), kind) in enumerate(zip(edges, kinds, strict=True)):
        km, tap, ohm = rng.uniform(0.05, 2), rng.integers(-2, 3), 10 ** rng.uniform(-8, -2)
        if kind == "switch" and not fused:
            net.add_switch(k, start, end)
        elif group[start] == group[end]:
            continue
        elif kind == "line":
            add_line(net, at[start], at[end], km, name=f"{k}")
        elif kind == "short":
            net.add_line(k, at[start], at[end], ohm * (1 + 1j))
        else:
            windings = [gl.Winding(at[start], KV), gl.Winding(at[end], KV, tap_position=tap)]
            net.add_transformer(k, windings, kva=10_000, x_percent=3 * km + 1, r_percent=0.3)
    for k in range(count):
        bus, kw = at[rng.integers(count)], rng.uniform(-60, 200, 1 if balanced else 3)
        connection = rng.choice(["wye", "wye", "wye" if balanced else "delta"])
        net.add_load(k, bus, kw, 0.4 * kw, connection=connection)
    net.add_capacitor("c", at[-1], 300)
    net.add_bus("low", 0.4)
    windings = [gl.Winding(at[count // 2], KV, "delta"), gl.Winding("low", 0.4, shift_deg=150)]
    net.add_transformer("low", windings, kva=400, x_percent=4, r_percent=1)
    net.add_load("low", "low", 200, 50)
    return net, at


def metered(truth, seed):
    """Forecasts, a voltmeter or a PMU at the source, and a fifth of whatever else can be read."""
    head = m.pmus if seed % 3 else m.voltmeters
    loaded = truth.buses.bus[truth.buses.p_kw != 0].unique()
    rest = m.table(m.voltmeters(truth), m.flows(truth, terminal=None), m.injections(truth, *loaded))
    rest = rest.dropna(subset="value").sample(frac=0.2, random_state=seed)
    return m.table(head(truth, 0), m.loads(truth, sigma=10), rest)


@pytest.mark.parametrize("seed", SEEDS)
def test_switches_act_as_one_bus_and_power_is_conserved(balanced, seed):
    (net, _), (fused, at) = build(balanced, seed), build(balanced, seed, fused=True)
    result, expected = gl.power_flow(net), gl.power_flow(fused)
    by_bus = expected.voltage.reshape(len(fused.bus_names), -1)
    assert m.gap(result, by_bus[[*at, -1]].ravel()) < 1e-8
    assert m.kva(result.loads) == pytest.approx(m.kva(expected.loads), abs=1e-3)
    terminals = result.branches.assign(kva=m.kva(result.branches))
    assert terminals.kva.sum() == pytest.approx(-m.kva(result.loads).sum(), abs=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_exact_readings_give_the_power_flow(balanced, seed):
    net, _ = build(balanced, seed)
    truth = gl.power_flow(net)
    m.assert_same_state(gl.estimate(net, metered(truth, seed)), truth, pu=1e-7, kw=0.01)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
def test_noisy_readings_fit_as_chi_square_says(balanced, seed):
    net, _ = build(balanced, seed)
    readings = metered(gl.power_flow(net), seed)
    estimator = gl.Estimator(net, readings)
    results = [estimator.solve(m.noisy(readings, k).value) for k in range(30)]
    freedom = sum(result.degrees_of_freedom for result in results)
    ratio = sum(result.objective for result in results) / freedom
    assert ratio == pytest.approx(1, abs=4 * (2 / freedom) ** 0.5)
    assert max(result.iterations for result in results) <= 12


@pytest.mark.parametrize("seed", [3, 11, 23, 31, 34])
def test_every_reading_at_once_may_be_exact(balanced, seed):
    net, _ = build(balanced, seed)
    truth = gl.power_flow(net)
    loaded = truth.buses.bus[truth.buses.p_kw != 0].unique()
    rows = m.table(m.redundant(truth), m.flows(truth, terminal=2), m.injections(truth, *loaded))
    assert m.gap(gl.estimate(net, rows.dropna(subset="value").assign(sigma=0.0)), truth) < 1e-7
