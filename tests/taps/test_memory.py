"""What a loop drops is freed at once, with no help from the cycle collector."""

import gc
import weakref
from contextlib import suppress

import numpy as np
import pytest

import gridlens as gl
from gridlens._estimation.result import fit_of
from gridlens._network.breakers import Contact
from tests.estimation import metering as m
from tests.taps.networks import FIRST, cascade, metered, tap_row, with_spur

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")

NET = with_spur(cascade(False))


@pytest.fixture(autouse=True)
def _no_collector():
    gc.disable()
    yield
    gc.enable()


def table_at(tap, closed):
    status = [] if closed is None else [("closed", "line.tie", None, "", closed, None)]
    net = with_spur(cascade(False, tap))
    net.set_closed("line.tie", closed != 0)
    return m.table(metered(gl.power_flow(net), 1, 3, 6), *status, tap_row(FIRST, tap))


def solver(options, closed):
    if options is None:
        return gl.Tracker(NET).update
    estimator = gl.Estimator(NET, table_at(0, closed), **options).copy()
    return lambda table: estimator.solve(table.value)


@pytest.mark.parametrize("closed", [None, 1, 0, np.nan])
@pytest.mark.parametrize(
    "options", [{}, {"unmetered": "ratings"}, None], ids=["plain", "rated", "tracker"]
)
def test_dropped_analyses_are_freed(options, closed):
    solve, workspaces = solver(options, closed), []
    for tap in range(8):
        result = solve(table_at(tap, closed))
        result.uncertainty()
        workspaces.append(weakref.ref(fit_of(result).problem.workspace))
    assert [alive() is not None for alive in workspaces] == [False] * 4 + [True] * 4
    del solve, result
    assert not any(alive() for alive in workspaces)


def test_a_failed_estimate_of_taps_frees_its_analysis():
    estimator = gl.Estimator(NET, table_at(3, 1)[:-1], taps="estimate", max_iterations=1)
    switching = weakref.ref(estimator._inner.switching)
    with suppress(gl.ConvergenceError):
        estimator.solve()
        pytest.fail("one iteration was enough")
    del estimator
    assert switching() is None


def test_a_result_that_outlives_its_estimator_can_still_be_switched():
    problem = fit_of(gl.estimate(NET, table_at(0, 1))).problem
    opened = problem.switched(np.full(3, Contact.OPEN))
    assert problem.circuit.live.all()
    assert not opened.circuit.live.all()
