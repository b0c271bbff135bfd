"""The kinds of reading. Each is one row of KINDS, and other code asks only for its traits."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum, IntEnum
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridlens._arrays import Floats, Ints
from gridlens._measurements.readings import Part

Measure = Enum("Measure", "VOLTAGE CURRENT POWER TAP STATUS NOTHING")


class Energy(IntEnum):
    """How the values of a kind that is read as a mean power are counted."""

    NONE = 0
    INTERVAL = 1  # over the period that ends at the row's time
    REGISTER = 2  # a running total


@dataclass(frozen=True)
class Kind:
    """Each method is a trait. `table.each(Kind.is_angle)` gives one for all of a table's rows."""

    name: str
    measure: Measure
    part: Part = Part.MAGNITUDE
    unit: float = 1.0  # in kV, amperes, kVA or radians
    per_unit: bool = False  # the unit is the bus's nominal voltage instead
    channel: str = ""  # its name among the channels of the monitor's meters

    def unit_size(self) -> float:
        return self.unit

    def part_number(self) -> int:
        return self.part.value

    def is_tap(self) -> bool:
        return self.measure is Measure.TAP

    def is_status(self) -> bool:
        return self.measure is Measure.STATUS

    def is_setting(self) -> bool:
        """A tap position or a switch status, which changes the network and needs no sigma."""
        return self.is_tap() or self.is_status()

    def of_voltage(self) -> bool:
        return self.measure is Measure.VOLTAGE

    def of_current(self) -> bool:
        return self.measure is Measure.CURRENT

    def of_power(self) -> bool:
        return self.measure is Measure.POWER

    def is_analog(self) -> bool:
        return self.of_voltage() or self.of_current() or self.of_power()

    def is_angle(self) -> bool:
        return self.part is Part.ANGLE

    def is_power_factor(self) -> bool:
        return self.part is Part.POWER_FACTOR

    def is_direction(self) -> bool:
        """It says where a phasor points, and nothing of its size."""
        return self.is_angle() or self.is_power_factor()

    def period(self) -> float:
        """Values this far apart are one reading, as power factors of 1 and -1 are. Else NaN."""
        return 360 if self.is_angle() else 2 if self.is_power_factor() else np.nan

    def is_magnitude(self) -> bool:
        return self.is_analog() and self.part is Part.MAGNITUDE

    def is_voltmeter(self) -> bool:
        return self.of_voltage() and self.is_magnitude()

    def in_per_unit(self) -> bool:
        return self.per_unit

    def in_volts(self) -> bool:
        return self.is_voltmeter() and not self.per_unit

    def in_amperes(self) -> bool:
        return self.of_current() and not self.is_angle()

    def is_power(self) -> bool:
        """In a unit of power."""
        return self.of_power() and not self.is_direction()

    def has_total(self) -> bool:
        """With no phase given, it is of the sum of the phases' powers."""
        return self.is_power() or self.is_power_factor()

    def is_p_or_q(self) -> bool:
        """It has a sign and adds up over loads, so it can have limits and be forecast."""
        return self.of_power() and self.part in (Part.REAL, Part.IMAGINARY)

    def is_apparent_power(self) -> bool:
        """A negative one is refused, since it is most likely a P under the wrong name."""
        return self.of_power() and self.is_magnitude()

    def has_range(self) -> bool:
        """Some finite values are refused."""
        return self.is_status() or self.is_apparent_power() or self.is_power_factor()

    def needs_branch(self) -> bool:
        """The angle of a power is read only at a branch's terminal."""
        return self.of_power() and self.is_angle()

    def is_decoupled(self) -> bool:
        """It belongs to one half of the decoupled method."""
        return self.of_voltage() or self.is_p_or_q()

    def is_active(self) -> bool:
        """It belongs to the half of P and the voltage angles."""
        return self.is_decoupled() and self.part in (Part.REAL, Part.ANGLE)


# Pickled tables hold places in this list, so a new kind goes at its end.
KINDS = (
    Kind("vm_pu", Measure.VOLTAGE, Part.MAGNITUDE, per_unit=True),
    Kind("vm_kv", Measure.VOLTAGE, Part.MAGNITUDE, 1.0),
    Kind("vm_v", Measure.VOLTAGE, Part.MAGNITUDE, 1e-3, channel="v"),
    Kind("va_deg", Measure.VOLTAGE, Part.ANGLE, np.pi / 180),
    Kind("p_w", Measure.POWER, Part.REAL, 1e-3, channel="p"),
    Kind("p_kw", Measure.POWER, Part.REAL, 1.0),
    Kind("p_mw", Measure.POWER, Part.REAL, 1e3),
    Kind("q_var", Measure.POWER, Part.IMAGINARY, 1e-3, channel="q"),
    Kind("q_kvar", Measure.POWER, Part.IMAGINARY, 1.0),
    Kind("q_mvar", Measure.POWER, Part.IMAGINARY, 1e3),
    Kind("i_a", Measure.CURRENT, Part.MAGNITUDE, 1.0, channel="i"),
    Kind("ia_deg", Measure.CURRENT, Part.ANGLE, np.pi / 180),
    Kind("phi_deg", Measure.POWER, Part.ANGLE, np.pi / 180),
    Kind("tap", Measure.TAP, channel="tap"),
    Kind("closed", Measure.STATUS, channel="closed"),
    Kind("s_kva", Measure.POWER, Part.MAGNITUDE, 1.0),
    Kind("i_ka", Measure.CURRENT, Part.MAGNITUDE, 1e3),
    Kind("pf", Measure.POWER, Part.POWER_FACTOR),
)
KIND_NAMES = tuple(kind.name for kind in KINDS)
UNKNOWN = -1  # the place of a name that is no kind's, in a table that is about to be refused
# Each becomes the kind of its mean power when its table is read.
ENERGY_KINDS = {
    "e_wh": ("p_w", Energy.INTERVAL),
    "e_kwh": ("p_kw", Energy.INTERVAL),
    "e_varh": ("q_var", Energy.INTERVAL),
    "e_kvarh": ("q_kvar", Energy.INTERVAL),
    "register_kwh": ("p_kw", Energy.REGISTER),
    "register_kvarh": ("q_kvar", Energy.REGISTER),
}

Trait = Callable[[Kind], Any]


@cache
def by_kind(trait: Trait) -> NDArray[Any]:
    """A trait of each of KINDS, and last of UNKNOWN."""
    return np.array([trait(kind) for kind in (*KINDS, Kind("", Measure.NOTHING))])


def kind_numbers(names: Iterable[str]) -> Ints:
    """The place in KINDS of each name, or UNKNOWN."""
    place = {name: number for number, name in enumerate(KIND_NAMES)}
    return np.array([place.get(name, UNKNOWN) for name in names], dtype=np.int64)


def wrapped(numbers: Floats, kinds: Ints) -> Floats:
    """Values or residuals of these kinds, each brought within half its kind's period of zero."""
    period = np.take(by_kind(Kind.period), kinds)
    if np.isnan(period).all():
        return np.array(numbers)
    return np.where(np.isnan(period), numbers, numbers - period * np.round(numbers / period))


def as_powers(names: Iterable[str]) -> tuple[Ints, Ints]:
    """The place in KINDS of each name, or of its mean power, and its Energy."""
    pairs = [ENERGY_KINDS.get(name, (name, Energy.NONE)) for name in names]
    return kind_numbers(name for name, _ in pairs), np.array([e for _, e in pairs], dtype=np.int64)


def each_named(names: Iterable[str], trait: Trait) -> NDArray[Any]:
    """A trait for each item of a `kind` column."""
    return np.take(by_kind(trait), kind_numbers(names))
