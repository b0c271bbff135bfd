"""One real instance of each public class, made with public names alone."""

from pathlib import Path

import numpy as np

import gridlens as gl
from tests.released.program import raises, readings, short_day, village


def public_objects():
    """The instances, by the name of their class."""
    net = village()
    truth, meas = readings(net, seed=0)
    result = gl.estimate(net, meas)
    estimator = gl.Estimator(net, meas)
    flows, day = short_day(net, gl.plans.full(net))
    tracker = gl.Tracker(net)
    tracker.update(day[day["time"] == day["time"].min()])
    report = gl.report(result)
    feeder = gl.cases.load("feeder33")
    grid = gl.power_flow(gl.cases.load("ieee30"))
    objects = [
        net,
        gl.Winding("street", 0.4, "wye", shift_deg=150),
        gl.Barrier(held=2.0, centring=0.3),
        result,
        estimator,
        estimator.solve_batch(np.tile(meas["value"].to_numpy(), (2, 1)), threads=1),
        gl.estimate_fleet({"good": (net, meas), "blind": (net, meas.head(2))}),
        gl.monte_carlo(truth, gl.plans.full(net), 4, seed=0, threads=1),
        flows,
        gl.track(net, day, progress=False),
        tracker,
        gl.SubsystemEstimator(feeder, readings(feeder, gl.plans.junctions, seed=0)[1], threads=1),
        gl.observability(net, meas.head(2)),
        gl.diagnose(net, meas),
        gl.read_calibration(Path(__file__).with_name("calibration")),
        gl.modal_analysis(grid, modes=2),
        gl.continuation_power_flow(grid),
        report,
        report.plots["map"],
        gl.GridlensError("a message"),
        gl.GridlensWarning("a message"),
        raises(gl.InputError, gl.estimate, net, meas.assign(kind="p_kv")),
        raises(gl.NotObservableError, gl.estimate, net, meas.head(2)),
        raises(gl.ConvergenceError, gl.estimate, net, meas, max_iterations=1),
    ]
    return {type(thing).__name__: thing for thing in objects}
