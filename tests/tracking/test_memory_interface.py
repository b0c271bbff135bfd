"""A forecasting-aided estimate beside the rest of tracking: tables, times, options and pickles."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._cli import main
from tests.tracking import studies
from tests.tracking.wandering import voltage_errors, without

NET = gl.cases.load("campus31")


@pytest.fixture(scope="module")
def day():
    day = studies.study("campus31", curve=gl.profiles.daily()[:20])
    day.meas = without(without(day.meas, [12, 13], "v"), [15])
    day.tables = [rows for _, rows in day.meas.groupby("time")]
    return day


def updates(tracker, tables):
    return [tracker.update(rows) for rows in tables]


def voltages(results):
    return np.array([result.voltage for result in results])


def sigmas(results):
    return np.concatenate([result.uncertainty()["vm_sigma_pu"] for result in results])


@pytest.mark.parametrize("options", [{}, {"state": "currents"}, {"relax_limits": False}])
def test_a_tracker_and_a_series_agree_as_meters_come_and_go(day, options):
    step = pd.factorize(day.meas["time"])[0]
    late, lost = (day.meas["element"] == name for name in ("load.19", "load.20"))
    meas = day.meas[~(late & (step < 6)) & ~(lost & (step > 8))].reset_index(drop=True)
    series = gl.track(NET, meas, memory=True, **options)
    results = updates(gl.Tracker(NET, memory=True, **options), (x for _, x in meas.groupby("time")))
    np.testing.assert_allclose(series.voltage, voltages(results), atol=1e-7)
    np.testing.assert_allclose(series.uncertainty()["vm_sigma_pu"], sigmas(results), rtol=1e-4)
    flows = pd.concat(result.branches for result in results)
    np.testing.assert_allclose(series.branches["p_kw"], flows["p_kw"], atol=1e-2)
    assert series.measurements["id"].tolist() == meas["id"].tolist()
    assert series.measurements["estimate_sigma"].notna().all()


def test_the_priors_are_in_no_table(day):
    result = updates(gl.Tracker(NET, memory=True), day.tables[:8])[-1]
    assert result.measurements["id"].tolist() == day.plan["id"].tolist()
    assert set(result.normalized_residuals()["id"].dropna()) == set(day.plan["id"])
    assert result.limits.empty


def test_an_update_with_no_time_is_one_step_and_an_empty_one_is_bridged(day):
    untimed = [rows.dropna(subset="value").drop(columns="time") for rows in day.tables]
    assert untimed[15].empty
    results = updates(gl.Tracker(NET, memory=True), untimed)
    series = gl.track(NET, day.meas, memory=True)
    np.testing.assert_allclose(voltages(results), series.voltage, atol=1e-7)


def test_a_gap_widens_the_priors_and_a_step_back_forgets_them(day):
    tracker = gl.Tracker(NET, memory=True)
    updates(tracker, day.tables[:12])
    rows = day.tables[12]
    widths = [
        sigmas([copy.copy(tracker).update(rows.assign(time=rows["time"] + pd.Timedelta(delay)))])
        for delay in ("-14min", "0min", "3h")
    ]
    assert (np.diff(widths, axis=0) > 0).all()
    with pytest.warns(gl.GridlensWarning, match="little more than a guess"):
        copy.copy(tracker).update(rows.assign(time=rows["time"] + pd.Timedelta("2D")))
    with pytest.raises(gl.NotObservableError):
        tracker.update(rows.assign(time=day.truth.times[0]))


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_goes_on_with_the_same_answers(day, clone):
    tracker = gl.Tracker(NET, memory=True)
    updates(tracker, day.tables[:10])
    theirs = updates(clone(tracker), day.tables[10:])
    ours = updates(tracker, day.tables[10:])
    np.testing.assert_allclose(voltages(theirs), voltages(ours), atol=1e-7)
    np.testing.assert_allclose(sigmas(theirs), sigmas(ours), rtol=1e-4)


def test_results_and_series_pickle_with_their_sigmas(day):
    series = gl.track(NET, day.meas, memory=True)
    results = updates(gl.Tracker(NET, memory=True), day.tables[:13])[-2:]
    for made in (series, *results):
        loaded = pickle.loads(pickle.dumps(made))
        pd.testing.assert_frame_equal(loaded.uncertainty(), made.uncertainty())


def test_a_damaged_state_is_refused():
    state = gl.Tracker(NET, memory=True).__getstate__()
    state["filter_state"]["sources"] = np.zeros((3, 2))
    with pytest.raises(gl.InputError, match="damaged"):
        object.__new__(gl.Tracker).__setstate__(state)


def test_a_switch_and_a_tap_that_move_blame_no_meter():
    def network(tap, closed):
        net = gl.Network()
        for bus in "1234":
            net.add_bus(bus, 12.47)
        net.add_source("grid", "1")
        windings = [gl.Winding(bus, 12.47) for bus in "12"]
        net.add_transformer("t", windings, kva=5000, x_percent=1)
        net.add_line("l", "2", "3", 1 + 2j)
        net.add_switch("s", "3", "4", closed=closed)
        for bus in "34":
            net.add_load(bus, bus, p_kw=600, q_kvar=200)
        net.set_tap("transformer.t", tap)
        return net

    net, parts = network(0, closed=True), []
    settings = pd.DataFrame({"kind": ["tap", "closed"], "element": ["transformer.t", "line.s"]})
    plan = pd.concat([gl.plans.hybrid(net, ["3"], forecasts=False), settings], ignore_index=True)
    for k, state in enumerate([(0, True), (4, True), (4, False)]):
        curve = gl.profiles.daily()[8 * k : 8 * k + 8]
        parts.append(studies.simulated(network(*state), plan, curve, seed=k))
    series = gl.track(net, pd.concat(part.meas for part in parts), memory=True)
    true = np.concatenate([part.truth.voltage for part in parts])
    assert (series.snapshots["problem"] == "").all()
    np.testing.assert_allclose(abs(series.voltage), abs(true), atol=4e-3)


def test_forecasts_and_an_unmetered_generator_are_taken():
    net = gl.cases.load("feeder33")
    net.add_generator("pv", "17", p_kw=300)
    factors = gl.profiles.loads(net)
    factors["generator.pv", ""] = gl.profiles.solar()
    day = studies.simulated(net, studies.plan_of("feeder33"), factors[24:64])
    loads = day.truth.loads[day.truth.loads["element"].str.startswith("load.")]
    forecasts = loads[["time", "element", "phase"]].assign(kind="p_kw", value=loads["p_kw"])
    for given in (None, forecasts):
        plain, aided = (
            voltage_errors(gl.track(net, day.meas, forecasts=given, memory=x), day.truth.voltage)
            for x in (False, True)
        )
        assert aided[0].mean() < plain[0].mean()
        assert (aided[1] < 1.96).mean() > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory": "yes"}, "memory must be True or False"),
        ({"rule": "previous"}, "needs rule='scaled'"),
        ({"method": "huber"}, "needs method='wls'"),
        ({"limits": "exact"}, "needs limits='centred'"),
        ({"taps": ["transformer.t"]}, "needs taps='hold'"),
        ({"capacitors": "estimate"}, "needs capacitors='hold'"),
    ],
)
def test_what_it_cannot_go_with_is_refused(options, message):
    with pytest.raises(gl.InputError, match=message):
        gl.Tracker(NET, **{"memory": True} | options)


def test_the_command_takes_it(day, tmp_path):
    day.meas.to_csv(tmp_path / "day.csv", index=False)
    assert (
        main(
            [
                "track",
                "campus31",
                str(tmp_path / "day.csv"),
                "--memory",
                "--out",
                str(tmp_path / "out"),
            ]
        )
        == 0
    )
    found = pd.read_csv(tmp_path / "out" / "buses.csv")["vm_pu"]
    np.testing.assert_allclose(
        found, gl.track(NET, day.meas, memory=True).buses["vm_pu"], atol=1e-5
    )
