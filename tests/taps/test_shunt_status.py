"""pandapower's `in_service`, given as a `closed` row, leaves a shunt at its `step`."""

import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import gridlens as gl


@pytest.mark.parametrize("capacitors", ["hold", ["shunt.0"]])
@pytest.mark.parametrize("in_service", [True, False])
@pytest.mark.parametrize("step", [0, 2])
def test_closing_keeps_the_steps(step, in_service, capacitors):
    grid = pandapower.networks.case9()
    pp.create_shunt(grid, 4, q_mvar=-10, step=step, max_step=5)
    true = gl.read_network(grid)
    pp.runpp(grid, numba=False)
    grid.shunt["in_service"] = in_service
    meas = gl.simulate(gl.power_flow(true), gl.plans.scada(true), noise=False)
    row = pd.DataFrame({"kind": ["closed"], "element": "shunt.0", "value": 1})
    result = gl.estimate(gl.read_network(grid), pd.concat([meas, row]), capacitors=capacitors)
    drawn = result.branches.query("element == 'shunt.0'")["q_kvar"].item()
    assert drawn == pytest.approx(1e3 * grid.res_shunt["q_mvar"][0], abs=0.1)
