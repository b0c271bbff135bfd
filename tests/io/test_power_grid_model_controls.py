"""power-grid-model's regulators, the sigmas that turn a sensor off, and its list of attributes."""

from itertools import product

import numpy as np
import pytest
from power_grid_model import PowerGridModel, WindingType, power_grid_meta_data

import gridlens as gl
from gridlens._io.formats.power_grid_model.attributes import ATTRIBUTES
from tests.peers import random_grids as grids
from tests.peers import regulated_grid

pytestmark = pytest.mark.filterwarnings("error")

# From version 1.13.220: the voltages of nodes 2 and 3, and the kvar that each regulated one draws.
# fmt: off
REGULATED = {
    (False, True): ([0.990262833, 0.9694597], [-3116.5453, -3116.5453, 2136.8911]),
    (False, False): ([0.989607828, 0.98982773, 0.99133975, 0.967987313, 0.968825387, 0.971577746],
                     [-3117.4654, -3117.4654, 2136.499]),
    (True, True): ([1.003437077, 0.995798084], [-4051.3183, -400.0, 500.0]),
}
# fmt: on


def gap(result, nodes):
    phases = result.buses.phase.isin(["", "a", "b", "c"])
    return np.abs(result.voltage[phases] - grids.voltages(nodes)).max()


@pytest.mark.parametrize(("limited", "symmetric"), REGULATED)
def test_voltage_regulators(limited, symmetric, tmp_path):
    net = gl.read_network(regulated_grid.grid(limited), balanced=symmetric)
    flow, (vm, kvar) = gl.power_flow(net, reactive_limits=True), REGULATED[limited, symmetric]
    assert flow.buses.query("bus in ['2', '3']").vm_pu.tolist() == pytest.approx(vm, abs=1e-9)
    drawn = flow.loads.groupby("element").q_kvar.sum()
    assert drawn[["sym_gen.30", "asym_gen.33", "sym_load.41"]].tolist() == pytest.approx(
        kvar, abs=1e-4
    )
    for name in ("net.json", "tables"):
        gl.write_network(net, tmp_path / name)
        assert gl.read_network(tmp_path / name) == net


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("voltage_regulator", {"regulated_object": 20}, "not what it can regulate"),
        ("voltage_regulator", {"regulated_object": 33}, "has another regulator"),
        ("voltage_regulator", {"u_ref": 1.03}, "a different u_ref"),
        ("voltage_regulator", {"u_ref": 0}, "u_ref must be positive"),
        ("voltage_regulator", {"q_min": 1e7}, "q_min is above q_max"),
        ("voltage_regulator", {"status": None}, "status is missing"),
        ("sym_gen", {"type": 1}, "const_power"),
    ],
)
def test_faulty_voltage_regulators(kind, change, message):
    document = regulated_grid.grid(limited=True)
    document["data"][kind][0] |= change
    with pytest.raises(gl.InputError, match=rf"voltage_regulator\.130.*: .*{message}"):
        gl.read_network(document)


def tapped(windings, tap_side, **control):
    """A step is about 1% and the band is just wider, so that one tap at most is within it."""
    grid, volts = grids.Grid(), (1.1e5, 2e4, 1e4)[: len(windings)]
    nodes = [grid.add("node", u_rated=each) for each in volts]
    grid.add("source", node=nodes[0], status=1, u_ref=1.0)
    plain = {
        "tap_side": tap_side,
        "tap_size": volts[tap_side] / 100,
        "tap_pos": 1,
        "i0": 0,
        "p0": 0,
    }
    if len(windings) == 2:
        plain |= dict.fromkeys(("uk_min", "uk_max", "pk_max"), np.nan)
        unit = grid.transformer(*nodes, volts, windings, **plain)
    else:
        plain |= dict.fromkeys(("uk_12_max", "pk_23_min"), np.nan)
        unit = grid.three_winding(nodes, volts, windings, **plain)
    for node, each in zip(nodes, volts, strict=True):
        grid.add("shunt", node=node, status=1, g1=0, b1=0, g0=1e7 / each**2, b0=0)
    grid.add("sym_load", node=nodes[-1], status=1, type=0, p_specified=5e6, q_specified=2e6)
    wanted = volts[-1] * (0.963 if len(windings) == 2 else 1.003)
    settings = {"status": 1, "control_side": len(windings) - 1, "u_set": wanted}
    settings |= {"u_band": 0.0108 * volts[-1], "regulated_object": unit}
    grid.add("transformer_tap_regulator", **(settings | control))
    return grid.data()


WYE_N, DELTA = WindingType.wye_n, WindingType.delta


@pytest.mark.parametrize(
    ("windings", "tap_side", "symmetric", "compensated"),
    list(product([(DELTA, WYE_N), (WYE_N, DELTA), (WYE_N, WYE_N, DELTA)], [0, -1], [1, 0], [0, 1])),
)
def test_tap_regulators(windings, tap_side, symmetric, compensated):
    """Its asymmetric calculation takes a third of the compensation, so the symmetric one counts."""
    ohms = compensated * (4 if len(windings) == 2 else 1)
    drop = {"line_drop_compensation_r": 0.2 * ohms, "line_drop_compensation_x": 0.4 * ohms}
    data = tapped(windings, tap_side % len(windings), **drop)
    net, peer = gl.read_network(data, balanced=symmetric), PowerGridModel(data)
    assert gap(gl.power_flow(net), peer.calculate_power_flow(symmetric=symmetric)["node"]) < 1e-7

    moved = peer.calculate_power_flow(tap_changing_strategy="any_valid_tap")
    (position,) = moved["transformer_tap_regulator"]["tap_pos"]
    assert position != 1
    (unit,) = (data[kind] for kind in data if kind.endswith("transformer"))
    unit["tap_pos"] = position
    expected = PowerGridModel(data).calculate_power_flow(symmetric=symmetric)["node"]
    assert gap(gl.power_flow(net, regulators=True), expected) < 1e-7


@pytest.mark.parametrize(
    "control", [{"status": 0}, {"u_set": np.nan}, {"u_band": np.nan}, {"control_side": -128}]
)
def test_a_tap_regulator_that_is_off_or_has_no_settings_holds(control):
    net = gl.read_network(tapped((DELTA, WYE_N), 0, **control))
    assert gl.power_flow(net, regulators=True).taps.position.tolist() == [0]


@pytest.mark.parametrize(
    ("control", "message"),
    [
        ({"control_side": 2}, "no such side"),
        ({"u_band": -1}, "cannot be negative"),
        ({"u_set": np.inf}, "u_set is infinite"),
        ({"regulated_object": 5}, "not what it can regulate"),
    ],
)
def test_faulty_tap_regulators(control, message):
    with pytest.raises(gl.InputError, match=rf"transformer_tap_regulator\.\d+: .*{message}"):
        gl.read_network(tapped((DELTA, WYE_N), 0, **control))


def with_sensor(kind, **sigmas):
    """An observable line, and one more sensor that disagrees with the others."""
    grid, phases = grids.Grid(), 3 if kind.startswith("asym") else 1
    near, far = (grid.add("node", u_rated=1e4) for _ in range(2))
    line = grid.line(near, far)
    grid.uncouple()
    grid.add("source", node=near, status=1)
    load = grid.add("sym_load", node=far, status=1, type=0)
    grid.add("sym_voltage_sensor", measured_object=near, u_measured=1e4, u_sigma=20)
    power = {"p_measured": 2e6, "q_measured": 5e5, "power_sigma": 3e4}
    grid.add("sym_power_sensor", measured_object=load, measured_terminal_type=4, **power)
    on_line = {"measured_object": line, "measured_terminal_type": 0}
    readings = {
        "voltage": {"measured_object": far, "u_measured": 9800 / phases**0.5},
        "power": on_line | {"p_measured": 1e6 / phases, "q_measured": 1e5 / phases},
        "current": on_line
        | {"i_measured": 90, "i_angle_measured": 0.2, "angle_measurement_type": 0},
    }
    grid.add(kind, **readings[kind.split("_")[1]], **sigmas)
    return grid.data()


INF, NAN = np.inf, np.nan
SIGMAS = [  # the sensor, its sigmas, and what becomes of it
    ("power", {"power_sigma": 1e4}, "used"),
    ("power", {"p_sigma": 1e4, "q_sigma": 2e4, "power_sigma": 0}, "used"),
    ("power", {"p_sigma": 1e4, "q_sigma": 2e4, "power_sigma": INF}, "used"),
    ("power", {"p_sigma": 0, "q_sigma": 0, "power_sigma": 1e4}, "zero"),
    ("power", {"p_sigma": 1e4, "q_sigma": 0}, "zero"),
    ("power", {"p_sigma": 0, "power_sigma": 1e4}, "zero"),
    ("power", {"power_sigma": 0}, "zero"),
    ("power", {"p_sigma": 1e4, "q_sigma": INF, "power_sigma": 1e4}, "off"),
    ("power", {"p_sigma": INF}, "off"),
    ("power", {"power_sigma": INF}, "off"),
    ("power", {"p_sigma": 1e4, "power_sigma": 1e4}, "both p_sigma and q_sigma"),
    ("power", {"q_sigma": INF, "power_sigma": 1e4}, "both p_sigma and q_sigma"),
    ("power", {}, "needs a sigma"),
    ("power", {"power_sigma": -INF}, "needs a sigma"),
    ("voltage", {"u_sigma": 20}, "used"),
    ("voltage", {"u_sigma": 0}, "zero"),
    ("voltage", {"u_sigma": INF}, "off"),
    ("voltage", {}, "needs a sigma"),
    ("current", {"i_sigma": INF, "i_angle_sigma": 0.01}, "off"),
    ("current", {"i_sigma": 1, "i_angle_sigma": INF}, "off"),
    ("current", {"i_sigma": 0, "i_angle_sigma": 0.01}, "must be positive"),
    ("current", {"i_sigma": 1, "i_angle_sigma": 0}, "must be positive"),
    ("current", {"i_sigma": 1}, "needs a sigma"),
]
ONE_PHASE = [
    ("asym_power", {"p_sigma": 1e4, "q_sigma": [1e4, 0, 1e4]}, "zero"),
    ("asym_power", {"p_sigma": [1e4, 1e4, INF], "q_sigma": 1e4}, "off"),
    ("asym_power", {"p_sigma": [1e4, NAN, 1e4], "q_sigma": 1e4}, "both p_sigma and q_sigma"),
]


@pytest.mark.parametrize(
    ("what", "sigmas", "outcome"),
    [(f"{form}_{what}", *rest) for form in ("sym", "asym") for what, *rest in SIGMAS] + ONE_PHASE,
)
def test_sigmas(what, sigmas, outcome, recwarn):
    data = with_sensor(f"{what}_sensor", **sigmas)
    for symmetric in (True, False):
        net = gl.read_network(data, balanced=symmetric)
        if outcome not in ("used", "zero", "off"):
            with pytest.raises(gl.InputError, match=rf"{what}_sensor\.\d+: .*{outcome}"):
                gl.read_measurements(data, net)
            continue
        recwarn.clear()
        table = gl.read_measurements(data, net)
        assert any("turns the sensor off" in str(w.message) for w in recwarn) == (outcome == "zero")
        assert np.isinf(table.sigma).any() == (outcome != "used")
        assert gap(gl.estimate(net, table), grids.newton_estimate(data, symmetric)["node"]) < 1e-8


def test_every_component_and_attribute_of_the_peer_is_known():
    theirs = {
        k.value: set(v.dtype.names) - {"id"} for k, v in power_grid_meta_data["input"].items()
    }
    of_1_13 = regulated_grid.grid(limited=True)["data"]["voltage_regulator"][0]
    theirs.setdefault("voltage_regulator", of_1_13.keys() - {"id"})
    assert theirs == ATTRIBUTES


def test_an_unknown_attribute_is_named_and_a_label_is_not():
    document = regulated_grid.grid(limited=False)
    data, net = document["data"], gl.read_network(document)
    data["node"][0] |= {"name": "head", "_x": 3, "id_reference": {"table": "Nodes"}, "empty": None}
    data["fault"] = [{"id": 90, "status": 1, "fault_object": 2}]
    data["sym_voltage_sensor"] = [
        {"id": 91, "measured_object": 1, "u_measured": 2e4, "u_sigma": 9, "gain": 2}
    ]
    assert gl.read_network(document) == net
    data["line"][1]["parallel"] = 2
    with pytest.warns(gl.GridlensWarning, match="left out 'parallel' of line:"):
        gl.read_network(document)
    with pytest.warns(gl.GridlensWarning, match="left out 'gain' of sym_voltage_sensor:"):
        gl.read_measurements(document)
