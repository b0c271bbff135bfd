"""Near-ideal elements against OpenDSS, in any order of buses and elements."""

import random

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._network.network import model_of, network_of
from gridlens._network.records import Records
from tests.peers import opendss

pytestmark = pytest.mark.filterwarnings("error::gridlens.GridlensWarning")

# OpenDSS's own answer loses digits below this, and the voltages differ from the ideal by 1e-6.
PEER_OHM = 1e-8
BONDS = {
    "reactor": "r=0 x={ohm}",
    "line": "switch=yes r1={ohm} r0={ohm} x1=0 x0=0 length=1",
    "fault": "r={ohm}",
}


def wire(name, start, end, z="r1=0.05 x1=0.04 r0=0.05 x0=0.04"):
    return f"new line.{name} phases={start.count('.')} bus1={start} bus2={end} {z} c1=0 c0=0"


def load(name, at, kw=15):
    return f"new load.{name} phases=1 bus1={at} kv=0.23 kw={kw} pf=0.9 vminpu=0.1 vmaxpu=2"


NEUTRAL = "r1=0.2 x1=0.1 r0=0.25 x0=0.2"
SIX_WIRES = [
    wire("p1", "tx.1", "mid.1"),
    wire("n1", "tx.0.0.0", "mid.4.5.6", NEUTRAL),
    wire("p2", "mid.1", "house.1"),
    wire("n2", "mid.4.5.6", "house.4.4.4", NEUTRAL),
    load("house", "house.1.4", 25),
]
TWO_PARTS = [wire("a", "tx.1", "mid.1"), wire("b", "far.1", "house.1"), load("x", "house.1")]
THREE_WIRES = [wire("a", "tx.1.2.3", "mid.1.2.3"), wire("b", "mid.1.2.3", "house.1.2.3")]
CIRCUITS = {  # the elements, and the conductors that each bond joins
    "neutrals": (SIX_WIRES, "mid.4-mid.5 mid.4-mid.6"),
    "ring of neutrals": (SIX_WIRES, "mid.4-mid.5 mid.4-mid.6 mid.5-mid.6"),
    "earths": (SIX_WIRES, "mid.4-mid.0 mid.5-mid.0 mid.4-mid.5 house.4-house.0"),
    "jumper": (
        [wire("a", "tx.1", "mid.1"), wire("b", "mid.1.2", "house.1.2"), load("x", "house.2")],
        "mid.1-mid.2",
    ),
    "between buses": (TWO_PARTS, "mid.1-far.1 mid.1-far.1 mid.1-spur.1 spur.1-far.1"),
    "in a mesh": ([*TWO_PARTS, wire("c", "tx.1", "far.1")], "mid.1-far.1"),
    "short circuit": ([*THREE_WIRES, load("x", "mid.2")], "house.1-house.3"),
    "coupled phases": (
        [THREE_WIRES[0], wire("b", "mid.5.6.7", "house.1.2.3"), load("x", "house.2")],
        "mid.1.2.3-mid.5.6.7",
    ),
}


def script(folder, name, kind, ohm, seed=0):
    elements, joints = CIRCUITS[name]
    lines = list(elements)
    for k, (start, end) in enumerate(joint.split("-") for joint in joints.split()):
        ends = f"phases={start.count('.')} bus1={start} bus2={end}"
        size = f"length={ohm}" if kind == "line" and "coupled" in name else BONDS[kind]
        lines.append(f"new {kind}.bond{k} {ends} {size.format(ohm=ohm)}")
    random.Random(seed).shuffle(lines)
    source = "clear\nnew circuit.c bus1=tx basekv=0.4 mvasc3=1e6 mvasc1=1e6"
    bases = "set voltagebases=[0.4] tolerance=1e-9 maxiterations=200\ncalcvoltagebases\n"
    (path := folder / "bonds.dss").write_text("\n".join([source, *lines, bases]))
    return path


def solved_by_opendss(path):
    """The true phasors, and exact readings of every load and voltage."""
    truth = opendss.solve(path)
    readings = opendss.measure(truth, voltage_share=1, flow_share=0)
    phasors = truth.vm_pu * np.exp(1j * np.deg2rad(truth.va_deg))
    phasors.index = pd.MultiIndex.from_frame(truth[["bus", "phase"]])
    return phasors, readings[~readings.element.str.contains(r"\.bond")]


def shuffled(network, seed):
    model, rng = model_of(network).copy(), random.Random(seed)
    model.buses = Records(dict(rng.sample(list(model.buses.items()), len(model.buses))))
    model.elements = Records(dict(rng.sample(list(model.elements.items()), len(model.elements))))
    return network_of(model)


def assert_right(network, phasors, readings):
    for result in (gl.power_flow(network), gl.estimate(network, readings)):
        conductors = list(zip(result.buses.bus, result.buses.phase, strict=True))
        np.testing.assert_allclose(result.voltage, phasors[conductors], atol=3e-5)


def test_bonded_neutrals_are_right_in_a_hundred_orders(tmp_path):
    phasors, readings = solved_by_opendss(script(tmp_path, "neutrals", "reactor", PEER_OHM))
    assert np.abs(phasors["house"][["a", "n"]]).tolist() == pytest.approx(
        [0.9153, 0.1434], abs=1e-4
    )
    for order in range(4):
        network = gl.read_network(script(tmp_path, "neutrals", "reactor", 1e-10, order))
        for seed in range(25):
            assert_right(shuffled(network, seed), phasors, readings)


@pytest.mark.parametrize(
    ("name", "kind", "ohm"),
    [
        ("ring of neutrals", "reactor", 1e-10),
        ("ring of neutrals", "line", 1e-13),
        ("earths", "reactor", 1e-12),
        ("jumper", "line", 1e-10),
        ("jumper", "reactor", 0.01),
        ("between buses", "reactor", 1e-12),
        ("in a mesh", "line", 1e-10),
        ("short circuit", "fault", 1e-10),
        ("coupled phases", "line", 1e-10),
    ],
)
def test_any_near_ideal_element(tmp_path, name, kind, ohm):
    phasors, readings = solved_by_opendss(script(tmp_path, name, kind, max(ohm, PEER_OHM)))
    network = gl.read_network(script(tmp_path, name, kind, ohm))
    for seed in range(5):
        assert_right(shuffled(network, seed), phasors, readings)


def test_a_jumper_carries_its_load_and_can_be_opened(tmp_path):
    network = gl.read_network(script(tmp_path, "jumper", "line", 1e-12))
    flow = gl.power_flow(network)
    amps = flow.branches.set_index(["element", "terminal", "phase"]).i_a
    assert amps["line.bond0", 1, "a"] == pytest.approx(amps["line.b", 1, "b"], rel=1e-9)
    assert amps["line.bond0", 1, "a"] > 70
    network.set_closed("line.bond0", False)
    buses = gl.power_flow(network).buses.set_index(["bus", "phase"])
    assert buses.energized["house"].to_dict() == {"a": True, "b": False}
