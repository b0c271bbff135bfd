import json
from dataclasses import replace
from datetime import timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._analysis.calibration.applying import calibrated_model, uncalibrated_model
from gridlens._analysis.calibration.meter_corrections import MeterCorrections
from gridlens._analysis.calibration.storage import load, save
from gridlens._network import edits, settings
from gridlens._network.network import model_of, network_of
from tests.calibration.by_hand import NAN, feeder, outcome

FILES = ("calibration.json", "recorded_network.json", "corrected_network.json")
# In UTC, they include the hour that London's clocks repeat.
HOURS = pd.DatetimeIndex(pd.date_range("2024-10-26 22:00", periods=6, freq="h"), freq=None)


def assert_same(got, made):
    assert (got.recorded, got.corrected) == (made.recorded, made.corrected)
    assert got.corrections.moved == made.corrections.moved
    pd.testing.assert_frame_equal(got.corrections.meters, made.corrections.meters, check_exact=True)
    pd.testing.assert_frame_equal(got.findings, made.findings, check_exact=True)
    for name in ("id", "recorded", "found"):
        assert list(map(repr, got.findings[name])) == list(map(repr, made.findings[name]))
    pd.testing.assert_index_equal(got.times, made.times, exact=True, check_exact=True)
    np.testing.assert_equal(list(map(vars, got.evidence)), list(map(vars, made.evidence)))
    for name in ("snapshots", "misfit_before", "misfit_after", "notes", "doubts"):
        np.testing.assert_equal(getattr(got, name), getattr(made, name))


@pytest.mark.parametrize(
    "times",
    [
        HOURS,
        HOURS.as_unit("s"),
        HOURS.as_unit("ns") + pd.Timedelta(1, "ns"),
        HOURS.tz_localize("UTC"),
        HOURS.tz_localize("UTC").tz_convert(ZoneInfo("Europe/London")),
        HOURS.tz_localize(timezone(timedelta(hours=-3, minutes=-30))),
        pd.Index([0, 1, 2**62 + 1]),
        pd.Index([0.1, 1 / 3, 1e22], name="time"),
    ],
    ids=lambda times: str(times.dtype),
)
def test_an_outcome_comes_back_exactly(tmp_path, times):
    made = outcome(times=times)
    save(made, tmp_path)
    assert_same(load(tmp_path), made)


def test_so_does_one_with_no_findings_and_no_meters(tmp_path):
    made = outcome([], corrections=MeterCorrections(), notes=(), misfit_before=NAN)
    save(made, tmp_path / "new" / "folder")
    assert_same(load(tmp_path / "new" / "folder"), made)


def test_odd_characters_are_kept(tmp_path):
    odd = ' =Å"\\\r\n\0\ufeff\u2028电😀 '
    made = outcome(
        [("gain", odd, odd, 1.0, 1.1, NAN, 1.0, odd, odd)], notes=(odd, ""), doubts=(odd,)
    )
    made.corrections.meters.loc[0, "id"] = odd
    save(made, tmp_path)
    assert_same(load(tmp_path), made)


def test_saving_again_replaces_the_calibration_and_keeps_other_files(tmp_path):
    save(outcome(), tmp_path)
    (tmp_path / "mine.txt").write_text("kept")
    save(outcome([]), tmp_path)
    assert load(tmp_path).findings.empty
    assert {file.name for file in tmp_path.iterdir()} == {*FILES, "mine.txt"}


def test_a_failed_save_leaves_the_earlier_calibration(tmp_path):
    save(outcome(), tmp_path)
    (tmp_path / "report.html").mkdir()
    with pytest.raises(gl.InputError, match=r"report\.html: it cannot be written"):
        save(outcome([]), tmp_path, {"report.html": ""})
    assert_same(load(tmp_path), outcome())


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (Path.unlink, "there is no such file"),
        (lambda file: file.write_bytes(file.read_bytes()[:400]), "not valid JSON"),
        (lambda file: file.write_text("[]"), "not a calibration|was changed"),
        (lambda file: file.write_text(file.read_text().replace("spur", "spar")), "was changed"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, name, damage, message):
    save(outcome(), tmp_path)
    damage(tmp_path / name)
    with pytest.raises(gl.InputError, match=message) as caught:
        load(tmp_path)
    assert caught.value.file == str(tmp_path / name)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2, "more": 1', "version 2.*upgrade gridlens"),
        ('"version": 1', '"version": "1"', "no format version '1'"),
        ('"gain": -1.0', '"gain": 0', "meter 1: a gain cannot be 0"),
        ('"gain": -1.0', '"gain": NaN', "meter 1: gain: expected a finite number"),
        ('"gain": -1.0', '"gain": -1.01', "was changed"),
        ('"q_kvar"', '"q_kwar"', 'meter 2: expected a kind of reading, found "q_kwar"'),
        ('"added_sigma": ', '"added_sigma": -', "meter 5: a sigma cannot be negative"),
        ('"ratio"', '"tap"', "finding 3: expected a fault out of"),
        ('"id": "7", "id_type"', '"id": "x", "id_type"', "finding 5: expected an id"),
        ('"before": [', '"before": [1, ', "a residual for each of the times"),
        ("Europe/London", "Europe/Atlantis", "times: .* is not a time zone"),
        ("2024-03-30T04", "2024-13-30T04", "times: "),
        ('"type": "datetime64', '"type": "object', "times: expected a type"),
    ],
)
def test_an_edit_is_refused(tmp_path, old, new, message):
    save(outcome(), tmp_path)
    file = tmp_path / FILES[0]
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new, 1))
    with pytest.raises(gl.InputError, match=rf"calibration\.json: .*{message}"):
        load(tmp_path)


def test_other_indentation_line_endings_and_encodings_are_no_edit(tmp_path):
    save(outcome(), tmp_path)
    for file in tmp_path.iterdir():
        text = json.dumps(json.loads(file.read_text()), indent=1, sort_keys=True)
        file.write_text(text, encoding="utf-16", newline="\r\n")
    assert_same(load(tmp_path), outcome())


@pytest.mark.parametrize("folder", ["absent", "file", "", None])
def test_what_is_no_folder_is_refused(tmp_path, monkeypatch, folder):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    with pytest.raises(gl.InputError, match="folder"):
        load(folder)


def with_settings(*, right):
    net = feeder(right=right)
    model = model_of(net)
    net.set_closed("line.main", False)
    settings.set_pole(model, "line.spur", 2 if right else 1, False)
    model.put(replace(model.find("load.shop"), kva=(20 + 0j,)))
    net.add_generator("roof", "farm", p_kw=4, phases="a")
    net.add_generator("barn", "end", p_kw=4, phases="c")  # beside the shop, which moves alone
    return model


@pytest.mark.parametrize("right", [False, True])
def test_the_recorded_and_the_corrected_network_both_take_the_corrections(right):
    made, given = outcome(), model_of(feeder(right=right))
    assert calibrated_model(made, given) == made.corrected
    assert uncalibrated_model(made, given) == made.recorded
    assert given == model_of(feeder(right=right))


@pytest.mark.parametrize("right", [False, True])
def test_settings_and_added_elements_are_kept(right):
    given = with_settings(right=right)
    assert calibrated_model(outcome(), given) == with_settings(right=True)
    assert uncalibrated_model(outcome(), given) == with_settings(right=False)


def test_lost_digits_are_no_difference():
    model = model_of(feeder())
    line = model.find("line.main")
    model.put(replace(line, z_ohm=tuple(z * (1 + 1e-9) for z in line.z_ohm)))
    assert calibrated_model(outcome(), model) == outcome().corrected


def test_a_load_that_the_calibration_added_is_added_once():
    right = feeder(right=True)
    right.add_load("unmetered", "tee", 3, phases="c")
    made = outcome(corrected=model_of(right))
    for given in (feeder(), right):
        assert network_of(calibrated_model(made, model_of(given))) == right


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("line.main", {"z_ohm": tuple(np.eye(3).ravel() + 0j)}, "line.main differs in z_ohm"),
        ("line.main", {"to_bus": "end"}, "line.main differs in to_bus"),
        ("load.shop", {"legs": ((2, 0),)}, "load.shop differs in legs"),
        ("load.shop", {"bus": "tee"}, "load.shop differs in bus"),
        ("load.shop", None, "load.shop is missing"),
    ],
)
def test_a_corrected_element_that_is_neither_is_refused(name, changes, message):
    model = model_of(feeder())
    element = model.elements.pop(name)
    if changes:
        model.put(replace(element, **changes))
    with pytest.raises(gl.InputError, match=message):
        calibrated_model(outcome(), model)


def test_so_are_a_moved_tap_and_another_network():
    net = feeder()
    net.set_tap("transformer.t1", 1)
    with pytest.raises(gl.InputError, match=r"transformer\.t1 differs in tap"):
        calibrated_model(outcome(), model_of(net))
    with pytest.raises(gl.InputError, match="of another network, hamlet"):
        calibrated_model(outcome(), model_of(gl.cases.load("feeder33")))


def test_a_script_that_has_the_saved_edits_is_the_corrected_network(tmp_path, feeders):
    (script,) = feeders.glob("*/IEEE13Nodeckt.dss")
    recorded = model_of(gl.read_network(script))
    right = recorded.copy()
    right.put(edits.lengthened(right.find("line.632670"), 4 / 3))
    right.put(edits.with_ratio(right.find("transformer.xfm1"), 2, 0.8712345678))
    right.put(edits.rephased(right.find("load.675a"), 0, {1: 3}))
    made = outcome([], recorded=recorded, corrected=right)
    gl.Calibration(made).save(tmp_path)
    lines = [f'redirect "{script}"', "set controlmode=off", "redirect corrections.dss"]
    (tmp_path / "new.dss").write_text("\n".join(lines))
    edited = model_of(gl.read_network(tmp_path / "new.dss"))
    assert uncalibrated_model(made, edited).find("load.675a") == recorded.find("load.675a")
    for model in (edited, calibrated_model(made, edited)):
        got, wanted = (gl.power_flow(network_of(each)).voltage for each in (model, right))
        np.testing.assert_allclose(got, wanted, atol=1e-6)


def test_a_power_factor_where_nothing_flows_keeps_a_gain_of_one(tmp_path):
    net = gl.cases.load("campus31")
    net.add_bus("spare", 6.6)
    net.add_line("spur", "13", "spare", 0.1 + 0.1j)
    truth = gl.power_flow_series(net, gl.profiles.loads(net, gl.profiles.daily(24), spread=0.3))
    idle = {"id": "idle", "kind": "pf", "element": "line.spur", "terminal": 1}
    idle = pd.DataFrame({"time": truth.times, **idle, "value": 0.5, "sigma": 0.02})
    meas = pd.concat([gl.simulate(truth, gl.plans.hybrid(net, metered=1.0)), idle])
    gl.calibrate(net, meas).save(tmp_path / "saved")
    corrected = gl.read_calibration(tmp_path / "saved").correct(idle)
    assert (corrected["value"] == 0.5).all()
