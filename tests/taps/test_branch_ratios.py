"""A MATPOWER branch has no steps, so a `tap` row gives its ratio."""

import numpy as np
import pandas as pd
import pytest
from pypower.idx_brch import TAP
from pypower.idx_bus import VM

import gridlens as gl
from tests.peers import matpower


def moved(ratio, sigma=np.nan):
    case = matpower.tables("case14")
    case["branch"][7, TAP] = ratio
    case = matpower.power_flow(case)
    row = pd.DataFrame({"kind": ["tap"], "element": "branch.8", "value": ratio, "sigma": sigma})
    return pd.concat([matpower.readings_of(case), row], ignore_index=True), case["bus"][:, VM]


@pytest.fixture
def net():
    return gl.read_network(matpower.path("case14"))


@pytest.mark.parametrize("taps", ["hold", ["branch.8"]])
@pytest.mark.parametrize("sigma", [np.nan, 0.01])
def test_an_estimator_follows_it(net, taps, sigma):
    estimator = gl.Estimator(net, moved(1.0, sigma)[0], taps=taps)
    for ratio in (0.94, 1.03, 0.978):
        meas, voltages = moved(ratio, sigma)
        result = estimator.solve(meas["value"])
        assert np.abs(result.voltage) == pytest.approx(voltages, abs=1e-5)
        assert result.measurements["estimate"].iloc[-1] == pytest.approx(ratio, abs=1e-4)


def test_it_is_set_and_simulated(net):
    net.set_tap("branch.8", 1.03)
    flow = gl.power_flow(net)
    assert np.abs(flow.voltage) == pytest.approx(moved(1.03)[1], abs=1e-8)
    plan = pd.DataFrame({"kind": ["tap"], "element": "branch.8"})
    assert gl.simulate(flow, plan)["value"].item() == 1.03


@pytest.mark.parametrize("steps", [0, -3, 2, 16])
def test_a_number_of_steps_is_refused(net, steps):
    with pytest.raises(gl.InputError, match="has no steps, so its tap is its ratio"):
        gl.power_flow(net).what_if(("tap", "branch.8", steps))
