"""The fewest PMUs give a usable estimate, with readings from PYPOWER."""

import numpy as np
import pytest

import gridlens as gl
from benchmarks.campaigns.grids import Grid, pmus
from gridlens._analysis.placement.covering import fewest_buses
from gridlens._network.network import circuit_of
from gridlens._network.sites import Sites
from tests.peers import matpower
from tests.placement.studies import buses
from tests.taps.networks import quietly


def test_the_largest_grid_gets_a_usable_plan():
    grid = Grid("case2869pegase")
    net = gl.read_network(grid.path)
    chosen = buses(net, quietly(gl.plans.fewest_pmus, net, time_limit=10), "pmu")
    assert len(chosen) < 1.05 * 539  # the fewest that give observability
    for seed in range(4):
        problem = pmus(grid, grid.numbers(np.array(chosen, dtype=int)), seed)
        result = quietly(gl.estimate, net, problem.readings)
        assert np.abs(result.voltage - grid.voltage).max() < 0.05


@pytest.fixture(scope="module")
def case300():
    """Its fewest PMUs that give observability are 68, and leave a sigma of 0.07 pu."""
    net = gl.read_network(matpower.path("case300"))
    sites = Sites(circuit_of(net))
    observing = fewest_buses(sites, sites.nodes["bus"].to_numpy(), np.empty(0, int), True, 60)
    return net, list(sites.circuit.bus_names[observing])


def sigmas(net, plan):
    """Of each bus's phasor."""
    result = gl.estimate(net, gl.simulate(gl.power_flow(net), plan, noise=False))
    found = result.uncertainty().set_index("bus")
    return np.hypot(found.vm_sigma_pu, result.buses.vm_pu.array * np.deg2rad(found.va_sigma_deg))


def test_a_pmu_goes_beside_a_poor_bus_that_may_not_have_one(case300):
    net, observing = case300
    before = sigmas(net, gl.plans.pmu(net, observing))
    allowed = before.index[before < 0.01]
    plan = gl.plans.fewest_pmus(net, installed=observing, buses=allowed)
    added = buses(net, plan, "pmu")
    assert 1 <= len(added) <= 3
    assert set(added) <= set(allowed)
    assert sigmas(net, plan).max() < 0.05 / 3 < before.max()


def test_a_poor_bus_that_no_allowed_pmu_helps_is_named(case300):
    net, observing = case300
    worst = sigmas(net, gl.plans.pmu(net, observing)).idxmax()
    with pytest.warns(gl.GridlensWarning, match=rf"bus .*\b{worst}\b.* has a sigma of up to"):
        plan = gl.plans.fewest_pmus(net, buses=observing)
    assert buses(net, plan, "pmu") == observing


def test_a_network_with_no_power_flow_still_gets_its_plan():
    net = gl.read_network(matpower.path("case14"))
    net.add_load("too_much", "14", 5e6)
    with pytest.warns(gl.GridlensWarning, match="accuracy is not checked"):
        assert len(buses(net, gl.plans.fewest_pmus(net), "pmu")) == 3
