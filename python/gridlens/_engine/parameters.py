"""Taps and capacitors as the core's parameters, on one analysis for all their positions.

The core gets readings that the table does not list. First comes one of each device's level: exact
to hold it there, or wide to free it. Then comes one for each regulator's set point.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from gridlens._arguments import require_flag
from gridlens._arrays import Flags, Floats, Ints, offsets
from gridlens._core import PARAMETER_TYPES
from gridlens._engine.core_input import CoreCircuit
from gridlens._engine.devices import Device, Selection, select
from gridlens._engine.options import EstimatorOptions
from gridlens._errors import InputError
from gridlens._measurements.kinds import Kind
from gridlens._measurements.readings import Part, Quantity, Readings
from gridlens._measurements.table import Table
from gridlens._network import elements as el
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._network.relays import relay_of
from gridlens._network.settings import steps_in_service, switched_on

_TURNS_RATIO, _SHUNT = map(PARAMETER_TYPES.index, ("turns_ratio", "shunt_admittance"))
_LEAST_SPREAD = 2.0  # in steps


class Parameters:
    """Some devices of a circuit, and the table's rows that report on them."""

    def __init__(
        self, circuit: Circuit, table: Table, devices: list[Device], set_points: bool
    ) -> None:
        self.devices = devices
        self.options: EstimatorOptions = {
            "taps": [device.name for device in devices if device.terminal],
            "capacitors": [device.name for device in devices if not device.terminal],
            "set_points": set_points,
        }
        """The options, as plain data, that select these devices."""
        self.circuit = _with_banks_closed(circuit, devices)
        self.lowest, self.highest = np.array([d.levels[[0, -1]] for d in devices]).T
        numbers = np.array([(d.step, d.compiled, d.given) for d in devices], dtype=float)
        self.step, self.compiled, self.given = numbers.T
        self.stepped: Flags = np.array([len(d.positions) > 0 for d in devices])
        self.spread: Floats = np.maximum((self.highest - self.lowest) / 2, _LEAST_SPREAD)
        """The sigma of a weak prior, which frees a device but keeps it near its range."""
        self._terminal = np.array([d.terminal for d in devices], dtype=np.int64)
        self._element = circuit.targets(d.name.lower() for d in devices)
        # No tap or switch changes which entries there are, so these serve every later circuit.
        self._effects = ratio_effects(self.circuit, self._element, self._terminal)
        self._terminals = np.flatnonzero(np.isin(circuit.stamps.terminal_element, self._element))
        number = {device.name.lower(): k for k, device in enumerate(devices)}

        owner = np.array([number.get(name, -1) for name in table.element_names], dtype=np.int64)
        rows = np.flatnonzero(table.each(Kind.is_setting))
        rows = rows[owner[table.element[rows]] >= 0]
        owner = owner[table.element[rows]]
        is_bank, terminal = self._terminal[owner] == 0, table.terminal[rows]
        on_tap = (terminal == 0) | (terminal == np.maximum(self._terminal[owner], 1))
        on_tap &= table.each(Kind.is_tap)[rows]
        whole = np.array([not name for name in table.phase_names], dtype=bool)[table.phase[rows]]
        ours = on_tap | (is_bank & whole & table.each(Kind.is_status)[rows])
        self.rows, self.row_device = rows[ours], owner[ours]
        self.row_is_tap: Flags = on_tap[ours]
        self.row_is_bank: Flags = is_bank[ours]
        linear = on_tap & (~self.stepped | [device.has_equal_steps for device in devices])[owner]
        self.tap_rows = rows[linear]
        """Those of `rows` that the core takes as readings."""
        self._tap_device = owner[linear]
        # A tap row gives steps from nominal, a bank's closed steps, or a per-unit branch's ratio.
        self._level_at_zero = np.where(self.stepped & (self._terminal > 0), 1 / self.step, 0)
        self._levels_a_unit = np.where(self.stepped, 1, 1 / self.step)
        self._levels = np.concatenate([device.levels for device in devices])
        self._switched_on = np.array([_level_when_on(circuit, device) for device in devices])
        self._first_level = offsets([len(device.levels) for device in devices])

        acting = circuit.model.all_of(el.Regulator) if set_points else []
        self.regulators = [r for r in acting if r.in_service and r.transformer.lower() in number]
        self.regulated = np.array([number[r.transformer.lower()] for r in self.regulators], int)

    def unread(self, settings: Ints) -> Ints:
        """Those of the table's tap and switch rows that are no reading to the core."""
        return np.setdiff1d(settings, self.tap_rows)

    def reported_levels(self, values: Floats) -> tuple[Floats, Flags]:
        """The level that each of `rows` gives with these values, and which cannot be right."""
        device, is_tap = self.row_device, self.row_is_tap
        lowest, highest = self.lowest[device], self.highest[device]
        taps = self._level_at_zero[device] + self._levels_a_unit[device] * values
        most = np.where(is_tap, np.diff(self._first_level)[device] - 1, 1)
        steps = np.clip(np.nan_to_num(values), 0, most).astype(np.int64)
        banks = self._levels[self._first_level[device] + steps]
        banks = np.where(is_tap | (steps == 0), banks, self._switched_on[device])
        odd = np.where(self.row_is_bank, steps != values, (taps < lowest) | (taps > highest))
        return np.where(self.row_is_bank, banks, taps), odd

    def extend(
        self, circuit: Circuit, arrays: CoreCircuit, readings: Readings
    ) -> tuple[CoreCircuit, Readings]:
        """The core's input with a parameter for each device, and the appended readings."""
        relays = [relay_of(circuit, regulator) for regulator in self.regulators]
        for regulator, relay in zip(self.regulators, relays, strict=True):
            if relay.dotted == NO_NODE:
                raise InputError(f"{regulator.name}: its bus lacks the phase that it senses")
        arrays = replace(
            arrays,
            parameter_count=len(self.devices),
            parameter_effects=self._effects,
            relay_from=np.array([relay.dotted for relay in relays], dtype=np.int64),
            relay_to=np.array([relay.plain for relay in relays], dtype=np.int64),
            relay_terminal=np.array([relay.terminal for relay in relays], dtype=np.int64),
            relay_impedance=np.array([relay.impedance for relay in relays], dtype=complex),
        )
        return arrays, self._readings(readings, np.array([relay.volts for relay in relays]))

    def _readings(self, listed: Readings, relay_volts: Floats) -> Readings:
        count, relays, rows = len(self.devices), len(relay_volts), self.tap_rows
        added = [count, relays]
        quantity = np.r_[listed.quantity, np.repeat([Quantity.PARAMETER, Quantity.RELAY], added)]
        part = np.append(listed.part, np.repeat([Part.REAL, Part.MAGNITUDE], added))
        scale = np.concatenate([listed.scale, 1 / self.compiled, 1 / relay_volts])
        offset = np.append(listed.offset, np.repeat([-1.0, 0.0], added))
        sizes = np.append(listed.sizes, np.ones(count + relays, np.int64))
        items = np.insert(listed.items, listed.item_start[rows], self._tap_device)
        quantity[rows], part[rows], sizes[rows] = Quantity.PARAMETER, Part.REAL, 1
        scale[rows] = (self._levels_a_unit / self.compiled)[self._tap_device]
        offset[rows] = (self._level_at_zero / self.compiled)[self._tap_device] - 1
        items = np.concatenate([items, np.arange(count), np.arange(relays)])
        sigma = np.concatenate([listed.sigma, self.spread, np.full(relays, np.inf)])
        return Readings(quantity, part, offsets(sizes), items, scale, offset, sigma)

    def live(self, circuit: Circuit) -> Flags:
        live = np.append(circuit.live, False)[circuit.terminal_node[self._terminals]]
        fed = np.zeros(len(circuit.model.elements), dtype=bool)
        fed[circuit.stamps.terminal_element[self._terminals[live]]] = True
        return np.take(fed, self._element)

    def moved(self, circuit: Circuit, levels: Floats) -> Circuit:
        """`circuit` as it would compile with the devices at these levels."""
        weights, shunts = circuit.stamps.entry_weight.copy(), circuit.stamps.shunt_value.copy()
        for values, kind in ((weights, _TURNS_RATIO), (shunts, _SHUNT)):
            device, _, item, power = self._effects[self._effects[:, 1] == kind].T
            values[item] *= (levels / self.compiled)[device] ** power
        other = copy(circuit)
        other.stamps = replace(circuit.stamps, entry_weight=weights, shunt_value=shunts)
        other.model = circuit.model.copy()
        for device, level in zip(self.devices, levels.tolist(), strict=True):
            device.set_in(other.model, level)
        return other


def ratio_effects(circuit: Circuit, elements: Ints, terminals: Ints) -> Ints:
    """A row for each coefficient that a device scales: the device, type, item and power.

    A device is the tap on one terminal of an element, or with terminal 0 a whole bank.
    """
    stamps = circuit.stamps
    by_element = np.full(len(circuit.model.elements), -1)
    by_element[elements] = np.arange(len(elements))
    device = by_element[stamps.terminal_element]
    terminal = np.append(terminals, -1)[device]
    tap = np.where(terminal == stamps.terminal_number, device, -1)
    bank = np.where(terminal == 0, device, -1)
    of_entry, tapped = tap[stamps.entry_terminal], stamps.shunt_tapped
    of_shunt = np.where(tapped, tap[stamps.shunt_row], bank[stamps.shunt_row])
    entries, shunts = np.flatnonzero(of_entry >= 0), np.flatnonzero(of_shunt >= 0)
    ratios = of_entry[entries], _TURNS_RATIO, entries, -1
    admittances = of_shunt[shunts], _SHUNT, shunts, np.where(tapped[shunts], -2, 1)
    return np.vstack([np.column_stack(np.broadcast_arrays(*c)) for c in (ratios, admittances)])


def parameters_of(
    circuit: Circuit, table: Table, taps: Selection, capacitors: Selection, set_points: bool
) -> Parameters | None:
    """None if the options leave nothing to estimate."""
    require_flag("set_points", set_points)
    if set_points and isinstance(taps, str) and taps == "hold":
        raise InputError("set points are evidence for taps, so they need taps='estimate'")
    devices = select(circuit.model, taps, capacitors)
    return Parameters(circuit, table, devices, bool(set_points)) if devices else None


def _level_when_on(circuit: Circuit, device: Device) -> float:
    bank = circuit.model.find(device.name)
    if not isinstance(bank, el.Shunt):
        return np.nan
    return float(device.levels[steps_in_service(switched_on(bank))])


def _with_banks_closed(circuit: Circuit, devices: list[Device]) -> Circuit:
    """The core scales each bank down from its whole size."""
    model, changed = circuit.model.copy(), False
    for bank in [model.find(device.name) for device in devices]:
        if isinstance(bank, el.Shunt) and not (bank.in_service and all(bank.closed)):
            model.put(replace(bank, in_service=True, closed=(True,) * len(bank.closed)))
            changed = True
    return Circuit(model) if changed else circuit
