"""Rows that name something the network lacks, and the ways to name what it has."""

import gc
from pathlib import Path

import numpy as np
import pytest

import gridlens as gl
from gridlens._measurements.placing import Placer
from tests.estimation import metering as m
from tests.estimation.networks import ring
from tests.peers import matpower


@pytest.fixture(scope="module")
def town():
    net = gl.read_network(Path(__file__).parents[1] / "estimation" / "town.dss")
    truth = gl.power_flow(net)
    return net, truth, m.table(m.pmus(truth, "s"), m.loads(truth))


def estimated(town, *place):
    net, _, readings = town
    return gl.estimate(net, m.table(readings, (*place, np.nan, 1))).measurements.estimate.iloc[-1]


@pytest.mark.parametrize(
    ("row", "column", "words"),
    [
        (("vm_pu", "bus.nowhere", None, "a", 1), "element", "no bus.nowhere"),
        (("p_kw", "line.mian", 1, "a", 1), "element", "did you mean line.main"),
        (("p_kw", "load.g", None, "a", 1), "element", "no load.g"),
        (("p_kw", "main", 1, "a", 1), "element", "main"),
        (("p_kw", "line.main", None, "a", 1), "terminal", "from 1 to 2"),
        (("p_kw", "line.main", 3, "a", 1), "terminal", "from 1 to 2"),
        (("p_kw", "transformer.three", 4, "a", 1), "terminal", "from 1 to 3"),
        (("p_kw", "load.wye", 2, "a", 1), "terminal", "not a branch"),
        (("vm_pu", "bus.m", 2, "a", 1), "terminal", "not a branch"),
        (("vm_pu", "bus.l", None, "a", 1), "phase", "only b"),
        (("vm_pu", "bus.l", None, "bc", 1), "phase", "only b"),
        (("vm_pu", "bus.m", None, "n", 1), "phase", "only a, b, c"),
        (("vm_pu", "bus.m", None, "", 1), "phase", "say which"),
        (("vm_pu", "bus.m", None, "aa", 1), "phase", "aa"),
        (("vm_pu", "bus.m", None, "abc", 1), "phase", "abc"),
        (("vm_pu", "bus.m", None, "x", 1), "phase", "x"),
        (("i_a", "line.main", 1, "", 1), "phase", "say which"),
        (("i_a", "load.wye", None, "", 1), "phase", "say which"),
        (("p_kw", "line.main", 1, "ab", 1), "phase", "one phase"),
        (("p_kw", "bus.p", None, "ab", 1), "phase", "one phase"),
        (("p_kw", "line.lateral", 2, "c", 1), "phase", "only b"),
        (("p_kw", "load.delta", None, "a", 1), "phase", "ab, bc, ca"),
        (("p_kw", "load.wye", None, "ab", 1), "phase", "only a, b, c"),
        (("closed", "line.nowhere", None, "", 1), "element", "no line.nowhere"),
        (("closed", "line.switch", None, "", 0.5), "value", "1 or 0"),
        (("closed", "bus.m", None, "", 0), "element", "bus.m"),
        (("closed", "line.lateral", None, "a", 0), "phase", "line.lateral"),
        (("tap", "line.main", None, "", 1), "element", "line.main"),
        (("tap", "transformer.regulator", None, "", 99), "value", "99"),
        (("tap", "transformer.regulator", 3, "", 1), "terminal", "transformer.regulator"),
    ],
    ids=lambda part: " ".join(map(str, part)) if isinstance(part, tuple) else "",
)
def test_a_wrong_row_is_named_with_its_column(town, row, column, words):
    net, _, readings = town
    with pytest.raises(gl.InputError, match=words) as caught:
        gl.estimate(net, m.table(readings[:4], (*row, 1), readings[4:]))
    assert (caught.value.row, caught.value.column) == (5, column)


def test_a_files_wrong_rows_come_together_with_their_lines(town, tmp_path):
    file = tmp_path / "meters.csv"
    file.write_text(
        "kind,element,terminal,phase,value,sigma\nvm_pu,bus.s,,a,1,0.01\n\n"
        "vm_pu,bus.l,,a,1,0.01\np_kw,line.main,,a,5,1\np_kw,load.nobody,,a,5,1\n"
    )
    for call in (lambda: gl.estimate(town[0], file), lambda: gl.read_measurements(file, town[0])):
        with pytest.raises(gl.InputError, match=r"(?s)row 4.*row 5.*row 6") as caught:
            call()
        assert (caught.value.file, caught.value.row, caught.value.column) == (str(file), 4, "phase")


def test_a_balanced_network_takes_no_phase():
    with pytest.raises(gl.InputError, match="balanced") as caught:
        gl.estimate(ring(True), m.table(("vm_pu", "bus.1", None, "a", 1, 0.01)))
    assert (caught.value.row, caught.value.column) == (1, "phase")


@pytest.mark.parametrize("row", [("vm_kv", "bus.1", None), ("i_a", "branch.1", 1)])
def test_volts_and_amperes_need_a_base(row):
    with pytest.raises(gl.InputError, match="base voltage") as caught:
        gl.estimate(gl.read_network(matpower.path("case14")), m.table((*row, "", 1, 1)))
    assert (caught.value.row, caught.value.column) == (1, "kind")


@pytest.mark.parametrize(
    ("kind", "element", "terminal", "phase"),
    [
        ("vm_v", "bus.l", None, "b"),
        ("i_a", "line.lateral", 2, "b"),
        ("ia_deg", "load.single", None, "a"),
        ("p_kw", "load.across", None, "bc"),
        ("vm_v", "load.shop", None, "a"),
        ("i_a", "reactor.rod", None, "n"),
    ],
)
def test_the_only_conductor_needs_no_name(town, kind, element, terminal, phase):
    named = estimated(town, kind, element, terminal, phase)
    assert estimated(town, kind, element.upper(), terminal, "") == pytest.approx(named)
    assert abs(named) > 0.1


def test_a_load_between_phases_in_either_order(town):
    for kind, turn in (("p_kw", 0), ("i_a", 0), ("vm_pu", 0), ("ia_deg", 180), ("va_deg", 180)):
        one, other = (estimated(town, kind, "load.across", None, pair) for pair in ("bc", "CB"))
        assert abs(one - other) == pytest.approx(turn, abs=1e-9)


def test_one_pole_of_a_switch_opens_alone(town):
    net, _, readings = town
    result = gl.estimate(net, m.table(readings, ("closed", "line.switch", None, "b", 0, None)))
    through = result.branches.query("element == 'line.switch' and terminal == 1")
    assert (through.i_a > 1).tolist() == [True, False, True]


def test_a_capacitor_is_switched_by_a_row(town):
    net, _, readings = town
    result = gl.estimate(net, m.table(readings, ("closed", "capacitor.wye", None, "", 0, None)))
    assert not result.branches.query("element == 'capacitor.wye'").q_kvar.any()
    assert result.branches.query("element == 'capacitor.delta'").q_kvar.sum() < -140


def test_rows_that_set_a_switch_both_ways_are_refused(town):
    net, _, readings = town
    rows = [("closed", "line.switch", None, "", state, None) for state in (1, 0)]
    with pytest.raises(gl.InputError, match="earlier row") as caught:
        gl.estimate(net, m.table(readings, *rows))
    assert caught.value.row == len(readings) + 2


def test_placing_leaves_no_arrays_to_the_cycle_collector(town):
    net, _, readings = town
    gc.collect()
    gc.disable()
    try:
        gl.Estimator(net, readings)
        assert not any(type(item) is Placer for item in gc.get_objects())
    finally:
        gc.enable()
