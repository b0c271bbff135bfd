from dataclasses import replace

import numpy as np
import pytest

from gridlens._network import elements as el
from gridlens._network.edits import lengthened, rephased, with_ratio

LINE = el.Line(
    "line.spur", "a", "b", (1, 4), (1, 4), (2j, 1j, 1j, 2j), (4j, 0, 0, 4j), from_open=(1,),
    to_open=(1,), cable_type="linecode.x", opendss_length=10.0,
)  # fmt: skip
HIGH = el.CoilSet("a", ((1, 2),), 11, 50, open=(1, 2))
LOW = el.CoilSet("b", ((1, 0),), 0.23, 50, tap_min=0.95, tap_max=1.05, tap_steps=4)
TRANSFORMER = el.Transformer("transformer.pole", (HIGH, LOW), (4.0,))


def test_a_longer_line_has_more_impedance_and_admittance():
    longer = lengthened(LINE, np.float64(1.5))
    z, y = (3j, 1.5j, 1.5j, 3j), (6j, 0, 0, 6j)
    assert longer == replace(LINE, z_ohm=z, y_siemens=y, opendss_length=15)
    assert type(longer.z_ohm[0]) is complex
    branch = el.PiBranch("branch.1", "a", "b", 1j, 2j)
    assert lengthened(branch, 2) == replace(branch, z_pu=2j, y_pu=4j)


@pytest.mark.parametrize(
    ("factor", "expected"),
    [(1.05, (0.95, 1.05, 4)), (1.06, (0.95, 1.075, 5)), (0.9, (0.9, 1.05, 6))],
)
def test_a_tap_range_widens_by_whole_steps(factor, expected):
    high, low = with_ratio(TRANSFORMER, 2, factor).windings
    assert high == HIGH and low.tap == factor
    assert (low.tap_min, low.tap_max, low.tap_steps) == pytest.approx(expected)


def test_a_winding_with_no_tap_changer_gains_none():
    fixed = replace(TRANSFORMER, windings=(replace(HIGH, tap_min=1, tap_max=1, tap_steps=0), LOW))
    high, _ = with_ratio(fixed, 1, 1.02).windings
    assert (high.tap, high.tap_min, high.tap_max, high.tap_step) == (1.02, 1, 1.02, 0)


def test_one_terminal_moves_with_its_open_conductors_and_keeps_its_neutral():
    assert rephased(LINE, 1, {1: 3}) == replace(LINE, from_nodes=(3, 4), from_open=(3,))
    assert rephased(LINE, 2, {1: 2}) == replace(LINE, to_nodes=(2, 4), to_open=(2,))
    moved = replace(HIGH, coils=((3, 1),), open=(1, 3))
    assert rephased(TRANSFORMER, 1, {1: 3, 2: 1}).windings == (moved, LOW)
    load = el.Injection("load.home", "b", ((1, 4),), (1,))
    assert rephased(load, 0, {1: 2}) == replace(load, legs=((2, 4),))
