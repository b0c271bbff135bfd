"""Finds each row's meter among those that a calibration knows."""

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints, spread
from gridlens._errors import shortlist, warn
from gridlens._io.tables.cells import distinct_text
from gridlens._measurements.binding import bind
from gridlens._measurements.kinds import Kind, kind_numbers
from gridlens._measurements.placing import Placer
from gridlens._measurements.rows import make_table
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit


class MeterMatching:
    """Meters match if they measure the same thing at the same place, in whatever unit.

    Where a place has several, their ids tell them apart, or else their order.
    """

    def __init__(self, known: pd.DataFrame, circuit: Circuit, meters: Table) -> None:
        """`known` has METER_COLUMNS, and `meters` a row for each of a table's meters."""
        self._ids, self._meters = pd.Index(known["id"], dtype=object), meters
        ours, self.scale = _places(circuit, meters)
        theirs, self.known_scale = _places(circuit, _table_of(known))
        place = pd.concat([ours, theirs]).groupby(list(ours), sort=False).ngroup()
        self._place, self._known_place = np.split(np.array(place, dtype=np.int64), [len(meters)])

    def of_rows(self, table: Table, snapshot: Ints, meter: Ints) -> Ints:
        """Each row's place in `known`, or -1. `meter` is its place in `meters`."""
        place, known = self._place, self._known_place
        size = len(place) + len(known)
        ours, theirs = (np.bincount(each, minlength=size)[place] for each in (place, known))
        in_order = _with_ranks(known).get_indexer(_with_ranks(place))
        match = np.where(ours == theirs, in_order, -1)[meter]
        several = (theirs > 0) & (np.maximum(ours, theirs) > 1)
        unclear = several & (ours != theirs)
        if several.any() and table.echo.ids is not None:
            rows = np.flatnonzero(several[meter])
            by_id = self._by_id(table.ids[rows], snapshot[rows], place[meter[rows]])
            named: Flags = np.isin(place, known[by_id[by_id >= 0]])
            match[rows] = np.where(named[meter[rows]], by_id, match[rows])
            unclear &= ~named
        if unclear.any():
            elements = dict.fromkeys(map(self._meters.element_of, np.flatnonzero(unclear).tolist()))
            warn(
                f"some readings of {shortlist(elements)} keep their values: several meters read "
                "the same there, and their ids are not those of the calibration"
            )
        return match

    def _by_id(self, ids: np.ndarray, snapshot: Ints, place: Ints) -> Ints:
        codes, texts = distinct_text(pd.Series(ids))
        if len(texts) == len(ids) and np.ptp(snapshot) > 0:
            return np.full(len(ids), -1)  # they number the rows, and name no meter
        known = pd.MultiIndex.from_arrays(
            [self._known_place, pd.Index(texts).get_indexer(self._ids)]
        )
        once = np.flatnonzero(~known.duplicated(keep=False))
        found = known[once].get_indexer(pd.MultiIndex.from_arrays([place, codes]))
        return np.asarray(np.append(once, -1)[found])


def with_places(known: pd.DataFrame, circuit: Circuit) -> pd.DataFrame:
    """Those of the meters whose elements the network still has."""
    return known[Placer(circuit, _table_of(known)).placed]


def _table_of(known: pd.DataFrame) -> Table:
    ids, kind, element, phase = known[["id", "kind", "element", "phase"]].to_numpy(object).T
    rows, terminal = np.arange(len(known)) + 1, known["terminal"].to_numpy(np.int64)
    return make_table(None, ids, rows, kind_numbers(kind), element, terminal, phase)


def _places(circuit: Circuit, meters: Table) -> tuple[pd.DataFrame, Floats]:
    """What each meter reads, however its row spells that, and the size of its unit in per unit."""
    readings = bind(circuit, meters).readings
    sizes, row = readings.sizes, spread(readings.sizes)[0]
    first = np.where(sizes > 0, np.append(readings.items, -1)[readings.item_start[:-1]], -1)
    places = {
        "element": np.array(meters.element_names, dtype=object)[meters.element],
        "terminal": np.maximum(meters.terminal, 1),
        "quantity": np.where(meters.each(Kind.is_analog), readings.quantity, -1),
        "part": readings.part,
        "count": sizes,
        "items": np.bincount(row, (readings.items + 1.0) ** 2, len(meters)).astype(float),
        # Only an angle depends on the direction, and only an open conductor has no item.
        "first": np.where(meters.each(Kind.is_angle), 2 * first + (readings.offset != 0), 0),
        "phase": np.where(sizes > 0, "", meters.phases),
    }
    return pd.DataFrame(places), readings.scale


def _with_ranks(place: Ints) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([place, pd.Series(place).groupby(place).cumcount()])
