"""A change gives the power flow of the changed network, and says what it cannot know."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import gridlens as gl
from gridlens._engine import held_flow
from tests.control.networks import estimated, town
from tests.estimation import networks
from tests.pickling.same import same, same_attributes

both = pytest.mark.parametrize("balanced", [False, True], ids=["by phase", "balanced"])


def assert_is_flow_of(after, net, **options):
    truth = gl.power_flow(net, **options)
    assert np.abs(after.voltage - truth.voltage).max() < 1e-8
    for table in ("buses", "branches", "switches", "taps"):
        found, expected = (
            getattr(x, table).drop(columns="va_deg", errors="ignore") for x in (after, truth)
        )
        pd.testing.assert_frame_equal(found, expected, atol=2e-3)


@pytest.mark.parametrize("nothing", [[], pd.DataFrame([])], ids=["list", "table"])
def test_no_change_gives_the_same_state(nothing):
    result = estimated()
    after = result.what_if(nothing)
    assert_is_flow_of(after, town())
    pd.testing.assert_frame_equal(after.loads, result.loads, atol=1e-4)
    assert after.measurements.empty and after.warnings == []


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ([("p_kw", "load.works", 900)], {"works": 900}),
        ([("p_mw", "LOAD.Works", 0.9)], {"works": 900}),
        ([("p_kw", "load.houses", "b", 20)], {"houses": (60, 20, 52)}),
        ([("p_kw", "load.houses", 187)], {"houses": (70, 55, 62)}),
        ([("p_kw", "generator.roof", -30)], {"roof": 30}),
        ([("vm_pu", "vsource.grid", 1.04)], {"source": 1.04}),
        ([("vm_pu", "vsource.grid", "c", 1.0)], {"source": (1.02, 1.02, 1.0)}),
        ([("vm_pu", "generator.mill", 1.01)], {"mill": 1.01}),
        ([("tap", "transformer.reg", -5)], {"tap": -5}),
        ([("tap", "capacitor.bank", 2)], {"steps": 2}),
        ([("tap", "capacitor.bank", 0)], {"steps": 0}),
        ([("closed", "line.loop", 1)], {"loop": True}),
        (
            [("closed", "line.loop", "closed"), ("closed", "line.tie", "open")],
            {"loop": True, "tie": False},
        ),
        ([("tap", "transformer.reg", 4), ("p_kw", "load.works", 0)], {"tap": 4, "works": 0}),
    ],
)
def test_a_change(changes, settings):
    result = estimated()
    assert_is_flow_of(result.what_if(changes), town(**settings))
    assert_is_flow_of(result.what_if([]), town())


@pytest.mark.parametrize("element", ["capacitor.bank", "load.works", "generator.mill"])
def test_an_element_is_switched_off(element):
    net = town()
    net.set_closed(element, False)
    assert_is_flow_of(estimated().what_if(("closed", element, 0)), net)


@pytest.mark.parametrize(
    ("phase", "load"),
    [("", {}), ("b", {"phases": "b"}), ("ca", {"phases": "ca", "connection": "delta"})],
)
@pytest.mark.parametrize("bus", ["regulated", "end"])
def test_power_is_added_at_a_bus(bus, phase, load):
    net = town()
    net.add_load("new", bus, 90, -30, **load)
    rows = [("p_kw", f"bus.{bus}", phase, 45)] * 2 + [("q_kvar", f"bus.{bus}", phase, -30)]
    after = estimated().what_if(rows)
    assert_is_flow_of(after, net)
    net.set_tap("transformer.reg", 0)
    for start in (after, pickle.loads(pickle.dumps(after))):
        assert_is_flow_of(start.what_if(("tap", "transformer.reg", 0)), net)
    assert gl.modal_analysis(after).warnings == []


def test_every_bus_in_turn():
    net = networks.sparse_feeder(1)
    flow = gl.power_flow(net)
    for bus in range(2, 70, 6):
        loaded = networks.sparse_feeder(1)
        phases = "".join(flow.buses.query("bus == @bus.__str__()")["phase"])
        loaded.add_load("new", bus, 40, phases=phases)
        assert_is_flow_of(flow.what_if(("p_kw", f"bus.{bus}", 40)), loaded)


def test_loads_keep_their_powers_whatever_their_laws():
    net = networks.chain(False, loads=[])
    net.add_load("heater", "4", 2000, 500, model="impedance")
    flow = gl.power_flow(net)
    after = flow.what_if(("vm_pu", "vsource.1", 0.95))
    held = flow.loads["element"] == "load.heater"
    pd.testing.assert_frame_equal(after.loads[held], flow.loads[held])


def test_a_generator_takes_up_a_voltage():
    after = estimated().what_if(("vm_pu", "generator.roof", 1.0))
    again = after.what_if(("p_kw", "load.houses", 200))
    for result in (after, again):
        at = result.buses.query("bus == 'street' and phase == 'b'")
        assert at["vm_pu"].item() == pytest.approx(1.0, abs=1e-9)


def test_a_generator_at_its_limit_stays_there_until_it_is_given_a_voltage():
    def grid(kw):
        net = networks.chain(True, loads=[])
        net.add_load("far", "4", kw, 900)
        net.add_generator("unit", "3", 100, vm_pu=1.02, q_min_kvar=-200, q_max_kvar=200)
        return net

    flow = gl.power_flow(grid(3000), reactive_limits=True)
    assert_is_flow_of(flow.what_if(("p_kw", "load.far", 3300)), grid(3300), reactive_limits=True)
    assert_is_flow_of(flow.what_if(("vm_pu", "generator.unit", 1.02)), grid(3000))
    assert not flow.sensitivities(("vm_pu", "generator.unit")).to_numpy().any()


@both
def test_a_part_is_cut_off(balanced):
    net = networks.ring(balanced)
    with pytest.warns(
        gl.GridlensWarning, match=r"cut off . conductors? at bus 5, where 900.0 kW"
    ) as caught:
        after = gl.power_flow(net).what_if(("closed", "line.4_5", 0))
    assert after.warnings == [str(caught[0].message)]
    net.set_closed("line.4_5", False)
    assert_is_flow_of(after, net)
    with pytest.warns(gl.GridlensWarning, match="load.5 has no effect"):
        assert_is_flow_of(after.what_if(("p_kw", "load.5", 10)), net)
    assert not after.sensitivities([("p_kw", "load.5"), ("q_kvar", "bus.5")]).to_numpy().any()
    with pytest.warns(gl.GridlensWarning, match="energize load.5.*its rating"):
        assert_is_flow_of(after.what_if(("closed", "line.4_5", 1)), networks.ring(balanced))


@both
def test_too_much_load_has_no_solution(balanced):
    flow = gl.power_flow(networks.chain(balanced))
    with pytest.raises(gl.ConvergenceError, match="more than the network can carry"):
        flow.what_if(("p_kw", "load.4", 1e5))
    assert_is_flow_of(flow.what_if([]), networks.chain(balanced))


def test_injections_that_readings_declare_are_held():
    true, model = networks.chain(False), networks.chain(False, loads="2")
    meas = gl.simulate(gl.power_flow(true), gl.plans.full(true), noise=False)
    meas = meas.replace({"element": {"load.3": "bus.3", "load.4": "bus.4"}})
    true.set_closed("load.2", False)
    for result in (gl.estimate(model, meas), gl.SubsystemEstimator(model, meas).solve()):
        assert_is_flow_of(result.what_if([("closed", "load.2", 0)]), true)


def test_positions_are_those_of_the_estimate():
    meas = gl.simulate(gl.power_flow(town(tap=-4, steps=0)), gl.plans.full(town()), noise=False)
    analog = meas[~meas["kind"].isin(["tap", "closed"])]
    result = gl.estimate(town(), analog, taps="estimate", capacitors="estimate")
    assert_is_flow_of(result.what_if(("p_kw", "load.works", 0)), town(tap=-4, steps=0, works=0))
    assert_is_flow_of(result.what_if(("tap", "capacitor.bank", 1)), town(tap=-4))


def test_a_loop_makes_one_analysis_and_keeps_few_taps(monkeypatch):
    made, make_core = [], held_flow.make_core
    monkeypatch.setattr(held_flow, "make_core", lambda *x: made.append(1) or make_core(*x))
    net, rows = town(), [("tap", "transformer.reg"), ("closed", "line.tie")]
    plan = pd.concat([gl.plans.full(net), pd.DataFrame(rows, columns=["kind", "element"])])
    plan = plan.drop_duplicates(["kind", "element", "terminal", "phase"])
    truths = [gl.power_flow(town(tap=tap)) for tap in range(-6, 6)]
    readings = [gl.simulate(truth, plan, noise=False) for truth in truths]
    estimator, flows = gl.Estimator(net, readings[0]), []
    gc.disable()
    try:
        for tap, meas, truth in zip(range(-5, 6), readings, truths[1:], strict=False):
            result = estimator.solve(meas["value"])
            after = result.what_if(("tap", "transformer.reg", tap))
            assert np.abs(after.voltage - truth.voltage).max() < 1e-7
            flows.append(weakref.ref(result._operating_point._flow))
        assert len(made) == 1 and sum(flow() is not None for flow in flows) <= 3
    finally:
        gc.enable()


def test_its_result_serves_as_any_other():
    net, change = town(), [("p_kw", "load.works", 900), ("q_kvar", "bus.pole", 50)]
    after = estimated().what_if(change)
    meas = gl.simulate(after, gl.plans.full(net), noise=False)
    meas = meas[~meas["element"].eq("bus.pole") | meas["kind"].eq("vm_pu")]
    added = pd.DataFrame({"kind": "q_kvar", "element": ["bus.pole"], "value": 50, "sigma": 1})
    net.add_load("new", "pole")
    found = gl.estimate(net, pd.concat([meas, added]))
    assert np.abs(found.voltage - after.voltage).max() < 1e-7
    assert "<svg" in gl.report(after).html
    loaded = pickle.loads(pickle.dumps(after))
    for result in (after, loaded):
        same(result.sensitivities(change[0][:2]), after.sensitivities(change[0][:2]), 1e-9)
    same_attributes(loaded, after)


def test_a_switch_that_the_readings_opened_is_closed_again():
    net, opened = town(loop=True), town(loop=True, tie=False)
    meas = gl.simulate(gl.power_flow(opened), gl.plans.full(opened), noise=False)
    status = pd.DataFrame({"kind": ["closed"], "element": "line.tie", "value": 0})
    result = gl.estimate(net, pd.concat([meas[meas["kind"] != "closed"], status]))
    assert_is_flow_of(result.what_if([]), opened)
    assert_is_flow_of(result.what_if(("closed", "line.tie", 1)), net)


def test_threads_share_a_result():
    result = estimated()
    changes = [
        [("p_kw", "load.works", 100 * k), ("tap", "transformer.reg", k % 3)] for k in range(24)
    ]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda change: result.what_if(change).voltage, changes))
    assert np.abs(np.array(found) - [result.what_if(x).voltage for x in changes]).max() < 1e-8


def test_every_form_of_table(tmp_path):
    rows = [("p_kw", "load.houses", "A", 30), ("tap", " transformer.reg", None, 1)]
    frame = pd.DataFrame(rows, columns=["kind", "element", "phase", "value"])
    frame.to_csv(tmp_path / "changes.csv", index=False)
    forms = [rows, iter(rows), frame, frame.to_dict("records"), frame.to_dict("list")]
    forms += [frame.itertuples(index=False), [row for _, row in frame.iterrows()], frame.to_numpy()]
    forms += [pa.table(frame), tmp_path / "changes.csv", frame.set_index("element")]
    forms += [
        frame.rename(columns=str.title).assign(sigma=np.inf, note="x"),
        frame.astype({"value": str}),
    ]
    result = estimated()
    for form in forms:
        assert_is_flow_of(result.what_if(form), town(houses=(30, 45, 52), tap=1))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("p_kw", "load.work", 1), "no load.work; did you mean load.works"),
        (("p_kv", "load.works", 1), "unknown kind"),
        (("i_a", "load.works", 1), "a change is of p_kw"),
        (("p_kw", "load.works", np.nan), "needs its new value"),
        (("p_kw", "load.works", np.inf), "infinite"),
        (("p_kw", "load.works", "much"), "not a number"),
        (("p_kw", "generator.roof", "a", 1), "no phase 'a'"),
        (("p_kw", "bus.end", "mean", 1), "mean"),
        (("p_kw", "line.feeder", 1), "follows from the rest"),
        (("p_kw", "vsource.grid", 1), "change its vm_pu"),
        (("q_kvar", "generator.mill", 1), "holds a voltage"),
        (("vm_pu", "load.works", 1), "no source or generator"),
        (("vm_pu", "bus.station", 1), "no source or generator"),
        (("vm_pu", "vsource.grid", 0), "above zero"),
        (("tap", "transformer.reg", 17), "outside -16 to 16"),
        (("tap", "line.feeder", 1), "no tap changer"),
        (("closed", "line.tie", 0.5), "1 or 0"),
        (("p_kw", "load.houses", "a", 1), "an earlier row"),
        (("p_kw",), "a row is a dict"),
    ],
)
def test_a_bad_row_is_named(row, message):
    with pytest.raises(gl.InputError, match=message) as caught:
        estimated().what_if([("p_kw", "load.houses", 1), row])
    assert caught.value.row == 2


def test_what_is_no_table_or_leaves_no_source():
    with pytest.raises(gl.InputError, match="not NoneType"):
        estimated().what_if(None)
    with pytest.raises(gl.InputError, match="too large"):
        estimated().what_if(("p_kw", "load.works", 10**400))
    with pytest.raises(gl.InputError, match="no source"):
        estimated().what_if(("closed", "vsource.grid", 0))


def test_a_state_that_is_not_whole_is_refused_and_a_doubtful_one_is_flagged():
    net = town(loop=True)
    meas = gl.simulate(gl.power_flow(net), gl.plans.full(net), noise=False)
    meas = meas[~meas["kind"].isin(["tap", "closed"])]
    status = pd.DataFrame({"kind": ["closed"], "element": "line.tie", "value": np.nan})
    with pytest.raises(gl.InputError, match=r"status of line\.tie, which is unknown"):
        gl.estimate(net, pd.concat([meas, status])).what_if([])
    with pytest.warns(gl.GridlensWarning):
        partial = gl.estimate(net, meas.head(6), unobservable="mark")
        doubtful = gl.estimate(net, meas.assign(value=meas["value"] * (1 + (meas.index == 0) / 5)))
    with pytest.raises(gl.NotObservableError, match="whole state"):
        partial.sensitivities([])
    assert "starts from is doubtful" in doubtful.what_if([]).what_if([]).warnings[0]


def test_opening_an_undetermined_flow_warns():
    net = networks.grid(False, "1234", ["12", "14"], "23")
    net.add_switch("link", "2", "3")
    networks.add_line(net, "4", "3")
    meas = gl.simulate(gl.power_flow(net), gl.plans.full(net), noise=False)
    seen = meas["kind"].eq("vm_pu") | meas["element"].isin(["line.1_2", "line.1_4"])
    result = gl.estimate(net, meas[seen])
    assert result.what_if([]).switches["p_kw"].isna().all()
    with pytest.warns(gl.GridlensWarning, match="do not determine the power in line.link"):
        result.what_if(("closed", "line.link", 0))
