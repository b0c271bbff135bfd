"""A table with many times, as snapshots of one table of meters."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gridlens._arrays import Ints, grouped
from gridlens._estimation.tracking.forecasts import instants
from gridlens._estimation.tracking.meters import Meters, gather
from gridlens._measurements.kinds import Kind
from gridlens._measurements.table import Table


class SnapshotTables:
    """Each has a row for every meter, so that they all share an analysis and its row numbers."""

    def __init__(self, table: Table) -> None:
        self.source = table
        times, self.snapshot = instants(table)
        """Of each row of the source."""
        meters, self.meter = Meters().including(table, self.snapshot)
        assert meters.table is not None
        self.meters, self.rows = meters.table, grouped(self.snapshot, len(times))
        assert table.echo.time is not None
        self.times = pd.Index(table.echo.time.array[[rows[0] for rows in self.rows]])

        # A tap or a switch that is not reported stays as it last was.
        self._settings = np.flatnonzero(self.meters.each(Kind.is_setting))
        rows = np.flatnonzero(table.each(Kind.is_setting) & (table.sigma != np.inf))
        reports = np.full((len(times), len(self._settings)), np.nan)
        place = np.searchsorted(self._settings, self.meter[rows])
        reports[self.snapshot[rows], place] = table.value[rows]
        self._positions = pd.DataFrame(reports).ffill().to_numpy()

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, at: int) -> Table:
        rows = self.rows[at]
        value, sigma, *limits = gather(self.source, rows, self.meter[rows], len(self.meters))
        lower, upper = limits or np.full((2, len(value)), np.nan)
        value[self._settings], sigma[self._settings] = self._positions[at], np.nan
        lines = self.meters.rows.copy()
        lines[self.meter[rows]] = self.source.rows[rows]
        return replace(self.meters, rows=lines, value=value, sigma=sigma, lower=lower, upper=upper)

    def places(self, at: int) -> Ints:
        """Each meter's row of the source in a snapshot, or -1."""
        places = np.full(len(self.meters), -1)
        places[self.meter[self.rows[at]]] = self.rows[at]
        return places

    def labelled(self, at: int) -> Table:
        """The snapshot with its own ids and its time, for a result to show."""
        source, rows = self.source, self.rows[at]
        ids = source.ids[np.unique(self.meter, return_index=True)[1]]
        ids[self.meter[rows]] = source.ids[rows]
        time = pd.Series(self.times[[at]].repeat(len(ids)))
        echo = replace(self.meters.echo, ids=pd.Series(ids), time=time, limits=source.echo.limits)
        table = self[at]
        lapsed = np.setdiff1d(self.meters.limited, table.limited)  # which the analysis still has
        table.lower[lapsed], table.upper[lapsed] = -np.inf, np.inf
        return replace(table, echo=echo, file=None)  # a file's ids would be read as text again
