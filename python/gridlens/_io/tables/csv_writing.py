"""Writing CSV that is safe in a spreadsheet.

Arrow puts the cells together, since pandas takes several times as long over a day's results.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import infer_dtype

from gridlens._io.tables.records import FORMULA

_NUMBER = re.compile(r"-?\d+(\.\d+)?([eE][-+]?\d+)?|")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_ROWS = 2**16  # at a time, which keeps Arrow's strings far below their limit


def csv_file_text(frame: pd.DataFrame) -> str:
    """`csv_text` after a byte order mark, without which Excel misreads accents."""
    return "\ufeff" + csv_text(frame)


def csv_text(frame: pd.DataFrame) -> str:
    """A table as CSV, without its index, with exact floats and with no cell that is a formula."""
    lines = [",".join(_quoted(_as_text(str(name))) for name in frame.columns)]
    columns = [_column(column) for _, column in frame.items()]
    for start in range(0, len(frame) if columns else 0, _ROWS):
        cells = [_cells(values[start : start + _ROWS], texts) for values, texts in columns]
        lines += pc.binary_join_element_wise(*cells, ",").to_pylist()
    return "".join((line or '""') + "\r\n" for line in lines)


def _column(column: pd.Series) -> tuple[np.ndarray, Any]:
    """Floats, or else each cell's place in an array of the distinct cells as they are written."""
    if column.dtype == np.float64:
        return column.to_numpy(), None
    # 1, 1.0 and True are equal, and are written differently.
    mixed = column.dtype == object and infer_dtype(column) != "string"
    codes, distinct = pd.factorize(column.map(str, na_action="ignore") if mixed else column)
    texts = pd.Series(distinct).astype(str).tolist()
    if column.dtype.kind in "OSU" and not all(map(_NUMBER.fullmatch, texts)):
        texts = [text if mixed and _NUMBER.fullmatch(text) else _as_text(text) for text in texts]
    return codes % (len(texts) + 1), pa.array([*map(_quoted, texts), ""], pa.string())


def _cells(values: np.ndarray, texts: Any) -> Any:
    if texts is not None:
        return texts.take(values)
    figures = pa.array(values, from_pandas=True).cast(pa.string())
    whole = pc.ascii_is_decimal(pc.ascii_ltrim(figures, "-"))
    return pc.if_else(whole, pc.binary_join_element_wise(figures, ".0", ""), figures).fill_null("")


def _as_text(cell: str) -> str:
    return f"'{cell}" if FORMULA.match(cell) else cell


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell
