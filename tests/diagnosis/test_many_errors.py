"""Errors that lie far apart are taken in one round, and are those that one at a time would find."""

import numpy as np
import pytest

import gridlens as gl
from gridlens._analysis.diagnosis import search
from gridlens._analysis.diagnosis.geometry import Geometry, Projection
from tests.diagnosis.studies import network

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


@pytest.mark.parametrize("seed", range(2))
def test_rounds_name_what_single_steps_name(seed, monkeypatch):
    net = network("case1354pegase")
    table = gl.simulate(gl.power_flow(net), gl.plans.full(net), seed=seed)
    rows = np.random.default_rng(seed).choice(len(table), 40, replace=False)
    table.loc[rows, "value"] += 20 * table.sigma[rows]
    sizes, far_apart = [], search.Search._far_apart

    def counted(*arguments):
        sizes.append(len(found := far_apart(*arguments)))
        return found

    monkeypatch.setattr(search.Search, "_far_apart", counted)
    together = gl.diagnose(net, table, max_errors=100)
    monkeypatch.setattr(search.Search, "_far_apart", lambda *_: [])
    singly = gl.diagnose(net, table, max_errors=100)
    assert max(sizes) >= 12
    assert sorted(together.bad_measurements) == sorted(singly.bad_measurements)
    assert len(set(together.bad_measurements) & set(table.id[rows])) >= 36


@pytest.fixture
def geometry():
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(120, 90))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions[7] = directions[3]
    residual, cosines = rng.normal(size=90), directions @ directions.T
    misfit = Geometry(
        directions @ residual, np.ones(120), cosines.__getitem__, residual @ residual, 90
    )
    return misfit, lambda rows: np.linalg.lstsq(directions[rows].T, residual)[1][0]


def test_many_suspects_at_once_leave_what_least_squares_leaves(geometry):
    misfit, left_by = geometry
    suspects = Projection(misfit, range(50))
    assert suspects.rows == [row for row in range(50) if row != 7]
    assert suspects.left == pytest.approx(left_by(suspects.rows))


def test_a_neighbourhood_keeps_the_suspects_outside_it(geometry):
    misfit, left_by = geometry
    rows = np.arange(40, 70)
    local = Projection(misfit, range(20, 45)).among(rows)
    assert local.objective == pytest.approx(left_by(np.arange(20, 40)))
    assert Projection(local, [2, 20]).left == pytest.approx(left_by([*range(20, 40), 42, 60]))
