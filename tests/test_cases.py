from dataclasses import replace

import numpy as np
import pytest

from gridlens import InputError, cases
from gridlens._io.networks import read_network
from gridlens._network import elements as el
from tests.peers import matpower


def test_names():
    assert cases.names() == ["feeder33", "campus31", "ieee30", "ieee30_substation"]
    assert [cases.load(name.upper()).name for name in cases.names()] == cases.names()


def test_unknown_name_lists_the_choices():
    with pytest.raises(InputError, match=r"'ieee31'.*feeder33, campus31, ieee30"):
        cases.load("ieee31")


def test_each_load_is_a_fresh_network():
    changed = cases.load("feeder33")
    changed.set_closed("line.1_2", False)
    assert cases.load("feeder33") != changed


@pytest.mark.parametrize(("name", "size", "loads"), [("feeder33", 33, 32), ("campus31", 31, 20)])
def test_feeders_are_radial_and_three_phase(name, size, loads):
    network = cases.load(name)
    model = network._model
    assert network.bus_names == [str(k + 1) for k in range(size)]
    assert network._inner.circuit.live.tolist() == [True] * 3 * size
    assert len(model.all_of(el.Line)) == size - 1
    assert len(model.all_of(el.Injection)) == loads
    assert model.find("vsource.source").bus == model.find(f"line.{size}_1").from_bus == str(size)


def test_a_load_is_shared_between_the_phases():
    assert cases.load("campus31")._model.find("load.8").kva == pytest.approx((15 + 25j,) * 3)


def one_phase_for_pypower(model):
    bus = np.zeros((len(model.buses), 13))
    for row, record in zip(bus, model.buses.values(), strict=True):
        row[[0, 1, 7, 9]] = int(record.name), 1, 1, record.base_kv
    for load in model.all_of(el.Injection):
        bus[int(load.bus) - 1, 2:4] = sum(load.kva).real / 1e3, sum(load.kva).imag / 1e3
    (source,) = model.all_of(el.Source)
    bus[int(source.bus) - 1, 1] = 3
    gen = np.zeros((1, 21))
    gen[0, [0, 5, 7]] = int(source.bus), source.vm_pu[0], 1
    branch = np.zeros((len(bus) - 1, 13))
    for row, line in zip(branch, model.all_of(el.Line), strict=True):
        z = line.z_ohm[0] / bus[0, 9] ** 2
        row[[0, 1, 2, 3, 10]] = int(line.from_bus), int(line.to_bus), z.real, z.imag, 1
    return {"version": "2", "baseMVA": 1.0, "bus": bus, "gen": gen, "branch": branch}


@pytest.mark.parametrize(
    ("name", "bus", "vm"), [("feeder33", 17, 0.86868), ("campus31", 13, 0.94541)]
)
def test_lowest_voltage(name, bus, vm):
    solved = matpower.power_flow(one_phase_for_pypower(cases.load(name)._model))["bus"]
    assert solved[solved[:, 7].argmin(), [0, 7]] == pytest.approx([bus, vm], abs=5e-6)


def test_ieee30_has_the_figures_of_matpowers_case():
    ours, theirs = cases.load("ieee30")._model, read_network(matpower.path("case_ieee30"))._model
    assert ours.base_mva == theirs.base_mva
    assert [b.base_kv for b in ours.buses.values()] == [b.base_kv for b in theirs.buses.values()]
    assert list(ours.elements) == list(theirs.elements)
    for key, record in theirs.elements.items():
        if isinstance(record, el.Injection) and record.vm_set_pu:  # its Q is a stored solution
            record = replace(record, kva=(record.kva[0].real,))
        assert ours.elements[key] == record
