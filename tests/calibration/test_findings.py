"""Faults planted in small networks, and what `gl.calibrate` makes of them."""

import io
import os
import signal

import numpy as np
import pytest

import gridlens as gl
from gridlens._analysis.calibration.belief import Belief
from tests.calibration.village import readings, village

pytestmark = pytest.mark.filterwarnings("error::gridlens.GridlensWarning")


def named(calibration):
    rows = calibration.findings
    return sorted(zip(rows["fault"], rows["id"].fillna(rows["element"]), strict=True))


@pytest.mark.parametrize("seed", range(4))
def test_right_records_are_left_alone(seed):
    found = gl.calibrate(village(), readings(village(), seed)[0])
    assert named(found) == [] and found.network == village()
    assert str(found).startswith("No fault was found")


@pytest.mark.parametrize("seed", range(3))
def test_wrong_records_are_found_together(seed):
    net, real = village(), village(tap=4, main=2.0, home2="a", home7="c")
    meas, truth = readings(real, seed)
    found = gl.calibrate(net, meas)
    rows = found.findings.set_index("element")
    assert rows["fault"].to_dict() == {
        "transformer.t1": "ratio",
        "load.home2": "phase",
        "load.home7": "phase",
        "line.span0": "impedance",
    }
    assert rows.loc[["load.home2", "load.home7"], "found"].tolist() == ["a", "c"]
    for element, true in (("transformer.t1", 1.025), ("line.span0", 2.0)):
        assert abs(rows.loc[element, "found"] - true) < 3 * rows.loc[element, "sigma"] < true / 10
    series = gl.track(found.network, found.correct(meas))
    np.testing.assert_allclose(np.abs(series.voltage), np.abs(truth.voltage), atol=0.002)
    assert net == village()


@pytest.mark.parametrize("seed", range(3))
def test_wrong_meters_are_found_together(seed):
    meas, _ = readings(village(), seed)
    own = meas["id"].eq
    meas.loc[own("load.home1 p_kw") | own("load.home1 q_kvar"), "value"] *= -1
    meas.loc[own("load.home4 vm_v"), "value"] *= 1.03
    frozen = meas.index[own("load.home8 vm_v")][48:]
    meas.loc[frozen, "value"] = meas.loc[frozen[0], "value"]
    meas.loc[own("load.home10 vm_v"), "value"] += np.random.default_rng(seed).normal(0, 2, 96)
    found = gl.calibrate(village(), meas)
    assert named(found) == [
        ("gain", "load.home4 vm_v"),
        ("noisy", "load.home10 vm_v"),
        ("reversed", "load.home1 p_kw"),
        ("reversed", "load.home1 q_kvar"),
        ("stuck", "load.home8 vm_v"),
    ]
    figures = found.findings.set_index("fault")["found"]
    assert figures["gain"] == pytest.approx(1.03, abs=0.002)
    assert figures["noisy"] == pytest.approx(2, rel=0.25)
    assert figures["stuck"] == pytest.approx(0.5, abs=0.02)
    assert found.network == village()


def test_a_meters_phase_order_is_found():
    meas, _ = readings(village())
    head = meas["element"] == "transformer.t1"
    meas.loc[head, "phase"] = meas.loc[head, "phase"].map({"a": "b", "b": "a", "c": "c"})
    found = gl.calibrate(village(), meas)
    (row,) = found.findings.itertuples()
    assert (row.fault, row.element, row.found) == ("phase_order", "transformer.t1", "bac")
    assert found.correct(meas)["phase"][head].tolist() == meas["id"][head].str[-1].tolist()


@pytest.mark.parametrize("thieves", [[4], [4, 9]])
def test_unmetered_load_has_its_place_and_energy(thieves):
    real = village()
    for k in thieves:
        real.add_load(f"bypass{k}", f"pole{k}", 8, 2, phases="abc"[k % 3])
    meas, truth = readings(real, days=2)
    found = gl.calibrate(village(), meas)
    assert named(found) == [("unmetered_load", f"load.home{k}") for k in thieves]
    kwh = truth.loads.groupby("element")["p_kw"].sum() / 4
    for row in found.findings.itertuples():
        assert row.found == pytest.approx(kwh[row.element.replace("home", "bypass")], rel=0.03)
    assert "does not have the unmetered load" in str(found)


def test_a_lone_voltmeters_gain_is_an_alternative_to_a_ratio():
    meas, _ = readings(village(tap=4))
    lone = meas[(meas["element"] != "bus.station") | (meas["phase"] == "a")]
    (row,) = gl.calibrate(village(), lone).findings.itertuples()
    assert (row.fault, row.element) == ("ratio", "transformer.t1")
    assert "bus.station" in row.alternatives and "would settle it" in row.evidence
    assert row.confidence < 0.99


def test_gaps_and_loads_with_no_meter_make_no_false_finding():
    meas, _ = readings(village(home2="a"), days=2, unread=(3, 10))
    meas = meas[np.random.default_rng(0).random(len(meas)) > 0.05]
    assert named(gl.calibrate(village(), meas)) == [("phase", "load.home2")]


def test_a_meshed_balanced_grid_is_calibrated():
    net = gl.cases.load("ieee30")
    truth = gl.power_flow_series(net, gl.profiles.loads(net, spread=0.3))
    meas = gl.simulate(truth, gl.plans.scada(net))
    assert named(gl.calibrate(net, meas)) == []
    name = meas.query("element == 'branch.5' and kind == 'p_kw'")["id"].iloc[0]
    meas.loc[meas["id"] == name, "value"] *= -1
    assert named(gl.calibrate(net, meas)) == [("reversed", name)]


def test_a_fault_that_it_does_not_look_for_gives_a_warning():
    meas, _ = readings(village())
    late = meas["element"].isin([f"load.home{k}" for k in range(6)])
    meas.loc[late, "value"] = np.roll(meas.loc[late, "value"], 4 * 18)  # by an hour
    with pytest.warns(gl.GridlensWarning, match="clocks"):
        gl.calibrate(village(), meas)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda meas: meas.iloc[: 10 * 48], "too short .* has 10 snapshots, .* at least 24"),
        (lambda meas: meas.iloc[:48].drop(columns="time"), "needs readings with times"),
        (lambda meas: meas[meas["kind"] != "vm_v"], "needs voltage magnitudes"),
    ],
)
def test_a_series_that_cannot_serve_is_refused(change, message):
    with pytest.raises(gl.InputError, match=message):
        gl.calibrate(village(), change(readings(village())[0]))


def test_progress_is_shown_and_ctrl_c_stops_it(monkeypatch):
    meas, _ = readings(village(home2="a"))
    monkeypatch.setattr("sys.stderr", shown := io.StringIO())
    gl.calibrate(village(), meas, progress=True)
    assert "calibrating" in shown.getvalue()

    def interrupted(belief, sweep):
        os.kill(os.getpid(), signal.SIGINT)
        return 1.0

    monkeypatch.setattr(Belief, "learn", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            gl.calibrate(village(), meas)
    finally:
        signal.signal(signal.SIGINT, before)
