"""Breaker-level estimation on the node-breaker cases of CGMES and PSS/E."""

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.peers import powsybl as peer

IEEE14 = "psse/IEEE_14_bus_nodeBreaker_rev35.raw"
MICRO = "cgmes/MicroGrid3.zip"
MINI = "cgmes/MiniGrid.zip"


def noisy(table, seed=0):
    noise = np.random.default_rng(seed).normal(size=len(table)) * table["sigma"].fillna(0)
    return table.assign(value=table["value"] + noise)


@pytest.mark.parametrize(
    ("name", "breaker"),
    [
        *((IEEE14, f"VL{ends}-1") for ends in ("1-Sw-1-2", "1-Sw-2-5", "2-Sw-1-2", "2-Sw-2-4")),
        (MICRO, "969470b9-e74c-40d2-b3f7-bcfd88400fd1"),
        (MICRO, "1ea8f512-451c-40d3-a312-7c4e71d9dbcb"),
        (MINI, "fbdcf00d-8a07-4c62-9e39-86f459bea2be"),
    ],
)
def test_a_breaker_wrongly_reported_open_is_named_by_its_id(grids, name, breaker):
    net = gl.read_network(grids / name)
    readings = noisy(gl.read_measurements(peer.solve(peer.load(grids / name)), net))
    net.set_closed(f"switch.{breaker}", False)
    assert gl.diagnose(net, readings).wrong_switches == [f"switch.{breaker}"]


@pytest.mark.parametrize(
    "breaker", ["VL1-Sw-1-2-1", "VL1-Sw-1-3-1", "VL1-Sw-2-4-1", "VL2-Sw-1-2-1"]
)
@pytest.mark.parametrize("seed", range(3))
def test_a_breaker_that_opened_unreported_is_named(grids, breaker, seed):
    """Its bay is then idle, and so has meters far finer than the rest."""
    net = gl.read_network(grids / IEEE14)
    real = net.copy()
    real.set_closed(f"switch.{breaker}", False)
    readings = gl.simulate(gl.power_flow(real), gl.plans.full(net), seed=seed)
    assert gl.diagnose(net, readings).wrong_switches == [f"switch.{breaker}"]


def test_fine_meters_beside_the_source_leave_every_status_checked():
    net = gl.expand_buses(gl.cases.load("ieee30"), [1], "double_bus")
    readings = gl.simulate(gl.power_flow(net), gl.plans.full(net), seed=1)

    def statuses(table):
        result = gl.estimate(net, table, status_sigma=0)
        return result.normalized_residuals().query("role == 'status'")

    for switch in statuses(readings)["element"]:
        fine = readings["sigma"].mask(readings["element"] == switch, 3.0)
        exact = readings.assign(value=readings["true_value"], sigma=fine)
        assert not statuses(exact)["critical"].any(), switch


@pytest.mark.parametrize(
    ("name", "breaker"),
    [(IEEE14, "VL1-Sw-2-5-1"), (MICRO, "1ea8f512-451c-40d3-a312-7c4e71d9dbcb")],
)
def test_the_grid_outlives_the_trip_of_its_slack_generator(grids, name, breaker):
    net, network = gl.read_network(grids / name), peer.load(grids / name)
    padded = [key for key in network.get_switches().index if key.strip() == breaker]
    network.update_switches(id=padded[0], open=True)
    readings = peer.flows_and_injections(peer.solve(network, read_slack_bus=False))
    status = pd.DataFrame({"kind": ["closed"], "element": f"switch.{breaker}", "value": 0.0})
    by_row = gl.estimate(net, pd.concat([readings, status], ignore_index=True))
    net.set_closed(f"switch.{breaker}", False)
    for result in (by_row, gl.estimate(net, readings)):
        assert max(peer.voltage_errors(result, network)) < 1e-4
        assert not result.warnings
    assert (gl.power_flow(net).buses["energized"] == by_row.buses["energized"]).all()


def test_results_and_errors_give_the_files_names_beside_its_ids(grids):
    net = gl.read_network(grids / MICRO)
    breaker = "switch.969470b9-e74c-40d2-b3f7-bcfd88400fd1"
    assert net.labels[breaker] == "BE_Breaker_10"
    result = gl.power_flow(net)
    assert result.switches.set_index("element")["label"][breaker] == "BE_Breaker_10"
    assert "BE-Line_1" in set(result.branches["label"])
    assert "BE-G1" in set(result.loads["label"])
    assert "Border_ST23" in set(result.buses["label"])
    row = pd.DataFrame({"kind": ["closed"], "element": "BE_Breaker_10", "value": 0})
    with pytest.raises(gl.InputError, match=f"that is the label of {breaker}"):
        gl.read_measurements(row, net)
