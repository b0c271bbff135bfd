"""Networks read through pypowsybl, against its own load flow."""

import warnings

import numpy as np
import pandas as pd
import pypowsybl as pb
import pytest

import gridlens as gl
from tests.peers import powsybl as peer

FILES = [
    *(f"cgmes/{name}.zip" for name in ("MicroGrid", "MicroGrid3", "MiniGrid", "SmallGrid")),
    *(f"psse/IEEE{name}.raw" for name in ("300Bus", "_14_bus", "_14_bus_nodeBreaker_rev35")),
    "psse/IEEE_14_bus_rev35.rawx",
    "psse/ExampleVersion32.raw",
]
EXAMPLES = [
    "eurostag_tutorial_example1_with_tie_lines_and_areas",
    "four_substations_node_breaker_network",
    "metrix_tutorial_six_buses_network",
    "micro_grid_be_network",
    "ieee118",
]


def assert_matches(result, solved):
    magnitude, degrees = peer.voltage_errors(result, solved)
    assert magnitude < 1e-6
    assert degrees < 1e-4
    assert not result.warnings


def read_quietly(path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "line.L-3-3-1: both ends are on one bus")
        return gl.read_network(path)


@pytest.mark.parametrize("name", FILES)
def test_a_flat_start_from_flows_and_injections_finds_the_voltages(grids, name):
    solved, net = peer.solve(peer.load(grids / name)), read_quietly(grids / name)
    assert_matches(gl.estimate(net, peer.flows_and_injections(solved)), solved)
    assert_matches(gl.estimate(net, gl.read_measurements(solved, net)), solved)
    from_memory = read_quietly(solved)
    assert sorted(from_memory.bus_names) == sorted(net.bus_names)
    assert from_memory.labels == net.labels


@pytest.mark.parametrize("name", EXAMPLES)
def test_pypowsybls_own_examples(name):
    network = getattr(pb.network, f"create_{name}")()
    net = gl.read_network(network)
    assert_matches(gl.estimate(net, peer.flows_and_injections(peer.solve(network))), network)


@pytest.mark.parametrize("seed", range(5))
def test_every_kind_of_equipment_in_an_estimate_and_a_power_flow(seed):
    network = peer.random_grid(seed)
    net = gl.read_network(network)
    peer.solve(network)
    assert_matches(gl.estimate(net, peer.flows_and_injections(network)), network)
    assert_matches(gl.power_flow(net), network)


def move_every_tap(network, rng):
    for kind in ("ratio", "phase"):
        table = getattr(network, f"get_{kind}_tap_changers")()[["side"]]
        for name, side in table["side"].items():
            tap = int(rng.integers(1, 8))
            if side:
                leg = ("ONE", "TWO", "THREE").index(side) + 1
                network.update_3_windings_transformers(
                    id=name, **{f"{kind}_tap_position{leg}": tap}
                )
            else:
                getattr(network, f"update_{kind}_tap_changers")(id=name, tap=tap)


def test_tap_rows_move_every_kind_of_changer_as_pypowsybl_does():
    network, rng = peer.random_grid(0), np.random.default_rng(0)
    net = gl.read_network(network)
    estimator = gl.Estimator(net, gl.read_measurements(peer.solve(network), net))
    for _ in range(4):
        move_every_tap(network, rng)
        table = gl.read_measurements(peer.solve(network), net)
        assert table.query("kind == 'tap'")["element"].str.startswith("transformer.").sum() == 15
        assert_matches(estimator.solve(table["value"].to_numpy()), network)


def test_a_position_counts_from_the_neutral_step():
    network = peer.random_grid(1)
    net = gl.read_network(network)
    for name in ("first", "second", "terminal", "table", "first_phase"):
        network.update_ratio_tap_changers(id=name, tap=6)
        net.set_tap(f"transformer.{name}", 2)
    network.update_phase_tap_changers(id="first_phase", tap=1)
    net.set_tap("transformer.first_phase", -3, winding=2)
    assert_matches(gl.power_flow(net), peer.solve(network))
    with pytest.raises(gl.InputError, match=r"table has no position 0\.5"):
        net.set_tap("transformer.table", 0.5)
    with pytest.raises(gl.InputError, match="outside -3 to 3"):
        net.set_tap("transformer.table", 4)


def test_changers_with_equal_steps_are_estimated_and_tables_are_not():
    network = peer.random_grid(2)
    net = gl.read_network(network)
    for name, tap in (("first", 7), ("second", 1), ("terminal", 2), ("second_phase", 5)):
        network.update_ratio_tap_changers(id=name, tap=tap)
    readings = peer.flows_and_injections(peer.solve(network))
    result = gl.estimate(
        net,
        readings,
        taps=[f"transformer.{name}" for name in ("first", "second", "terminal", "second_phase")],
    )
    assert result.taps["position"].tolist() == [3, -3, -2, 1]
    assert_matches(result, network)
    with pytest.raises(gl.InputError, match=r"transformer\.table has a table of unequal steps"):
        gl.estimate(net, readings, taps=["transformer.table"])


def test_a_psse_tap_between_two_steps_keeps_its_steps(grids):
    net = gl.read_network(grids / "psse/IEEE300Bus.raw")
    truth = gl.power_flow(net)
    readings = gl.simulate(truth, gl.plans.full(net), noise=False)
    taps = gl.estimate(net, readings, taps=["transformer.T-3-1-1"]).taps
    assert taps["ratio"].item() == pytest.approx(0.947, abs=1e-6)  # the file's WINDV1


@pytest.mark.parametrize("ratio", ["0.85000", "0.90000", "0.97300", "1.10000", "1.13000"])
def test_a_psse_tap_anywhere_in_or_beyond_its_range(grids, tmp_path, ratio):
    text = (grids / "psse/IEEE_14_bus.raw").read_text()
    (line,) = (line for line in text.splitlines() if line.startswith("0.97800"))
    winding = f"{ratio},0,0,0,0,0,1,7,1.1,0.9,1.1,0.9,33,0,0,0,0"
    (tmp_path / "case.raw").write_text(text.replace(line, winding))
    net, solved = (
        gl.read_network(tmp_path / "case.raw"),
        peer.solve(peer.load(tmp_path / "case.raw")),
    )
    readings = gl.read_measurements(solved, net)
    assert readings.query("kind == 'tap'")["element"].str.startswith("transformer.").sum() == 1
    assert_matches(gl.estimate(net, readings), solved)


def test_wrong_taps_are_found_among_a_grids_many(grids):
    net = gl.read_network(grids / "psse/IEEE300Bus.raw")
    wrong = ["transformer.T-3-2-1", "transformer.T-7-5-1"]
    for name in wrong:
        net.set_tap(name, -20)
    readings = gl.simulate(gl.power_flow(net), gl.plans.full(net), seed=0)
    assert len(gl.estimate(net, readings, taps="estimate").taps) > 32
    for name in wrong:
        net.set_tap(name, -10)
    found = gl.diagnose(net, readings)
    assert found.wrong_taps == wrong
    assert not found.bad_measurements


def test_ratings_are_the_permanent_limits():
    network = pb.network.create_eurostag_tutorial_example1_with_power_limits_network()
    limits = pd.DataFrame(
        {"element_id": "NHV1_NHV2_2", "name": ["permanent", "20 min"], "value": [900.0, 1200.0]}
    ).assign(side="ONE", type="CURRENT", acceptable_duration=[-1, 1200])
    network.create_loading_limits(limits.set_index("element_id"))
    branches = gl.power_flow(gl.read_network(network)).branches.query("terminal == 1")
    rating = (100 * branches["i_a"] / branches["loading_percent"]).set_axis(branches["element"])
    mva = network.get_loading_limits().query("acceptable_duration == -1 and type != 'CURRENT'")
    least = mva.groupby("element_id")["value"].min()["NHV1_NHV2_1"]
    assert rating["line.NHV1_NHV2_1"] == pytest.approx(1e3 * least / 380 / 3**0.5)
    assert rating["line.NHV1_NHV2_2"] <= 900


def test_converters_of_a_dc_grid_are_injections():
    network = pb.network.create_ac_dc_monopolar_network()
    options = {
        "acDcNetwork": "true",
        "newtonRaphsonConvEpsPerEq": "1e-9",
        "slackBusPMaxMismatch": "1e-6",
    }
    peer.solve(network, provider_parameters=options)
    net = gl.read_network(network)
    result = gl.estimate(net, peer.flows_and_injections(network))
    assert_matches(result, network)
    drawn = result.loads.set_index("element")["p_kw"]["converter.conv23"]
    assert drawn / 1e3 == pytest.approx(
        network.get_voltage_source_converters()["p_ac"]["conv23"], abs=1e-3
    )


def test_what_has_no_model_is_refused_by_name():
    network = pb.network.create_dc_detailed_lcc_bipole_metallic_return_network()
    with pytest.raises(gl.InputError, match=r"LccFr.*no model of a line commutated converter"):
        gl.read_network(network)


def test_a_generator_behind_an_open_breaker_is_no_island_to_estimate():
    network = pb.network.create_four_substations_node_breaker_network()
    network.update_switches(id="S1VL2_GH1_BREAKER", open=True)
    net = gl.read_network(network)
    result = gl.estimate(net, peer.flows_and_injections(peer.solve(network)))
    assert_matches(result, network)
    assert result.loads.set_index("element")["p_kw"]["generator.GH1"] == 0


@pytest.mark.parametrize(
    "name",
    [
        "cgmes/MicroGrid.zip",
        "cgmes/MiniGrid.zip",
        "cgmes/SmallGrid.zip",
        "psse/IEEE300Bus.raw",
        "psse/IEEE_14_bus_rev35.rawx",
    ],
)
def test_a_files_solved_state_fits_its_network(grids, name):
    net = gl.read_network(grids / name)
    table = gl.read_measurements(grids / name, net)
    assert {"vm_pu", "va_deg", "p_mw", "q_mvar"} <= set(table["kind"])
    result = gl.estimate(net, table)
    assert not result.warnings
    stored = abs(peer.terminal_voltages(pb.network.load(grids / name))["voltage"])
    assert np.isin(stored.round(9), table.query("kind == 'vm_pu'")["value"].round(9)).all()


def test_a_solved_state_is_read_for_every_authority_of_a_merged_model(grids):
    path = grids / "cgmes/MicroGrid3.zip"
    net = gl.read_network(path)
    metered = {net.labels.get(name) for name in gl.read_measurements(path, net)["element"]}
    assert {"BE-G1", "NL-G1"} <= metered


@pytest.mark.filterwarnings("error::gridlens.GridlensWarning")
def test_a_shunt_that_the_solution_switched_gets_a_tap_row():
    network = peer.solve(peer.random_grid(0))
    solved = network.get_shunt_compensators()["section_count"]
    network.update_shunt_compensators(id=list(solved.index), section_count=list(solved - 1))
    net = gl.read_network(network)
    table = gl.read_measurements(network, net)
    steps = table.query("kind == 'tap'").set_index("element")["value"]
    assert steps["shunt." + solved.index].tolist() == solved.tolist()
    without = table[(table["kind"] != "tap") | ~table["element"].str.match("shunt")]
    assert gl.estimate(net, table).objective < 1e-3 < 1 < gl.estimate(net, without).objective


def test_a_network_that_was_never_solved_has_no_readings():
    with pytest.raises(gl.InputError, match="no solved state"):
        gl.read_measurements(peer.random_grid(0))
