"""Standard deviations from a meter's accuracy class: three sigma is a share of the size read."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridlens._arrays import Floats, Ints
from gridlens._measurements.binding import bind
from gridlens._measurements.kinds import Kind
from gridlens._measurements.readings import Part
from gridlens._measurements.table import Table
from gridlens._measurements.validity import invalid_numbers, read_accuracy
from gridlens._network.circuit import Circuit
from gridlens._threads import mapped

FLOOR = 0.1  # of the nominal voltage, or of the median load
LOAD_IF_NONE = 1e-2  # per unit
_LEAST_NOMINAL_KV = 0.1
_CHUNK = 2**17


def median_load(sizes: Floats) -> float:
    """In per unit, where a power and its current are alike."""
    sizes = sizes[sizes > 1e-9]
    return float(np.median(sizes)) if len(sizes) else LOAD_IF_NONE


def with_class_sigmas(table: Table, circuit: Circuit | None, decimal: str | None) -> Table:
    """The table, with a sigma from its accuracy for each value that has none."""
    wanted = np.isnan(table.sigma) & ~np.isnan(table.value) & table.each(Kind.is_analog)
    if not wanted.any():
        return table
    percent = np.where(wanted, read_accuracy(table, decimal, wanted), np.nan)
    rows = np.arange(len(table))
    snapshot = 0 * rows if table.time is None else pd.factorize(table.time)[0]
    by_class = class_sigmas(table, circuit, rows, snapshot, table.value, percent)
    table = replace(table, sigma=np.where(wanted, by_class, table.sigma))
    table.refuse(invalid_numbers(table, plan=False))
    return table


def class_sigmas(
    meters: Table,
    circuit: Circuit | None,
    meter: NDArray[np.integer],
    snapshot: NDArray[np.integer],
    value: Floats,
    percent: Floats | float = 1.0,
) -> Floats:
    """The sigma of each `value`, which is of a row of `meters` in a snapshot, or NaN if missing.

    `percent` has an item for each of `meters`.
    """
    unit, is_direction = meters.each(Kind.unit_size), meters.each(Kind.is_direction)
    share = np.where(meters.each(Kind.is_analog), percent / 300, np.nan)
    # The sigma of an angle or a power factor is the turn that the error gives its phasor.
    floor = np.where(is_direction, 1 / unit, _floors(meters, circuit, meter, value))
    (slot_of, width), sigma = _slots(meters), np.empty(len(value))

    def fill(span: tuple[int, int]) -> None:
        rows = slice(*span)
        at, size = meter[rows].astype(np.intp), np.abs(value[rows])
        if width > 2:
            slot = slot_of.take(at)
            slot[np.isnan(size)] = 0
            slot += width * (snapshot[rows].astype(np.intp) - snapshot[rows].min())
            if slot.max() > 4 * len(slot):
                slot = 2 * pd.factorize(slot // 2)[0] + slot % 2
            powers, units = np.zeros(slot.max() + 2), unit.take(at)
            powers[slot] = size * units
            size = np.sqrt(size**2 + (powers.take(slot ^ 1) / units) ** 2)
        if is_direction.any():
            size[is_direction[at]] *= 0
        np.multiply(share.take(at), np.maximum(size, floor.take(at)), out=sigma[rows])

    # Rows in order of time are taken some snapshots at a time, which keeps them in the cache.
    in_order = bool((snapshot[1:] >= snapshot[:-1]).all())
    cuts = np.searchsorted(snapshot, snapshot[::_CHUNK]) if in_order else [0]
    list(mapped(fill, list(pairwise([*np.unique(cuts).tolist(), len(value)]))))
    return sigma


def _slots(meters: Table) -> tuple[Ints, int]:
    """An even number for each place's P and the next for its Q, and how many numbers there are.

    Other readings have 0, and none has 1.
    """
    columns = [meters.element, np.maximum(meters.terminal, 1), meters.phase]
    place = pd.MultiIndex.from_arrays(columns).factorize()[0]
    signed, is_q = meters.each(Kind.is_p_or_q), meters.each(Kind.part_number) == Part.IMAGINARY
    both = np.intersect1d(place[signed & ~is_q], place[signed & is_q])
    slot = 2 + 2 * np.searchsorted(both, place) + is_q
    return np.where(signed & np.isin(place, both), slot, 0), 2 + 2 * len(both)


def _floors(
    meters: Table, circuit: Circuit | None, meter: NDArray[np.integer], value: Floats
) -> Floats:
    """The least size of each meter's reading, in its own unit."""
    of_voltage = meters.each(Kind.of_voltage)
    if circuit is not None:
        loads = circuit.load_phases
        rated = np.abs(loads.power)[~loads.is_source]
        least = np.where(of_voltage, 1.0, median_load(rated))
        return np.asarray(FLOOR * least / bind(circuit, meters).readings.scale)
    # With no network, the readings' own median stands in for that of the rated loads.
    unit = meters.each(Kind.unit_size)
    least = np.where(meters.each(Kind.in_per_unit), 1.0, _LEAST_NOMINAL_KV)
    some = np.linspace(0, len(value), min(len(value), _CHUNK), endpoint=False).astype(np.int64)
    sizes = np.abs(value[some]) * unit[meter[some]]
    for trait in (Kind.is_power, Kind.in_amperes):
        read = sizes[meters.each(trait)[meter[some]] & (sizes > 0)]
        least[meters.each(trait)] = np.median(read) if len(read) else 1.0
    return np.asarray(FLOOR * least / unit)
