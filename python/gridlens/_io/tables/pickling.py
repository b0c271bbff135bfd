"""pandas objects as plain data and NumPy arrays, which any version of pandas can take again."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import pandas_dtype

from gridlens._pickles import State, checked


def pack_column(column: "pd.Series[Any] | pd.Index[Any]") -> State:
    """Times with a zone are stored in UTC, and the gaps in a nullable column as None."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        return {"values": column.to_numpy(), "dtype": None}
    if isinstance(dtype, pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(column).tz_convert(None).to_numpy()
    else:
        values = np.where(column.isna(), np.array(None), column.to_numpy(object))
    return {"values": values, "dtype": _name_of(dtype)}


def _name_of(dtype: Any) -> Any:
    """A type that its name does not describe, such as a category's, is left to pandas."""
    with suppress(TypeError):
        if pandas_dtype(str(dtype)) == dtype:
            return str(dtype)
    return dtype


def unpack_column(state: State) -> "pd.Series[Any]":
    values = checked(state["values"], np.ndarray)
    dtype = values.dtype if state["dtype"] is None else pandas_dtype(state["dtype"])
    if isinstance(dtype, pd.DatetimeTZDtype):
        return pd.Series(pd.DatetimeIndex(values, tz="UTC").tz_convert(dtype.tz))
    return pd.Series(values, dtype=dtype, copy=True)


def pack_index(index: "pd.Index[Any]") -> State:
    if isinstance(index, pd.RangeIndex):
        return {"range": (index.start, index.stop, index.step), "name": index.name}
    regular = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None
    return pack_column(index) | {"name": index.name, "regular": regular}


def unpack_index(state: State) -> "pd.Index[Any]":
    if "range" in state:
        return pd.RangeIndex.from_range(range(*state["range"]), name=state["name"])
    column = unpack_column(state)
    index: pd.Index[Any] = pd.Index(column, dtype=column.dtype, name=state["name"])
    if state["regular"] and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return type(index)(index, freq="infer")
    return index


def pack_frame(frame: pd.DataFrame) -> State:
    return {
        "index": pack_index(frame.index),
        "columns": [(label, pack_column(column)) for label, column in frame.items()],
    }


def check_frame(state: State) -> State:
    """The state of a frame that is to be unpacked later, if its sizes agree."""
    shape = unpack_index(state["index"]).shape
    if any(column["values"].shape != shape for _, column in state["columns"]):
        raise ValueError("the columns of a table differ in length")
    return state


def unpack_frame(state: State) -> pd.DataFrame:
    columns, index = check_frame(state)["columns"], unpack_index(state["index"])
    cells = {place: unpack_column(column) for place, (_, column) in enumerate(columns)}
    frame = pd.DataFrame(cells, index=pd.RangeIndex(len(index)), copy=False)
    frame.index, frame.columns = index, pd.Index([label for label, _ in columns])
    return frame
