"""Checks the numbers that a solve is given in place of its table's."""

import numpy as np

from gridlens._arrays import Floats, Ints
from gridlens._engine.problem import Snapshot
from gridlens._io.problems import Problem
from gridlens._measurements.given_numbers import NumberReader, Numbers
from gridlens._measurements.kinds import Kind
from gridlens._measurements.power_factor import beyond_unity
from gridlens._measurements.table import Table
from gridlens._measurements.validity import NEGATIVE_POWER


class Snapshots:
    """The checks take one snapshot, or an array with a row for each."""

    def __init__(self, table: Table, settings: Ints, unread: Ints) -> None:
        """`settings` are the rows that need no sigma, and `unread` those that the core skips."""
        self._table, self.settings, self._unread = table, settings, unread
        self.limited, self.reader = table.limited, NumberReader(table)
        self._limits = table.lower[self.limited], table.upper[self.limited]
        unweighted = np.isnan(table.sigma)
        unweighted[settings] = False
        self._all_weighted = not unweighted.any()
        self._apparent = table.each(Kind.is_apparent_power)
        self._factors = table.each(Kind.is_power_factor)
        self._always_check = not self._all_weighted or bool((self._apparent | self._factors).any())

    def read(
        self,
        values: Numbers | None = None,
        sigmas: Numbers | None = None,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
    ) -> Snapshot:
        table, limits, column = self._table, self._limits, self.reader.snapshot
        if lower is not None or upper is not None:
            low, high = self.bounds(
                None if lower is None else column(lower, "lower"),
                None if upper is None else column(upper, "upper"),
            )
            table.refuse(self.limit_problems(low, high))
            limits = low[self.limited], high[self.limited]
        numbers = table.value if values is None else column(values, "value")
        spreads = None if sigmas is None else column(sigmas, "sigma")
        if spreads is not None or self._always_check or np.count_nonzero(np.isinf(numbers)):
            table.refuse(self.reading_problems(numbers, spreads))
        if spreads is not None:  # a setting goes to the network, and is no reading to the core
            settings, numbers = self._unread, numbers.copy()
            numbers[settings[spreads[settings] == np.inf]] = np.nan
            spreads[settings] = np.inf
        return Snapshot(numbers, spreads, *limits)

    def reading_problems(self, values: Floats, sigmas: Floats | None) -> list[Problem]:
        found: list[Problem] = [
            (np.isinf(values), "value", "it is infinite; NaN is a missing reading")
        ]
        if self._apparent.any():
            found.append((self._apparent & (values < 0), "value", NEGATIVE_POWER))
        if self._factors.any():
            found += beyond_unity(values, self._factors)
        if sigmas is not None:
            if sigmas.min(initial=0) >= 0:  # so none is negative or NaN
                return found
            found.append((sigmas < 0, "sigma", "it is negative"))
        if sigmas is not None or not self._all_weighted:
            lacking = np.isnan(self._table.sigma if sigmas is None else sigmas) & ~np.isnan(values)
            lacking[..., self.settings] = False
            found.append((lacking, "sigma", "a value needs its standard deviation"))
        return found

    def bounds(self, lower: Floats | None, upper: Floats | None) -> tuple[Floats, Floats]:
        """The limits of every row, with NaN where there is none."""
        low = self._table.lower if lower is None else np.where(lower == -np.inf, np.nan, lower)
        high = self._table.upper if upper is None else np.where(upper == np.inf, np.nan, upper)
        return low, high

    def limit_problems(self, low: Floats, high: Floats) -> list[Problem]:
        unlimited = ~np.isnan(low) | ~np.isnan(high)
        unlimited[..., self.limited] = False
        empty = (low > high) | np.isinf(low) | np.isinf(high)
        return [
            (unlimited, "lower", "only rows that had a limit in the table can be given one"),
            (empty, "lower", "no power is within these limits"),
        ]
