"""Ratings that are more than their services can carry."""

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.tracking.test_limits_given import plan_of

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")

CIRCUIT = """
new circuit.weak bus1=src basekv=13.8 pu=1.03 r1=0 x1=0.001 r0=0 x0=0.001
new line.mv bus1=src bus2=pole r1=0.5 x1=0.5 r0=0.9 x0=1.5 c1=0 c0=0
new transformer.t buses=[pole lv] kvs=[13.8 0.22] kvas=[75 75] conns=[delta wye] xhl=3.5
~ %loadloss=1.5
new line.near bus1=lv bus2=h1 r1=0.02 x1=0.01 r0=0.05 x0=0.03 c1=0 c0=0
new line.far phases=1 bus1=lv.1 bus2=h2.1 r1=0.8 x1=0.2 r0=0.8 x0=0.2 c1=0 c0=0
new load.plant bus1=pole phases=3 kv=13.8 kw=3000 pf=0.92
new load.h1 bus1=h1 phases=3 kv=0.22 kw=20 pf=0.92
{}
set voltagebases=[13.8 0.22]
calcvoltagebases
"""
CONSTANT_POWER = "vminpu=0.01 vlowpu=0.001"


def network(folder, kws, law="vminpu=0.92"):
    load = "new load.far{} bus1=h2.1 phases=1 kv=0.127 kw={} pf=0.92 {}"
    path = folder / "weak.dss"
    path.write_text(CIRCUIT.format("\n".join(load.format(*far, law) for far in enumerate(kws))))
    return gl.read_network(path)


def tracked(recorded, real, level=1.0):
    """The result from the head's readings, and each voltage's error."""
    truth = gl.power_flow_series(real, pd.Series([level]))
    plan = pd.concat([plan_of("p_kw q_kvar", "vsource.source"), plan_of("vm_pu", "bus.src")])
    result = gl.Tracker(recorded).update(gl.simulate(truth, plan, noise=False))
    return result, np.abs(np.abs(result.voltage) - np.abs(truth.voltage[0]))


def test_a_load_that_opendss_takes_as_an_impedance_is_at_its_voltage(tmp_path):
    net = network(tmp_path, [8])
    result, _ = tracked(net, net)
    assert result.buses["vm_pu"].min() == pytest.approx(0.675, abs=0.002)
    assert result.warnings == []


@pytest.mark.parametrize("level", [0.15, 0.6, 1.2])
@pytest.mark.parametrize("kws", [[8], [2] * 5], ids=["own service", "shared service"])
def test_it_draws_what_its_voltage_allows_at_any_level(tmp_path, kws, level):
    net = network(tmp_path, kws)
    assert tracked(net, net, level)[1].max() < 0.005


@pytest.mark.parametrize("law", ["vminpu=0.92", CONSTANT_POWER])
@pytest.mark.parametrize("kw", [30, 400])
def test_a_rating_far_beyond_its_service_is_named_and_spares_the_others(tmp_path, kw, law):
    result, error = tracked(network(tmp_path, [kw], law), network(tmp_path, [2], law))
    (warning,) = result.warnings
    assert "cannot carry the rating of load.far0" in warning
    assert error[result.buses["bus"] != "h2"].max() < 0.01
    assert (error < 3 * result.uncertainty()["vm_sigma_pu"]).all()
