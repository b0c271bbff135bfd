"""The powers of a solved state, with none left undetermined."""

from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Complexes, Ints
from gridlens._network.circuit import NO_NODE


@dataclass(frozen=True)
class HeldPowers:
    """In per unit. Where the readings leave a choice, they are the solver's."""

    loads: Complexes  # of the circuit's load phases
    pairs: Ints  # the two nodes of each injection that is none of those,
    further: Complexes  # and its power

    @classmethod
    def declared(cls, powers: Complexes, nodes: Ints) -> "HeldPowers":
        """From the load phases' powers, followed by one to ground for each of these nodes."""
        count, pairs = len(powers) - len(nodes), np.column_stack([nodes, 0 * nodes + NO_NODE])
        return cls(powers[:count], pairs, powers[count:])
