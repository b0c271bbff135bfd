"""pandapower networks with asymmetric elements, against `runpp_3ph`."""

import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower import networks

import gridlens as gl
from tests.peers import pandapower_examples as peer

pytestmark = pytest.mark.filterwarnings("error::gridlens.GridlensWarning")

TOLERANCE = 1e-6


@pytest.fixture(scope="module")
def _feeder():
    """20 kV at buses 0 and 1, and a low-voltage ring behind a transformer."""
    net = pp.create_empty_network(sn_mva=2)
    pp.create_buses(net, 6, [20, 20, 0.4, 0.4, 0.4, 0.4])
    grid = {"s_sc_max_mva": 60, "rx_max": 0.2, "x0x_max": 2.5, "r0x0_max": 0.4}
    pp.create_ext_grid(net, 0, 1.02, va_degree=12, **grid)
    cable = {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.1, "c_nf_per_km": 250, "max_i_ka": 0.3}
    cable |= {"r0_ohm_per_km": 0.7, "x0_ohm_per_km": 0.4, "c0_nf_per_km": 150, "g_us_per_km": 3}
    for start, end, km, parallel in ((0, 1, 6, 1), (2, 3, 0.2, 2), (3, 4, 0.1, 1), (2, 4, 0.3, 1)):
        pp.create_line_from_parameters(net, start, end, km, parallel=parallel, **cable)
    plate = {"vk0_percent": 5, "vkr0_percent": 1.4, "mag0_percent": 900, "mag0_rx": 0.2}
    plate |= {"si0_hv_partial": 0.7, "vector_group": "Dyn", "shift_degree": 150}
    plate |= {"tap_side": "hv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_pos": 1}
    plate |= {"tap_step_percent": 2.5, "tap_changer_type": "Ratio", "parallel": 2, "df": 0.9}
    pp.create_transformer_from_parameters(net, 1, 2, 0.25, 20.5, 0.41, 1.1, 6, 0.8, 0.5, **plate)
    pp.create_switch(net, 4, 5, "b")
    pp.create_asymmetric_load(net, 3, 0.03, 0.01, 0.002, 0.008, 0.001, 0, scaling=0.9)
    pp.create_asymmetric_load(net, 5, 0.002, 0.02, 0.01, 0, 0.004, 0.003, type="delta")
    pp.create_asymmetric_load(net, 1, 0.3, 0.1, 0, 0.1, 0, 0)
    pp.create_asymmetric_sgen(net, 4, 0, 0, 0.012, 0, 0, 0.002)
    pp.create_asymmetric_sgen(net, 3, 0.004, 0, 0, type="delta")
    pp.create_load(net, 4, 0.02, 0.005, const_z_p_percent=50)
    pp.create_load(net, 3, 0.01, 0.002, type="delta")
    pp.create_sgen(net, 5, 0.015, 0.001, scaling=0.5, type="wye")
    pp.create_shunt(net, 3, -0.01, 0.001, vn_kv=0.42, step=2, max_step=2)
    pp.create_ward(net, 4, 0, 0, 0.003, 0.001)
    return net


@pytest.fixture
def net(_feeder):
    return copy.deepcopy(_feeder)


def by_phase(result):
    phases = result.buses.phase.isin(["a", "b", "c"]).to_numpy()
    return result.voltage[phases].reshape(-1, 3)


def gap(net, **options):
    ours = by_phase(gl.power_flow(gl.read_network(net, **options)))
    return np.abs(ours - peer.phase_voltages(net)).max()


def assert_estimated(net):
    network = gl.read_network(net)
    table = gl.simulate(gl.power_flow(network), gl.plans.full(network), noise=False)
    result = gl.estimate(network, table)
    assert np.abs(by_phase(result) - peer.phase_voltages(net)).max() < TOLERANCE


def test_the_european_test_feeder():
    with peer.quietly():
        net = networks.ieee_european_lv_asymmetric("on_peak_566")
    net.sn_mva = 1.0  # runpp_3ph stops at 3e-8 of this, which on 100 MVA leaves it 2e-6 pu off
    assert gap(net) < 1e-7
    assert gl.power_flow(gl.read_network(net)).buses.vm_pu.min() == pytest.approx(0.996, abs=5e-4)


@pytest.mark.parametrize(
    ("group", "shift"),
    [("Dyn", x) for x in (150, 30, -30, 0, 180, 17)]
    + [("YNyn", x) for x in (0, 180, 120, 150)]
    + [("Yzn", x) for x in (150, 330, 0)],
)
def test_vector_groups(net, group, shift):
    net.trafo[["vector_group", "shift_degree"]] = group, float(shift)
    if group == "Yzn":
        net.trafo["mag0_percent"] = 10.0
    assert gap(net) < TOLERANCE
    assert_estimated(net)


@pytest.mark.parametrize(("group", "shift"), [("Yy", 0), ("Yd", 150), ("Dy", 330), ("Dd", 180)])
def test_vector_groups_with_no_earth(net, group, shift):
    net.trafo[["vector_group", "shift_degree"]] = group, float(shift)
    for kind in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        net[kind].loc[net[kind].bus > 1, "type"] = "delta"
    assert gap(net) < TOLERANCE


@pytest.mark.parametrize("group", ["Dyn", "YNyn", "Yzn"])
@pytest.mark.parametrize(
    "columns",
    [
        {"tap_side": "lv", "xn_ohm": 0.01, "rn_ohm": 0.02},
        {"tap_step_degree": 40.0},
        {"vk0_percent": 0.0, "vkr0_percent": 0.0, "leakage_reactance_ratio_hv": 0.2},
    ],
    ids=["earthing", "phase_shifter", "defaults"],
)
def test_transformer_data(net, group, columns):
    net.trafo = net.trafo.assign(vector_group=group, **columns)
    if group != "Dyn":
        net.trafo[["shift_degree", "mag0_percent"]] = 0.0, 20.0
    assert gap(net) < TOLERANCE


def test_switches_and_what_is_out_of_service(net):
    pp.create_switch(net, 4, 3, "l", closed=False)
    net.switch.loc[0, "z_ohm"] = 0.02
    spare = net.trafo.iloc[[0, 0]].set_axis([1, 2]).assign(in_service=[True, False])
    net.trafo = net.trafo.combine_first(spare)[net.trafo.columns]
    pp.create_switch(net, 2, 1, "t", closed=False)
    pp.create_bus(net, 0.4, in_service=False)
    pp.create_asymmetric_load(net, 3, 1, in_service=False)
    assert gap(net) < TOLERANCE
    assert_estimated(net)


def test_impedances_and_buses_of_other_ratings(net):
    zero = {
        "rft0_pu": 0.5,
        "xft0_pu": 0.7,
        "rtf0_pu": 0.52,
        "xtf0_pu": 0.7,
        "gf0_pu": 0,
        "bf0_pu": 1e-3,
    }
    zero |= {"gt0_pu": 0, "bt0_pu": 0}
    pp.create_impedance(net, 2, 5, 0.2, 0.3, 0.5, xtf_pu=0.31, bf_pu=0.002, **zero)
    net.bus.loc[3, "vn_kv"] = 0.42
    assert gap(net) < TOLERANCE
    assert_estimated(net)


def test_two_grids(net):
    pp.create_ext_grid(net, 1, 1.015, 11.9, s_sc_max_mva=30, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    assert gap(net) < TOLERANCE


def test_a_tap_moves_and_the_network_is_saved(net, tmp_path):
    net.trafo[["pfe_kw", "i0_percent"]] = 0.0
    pp.to_json(net, str(tmp_path / "net.json"))
    network = gl.read_network(tmp_path / "net.json")
    for name in ("ours.json", "tables"):
        gl.write_network(network, tmp_path / name)
        assert gl.read_network(tmp_path / name) == network
    network.set_tap("trafo.0", -2)
    net.trafo["tap_pos"] = -2.0
    assert np.abs(by_phase(gl.power_flow(network)) - peer.phase_voltages(net)).max() < TOLERANCE


def test_either_reading_can_be_asked_for(net):
    net.load["const_z_p_percent"] = 0.0
    flow = gl.power_flow(gl.read_network(net, balanced=True))
    assert np.abs(flow.voltage - peer.voltages(peer.solved(net).res_bus)).max() < 1e-8
    net.asymmetric_load["in_service"] = net.asymmetric_sgen["in_service"] = False
    assert gl.read_network(net).balanced
    assert gap(net, balanced=False) < TOLERANCE


@pytest.mark.parametrize(
    ("kind", "column", "value", "message"),
    [
        ("line", "r0_ohm_per_km", np.nan, "r0_ohm_per_km is missing"),
        ("line", "c0_nf_per_km", np.nan, "c0_nf_per_km is missing"),
        ("ext_grid", "s_sc_max_mva", np.nan, "s_sc_max_mva is missing"),
        ("ext_grid", "r0x0_max", np.nan, "r0x0_max is missing"),
        ("trafo", "vk0_percent", np.nan, "vk0_percent is missing"),
        ("trafo", "si0_hv_partial", np.nan, "si0_hv_partial is missing"),
        ("trafo", "vector_group", None, "vector_group is missing"),
        ("trafo", "vector_group", "YNd", "vector_group must be one of Dyn"),
    ],
)
def test_missing_data_is_refused_with_the_remedy(net, kind, column, value, message):
    net[kind].loc[0, column] = value
    with pytest.raises(gl.InputError, match=rf"^{kind}\.0: {message}.*balanced=True"):
        gl.read_network(net)
    assert gl.read_network(net, balanced=True).balanced


def test_a_three_winding_transformer_has_no_phases(net):
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV")
    with pytest.raises(gl.InputError, match=r"trafo3w\.0: .* by phase.*balanced=True"):
        gl.read_network(net)


def test_a_network_with_no_zero_sequence_data_is_balanced_with_a_warning():
    net = peer.ring()
    pp.create_asymmetric_load(net, 1, 3, 1)
    with pytest.warns(gl.GridlensWarning, match=r"asymmetric_load\.0 are summed.*no zero-sequence"):
        flow = gl.power_flow(gl.read_network(net))
    assert np.abs(flow.voltage - peer.voltages(peer.solved(net).res_bus)).max() < 1e-8
    with pytest.raises(gl.InputError, match="r0_ohm_per_km is missing"):
        gl.read_network(net, balanced=False)


def test_measurements_have_no_phases(net):
    net.load["const_z_p_percent"] = 0.0
    net.shunt["in_service"] = net.ward["in_service"] = False
    expected = peer.voltages(peer.meter_exactly(peer.solved(net), powers=True).res_bus)
    net.measurement = net.measurement.assign(std_dev=0.001)
    with pytest.warns(gl.GridlensWarning, match="are summed.*as in pandapower's estimator"):
        result = gl.estimate_pandapower(net)
    assert np.abs(result.voltage - expected).max() < 1e-8
    with pytest.warns(gl.GridlensWarning, match="are summed.*measurements have no phases"):
        network = gl.read_network(net)
    result = gl.estimate(network, gl.read_measurements(net, network))
    assert np.abs(result.voltage - expected).max() < 1e-8

    network = gl.read_network(net, balanced=False)
    with pytest.warns(gl.GridlensWarning, match="do not determine each phase"):
        table = gl.read_measurements(net, network)
    read = gl.simulate(gl.power_flow(network), table, noise=False).value
    assert read[3] == pytest.approx(np.abs(peer.phase_voltages(net)[3]).mean())
    assert read[6] == pytest.approx(net.res_line_3ph.filter(regex="p_._from").loc[0].sum())


def test_what_runpp_3ph_leaves_out_is_kept_with_a_warning(net):
    reference = copy.deepcopy(net)
    pp.create_load(reference, 3, 0.01, 0.002)
    pp.create_storage(net, 3, 0.01, 1, q_mvar=0.002)
    net.sgen["type"] = "PV"
    with pytest.warns(gl.GridlensWarning, match=r"leaves out the power of storage\.0, sgen\.0"):
        flow = gl.power_flow(gl.read_network(net))
    assert np.abs(by_phase(flow) - peer.phase_voltages(reference)).max() < TOLERANCE


def test_a_generator_holds_each_phase_with_a_warning(net):
    pp.create_gen(net, 1, 0.3, 1.02)
    with pytest.warns(gl.GridlensWarning, match=r"each phase of gen\.0 holds its voltage"):
        flow = gl.power_flow(gl.read_network(net))
    assert np.abs(by_phase(flow)[1]) == pytest.approx([1.02] * 3)
