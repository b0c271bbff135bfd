"""A table's rows as the core's measurement functions, in per unit."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from gridlens._arrays import Flags, Floats, Ints, offsets, spread


class Site(IntEnum):
    """What a reading's items number: terminal conductors, load phases or nodes."""

    TERMINAL = 0
    LOAD = 1
    NODE = 2
    NOWHERE = 3


class Quantity(IntEnum):
    """The complex quantity that a reading is a part of, numbered as in the core."""

    VOLTAGE = 0
    TERMINAL_CURRENT = 1
    TERMINAL_POWER = 2
    LOAD_CURRENT = 3
    LOAD_POWER = 4
    NODE_CURRENT = 5
    NODE_POWER = 6
    VOLTAGE_PRODUCT = 7
    RELAY = 8
    PARAMETER = 9


class Part(IntEnum):
    """The real number that is taken from a quantity, numbered as in the core."""

    REAL = 0
    IMAGINARY = 1
    MAGNITUDE = 2
    ANGLE = 3
    MEAN_MAGNITUDE = 4  # over the phases, each of which has an item, or two for a voltage
    POWER_FACTOR = 5


# The current and the power at each Site, in its order.
CURRENTS = (Quantity.TERMINAL_CURRENT, Quantity.LOAD_CURRENT, Quantity.NODE_CURRENT)
POWERS = (Quantity.TERMINAL_POWER, Quantity.LOAD_POWER, Quantity.NODE_POWER)


@dataclass(frozen=True)
class Readings:
    """The core's `MeasurementSet`, a reading a row. A setting's has no items, and is missing."""

    quantity: Ints
    part: Ints
    item_start: Ints
    items: Ints
    scale: Floats
    offset: Floats
    sigma: Floats
    limit_reading: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """The last readings are limits, each on the power that one of these reads."""

    @property
    def sizes(self) -> Ints:
        """How many items each reading has."""
        return np.diff(self.item_start)

    def flows_at(self, site: Site) -> Flags:
        """Which readings are of a current or a power at this kind of site."""
        return np.isin(self.quantity, (CURRENTS[site], POWERS[site]))

    def followed_by(self, other: "Readings") -> "Readings":
        """These readings and then the others. Neither may have limits yet."""
        ours, theirs = vars(self), vars(other)
        both: dict[str, Any] = {name: np.append(ours[name], theirs[name]) for name in ours}
        both["item_start"] = offsets(np.append(self.sizes, other.sizes))
        return Readings(**both)

    def with_limits(self, rows: Ints, width: Floats) -> "Readings":
        """These readings, and after them a limit of about this width on each of `rows`."""
        both = np.append(np.arange(len(self.part)), rows)
        sizes = self.sizes[both]
        owner, place = spread(sizes)
        return Readings(
            quantity=self.quantity[both],
            part=self.part[both],
            item_start=offsets(sizes),
            items=self.items[self.item_start[both][owner] + place],
            scale=self.scale[both],
            offset=self.offset[both],
            sigma=np.append(self.sigma, np.where(np.isnan(width), np.inf, width / 8**0.5)),
            limit_reading=rows,
        )
