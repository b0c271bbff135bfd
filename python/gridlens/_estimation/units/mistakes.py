"""A wrong unit or sign that some of a table's rows may share."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats
from gridlens._errors import shortlist
from gridlens._measurements.table import Table

CHECK_UNIT = "check the unit"


@dataclass(frozen=True)
class Mistake:
    """It is put right by multiplying `rows` by `factor`."""

    rows: Flags
    factor: Floats | float
    change: str  # what would put it right
    advice: str
    support: int  # rows that it brings nearer to their ratings, less those that it does not

    @property
    def is_sign(self) -> bool:
        return isinstance(self.factor, float) and self.factor < 0


def subject(table: Table, rows: Flags, among: Flags, noun: str) -> str:
    """What a message calls `rows`. If they are all of `among`, that is `noun`."""
    if (rows == among).all():
        return noun
    kinds = np.unique(table.kind[rows], return_index=True)[1]
    names = " and ".join(table.kind_of(row).name for row in np.flatnonzero(rows)[kinds])
    if (rows == (among & np.isin(table.kind, table.kind[rows]))).all():
        return f"the values of {names}"
    elements = (table.element_names[k] for k in pd.unique(table.element[rows]))
    return f"the values of {names} at {shortlist(elements, 5)}"
