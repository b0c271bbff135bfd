"""The sensitivities are the derivatives of `what_if`."""

import json
from pathlib import Path

import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import gridlens as gl
from tests.control.networks import estimated
from tests.estimation import networks
from tests.peers import random_grids

RESPONSES = ["vm_pu", "va_deg", "i_a", "p_kw", "q_kvar"]
# Each control's present value, and a small step.
TOWN = {
    ("p_kw", "load.works", ""): (600, 1),
    ("q_kvar", "load.works", "bc"): (200 / 3, 1),
    ("p_kw", "load.houses", ""): (157, 0.2),
    ("q_var", "generator.roof", ""): (0, 100),
    ("p_kw", "generator.mill", ""): (-300, 1),
    ("vm_pu", "generator.mill", ""): (1.02, 1e-4),
    ("vm_pu", "vsource.grid", ""): (1.02, 1e-4),
    ("vm_pu", "vsource.grid", "b"): (1.02, 1e-4),
    ("q_kvar", "bus.pole", ""): (0, 1),
    ("p_kw", "bus.end", "ab"): (0, 1),
    ("tap", "transformer.reg", ""): (2, 0.01),
    ("tap", "transformer.t1", ""): (0, 0.01),
    ("tap", "capacitor.bank", ""): (1, 1),
}


def assert_are_differences(result, controls):
    sides = [
        [result.what_if((*control, value + sign * step)) for sign in (1, -1)]
        for control, (value, step) in controls.items()
    ]
    for of in RESPONSES:
        table = "buses" if of[0] == "v" else "branches"
        slopes = result.sensitivities(list(controls), of=of)
        assert slopes.index.equals(getattr(result, table).index)
        for column, (up, down), (_, step) in zip(slopes, sides, controls.values(), strict=True):
            moved = getattr(up, table)[of] - getattr(down, table)[of]
            expected = ((moved + 180) % 360 - 180 if of == "va_deg" else moved) / (2 * step)
            assert slopes[column].isna().equals(expected.isna()), (of, column)
            worst = (slopes[column] - expected).abs().max()
            assert worst < 1e-3 * expected.abs().max() + 1e-9 / step, (of, column)


@pytest.mark.parametrize("lanes", ["portable", "avx2", "avx512"])
def test_each_kind_of_control_in_each_width_of_lanes(lanes, monkeypatch):
    monkeypatch.setenv("GRIDLENS_KERNELS", lanes)
    assert_are_differences(estimated(), TOWN)


@pytest.mark.parametrize("seed", range(4))
def test_feeders_with_eliminated_buses(seed):
    flow = gl.power_flow(networks.sparse_feeder(seed, loops=seed))
    totals = flow.loads.groupby("element")["p_kw"].sum().filter(like="load.")
    controls = {("p_kw", name): (kw, 0.01) for name, kw in totals.head(3).items()}
    assert_are_differences(flow, controls | {("vm_pu", "vsource.grid"): (1.03, 1e-4)})


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_random_grids(seed, symmetric):
    flow = gl.power_flow(
        gl.read_network(random_grids.network(seed, symmetric).data(), balanced=symmetric)
    )
    live = flow.buses.query("energized")["bus"].unique()
    controls = {(kind, f"bus.{bus}"): (0, 0.01) for kind in ("p_kw", "q_kvar") for bus in live[-2:]}
    assert_are_differences(flow, controls)


def test_taps_of_pandapower_against_its_own_power_flows():
    net = pandapower.networks.mv_oberrhein()
    names = [f"trafo.{number}" for number in net.trafo.index]
    flow = gl.power_flow(gl.read_network(net))
    slopes = flow.sensitivities([("tap", name) for name in names])
    rows = flow.buses.reset_index().set_index("bus")["index"][net.bus.index.astype(str)]
    for column, number in zip(slopes, net.trafo.index, strict=True):
        sides = []
        for step in (1, -2, 1):
            net.trafo.loc[number, "tap_pos"] += step
            pp.runpp(net, numba=False, tolerance_mva=1e-10)
            sides.append(net.res_bus["vm_pu"].to_numpy())
        assert slopes[column][rows].to_numpy() == pytest.approx((sides[0] - sides[1]) / 2, abs=2e-5)


def test_a_table_of_steps_gives_the_slope_between_its_neighbours(tmp_path):
    document = json.loads((Path(__file__).parents[1] / "io/data/tap_tables_v3.json").read_text())
    steps = document["elements"][1]["windings"][1]["tap_table"]
    steps.append({"position": 2, "ratio": 1.07, "shift_deg": 11.0})
    (tmp_path / "net.json").write_text(json.dumps(document))
    flow, control = gl.power_flow(gl.read_network(tmp_path / "net.json")), ("tap", "transformer.1")
    sides = [flow.what_if((*control, position)) for position in range(3)]
    angles = [side.buses["va_deg"].to_numpy() for side in sides]
    at_end, within = (side.sensitivities(control, "va_deg").to_numpy()[:, 0] for side in sides[:2])
    assert at_end == pytest.approx(angles[1] - angles[0], abs=1e-7)
    assert within == pytest.approx((angles[2] - angles[0]) / 2, abs=1e-7)
    assert abs(within[1]) == pytest.approx(5.5, abs=0.5)


def test_both_windings_and_a_repeated_control():
    result = estimated()
    rows = pd.DataFrame({"kind": "tap", "element": "transformer.reg", "terminal": [2, 1, 2]})
    slopes = result.sensitivities(rows).to_numpy()
    up, down = (result.what_if(rows[1:2].assign(value=x)).buses["vm_pu"] for x in (0.01, -0.01))
    assert slopes[:, 1] == pytest.approx((up - down) / 0.02, abs=1e-8)
    assert slopes[:, [0, 2]] == pytest.approx(result.sensitivities(rows[:1]).to_numpy()[:, [0, 0]])


def test_the_columns_are_named():
    result, rows = estimated(), [("q_kvar", "Load.Works", "ab"), ("tap", "transformer.reg")]
    assert list(result.sensitivities(rows)) == ["q_kvar Load.Works ab", "tap transformer.reg"]
    named = [{"id": "inverter", "kind": "q_kvar", "element": "generator.roof"}]
    assert list(result.sensitivities(named)) == ["inverter"]
    assert result.sensitivities([]).shape == (len(result.buses), 0)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("closed", "line.tie"), "for a switch, use what_if"),
        (("q_kvar", "generator.mill"), "holds a voltage"),
        (("vm_pu", "generator.roof"), "holds no voltage"),
        (("tap", "load.works"), "no tap changer"),
        (("p_kw", "load.works", 5), "no phase '5'"),
    ],
)
def test_a_bad_control_is_named(row, message):
    with pytest.raises(gl.InputError, match=message) as caught:
        estimated().sensitivities([("p_kw", "load.houses"), row])
    assert caught.value.row == 2


def test_an_unknown_response_is_refused():
    with pytest.raises(gl.InputError, match="vm_pu"):
        estimated().sensitivities([], of="voltage")
