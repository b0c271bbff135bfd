"""The sigmas of tracked loads, which are learnt from what is metered."""

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._estimation.unmetered.memory import Memory
from tests.tracking import campaigns
from tests.tracking.studies import simulated, study
from tests.tracking.test_limits_given import clean, curve, given, plan_of, updates

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


@pytest.fixture(scope="module")
def european(feeders):
    pytest.importorskip("opendssdirect")
    return campaigns.open_feeder("LV")


@pytest.mark.parametrize("share", [0, 0.2])
def test_intervals_hold_on_household_profiles(european, share):
    day = campaigns.households(*european, range(5, 1440, 40), 0, share)
    assert 0.92 <= day["held"].mean() <= 0.99
    assert day["sigmas"].max() < 6
    assert day["warned"].sum() <= 1


def test_a_first_snapshot_with_only_the_head_metered_allows_for_a_spike(european):
    (spike,) = campaigns.households(*european, [510], 0, 0).itertuples()
    assert spike.error_pu > 0.015
    assert spike.sigmas < 5
    assert spike.held > 0.9
    assert not spike.warned


def street(steps, spread, metered=range(12)):
    """Thirty homes of 2 kW on each phase, which differ from their rating by up to `spread`."""
    net = gl.Network("street")
    for bus in range(31):
        net.add_bus(bus, 0.4)
    net.add_source("grid", 0)
    for bus in range(1, 31):
        net.add_line(f"l{bus}", bus - 1, bus, 0.002 + 0.001j)
        net.add_load(f"h{bus}", bus, p_kw=6, q_kvar=1.5)
    plans = [plan_of("p_kw q_kvar", f"load.h{k + 1}") for k in metered]
    plan = pd.concat([plan_of("vm_pu", "bus.0"), plan_of("p_kw q_kvar", "vsource.grid"), *plans])
    return simulated(net, plan, gl.profiles.loads(net, curve(*[1] * steps), spread=spread))


def half_range(result, element="load.h30"):
    return np.diff(given(result, element)).mean() / 2


def test_homes_that_prove_steady_get_narrower_limits_down_to_the_spread():
    halves = [half_range(result) for result in updates(street(20, 0.05))]
    assert halves[0] > 1.5 * halves[5]
    assert halves[-1] == pytest.approx(0.3 * 2, rel=0.03)


def test_metered_neighbours_that_vary_widen_the_limits():
    steady, varied = (half_range(updates(street(6, spread))[-1]) for spread in (0.05, 1))
    assert varied > 2 * steady


def test_unbalance_at_the_head_widens_the_limits_of_homes():
    even = street(1, 0, metered=[])
    uneven = clean(even.net, even.plan, pd.DataFrame({("load.h9", "a"): [25.0]}))
    quiet_phase = (np.diff(given(updates(day)[0], "load.h30"))[1, 0] for day in (even, uneven))
    assert 1.2 * next(quiet_phase) < next(quiet_phase)


def test_aggregated_loads_take_the_spread_of_their_metered_neighbours():
    day = study("feeder33", 0.9, curve=curve(*[1] * 8))
    lower, upper = given(updates(day)[-1], "load.13").T
    # An even spread of 0.9 has a sigma of 0.52, and half a range is the root of 2 sigmas.
    np.testing.assert_allclose((upper - lower) / (upper + lower), 0.73, rtol=0.15)


def test_later_snapshots_do_not_reach_earlier_ones_and_a_tracker_agrees():
    day = street(5, 1)
    series = gl.track(day.net, day.meas)
    one_by_one = [result.voltage for result in updates(day)]
    np.testing.assert_allclose(series.voltage, one_by_one, atol=1e-9)


def test_a_monitors_memory_from_before_spreads_were_learnt_is_restored():
    memory = Memory.restored(np.ones((4, 2, 3)))
    assert (memory.rating == 1).all()
    assert np.isnan([memory.scatter, memory.drift]).all()
