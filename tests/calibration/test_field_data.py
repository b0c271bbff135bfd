"""Calibration on readings that gridlens did not make: OpenDSS's, and a real campus's."""

import pytest

import gridlens as gl
from tests.calibration import campus
from tests.calibration.reference import WRONG, field_case, found, standard_errors
from tests.conftest import shared

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


@pytest.fixture
def cases(feeders, tmp_path):
    shared("reference", "the reference cases")
    return tmp_path


def test_every_fault_of_the_european_feeder_is_named(cases):
    case = field_case(cases, "LV", 0, **WRONG["LV"])
    calibration = gl.calibrate(case.net, case.readings)
    assert case.phase_errors(found(calibration, "phase")) == ([], [])
    true, named = case.other_faults(calibration)
    assert named == true and len(true) == 2
    assert case.flow_error(calibration.network) < 0.05 < 1 < case.flow_error(case.net)
    errors = standard_errors(calibration, case.true_values())
    assert len(errors) >= 3 and errors.abs().max() < 4

    calibration.save(cases / "saved")
    edits = f'redirect "{case.folder}/recorded.dss"\nredirect "{cases}/saved/corrections.dss"\n'
    (cases / "edited.dss").write_text(edits)
    assert case.flow_error(gl.read_network(cases / "edited.dss")) < 0.05


@pytest.mark.parametrize("feeder", ["LV", "13", "34", "123"])
def test_right_records_give_no_finding(cases, feeder):
    case = field_case(cases, feeder, 0, days=2)
    assert gl.calibrate(case.net, case.readings).findings.empty


@pytest.mark.parametrize("feeder", ["34", "123"])
def test_phases_are_found_among_regulators_and_lossy_lines(cases, feeder):
    case = field_case(cases, feeder, 0, days=3, **WRONG["ckt5"])
    calibration = gl.calibrate(case.net, case.readings)
    assert case.planted("phase") and case.phase_errors(found(calibration, "phase")) == ([], [])
    assert case.flow_error(calibration.network) < case.flow_error(case.net) / 10


@pytest.fixture(scope="module")
def calibration(send):
    return gl.calibrate(campus.network(), campus.readings("2022_7_15"))


def test_a_sign_that_would_fit_a_few_snapshots_is_not_held_against_the_rest(calibration):
    table = campus.every(calibration.correct(campus.readings("2022_7_15")), 5)
    problems = gl.track(calibration.network, table).snapshots["problem"].fillna("")
    assert (problems != "").mean() < 0.1


def test_one_day_of_a_real_campus_corrects_another(calibration):
    table = campus.every(calibration.correct(campus.readings("2022_9_16")), 120)
    rows = campus.withheld(calibration.network, table, campus.low_voltage_meters(table))
    assert len(rows) >= 13
    assert rows["error"].median() <= 0.12 and rows["error"].max() <= 0.9
    assert rows["held"].mean() >= 0.88 and rows["doubtful"].mean() <= 0.1
