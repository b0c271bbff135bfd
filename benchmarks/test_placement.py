"""What placing 50 meters on the 8500-node feeder costs, in estimates of the plan that it gives."""

import pytest

import gridlens as gl
from benchmarks.test_diagnosis import beside
from tests.conftest import SHARED
from tests.peers.workloads import median_ms

FEEDER = SHARED / "feeders/8500-Node/Master.dss"


@pytest.mark.skipif(not FEEDER.exists(), reason="needs the public feeders in ../shared/feeders")
def test_fifty_meters(benchmark, compare):
    """The baseline is a solve from a flat start on an Estimator that is already built."""
    network = gl.read_network(FEEDER)
    plan = benchmark.pedantic(gl.plans.for_budget, (network, 50), rounds=3)
    assert plan["step"].max() == 50
    (solve_ms,) = median_ms(gl.Estimator(network, gl.simulate(gl.power_flow(network), plan)).solve)
    title = "placing 50 meters, median ms"
    beside(benchmark, compare, title, "8500-node", "2,000 solves", 2000 * solve_ms)
