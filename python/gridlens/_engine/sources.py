"""The sources' voltages, on which a forecasting-aided estimate puts priors."""

from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Complexes, Flags, Ints, offsets
from gridlens._measurements.readings import Part, Quantity, Readings
from gridlens._network import elements as el
from gridlens._network.circuit import NO_NODE, Circuit


def source_impedances(circuit: Circuit, sources: list[el.Source]) -> list[Complexes]:
    """Each one's matrix, in per unit. An ideal source's is zero."""
    found = []
    ohms = circuit.bases.ohm[circuit.bases.buses(source.bus for source in sources)]
    for source, ohm in zip(sources, ohms, strict=True):
        count = len(source.nodes)
        found.append(np.reshape(source.z_ohm or np.zeros(count**2), (count, count)) / ohm + 0j)
    return found


@dataclass(frozen=True)
class Sources:
    """The fields of the core's `Sources`."""

    start: Ints
    impedance: Complexes
    node: Ints
    load: Ints
    is_reference: Flags

    @classmethod
    def of(cls, circuit: Circuit) -> "Sources":
        phases, nodes = circuit.load_phases, circuit.load_nodes[:, 0]
        records = circuit.model.all_of(el.Source)
        loads, blocks = [np.empty(0, np.int64)], [np.empty(0, complex)]
        impedances = source_impedances(circuit, records)
        for z, element in zip(impedances, circuit.bases.elements(records), strict=True):
            own = np.flatnonzero(phases.element == element)
            if not (used := phases.is_source[own] & (nodes[own] != NO_NODE)).any():
                continue
            loads.append(own[used])
            blocks.append(z[used][:, used].ravel())
        load = np.concatenate(loads)
        start = offsets(np.array([len(each) for each in loads[1:]], np.int64))
        is_reference = np.isin(load, circuit.reference_loads)
        return cls(start, np.concatenate(blocks), nodes[load], load, is_reference)

    def readings(self) -> Readings:
        """Of each phase's magnitude, and then of its angle from its source's first phase.

        They are missing until they are given priors. A first phase's angle has no items.
        """
        count = len(self.node)
        first = np.repeat(self.start[:-1], np.diff(self.start))
        later = first != np.arange(count)
        pairs = np.column_stack([self.node, self.node[first]])[later]
        return Readings(
            quantity=np.append(
                np.full(count, Quantity.VOLTAGE),
                np.where(later, Quantity.VOLTAGE_PRODUCT, Quantity.VOLTAGE),
            ),
            part=np.repeat([Part.MAGNITUDE, Part.ANGLE], count),
            item_start=offsets(np.append(np.ones(count, np.int64), 2 * later)),
            items=np.append(self.node, pairs),
            scale=np.ones(2 * count),
            offset=np.zeros(2 * count),
            sigma=np.full(2 * count, np.inf),
        )
