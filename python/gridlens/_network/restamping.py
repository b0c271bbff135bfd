"""A circuit under other settings of a few elements, of which only those are compiled again."""

from copy import copy
from dataclasses import replace

import numpy as np

from gridlens._arrays import Ints
from gridlens._network import elements as el
from gridlens._network.circuit import Circuit, compile_stamps
from gridlens._network.model import Model
from gridlens._network.settings import has_tap_table
from gridlens._network.stamps import Bases, Stamps


def restamped(circuit: Circuit, model: Model, keys: list[str]) -> Circuit:
    """`model` differs from the circuit's only in the taps, steps and statuses of these elements.

    The whole of it is compiled if that changes an impedance or an injection.
    """
    records = [model.elements[key] for key in keys]
    if any(isinstance(x, el.Injection | el.Source) or has_tap_table(x) for x in records):
        return Circuit(model)
    numbers, stamps = circuit.targets(keys), circuit.stamps
    own = stamps_of(model, [keys[k] for k in np.argsort(numbers)])
    old, new = places_of(stamps, numbers), places_of(own)
    # A shunt's bonds are series branches, whose impedance follows its steps.
    shunts = numbers[[isinstance(x, el.Shunt) for x in records]]
    bonded = np.isin(stamps.terminal_element[stamps.entry_terminal[old[1]]], shunts).any()
    if bonded or list(map(len, old)) != list(map(len, new)):
        return Circuit(model)

    names = "terminal_closed", "entry_weight", "shunt_value"
    columns = {name: getattr(stamps, name).copy() for name in names}
    for name, to, of in zip(names, old, new, strict=True):
        columns[name][to] = getattr(own, name)[of]
    other = copy(circuit)
    other.model, other.stamps = model, replace(stamps, **columns)
    switched = own.terminal_closed[new[0]] != stamps.terminal_closed[old[0]]
    emptied = (own.shunt_value[new[2]] == 0) != (stamps.shunt_value[old[2]] == 0)
    if switched.any() or emptied.any():  # a shunt may be what earths a neutral
        other.connect(other.stamps.terminal_closed)
        other.require_neutrals()
    return other


def stamps_of(model: Model, keys: list[str]) -> Stamps:
    """Of these elements alone, which are numbered in this order."""
    part = Model(model.name, model.balanced, model.base_mva, model.frequency_hz)
    for key in keys:
        part.elements[key] = record = model.elements[key]
        part.buses.update({bus.lower(): model.buses[bus.lower()] for bus in el.buses_of(record)})
    return compile_stamps(part, Bases(part))


def places_of(stamps: Stamps, elements: Ints | None = None) -> list[Ints]:
    """The terminal conductors, entries of N and entries of Y of these elements, or of all.

    They come by element. One element's have the same order whichever others are compiled with it.
    """
    element, found = stamps.terminal_element, []
    own = np.ones(len(element), bool) if elements is None else np.isin(element, elements)
    for terminal in (np.arange(len(element)), stamps.entry_terminal, stamps.shunt_row):
        places = np.flatnonzero(own[terminal])
        found.append(places[np.argsort(element[terminal[places]], kind="stable")])
    return found
