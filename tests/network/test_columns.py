"""A network that is held as columns behaves as the same records do."""

import pickle
from dataclasses import fields

import numpy as np
import pytest

import gridlens as gl
from gridlens._network.records import Block
from tests.peers import workloads


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    data = workloads.feeder(200, tmp_path_factory.mktemp("feeder"), pmus=True).peer_input
    data["line"]["c1"][::5] = data["line"]["c0"][::5] = 0
    data["line"]["to_status"][-1] = data["line"]["from_status"][-2] = 0
    data["asym_load"]["type"][::3], data["asym_load"]["status"][4] = 1, 0
    return data


def has_columns(net):
    return any(isinstance(part, Block) for part in net._inner.model.elements.parts)


@pytest.fixture
def pair(data, tmp_path):
    gl.write_network(gl.read_network(data), tmp_path / "net.json")
    columns, records = gl.read_network(data), gl.read_network(tmp_path / "net.json")
    assert (has_columns(columns), has_columns(records)) == (True, False)
    return columns, records


def assert_same_circuit(one, other):
    assert (one.bus_names, one.element_names) == (other.bus_names, other.element_names)
    ours, theirs = one._inner.circuit.stamps, other._inner.circuit.stamps
    for name in (field.name for field in fields(ours)):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-14, err_msg=name)
    found, expected = gl.power_flow(one), gl.power_flow(other)
    np.testing.assert_allclose(found.voltage, expected.voltage, rtol=0, atol=1e-12)
    assert found.loads.element.tolist() == expected.loads.element.tolist()


def test_both_compile_alike(pair):
    assert_same_circuit(*pair)


def test_an_edit_changes_neither_a_copy_nor_the_order(pair):
    before = pair[0].copy()
    voltage = gl.power_flow(before).voltage
    for net in pair:
        net.set_closed("LINE.10000150", False)
        net.add_bus("spur", 12.47)
        net.add_line("spur", 3, "spur", 1 + 1j)
        net.add_load("spur", "spur", 90, 20)
    assert_same_circuit(*pair)
    assert np.array_equal(gl.power_flow(before.copy()).voltage, voltage)


def test_a_pickle_holds_every_record(pair):
    assert_same_circuit(pickle.loads(pickle.dumps(pair[0])), pair[1])


def test_the_peers_arrays_are_not_held(data):
    own = {kind: array.copy() for kind, array in data.items()}
    net = gl.read_network(own)
    for array in own.values():
        array[:] = np.zeros_like(array)
    assert_same_circuit(net, gl.read_network(data))


@pytest.mark.parametrize("name", ["line.010000001", "line.1e7", "line.", "line.٣", "line.9" * 9])
def test_only_an_id_as_it_is_written_is_a_name(pair, name):
    with pytest.raises(gl.InputError, match="has no element"):
        pair[0].set_closed(name, False)


def test_a_name_in_a_column_is_taken(pair):
    with pytest.raises(gl.InputError, match="defined twice"):
        pair[0].add_bus(17, 12.47)
    with pytest.raises(gl.InputError, match="defined twice"):
        pair[0].add_line(10000003, 1, 2, 1j)
