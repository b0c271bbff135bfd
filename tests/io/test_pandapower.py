"""pandapower networks, read here and checked against its own power flow and estimate."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import gridlens as gl
from gridlens._network.network import circuit_of
from tests.peers import pandapower_examples as peer

pytestmark = pytest.mark.filterwarnings("error::gridlens.GridlensWarning")


@pytest.fixture(scope="module")
def _sample():
    with peer.quietly():
        return peer.meter(peer.solved(peer.every_element()))


@pytest.fixture
def net(_sample, monkeypatch):
    """pandapower lets a star point draw 0.001 pu, as much as a meter's error here. Not so now."""
    monkeypatch.setattr("pandapower.estimation.ppc_conversion.ZERO_INJECTION_STD_DEV", 1e-5)
    return copy.deepcopy(_sample)


def gap(ours, buses):
    return np.abs(ours[: len(buses)] - peer.voltages(buses)).max()


def fused_groups(net):
    """For each bus, a number that it shares with those that ideal closed switches join it to."""
    ideal = net.switch.query("et == 'b' and closed and not z_ohm > 0")
    ends = np.array([net.bus.index.get_indexer(ideal[column]) for column in ("bus", "element")])
    ends = ends[:, net.bus.in_service.to_numpy()[ends].all(axis=0)]
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(net.bus),) * 2)
    return connected_components(graph, directed=False)[1]


def assert_same_tables(net, theirs):
    """pandapower gives all of a fused group's power to one bus, and no flow in its switches."""
    assert gap(peer.voltages(net.res_bus_est), theirs["bus"]) < 1e-6
    for kind, expected in theirs.items():
        found = net[f"res_{kind}_est"]
        if kind == "switch":
            found = found.where(expected.notna())
        if kind == "bus":
            group = fused_groups(net)
            found, expected = (table.groupby(group).mean() for table in (found, expected))
        if len(expected):
            blank = expected.isna() & (found == 0)  # what is dead carries nothing
            pd.testing.assert_frame_equal(found.mask(blank), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", peer.EXAMPLES)
def test_examples(name):
    with peer.quietly():
        net = peer.meter(peer.solved(peer.EXAMPLES[name]()))
    theirs = peer.peer_tables(net)
    network = gl.read_network(net)
    assert gap(gl.power_flow(network).voltage, net.res_bus.loc[net.bus.index]) < 1e-8
    assert gap(gl.estimate(network, net).voltage, theirs["bus"]) < 1e-6
    assert gap(gl.estimate_pandapower(net).voltage, net.res_bus.loc[net.bus.index]) > 1e-5
    assert_same_tables(net, theirs)


def test_every_element(net):
    flow = gl.power_flow(gl.read_network(net))
    assert list(flow.buses.bus) == list(map(str, net.bus.index))
    assert gap(flow.voltage, net.res_bus.loc[net.bus.index]) < 1e-8
    theirs = peer.peer_tables(net)
    gl.estimate_pandapower(net)
    assert_same_tables(net, theirs)


def test_voltage_controlled_elements_and_tabled_shunts(net):
    pp.create_gen(net, 30, 1, vm_pu=1.01)
    pp.create_gen(net, 91, 0, vm_pu=0.97, slack=True)
    pp.create_dcline(net, 23, 3, -0.5, 2, 0.01, vm_from_pu=1.03, vm_to_pu=1.019)
    pp.create_shunt(
        net, 22, 1, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0
    )
    steps = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [0.1, 0.7], "p_mw": 0.02}
    net["shunt_characteristic_table"] = pd.DataFrame(steps)
    ours = gl.power_flow(gl.read_network(net)).voltage
    assert gap(ours, peer.solved(net).res_bus.loc[net.bus.index]) < 1e-8


def without_powers_at(net, *buses):
    table = net.measurement
    at = (table.element_type == "bus") & table.element.isin(buses) & (table.measurement_type != "v")
    net.measurement = table[~at]


@pytest.mark.parametrize("zero_injection", ["aux_bus", "no_inj_bus", "zero_pwr_bus", [3]])
def test_a_bare_bus_with_no_reading(net, zero_injection):
    without_powers_at(net, 3)
    options = {"zero_injection": zero_injection}
    theirs = peer.peer_tables(net, **options)
    result = gl.estimate_pandapower(net, **options)
    assert gap(result.voltage, theirs["bus"]) < 1e-6
    assert (abs(net.res_bus_est.p_mw[3]) < 1e-9) == (zero_injection != "aux_bus")


def test_a_reading_beside_its_load_is_the_fused_group_s(net):
    without_powers_at(net, 30)
    net.measurement.loc[
        net.measurement.eval("element_type == 'bus' and element == 31"), "element"
    ] = 30
    theirs = peer.peer_tables(net)
    fused = gl.estimate_pandapower(net)
    assert gap(fused.voltage, theirs["bus"]) < 1e-6
    apart = gl.estimate_pandapower(net, fuse_buses_with_bb_switch=None)
    assert apart.degrees_of_freedom == fused.degrees_of_freedom - 2


def test_every_slack_keeps_its_angle_even_beside_a_pmu(net):
    pp.create_ext_grid(net, 30, va_degree=-20.2)
    peer.meter(peer.solved(net))
    pp.create_measurement(net, "va", "bus", net.res_bus.va_degree[22] + 0.02, 0.02, 22)
    theirs = peer.peer_tables(net)
    assert gap(gl.estimate_pandapower(net).voltage, theirs["bus"]) < 1e-6
    assert list(net.res_bus_est.va_degree[[7, 30]]) == pytest.approx([10, -20.2])


def test_readings_that_pandapower_passes_over_are_used(net):
    net.measurement = net.measurement.query("measurement_type == 'v'")
    readings = [("ext_grid", 0, None), ("sgen", 0, None), ("load", 8, None), ("shunt", 0, None)]
    with peer.quietly():
        for kind, index, side in [*readings, ("line", 3, 21), ("trafo3w", 1, 30)]:
            end = {"line": "_to", "trafo3w": "_lv"}.get(kind, "")
            for what, unit in (("p", "mw"), ("q", "mvar")):
                value = net[f"res_{kind}"].at[index, f"{what}{end}_{unit}"]
                pp.create_measurement(net, what, kind, value, 0.01, index, side)
        line = net.res_line.loc[3]
        lag = np.rad2deg(np.arctan2(line.q_from_mvar, line.p_from_mw))
        pp.create_measurement(net, "i", "line", line.i_from_ka, 0.001, 3, "from")
        pp.create_measurement(net, "ia", "line", line.va_from_degree - lag, 0.1, 3, "from")
    network = gl.read_network(net)
    table = gl.read_measurements(net, network).query("kind != 'vm_pu'")
    true = gl.simulate(gl.power_flow(network), table.assign(sigma=0.0), seed=0)
    assert len(table) == 14 and table.sigma.iloc[-2] == 1
    assert np.cos(np.deg2rad(table.value.iloc[-1] - true.value.iloc[-1])) == pytest.approx(1)
    assert table.value.to_numpy()[:-1] == pytest.approx(true.value.to_numpy()[:-1], abs=1e-5)


def test_taps_count_from_neutral(net):
    net.trafo[["pfe_kw", "i0_percent"]] = 0.0
    network = gl.read_network(net)
    network.set_tap("trafo.0", -5, winding=1)
    net.trafo.loc[0, "tap_pos"] = -4
    assert gap(gl.power_flow(network).voltage, peer.solved(net).res_bus.loc[net.bus.index]) < 1e-8


def test_json(net, tmp_path):
    pp.to_json(net, str(tmp_path / "net.json"))
    network = gl.read_network(tmp_path / "net.json")
    assert network.element_names == gl.read_network(net).element_names
    assert (circuit_of(network).model.buses["21"].x, circuit_of(network).model.buses["21"].y) == (
        21,
        2.5,
    )
    ours = gl.estimate(network, tmp_path / "net.json").voltage
    assert np.abs(ours - gl.estimate(gl.read_network(net), net).voltage).max() < 1e-10
    gl.write_network(network, tmp_path / "ours.json")
    assert gl.read_network(tmp_path / "ours.json") == network


def test_the_columns_of_pandapower_2(net):
    net.trafo = net.trafo.iloc[[0, 2, 4]]
    net.load["const_z_q_percent"], net.load["const_i_p_percent"] = [30.0, 0, 0], [40.0, 0, 0]
    expected = gl.read_network(net)
    net.trafo = net.trafo.assign(tap_phase_shifter=net.trafo.pop("tap_changer_type") == "Ideal")
    net.load = net.load.drop(columns=["const_z_q_percent", "const_i_q_percent"])
    net.load.columns = net.load.columns.str.replace("_p_percent", "_percent")
    net["bus_geodata"] = pd.DataFrame({"x": net.bus.index[:9], "y": 2.5}, net.bus.index[:9])
    del net.bus["geo"], net.trafo3w["tap_changer_type"]
    assert gl.read_network(json.loads(pp.to_json(net))).element_names == expected.element_names
    assert gl.read_network(net) == expected


@pytest.mark.parametrize(
    ("kind", "index", "column", "value", "message"),
    [
        ("line", 3, "to_bus", 5, "its to_bus is no bus"),
        ("line", 3, "length_km", np.nan, "length_km is missing"),
        ("switch", 0, "bus", 21, "not at an end of its line"),
        ("trafo", 0, "vkr_percent", 12.0, "vkr_percent is above vk_percent"),
        ("trafo", 2, "tap_step_degree", 1.0, "not both"),
        ("trafo", 3, "tap_pos", 4.0, "trafo_characteristic_table has no"),
        ("measurement", 0, "std_dev", np.nan, "std_dev must be"),
        ("measurement", 0, "element", 5, "its element is no bus"),
        ("measurement", 0, "measurement_type", "f", "must be one of v, va"),
    ],
)
def test_faults_name_the_element(net, kind, index, column, value, message):
    net[kind].loc[index, column] = value
    with pytest.raises(gl.InputError, match=rf"^{kind}\.{index}: .*{message}"):
        gl.estimate_pandapower(net)


def test_a_reading_of_a_whole_ward_is_refused(net):
    with peer.quietly():
        pp.create_measurement(net, "p", "ward", 0.5, 0.1, 0, index=999)
    with pytest.raises(gl.InputError, match=r"measurement\.999: gridlens splits this ward"):
        gl.read_measurements(net, gl.read_network(net))


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "af-wls"},
        {"estimator": "shgm", "algorithm": "irwls"},
        {"init": "dc"},
        {"zero_injection": "auto"},
        {"zero_injection": [5]},
    ],
)
def test_bad_options(net, options):
    with pytest.raises(gl.InputError, match=next(iter(options))):
        gl.estimate_pandapower(net, **options)


def test_a_failure_changes_nothing(net):
    gl.estimate_pandapower(net, algorithm="lp")
    net.measurement = net.measurement.query("measurement_type == 'v'")
    before = pp.to_json(net)
    with pytest.raises(gl.NotObservableError):
        gl.estimate_pandapower(net)
    assert pp.to_json(net) == before


def test_a_lines_standard_type_is_its_cable_type():
    net = pp.create_empty_network()
    first, second = pp.create_buses(net, 2, 0.4)
    for _ in range(4):
        pp.create_line(net, first, second, 0.1, "NAYY 4x50 SE")
    net.line["std_type"] = ["NAYY 4x50 SE", None, "nan", "two\nlines"]
    pp.create_switch(net, first, second, "b")
    lines = circuit_of(gl.read_network(net)).model.elements.values()
    assert [line.cable_type for line in lines] == ["std_type.NAYY 4x50 SE", "", "", "", ""]
