"""Numbers of a measurement table that can be read, but cannot be right."""

import numpy as np

from gridlens._arrays import Flags, Floats, Ints
from gridlens._io.problems import Problem
from gridlens._io.tables.numbers import read_numbers
from gridlens._measurements import columns as col
from gridlens._measurements.kinds import (
    Kind,
    by_kind,
)
from gridlens._measurements.power_factor import beyond_unity
from gridlens._measurements.table import Table

NEGATIVE_POWER = "an apparent power cannot be negative"
_UNWEIGHTED = f"a value needs its standard deviation, or 0 if it is exact, or an {col.ACCURACY}"


def read_accuracy(table: Table, decimal: str | None, rows: Flags | bool = True) -> Floats:
    """The column of accuracies as numbers, NaN where it is empty. These rows' are checked."""
    cells = table.user_column(col.ACCURACY)
    if cells is None:
        return np.full(len(table), np.nan)
    given = {col.ACCURACY: col.without_percent_signs(cells)}
    numbers, problems = read_numbers(given, decimal, point_is_usual=True)
    percent = numbers[col.ACCURACY]
    problems.append((percent < 0, col.ACCURACY, "it is negative"))
    table.refuse([(mask & rows, name, text) for mask, name, text in problems])
    return percent


def invalid_values(kind: Ints, value: Floats) -> list[Problem]:
    valued, is_status = np.isfinite(value), by_kind(Kind.is_status)[kind]
    stateless = valued & is_status & (value != 0) & (value != 1)
    return [
        (np.isinf(value), "value", "it is infinite; leave it empty for a missing reading"),
        (stateless, "value", "a switch state is 1 or 0, true or false, closed or open"),
        (valued & (value < 0) & by_kind(Kind.is_apparent_power)[kind], "value", NEGATIVE_POWER),
        *beyond_unity(value, by_kind(Kind.is_power_factor)[kind]),
    ]


def invalid_numbers(table: Table, plan: bool) -> list[Problem]:
    """The problems of numbers that are readable but not valid."""
    value, sigma, lower, upper = table.value, table.sigma, table.lower, table.upper
    valued = np.isfinite(value)
    unweighted = valued & np.isnan(sigma) & ~table.each(Kind.is_setting) & (not plan)
    unlimited = ~table.each(Kind.is_p_or_q)

    def misplaced(row: int) -> str:
        kind = table.kind_of(row)
        allowed = "an active or reactive power" if kind.is_power() else "a power"
        return f"only {allowed} can have limits, and this row is {kind.name}"

    return [
        *invalid_values(table.kind, value),
        (sigma < 0, "sigma", lambda row: f"{sigma[row]:g} is negative"),
        (unweighted, "sigma", _UNWEIGHTED),
        (unlimited & ~np.isnan(lower), "lower", misplaced),
        (unlimited & np.isnan(lower) & ~np.isnan(upper), "upper", misplaced),
        (np.isinf(lower), "lower", "no power is above this limit"),
        (np.isinf(upper), "upper", "no power is below this limit"),
        (lower > upper, "lower", lambda row: f"{lower[row]:g} is above upper, {upper[row]:g}"),
    ]
