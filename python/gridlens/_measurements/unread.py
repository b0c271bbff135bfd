"""Columns that are not read, though they seem to change what a value means."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Ints, Names
from gridlens._io.problems import quoted
from gridlens._io.tables.cells import EMPTY_WORDS, distinct_text
from gridlens._io.tables.sheet import Sheet, plain_heading
from gridlens._io.tables.units import conversion, unit_of

UNIT_HEADING = re.compile(r"(eng(ineering)?|value)?(units?|uom|eu)(ofmeasure(ment)?|name)?|einheit")
_ADVICE = {
    r".*(multipl|scal[ei]|[cpv]tratio).*|mult|ratio|factor|gain|sign|[cpv]tr?": (
        "scale",
        "only a meter map's `scale` multiplies values",
    ),
    r"phases|phs?|phase(id|name|code)|phasing|fase": ("phase", "head it `phase` if it is that"),
    r"terminals|term|side|winding": ("terminal", "head it `terminal` if it is that"),
    r"timezone|tz|(utc|gmt|tz)offset": (
        "zone",
        "give time_zone=ZONE, or write offsets in the times",
    ),
    r"(value)?offset|adder|bias|(flow)?direction": ("", "apply it to the values first"),
}
_NO_UNIT = re.compile(r"[-+.\de]*|pf")  # a number may be a generating unit's


def unread_columns(sheet: Sheet, others: pd.DataFrame, read: Collection[str]) -> list[str]:
    """A sentence for each such column among a sheet's `others`. Those in `read` are there too."""
    notes = []
    for heading, cells in others.items():
        for pattern, (ours, advice) in _ADVICE.items():
            if ours not in read and re.fullmatch(pattern, plain_heading(heading)):
                neutral = {"scale": {"1"}, "zone": {"utc", "0"}, "": {"0"}}.get(
                    ours, set()
                ) | EMPTY_WORDS
                if {text.lower().removesuffix(".0") for text in distinct_text(cells)[1]} - neutral:
                    notes.append(sheet.place.say(f"it is not read; {advice}", None, str(heading)))
    return notes


def unit_factors(cells: pd.Series, wanted: Names, of_row: Ints) -> tuple[np.ndarray, Flags]:
    """What turns each row's stated unit into that of its kind, and whether the unit is known.

    A row's kind is its place in `wanted`. The factor is NaN where there is none.
    """
    codes, texts = distinct_text(cells)
    pair, pairs = pd.factorize(of_row * len(texts) + codes)
    factor, known = np.ones(len(pairs)), np.zeros(len(pairs), dtype=bool)
    for at, (kind, code) in enumerate(zip(*np.divmod(pairs, len(texts)), strict=True)):
        stated, ours = unit_of(texts[code]), unit_of(wanted[kind].rpartition("_")[2])
        known[at] = bool(stated)
        word = texts[code].lower()
        if ours and word not in EMPTY_WORDS and not _NO_UNIT.fullmatch(word):
            factor[at] = conversion(stated, ours)
        elif wanted[kind] == "pf" and stated == "percent":
            factor[at] = 0.01
    return factor[pair], known[pair]


def unread_units(
    sheet: Sheet, others: pd.DataFrame, kinds: Names, of_row: Ints, scaled: Flags | bool = False
) -> list[str]:
    """A sentence for a column of units that are not those of the rows' kinds."""
    notes = []
    for heading, cells in others.items():
        if UNIT_HEADING.fullmatch(plain_heading(heading)):
            wrong = (unit_factors(cells, kinds, of_row)[0] != 1) & ~np.asarray(scaled)
            for row in np.flatnonzero(wrong)[:1]:
                text = (
                    f"{quoted(cells.iloc[row])} is not the unit of {kinds[of_row[row]]}, which is "
                    f"how the value is read; {wrong.sum():,} of the rows differ so"
                )
                notes.append(sheet.place.say(text, int(sheet.rows[row]), str(heading)))
    return notes
