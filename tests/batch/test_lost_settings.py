"""A tap or a status with no value is not taken from the network in silence."""

import numpy as np
import pandas as pd
import pytest

import gridlens as gl

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")

SETTINGS = pd.DataFrame(
    {
        "id": ["tap", "bank", "breaker"],
        "kind": ["tap", "closed", "closed"],
        "element": ["transformer.reg", "capacitor.bank", "line.spur"],
        "value": [8.0, 0.0, 1.0],
    }
)
each_setting = pytest.mark.parametrize("name", SETTINGS["id"])


@pytest.fixture(scope="module")
def feeder():
    """The network as filed, and readings that would fit any tap, bank or status."""
    net = gl.Network("regulated", balanced=True)
    for bus in ["head", "in", "out", "end", "spur"]:
        net.add_bus(bus, 12.47)
    net.add_source("grid", "head")
    net.add_line("l1", "head", "in", 1 + 2j)
    windings = [gl.Winding("in", 12.47), gl.Winding("out", 12.47)]
    net.add_transformer("reg", windings, kva=5000, x_percent=0.1)
    net.add_regulator("reg", "reg", set_point_v=122, band_v=2)
    net.add_line("l2", "out", "end", 1 + 2j)
    net.add_switch("spur", "end", "spur")
    net.add_capacitor("bank", "end", 300)
    net.add_load("town", "end", p_kw=2000, q_kvar=700)
    plant = net.copy()
    plant.set_tap("transformer.reg", 8)
    plant.set_closed("capacitor.bank", False)
    readings = gl.simulate(gl.power_flow(plant), gl.plans.pseudo_loads(net), noise=False)
    return net, pd.concat([readings, SETTINGS], ignore_index=True)


def without(table, name):
    return table["value"].mask(table["id"] == name).to_numpy()


@each_setting
@pytest.mark.parametrize("start", ["flat", "previous"])
def test_a_solve_names_the_lost_row(feeder, name, start):
    net, table = feeder
    estimator = gl.Estimator(net, table)
    assert estimator.solve().warnings == []
    result = estimator.solve(without(table, name), start=start)
    assert any(f"no value for {name} (" in text for text in result.warnings)
    fresh = gl.estimate(net, table.assign(value=without(table, name)))
    np.testing.assert_allclose(result.voltage, fresh.voltage, atol=1e-7)


def test_an_infinite_sigma_loses_a_tap_too(feeder):
    net, table = feeder
    result = gl.Estimator(net, table).solve(sigmas=table["sigma"].mask(table.id == "tap", np.inf))
    assert "no value for tap (" in result.warnings[-1]


@each_setting
def test_a_batch_and_a_stream_mark_that_snapshot(feeder, name, tmp_path):
    net, table = feeder
    estimator, rows = gl.Estimator(net, table), [table["value"], without(table, name)] * 5
    assert estimator.solve_batch(rows).doubtful.tolist() == [False, True] * 5
    assert gl.stream(estimator, np.array(rows), tmp_path / "out")["doubtful"] == 5


def test_a_second_row_of_the_tap_or_its_estimate_stands_in(feeder):
    net, table = feeder
    lost = table.assign(value=without(table, "tap"))
    assert gl.estimate(net, pd.concat([lost, SETTINGS[:1].assign(id="spare")])).warnings == []
    assert not any("no value" in text for text in gl.estimate(net, lost, taps="estimate").warnings)


def test_a_tracker_warns_only_until_it_has_had_a_value(feeder):
    net, table = feeder
    tracker, lost = gl.Tracker(net), table.assign(value=without(table, "tap"))
    assert "no value for tap (" in tracker.update(lost).warnings[-1]
    known, kept = tracker.update(table), tracker.update(lost)
    assert kept.warnings == []
    np.testing.assert_allclose(kept.voltage, known.voltage, atol=1e-7)


def test_subsystems_name_the_lost_row():
    net = gl.cases.load("feeder33")
    plan = pd.concat([gl.plans.junctions(net), gl.plans.full(net)])
    status = pd.DataFrame({"id": ["end"], "kind": "closed", "element": "line.16_17", "value": 1})
    table = pd.concat([gl.simulate(gl.power_flow(net), plan, noise=False), status])
    estimator = gl.SubsystemEstimator(net, table)
    assert estimator.solve().warnings == []
    assert "no value for end (" in estimator.solve(without(table, "end")).warnings[0]
