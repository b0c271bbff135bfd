"""Parquet files."""

import io
import os
from typing import Any

import pandas as pd
import pyarrow as pa
from pandas.api.types import infer_dtype

from gridlens._errors import InputError
from gridlens._io.problems import Place
from gridlens._io.tables.sheet import Sheet, check_size
from gridlens._io.text import read_bytes

MAX_UNPACKED = 2**32


def read_parquet(path: str | os.PathLike[str]) -> Sheet:
    import pyarrow.parquet as pq  # which is slow to load

    data = pa.py_buffer(read_bytes(path))
    try:
        metadata = pq.read_metadata(pa.BufferReader(data))
        _check(metadata, Place(os.fspath(path)))
        # Text stays a dictionary, so that a long name is held once however often it recurs.
        texts = [column.path for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
        table = pq.ParquetFile(
            pa.BufferReader(data), read_dictionary=texts, page_checksum_verification=True
        ).read(use_threads=False)
        table.validate(full=True)
        frame = table.to_pandas(use_threads=False)
    except InputError:
        raise
    except Exception as error:  # pandas's metadata in the file can be wrong in any way
        reason = str(error).partition("\n")[0][:100]
        raise InputError(f"this Parquet file is damaged ({reason})", file=path) from None
    coded = frame.select_dtypes("category").columns
    return Sheet.of(frame.astype(dict.fromkeys(coded, object)), os.fspath(path))


def _check(metadata: Any, place: Place) -> None:
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    rows = max(metadata.num_rows, sum(group.num_rows for group in groups))
    check_size(metadata.num_columns, metadata.num_columns * rows, place)
    if sum(group.total_byte_size for group in groups) > MAX_UNPACKED:
        raise place.error(f"it unpacks to more than the limit of {MAX_UNPACKED >> 20} MiB")
    for column in metadata.schema:
        if column.max_repetition_level or column.max_definition_level > 1:
            name = column.path.partition(".")[0]
            raise place.error("its cells are nested, and a table's are plain", column=name)


def parquet_bytes(frame: pd.DataFrame) -> bytes:
    if not frame.columns.is_unique:
        raise InputError("Parquet cannot hold two columns of one name")
    mixed = [name for name, column in frame.items() if infer_dtype(column).startswith("mixed")]
    stream = io.BytesIO()
    frame.astype(dict.fromkeys(mixed, "string")).to_parquet(stream, engine="pyarrow", index=False)
    return stream.getvalue()
