"""pandapower's res_*_est tables from any result, against its own power flow."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridlens as gl
from tests.peers import pandapower_examples as peer

pytestmark = pytest.mark.filterwarnings("error::gridlens.GridlensWarning")

KINDS = ("bus", "line", "trafo", "trafo3w", "impedance", "shunt", "switch")
SETTINGS = pd.DataFrame(
    {
        "kind": ["tap"] * 3 + ["closed"] * 2,
        "element": ["trafo.0", "trafo3w.0", "shunt.0", "switch.0", "line.1"],
        "terminal": [np.nan] * 4 + [2],
    }
)


def substation(tap=0, tap3=0, step=1, coupled=True, line_closed=False):
    net = pp.create_empty_network()
    pp.create_buses(net, 6, [110, 20, 20, 20, 10, 20], index=[3, 10, 11, 5, 7, 20])
    pp.create_ext_grid(net, 3)
    pp.create_transformer(net, 3, 10, "25 MVA 110/20 kV", tap_pos=tap)
    pp.create_transformer3w(net, 3, 11, 7, "63/25/38 MVA 110/20/10 kV", tap_pos=tap3)
    net.trafo["shift_degree"] = 0.0
    for kind in ("trafo", "trafo3w"):  # a moved tap leaves the magnetizing admittance as it was
        net[kind][["pfe_kw", "i0_percent"]] = 0.0
    for ends in ((10, 5), (11, 5), (11, 20)):
        pp.create_line(net, *ends, 3, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_impedance(net, 10, 11, 0.1, 0.3, 10)
    pp.create_switch(net, 5, 20, "b", coupled, z_ohm=0.5)
    pp.create_switch(net, 5, 1, "l", line_closed)
    pp.create_shunt(net, 5, -0.5, step=step, max_step=4)
    pp.create_loads(net, [5, 7, 20], 4, 1)
    return net


def assert_filled_as(net, true):
    peer.solved(true)
    opened = (true.switch["et"] == "b") & ~true.switch["closed"]
    true.res_switch.loc[opened] = (
        true.res_switch.loc[opened].fillna(0).assign(loading_percent=np.nan)
    )
    for kind in KINDS:
        found, expected = net[f"res_{kind}_est"], true[f"res_{kind}"]
        # pandapower's estimator gives a transformer's loading by its power, and runpp by current.
        for column in found.columns.difference(["loading_percent"] * ("trafo" in kind)):
            pd.testing.assert_series_equal(
                found[column], expected[column], atol=1e-5, rtol=0, obj=f"{kind} {column}"
            )


def test_a_loop_that_moves_taps_steps_and_switches():
    net = substation()
    network = gl.read_network(net)
    plan = pd.concat([gl.plans.pseudo_loads(network).drop(columns="terminal"), SETTINGS])
    estimator = gl.Estimator(network, gl.simulate(gl.power_flow(network), plan, noise=False))
    tracker = gl.Tracker(network)
    for moves in [(2, -1, 3, True, True), (-3, 4, 0, False, True), (1, 2, 4, True, False)]:
        true = substation(*moves)
        flow = gl.power_flow(gl.read_network(true))
        table = gl.simulate(flow, plan, noise=False)
        assert table["value"].iloc[-5:].tolist() == list(moves)
        for result in (flow, estimator.solve(table["value"]), tracker.update(table)):
            gl.fill_pandapower(net, result)
            assert_filled_as(net, true)
    assert net.trafo["tap_pos"].tolist() == [0]


def test_it_gives_the_tables_of_estimate_pandapower():
    with peer.quietly():
        net = peer.every_element()
        peer.meter(peer.solved(net))
        other = copy.deepcopy(net)
        gl.fill_pandapower(other, gl.estimate_pandapower(net))
    for kind in KINDS:
        pd.testing.assert_frame_equal(other[f"res_{kind}_est"], net[f"res_{kind}_est"])


def test_what_is_not_observable_is_empty():
    net = substation()
    table = pd.DataFrame({"kind": ["vm_pu"], "element": "bus.3", "value": 1.0, "sigma": 0.01})
    with pytest.warns(gl.GridlensWarning, match="do not determine"):
        gl.fill_pandapower(net, gl.estimate(gl.read_network(net), table, unobservable="mark"))
    assert net.res_bus_est["vm_pu"].to_numpy() == pytest.approx([1, *[np.nan] * 5], nan_ok=True)


@pytest.mark.parametrize(
    ("edit", "name"),
    [
        (lambda net: pp.create_bus(net, 20, index=30), "bus.30"),
        (lambda net: pp.create_line(net, 10, 20, 1, "NAYY 4x50 SE"), "line.3"),
        (lambda net: pp.create_shunt(net, 10, 1), "shunt.1"),
        (lambda net: net.line.replace({"to_bus": {20: 10}}, inplace=True), "line.2"),
        (lambda net: net.bus.replace({"vn_kv": {10: 11}}, inplace=True), "bus.7"),
    ],
)
def test_a_result_of_another_network_is_refused(edit, name):
    net, other = substation(), substation()
    edit(other)
    for filled, solved in ((net, other), (other, net)):
        with pytest.raises(gl.InputError, match=f"another network, which differs at {name}$"):
            gl.fill_pandapower(filled, gl.power_flow(gl.read_network(solved)))
        assert not len(filled.get("res_bus_est", ()))


def test_other_arguments_are_refused():
    by_phase = gl.power_flow(gl.cases.load("campus31"))
    for net, result, message in (
        (substation(), by_phase, "by phase"),
        (substation(), by_phase.buses, "expected a Result"),
        (gl.cases.load("ieee30"), by_phase, "expected a pandapower network"),
    ):
        with pytest.raises(gl.InputError, match=message):
            gl.fill_pandapower(net, result)
