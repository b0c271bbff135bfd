"""Estimators that are copied to other threads, and pickled for other processes or for later."""

import copy
import pickle
import pickletools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import gridlens as gl
from tests.batch.test_batch import day
from tests.estimation import metering as m
from tests.estimation.networks import chain

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


def switched(balanced):
    net = chain(balanced)
    net.add_switch("tie", "2", "4")
    truth = gl.power_flow(net)
    table = m.table(m.pmus(truth), m.loads(truth), ("closed", "line.tie", None, "", 1, np.nan))
    return net, m.noisy(table).assign(note="kept")


@pytest.mark.parametrize("make", [gl.Estimator.copy, copy.copy, copy.deepcopy])
def test_copies_solve_side_by_side(balanced, make):
    net, table = switched(balanced)
    rows = day(table, 40)
    rows[:, -1] = np.arange(40) % 3 > 0
    estimator = gl.Estimator(net, table)
    expected = [estimator.solve(row).voltage for row in rows]

    def solve_all(own):
        return [own.solve(row).voltage for row in rows]

    copies = [estimator, *(make(estimator) for _ in range(3))]
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(solve_all, copies):
            assert np.array_equal(found, expected)
    assert len({id(own._inner.problem_for(rows[0]).workspace.core) for own in copies}) == 4


def test_a_copy_has_its_own_warm_start(balanced):
    net, table = switched(balanced)
    estimator = gl.Estimator(net, table)
    estimator.solve()
    estimator.copy().solve(day(table, swing=0.5)[15], start="previous")
    assert estimator.solve(start="previous").iterations == 1


def test_a_pickle_keeps_the_table_and_the_options(balanced):
    net, table = switched(balanced)
    estimator = gl.Estimator(net, table, method="huber", huber_threshold=0.3)
    expected, found = estimator.solve(), pickle.loads(pickle.dumps(estimator)).solve()
    assert np.array_equal(found.voltage, expected.voltage)
    assert m.gap(found, gl.estimate(net, table)) > 1e-6
    assert found.measurements.equals(expected.measurements)


def test_a_pickle_names_only_the_public_class():
    data = pickle.dumps(gl.Estimator(*switched(True)), protocol=2)
    names = [name for code, name, _ in pickletools.genops(data) if code.name == "GLOBAL"]
    assert names == ["gridlens Estimator"]


def test_version_1_still_opens():
    estimator = pickle.loads(Path(__file__).with_name("estimator_v1.pickle").read_bytes())
    assert m.gap(estimator.solve(), gl.estimate(*switched(True))) < 1e-9


def test_a_newer_version_is_refused():
    estimator = gl.Estimator(*switched(True))
    with pytest.raises(gl.InputError, match="upgrade"):
        estimator.__setstate__(estimator.__getstate__() | {"version": 99})
