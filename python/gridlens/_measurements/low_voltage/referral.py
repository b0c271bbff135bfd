"""Rows read on the low-voltage side, rewritten as rows on the medium-voltage network."""

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints, Names
from gridlens._measurements.kinds import Kind
from gridlens._measurements.low_voltage.nameplates import Nameplates, Transformers, read_nameplates
from gridlens._measurements.low_voltage.primary import P, Q, Units, V, refer
from gridlens._measurements.reading import Measurements, table_for
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit
from gridlens._network.network import Network, circuit_of
from gridlens._network.phases import NEUTRAL

_WYE = np.array(["a", "b", "c"], dtype=object)
_DELTA = np.array(["ab", "bc", "ca"], dtype=object)


def refer_meters(
    network: Network, measurements: Measurements, transformers: Transformers
) -> pd.DataFrame:
    """Refer low-voltage readings through service transformers that `network` does not model.

    `transformers` has a nameplate for each load that stands for a transformer and all behind it.
    The rows of `measurements` that name such a load are read on the secondary: each becomes a
    power of the load, with the losses, or a voltage of its bus, with the drop. Sigmas are
    propagated. Other rows, and the order, ids and times of all, stay as they are.
    """
    circuit, table = circuit_of(network), table_for(None, measurements)
    plates = read_nameplates(transformers, circuit)
    plate = plates.names.get_indexer(pd.Index(table.element_names, dtype=object))[table.element]
    rows = np.flatnonzero((plate >= 0) & ~table.each(Kind.is_status))
    meters = _Meters(circuit, table, plates, rows, plate[rows])
    value, sigma = meters.referred()
    element, phase = meters.places()

    names = ("kind", "element", "phase", "value", "sigma")
    columns = {name: table.frame[name].to_numpy(copy=True) for name in names}
    voltage = meters.quantity == V
    columns["kind"][rows[voltage]], columns["element"][rows[voltage]] = "vm_kv", element[voltage]
    columns["phase"][rows], columns["value"][rows], columns["sigma"][rows] = phase, value, sigma
    return table.frame.assign(**columns)


def _quantity(kind: Kind) -> int:
    """V, P or Q, or -1 for a kind that cannot be referred."""
    if kind.is_p_or_q():
        return P if kind.is_active() else Q
    return V if kind.is_voltmeter() else -1


def _unit(kind: Kind) -> float:
    """In volts or kVA. NaN is per unit."""
    return np.nan if kind.per_unit else kind.unit * (1e3 if kind.of_voltage() else 1)


class _Meters:
    """The low-voltage rows, each placed on a coil of a unit: one transformer at one time."""

    def __init__(
        self, circuit: Circuit, table: Table, plates: Nameplates, rows: Ints, plate: Ints
    ) -> None:
        self._circuit, self._table, self._plates = circuit, table, plates
        self._rows, self._plate = rows, plate
        self.quantity: Ints = table.each(_quantity)[rows]
        self._label = np.array(table.phase_names, dtype=object)[table.phase[rows]]
        self._phase = pd.Index(_WYE).get_indexer(pd.Index(table.phase_names))[table.phase[rows]]
        # A single-phase unit, or three phases read as one, is a single coil of the whole rating.
        self._whole = plates.single[plate] | (self._label == "")
        self._coil = np.where(self._whole, 0, (self._phase - plates.lagging[plate]) % 3)
        time = 0 if table.time is None else pd.factorize(table.time[rows])[0]
        key = (time * len(plates.names) + plate) * 2 + self._whole
        _, self._first, self._unit = np.unique(key, return_index=True, return_inverse=True)
        self._check()

    def _check(self) -> None:
        table, rows, label = self._table, self._rows, self._label
        single, balanced = self._plates.single[self._plate], self._circuit.model.balanced
        own = self._circuit.load_labels[self._plates.load[self._plate]]
        known = (label == "") | np.where(single | balanced, label == own, self._phase >= 0)
        usable = known & (self.quantity >= 0)
        place = pd.Index(np.where(usable, (self._unit * 3 + self._coil) * 3 + self.quantity, -1))
        limited = ~np.isnan(np.fmin(table.lower, table.upper))[rows]
        phased = ~single & (not balanced)
        unnamed = (self.quantity == V) & (label == "") & phased
        problems: list[tuple[Flags, str, str]] = [
            (self.quantity < 0, "kind", "only a voltage magnitude, P or Q can be referred"),
            (limited, "lower", "limits cannot be referred"),
            (~known & ~phased, "phase", "leave it empty: this unit is read as a whole"),
            (~known & phased, "phase", "expected a, b or c, each to neutral"),
            (unnamed, "phase", "a three-phase unit has several voltages: say which"),
            (usable & place.duplicated(), "kind", "an earlier row reads the same at this time"),
        ]
        everywhere = np.zeros((len(problems), len(table)), dtype=bool)
        everywhere[:, rows] = [mask for mask, _, _ in problems]
        table.refuse([(everywhere[k], name, text) for k, (_, name, text) in enumerate(problems)])

    def referred(self) -> tuple[Floats, Floats]:
        """Each row's value and sigma on the primary: in kV, or in the row's unit of power."""
        table, plates, rows, plate = self._table, self._plates, self._rows, self._plate
        voltage, coils = self.quantity == V, np.where(self._whole, 1, 3)
        rated = np.where(voltage, plates.secondary_v[plate] / coils**0.5, plates.kva[plate] / coils)
        to_per_unit = np.nan_to_num(table.each(_unit)[rows] / rated, nan=1.0)
        coil_kv = plates.primary_kv[plate] / np.where(plates.delta[plate], 1, coils**0.5)

        secondary, spread = np.full((2, 3, 3, len(self._first)), np.nan)
        place = self.quantity, self._coil, self._unit
        value = np.where(table.sigma[rows] == np.inf, np.nan, table.value[rows])
        secondary[place], spread[place] = value * to_per_unit, table.sigma[rows] * to_per_unit
        of = plate[self._first]
        as_wye = plates.delta[of] & ~plates.delta_load[of] & ~self._whole[self._first]
        units = Units(plates.impedance[of], plates.impedance_sigma[of], plates.core[of], as_wye)
        primary, spread = refer(units, secondary, spread)

        coil = np.where(as_wye[self._unit] & ~voltage, self._phase, self._coil)
        place = self.quantity, coil, self._unit
        to_output = np.where(voltage, coil_kv, 1 / to_per_unit)
        return primary[place] * to_output, spread[place] * to_output

    def places(self) -> tuple[Names, Names]:
        """Each row's bus, and its phase on the primary."""
        circuit, plates, plate = self._circuit, self._plates, self._plate
        voltage, load = self.quantity == V, plates.load[plate]
        between = plates.delta[plate] & (voltage | plates.delta_load[plate])
        phase = np.where(between, _DELTA[self._coil], _WYE[self._phase])
        whole = np.where(plates.single[plate], circuit.load_labels[load], "")
        phase = np.where(self._whole, whole, phase)
        to_neutral = voltage & ~between & (circuit.load_phases.conductors[load, 1] == NEUTRAL)
        phase[to_neutral] += "n"
        return ("bus." + circuit.bus_names[circuit.load_phases.bus[plates.load]])[plate], phase
