"""Everything that draws or gives power, and so needs limits when it has no meter."""

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints
from gridlens._network import elements as el
from gridlens._network.circuit import Circuit

_UNRATED = 0.1  # the size of a load that is rated at nothing, as a share of the median


class Ports:
    """The legs of loads and generators, and then the nodes where a reading declares an injection.

    Arrays of powers are in kW and kvar, with a row for P and a row for Q.
    """

    def __init__(self, circuit: Circuit, declared: Ints) -> None:
        legs = circuit.load_phases
        own = np.flatnonzero(legs.source_voltage == 0)
        # A table cannot tell apart the legs of an element that share a phase, so they are one port.
        name = pd.MultiIndex.from_arrays([legs.element[own], circuit.load_labels[own]])
        port = name.factorize()[0] if len(own) else own
        first = own[np.unique(port, return_index=True)[1]]
        self.of_leg = np.full(len(legs.element), -1)
        self.of_leg[own] = port
        self.declared = declared
        self.keys = np.append(first, len(legs.element) + declared)
        self.count = count = len(self.keys)
        self.is_declared: Flags = np.arange(count) >= len(first)
        buses = "bus." + circuit.bus_names[circuit.node_bus[declared]]
        self._elements = np.append(circuit.element_names[legs.element[first]], buses)
        self._phases = np.append(circuit.load_labels[first], circuit.node_phases[declared])

        kva = legs.power[own] * circuit.bases.kva
        self.rated: Floats = np.array(
            [np.bincount(port, part, count) for part in (kva.real, kva.imag)], dtype=float
        )
        size = np.hypot(*self.rated)
        usual = np.median(size[size > 0]) if size.any() else np.nan
        self.size: Floats = np.where(size > 0, size, _UNRATED * usual)
        classes = np.char.lower(self._elements.astype(str))
        self.is_load: Flags = np.char.startswith(classes, "load.") | self.is_declared
        self.least, self.most = np.minimum(self.rated, 0), np.maximum(self.rated, 0)
        stores = np.char.startswith(classes, "storage.")
        self.least[0, stores], self.most[0, stores] = -size[stores], size[stores]
        self._free_reactive_power(circuit, legs.element[first])

    def _free_reactive_power(self, circuit: Circuit, element: Ints) -> None:
        """A generator that holds a voltage has its reactive limits, or else its size each way."""
        holders = [i for i in circuit.model.all_of(el.Injection) if i.vm_set_pu is not None]
        place = pd.Index(circuit.bases.elements(holders)).get_indexer(pd.Index(element))
        port = np.flatnonzero(place >= 0)
        given = np.array([(i.q_max_kvar, i.q_min_kvar) for i in holders], float).reshape(-1, 2)
        drawn = -given[place[port]].T / np.bincount(element)[element[port]]
        ends = np.where(np.isfinite(drawn), drawn, [-self.size[port], self.size[port]])
        self.least[1, port], self.most[1, port] = np.sort(ends, axis=0)

    def rows(self) -> pd.DataFrame:
        """Table rows that let every port's P, and then every port's Q, be given limits."""
        reach = np.tile(np.nan_to_num(self.size, nan=1.0), 2)
        return pd.DataFrame(
            {
                "id": "unmetered",
                "kind": np.repeat(["p_kw", "q_kvar"], self.count),
                "element": np.tile(self._elements, 2),
                "phase": np.tile(self._phases, 2),
                "lower": -reach,
                "upper": reach,
                "row": 0,
            }
        )
