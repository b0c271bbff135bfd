"""Every record that the reader makes is held against what the engine says of the same element."""

from collections import defaultdict

import numpy as np
import pytest
from opendssdirect import dss

from gridlens._arrays import offsets, spread
from gridlens._io.formats.opendss import read_opendss
from gridlens._network import elements as el
from gridlens._network.circuit import Circuit
from tests.io.test_opendss_samples import SAMPLES, solve_in_engine, write_sample
from tests.peers import opendss as peer


def grouped(keys):
    groups = defaultdict(list)
    for place, key in enumerate(keys.tolist()):
        groups[key].append(place)
    return groups


def our_admittances(circuit):
    """Each passive element's (bus, node) terminals, which are closed, and its Y in siemens."""
    stamps, bases = circuit.stamps, circuit.bases
    entries = grouped(stamps.terminal_element[stamps.entry_terminal])
    shunts = grouped(stamps.terminal_element[stamps.shunt_row])
    first_branch, first_z = (
        offsets(stamps.impedance_block_size),
        offsets(stamps.impedance_block_size**2),
    )
    block_of_branch, _ = spread(stamps.impedance_block_size)
    for element, terminals in grouped(stamps.terminal_element).items():
        y = np.zeros((len(terminals), len(terminals)), dtype=complex)
        at = shunts[element]
        places = np.searchsorted(terminals, [stamps.shunt_row[at], stamps.shunt_column[at]])
        np.add.at(y, tuple(places), stamps.shunt_value[at])
        mine = np.array(entries[element], dtype=int)
        for block, at in grouped(block_of_branch[stamps.entry_branch[mine]]).items():
            size, at = stamps.impedance_block_size[block], mine[at]
            n = np.zeros((size, len(terminals)), dtype=complex)
            rows = stamps.entry_branch[at] - first_branch[block]
            np.add.at(
                n,
                (rows, np.searchsorted(terminals, stamps.entry_terminal[at])),
                stamps.entry_weight[at],
            )
            z = stamps.impedance[first_z[block] : first_z[block + 1]].reshape(size, size)
            y += n.conj().T @ np.linalg.solve(z, n)
        kv = bases.kv[stamps.terminal_bus[terminals]]
        to_siemens = circuit.model.base_mva / np.outer(kv, kv)
        nodes = list(
            zip(
                circuit.bus_names[stamps.terminal_bus[terminals]],
                stamps.terminal_conductor[terminals],
                strict=True,
            )
        )
        yield (
            circuit.element_names[element],
            nodes,
            stamps.terminal_closed[terminals],
            y * to_siemens,
        )


def engine_element(name):
    """The (bus, node) of each conductor, and the primitive admittance."""
    dss.Circuit.SetActiveElement(name)
    element = dss.CktElement
    buses = [bus.split(".")[0].lower() for bus in element.BusNames()]
    nodes = list(zip(np.repeat(buses, element.NumConductors()), element.NodeOrder(), strict=True))
    return nodes, np.array(element.YPrim()).view(complex).reshape(len(nodes), -1).T


def on_nodes(y, terminals, nodes):
    meets = np.array([[terminal == node for node in nodes] for terminal in terminals], dtype=float)
    return meets.T @ y @ meets


def scale(law, v):
    """P and Q over their rated values, as VoltageLaw's docstring defines them."""
    terms = [
        (law.p_impedance, law.p_current, law.p_exponent),
        (law.q_impedance, law.q_current, law.q_exponent),
    ]
    z, i, exponent = np.array(terms).T

    def within(v, exponent):
        return z * v**2 + i * v + (1 - z - i) * v**exponent

    if v <= law.v_low:
        return np.array([v**2, v**2])
    if v <= law.v_min:
        at_limit = within(law.v_min, 0) / law.v_min
        return v * (law.v_low + (at_limit - law.v_low) * (v - law.v_low) / (law.v_min - law.v_low))
    if law.v_max is not None and v > law.v_max:
        return within(law.v_max, 0) * (v / law.v_max) ** 2
    return within(v, exponent)


@pytest.fixture(scope="module", params=[*peer.CIRCUITS, *SAMPLES])
def circuit(request, tmp_path_factory):
    """The circuit as read, with the same script solved in the engine's global context."""
    folder = tmp_path_factory.mktemp("circuit")
    if request.param in SAMPLES:
        master = write_sample(request.param, folder)
    else:
        master = request.getfixturevalue("feeders") / request.param
    truth = solve_in_engine(master, folder)
    circuit = Circuit(read_opendss(master))
    circuit.truth = truth
    return circuit


def test_passive_elements_have_the_engines_admittance(circuit):
    checked = 0
    for name, terminals, closed, ours in our_admittances(circuit):
        if not circuit.model.find(name).in_service:
            continue
        conductors, theirs = engine_element(name)
        nodes = sorted({terminal for terminal in terminals + conductors if terminal[1]})
        # An open terminal carries no current, so it is eliminated as the engine does.
        loose = np.flatnonzero(~closed)
        ours = ours - ours[:, loose] @ np.linalg.pinv(ours[np.ix_(loose, loose)]) @ ours[loose]
        ours, theirs = on_nodes(ours, terminals, nodes), on_nodes(theirs, conductors, nodes)
        size = np.sqrt(np.abs(np.diag(theirs)))
        opened = any(dss.CktElement.IsOpen(k + 1, 0) for k in range(dss.CktElement.NumTerminals()))
        # The anti-float term of a regulator is 5e-11 of its series admittance, so it shows here.
        tolerance = 1e-13 * np.outer(size, size) + (1e-9 if opened else 0)
        assert (np.abs(ours - theirs) <= tolerance).all(), name
        checked += 1
    assert checked


def test_every_element_of_the_engine_has_a_record(circuit):
    kinds = ("vsource", "line", "reactor", "capacitor", "fault", "transformer", "regcontrol")
    theirs = {}
    for name in map(str.lower, dss.Circuit.AllElementNames()):
        if name.split(".")[0] in kinds + peer.LOAD_CLASSES:
            dss.Circuit.SetActiveElement(name)
            theirs[name] = dss.CktElement.Enabled()
    assert {name: record.in_service for name, record in circuit.model.elements.items()} == theirs


def test_live_conductors_and_their_bases_are_the_engines(circuit):
    count, truth = circuit.conductor_count, circuit.truth
    ours = set(zip(circuit.bus_names[circuit.node_bus], circuit.node_phases, strict=True))
    assert ours >= set(zip(truth.bus, truth.phase, strict=True))
    live = circuit.live[:count]
    ours = set(
        zip(circuit.bus_names[circuit.node_bus[live]], circuit.node_phases[live], strict=True)
    )
    fed = truth[truth.vm_pu > 0.5]
    assert ours >= set(zip(fed.bus, fed.phase, strict=True))
    for bus in set(fed.bus):
        dss.Circuit.SetActiveBus(bus)
        assert circuit.model.buses[bus].base_kv == pytest.approx(
            dss.Bus.kVBase() * 3**0.5, rel=1e-11
        )


def test_sources_drive_the_engines_current(circuit):
    for source in circuit.model.all_of(el.Source):
        if not source.in_service:
            continue
        size = len(source.nodes)
        _, yprim = engine_element(source.name)
        z = np.reshape(source.z_ohm, (size, size))
        np.testing.assert_allclose(z @ yprim[:size, :size], np.eye(size), atol=1e-10)
        volts, amps = (
            np.array(x).view(complex)[:size]
            for x in (dss.CktElement.Voltages(), dss.CktElement.Currents())
        )
        base = circuit.model.buses[source.bus].base_kv * 1e3 / 3**0.5
        emf = np.array(source.vm_pu) * np.exp(1j * np.deg2rad(source.va_deg))
        np.testing.assert_allclose((volts - z @ amps) / base, emf, atol=1e-9)


def test_injections_draw_the_engines_current_at_its_voltages(circuit):
    for injection in circuit.model.all_of(el.Injection):
        if not injection.in_service:
            continue
        dss.Circuit.SetActiveElement(injection.name)
        nodes = dss.CktElement.NodeOrder()
        volts = dict(zip(nodes, np.array(dss.CktElement.Voltages()).view(complex), strict=True))
        error = defaultdict(complex)
        for node, amps in zip(
            nodes, np.array(dss.CktElement.Currents()).view(complex), strict=True
        ):
            error[node] += amps
        for (enters, leaves), kva in zip(injection.legs, injection.kva, strict=True):
            if kv := (volts[enters] - volts[leaves]) / 1e3:
                p, q = scale(injection.law, abs(kv) / injection.kv)
                amps = np.conj(complex(kva.real * p, kva.imag * q) / kv)
                error[enters] -= amps
                error[leaves] += amps
        rated_amps = max(map(abs, injection.kva)) / injection.kv
        assert max(map(abs, error.values())) <= 1e-6 * rated_amps + 1e-9, injection.name


def test_load_phases_are_named_as_in_the_measurement_tables(circuit):
    for element, load_phases in grouped(circuit.load_phases.element).items():
        record = circuit.model.find(circuit.element_names[element])
        # The tables take the last conductor of an open delta for a neutral.
        if (
            isinstance(record, el.Injection)
            and record.in_service
            and "open_delta" not in record.name
        ):
            dss.Circuit.SetActiveElement(record.name)
            theirs = [row[3] for row in peer.load_rows(record.name, 0.1)[::2]]
            assert list(circuit.load_labels[load_phases]) == theirs, record.name
