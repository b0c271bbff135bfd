"""Finding a wrong status among over 10,000 switches, beside an estimate of the same network."""

from functools import cache

import numpy as np
import pytest

import gridlens as gl
from benchmarks.test_diagnosis import beside
from tests.diagnosis.flips import with_statuses
from tests.diagnosis.studies import network
from tests.peers.workloads import median_ms

NAME = "case1354pegase"
FLIPS = 7
MOST_ESTIMATES = 20


@cache
def expanded():
    """The network, its state, and the selectors that join a branch of over 10 MW to a busbar."""
    base = network(NAME)
    net = gl.expand_buses(base, base.bus_names, "double_bus")
    truth = gl.power_flow(net)
    assert len(truth.switches) > 10_000
    busy = truth.switches.element[truth.switches.p_kw.abs() > 1e4]
    return net, truth, busy.tolist()


def wrongly_open(net, truth, plan, name):
    return with_statuses(net, {name: False}), gl.simulate(truth, plan, seed=1)


def wrongly_closed(net, _, plan, name):
    return net, gl.simulate(gl.power_flow(with_statuses(net, {name: False})), plan, seed=1)


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
@pytest.mark.parametrize("error", [wrongly_open, wrongly_closed])
@pytest.mark.parametrize("switch_meters", [True, False], ids=["metered", "unmetered"])
def test_a_wrong_status(error, switch_meters, benchmark, compare):
    """Each round has another switch wrong. Both times include the analysis of the table."""
    net, truth, busy = expanded()
    plan = gl.plans.full(net)
    if not switch_meters:
        plan = plan[~plan.element.isin(truth.switches.element)]
    clean = gl.simulate(truth, plan, seed=1)
    (estimate_ms,) = median_ms(lambda: gl.estimate(net, clean))
    names = iter(np.random.default_rng(0).permutation(busy).tolist())

    def prepare():
        while True:
            try:
                reported, table = error(net, truth, plan, name := next(names))
            except gl.ConvergenceError:  # the grid cannot do without that switch
                continue
            assert reported._inner.circuit  # compiled beforehand, as it is for the estimate
            return (reported, table, name), {}

    def find(reported, table, name):
        found = gl.diagnose(reported, table)
        assert (found.explained, len(found.errors) + len(found.switch_errors)) == (True, 1)
        assert name in (found.wrong_switches or found.ambiguous[0])

    benchmark.group = NAME
    benchmark.pedantic(find, setup=prepare, rounds=FLIPS)
    title = f"finding a status, {error.__name__}, {'' if switch_meters else 'un'}metered, median ms"
    beside(benchmark, compare, title, NAME, "our estimate", estimate_ms)
    assert not benchmark.stats or 1e3 * benchmark.stats["median"] < MOST_ESTIMATES * estimate_ms
