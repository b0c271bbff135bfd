"""A wrong unit or sign is named, and nothing else is taken for one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._estimation.tracking import causes
from tests.conftest import SHARED
from tests.taps.networks import cascade, metered
from tests.units.studies import (
    MISTAKES,
    UNMETERED,
    cause_in,
    nominal_kv,
    readings,
    said,
    spoiled,
    with_gross_errors,
)

ON_PMUS = ("kA for A", "mA for A", "radians")


def estimated(net, table, plan):
    return said(gl.estimate, net, table, unmetered=UNMETERED.get(plan, "unknown"))


@pytest.mark.parametrize("with_sigmas", [True, False])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_an_estimate_names_the_mistake(mistake, with_sigmas):
    plan = "pmu" if mistake in ON_PMUS else "full"
    net, table = readings("ieee30", plan, 1)
    if "source" in mistake:
        net, table = readings("campus31", plan := "head", 1)
    wrong = spoiled(net, table, mistake, with_sigmas)
    assert MISTAKES[mistake][2] in cause_in(estimated(net, wrong, plan))


@pytest.mark.parametrize(
    ("kind", "given", "wanted"),
    [
        ("vm_kv", "vm_v", "V given as kV"),
        ("vm_v", "vm_kv", "kV given as V"),
        ("vm_v", "vm_pu", "pu given as V"),
        ("vm_kv", "vm_pu", "pu given as kV"),
    ],
)
def test_voltages_under_the_wrong_kind(kind, given, wanted):
    net, table = readings("campus31", "head", 2)
    kv = nominal_kv(net, table)
    table.loc[kv.index, "value"] *= {"vm_v": 1e3 * kv, "vm_kv": kv, "vm_pu": 1}[given]
    table.loc[kv.index, "kind"] = kind
    assert wanted in cause_in(estimated(net, table, "head"))


def test_two_units_at_once_and_one_beside_a_gross_error():
    net, table = readings("ieee30", "scada", 3)
    watts = spoiled(net, table, "W for kW", True)
    both = cause_in(estimated(net, spoiled(net, watts, "kV for pu", True), "scada"))
    assert "kV given as pu" in both and "W given as kW" in both
    watts = spoiled(net, table, "W for kW", False)
    watts.loc[watts["kind"].eq("vm_pu").idxmax(), "value"] += 0.1
    assert cause_in(estimated(net, watts, "scada")).startswith(" far better if powers were 1000")


def test_ratings_that_have_no_power_flow_still_give_a_cause():
    table = metered(gl.power_flow(cascade(False)), 1, 3, 6)
    net = cascade(False)
    net.add_load("planned", 6, 1e6, 1e5)
    idle = table[table["element"] == "load.6"].assign(element="load.planned", value=0.0)
    table = pd.concat([table, idle], ignore_index=True)
    assert "120 V base" in said(gl.estimate, net, spoiled(net, table, "120 V base", True))


def test_with_limits_and_estimated_taps():
    table = metered(gl.power_flow(cascade(False, 5, -2)), 1, 3, 6)
    powers = table["kind"].isin(["p_kw", "q_kvar"])
    table.loc[powers, "value"] *= 1000
    table = table.assign(
        lower=np.where(table["element"].str.startswith("load") & powers, 0, np.nan)
    )
    for function in (
        gl.estimate,
        lambda net, rows, **options: gl.Tracker(net, **options).update(rows),
    ):
        assert "W given as kW" in said(function, cascade(False), table, taps="estimate")


@pytest.mark.parametrize("plan", ["scada", "hybrid", "head"])
@pytest.mark.parametrize("name", ["ieee30", "feeder33"])
def test_gross_errors_get_no_cause(name, plan):
    rng = np.random.default_rng(4)
    net, table = readings(name, plan, 4)
    for count in (0, 1, 1, 1, 2):
        assert not cause_in(estimated(net, with_gross_errors(table, rng, count), plan))


@pytest.mark.parametrize("mistake", ["one meter in W", "kV for pu", "generators' sign"])
def test_a_diagnosis_names_the_mistake(mistake):
    net, table = readings("ieee30", "full", 5)
    wrong = spoiled(net, table, mistake, False)
    assert MISTAKES[mistake][2] in cause_in(said(gl.diagnose, net, wrong, max_errors=10))


@pytest.mark.parametrize("with_sigmas", [True, False])
@pytest.mark.parametrize("mistake", ["W for kW", "per unit", "kV for pu", "every sign"])
def test_tracking_with_nothing_redundant_searches_a_few_snapshots(
    mistake, with_sigmas, monkeypatch
):
    net, table = readings("campus31", "head", 6, steps=7)
    searches, search = [], causes.likely_cause
    monkeypatch.setattr(causes, "likely_cause", lambda *args: searches.append(1) or search(*args))
    with pytest.warns(gl.GridlensWarning) as caught:
        series = gl.track(net, spoiled(net, table, mistake, with_sigmas))
    assert (len(caught), len(searches)) == (1, 5)
    assert MISTAKES[mistake][2] in cause_in(str(caught[0].message))
    assert (series.snapshots["problem"] != "").all()
    assert MISTAKES[mistake][2] in cause_in(gl.report(series).html)


def test_a_feeder_that_falls_idle_or_exports_gets_no_cause():
    days = [readings("campus31", "head", 7, level)[1] for level in (0.7, 0.001, -0.5, -0.5)]
    net = gl.cases.load("campus31")
    table = pd.concat(rows.assign(time=at) for at, rows in enumerate(days))
    assert not said(gl.track, net, table)
    tracker = gl.Tracker(net)
    assert not any(tracker.update(rows).warnings for rows in days)


@pytest.mark.parametrize(
    ("rows", "factor", "wanted"),
    [("none", 1, ""), ("vm_pu", 6.6, "kV given as pu"), ("p_kw|q_kvar", 1e-3, "per unit")],
)
def test_an_export_of_the_feeder_head(rows, factor, wanted):
    folder = SHARED / "faults" / "exports"
    if not folder.is_dir():
        pytest.skip("the exports are not in ../shared/faults")
    table = pd.read_csv(Path(folder, "good.csv")).merge(pd.read_csv(Path(folder, "map.csv")))
    table.loc[table["kind"].str.fullmatch(rows), "value"] *= factor
    text = said(gl.track, gl.cases.load("campus31"), table)
    assert wanted in cause_in(text) and bool(text) == bool(wanted)
