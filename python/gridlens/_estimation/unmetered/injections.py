"""Everything that draws or gives power, and so needs limits when it has no meter."""

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints
from gridlens._measurements.kinds import kind_numbers
from gridlens._measurements.rows import make_table
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit

_HOUSEHOLD_KV = 1.0  # a household is connected below this voltage
_HOUSEHOLD_KVA = 30.0  # and is rated at no more than this on a phase
_UNRATED = 0.1  # the size of a load that is rated at nothing, as a share of the median


class Injections:
    """The phases of loads and generators, and then the nodes where a reading declares an injection.

    Arrays of powers are in kW and kvar, with a row for P and a row for Q.
    """

    def __init__(self, circuit: Circuit, declared: Ints) -> None:
        loads = circuit.load_phases
        own = np.flatnonzero(~loads.is_source)
        # An element's load phases with one label are one injection: no table tells them apart.
        name = pd.MultiIndex.from_arrays([loads.element[own], circuit.load_labels[own]])
        injection = name.factorize()[0] if len(own) else own
        first = own[np.unique(injection, return_index=True)[1]]
        self.of_load = np.full(len(loads.element), -1)
        self.of_load[own] = injection
        self.declared = declared
        self.keys = np.append(first, len(loads.element) + declared)
        self.count = count = len(self.keys)
        self.is_declared: Flags = np.arange(count) >= len(first)
        buses = "bus." + circuit.bus_names[circuit.node_bus[declared]]
        self._elements = np.append(circuit.element_names[loads.element[first]], buses)
        self._phases = np.append(circuit.load_labels[first], circuit.node_phases[declared])

        kva = loads.power[own] * circuit.bases.kva
        self.rated: Floats = np.array(
            [np.bincount(injection, part, count) for part in (kva.real, kva.imag)], dtype=float
        )
        size = np.hypot(*self.rated)
        usual = np.median(size[size > 0]) if size.any() else np.nan
        self.size: Floats = np.where(size > 0, size, _UNRATED * usual)
        classes = np.char.lower(self._elements.astype(str))
        self.is_load: Flags = np.char.startswith(classes, "load.") | self.is_declared
        bus = np.append(loads.bus[first], circuit.node_bus[declared])
        low = circuit.bases.known[bus] & (circuit.bases.kv[bus] < _HOUSEHOLD_KV)
        self.is_household: Flags = self.is_load & low & (self.size <= _HOUSEHOLD_KVA)
        self.least, self.most = np.minimum(self.rated, 0), np.maximum(self.rated, 0)
        stores = np.char.startswith(classes, "storage.")
        self.least[0, stores], self.most[0, stores] = -size[stores], size[stores]
        self._free_reactive_power(circuit, loads.element[first])

    def _free_reactive_power(self, circuit: Circuit, element: Ints) -> None:
        """A generator that holds a voltage has its reactive limits, or else its size each way."""
        holders = circuit.model.voltage_holders()
        place = pd.Index(circuit.bases.elements(holders)).get_indexer(pd.Index(element))
        injection = np.flatnonzero(place >= 0)
        given = np.array([(i.q_max_kvar, i.q_min_kvar) for i in holders], float).reshape(-1, 2)
        drawn = -given[place[injection]].T / np.bincount(element)[element[injection]]
        bounds = np.where(np.isfinite(drawn), drawn, [-self.size[injection], self.size[injection]])
        self.least[1, injection], self.most[1, injection] = np.sort(bounds, axis=0)

    def table(self) -> Table:
        """Rows that let every injection's P, and then every injection's Q, be given limits."""
        reach = np.tile(np.nan_to_num(self.size, nan=1.0), 2)
        none = np.zeros(len(reach), dtype=np.int64)
        return make_table(
            file=None,
            ids=np.full(len(reach), "unmetered", dtype=object),
            rows=none,
            kind=np.repeat(kind_numbers(["p_kw", "q_kvar"]), self.count),
            element=np.tile(self._elements, 2),
            terminal=none,
            phase=np.tile(self._phases, 2),
            lower=-reach,
            upper=reach,
        )
