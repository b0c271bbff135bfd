"""Nodal admittance matrices in siemens: ours from the stamps, and OpenDSS's from YPrim."""

import numpy as np
import opendssdirect
from scipy.linalg import block_diag

from gridlens._arrays import offsets


def ours(network):
    """The matrix, and the (bus, node) of each row."""
    circuit = network._inner.circuit
    stamps, bases = circuit.stamps, circuit.bases
    terminals, sizes = len(stamps.terminal_bus), stamps.impedance_block_size
    y = np.zeros((terminals, terminals), dtype=complex)
    np.add.at(y, (stamps.shunt_row, stamps.shunt_column), stamps.shunt_value)
    if len(sizes):
        weights = np.zeros((sizes.sum(), terminals), dtype=complex)
        np.add.at(weights, (stamps.entry_branch, stamps.entry_terminal), stamps.entry_weight)
        pieces = np.split(stamps.impedance, offsets(sizes**2)[1:-1])
        z = block_diag(*(piece.reshape(n, n) for piece, n in zip(pieces, sizes, strict=True)))
        y += weights.conj().T @ np.linalg.solve(z, weights)
    kv = bases.kv[stamps.terminal_bus]
    buses = circuit.bus_names[stamps.terminal_bus]
    nodes = zip(buses, stamps.terminal_conductor.tolist(), strict=True)
    return _merged(y * circuit.model.base_mva / np.outer(kv, kv), list(nodes))


def engine(script):
    """An OpenDSS of its own that has solved `script`."""
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Commands(script)
    dss.Text.Commands("set tolerance=1e-11 maxiterations=200 maxcontroliter=100\nsolve")
    return dss


def opendss(definition):
    """The same for the element that `definition` creates."""
    dss = engine(f"new circuit.c bus1=unused\nnew {definition}")
    dss.Circuit.SetActiveElement(definition.split()[0])
    element = dss.CktElement
    buses = np.repeat([bus.split(".")[0] for bus in element.BusNames()], element.NumConductors())
    y = np.array(element.YPrim()).view(complex).reshape(len(buses), -1)
    return _merged(y, list(zip(buses.tolist(), element.NodeOrder(), strict=True)))


def _merged(y, terminals):
    nodes = sorted({terminal for terminal in terminals if terminal[1]})
    incidence = np.array([[each == node for node in nodes] for each in terminals], dtype=float)
    return incidence.T @ y @ incidence, nodes


def assert_same_admittance(network, definition, renumber=None):
    """Each entry agrees to 1e-9 of its diagonals, which is far below a transformer's leak."""
    (mine, my_nodes), (theirs, their_nodes) = ours(network), opendss(definition)
    assert [(bus, (renumber or {}).get(node, node)) for bus, node in my_nodes] == their_nodes
    scale = np.sqrt(np.abs(np.diag(theirs)))
    np.testing.assert_allclose((mine - theirs) / np.outer(scale, scale), 0, atol=1e-9)
