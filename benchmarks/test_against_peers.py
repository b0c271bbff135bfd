"""gridlens beside power-grid-model's two methods and pandapower, on one thread."""

import json
import pickle
import platform
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from benchmarks.contenders import CONTENDERS, reader_for
from tests.peers.workloads import median_ms

# Each pair with the most that |V| may differ by: 1e-6 pu where the problems are the same.
# iterative_linear approximates the objective, and on a grid power-grid-model's source has no meter.
PAIRS = {
    ("feeder1000", "newton_raphson"): 1e-6,
    ("feeder1000", "iterative_linear"): 1e-4,
    ("feeder10000", "newton_raphson"): 1e-6,
    ("feeder10000", "iterative_linear"): 1e-4,
    ("case1354pegase", "newton_raphson"): 1e-4,
    ("case1354pegase", "iterative_linear"): 1e-3,
    ("case9241pegase", "newton_raphson"): 1e-4,
    ("case2869pegase", "pandapower"): 1e-6,
}
each_pair = pytest.mark.parametrize(("name", "peer"), PAIRS)


def magnitudes(name, network_order, voltage):
    """|V| in the peers' order: a feeder's buses by number, a case's as in its file."""
    if name.startswith("feeder"):
        voltage = voltage.reshape(-1, 3)[np.argsort(np.array(network_order, dtype=int))]
    return np.abs(voltage)


@each_pair
def test_solve(name, peer, workload, benchmark, compare):
    """The peer runs before each of our calls, so both meet the same drift and cold caches."""
    work = workload(name)
    ours, theirs = (CONTENDERS[who](name, work)() for who in ("gridlens", peer))
    expected, seconds = np.abs(theirs()), []
    ours()

    def run_peer():
        began = time.perf_counter()
        theirs()
        seconds.append(time.perf_counter() - began)

    benchmark.group = name
    voltage = benchmark.pedantic(ours, setup=run_peer, rounds=3 if peer == "pandapower" else 15)
    if benchmark.stats:
        peer_ms = benchmark.extra_info["peer_median_ms"] = 1e3 * float(np.median(seconds))
        ms = 1e3 * benchmark.stats["median"]
        compare("solve from a flat start, median ms", name, peer, ms, peer_ms)
    found = magnitudes(name, gl.read_network(work.network).bus_names, voltage)
    assert np.abs(found - expected).max() < PAIRS[name, peer]


@each_pair
def test_first_answer(name, peer, workload, compare):
    """Each call starts from the peer's input, and keeps nothing of the one before."""
    ours, theirs = (CONTENDERS[who](name, workload(name)) for who in (reader_for(peer), peer))
    ms = median_ms(lambda: ours()(), lambda: theirs()(), rounds=3 if peer == "pandapower" else 15)
    compare("from the peer's input to a first answer, median ms", name, peer, *ms)
    assert np.abs(np.abs(ours()()) - np.abs(theirs()()).ravel()).max() < PAIRS[name, peer]


@pytest.fixture(scope="module")
def footprint(workload, tmp_path_factory, pytestconfig):
    """Medians for gridlens and a peer, over fresh processes that take turns."""

    def once(contender, name, file):
        command = [sys.executable, "-m", "benchmarks.footprint", contender, name, file]
        output = subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True)
        return json.loads(output.splitlines()[-1])

    def measure(name, peer):
        file = tmp_path_factory.mktemp("footprint") / "workload.pickle"
        file.write_bytes(pickle.dumps(workload(name)))
        runs = [once(who, name, file) for _ in range(5) for who in (reader_for(peer), peer)]
        return (pd.DataFrame(runs[turn::2]).median() for turn in (0, 1))

    return measure


@each_pair
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs Linux and glibc")
def test_first_answer_of_a_process(name, peer, footprint, compare):
    ours, theirs = footprint(name, peer)
    assert min(ours["mb"], theirs["mb"]) > 0, "the system did not report a peak"
    compare("the first answer of a new process, ms", name, peer, ours["ms"], theirs["ms"])
    compare("peak memory above the loaded input, MB", name, peer, ours["mb"], theirs["mb"])


@pytest.mark.parametrize("name", ["case_ACTIVSg25k", "case_ACTIVSg70k"])
def test_the_largest_grids_from_a_flat_start(name, workload, benchmark):
    work = workload(name)
    estimator = gl.Estimator(gl.read_network(work.network), work.measurements)
    result = benchmark.pedantic(estimator.solve, rounds=3)
    benchmark.extra_info["iterations"] = result.iterations
    print(f"{name}: {result.iterations} iterations")
    assert result.iterations <= 15
    assert not result.warnings
