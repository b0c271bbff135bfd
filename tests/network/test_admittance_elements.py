"""Elements given by their primitive matrices, against dense nodal equations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import gridlens as gl
from gridlens._network import elements as el
from gridlens._network.model import Model
from gridlens._network.network import model_of, network_of
from tests.network.admittance import ours

TURN = np.exp(2j * np.pi / 3)
FORTESCUE = TURN ** -np.outer(range(3), range(3))
LINE_OHM, KVA = 0.004 + 0.008j, np.array([300 + 100j, 200 + 90j, 420 + 30j])  # the first on 1 kV


def two_port(y, ratio=1.0, lag_deg=0.0, near=0.0, far=0.0):
    """`y` is on the far side, of an ideal transformer that divides the voltage by `ratio`."""
    n = np.array([np.exp(-1j * np.deg2rad(lag_deg)) / ratio, -1])
    return y * np.outer(n.conj(), n) + np.diag([near, far])


def by_phase(*sequences):
    """From the zero, positive and negative sequence's matrices over the terminals."""
    parts = [np.outer(column, column.conj()) / 3 for column in FORTESCUE.T]
    return sum(np.kron(y, part) for y, part in zip(sequences, parts, strict=True))


def shifter(zero, lag_deg, negative=1.0):
    y = 1 / (0.002 + 0.008j)
    return by_phase(zero, two_port(y, 27.5, lag_deg), two_port(negative * y, 27.5, -lag_deg))


def star(*arms):
    """Three windings, each as its admittance on 1 kV, its kV and its lag."""
    y, kv, lag = np.array(arms).T
    n = np.exp(1j * np.deg2rad(lag.real)) / kv
    return (np.diag(y) - np.outer(y, y) / y.sum()) * np.outer(n.conj(), n)


FORTH, BACK = 1 / (0.5 + 2j), 1 / (1.1 + 2.6j)
SEQUENCES = [two_port(1 / z, near=1e-4j, far=2e-4j) for z in (2 + 6j, 0.5 + 2j, 0.9 + 1.2j)]
# Whether it is balanced, each terminal's kV, and the matrix.
CASES = {
    "directions": (True, (11, 11), np.array([[FORTH, -FORTH], [-BACK, BACK]])),
    "shifter": (True, (11, 0.4), two_port(30 - 120j, 27, 150, near=1e-5, far=0.1j)),
    "three_windings": (
        True,
        (11, 0.4, 3.3),
        star((5 - 40j, 11, 0), (3 - 30j, 0.41, 150), (4 - 20j, 3.3, 330)),
    ),
    "balanced_shunt": (True, (11,), np.array([[1e-3 + 2e-3j]])),
    "reactor": (False, (11, 11), by_phase(*SEQUENCES)),
    "stiff_reactor": (False, (11, 11), by_phase(*(two_port(-y[0, 1] * 1e4) for y in SEQUENCES))),
    "motor": (False, (11,), by_phase([[0]], [[2e-3 - 1e-3j]], [[4e-3 - 2e-2j]])),
    "delta_wye": (False, (11, 0.4), shifter(np.diag([0, 20 - 100j]), 150)),
    "delta_wye_unequal": (False, (11, 0.4), shifter(np.diag([0, 20 - 100j]), 30, 0.7 + 0.1j)),
    "wye_wye": (False, (11, 0.4), shifter(two_port(20 - 90j, 27.5, far=1 - 2j), 0, 1.3)),
    "phase_shifter": (False, (11, 0.4), shifter(two_port(20 - 90j, 27.5), 17)),
    "any_matrix": (
        False,
        (11, 11),
        by_phase(*SEQUENCES) + 2e-3 * np.random.default_rng(1).normal(size=(6, 12)).view(complex),
    ),
}
cases = pytest.mark.parametrize("name", CASES)


class Feeder:
    """A source, a line to the element's first terminal, and a line to a load from each terminal."""

    def __init__(self, name):
        balanced, kvs, self.y = CASES[name]
        self.nodes = nodes = (1,) if balanced else (1, 2, 3)
        self.size = size = len(nodes)
        self.model = model = Model(name, balanced, 2.0, 50.0)
        buses = {"s": kvs[0]} | {f"{end}{k}": kv for end in "tl" for k, kv in enumerate(kvs)}
        for bus, kv in buses.items():
            model.add_bus(el.Bus(bus, kv))
        self.base = np.repeat(list(buses.values()), size) / (1 if balanced else 3**0.5)
        self.emf = 1.02 * FORTESCUE[:size, 1] * self.base[0]
        model.add(el.Source("vsource.s", "s", nodes, (1.02,) * size, (0, -120, 120)[:size]))
        terminals = tuple(el.Terminal(f"t{k}", nodes, rating_a=100.0) for k in range(len(kvs)))
        model.add(el.Admittance("admittance.x", terminals, tuple(self.y.ravel().tolist())))
        self.at = slice(size, size + len(self.y))
        self.whole = np.zeros((len(self.base),) * 2, complex)
        self.whole[self.at, self.at] = self.y
        for near, far in [("s", "t0"), *((f"t{k}", f"l{k}") for k in range(len(kvs)))]:
            z = LINE_OHM * buses[near] ** 2 * (np.eye(size) + 0.3)
            model.add(el.Line(f"line.{far}", near, far, nodes, nodes, tuple(z.ravel().tolist())))
            ends = np.array([(bus == near) - (bus == far) for bus in buses])
            self.whole += np.kron(np.outer(ends, ends), np.linalg.inv(z))
        legs, kva = tuple((node, 0) for node in nodes), tuple(KVA[:size].tolist())
        for k in range(len(kvs)):
            model.add(el.Injection(f"load.{k}", f"l{k}", legs, kva))
        self.network = network_of(model)

    def kv(self, emf, kva):
        """By fixed-point iteration. The loads are at the last nodes."""
        size, z = self.size, np.linalg.inv(self.whole[self.size :, self.size :])
        kv = unloaded = -z @ self.whole[size:, :size] @ emf
        for _ in range(40):
            kv = unloaded - z[:, -len(kva) :] @ (kva / 1e3 / kv[-len(kva) :]).conj()
        return np.append(emf, kv)

    def readings(self, kv):
        flows = kv[self.at] * (self.y @ kv[self.at]).conj() * 1e3
        loads = -(kv * (self.whole @ kv).conj())[-len(self.y) :] * 1e3
        return np.r_[flows.real, flows.imag, loads.real, loads.imag, np.abs(kv) / self.base]

    def table(self, kv):
        phases = [""] if self.size == 1 else list("abc")
        ends = [(k, phase) for k in range(len(self.y) // self.size) for phase in phases]
        powers = ("p_kw", "q_kvar")
        rows = [(kind, "admittance.x", k + 1, p, 5.0) for kind in powers for k, p in ends]
        rows += [(kind, f"load.{k}", None, p, 10.0) for kind in powers for k, p in ends]
        rows += [("vm_pu", f"bus.{b}", None, p, 0.002) for b in self.model.buses for p in phases]
        table = pd.DataFrame(rows, columns=["kind", "element", "terminal", "phase", "sigma"])
        return table.assign(value=self.readings(kv))

    @property
    def truth(self):
        return self.kv(self.emf, np.resize(KVA[: self.size], len(self.y)))

    def optimum(self, table):
        """Over the source's magnitudes and the loads' powers."""

        def state(x):
            emf = self.emf * (1 + x[: self.size] / 1e4)
            return self.kv(
                emf, np.resize(KVA[: self.size], len(self.y)) + x[self.size :].view(complex)
            )

        def misses(x):
            return ((table.value - self.readings(state(x))) / table.sigma).to_numpy()

        start = np.ones(self.size + 2 * len(self.y))
        fit = least_squares(misses, start, "3-point", xtol=1e-14, ftol=1e-14, diff_step=None)
        return state(fit.x) / self.base, 2 * fit.cost


@cases
def test_the_stamps_add_up_to_the_matrix(name):
    feeder = Feeder(name)
    mine, nodes = ours(feeder.network)
    order = [nodes.index((bus, node)) for bus in feeder.model.buses for node in feeder.nodes]
    scale = np.sqrt(np.abs(feeder.whole.diagonal()))
    assert (
        np.abs((mine[np.ix_(order, order)] - feeder.whole) / np.outer(scale, scale)).max() < 1e-12
    )


@cases
def test_a_power_flow_solves_the_nodal_equations(name):
    feeder = Feeder(name)
    kv, result = feeder.truth, gl.power_flow(feeder.network)
    assert np.abs(result.voltage - kv / feeder.base).max() < 1e-9
    assert result.iterations <= 5  # from a flat start that has its ratios and shifts
    flows = result.branches[result.branches.element == "admittance.x"]
    expected = feeder.readings(kv)[: 2 * len(flows)]
    np.testing.assert_allclose(np.r_[flows.p_kw, flows.q_kvar], expected, atol=1e-4)
    np.testing.assert_allclose(flows.loading_percent, flows.i_a)


@cases
def test_an_estimate_is_the_dense_optimum_alone_and_in_a_batch(name):
    feeder = Feeder(name)
    table = feeder.table(feeder.truth)
    table["value"] += table.sigma * np.random.default_rng(2).normal(size=len(table))
    voltage, objective = feeder.optimum(table)
    result = gl.estimate(feeder.network, table)
    assert np.abs(result.voltage - voltage).max() < 1e-6
    assert result.objective == pytest.approx(objective, rel=1e-6)
    batch = gl.Estimator(feeder.network, table).solve_batch(np.tile(table.value, (20, 1)))
    assert np.abs(batch.voltage - voltage).max() < 1e-6


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if len(case[1]) > 1])
@pytest.mark.parametrize("sigma", [5.0, 0.0])
def test_its_flows_stand_in_for_the_loads_beyond_it_and_no_fewer_do(name, sigma):
    feeder = Feeder(name)
    table = feeder.table(feeder.truth)
    table.loc[table.terminal > 1, "sigma"] = sigma
    table = table[table.element.isin(["bus.s", "load.0"]) | (table.terminal > 1)]
    result = gl.estimate(feeder.network, table)
    assert np.abs(result.voltage - feeder.truth / feeder.base).max() < 1e-8
    with pytest.raises(gl.NotObservableError):
        gl.estimate(feeder.network, table.iloc[1:])


@pytest.mark.parametrize("name", ["directions", "delta_wye_unequal"])
def test_it_is_switched_as_a_whole_and_moves_to_its_bays(name):
    feeder = Feeder(name)
    network, truth = feeder.network, feeder.truth / feeder.base
    expanded = gl.expand_buses(network, ["t0", "t1"])
    assert np.abs(gl.power_flow(expanded).voltage[: len(truth)] - truth).max() < 1e-9
    network.set_closed("admittance.x", False)
    buses = gl.power_flow(network).buses
    assert set(buses.bus[~buses.energized]) == {"t1", "l1"}
    network.set_closed("admittance.x", True)
    assert np.abs(gl.power_flow(network).voltage - truth).max() < 1e-9


def with_open(feeder, terminal, nodes):
    element = feeder.model.find("admittance.x")
    terminals = list(element.terminals)
    terminals[terminal] = replace(terminals[terminal], open=nodes)
    feeder.model.put(replace(element, terminals=tuple(terminals)))
    return network_of(feeder.model)


@pytest.mark.parametrize("name", ["motor", "any_matrix", "reactor"])
def test_an_open_conductor_carries_no_current(name):
    feeder = Feeder(name)
    if len(feeder.y) > 3:  # a second supply, so that no load hangs on the open conductor
        feeder.model.add(el.Source("vsource.t", "l1", (1, 2, 3), (1.0,) * 3, (-3, -123, 117)))
    network = with_open(feeder, 0, (2,))
    result = gl.power_flow(network)
    kv = (result.voltage * feeder.base)[feeder.at]
    kv[1] -= feeder.y[1] @ kv / feeder.y[1, 1]
    flows = result.branches[result.branches.element == "admittance.x"]
    expected = kv * (feeder.y @ kv).conj() * 1e3
    np.testing.assert_allclose(flows.p_kw + 1j * flows.q_kvar, expected, atol=1e-5)
    network.set_closed("admittance.x", True)
    assert not model_of(network).find("admittance.x").terminals[0].open


def test_coupling_does_not_supply_a_phase_that_is_open():
    buses = gl.power_flow(with_open(Feeder("reactor"), 0, (2,))).buses
    assert list((buses.bus + buses.phase)[~buses.energized]) == ["t1b", "l1b"]


def test_a_status_opens_the_terminal_that_it_names():
    feeder = Feeder("three_windings")
    network = feeder.network.copy()
    truth = gl.power_flow(with_open(feeder, 2, (1,)))
    plan = gl.plans.full(network_of(feeder.model))
    status = {"id": "s", "kind": "closed", "element": "admittance.x", "terminal": 3, "value": 0}
    table = pd.concat([gl.simulate(truth, plan, noise=False), pd.DataFrame([status])])
    np.testing.assert_allclose(gl.estimate(network, table).voltage, truth.voltage, atol=1e-9)


def test_a_source_may_have_its_own_negative_sequence_impedance():
    feeder = Feeder("reactor")
    z = by_phase([[1 + 3j]], [[0.2 + 1j]], [[0.7 + 2j]])
    feeder.model.put(replace(feeder.model.find("vsource.s"), z_ohm=tuple(z.ravel().tolist())))
    kv = gl.power_flow(network_of(feeder.model)).voltage * feeder.base
    np.testing.assert_allclose(kv[:3] + z @ feeder.whole[:3] @ kv, feeder.emf, atol=1e-8)


@pytest.mark.parametrize("name", ["directions", "delta_wye_unequal"])
def test_a_bad_meter_on_it_is_named_and_reported(name):
    feeder = Feeder(name)
    table = feeder.table(feeder.truth).assign(id=lambda rows: [f"m{k}" for k in rows.index])
    table.loc[0, "value"] += 200
    found = gl.diagnose(feeder.network, table)
    assert found.bad_measurements == ["m0"]
    assert "admittance.x" in gl.report(found).html


ONE, TWO = el.Terminal("t0", (1,)), el.Terminal("t1", (1,))


@pytest.mark.parametrize(
    ("terminals", "y", "problem"),
    [
        ((), (), "at least one terminal"),
        ((ONE, TWO), (1, 2), "must be 2 by 2"),
        ((el.Terminal("nowhere", (1,)),), (1,), "no bus nowhere"),
        ((el.Terminal("t0", (2,)),), (1,), "no phases can be named"),
        ((el.Terminal("t0", (1,), (2,)),), (1,), "one of its terminal's nodes"),
        ((ONE,), (np.nan,), "not finite"),
        ((ONE,), (1e300,), "not finite"),
        ((ONE, TWO), (0, 1j, 1j, 0), "couples terminals that it cannot supply"),
    ],
)
def test_a_malformed_one_is_named(terminals, y, problem):
    def solve():
        model = Feeder("directions").model
        model.put(el.Admittance("admittance.x", terminals, y))
        gl.power_flow(network_of(model))

    with pytest.raises(gl.InputError, match=f"admittance.x: .*{problem}"):
        solve()
