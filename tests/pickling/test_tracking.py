"""A tracker goes on from a pickle or a copy, and a series keeps its tables."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.pickling.same import (
    CLONES,
    classes_named,
    pickled,
    same,
    same_attributes,
    same_statistics,
)
from tests.released.program import village

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


def day(net, plan):
    factors = gl.profiles.loads(net, gl.profiles.daily(steps=8), spread=0.2, seed=1)
    truth = gl.power_flow_series(net, factors)
    return truth, gl.simulate(truth, plan)


def unmetered(**options):
    net = gl.cases.load("campus31")
    return net, day(net, gl.plans.hybrid(net, forecasts=False))[1], options


def with_forecasts():
    net, table, _ = unmetered()
    loads = day(net, gl.plans.hybrid(net, forecasts=False))[0].loads
    loads = loads[loads["element"].str.startswith("load.")]
    forecasts = loads[["time", "element", "phase"]].assign(kind="p_kw", value=loads["p_kw"])
    return net, table, {"forecasts": forecasts}


def with_meters_that_come_and_go():
    net, table, options = unmetered()
    first = table["time"] == table["time"].min()
    late = table["id"].isin(table["id"].unique()[-6:-2])
    return net, table[~(first & late) & (np.arange(len(table)) % 41 > 0)], options


def with_estimated_taps():
    true = village()
    true.set_tap("transformer.reg", -4)
    table = day(true, gl.plans.full(true))[1]
    table = table[~table["kind"].isin(["tap", "closed"])]
    return village(), table, {"taps": ["transformer.reg"], "capacitors": "estimate"}


def with_settings_reported_once():
    true = village()
    true.set_tap("transformer.reg", -4)
    true.set_closed("line.tie", False)
    table = day(true, gl.plans.full(true))[1]
    rows = {"kind": ["tap", "closed"], "element": ["transformer.reg", "line.tie"], "value": [-4, 0]}
    reports = pd.DataFrame(rows).assign(time=table["time"].min(), id=[901, 902])
    return village(), pd.concat([table[~table["kind"].isin(rows["kind"])], reports]), {}


CASES = {
    "scaled": unmetered,
    "previous": lambda: unmetered(rule="previous", spread=0.5, barrier=gl.Barrier(held=2.0)),
    "forecasts": with_forecasts,
    "changing meters": with_meters_that_come_and_go,
    "estimated taps": with_estimated_taps,
    "remembered settings": with_settings_reported_once,
}


@pytest.mark.parametrize("clone", CLONES)
@pytest.mark.parametrize("case", CASES)
def test_a_clone_goes_on_alike_and_leaves_the_original_alone(case, clone):
    net, table, options = CASES[case]()
    snapshots = [rows for _, rows in table.groupby("time")]
    alone, original = gl.Tracker(net, **options), clone(gl.Tracker(net, **options))
    expected = [alone.update(rows) for rows in snapshots]
    for rows in snapshots[:4]:
        original.update(rows)
    assert classes_named(original) == {"gridlens Tracker"}
    other = clone(original)
    for rows, result in zip(snapshots[4:], expected[4:], strict=True):
        found = other.update(rows)
        np.testing.assert_allclose(found.voltage, result.voltage, 0, 2e-6)
        assert list(found.measurements["id"]) == list(result.measurements["id"])
    clone(original).update(snapshots[0])  # a step back in time, which forgets the last estimate
    for rows, result in zip(snapshots[4:], expected[4:], strict=True):
        np.testing.assert_allclose(original.update(rows).voltage, result.voltage, 0, 1e-12)


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_series_is_whole(case):
    net, table, options = CASES[case]()
    failing = table["time"] == table["time"].max()
    series = gl.track(net, table.assign(value=table["value"].mask(failing)), **options)
    assert classes_named(series) == {"gridlens Series"}
    loaded = pickled(series)
    same_attributes(loaded, series)
    same_statistics(loaded, series)
    same(gl.report(loaded).html, gl.report(series).html)


def test_a_series_from_release_0_1_keeps_its_limits_when_it_is_pickled_again():
    series = pickle.loads(
        (Path(__file__).parents[1] / "released/pickles/Series.pickle").read_bytes()
    )
    series.limits = series.limits.reindex([0]).assign(estimate=1.5)  # as if it had been stored
    assert list(pickled(series).limits["estimate"]) == [1.5]
