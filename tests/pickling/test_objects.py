"""Every public object pickles and copies, and a bad state is refused."""

import copy
import pickle
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._io.tables.pickling import pack_frame, unpack_frame
from tests.pickling.same import CLONES, classes_named, pickled, same, same_attributes
from tests.released.objects import public_objects
from tests.released.program import readings, short_day, village

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")

VERSIONED = "Batch Diagnosis FlowSeries Modes Observability PVCurves Result Series Tracker"


@pytest.fixture(scope="module")
def objects():
    return public_objects()


def from_state(kind, state):
    thing = object.__new__(kind)
    thing.__setstate__(state)
    return thing


@pytest.mark.parametrize("clone", CLONES)
def test_every_public_class_is_cloned(objects, clone):
    for name, thing in objects.items():
        other = clone(thing)
        assert type(other) is type(thing)
        if name in VERSIONED.split() and name != "Tracker":
            same_attributes(other, thing)


@pytest.mark.parametrize("name", VERSIONED.split())
def test_a_format_is_plain_and_versioned(objects, name):
    assert classes_named(objects[name]) <= {f"gridlens {name}", "gridlens Result"}
    state = objects[name].__getstate__()
    with pytest.raises(gl.InputError, match=r"version 99.*upgrade gridlens"):
        from_state(type(objects[name]), state | {"version": 99})
    with pytest.raises(gl.InputError, match="damaged"):
        from_state(type(objects[name]), {"version": 1, "attributes": {}})


def shortened(state):
    """Each copy of `state` in which one array lacks its last item."""
    if isinstance(state, np.ndarray) and state.size:
        yield state[..., :-1]
    elif isinstance(state, dict):
        for key, value in state.items():
            yield from (state | {key: short} for short in shortened(value))


@pytest.mark.parametrize("name", ["Result", "Tracker", "Series", "Batch", "PVCurves"])
def test_a_short_array_is_refused_or_harmless(objects, name):
    thing, meas = objects[name], readings(village())[1]
    use = {
        "Result": lambda result: result.uncertainty("branches"),
        "Tracker": lambda tracker: copy.copy(tracker).update(meas).buses,
        "Series": lambda series: series.uncertainty(),
        "Batch": lambda batch: pd.DataFrame(batch.voltage),
        "PVCurves": lambda curves: curves.voltages(),
    }[name]
    refused = states = 0
    for state in shortened(thing.__getstate__()):
        states, refused = states + 1, refused + 1
        with suppress(gl.InputError):
            same(use(from_state(type(thing), copy.deepcopy(state))), use(thing), 1e-4)
            refused -= 1
    assert refused > states / 2


def test_a_state_that_its_readings_do_not_give_has_no_statistics(objects):
    state = copy.deepcopy(objects["Result"].__getstate__())
    state["flows"]["load_powers"] *= 2
    with pytest.raises(gl.InputError, match="do not give its state"):
        from_state(gl.Result, state).uncertainty()


@pytest.mark.parametrize("steps", [1, 4])
def test_a_diagnosis_keeps_its_findings(steps):
    net, true = village(), village()
    true.set_tap("transformer.reg", -4)
    meas = short_day(true, gl.plans.full(true))[1]
    meas = meas[meas["time"].isin(meas["time"].unique()[:steps]) & (meas["kind"] != "tap")]
    meas = meas.assign(
        value=meas["value"] + 30 * meas["sigma"] * (meas["id"] == meas["id"].iloc[20])
    )
    found = gl.diagnose(net, meas)
    assert found.wrong_taps and len(found.errors)
    assert classes_named(found) == {"gridlens Diagnosis", "gridlens Result"}
    loaded = pickled(pickled(found))
    same_attributes(loaded, found)
    same(loaded.result.uncertainty(), found.result.uncertainty(), 1e-6)
    assert gl.report(loaded).html == gl.report(found).html


def test_a_diagnosis_keeps_the_switch_that_it_reversed():
    net, true = gl.cases.load("ieee30_substation"), gl.cases.load("ieee30_substation")
    closed = gl.power_flow(net).switches.query("status == 'closed'")
    true.set_closed(closed.loc[closed["i_a"].idxmax(), "element"], False)
    meas = readings(true)[1]
    found = gl.diagnose(net, meas[meas["kind"] != "closed"])
    assert len(found.switch_errors)
    loaded = pickled(found)
    same_attributes(loaded, found)
    same(loaded.result.normalized_residuals(), found.result.normalized_residuals(), 1e-6)


def test_loaded_modes_and_curves_answer_further_questions():
    net = gl.cases.load("ieee30")
    result = gl.estimate(net, readings(net)[1])
    modes = gl.modal_analysis(result, reactive_limits=True)
    buses = iter(net.bus_names[20:])
    curves = gl.continuation_power_flow(result, buses, reactive_limits=True, pickup="generators")
    same(pickled(modes).intervals(5), modes.intervals(5), 1e-8)
    same(pickled(curves).voltages(["30"]), curves.voltages(["30"]))
    same(pickled(curves).modes().factors, curves.modes().factors, 1e-8)
    for each in (modes, curves.modes()):
        same(pickled(each).sensitivities(), each.sensitivities(), 1e-6)


def test_a_flow_series_holds_its_network_once_though_its_taps_move():
    net = village()
    net.add_load("mill", "end", p_kw=1500, q_kvar=700)
    factors = pd.Series([0.1, 4.0, 1.0], pd.date_range("2026-01-01", periods=3, tz="Asia/Tokyo"))
    series = gl.power_flow_series(net, factors, regulators=True)
    assert series.taps["position"].nunique() > 1
    data = pickle.dumps(series)
    assert data.count(b"gridlens-network") == 1
    loaded = pickle.loads(data)
    same_attributes(loaded, series)
    assert loaded.times.freq == series.times.freq
    same(gl.simulate(loaded, gl.plans.full(net)), gl.simulate(series, gl.plans.full(net)))


def test_a_table_keeps_the_type_of_each_column():
    times = pd.date_range("2026-10-25", periods=3, freq="h")
    columns = {
        "zoned": times.tz_localize("UTC").tz_convert("Europe/Berlin"),
        "offset": pd.to_datetime(["2026-01-01 00:00+05:30", None, "2026-01-02 00:00+05:30"]),
        "period": times.to_period(),
        "category": pd.Categorical(["b", None, "a"], ["b", "a", "c"], ordered=True),
        "flag": pd.array([True, None, False]),
        "large": pd.array([2**62 + 1, None, 0]),
        "text": pd.array(["a", None, ""], dtype="string"),
        7: [1, "mixed", None],
    }
    frame = pd.DataFrame(columns, index=[5, 5, 2])
    same(unpack_frame(pickled(pack_frame(frame))), frame)
