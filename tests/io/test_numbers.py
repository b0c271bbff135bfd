from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from gridlens import InputError
from gridlens._io.tables.numbers import read_numbers


def read(cells, decimal=None, usual=False):
    """The values, and the message for each cell that has a problem."""
    column = pd.Series(cells, dtype=object)
    numbers, problems = read_numbers({"x": column}, decimal, point_is_usual=usual)
    return numbers["x"], [text(at) for mask, _, text in problems for at in np.flatnonzero(mask)]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["13.268,11", "1.234", "1,234"], {}, [13268.11, 1234, 1.234]),
        (["13,268.11", "1.234", "1,234"], {}, [13268.11, 1.234, 1234]),
        (["0,003", "1,234"], {}, [0.003, 1.234]),
        (["1234,567", "1,234"], {}, [1234.567, 1.234]),
        (["1,234,567", "1,234"], {}, [1234567, 1234]),
        (["1 234,5", "1\u202f234", "1,5E-3"], {}, [1234.5, 1234, 0.0015]),
        (["1'234.5", "12,34,567.5", ".5", "+5."], {}, [1234.5, 1234567.5, 0.5, 5]),
        (["\u22121.5", "(2.5)", "3.5-", "Inf"], {}, [-1.5, -2.5, -3.5, np.inf]),
        (["0,5", "0.25"], {}, [0.5, 0.25]),
        (["", "NaN", "#N/A", "NULL", "-", None, pd.NA], {}, [np.nan] * 7),
        (["1.234"], {"usual": True}, [1.234]),
        (["1.234", "n/a"], {"usual": True}, [1.234, np.nan]),
        (["1.234"], {"decimal": ","}, [1234]),
        (["1,234"], {"decimal": ","}, [1.234]),
        (["1,234"], {"decimal": "."}, [1234]),
        ([1.234, 7, Decimal("2.5"), "0,5"], {"decimal": ","}, [1.234, 7, 2.5, 0.5]),
    ],
)
def test_spellings_of_numbers(cells, options, expected):
    values, messages = read(cells, **options)
    assert not messages
    np.testing.assert_array_equal(values, expected)


@pytest.mark.parametrize(
    ("cells", "usual"),
    [
        (["1.234", "12"], False),
        (["1,234", "12"], True),
        (["1,234", 0.5], True),
        (["1.234", "0,5", "0.5"], True),
    ],
)
def test_a_number_with_two_readings_asks_for_the_decimal_mark(cells, usual):
    values, (message,) = read(cells, usual=usual)
    assert np.isnan(values[0])
    assert "is ambiguous: give decimal='.'" in message


@pytest.mark.parametrize("cell", ["12 kW", "5%", "1_000", "1.2.3", "1;2", "#DIV/0!", True, 1j, [1]])
def test_what_is_no_number_is_refused(cell):
    assert read([cell, "1"])[1] == [f"{str(cell)!r} is not a number"]


def test_a_given_decimal_mark_is_held_to():
    assert read(["0.5"], decimal=",")[1] == ["'0.5' is not a number with decimal=','"]
    with pytest.raises(InputError, match="decimal must be"):
        read(["1"], decimal=";")
