"""How large a report is, and how long it takes. Run as `python -m benchmarks.report_sizes`."""

import time
import warnings

import numpy as np

import gridlens as gl
from tests.conftest import SHARED
from tests.peers import matpower


def main():
    paths = [SHARED / "feeders/8500-Node/Master.dss"]
    paths += map(matpower.path, ("case1354pegase", "case9241pegase"))
    for net in (gl.cases.load("feeder33"), *map(gl.read_network, paths)):
        meas = gl.simulate(gl.power_flow(net), gl.plans.scada(net))
        seconds = []
        for _ in range(3):
            result, began = gl.estimate(net, meas), time.process_time()
            size = len(gl.report(result).html.encode())
            seconds.append(time.process_time() - began)
        print(f"{net.name:<16}{size / 1000:6.0f} kB{sorted(seconds)[1]:7.2f} s")
    tracked_day(gl.read_network(paths[0]))


def tracked_day(net):
    truth = gl.power_flow_series(net, gl.profiles.loads(net))
    meas = gl.simulate(truth, gl.plans.hybrid(net, metered=0.5, forecasts=False))
    seconds = []
    for _ in range(3):
        times = [time.process_time()]
        with warnings.catch_warnings(action="ignore", category=gl.GridlensWarning):
            series = gl.track(net, meas)
        times.append(time.process_time())
        series.violations()
        seconds.append(np.diff([*times, time.process_time()]))
    tracking, checking = np.median(seconds, axis=0)
    print(f"a day of {net.name}: {tracking:.2f} s to track, {checking:.2f} s for its violations")


if __name__ == "__main__":
    main()
