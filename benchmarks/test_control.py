"""What `what_if` and `sensitivities` cost on the 8500-node feeder."""

import time
from itertools import count, cycle
from types import SimpleNamespace

import numpy as np
import pytest
from opendssdirect import dss

import gridlens as gl
from tests.conftest import feeders  # noqa: F401
from tests.peers import opendss
from tests.peers.workloads import median_ms

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


@pytest.fixture(scope="module")
def loop(feeders, tmp_path_factory):  # noqa: F811
    """Each warm solve has new noise, and starts from the one before."""
    folder = tmp_path_factory.mktemp("feeder")
    script = opendss.freeze(feeders / "8500-Node/Master.dss", folder / "frozen.dss")
    readings = opendss.measure(opendss.solve(script))
    estimator = gl.Estimator(gl.read_network(script), readings)
    shape = 64, len(readings)
    rows = cycle(np.random.default_rng(0).normal(readings["value"], readings["sigma"], shape))
    result = estimator.solve()
    began = time.perf_counter()
    result.what_if([])
    return SimpleNamespace(
        script=script,
        result=result,
        first_ms=1e3 * (time.perf_counter() - began),
        loads=np.random.default_rng(0).permutation(dss.Loads.AllNames()).tolist(),
        warm=lambda: estimator.solve(next(rows), start="previous"),
    )


def test_what_if(loop, compare):
    """No change is asked for twice, and each answer's voltages are read."""
    loads, turn = cycle(loop.loads), count()
    results = iter([loop.warm() for _ in range(50)])
    taps = loop.result.taps.set_index("element")["position"]
    closed = loop.result.switches.query("status == 'closed'")["element"].unique()

    def tap():
        unit = taps.index[next(turn) % len(taps)]
        return loop.result.what_if([("tap", unit, taps[unit] - np.sign(taps[unit] - 0.5))]).voltage

    def switch():
        return loop.result.what_if([("closed", closed[next(turn) % len(closed)], 0)]).voltage

    def load(result):
        return result.what_if([("p_kw", f"load.{next(loads)}", 30)]).voltage

    calls = {
        "a load": lambda: load(loop.result),
        "of a new result": lambda: load(next(results)),
        "a tap": tap,
        "a switch": switch,
    }
    for name, call in calls.items():
        ours, warm = median_ms(call, lambda: loop.warm().voltage, rounds=41)
        compare("what_if, ms", name, "a warm solve", ours, warm)
    compare("what_if, ms", "the very first", "a warm solve", loop.first_ms, warm)


@pytest.mark.parametrize("tolerance", [1e-8, 1e-4])
def test_sensitivities(tolerance, loop, compare):
    """OpenDSS moves each of 100 loads in turn, from its last solution. Only `Solve` is timed."""
    taps, loads = loop.result.taps["element"].tolist(), loop.loads[:100]
    controls = [("tap", x) for x in taps] + [("q_kvar", f"load.{x}") for x in loads[len(taps) :]]
    opendss.solve(loop.script)
    dss(f"set tolerance={tolerance}")
    theirs, before = 0.0, np.array(dss.Circuit.AllBusMagPu())
    for name in reversed(loads):
        dss.Loads.Name(name)
        dss.Loads.kvar(dss.Loads.kvar() + 0.1)
        began = time.perf_counter()
        dss.Solution.Solve()
        theirs += 1e3 * (time.perf_counter() - began)
    results = iter([loop.warm() for _ in range(20)])
    calls = (lambda of=of: next(results).sensitivities(controls, of) for of in ("vm_pu", "i_a"))
    for name, ours in zip(("voltages", "currents"), median_ms(*calls), strict=True):
        compare("100 controls, ms", name, f"OpenDSS to {tolerance:g}", ours, theirs)
    slopes = loop.result.sensitivities([("q_kvar", f"load.{name}") for name in loads])
    moved = np.sort(dss.Circuit.AllBusMagPu() - before)
    slopes = slopes[loop.result.buses["energized"]]
    missed = np.sort(0.1 * slopes.sum(axis=1)) - moved
    assert np.abs(missed).max() < 0.01 * np.abs(moved).max() + tolerance
