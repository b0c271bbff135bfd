"""The search on linear models, against NumPy's least squares with the suspects deleted."""

import numpy as np
import pytest

from gridlens._analysis.diagnosis.geometry import Geometry, Projection
from gridlens._analysis.diagnosis.search import Search, default_threshold


def geometry_of(slopes, values):
    covariance = np.eye(len(values)) - slopes @ np.linalg.pinv(slopes)
    residuals, unit = covariance @ values, np.diag(covariance) ** -0.5
    correlations = covariance * np.outer(unit, unit)
    freedom = len(values) - slopes.shape[1]
    ones = np.ones(len(values))
    return Geometry(residuals * unit, ones, correlations.__getitem__, values @ residuals, freedom)


def left_without(slopes, values, rows):
    return np.linalg.lstsq(np.delete(slopes, rows, 0), np.delete(values, rows))[1][0]


def test_a_projection_predicts_each_estimate_that_it_saves():
    rng = np.random.default_rng(0)
    slopes, values, rows = rng.normal(size=(40, 8)), rng.normal(size=40), list(range(3, 21))
    suspects = Projection(geometry_of(slopes, values), rows)
    left = left_without(slopes, values, rows)
    assert suspects.left == pytest.approx(left)
    assert left - suspects.gains()[30] == pytest.approx(left_without(slopes, values, [*rows, 30]))
    assert left + suspects.rises()[0] == pytest.approx(left_without(slopes, values, rows[1:]))
    swapped = left_without(slopes, values, [30, *rows[1:]])
    assert left + dict(suspects.replacements())[3][30] == pytest.approx(swapped)


def two_agreeing_errors():
    """Five meters on one quantity. The two best are wrong alike, so the good ones look worse."""
    slopes = np.array([[2.0], [2], [1], [1], [1]])
    return Search(geometry_of(slopes, np.array([20.0, 20, 0, 0, 0])), 4, 10)


def test_agreeing_errors_mislead_the_largest_residual_alone():
    assert two_agreeing_errors().add_largest_residual([]).rows[0] >= 2
    assert sorted(two_agreeing_errors().identify([]).rows) == [0, 1]


def test_two_against_two_is_ambiguous():
    search = Search(geometry_of(np.ones((4, 1)), np.array([20.0, 20, 0, 0])), 4, 10)
    alternatives = search.alternatives(search.identify([]))
    assert alternatives in ({0: [2, 3], 1: [2, 3]}, {2: [0, 1], 3: [0, 1]})


def test_a_good_reading_among_the_first_suspects_is_cleared():
    search = Search(geometry_of(np.ones((6, 1)), np.array([20.0, 0, 1, -1, 0, 0])), 4, 10)
    assert search.identify([2, 3]).rows == [0]


def test_the_threshold_grows_with_the_table():
    draws = np.abs(np.random.default_rng(0).normal(size=(4000, 500))).max(axis=1)
    assert 0.002 < np.mean(draws > default_threshold(500)) < 0.01
    assert default_threshold(50_000) > default_threshold(500) + 0.5
