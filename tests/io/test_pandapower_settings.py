"""Taps and branch switches of a pandapower network, moved here and in pandapower."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridlens as gl
from gridlens._network.settings import set_end
from tests.peers import pandapower_examples as peer

pytestmark = pytest.mark.filterwarnings("error::gridlens.GridlensWarning")


@pytest.fixture(scope="module")
def _substation():
    """Two transformers with their changers on the high side, which feed a ring of cables."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [110, 20, 20, 20, 10])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_transformer3w(net, 0, 2, 4, "63/25/38 MVA 110/20/10 kV")
    net.trafo["shift_degree"] = 0.0
    for ends in ((1, 3), (2, 3)):
        pp.create_line(net, *ends, 3, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_impedance(net, 1, 2, 0.1, 0.3, 10, bf_pu=0.02, bt_pu=0.02)
    pp.create_loads(net, [3, 4], 4, 1)
    return net


@pytest.fixture
def net(_substation):
    return copy.deepcopy(_substation)


def gap(result, net):
    return np.abs(result.voltage - peer.voltages(peer.solved(net).res_bus)).max()


def readings(net):
    network = gl.read_network(net)
    return gl.simulate(gl.power_flow(network), gl.plans.full(network), noise=False)


def with_rows(table, kind, element, **columns):
    rows = pd.DataFrame({"kind": kind, "element": element, **columns})
    return pd.concat([table, rows], ignore_index=True)


@pytest.mark.parametrize("kind", ["trafo", "trafo3w"])
def test_a_tap_is_on_the_winding_that_has_the_changer(net, kind):
    net[kind][["pfe_kw", "i0_percent"]] = 0.0
    network, name = gl.read_network(net), f"{kind}.0"
    net[kind]["tap_pos"] = 3.0
    table = readings(net)
    reported = with_rows(table, "tap", name, value=[3])
    assert gap(gl.estimate(network, reported), net) < 1e-8
    for taps in ([name], "estimate"):
        result = gl.estimate(network, table, taps=taps)
        assert result.taps.set_index("element").position[name] == 3
        assert gap(result, net) < 1e-8
    assert gl.diagnose(network, table).wrong_taps == [name]
    network.set_tap(name, 3)
    flow = gl.power_flow(network)
    assert gap(flow, net) < 1e-8
    assert gl.simulate(flow, reported.assign(value=np.nan)).value.iloc[-1] == 3


def test_calibration_moves_the_winding_that_has_the_changer(net):
    network = gl.read_network(net)
    net.trafo["tap_pos"] = 3.0
    real = gl.read_network(net)
    truth = gl.power_flow_series(real, gl.profiles.loads(real, spread=0.3))
    found = gl.calibrate(network, gl.simulate(truth, gl.plans.full(real), noise=False))
    (ratio,) = found.findings.query("fault == 'ratio'").to_dict("records")
    assert (ratio["element"], ratio["found"]) == ("trafo.0", pytest.approx(1.045, abs=1e-3))


@pytest.mark.parametrize(
    ("kind", "et", "terminal", "bus"),
    [("line", "l", 1, 1), ("line", "l", 2, 3), ("trafo", "t", 2, 1), ("trafo3w", "t3", 2, 2)],
)
def test_a_status_with_a_terminal_is_of_that_end(net, kind, et, terminal, bus):
    name = f"{kind}.0"
    pp.create_switch(net, bus, 0, et)
    for closed in (False, True):
        network = gl.read_network(net)
        net.switch["closed"] = closed
        table = with_rows(readings(net), "closed", name, terminal=[1, 2], value=np.nan)
        table = gl.simulate(gl.power_flow(gl.read_network(net)), table, noise=False)
        assert list(table.value.iloc[-2:]) == [closed or end != terminal for end in (1, 2)]
        result = gl.estimate(network, table)
        assert gap(result, net) < 1e-8
        assert result.objective < 1e-6


def test_one_end_of_a_per_unit_branch(net, tmp_path):
    network = gl.read_network(net)
    net.impedance["to_bus"] = pp.create_bus(net, 20)
    table = readings(net).query("element not in ('bus.5', 'impedance.0')")
    result = gl.estimate(network, with_rows(table, "closed", "impedance.0", terminal=[2], value=0))
    assert np.abs(result.voltage - peer.voltages(peer.solved(net).res_bus)[:5]).max() < 1e-8
    opened = network.copy()
    set_end(opened._edit(), "impedance.0", 2, False)
    assert pickle.loads(pickle.dumps(opened)) == opened != network
    for file in ("net.json", "tables"):
        gl.write_network(opened, tmp_path / file)
        assert gl.read_network(tmp_path / file) == opened
    opened.set_closed("impedance.0", True)
    assert opened == network


def test_each_end_has_a_status_of_its_own(net):
    network, table = gl.read_network(net), readings(net)
    with pytest.raises(gl.InputError, match=r"line\.0 has no terminal 3"):
        gl.estimate(network, with_rows(table, "closed", "line.0", terminal=[3], value=1))
    with pytest.raises(gl.InputError, match=r"an earlier row sets line\.0 otherwise"):
        gl.estimate(network, with_rows(table, "closed", "line.0", terminal=2, value=[0, 1]))
    table = with_rows(table, "closed", "line.0", terminal=[1, 2], value=1)
    values = np.append(table.value[:-1], np.nan)
    with pytest.warns(gl.GridlensWarning):
        assert "line.0" in gl.Estimator(network, table).solve(values).warnings[0]
