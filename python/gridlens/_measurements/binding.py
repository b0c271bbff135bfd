"""Ties each row of a measurement table to the nodes, branch ends or legs that it meters."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from gridlens._arrays import Flags, Floats, Ints, offsets, spread
from gridlens._measurements.kinds import KINDS
from gridlens._measurements.placing import Measure, Placer, Site
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit


class Quantity(IntEnum):
    """As in the core."""

    VOLTAGE = 0
    TERMINAL_CURRENT = 1
    TERMINAL_POWER = 2
    LOAD_CURRENT = 3
    LOAD_POWER = 4
    NODE_CURRENT = 5
    NODE_POWER = 6
    RELAY = 8
    PARAMETER = 9


class Part(IntEnum):
    REAL = 0
    IMAGINARY = 1
    MAGNITUDE = 2
    ANGLE = 3


# What each kind measures, and its unit in kV, kVA, amperes or radians.
_MEANING = {
    "vm_pu": (Measure.VOLTAGE, Part.MAGNITUDE, 1.0),
    "vm_kv": (Measure.VOLTAGE, Part.MAGNITUDE, 1.0),
    "vm_v": (Measure.VOLTAGE, Part.MAGNITUDE, 1e-3),
    "va_deg": (Measure.VOLTAGE, Part.ANGLE, np.pi / 180),
    "p_w": (Measure.POWER, Part.REAL, 1e-3),
    "p_kw": (Measure.POWER, Part.REAL, 1.0),
    "p_mw": (Measure.POWER, Part.REAL, 1e3),
    "q_var": (Measure.POWER, Part.IMAGINARY, 1e-3),
    "q_kvar": (Measure.POWER, Part.IMAGINARY, 1.0),
    "q_mvar": (Measure.POWER, Part.IMAGINARY, 1e3),
    "i_a": (Measure.CURRENT, Part.MAGNITUDE, 1.0),
    "ia_deg": (Measure.CURRENT, Part.ANGLE, np.pi / 180),
    "phi_deg": (Measure.CURRENT, Part.ANGLE, np.pi / 180),
    "tap": (Measure.SETTING, Part.MAGNITUDE, 1.0),
    "closed": (Measure.SETTING, Part.MAGNITUDE, 1.0),
}
_MEASURE, _PART, _UNIT = map(np.array, zip(*(_MEANING[kind] for kind in KINDS), strict=True))


@dataclass(frozen=True)
class Readings:
    """The core's `Readings`, one for each row. A setting's row has no items and is missing."""

    quantity: Ints
    part: Ints
    item_start: Ints
    items: Ints
    scale: Floats
    offset: Floats
    sigma: Floats
    limit_count: int = 0

    def with_limits(self, rows: Ints, width: Floats) -> "Readings":
        """These readings, and after them a limit of about this width on each of `rows`."""
        both = np.append(np.arange(len(self.part)), rows)
        sizes = np.diff(self.item_start)[both]
        owner, place = spread(sizes)
        return Readings(
            quantity=self.quantity[both],
            part=self.part[both],
            item_start=offsets(sizes),
            items=self.items[self.item_start[both][owner] + place],
            scale=self.scale[both],
            offset=self.offset[both],
            sigma=np.append(self.sigma, np.where(np.isnan(width), np.inf, width / 8**0.5)),
            limit_count=len(rows),
        )

    @property
    def is_power(self) -> Flags:
        return self.part <= Part.IMAGINARY


@dataclass(frozen=True)
class Binding:
    readings: Readings
    declared: Ints  # bare nodes at which a reading declares an injection
    settings: Ints  # the rows that give a tap or a switch state


def bind(circuit: Circuit, table: Table) -> Binding:
    """Raises one InputError for all rows that name something the network does not have."""
    measure, part = _MEASURE[table.kind], _PART[table.kind]
    placer = Placer(circuit, table, measure)
    bases, bus = circuit.bases, placer.bus
    per_unit = table.kind == KINDS.index("vm_pu")
    in_volts = (measure == Measure.VOLTAGE) & (part == Part.MAGNITUDE) & ~per_unit
    in_amperes = (measure == Measure.CURRENT) & (part == Part.MAGNITUDE)
    baseless = (in_volts | in_amperes) & placer.placed & ~np.append(bases.known, True)[bus]
    problem = "the network gives no base voltage there, so only per-unit values and powers fit"
    lag = table.kind == KINDS.index("phi_deg")  # the angle of the power
    astray = (lag & placer.placed & (placer.site != Site.END), "kind", "it is read at a branch")
    table.refuse([*placer.problems, (baseless, "kind", problem), astray])

    scale = _UNIT[table.kind]
    scale[measure == Measure.POWER] /= bases.kva
    scale[in_volts] /= bases.kv[bus[in_volts]]
    scale[in_amperes] /= bases.amps[bus[in_amperes]]
    scale[per_unit & placer.line_to_line] *= 3**0.5
    is_setting = measure == Measure.SETTING
    quantity = np.where(
        (measure == Measure.POWER) | lag, Quantity.TERMINAL_POWER, Quantity.TERMINAL_CURRENT
    )
    quantity += 2 * placer.site
    quantity[(measure == Measure.VOLTAGE) | is_setting] = Quantity.VOLTAGE
    row, items = placer.items()
    readings = Readings(
        quantity=quantity,
        part=part,
        item_start=offsets(np.bincount(row, minlength=len(table))),
        items=items,
        scale=scale,
        offset=np.where(placer.backwards & (part == Part.ANGLE), np.pi, 0.0),
        sigma=np.where(is_setting | np.isnan(table.sigma), np.inf, table.sigma),
    )
    return Binding(readings, placer.declared, np.flatnonzero(is_setting))


def place(circuit: Circuit, table: Table) -> Placer:
    """Where the rows are, and their problems, with nothing raised."""
    return Placer(circuit, table, _MEASURE[table.kind])
