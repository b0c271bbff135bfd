"""pypowsybl's lines, transformers and switches as records."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes, Flags, Floats, Ints, by_row
from gridlens._io.formats.components import ratings
from gridlens._io.formats.equivalents import TO_GROUND, line_amperes
from gridlens._io.formats.powsybl.grid import BASE_MVA, SIDES, Grid, complexes, flags, numbers
from gridlens._io.formats.powsybl.tap_changers import Tapped, changers
from gridlens._network import elements as el
from gridlens._network.blocks import line_records


def switches(grid: Grid) -> Iterator[el.Line]:
    closed = np.repeat(~flags(grid["switches"], "open")[:, None], 2, axis=1)
    bus, ideal = grid.bus_names[grid.ends("switches")], np.zeros((len(closed), 1), complex)
    unrated = np.full(len(closed), np.nan)
    names = grid.names("switches")
    return line_records(names, bus, closed, ideal, ideal, unrated, (1,), switch=True)


def lines(grid: Grid) -> Iterator[el.Element]:
    table = grid["lines"]
    y = np.stack([complexes(table, f"g{side}", f"b{side}") for side in "12"], axis=1)
    return _pi_circuits(grid, "lines", grid.ends("lines"), grid.closed_ends("lines"), y)


def boundary_lines(grid: Grid) -> Iterator[el.Element]:
    """Each leads from its terminal, where its shunt is, to its boundary node."""
    near, closed = grid.ends("boundary_lines"), grid.closed_ends("boundary_lines")
    ends = np.column_stack([near, grid.boundary_bus])
    y = complexes(grid["boundary_lines"], "g", "b")[:, None] * [1, 0]
    return _pi_circuits(grid, "boundary_lines", ends, np.column_stack([closed, closed | True]), y)


def _pi_circuits(
    grid: Grid, table: str, ends: Ints, closed: Flags, y: Complexes
) -> Iterator[el.Element]:
    """Lines. One with unequal shunts `y` is held as a transformer with a shunt at each side."""
    names, z, kv = grid.names(table), complexes(grid[table], "r", "x"), grid.bus_kv[ends]
    amperes = _amperes(grid, table, ends)
    even = y[:, 0] == y[:, 1]
    places = names[even], grid.bus_names[ends[even]], closed[even]
    yield from line_records(
        *places, z[even, None], 2 * y[even, :1], np.fmin(*amperes[even].T), (1,)
    )

    # pypowsybl writes a per-unit branch between two voltage levels as a line with large shunts.
    # With the levels' ratio in the branch, they vanish.
    ratio = kv[:, 1] / kv[:, 0]
    scaled = y + np.stack([1 - ratio, 1 - 1 / ratio], axis=1) / z[:, None]
    is_scaled = (abs(scaled) * kv**2).sum(axis=1) < (abs(y) * kv**2).sum(axis=1)
    y, kv = np.where(is_scaled[:, None], scaled, y), np.where(is_scaled[:, None], kv, kv[:, :1])
    arms = np.outer(z * BASE_MVA / kv.prod(axis=1), [1, 0])
    mva = np.full(kv.shape, BASE_MVA)
    columns = ends, closed, kv, mva, arms, y * kv**2 / BASE_MVA, amperes
    units = _units(grid, *(column[~even] for column in columns))
    yield from (transformer(name, unit) for name, unit in zip(names[~even], units, strict=True))


def tapped_transformers(grid: Grid) -> Iterator[tuple[str, Tapped]]:
    """Each transformer's name, and its windings with their tap changers."""
    ratio, phase = changers(grid, "ratio"), changers(grid, "phase")
    for table, sides in (("2_windings_transformers", "12"), ("3_windings_transformers", "123")):
        rows, ends = grid[table], grid.ends(table)
        kv = np.stack([numbers(rows, f"rated_u{side}") for side in sides], axis=1)
        if len(sides) == 2:
            rated = numbers(rows, "rated_s")[:, None] * [1, 1]
            z, y = (complexes(rows, *parts)[:, None] * [1, 0] for parts in ("rx", "gb"))
        else:
            rated = np.stack([numbers(rows, f"rated_s{side}") for side in sides], axis=1)
            z, y = (
                np.stack([complexes(rows, a + side, b + side) for side in sides], axis=1)
                for a, b in ("rx", "gb")
            )
        mva = np.where(rated > 0, rated, BASE_MVA)
        inner_kv = numbers(rows, "rated_u2" if len(sides) == 2 else "rated_u0")
        ohm = (inner_kv**2 / mva[:, 0])[:, None]
        limits = _amperes(grid, table, ends)
        amperes = np.where(np.isnan(limits), line_amperes(rated, kv), limits)
        units = _units(grid, ends, grid.closed_ends(table), kv, mva, z / ohm, y * ohm, amperes)
        for key, name, unit in zip(rows.index, grid.names(table), units, strict=True):
            for leg in range(len(sides) if len(sides) == 3 else 1):
                unit.add(leg, ratio.get((key, leg)), phase.get((key, leg)))
            yield name, unit


def transformer(name: str, unit: Tapped) -> el.Transformer:
    arms, on = unit.arms.tolist(), not all(winding.open for winding in unit.windings)
    windings = tuple(
        replace(winding, r_percent=arm.real, open=winding.open if on else ())
        for winding, arm in zip(unit.windings, arms, strict=True)
    )
    reactances = tuple((a + b).imag for a, b in combinations(arms, 2))
    return el.Transformer(name, windings, reactances, in_service=on)


def _units(
    grid: Grid,
    ends: Ints,
    closed: Flags,
    kv: Floats,
    mva: Floats,
    arms: Complexes,
    shunts: Complexes,
    amperes: Floats,
) -> Iterator[Tapped]:
    """Arrays are indexed by transformer and winding, and per unit is of the first winding's MVA."""
    columns = grid.bus_names[ends], closed, kv, mva, 100 * shunts, ratings(amperes)
    for percent, row in zip(100 * arms, by_row(*columns), strict=True):
        windings = [
            el.CoilSet(
                bus,
                TO_GROUND,
                rated_kv,
                rated_mva * 1e3,
                tap_min=1.0,
                tap_max=1.0,
                tap_steps=0,
                rating_a=rating,
                open=() if on else (1,),
                shunt_percent=core,
            )
            for bus, on, rated_kv, rated_mva, core, rating in zip(*row, strict=True)
        ]
        yield Tapped(windings, percent)


def _amperes(grid: Grid, table: str, ends: Ints) -> Floats:
    """Each terminal's least permanent limit, or NaN. A power counts at the nominal voltage."""
    amperes = np.full(ends.shape, np.nan)
    limits = grid["loading_limits"].reset_index()
    limits = limits[limits["acceptable_duration"] == -1]
    row = grid[table].index.get_indexer(pd.Index(limits["element_id"]))
    limits, row = limits[row >= 0], row[row >= 0]
    side = limits["side"].map(SIDES).to_numpy(np.int64)
    value, kinds = numbers(limits, "value"), np.asarray(limits["type"], dtype=object)
    value = np.where(kinds == "CURRENT", value, line_amperes(value, grid.bus_kv[ends[row, side]]))
    np.fmin.at(amperes, (row, side), np.where((value > 0) & (value < 1e9), value, np.nan))
    return amperes
