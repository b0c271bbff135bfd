"""A circuit with some taps moved, without compiling the rest of it again."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from gridlens._arrays import Complexes, Ints
from gridlens._network import elements as el
from gridlens._network.circuit import Circuit
from gridlens._network.model import Model
from gridlens._network.stamps import join, shunt_stamps
from gridlens._network.transformer_stamps import transformer_stamps


@dataclass(frozen=True)
class TapChange:
    """The fields of the core's `CircuitChange`, and the model that has them."""

    model: Model
    entries: Ints
    weights: Complexes
    shunts: Ints
    shunt_values: Complexes

    def applied_to(self, circuit: Circuit) -> Circuit:
        other, stamps = copy(circuit), circuit.stamps
        weights, shunts = stamps.entry_weight.copy(), stamps.shunt_value.copy()
        weights[self.entries], shunts[self.shunts] = self.weights, self.shunt_values
        other.model = self.model
        other.stamps = replace(stamps, entry_weight=weights, shunt_value=shunts)
        return other


class TapChangers:
    """Some transformers of a circuit, and where their entries are among its stamps."""

    def __init__(self, circuit: Circuit, elements: Ints) -> None:
        self._bases, stamps = circuit.bases, circuit.stamps
        self._keys = [name.lower() for name in circuit.element_names[elements]]
        own = np.isin(stamps.terminal_element, elements)
        self.terminals: Ints = np.flatnonzero(own)
        self._entries, self._shunts = (
            _by_element(np.flatnonzero(own[terminal]), stamps.terminal_element[terminal])
            for terminal in (stamps.entry_terminal, stamps.shunt_row)
        )

    def change_to(self, model: Model) -> TapChange:
        """`model` differs from the circuit's only in these transformers' taps."""
        records = [model.elements[key] for key in self._keys]
        transformers = [each for each in records if isinstance(each, el.Transformer)]
        parts = transformer_stamps(transformers, self._bases)
        if banks := [each for each in records if isinstance(each, el.Shunt)]:
            parts.append(shunt_stamps(banks, self._bases))
        stamps = join(parts)
        weights, shunts = (
            values[np.argsort(stamps.terminal_element[terminal], kind="stable")]
            for values, terminal in (
                (stamps.entry_weight, stamps.entry_terminal),
                (stamps.shunt_value, stamps.shunt_row),
            )
        )
        return TapChange(model, self._entries, weights, self._shunts, shunts)


def _by_element(places: Ints, element: Ints) -> Ints:
    """One transformer's entries have the same order whichever others are compiled with it."""
    return places[np.argsort(element[places], kind="stable")]
