"""The public classes behave as a whole, though each is a shell over an internal object."""

import copy
import inspect
import pickle
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pandas as pd

import gridlens as gl
from gridlens._engine.options import EstimatorOptions, Options


def readings(steps: int) -> tuple[gl.Network, pd.DataFrame]:
    net = gl.cases.load("campus31")
    truth = gl.power_flow_series(net, gl.profiles.daily(steps))
    return net, gl.simulate(truth, gl.plans.hybrid(net, forecasts=False), noise=False)


def test_the_internal_options_are_those_of_an_estimator_in_their_order() -> None:
    public = list(inspect.signature(gl.Estimator).parameters.values())[2:]
    internal = [(option.name, getattr(Options(), option.name)) for option in fields(Options)]
    assert internal == [(option.name, option.default) for option in public]
    assert {"unobservable", *EstimatorOptions.__annotations__} == dict(internal).keys()


def test_an_unpickled_series_shows_itself_in_a_process_that_imported_nothing() -> None:
    series = gl.track(*readings(2))
    code = "import pickle, sys; html = pickle.load(sys.stdin.buffer)._repr_html_()"
    code += "; sys.stdout.buffer.write(html.encode())"
    shown = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(series))
    assert shown.decode() == series._repr_html_()


def test_a_copy_of_a_tracker_has_its_own_memory() -> None:
    net, table = readings(3)
    first, second, third = (rows for _, rows in table.groupby("time"))
    copied, alone = (gl.Tracker(net, rule="previous") for _ in range(2))
    for tracker in (copied, alone):
        tracker.update(first)
    copy.copy(copied).update(third)
    np.testing.assert_allclose(copied.update(second).voltage, alone.update(second).voltage, 0, 2e-6)
