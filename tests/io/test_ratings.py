"""`loading_percent` against each peer's own figure, and through all that copies a network."""

import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import networks
from power_grid_model import PowerGridModel
from pypower.idx_brch import F_BUS, PF, PT, QF, QT, RATE_A, T_BUS
from pypower.idx_bus import BUS_I, VM

import gridlens as gl
from tests.calibration import village
from tests.peers import matpower, random_grids
from tests.peers import pandapower_examples as examples

ROOT_3 = 3**0.5


def flows(source, **options):
    return gl.power_flow(gl.read_network(source, **options)).branches


def worst(branches, kind, ids):
    return branches.groupby("element")["loading_percent"].max()[[f"{kind}.{k}" for k in ids]]


def ratings(branches):
    """In amperes, by element and terminal."""
    amperes = 100 * branches["i_a"] / branches["loading_percent"]
    return amperes.groupby([branches["element"], branches["terminal"]]).max()


def assert_pandapowers_loading(net, kinds):
    branches = flows(examples.solved(net))
    for kind in kinds:
        theirs = net[f"res_{kind}"]["loading_percent"].dropna()
        assert theirs.max() > 0
        np.testing.assert_allclose(worst(branches, kind, theirs.index), theirs, 1e-5, 1e-5)
    return branches


def test_pandapowers_branches_at_any_tap_and_between_any_voltages():
    net = examples.every_element()
    net.switch.loc[net.switch.et != "b", "in_ka"] = np.nan
    branches = assert_pandapowers_loading(net, ["line", "trafo", "trafo3w"])
    rated = net.res_switch["loading_percent"].dropna()
    np.testing.assert_allclose(worst(branches, "switch", rated.index), rated, 1e-5)
    unrated = branches["element"].str.match(r"impedance|shunt|switch\.3")
    assert unrated.sum() > 6
    assert branches["loading_percent"][unrated].isna().all()


def test_a_weaker_switch_sets_its_branchs_loading():
    net = examples.every_element()
    pp.create_switch(net, 30, 0, "t3", in_ka=0.01)
    pp.create_switch(net, 7, 1, "l", in_ka=50)
    pp.create_switch(net, 20, 1, "t", in_ka=0)
    net.switch.loc[(net.switch.et == "t") & (net.switch.element == 0), "in_ka"] = 0.02
    branches, switches = flows(examples.solved(net)), net.res_switch["loading_percent"].copy()
    # pandapower gives no figure for a switch on a three-winding transformer.
    switches[net.switch.in_ka == 0.01] = 100 * net.res_trafo3w.i_lv_ka[0] / 0.01
    for et, kind, number, switch_is_weaker in [
        ("l", "line", 3, True),
        ("t", "trafo", 0, True),
        ("t3", "trafo3w", 0, True),
        ("l", "line", 1, False),
    ]:
        switch = switches[(net.switch.et == et) & (net.switch.element == number)].item()
        own = net[f"res_{kind}"]["loading_percent"][number]
        assert (switch > own) == switch_is_weaker
        assert worst(branches, kind, [number]).item() == pytest.approx(max(switch, own), 1e-5)
    assert worst(branches, "trafo", [1]).item() == pytest.approx(net.res_trafo.loading_percent[1])


def test_pandapowers_placeholders_give_no_overload():
    net = networks.case14()
    branches = assert_pandapowers_loading(net, ["line", "trafo"])
    assert branches["loading_percent"].max() < 2
    net.line["max_i_ka"] = np.resize([np.nan, 0, np.inf], len(net.line))
    assert worst(flows(net), "line", net.line.index).isna().all()


@pytest.mark.parametrize("shift_degree", [150, 140])  # as coils, and as a matrix
def test_pandapower_by_phase(shift_degree):
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.41])
    pp.create_ext_grid(net, 0, s_sc_max_mva=60, rx_max=0.2, x0x_max=2.5, r0x0_max=0.4)
    plate = {"vk0_percent": 5, "vkr0_percent": 1.4, "mag0_percent": 900, "mag0_rx": 0.2}
    plate |= {"si0_hv_partial": 0.7, "vector_group": "Dyn", "shift_degree": shift_degree}
    plate |= {"tap_side": "lv", "tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 2.5}
    plate |= {"tap_changer_type": "Ratio", "parallel": 2, "df": 0.9}
    pp.create_transformer_from_parameters(net, 0, 1, 0.25, 20.5, 0.41, 1.1, 6, 0, 0, **plate)
    cable = {"r0_ohm_per_km": 0.7, "x0_ohm_per_km": 0.4, "c0_nf_per_km": 0, "df": 0.8}
    for k in (1, 2):
        pp.create_line_from_parameters(net, k, k + 1, 0.1, 0.2, 0.1, 0, 0.3, parallel=k, **cable)
    pp.create_asymmetric_load(net, 3, 0.06, 0.03, 0.01, 0.01, 0.004, 0)
    examples.phase_voltages(net)
    loading = flows(net).groupby(["element", "phase"])["loading_percent"].max()
    for kind, number in (("line", 0), ("line", 1), ("trafo", 0)):
        theirs = net[f"res_{kind}_3ph"].loc[number, [f"loading_{x}_percent" for x in "abc"]]
        np.testing.assert_allclose(loading[f"{kind}.{number}"][list("abc")], theirs, 1e-4)


@pytest.mark.parametrize("symmetric", [True, False])
def test_power_grid_models_lines(symmetric):
    data = random_grids.network(0, symmetric).data()
    data["line"]["i_n"][0] = np.nan
    branches = flows(data, balanced=symmetric)
    solved = PowerGridModel(data).calculate_power_flow(symmetric=symmetric)
    for kind in ("line", "asym_line"):
        ours = worst(branches, kind, data[kind]["id"])
        np.testing.assert_allclose(ours, 100 * solved[kind]["loading"], 1e-4, 1e-4)
    assert worst(branches, "link", data["link"]["id"]).isna().all()


def test_power_grid_models_loading_by_power_is_ours_times_the_voltage():
    data = random_grids.network(0, True).data()
    generic = data["generic_branch"] = np.append(data["generic_branch"], data["generic_branch"][0])
    generic[["id", "to_status"]][-1] = 9999, 0
    solved = PowerGridModel(data).calculate_power_flow()
    volts = pd.Series(solved["node"]["u"], data["node"]["id"])
    nominal = pd.Series(data["node"]["u_rated"], data["node"]["id"])
    loading = flows(data).set_index(["element", "terminal"])["loading_percent"]
    for kind, nodes in {
        "transformer": ["from_node", "to_node"],
        "three_winding_transformer": ["node_1", "node_2", "node_3"],
        "generic_branch": ["from_node", "to_node"],
    }.items():
        for row, theirs in zip(data[kind], solved[kind]["loading"], strict=True):
            at = [row[node] for node in nodes]
            is_generic = kind == "generic_branch"
            rated = nominal[at] if is_generic else [row[f"u{k + 1}"] for k in range(len(at))]
            by_power = loading[f"{kind}.{row['id']}"].to_numpy() * (volts[at] / rated).to_numpy()
            assert by_power.max() == pytest.approx(100 * theirs, 1e-4)


def test_power_grid_models_transformers_by_phase_have_a_rating_on_each():
    data = random_grids.network(0, False).data()
    rating = ratings(flows(data, balanced=False))
    (two,), (three,) = data["transformer"], data["three_winding_transformer"]
    amperes = [two["sn"] / two[f"u{k}"] / ROOT_3 for k in "12"]
    np.testing.assert_allclose(rating[f"transformer.{two['id']}"], amperes)
    amperes = [three[f"sn_{k}"] / three[f"u{k}"] / ROOT_3 for k in "123"]
    np.testing.assert_allclose(rating[f"three_winding_transformer.{three['id']}"], amperes)


@pytest.mark.parametrize("name", ["case30", "case39", "case14"])  # the last has no ratings
def test_matpowers_rate_a_is_a_current_at_one_per_unit(name):
    case, branches = matpower.solved(name), flows(matpower.path(name))
    table, vm = case["branch"], pd.Series(case["bus"][:, VM], case["bus"][:, BUS_I])
    rate = np.where(table[:, RATE_A] > 0, table[:, RATE_A], np.nan)
    branches = branches[branches["element"].str.startswith("branch.")]
    for terminal, (bus, p, q) in enumerate([(F_BUS, PF, QF), (T_BUS, PT, QT)], 1):
        by_power = 100 * np.hypot(table[:, p], table[:, q]) / rate
        ours = branches["loading_percent"][branches["terminal"] == terminal]
        np.testing.assert_allclose(ours, by_power / vm[table[:, bus]].to_numpy(), 1e-5, 1e-5)


def built(balanced):
    net = gl.Network("rated", balanced=balanced)
    for bus, kv in {"hv": 33, "mv": 11, "third": 6.6, "bay": 11, "far": 11, "end": 11}.items():
        net.add_bus(bus, kv)
    net.add_source("grid", "hv")
    windings = [
        gl.Winding("hv", 33, "delta", tap_position=4),
        gl.Winding("mv", 11.5),
        gl.Winding("third", 6.6, kva=1000),
    ]
    net.add_transformer("main", windings, kva=5000, x_percent=[8, 10, 6])
    net.add_switch("breaker", "mv", "bay", rating_a=630)
    net.add_line("feeder", "bay", "far", 1 + 1j, rating_a=250)
    net.add_line("spur", "far", "end", 1 + 1j)
    net.add_load("town", "end", 2000, 500)
    net.add_load("works", "third", 400, 100)
    return net


def assert_built_ratings(result):
    rating = ratings(result.branches)
    amperes = np.array([5000 / 33, 5000 / 11.5, 1000 / 6.6]) / ROOT_3
    np.testing.assert_allclose(rating["transformer.main"], amperes)
    for line, amperes in {"breaker": 630, "feeder": 250, "spur": np.nan}.items():
        np.testing.assert_allclose(rating[f"line.{line}"], [amperes] * 2)


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize("name", ["net.json", "net.xlsx", "tables"])
def test_the_builders_ratings_survive_each_file(tmp_path, balanced, name):
    gl.write_network(built(balanced), tmp_path / name)
    assert_built_ratings(gl.power_flow(gl.read_network(tmp_path / name)))


@pytest.mark.parametrize("balanced", [True, False])
def test_ratings_survive_copies_and_changes(balanced):
    net = built(balanced)
    result = gl.power_flow(net)
    assert_built_ratings(result)
    assert_built_ratings(pickle.loads(pickle.dumps(result)))
    assert_built_ratings(gl.power_flow(gl.expand_buses(net, ["mv", "far"])))
    assert_built_ratings(result.what_if([("p_kw", "load.town", 3000)]))
    assert_built_ratings(gl.estimate(net, gl.simulate(result, gl.plans.full(net))))
    moved = pd.DataFrame({"kind": ["tap"], "element": "transformer.main", "terminal": 1})
    assert_built_ratings(result.what_if(moved.assign(value=-8)))
    net.set_tap("transformer.main", 10, winding=1)
    assert_built_ratings(gl.power_flow(net.copy()))


def test_a_calibrated_network_keeps_its_ratings():
    net = village.village()
    found = gl.calibrate(net, village.readings(village.village(tap=4))[0])
    assert found.findings["element"].tolist() == ["transformer.t1"]
    rating = ratings(gl.power_flow(found.network).branches)
    np.testing.assert_allclose(rating["transformer.t1"], 400 / np.array([11, 0.4]) / ROOT_3)


def test_each_half_of_a_centre_tap_has_half_the_kva():
    net = gl.Network("service")
    net.add_bus("pole", 12.47)
    net.add_bus("home", 0.208)
    net.add_source("grid", "pole")
    windings = [gl.Winding("pole", 7.2, phases="a"), gl.Winding("home", 0.24, "center_tap")]
    net.add_transformer("can", windings, kva=25, x_percent=2)
    net.add_load("a", "home", 10, 0, phases="a")
    net.add_load("b", "home", 2, 0, phases="b")
    rating = ratings(gl.power_flow(net).branches)["transformer.can"]
    np.testing.assert_allclose(rating, [25 / 7.2, 25 / 0.24, 25 / 0.24])


@pytest.mark.parametrize("none", ["0", "-1"])
def test_a_rating_that_is_not_positive_is_none(tmp_path, none):
    path = tmp_path / "net.json"
    gl.write_network(built(True), path)
    path.write_text(path.read_text().replace('"rating_a": 250.0', f'"rating_a": {none}'))
    assert worst(flows(path), "line", ["feeder"]).isna().all()
