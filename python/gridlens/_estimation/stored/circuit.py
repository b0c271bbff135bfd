"""A circuit as a network file's text, and what a solved state changed in it."""

import json
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from gridlens._arrays import Ints
from gridlens._io.formats import native_json
from gridlens._network.circuit import Circuit
from gridlens._pickles import State, checked, places

_TEXTS: WeakKeyDictionary[Circuit, str] = WeakKeyDictionary()


def network_text(circuit: Circuit) -> str:
    """The same object each time, so that one pickle holds it once."""
    if circuit not in _TEXTS:
        _TEXTS[circuit] = native_json.to_json(circuit.model)
    return _TEXTS[circuit]


@lru_cache(maxsize=2)
def read_circuit(text: str) -> Circuit:
    """The last few are kept, since the results that come from workers mostly share a network."""
    circuit = Circuit(native_json.from_json(json.loads(text)))
    _TEXTS[circuit] = text
    return circuit


@lru_cache(maxsize=2)
def _changed_circuit(text: str, changes: str) -> Circuit:
    return Circuit(native_json.with_changes(read_circuit(text).model, changes))


def _open_terminals(circuit: Circuit) -> Ints:
    """In the order of the nodes that they were given."""
    order = circuit.terminal_order
    opened = order[~circuit.stamps.terminal_closed[order]]
    return opened[np.argsort(circuit.terminal_node[opened], kind="stable")]


def pack_circuit(circuit: Circuit, base: Circuit) -> State:
    """`circuit` is `base` with other taps, statuses or capacitor steps, or is `base` itself."""
    return {
        "network": network_text(base),
        "changes": native_json.changes_from(base.model, circuit.model),
        "open_terminals": np.argsort(circuit.terminal_order)[_open_terminals(circuit)],
        "suppliers": circuit.suppliers,
    }


def with_shared_text(state: State) -> State:
    """The same state of a circuit, without its own copy of a text that is in memory already."""
    return state | {"network": network_text(read_circuit(state["network"]))}


def unpack_circuit(state: State) -> Circuit:
    text, changes = checked(state["network"], str), checked(state["changes"], str)
    circuit = _changed_circuit(text, changes) if changes else read_circuit(text)
    order = circuit.terminal_order
    opened = order[places(state["open_terminals"], len(order))]
    suppliers = places(state["suppliers"], len(circuit.load_nodes))
    if len(np.unique(opened)) < len(opened):
        raise ValueError("a terminal is opened twice")
    as_compiled = np.array_equal(opened, _open_terminals(circuit))
    if as_compiled and np.array_equal(suppliers, circuit.suppliers):
        return circuit
    return circuit.reconnected(np.ones(len(order), dtype=bool)).opened(opened, suppliers)
