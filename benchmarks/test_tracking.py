"""`gl.track` of a day of smart meters, beside OpenDSS's power flows of the same day."""

import importlib
import time

import numpy as np
import pytest
from opendssdirect import dss

import gridlens as gl
from tests.calibration.reference import MASTERS
from tests.conftest import SHARED, feeders  # noqa: F401

ROUNDS = 9


def with_gaps(readings, share, rng):
    """A read is all that one smart meter gives at one time."""
    read = readings.groupby(["element", "time"]).ngroup().to_numpy()
    lost = readings.element.str.startswith("load.") & (rng.random(read.max() + 1) < share)[read]
    return readings[~lost].reset_index(drop=True)


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", ["LV", "ckt5"])
def test_a_day_of_smart_meters(name, seed, feeders, tmp_path, compare, monkeypatch):  # noqa: F811
    """Only OpenDSS's `Solve` is timed, and not the setting of its loads."""
    monkeypatch.syspath_prepend(SHARED / "reference")
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    field_cases = importlib.import_module("field_cases")
    case = field_cases.make(feeders / MASTERS[name], tmp_path, days=1, seed=seed)
    network = gl.read_network(case.recorded)
    readings = with_gaps(case.readings, 0.03, np.random.default_rng(seed))
    field_cases.solve(case.true)
    dss.Solution.Convergence(1e-8)
    loads = [load.removeprefix("load.") for load in case.demand.columns]
    seconds = np.zeros((ROUNDS + 1, 2))
    for row in seconds:
        for kva in case.demand.to_numpy():
            field_cases.set_loads(loads, kva)
            began = time.perf_counter()
            dss.Solution.Solve()
            row[1] += time.perf_counter() - began
        began = time.perf_counter()
        series = gl.track(network, readings)
        row[0] = time.perf_counter() - began
    ms = 1e3 * np.median(seconds[1:], axis=0)
    compare("tracking a day, median ms", f"{name}, seed {seed}", "OpenDSS's flows", *ms)
    assert series.snapshots.converged.all()
    assert len(series.snapshots) == len(case.demand)
