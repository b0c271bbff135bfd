"""A result of any origin is whole after it is pickled or copied."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._estimation.fitter import Fitter
from gridlens._estimation.result import fit_of
from tests.convergence.test_thin_grids import drawn
from tests.pickling.same import (
    CLONES,
    classes_named,
    pickled,
    same,
    same_attributes,
    same_statistics,
)
from tests.released.program import readings, village, with_limits

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


def with_row(meas, kind, element, value, **more):
    row = {"id": 9000 + len(meas), "kind": kind, "element": element, "value": value, **more}
    return pd.concat([meas, pd.DataFrame([row])], ignore_index=True)


def of_case(name, plan=gl.plans.full, change=lambda meas: meas, **options):
    net = gl.cases.load(name)
    return gl.estimate(net, change(readings(net, plan)[1]), **options)


def with_moved_limits():
    def narrowed(meas):
        meas = with_limits(meas)
        return meas.assign(lower=0.5 * meas["lower"], upper=0.5 * meas["upper"])

    result = of_case("feeder33", gl.plans.hybrid, narrowed, relax_limits=True)
    assert result.limits["moved"].any()
    return result


def with_devices_moved(**options):
    true = village()
    true.set_tap("transformer.reg", -3)
    true.set_closed("capacitor.bank", False)
    meas = readings(true)[1]
    meas = meas[~meas["kind"].isin(["tap", "closed"])]
    result = gl.estimate(village(), meas, taps="estimate", capacitors="estimate", **options)
    assert list(result.taps["position"]) == [-3] and list(result.capacitors["position"]) == [0]
    return result


def with_a_reported_tap():
    true = village()
    true.set_tap("transformer.reg", 5)
    return gl.estimate(village(), with_row(readings(true)[1], "tap", "transformer.reg", 5))


def with_status(value, closed):
    net, true = gl.cases.load("ieee30_substation"), gl.cases.load("ieee30_substation")
    switch = gl.power_flow(net).switches.query("status == 'closed'")["element"].iloc[0]
    true.set_closed(switch, closed)
    meas = readings(true)[1]
    result = gl.estimate(net, with_row(meas[meas["kind"] != "closed"], "closed", switch, value))
    (status,) = result.switches.loc[result.switches["element"] == switch, "status"]
    assert status == ("unknown" if np.isnan(value) else "open")
    return result


def with_a_dead_part():
    true = village()
    true.set_closed("line.tie", False)
    result = gl.estimate(village(), with_row(readings(true)[1], "closed", "line.tie", 0))
    assert not result.buses["energized"].all()
    return result


def partly_observable(**options):
    result = of_case("feeder33", change=lambda x: x.head(12), unobservable="mark", **options)
    assert not result.buses["observable"].all()
    return result


def with_a_declared_injection():
    net = village()
    meas = with_row(readings(net)[1], "p_kw", "bus.regulated", 1.0, phase="a", sigma=2.0)
    return gl.estimate(net, with_row(meas, "q_kvar", "bus.regulated", 0.5, phase="a", sigma=2.0))


def with_a_users_columns(meas):
    time = pd.Timestamp("2026-03-01 12:00", tz="Europe/London")
    count = pd.array([None, *range(1, len(meas))], dtype="Int64")
    return meas.assign(id="m" + meas["id"].astype(str), time=time, count=count)


def tracked(rule):
    net = gl.cases.load("feeder33")
    tracker = gl.Tracker(net, rule=rule)
    return [tracker.update(readings(net, NO_FORECASTS, seed=k)[1]) for k in range(2)][-1]


def by_subsystems():
    net = gl.cases.load("feeder33")
    return gl.SubsystemEstimator(net, readings(net, gl.plans.junctions)[1]).solve()


NO_FORECASTS = partial(gl.plans.hybrid, forecasts=False)
ESTIMATES = {
    "unbalanced": partial(of_case, "campus31"),
    "currents": partial(of_case, "feeder33", state="currents"),
    "decoupled": partial(of_case, "ieee30", method="decoupled"),
    "lav": partial(of_case, "ieee30", method="lav"),
    "huber": partial(of_case, "ieee30", method="huber"),
    "misfit": partial(of_case, "ieee30", change=lambda x: x.assign(sigma=x["sigma"] / 3)),
    "user's columns": partial(of_case, "ieee30", change=with_a_users_columns),
    "exact limits": partial(of_case, "feeder33", gl.plans.hybrid, with_limits, limits="exact"),
    "moved limits": with_moved_limits,
    "ratings": partial(of_case, "campus31", NO_FORECASTS, unmetered="ratings"),
    "devices": with_devices_moved,
    "set points": partial(of_case, "campus31", taps="estimate", set_points=True),
    "reported tap": with_a_reported_tap,
    "open switch": partial(with_status, 0, False),
    "unknown status": partial(with_status, np.nan, True),
    "soft statuses": partial(of_case, "ieee30_substation", status_sigma=1e-4),
    "dead part": with_a_dead_part,
    "marked": partly_observable,
    "declared injection": with_a_declared_injection,
    "tracked": partial(tracked, "scaled"),
    "tracked by the previous": partial(tracked, "previous"),
}
OTHERS = {
    "regulators": lambda: gl.power_flow(village(), regulators=True),
    "reactive limits": lambda: gl.power_flow(gl.cases.load("ieee30"), reactive_limits=True),
    "step": lambda: gl.power_flow_series(village(), gl.profiles.daily(4), regulators=True)[2],
    "subsystems": by_subsystems,
}


def same_uses(found, expected):
    """Both are the same truth and the same state for stability."""
    plan = expected.buses.query("energized and phase != 'n'")[["bus", "phase"]]
    plan = plan.assign(kind="vm_pu", element="bus." + plan.pop("bus"), sigma=0.01)
    same(gl.simulate(found, plan), gl.simulate(expected, plan))
    ours, theirs = (fit_of(result).circuit for result in (found, expected))
    assert ours.model == theirs.model
    try:
        eigenvalues = gl.modal_analysis(expected).eigenvalues
    except gl.GridlensError as error:
        with pytest.raises(type(error)):
            gl.modal_analysis(found)
    else:
        np.testing.assert_allclose(gl.modal_analysis(found).eigenvalues, eigenvalues, rtol=1e-6)


@pytest.mark.parametrize("origin", [*ESTIMATES, *OTHERS])
def test_a_loaded_result_is_whole(origin):
    result = (ESTIMATES | OTHERS)[origin]()
    assert classes_named(result) == {"gridlens Result"}
    loaded = pickled(pickled(result))
    same_attributes(loaded, result)
    same_uses(loaded, result)
    if origin in ESTIMATES:
        same_statistics(loaded, result)
    else:
        with pytest.raises(gl.InputError, match="has no uncertainty"):
            loaded.uncertainty()
    assert gl.report(loaded).html == gl.report(result).html


@pytest.mark.parametrize("origin", ESTIMATES)
def test_statistics_survive_another_order_of_the_cores_variables(origin):
    result = ESTIMATES[origin]()
    state = result.__getstate__()
    state["estimate"]["rest_of_state"] = np.append(state["estimate"]["rest_of_state"], 0)
    loaded = object.__new__(gl.Result)
    loaded.__setstate__(state)
    same(loaded.uncertainty(), result.uncertainty(), 1e-5)


@pytest.mark.parametrize("clone", CLONES)
def test_a_clone_keeps_what_its_user_added(clone):
    result = of_case("ieee30")
    result.label = "north"
    other = clone(result)
    assert other.label == "north"
    same_attributes(other, result)


def test_any_fit_pickles_with_the_items_that_follow_its_circuits_own():
    after = pickled(with_a_declared_injection()).what_if([])
    fit, loaded = fit_of(after), fit_of(pickled(after))
    assert np.abs(after.voltage - with_a_declared_injection().voltage).max() < 1e-7
    assert len(fit.flows.load_powers()) > len(fit.circuit.load_nodes)
    for name in ("node_voltages", "node_powers", "load_powers", "terminal_currents"):
        same(getattr(loaded.flows, name)(), getattr(fit.flows, name)())


def test_tables_need_no_analysis(monkeypatch):
    result = with_devices_moved()
    monkeypatch.delattr(Fitter, "__init__")
    same_attributes(pickled(result), result)


def test_the_results_of_one_estimator_share_their_network():
    net = village()
    meas = with_row(readings(net)[1], "tap", "transformer.reg", 2)
    estimator = gl.Estimator(net, meas)
    results = [estimator.solve([*meas["value"][:-1], tap]) for tap in (1, 2, 3)]
    data = pickle.dumps(results)
    assert data.count(b"gridlens-network") == 1
    assert pickle.dumps(list(map(pickled, results))).count(b"gridlens-network") == 1
    assert [result.taps["position"].item() for result in pickle.loads(data)] == [1, 2, 3]


def test_a_worker_takes_a_truth_and_returns_results():
    net = gl.cases.load("campus31")
    truth, meas = readings(net)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        same(pool.submit(gl.simulate, truth, gl.plans.full(net)).result(), meas)
        found = pool.submit(gl.estimate, net, meas).result()
    expected = gl.estimate(net, meas)
    same(found.branches, expected.branches, 1e-9)
    same_statistics(found, expected)


def test_an_ammeter_whose_current_may_turn_still_widens_the_sigmas():
    net, problem = drawn("case300", "amps", 262, 0)
    result = gl.estimate(net, problem.readings)
    assert fit_of(result).solution.ammeter_turns()
    same(pickled(result).uncertainty(), result.uncertainty(), 1e-6)


def check_network(net):
    truth, meas = readings(net)
    for result in (truth, gl.estimate(net, meas)):
        loaded = pickled(result)
        same_attributes(loaded, result)
        same(gl.simulate(loaded, gl.plans.full(net)), gl.simulate(result, gl.plans.full(net)))
    same_statistics(loaded, result)


@pytest.mark.parametrize("name", ["13Bus/IEEE13Nodeckt.dss", "37Bus/ieee37.dss"])
def test_a_result_on_a_feeder_from_opendss(feeders, name):
    check_network(gl.read_network(feeders / name))


def test_a_result_on_a_grid_from_cgmes(grids):
    pytest.importorskip("pypowsybl")
    check_network(gl.read_network(sorted((grids / "cgmes").iterdir())[0]))


def test_a_result_on_a_network_from_pandapower():
    pytest.importorskip("pandapower")
    from tests.peers import pandapower_examples as peer

    net = peer.meter(peer.solved(peer.every_element()))
    check_network(gl.read_network(net))
    result = gl.estimate_pandapower(net)
    same_attributes(pickled(result), result)
    same_statistics(pickled(result), result)
