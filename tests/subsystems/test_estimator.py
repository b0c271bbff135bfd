import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.simulation.networks import two_buses, village


def uneven(net):
    return gl.power_flow_series(net, gl.profiles.loads(net, pd.Series([1.0]), spread=0.2))[0]


def assert_same(ours, whole):
    np.testing.assert_allclose(ours.voltage, whole.voltage, rtol=0, atol=1e-7)
    for name in ("buses", "branches", "loads", "taps", "measurements"):
        tables = [getattr(result, name) for result in (ours, whole)]
        if name == "buses":  # compared above, and a neutral's angle means nothing
            tables = [table.drop(columns="va_deg") for table in tables]
        pd.testing.assert_frame_equal(*tables, atol=1e-3, rtol=0, check_exact=False)


def assert_equals_the_whole(net, cuts=None):
    plan = pd.concat([gl.plans.junctions(net), gl.plans.full(net), gl.plans.scada(net)])
    meas = gl.simulate(uneven(net), plan, noise=False)
    meas = meas[(meas["kind"] != "ia_deg") | (meas["sigma"] < 100)]  # the angle of no current
    assert_same(gl.SubsystemEstimator(net, meas, cuts).solve(), gl.estimate(net, meas))


@pytest.mark.parametrize("name", ["feeder33", "campus31"])
def test_exact_readings_give_the_whole_feeders_estimate(name):
    assert_equals_the_whole(gl.cases.load(name))


def test_transformers_open_switches_and_islands_are_cut_around():
    assert_equals_the_whole(village())


def test_a_cut_behind_a_transformer_starts_far_from_nominal_angles():
    net = gl.Network()
    for bus, kv in {"s": 33, "fork": 11, "left": 11, "right": 11}.items():
        net.add_bus(bus, kv)
    net.add_source("grid", "s")
    windings = [gl.Winding("s", 33, "delta"), gl.Winding("fork", 11, shift_deg=150)]
    net.add_transformer("main", windings, kva=5000, x_percent=6)
    for bus in ("left", "right"):
        net.add_line(bus, bus, "fork", 1 + 2j)  # so the cut is at its second terminal
        net.add_load(bus, bus, 900, 300)
    assert_equals_the_whole(net)


def test_a_balanced_feeder_and_one_with_no_junction():
    assert_equals_the_whole(two_buses())
    assert_equals_the_whole(two_buses(), ["s", "end"])


@pytest.mark.parametrize(
    "name", ["13Bus/IEEE13Nodeckt.dss", "34Bus/ieee34Mod1.dss", "123Bus/IEEE123Switches.dss"]
)
def test_the_public_feeders(feeders, name):
    assert_equals_the_whole(gl.read_network(feeders / name))


def limited(net, truth, seed=0):
    """PMUs, and limits of 30% about rated power in place of the forecasts."""
    plan = gl.plans.junctions(net)
    meas, rated = (
        gl.simulate(truth, plan, seed),
        gl.simulate(gl.power_flow(net), plan)["true_value"],
    )
    rated = rated.where(plan["accuracy_percent"] == 30)
    return meas.assign(
        value=meas["value"].where(rated.isna()), lower=0.7 * rated, upper=1.3 * rated
    )


@pytest.fixture(scope="module")
def feeder():
    net = gl.cases.load("feeder33")
    truth = uneven(net)
    return net, truth, limited(net, truth)


def test_the_plan_and_the_cuts_follow_the_feeder(feeder):
    net, _, meas = feeder
    pmus = set(meas["element"][meas["kind"] == "va_deg"])
    assert pmus == {f"bus.{bus}" for bus in (33, 1, 2, 5, 17, 21, 24, 32)}
    assert not gl.plans.junctions(net, forecasts=False)["kind"].eq("p_kw").any()
    parts = gl.SubsystemEstimator(net, meas).subsystems.groupby("subsystem")["bus"]
    ranges = [(2, 2), (3, 5), (6, 17), (18, 21), (22, 24), (25, 32)]
    expected = [{33, 1}, *(set(range(first, last + 1)) for first, last in ranges)]
    assert sorted((set(map(int, buses)) for _, buses in parts), key=min) == expected


def test_limits_stand_in_for_unmetered_loads(feeder):
    net, truth, meas = feeder
    result = gl.SubsystemEstimator(net, meas, threads=3).solve()
    assert abs(result.voltage - truth.voltage).max() < 0.004  # the class of one PMU
    limits = result.limits
    assert list(limits["id"]) == list(meas["id"][meas["lower"].notna()])
    assert limits["estimate"].between(limits["lower"], limits["upper"]).all()
    loads = result.loads.merge(limits[limits["kind"] == "p_kw"], on=["element", "phase"])
    np.testing.assert_allclose(loads["p_kw"], loads["estimate"], rtol=1e-6)
    alone = gl.SubsystemEstimator(net, meas, threads=1).solve()
    np.testing.assert_array_equal(alone.voltage, result.voltage)


def test_new_values_and_limits_equal_a_new_estimator(feeder):
    net, truth, meas = feeder
    later = limited(net, truth, seed=1)
    later["upper"] *= 1.1
    columns = {"sigmas": later["sigma"], "lower": later["lower"], "upper": later["upper"]}
    reused = gl.SubsystemEstimator(net, meas).solve(later["value"], **columns)
    np.testing.assert_allclose(reused.voltage, gl.SubsystemEstimator(net, later).solve().voltage)


def test_a_bad_reading_stays_in_its_subsystem(feeder):
    net, _, meas = feeder
    estimator = gl.SubsystemEstimator(net, meas)
    bad = meas["value"] + 0.05 * ((meas["element"] == "bus.21") & (meas["kind"] == "vm_pu"))
    with pytest.warns(gl.GridlensWarning):
        spoiled = estimator.solve(bad)
    assert [text.split(",")[0] for text in spoiled.warnings] == ["in the subsystem below line.1_18"]
    moved = spoiled.buses["bus"][spoiled.voltage != estimator.solve().voltage]
    assert set(moved) == {"18", "19", "20", "21"}


def test_taps_among_the_values_are_followed():
    net = village()
    tap = pd.DataFrame({"kind": ["tap"], "element": "transformer.reg"})
    plan = pd.concat([gl.plans.junctions(net), tap])
    estimator = gl.SubsystemEstimator(net, gl.simulate(gl.power_flow(net), plan, noise=False))
    net.set_tap("transformer.reg", -2)
    truth = gl.power_flow(net)
    result = estimator.solve(gl.simulate(truth, plan, noise=False)["value"])
    np.testing.assert_allclose(result.voltage, truth.voltage, atol=1e-7)
    assert list(result.taps["position"]) == [-2]


def test_a_loop_or_a_second_source_is_refused(feeder):
    net, _, meas = feeder
    looped, fed = net.copy(), net.copy()
    looped.add_switch("tie", "17", "32", closed=False)
    gl.SubsystemEstimator(looped, meas).solve()
    looped.set_closed("line.tie", True)
    fed.add_source("second", "17")
    for network in (looped, fed):
        with pytest.raises(gl.InputError, match=r"not radial: line.* closes a loop"):
            gl.SubsystemEstimator(network, meas)
    with pytest.raises(gl.InputError, match="not radial"):
        gl.plans.junctions(gl.cases.load("ieee30"))


def test_a_cut_needs_its_pmu_in_every_snapshot(feeder):
    net, _, meas = feeder
    with pytest.raises(gl.InputError, match="cut at bus 9 has no PMU"):
        gl.SubsystemEstimator(net, meas, [5, 9])
    with pytest.raises(gl.InputError, match=r"cut at bus 5 has no PMU on line.5_25"):
        gl.SubsystemEstimator(net, meas[meas["element"] != "line.5_25"])
    lost = (meas["element"] == "bus.2") & (meas["kind"] == "va_deg")
    with pytest.raises(gl.InputError, match="cut at bus 2 has no PMU"):
        gl.SubsystemEstimator(net, meas).solve(meas["value"].mask(lost))


def test_other_mistakes_are_named(feeder):
    net, _, meas = feeder
    with pytest.raises(gl.NotObservableError) as caught:
        gl.SubsystemEstimator(net, meas.drop(columns=["lower", "upper"])).solve()
    assert set(caught.value.buses) <= set(net.bus_names)
    with pytest.raises(gl.InputError, match="threads must be"):
        gl.SubsystemEstimator(net, meas, threads=0)
    with pytest.raises(gl.InputError, match=f"expected {len(meas)} values"):
        gl.SubsystemEstimator(net, meas).solve([1, 2])
    with pytest.raises(gl.InputError, match="several snapshots"):
        gl.SubsystemEstimator(net, meas.assign(time=meas.index % 2))
