import pytest

import gridlens as gl
from gridlens._live.web.outline import outline
from gridlens._network.network import circuit_of


def pairs(found, closed):
    names = [bus["bus"] for bus in found["buses"]]
    return {
        frozenset((names[branch["first"]], names[branch["second"]]))
        for branch in found["branches"]
        if branch["closed"] == closed
    }


def small_network(places):
    """s - a - b, with c behind an open switch, d and e on one transformer, and a bus on its own."""
    network = gl.Network()
    for name in ["s", "a", "b", "c", "d", "e", "alone"]:
        x, y = places.get(name, (None, None))
        network.add_bus(name, 11, x=x, y=y)
    network.add_source("grid", "s")
    network.add_line("sa", "s", "a", 1 + 1j)
    network.add_line("ba", "b", "a", 1 + 1j)
    network.add_switch("tie", "s", "b", closed=False)
    network.add_switch("spur", "b", "c", closed=False)
    windings = [gl.Winding(bus, 11) for bus in "ade"]
    network.add_transformer("t", windings, kva=100, x_percent=[5, 5, 5])
    network.add_capacitor("bank", "a", 10)
    network.add_load("house", "b", 5)
    return network


def test_branches_and_distances():
    found = outline(circuit_of(small_network({})))
    assert pairs(found, True) == set(map(frozenset, ["sa", "ab", "ad", "ae"]))
    assert pairs(found, False) == set(map(frozenset, ["sb", "bc"]))
    assert [bus["steps"] for bus in found["buses"]] == [0, 1, 2, 2, 2, 2, None]
    assert [bus["upstream"] for bus in found["buses"]] == [0, 0, 1, 2, 1, 1, 6]
    assert (found["sources"], found["loads"]) == (["vsource.grid"], ["load.house"])
    assert len({(bus["x"], bus["y"]) for bus in found["buses"]}) == 7


def test_coordinates_are_kept_and_the_missing_filled_in():
    places = {"s": (0, 0), "b": (8, 0), "c": (9, 1), "d": (2, 6), "e": (2, -2)}
    found = {
        b["bus"]: (b["x"], b["y"]) for b in outline(circuit_of(small_network(places)))["buses"]
    }
    assert found == places | {"a": pytest.approx((3, 1)), "alone": (None, None)}


def test_a_network_of_one_bare_bus():
    network = gl.Network()
    network.add_bus("only", 11)
    found = outline(circuit_of(network))
    assert found["buses"] == [{"bus": "only", "x": 0, "y": 0, "steps": None, "upstream": 0}]
    assert found["branches"] == []
