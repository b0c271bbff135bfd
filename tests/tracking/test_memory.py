"""What a forecasting-aided estimate gains, follows and bridges."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._network.elements import Source
from gridlens._network.network import model_of, network_of
from tests.tracking import campaigns, studies, wandering
from tests.tracking.wandering import voltage_errors, without

NET, PLAN = gl.cases.load("feeder33"), studies.plan_of("feeder33")
OUTAGE = np.arange(20, 25)


@pytest.fixture(scope="module")
def day():
    return studies.study("feeder33")


def compared(day):
    """The voltage error with memory over that without, and the share of intervals that hold."""
    plain, aided = (gl.track(day.net, day.meas, memory=memory) for memory in (False, True))
    percent, sigmas = voltage_errors(aided, day.truth.voltage)
    ratio = percent.mean() / voltage_errors(plain, day.truth.voltage)[0].mean()
    return ratio, (sigmas < 1.96).mean()


def load_of(table, element):
    return table[table["element"] == element].groupby("time")["p_kw"].sum().to_numpy()


def doubling(element, plan):
    factors = gl.profiles.loads(NET)[:48]
    factors.iloc[30:, factors.columns.get_level_values(0) == element] *= 2
    return studies.simulated(NET, plan, factors)


@pytest.mark.parametrize("spread", [0.02, 0.1, None])
def test_the_error_falls_by_a_quarter(spread):
    day = studies.study("feeder33", spread) if spread else studies.misrated("feeder33")
    ratio, held = compared(day)
    assert ratio < 0.75
    assert 0.92 <= held <= 0.99


@pytest.mark.parametrize(
    ("kind", "scada"), [("walk and steps", True), ("sinusoid", False), ("steps", False)]
)
def test_a_source_that_moves_is_followed_and_no_meter_is_blamed(kind, scada):
    plan = wandering.scada_head(NET, PLAN) if scada else PLAN
    source = wandering.wander(kind, 96, seed=0)
    ratio, held = compared(wandering.day(NET, plan, gl.profiles.loads(NET), source))
    assert ratio < 1
    assert 0.92 <= held <= 0.99


def test_households_are_no_worse(feeders):
    feeder, net = campaigns.open_feeder("LV")
    ratio, held = compared(campaigns.household_day(feeder, net, range(0, 1440, 30), 0, 0.2))
    assert ratio < 1
    assert 0.92 <= held <= 0.99


def test_a_balanced_grid_gains_too():
    net = gl.cases.load("ieee30")
    ratio, held = compared(studies.simulated(net, gl.plans.scada(net), gl.profiles.loads(net)))
    assert ratio < 0.75
    assert held >= 0.92


def test_the_voltage_behind_a_weak_source_is_the_one_remembered():
    model = model_of(NET).copy()
    ohms = tuple((np.eye(3) * (0.5 + 2j) + 0.3j).ravel())
    model.put(replace(model.all_of(Source)[0], z_ohm=ohms))
    weak = network_of(model)
    day = studies.simulated(weak, PLAN, gl.profiles.loads(weak))
    assert compared(day)[0] < 0.75
    day.net = NET  # which has no impedance, so the load's effect is learnt as process noise
    ratio, held = compared(day)
    assert 0.75 < ratio < 1.05
    assert held > 0.92


def test_the_objective_still_follows_chi_square(day):
    fits = gl.track(NET, day.meas, memory=True).snapshots
    assert fits["objective"].sum() / fits["degrees_of_freedom"].sum() == pytest.approx(1, abs=0.1)


def test_a_metered_load_that_doubles_is_followed_at_once():
    day = doubling("load.24", PLAN)
    found = load_of(gl.track(NET, day.meas, memory=True).loads, "load.24")
    np.testing.assert_allclose(found, load_of(day.truth.loads, "load.24"), rtol=0.01)


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")  # as without memory
def test_an_unmetered_load_that_doubles_is_followed_by_a_meter_on_its_line():
    line = pd.DataFrame({"kind": ["p_kw", "q_kvar"] * 3, "phase": list("aabbcc")})
    line = line.assign(element="line.16_17", terminal=1, accuracy_percent=1)
    day = doubling("load.17", pd.concat([PLAN, line]))
    found = load_of(gl.track(NET, day.meas, memory=True).loads, "load.17")
    np.testing.assert_allclose(found, load_of(day.truth.loads, "load.17"), rtol=0.02)


def test_a_doubling_that_only_the_head_shows_widens_the_sigmas():
    day = doubling("load.13", PLAN)
    percent, sigmas = voltage_errors(gl.track(NET, day.meas, memory=True), day.truth.voltage)
    widths = (percent / sigmas).mean(axis=1)
    assert widths[32:].mean() > 1.3 * widths[20:30].mean()
    assert (
        percent[30:].mean()
        < voltage_errors(gl.track(NET, day.meas), day.truth.voltage)[0][30:].mean()
    )


@pytest.mark.parametrize("lost", ["vm", "v", ""])
def test_five_snapshots_are_bridged_though_the_source_steps(lost):
    source = 1 + 0.01 * (np.arange(32) >= 22)
    day = wandering.day(NET, PLAN, gl.profiles.loads(NET)[:32], source)
    series = gl.track(NET, without(day.meas, OUTAGE, lost), memory=True)
    percent, sigmas = voltage_errors(series, day.truth.voltage)
    assert sigmas[OUTAGE].max() < 1.96
    assert (np.diff((percent / sigmas).mean(axis=1)[19:25]) > 0).all()
    assert percent[25:].mean() < 0.1


def test_current_phasors_with_no_voltage_are_bridged_behind_a_delta_winding(feeders):
    net = campaigns.open_feeder("13")[1]
    plan = gl.plans.hybrid(net, forecasts=False)
    day = studies.simulated(net, plan, gl.profiles.loads(net)[:26])
    series = gl.track(net, without(day.meas, OUTAGE, "v"), memory=True)
    percent, sigmas = voltage_errors(series, day.truth.voltage)
    assert sigmas[OUTAGE].max() < 1.96
    assert percent[OUTAGE].max() < 1


@pytest.mark.parametrize(("lost", "text"), [("v", "show the voltages"), ("", "shown the loads")])
def test_a_long_outage_warns_until_it_ends(day, lost, text):
    with pytest.warns(gl.GridlensWarning, match="0 failed"):
        series = gl.track(NET, without(day.meas, range(20, 80), lost), memory=True)
    problems = series.snapshots["problem"]
    assert problems[70:80].str.contains(text).all()
    assert (problems[:26] == "").all()
    assert (problems[80:] == "").all()


def test_there_is_nothing_to_bridge_from_at_first(day):
    first = next(iter(without(day.meas, [0], "v").groupby("time")))[1]
    with pytest.raises(gl.NotObservableError):
        gl.Tracker(NET, memory=True).update(first)


def test_a_gross_error_is_named_and_not_learnt(day):
    meas, step = day.meas, pd.factorize(day.meas["time"])[0]
    bad = (meas["element"] == "bus.33") & (meas["kind"] == "vm_pu") & (meas["phase"] == "a")
    wrong = meas.assign(value=meas["value"] + 0.03 * (bad & np.isin(step, OUTAGE)))
    with pytest.warns(gl.GridlensWarning, match="5 doubtful"):
        series = gl.track(NET, wrong, memory=True)
    named = series.snapshots["problem"][OUTAGE]
    assert named.str.contains(meas["id"][bad].iloc[0], regex=False).all()
    assert voltage_errors(series, day.truth.voltage)[0][25:30].mean() < 0.1


def test_a_value_that_is_only_repeated_earns_no_narrower_sigma(day):
    head = day.meas[~day.meas["element"].str.startswith("load.")]
    head = head.assign(value=head["value"].mask(head["kind"] == "vm_pu", 1.002))
    last = [
        gl.track(NET, head, memory=memory)
        .uncertainty()
        .query("bus == '33'")["vm_sigma_pu"]
        .iloc[-1]
        for memory in (False, True)
    ]
    assert last[1] == pytest.approx(last[0], rel=0.05)
