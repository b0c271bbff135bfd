"""Ties each row of a measurement table to the nodes, terminals or load phases that it meters."""

from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Ints, offsets
from gridlens._measurements.kinds import Kind
from gridlens._measurements.placing import Placer
from gridlens._measurements.readings import CURRENTS, POWERS, Part, Quantity, Readings, Site
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit


@dataclass(frozen=True)
class Binding:
    readings: Readings
    declared: Ints  # bare nodes at which a reading declares an injection
    settings: Ints  # the rows that give a tap or a switch state


def bind(circuit: Circuit, table: Table) -> Binding:
    """Raises one InputError for all rows that name something the network does not have."""
    placer = Placer(circuit, table)
    bases, bus, site = circuit.bases, placer.bus, placer.site
    in_volts, in_amperes = table.each(Kind.in_volts), table.each(Kind.in_amperes)
    baseless = (in_volts | in_amperes) & placer.placed & ~np.append(bases.known, True)[bus]
    problem = "the network gives no base voltage there, so only per-unit values and powers fit"
    off_branch = table.each(Kind.needs_branch) & placer.placed & (site != Site.TERMINAL)
    unfit = [(baseless, "kind", problem), (off_branch, "kind", "it is read at a branch")]
    table.refuse([*placer.problems, *unfit])

    scale = table.each(Kind.unit_size)
    scale[table.each(Kind.is_power)] /= bases.kva
    scale[in_volts] /= bases.kv[bus[in_volts]]
    scale[in_amperes] /= bases.amps[bus[in_amperes]]
    scale[table.each(Kind.in_per_unit) & placer.line_to_line] *= 3**0.5

    quantity = np.full(len(table), Quantity.VOLTAGE.value)
    for trait, by_site in ((Kind.of_current, CURRENTS), (Kind.of_power, POWERS)):
        rows = table.each(trait)
        quantity[rows] = np.take(by_site, site[rows])
    row, items = placer.items()
    sizes = np.bincount(row, minlength=len(table))
    # An open phase has no item, but counts in a mean. A balanced network's power is of three.
    flows = placer.averaged & ~table.each(Kind.of_voltage)
    scale[flows] *= placer.phase_count[flows] / np.maximum(sizes[flows], 1)
    scale[placer.is_mean & table.each(Kind.is_power)] *= 3 if circuit.model.balanced else 1
    is_setting = table.each(Kind.is_setting)
    readings = Readings(
        quantity=quantity,
        part=np.where(placer.averaged, Part.MEAN_MAGNITUDE, table.each(Kind.part_number)),
        item_start=offsets(sizes),
        items=items,
        scale=scale,
        offset=np.where(placer.backwards & table.each(Kind.is_angle), np.pi, 0.0),
        sigma=np.where(is_setting | np.isnan(table.sigma), np.inf, table.sigma),
    )
    return Binding(readings, placer.declared, np.flatnonzero(is_setting))
