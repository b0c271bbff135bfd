"""Diagnosis with the decoupled estimator."""

import numpy as np
import pytest

import gridlens as gl
from gridlens._analysis.diagnosis.halves import SearchByHalves
from gridlens._analysis.diagnosis.linearization import linearize
from gridlens._analysis.diagnosis.search import Search
from tests.diagnosis.paper_cases import CASES, paper_case
from tests.estimation.metering import gap


@pytest.mark.parametrize("test", ["geometric", "residual"])
@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_papers_cases(name, noise, test):
    case = paper_case(name, noise=noise, seed=1)
    found = gl.diagnose(case.network, case.measurements, method="decoupled", test=test)
    assert sorted(found.bad_measurements) == sorted(case.bad_measurements)
    assert found.wrong_switches == case.wrong_switches
    assert found.explained
    assert not found.ambiguous
    assert found.result.base_angle_deg is not None
    assert gap(found.result, case.truth) < (2e-3 if noise else 1e-7)


@pytest.mark.parametrize("name", ["A1", "B2"])
def test_each_half_finds_its_own_error(name):
    case = paper_case(name, seed=1)
    fit = gl.Estimator(case.network, case.measurements, method="decoupled")._inner.fit()
    with linearize(fit, np.zeros(len(case.measurements), dtype=bool)) as (geometry, unit):
        halves = SearchByHalves(Search(geometry, 4.5, 10), fit, unit).apart([])
    found = [case.measurements.id[rows].tolist() for rows in halves]
    assert found == [[bad] for bad in case.bad_measurements]


@pytest.mark.parametrize("test", ["geometric", "residual"])
def test_both_halves_share_the_most_errors(test):
    case = paper_case("A1")
    with pytest.warns(gl.GridlensWarning):
        found = gl.diagnose(
            case.network, case.measurements, method="decoupled", test=test, max_errors=1
        )
    assert len(found.errors) == 1
    assert not found.explained


def test_a_robust_method_is_refused():
    case = paper_case("A1")
    with pytest.raises(gl.InputError, match="method must be 'wls' or 'decoupled'"):
        gl.diagnose(case.network, case.measurements, method="lav")
