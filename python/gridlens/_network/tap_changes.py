"""A circuit with some taps moved, without compiling the rest of it again."""

from copy import copy
from dataclasses import dataclass, replace

from gridlens._arrays import Complexes, Ints
from gridlens._network.circuit import Circuit
from gridlens._network.model import Model
from gridlens._network.restamping import places_of, stamps_of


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
    """Some transformers and shunts of a circuit, and where their entries are among its stamps."""

    def __init__(self, circuit: Circuit, elements: Ints) -> None:
        """`elements` are in rising order."""
        self._keys = [name.lower() for name in circuit.element_names[elements]]
        self.terminals, self._entries, self._shunts = places_of(circuit.stamps, elements)

    def change_to(self, model: Model) -> TapChange:
        """`model` differs from the circuit's only in these elements' taps and steps."""
        stamps = stamps_of(model, self._keys)
        _, entries, shunts = places_of(stamps)
        weights, values = stamps.entry_weight[entries], stamps.shunt_value[shunts]
        return TapChange(model, self._entries, weights, self._shunts, values)
