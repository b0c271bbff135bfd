"""The scores of disturbances, and their covariance, against finite differences of the objective."""

import numpy as np
import pytest

from gridlens._analysis.calibration.belief import Belief
from gridlens._analysis.calibration.series import MeterSeries
from gridlens._engine.disturbances import At
from gridlens._measurements.reading import table_for
from gridlens._network.network import circuit_of
from tests.calibration.village import readings, village

STEP = 1e-3


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("impedances", "line.span1"),
        ("impedances", "lines"),
        ("ratios", "transformer.t1"),
        ("gains", "vm_v at load.home4"),
        ("gains", "p_kw, q_kvar at load.home4"),
    ],
)
def test_slope_and_curvature_of_the_objective(kind, name):
    circuit = circuit_of(village())
    series = MeterSeries(circuit, table_for(circuit, readings(village(tap=1, main=1.2))[0]))
    belief = Belief(circuit, series, lambda what: None)
    kind, snapshots = getattr(belief, kind), np.arange(len(series))
    sweep = belief.sweep(snapshots, belief.kinds, "")
    effects = kind.offer(sweep).effects
    number = next(k for k in range(len(effects)) if name in kind.describe(k))
    effects, at = effects.taken(np.array([number])), sweep.typical
    places, sizes = effects.places, effects.sizes[at] * effects.shares.toarray()[:, 0]

    residuals = sweep.tables.reading_scores[at] * sweep.variances
    rows = At.READING.of(np.arange(len(residuals)))
    scores = sweep.covariance.times(rows, residuals, places)
    together = sweep.covariance.scores(residuals[None], places)[0]
    np.testing.assert_allclose(together, scores, atol=1e-5 * np.abs(scores).max())

    def objective(amount):
        kind.adopt({number: np.log1p(amount)})
        return belief.sweep(snapshots, [], "").tables.objective[at]

    below, level, above = map(objective, (-STEP, 0, STEP))
    assert (below - above) / (4 * STEP) == pytest.approx(np.vdot(sizes, scores).real, rel=0.02)
    information = np.vdot(sizes, sweep.covariance.times(places, sizes, places)).real
    assert (above - 2 * level + below) / (2 * STEP**2) == pytest.approx(information, rel=0.03)
