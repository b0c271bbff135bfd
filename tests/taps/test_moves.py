"""A tap that moves keeps the analysis, and gives what a network with that tap gives."""

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._engine import problem
from tests.estimation import metering as m
from tests.taps.networks import FIRST, SECOND, cascade, metered, with_spur

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


@pytest.mark.parametrize("switched", [False, True])
def test_each_position_is_as_if_compiled(balanced, switched, monkeypatch):
    net, rng = with_spur(cascade(balanced)), np.random.default_rng(0)
    readings = m.noisy(metered(gl.power_flow(net), 1, 3, 6), 0)
    settings = {"kind": ["tap", "tap", "closed"], "element": [FIRST, SECOND, "line.tie"]}
    rows = pd.DataFrame(settings).assign(value=[0, 0, 1])[: 2 + switched]
    estimator = gl.Estimator(net, pd.concat([readings, rows], ignore_index=True))
    estimator.solve()
    made, make = [], problem.make_core
    for _ in range(12):
        *taps, closed = *rng.integers(-8, 9, 2), rng.integers(2) if switched else 1
        with monkeypatch.context() as patch:
            patch.setattr(problem, "make_core", lambda *args: made.append(1) or make(*args))
            found = estimator.solve(np.r_[readings.value, [*taps, closed][: len(rows)]])
        moved = with_spur(cascade(balanced, *map(int, taps)))
        moved.set_closed("line.tie", bool(closed))
        expected = gl.estimate(moved, readings)
        np.testing.assert_allclose(found.voltage, expected.voltage, rtol=0, atol=1e-8)
        assert m.kva(found.branches) == pytest.approx(m.kva(expected.branches), abs=1e-2)
        sigmas = (result.uncertainty().vm_sigma_pu for result in (found, expected))
        np.testing.assert_allclose(*sigmas, rtol=1e-4)
    assert not made
