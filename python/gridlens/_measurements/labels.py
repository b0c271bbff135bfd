"""Which row of a table each label of a Series, a DataFrame or a dict stands for."""

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from gridlens._arrays import Ints
from gridlens._errors import InputError, shortlist, warn
from gridlens._measurements.table import Table

_MAYBE_IDS = (
    "the labels of these numbers may be the table's ids or row numbers, and they are taken by "
    "position. Name the index 'id' to match them by id, or give an array."
)


def is_named_id(name: object) -> bool:
    return isinstance(name, str) and name.strip().lower() == "id"


def rows_of(labels: pd.Index, table: Table, are_ids: bool) -> Ints | None:
    """Each label's row, which is -1 for `time`. None if the numbers go by position.

    Unless the labels are known to be ids, they go by position if none is an id, or if they may be
    the row numbers of a DataFrame.
    """
    if isinstance(labels, pd.MultiIndex):
        levels = [k for k, name in enumerate(labels.names) if is_named_id(name)]
        labels = labels.get_level_values(levels[0]) if levels else labels.to_flat_index()
    names, ids = _texts(labels), _texts(pd.Index(table.ids, tupleize_cols=False))
    if (
        len(names) == len(ids) and (names == ids)[pd.notna(labels.to_numpy())].all()
    ):  # even if ids recur
        return np.arange(len(ids))
    if not (are_ids or _seem_ids(labels, names, ids)):
        return None
    repeated = ids.duplicated(keep=False)
    for odd, problem in (
        (names.intersection(ids[repeated]), "the estimator's table has several rows with the id"),
        (names[names.duplicated()].unique(), "there are several columns or items named"),
        (names.difference(ids).difference(["time"]), "no row of the table has the id"),
    ):
        if len(odd):
            raise InputError(f"{problem} {shortlist(odd)}")
    return np.append(np.flatnonzero(~repeated), -1)[ids[~repeated].get_indexer(names)]


def _texts(labels: pd.Index) -> pd.Index:
    """A file makes text of numbers, and an empty cell makes floats of integers."""
    texts = map(str, labels.tolist())
    whole = [text[:-2] if text[-2:] == ".0" and text[:-2].isdecimal() else text for text in texts]
    return pd.Index(whole, dtype=object)


def _seem_ids(labels: pd.Index, names: pd.Index, ids: pd.Index) -> bool:
    if not _folded(names).isin(_folded(ids)).any():
        return False
    if is_named_id(labels.name):
        return True
    counting = _texts(pd.RangeIndex(len(ids) + 1))
    if not is_numeric_dtype(labels.infer_objects()):
        return bool(names.isin(ids).all()) or not names.equals(counting[:-1])
    if len(names) != len(ids) or not ids.isin(names).all() or names.equals(counting[:-1]):
        return False
    if ids.isin(counting).all():
        warn(_MAYBE_IDS)
        return False
    return True


def _folded(names: pd.Index) -> pd.Index:
    """A label that differs from an id only in its case or spaces is meant as one."""
    folded: pd.Index = names.map(lambda name: name.strip().lower())
    return folded
