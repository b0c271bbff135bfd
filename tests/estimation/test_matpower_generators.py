"""Shared buses, DC lines and load laws. The figures are MATPOWER 8.1's, under Octave 10.3.

DC lines are toggled on. `benchmarks/matpower_catalogue.py` says why its legacy core is used.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
from pypower.idx_bus import VA, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS, QG, QMAX, QMIN

import gridlens as gl
from gridlens._network import elements as el
from tests.estimation import metering as m
from tests.peers import matpower

SHARED = Path(__file__).parents[1] / "io/data/shared_buses.m"
# fmt: off
SOLVED = {
    False: {
        "vm": [1.025, 1.035, 1.01, 1.0, 1.005, 1.00755982],
        "generator": [112.67510 - 7.60601j, 25 + 11.55860j, 0, 20 - 0.52996j, 30 - 5.90017j,
                      5 + 54.82177j, 15 + 11.56120j, 15 + 6.56120j, 12 - 2.89442j],
        "dcline_from": [-30 - 7.68080j, 0, 20 + 14.10029j],
        "dcline_to": [28.4 - 0.06524j, 0, -19.8 - 1.05993j],
    },
    True: {
        "vm": [1.025, 1.035, 1.00473959, 1.0, 1.00174324, 1.00592209],
        "generator": [112.70658 - 6.08001j, 25 + 11.91466j, 0, 20 - 0.33864j, 30 - 3.99955j,
                      5 + 59.12042j, 15 + 5j, 15, 12 + 0.98071j],
        "dcline_from": [-30 - 7.47733j, 0, 20 + 8j],
        "dcline_to": [28.4 + 6.71625j, 0, -19.8 - 0.67729j],
    },
}
# fmt: on


@pytest.fixture
def edited(tmp_path):
    def read(statements, case=SHARED):
        (tmp_path / "case.m").write_text(f"{case.read_text()}\ndefine_constants;\n{statements}")
        return gl.read_network(tmp_path / "case.m")

    return read


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("saved", ["", "net.json", "tables"])
def test_generators_and_dc_lines_share_their_buses(limited, saved, tmp_path):
    net, expected = gl.read_network(SHARED), SOLVED[limited]
    if saved:
        gl.write_network(net, tmp_path / saved)
        net = gl.read_network(tmp_path / saved)
    result = gl.power_flow(net, reactive_limits=limited)
    assert np.abs(result.voltage) == pytest.approx(expected["vm"], abs=1e-8)
    for kind in ("generator", "dcline_from", "dcline_to"):
        assert matpower.outputs(result, kind) == pytest.approx(expected[kind], abs=1e-5)


@pytest.mark.parametrize("name", ["case5", "case24_ieee_rts", "case2736sp", "case_ACTIVSg2000"])
def test_q_where_pypower_has_the_same_rule(name):
    """It has no figure for a lacking limit, and another for a bus where no limits are apart."""
    case = matpower.solved(name)
    gen, given = case["gen"], matpower.outputs(gl.power_flow(gl.read_network(matpower.path(name))))
    compared = (gen[:, GEN_STATUS] > 0) & (gen[:, QMAX] > gen[:, QMIN]) & np.isfinite(gen[:, QG])
    assert len(np.unique(gen[compared, GEN_BUS])) < compared.sum()
    assert given.imag[compared] == pytest.approx(gen[compared, QG], abs=1e-5)


def test_with_limits_the_source_takes_what_is_beyond_its_bus(edited):
    net = edited("mpc.gen(1:2, QMIN) = [30 20];")
    free, held = (gl.power_flow(net, reactive_limits=limited) for limited in (False, True))
    assert matpower.outputs(free)[1].imag < 20
    assert matpower.outputs(held, "dcline_from")[0].imag == pytest.approx(-20)
    total = -6.08001 + 11.91466 - 7.47733
    assert matpower.outputs(held)[:2].imag == pytest.approx([total, 20], abs=1e-4)


def test_a_source_that_does_not_share_leaves_a_generator_its_rated_q():
    net = gl.cases.load("ieee30")
    net.add_generator("beside", "1", 1000, 400, vm_pu=1.06)
    assert m.drawn(gl.power_flow(net), "generator.beside") == pytest.approx(-1000 - 400j)


def test_a_dc_line_to_an_isolated_bus_is_out_of_service(edited):
    result = gl.power_flow(edited("mpc.bus(5, BUS_TYPE) = NONE;"))
    assert matpower.outputs(result, "dcline_to").real.tolist() == pytest.approx([28.4, 0, 0])
    assert abs(result.voltage[1]) == pytest.approx(1.035)


def test_rts_gmlc():
    net = gl.read_network(matpower.path("case_RTS_GMLC"))
    bus = matpower.solved("case_RTS_GMLC")["bus"]  # its DC line carries nothing
    flow = gl.power_flow(net)
    assert m.gap(flow, bus[:, VM] * np.exp(1j * np.deg2rad(bus[:, VA]))) < 1e-8
    assert [len(matpower.outputs(flow, f"dcline_{end}")) for end in ("from", "to")] == [1, 1]
    result = gl.estimate(net, matpower.exact_readings("case_RTS_GMLC"))
    assert m.gap(result, bus[:, VM] * np.exp(1j * np.deg2rad(bus[:, VA]))) < 1e-8


@pytest.mark.parametrize(
    ("shares", "vm", "mva"),
    [("[]", 1.01212713, 74.23399 + 27.15006j), ("[0 1 0]", 1.01221609, 74.25625 + 27.10462j)],
)
def test_system_wide_load_law(edited, shares, vm, mva):
    law = f"mpc.sys_wide_zip_loads.pw = [0.25 0.25 0.5]; mpc.sys_wide_zip_loads.qw = {shares};"
    result = gl.power_flow(edited(law, matpower.path("case9")))
    assert abs(result.voltage[4]) == pytest.approx(vm, abs=1e-8)
    assert matpower.outputs(result)[0] == pytest.approx(mva, abs=1e-5)


def test_a_source_pickled_without_its_range_opens():
    source = el.Source("generator.1", "1", (1,), (1.0,), (0.0,), in_service=False)
    old = object.__new__(el.Source)
    old.__setstate__(source.__getstate__()[:7])
    assert pickle.loads(pickle.dumps(old)) == source
