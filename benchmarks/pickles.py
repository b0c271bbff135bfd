"""What pickling costs on the 8500-node feeder: python -m benchmarks.pickles"""

import pickle
import time
from collections.abc import Callable
from typing import Any

import gridlens as gl
from tests.conftest import SHARED


def timed(label: str, call: Callable[[], Any]) -> Any:
    began = time.perf_counter()
    answer = call()
    size = f", {len(answer) / 1e6:.1f} MB" if isinstance(answer, bytes) else ""
    print(f"{label}: {1e3 * (time.perf_counter() - began):.1f} ms{size}")
    return answer


def main() -> None:
    net = gl.read_network(SHARED / "feeders/8500-Node/Master.dss")
    truth = gl.power_flow(net)
    estimator = gl.Estimator(net, gl.simulate(truth, gl.plans.hybrid(net)))
    first, second, *others = (estimator.solve() for _ in range(22))
    data = timed("dump the first result", lambda: pickle.dumps(first))
    timed("dump another", lambda: pickle.dumps(second))
    timed("dump 20 together", lambda: pickle.dumps(others))
    timed("load the first", lambda: pickle.loads(data))
    loaded = timed("load another", lambda: pickle.loads(data))
    timed("its sigmas", loaded.uncertainty)
    timed("the original's sigmas", first.uncertainty)

    meas = gl.simulate(truth, gl.plans.hybrid(net, forecasts=False))
    tracker = gl.Tracker(net)
    tracker.update(meas)
    data = timed("dump a tracker", lambda: pickle.dumps(tracker))
    timed("load it", lambda: pickle.loads(data))


if __name__ == "__main__":
    main()
