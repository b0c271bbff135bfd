"""pandapower's rarer elements, options and files, against its own power flow."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import networks
from pandapower.control import Characteristic, SplineCharacteristic
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import gridlens as gl
from tests.peers import pandapower_examples as peer

pytestmark = pytest.mark.filterwarnings("error::gridlens.GridlensWarning")


@pytest.fixture(scope="module")
def _ring():
    return peer.ring()


@pytest.fixture
def net(_ring):
    return copy.deepcopy(_ring)


def gap(result, net):
    return np.abs(result.voltage[: len(net.bus)] - peer.voltages(net.res_bus)).max()


def flow_gap(net):
    return gap(gl.power_flow(gl.read_network(net)), peer.solved(net))


def assert_estimated(net, tolerance=1e-8):
    peer.meter_exactly(net)
    assert gap(gl.estimate_pandapower(net), net) < tolerance
    assert gap(gl.estimate(gl.read_network(net), net), net) < tolerance


@pytest.mark.parametrize("far_kv", [110, 115])
def test_an_impedance_that_differs_with_the_direction(net, far_kv):
    net.bus.loc[1, "vn_kv"] = far_kv
    pp.create_impedance(net, 0, 1, 0.01, 0.1, 100, 0.02, 0.12, bf_pu=0.01, gt_pu=0.002)
    pp.create_impedance(net, 0, 2, 0.01, 0.1, 100, 0.02, 0.12, in_service=False)
    assert flow_gap(net) < 1e-8
    assert_estimated(net)
    expected = net.res_impedance
    pd.testing.assert_frame_equal(net.res_impedance_est[expected.columns], expected, atol=1e-6)


@pytest.mark.parametrize("controllable", [True, False])
@pytest.mark.parametrize("kind", ["svc", "ssc"])
def test_static_compensators(net, kind, controllable):
    if kind == "svc":
        pp.create_svc(net, 1, 100, -400, 1.01, 140, controllable=controllable)
    else:
        pp.create_ssc(net, 1, 0, 50, 1.01, 1.03, controllable=controllable)
    assert flow_gap(net) < 1e-8
    assert_estimated(net)


def test_the_loss_of_a_synchronous_compensator_is_from_the_last_result(net):
    pp.create_ssc(net, 1, 2, 50, 1.03)
    peer.solved(net)
    with pytest.warns(gl.GridlensWarning, match=r"the loss of ssc\.0"):
        assert flow_gap(net) < 1e-6


def test_series_capacitors(net):
    net.line.loc[0, "to_bus"] = far = pp.create_bus(net, 110)
    pp.create_tcsc(net, far, 1, 1, -10, -22, 150, controllable=False)
    assert flow_gap(net) < 1e-8
    assert_estimated(net)
    net.tcsc["controllable"] = True
    peer.meter_exactly(peer.solved(net))
    assert net.res_tcsc.p_to_mw[0] == pytest.approx(-22)
    with pytest.warns(gl.GridlensWarning, match=r"tcsc\.0: the reactance is fixed"):
        assert flow_gap(net) < 1e-8
        assert gap(gl.estimate_pandapower(net), net) < 1e-8


@pytest.mark.parametrize(("mode", "value"), [("vm_pu", 1.01), ("q_mvar", 4)])
def test_converters_and_their_dc_grid(net, mode, value):
    for _ in range(2):
        pp.create_bus_dc(net, 110)
    pp.create_line_dc_from_parameters(net, 0, 1, 30, 0.05, 1)
    pp.create_vsc(net, 1, 0, 0.1, 5, 0.15, 0, "q_mvar", -2, "vm_pu", 1.02)
    pp.create_vsc(net, 2, 1, 0.1, 5, 0.15, 0, mode, value, "p_mw", 6)
    with pytest.warns(gl.GridlensWarning, match=r"DC grid is not solved.*vsc\.0, vsc\.1"):
        unsolved = gl.power_flow(gl.read_network(net)).loads.set_index("element").p_kw
        assert flow_gap(peer.solved(net)) < 1e-8
    assert unsolved["vsc.1"] / 1e3 == pytest.approx(net.res_vsc.p_mw[1], rel=0.02)
    assert gap(gl.estimate_pandapower(peer.meter_exactly(net)), net) < 1e-8


def test_a_converter_that_forms_its_own_grid(net):
    island = pp.create_bus(net, 110)
    pp.create_load(net, island, 5, 1)
    pp.create_bus_dc(net, 110)
    pp.create_bus_dc(net, 110)
    pp.create_line_dc_from_parameters(net, 0, 1, 30, 0.05, 1)
    pp.create_vsc(net, 1, 0, 0.1, 5, 0.15, 0, "q_mvar", 0, "vm_pu", 1.02)
    pp.create_vsc(net, island, 1, 0.1, 5, 0.15, 0, "slack", 1.01, "p_mw", 0)
    with pytest.warns(gl.GridlensWarning, match="DC grid is not solved"):
        assert flow_gap(peer.solved(net)) < 1e-8


def test_an_xward_needs_no_reading(net):
    pp.create_xward(net, 1, 3, 1, 0.5, 0.2, 1, 20, 1.01)
    assert_estimated(peer.solved(net))
    assert net.res_bus_est.p_mw[1] == pytest.approx(23 + 0.5 * net.res_bus.vm_pu[1] ** 2)


def test_an_xward_with_bus_powers_alone(net):
    pp.create_xward(net, 1, 3, 1, 0.5, 0.2, 1, 20, 1.01)
    drawn = peer.bus_powers(peer.solved(net))
    net.res_bus["p_mw"], net.res_bus["q_mvar"] = drawn.map(np.real), drawn.map(np.imag)
    peer.meter_exactly(net, flows=False, powers=True)
    net.measurement = net.measurement.query("measurement_type != 'v' or element == 0")
    assert gap(gl.estimate_pandapower(net), net) < 1e-6


def test_angles_from_cgmes_keep_their_own_reference(net):
    peer.meter_exactly(peer.solved(net))
    for bus, angle in net.res_bus.va_degree.items():
        net.measurement.loc[100 + bus] = None, "angle", "bus", bus, angle + 7, 0.001, None
    gl.estimate_pandapower(net)
    assert list(net.res_bus_est.va_degree) == pytest.approx(list(net.res_bus.va_degree + 7))


@pytest.mark.parametrize("name", ["case14", "case118"])
def test_bus_powers_that_include_shunts(name):
    with peer.quietly():
        net = peer.solved(getattr(networks, name)())
    peer.meter_exactly(net, flows=False, powers=True)
    with pytest.warns(gl.GridlensWarning, match="the power of shunts was taken out"):
        assert gap(gl.estimate_pandapower(net), net) < 1e-6


@pytest.mark.parametrize(
    "keywords",
    [
        {"calculate_voltage_angles": True, "debug_mode": False},
        {"algorithm": "irwls", "estimator": "wls", "a": 3},
        {"algorithm": "opt", "estimator": "lav", "opt_method": "Newton-CG"},
    ],
)
def test_the_keywords_of_estimate(net, keywords):
    peer.meter_exactly(peer.solved(net))
    assert gap(gl.estimate_pandapower(net, **keywords), net) < 1e-6
    with pytest.warns(gl.GridlensWarning, match="no such keyword: tolerence"):
        gl.estimate_pandapower(net, tolerence=1)


def with_transformers(net):
    pp.create_buses(net, 2, [20, 10])
    pp.create_transformer(net, 2, 3, "25 MVA 110/20 kV", tap_pos=3)
    pp.create_transformer3w(net, 1, 3, 4, "63/25/38 MVA 110/20/10 kV", tap_pos=-2)
    net.trafo["shift_degree"] = 0.0
    pp.create_loads(net, [3, 4], 8, 2)
    return net


@pytest.mark.parametrize(
    ("curve", "options"),
    [
        (Characteristic, {}),
        (SplineCharacteristic, {}),
        (SplineCharacteristic, {"interpolator_kind": "Pchip"}),
    ],
)
def test_the_impedance_curves_of_pandapower_2(net, curve, options):
    with_transformers(net)
    curve(net, np.array([-9, 0, 9]), [10, 12, 17], **options)
    for kind, column in (("trafo", "vk_percent"), ("trafo3w", "vk_mv_percent")):
        net[kind] = net[kind].assign(
            tap_dependent_impedance=True, **{f"{column}_characteristic": 0}
        )
    assert flow_gap(net) < 1e-8
    ignored = net.res_bus.vm_pu[3]
    del net.trafo["tap_dependency_table"], net.trafo3w["tap_dependency_table"]
    assert flow_gap(net) < 1e-8
    assert abs(net.res_bus.vm_pu[3] - ignored) > 1e-5
    assert gap(gl.power_flow(gl.read_network(json.loads(pp.to_json(net)))), net) < 1e-8
    net.trafo["vk_percent_characteristic"] = 5
    with pytest.raises(gl.InputError, match=r"trafo\.0: its vk_percent_characteristic names no"):
        gl.read_network(net)


def test_a_generator_s_capability_curve(net):
    pp.create_gen(net, 1, 10, 1.05, min_q_mvar=-99, max_q_mvar=99, id_q_capability_characteristic=0)
    net.gen["curve_style"] = "straightLineYValues"
    points = {"p_mw": [0.0, 40], "q_min_mvar": [-20.0, -4], "q_max_mvar": [20.0, 4]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **points})
    with peer.quietly():
        create_q_capability_characteristics_object(net)
        pp.runpp(net, enforce_q_lims=True, numba=False)
    assert net.res_gen.q_mvar[0] == pytest.approx(16)
    assert gap(gl.power_flow(gl.read_network(net), reactive_limits=True), net) < 1e-8


@pytest.mark.parametrize(
    "options",
    [
        {"trafo_model": "pi"},
        {"trafo3w_losses": "lv"},
        {"trafo3w_losses": "star"},
        {"switch_rx_ratio": 0.5},
        {"consider_line_temperature": True},
        {"voltage_depend_loads": False},
        {"neglect_open_switch_branches": True},
    ],
    ids=str,
)
def test_the_options_that_describe_the_network(net, options):
    with_transformers(net)
    net.trafo3w[["pfe_kw", "i0_percent"]] = 300.0, 2.0
    net.trafo[["pfe_kw", "i0_percent"]] = 300.0, 2.0
    net.line[["temperature_degree_celsius", "alpha"]] = 70.0, 0.0039
    net.load["const_z_p_percent"] = 60.0
    pp.create_switch(net, 1, 2, "b", z_ohm=5)
    pp.create_switch(net, 1, 1, "l", closed=False)
    usual = gl.power_flow(gl.read_network(net))
    pp.set_user_pf_options(net, **options)
    assert flow_gap(net) < 1e-8 < 1e-6 < gap(usual, net)
    assert gap(gl.power_flow(gl.read_network(json.loads(pp.to_json(net)))), net) < 1e-8


def test_the_options_that_are_not_followed_are_named(net):
    pp.set_user_pf_options(net, distributed_slack=True, enforce_q_lims=False, init="dc")
    with pytest.warns(gl.GridlensWarning, match="user_pf_options has distributed_slack, which"):
        gl.read_network(net)


def test_an_unknown_table_is_not_passed_over(net):
    net["notes"] = pd.DataFrame({"text": ["kept by the user"]})
    net["upfc"] = pd.DataFrame({"from_bus": [1, 2], "in_service": [False, True]})
    peer.meter_exactly(peer.solved(net))
    for read in (gl.read_network, gl.estimate_pandapower):
        with pytest.raises(gl.InputError, match=r"^upfc\.1: gridlens has no model"):
            read(net)
    del net.upfc["in_service"]
    with pytest.warns(gl.GridlensWarning, match="the unknown tables 'upfc'$"):
        gl.read_network(json.loads(pp.to_json(net)))


def test_a_workbook(tmp_path):
    with peer.quietly():
        net = peer.every_element()
        pp.set_user_pf_options(net, trafo_model="pi", voltage_depend_loads=False)
        pp.to_excel(peer.meter(peer.solved(net)), str(path := tmp_path / "net.xlsx"))
    network = gl.read_network(path)
    assert network.element_names == gl.read_network(net).element_names
    assert (
        np.abs(gl.power_flow(network).voltage - peer.voltages(net.res_bus.loc[net.bus.index])).max()
        < 1e-8
    )
    pd.testing.assert_frame_equal(gl.read_measurements(path), gl.read_measurements(net))
