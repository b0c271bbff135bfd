"""Gaps, changing sigmas and limits keep a batch in its lanes, and at each snapshot's optimum."""

import numpy as np
import pytest

import gridlens as gl
from tests.batch.test_batch import assert_as_alone, lanes  # noqa: F401
from tests.peers import workloads

pytestmark = [
    pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning"),
    pytest.mark.usefixtures("lanes"),
]


@pytest.fixture(scope="module", params=[0, 1])
def feeder(request, tmp_path_factory):
    work = workloads.feeder(600, tmp_path_factory.mktemp("feeder"), request.param, pmus=True)
    return work, gl.read_network(work.network), *workloads.rough_day(work, 25, request.param)


def share_in_lanes(estimator, values, sigmas=None, lower=None, upper=None):
    """A snapshot that leaves its lane is solved alone, and then has every bit of a lone solve."""
    given = {"sigmas": sigmas, "lower": lower, "upper": upper}
    columns = {name: rows for name, rows in given.items() if rows is not None}
    batch = assert_as_alone(estimator, values, **columns)
    assert batch.converged.all()
    own = ({name: rows[k] for name, rows in columns.items()} for k in range(len(values)))
    alone = [estimator.solve(row, **x).voltage for row, x in zip(values, own, strict=True)]
    return (batch.voltage != alone).any(axis=1).mean()


def test_a_rough_day_agrees_with_power_grid_model(feeder):
    work, net, values, sigmas, update = feeder
    estimator = gl.Estimator(net, work.measurements)
    assert share_in_lanes(estimator, values, sigmas) > 0.8
    expected = work.peer(update_data=update, threading=-1)()
    found = np.abs(estimator.solve_batch(values, sigmas=sigmas).voltage).reshape(expected.shape)
    assert np.abs(found[:, np.array(net.bus_names, int).argsort()] - expected).max() < 1e-6


def test_one_snapshot_of_wild_sigmas_leaves_the_others_in_their_lanes(feeder):
    work, net, values, sigmas, _ = feeder
    sigmas = sigmas.copy()
    sigmas[3, ::7] *= 1e3
    assert share_in_lanes(gl.Estimator(net, work.measurements), values, sigmas) > 0.7


def test_customers_go_missing_beside_limits(feeder):
    work, net, values, sigmas, _ = feeder
    table, rng = work.measurements, np.random.default_rng(0)
    power = table.element.str.startswith("load.").to_numpy()
    typical = np.where(power, table.value, np.nan)
    missing = power & (rng.random(values.shape) < 0.03)
    lower, upper = (np.where(missing, share * typical, np.nan) for share in (0.0, 2.0))
    estimator = gl.Estimator(net, table.assign(lower=0 * typical, upper=2 * typical))
    assert share_in_lanes(estimator, np.where(missing, np.nan, values), sigmas, lower, upper) > 0.5


def test_a_snapshot_that_its_gaps_make_unobservable_is_marked(feeder):
    work, net, values, sigmas, _ = feeder
    values = values.copy()
    values[[2, 12], len(values[0]) // 2 :] = np.nan
    batch = assert_as_alone(gl.Estimator(net, work.measurements), values, sigmas=sigmas)
    assert np.flatnonzero(~batch.converged).tolist() == [2, 12]
