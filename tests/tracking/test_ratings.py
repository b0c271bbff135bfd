"""`unmetered="ratings"`, outside tracking."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._cli import main
from tests.estimation import metering as m
from tests.taps.networks import cascade
from tests.tracking.studies import study
from tests.tracking.test_limits_given import curve

pytestmark = pytest.mark.filterwarnings("error::gridlens.GridlensWarning")
RATED = {"unmetered": "ratings"}


@pytest.fixture(scope="module")
def day():
    day = study("feeder33", curve=curve(1, 0.5, 0.8))
    day.tables = [rows.reset_index(drop=True) for _, rows in day.meas.groupby("time")]
    day.values = np.array([table["value"] for table in day.tables])
    day.values[2, day.tables[0]["element"] == "load.24"] = np.nan
    return day


@pytest.mark.parametrize("options", [{}, {"method": "huber"}, {"state": "currents"}], ids=str)
def test_an_estimate_is_a_new_trackers_first_update(day, options):
    table = day.tables[1]
    ours = gl.estimate(day.net, table, **RATED, **options)
    tracked = gl.Tracker(day.net, **options).update(table)
    np.testing.assert_allclose(ours.voltage, day.truth.voltage[1], atol=0.005)
    np.testing.assert_allclose(ours.voltage, tracked.voltage, atol=1e-9)
    pd.testing.assert_frame_equal(ours.uncertainty(), tracked.uncertainty())
    pd.testing.assert_frame_equal(ours.limits, tracked.limits)
    assert ours.measurements["true_value"].equals(table["true_value"])


def test_each_solve_copy_batch_and_stream_scales_the_ratings_afresh(day, tmp_path):
    estimator = gl.Estimator(day.net, day.tables[0], **RATED)
    alone = [
        gl.estimate(day.net, day.tables[0].assign(value=row), **RATED).voltage for row in day.values
    ]
    for each in (estimator, estimator.copy(), pickle.loads(pickle.dumps(estimator))):
        np.testing.assert_allclose([each.solve(v).voltage for v in day.values], alone, atol=1e-7)
    np.testing.assert_allclose(estimator.solve_batch(day.values).voltage, alone, atol=1e-7)
    gl.stream(estimator, day.values, tmp_path / "out")
    np.testing.assert_allclose(pd.read_parquet(tmp_path / "out")["vm_pu"], np.abs(alone).ravel())
    with pytest.raises(gl.InputError, match="other networks, tables or options"):
        gl.stream(gl.Estimator(day.net, day.tables[0]), day.values, tmp_path / "out")


def test_taps_are_estimated_beside_ratings():
    truth = gl.power_flow(cascade(True, 5, -2, 2))
    flows = m.flows(truth, "line.1_2", "line.3_4", "line.5_6")
    table = m.table(m.voltmeters(truth, 1, 3, 5, sigma=5e-4), flows)
    result = gl.estimate(cascade(True), table, taps="estimate", **RATED)
    assert result.taps["position"].tolist() == [5, -2]


def test_observability_counts_ratings_and_lists_only_readings(day):
    for table in (day.tables[0], day.plan):
        assert not gl.observability(day.net, table).observable
        assert gl.observability(day.net, table, **RATED).observable
    check = gl.observability(day.net, day.tables[0], **RATED)
    result = gl.estimate(day.net, day.tables[0], **RATED)
    assert check.degrees_of_freedom == result.degrees_of_freedom
    assert set(check.critical).union(*check.critical_sets) <= set(day.tables[0]["id"])


def test_what_ratings_cannot_determine_is_refused_or_marked(day):
    table = day.tables[0].query("kind != 'vm_pu' or phase != 'c'")
    with pytest.raises(gl.NotObservableError) as raised:
        gl.estimate(day.net, table, **RATED)
    assert "ratings" not in str(raised.value)
    with pytest.warns(gl.GridlensWarning, match="do not determine"):
        result = gl.estimate(day.net, table, unobservable="mark", **RATED)
    assert result.buses["observable"].equals(result.buses["phase"] != "c")
    assert len(result.measurements) == len(table)
    assert set(result.limits["id"]) == {"unmetered"}


@pytest.mark.parametrize(("kind", "factor"), [("vm_pu", 0.95), ("p_kw", 30)])
def test_diagnose_names_a_bad_meter_and_never_a_rating(day, kind, factor):
    table = day.tables[0].copy()
    assert not gl.diagnose(day.net, table, **RATED).detected
    bad = table.query("kind == @kind and element.str.endswith('.29')").index[0]
    table.loc[bad, "value"] *= factor
    found = gl.diagnose(day.net, table, **RATED)
    assert found.bad_measurements == [table["id"][bad]]
    assert found.measurements["id"].equals(table["id"])


def test_the_default_refuses_and_advises_it(day):
    with pytest.raises(gl.NotObservableError, match="unmetered='ratings'"):
        gl.estimate(day.net, day.tables[0])


@pytest.mark.parametrize("function", [gl.estimate, gl.Estimator, gl.diagnose, gl.observability])
def test_a_bad_value_is_refused(day, function):
    with pytest.raises(gl.InputError, match=r"unmetered must be .*'ratings'.* not 'rated'"):
        function(day.net, day.tables[0], unmetered="rated")


def test_what_takes_no_ratings_says_so(day):
    with pytest.raises(gl.InputError, match="decoupled method takes no limits"):
        gl.estimate(day.net, day.tables[0], method="decoupled", **RATED)
    with pytest.raises(gl.InputError, match="subsystems take no ratings"):
        gl.SubsystemEstimator(day.net, day.tables[0], **RATED)
    with pytest.raises(gl.InputError, match="unmetered must be 'ratings'"):
        gl.Tracker(day.net, unmetered="unknown")


@pytest.mark.parametrize("command", ["estimate", "diagnose", "observe"])
def test_the_commands_take_it(day, command, tmp_path, capsys):
    day.tables[0].drop(columns="time").to_csv(path := tmp_path / "head.csv", index=False)
    assert main([command, "feeder33", str(path)]) != 0
    capsys.readouterr()
    assert main([command, "feeder33", str(path), "--unmetered", "ratings", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["error"] is None
