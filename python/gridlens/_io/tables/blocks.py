"""A large delimited table, read by Arrow in blocks of lines, as floats and categoricals.

A block with anything but full rows in it is read cell by cell instead. So a large file gives what
a small one would, and its errors name their lines.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from gridlens._arrays import Floats, Ints, offsets
from gridlens._io.tables.records import (
    count_of,
    end_of_record,
    lines_of,
    read_body,
    read_records,
    tidy,
)
from gridlens._io.tables.sheet import Sheet
from gridlens._threads import mapped

BLOCK = 2**23  # bytes
_EMPTY = ["", "nan", "NaN", "NA", "N/A", "NULL", "null"]
_CODED = pa.dictionary(pa.int32(), pa.string())


class _Numbers(NamedTuple):
    values: Floats
    odd: Ints  # the places of cells that are neither plain numbers nor empty
    texts: list[str]  # of those


class _Names(NamedTuple):
    codes: Ints
    texts: Any  # an Arrow array


class _Block(NamedTuple):
    columns: list[Any]  # each is _Numbers or _Names
    lines: int
    rows: Ints | None = None  # each row's line, if not every line is a row


class BlockReader:
    def __init__(
        self,
        first: Sheet,
        header: list[str],
        kept: list[int],
        numbers: Collection[int],
        decimal: str | None,
    ) -> None:
        """`first` has the first rows, of the `kept` columns. `numbers` are places among those."""
        self._first, self._header, self._kept, self._decimal = first, header, kept, decimal
        self._numbers = {kept[at] for at in numbers} if decimal else set()

    def read(self, data: bytes, start: int) -> Sheet:
        """The first rows, and those of `data` from `start` on."""
        first, line = self._first, sum(1 for _ in lines_of(data[:start]))
        parts = [self._columns([column.tolist() for _, column in first.cells.items()])]
        rows, short = [first.rows], [first.short]
        spans = list(pairwise(_cuts(data, start)))
        blocks = mapped(lambda span: self._quickly(data, *span), spans)
        for (begin, end), block in zip(spans, blocks, strict=True):
            block = block or self._by_cell(data[begin:end], line, short)
            parts.append(block.columns)
            every_line = np.arange(line + 1, line + 1 + block.lines)
            rows.append(every_line if block.rows is None else block.rows)
            line += block.lines
        cells: dict[int, Any] = {}
        texts = {}
        for at, column in enumerate(self._kept):
            pieces = [part.pop(0) for part in parts]
            if column not in self._numbers:
                cells[at] = _categorical(pieces)
                continue
            cells[at] = np.concatenate([piece.values for piece in pieces])
            lines = [of_piece[piece.odd] for of_piece, piece in zip(rows, pieces, strict=True)]
            odd = tidy([text for piece in pieces for text in piece.texts])
            texts[at] = pd.Series(odd, np.concatenate(lines), dtype=object)
        frame = pd.DataFrame(cells, copy=False)
        frame.columns = first.cells.columns
        whole = replace(first, cells=frame, rows=np.concatenate(rows), short=np.concatenate(short))
        return replace(whole, decimal=self._decimal, texts=texts)

    def _quickly(self, data: bytes, start: int, end: int) -> _Block | None:
        """The block's columns, if each of its lines is a full row."""
        # Arrow's own copy, which its threads may let go of without the interpreter's lock.
        block = pa.allocate_buffer(end - start, pa.system_memory_pool())
        np.frombuffer(block, np.uint8)[:] = np.frombuffer(data, np.uint8, end - start, start)
        table = self._parsed(block, pa.float64()) or self._parsed(block, pa.string())
        if table is None:
            return None
        columns = [
            each.chunk(0) if each.num_chunks == 1 else each.combine_chunks()
            for each in table.columns
        ]
        if self._may_have_fillers(columns[0]):
            return None
        if data.find(b'"', start, end) >= 0:
            # A cell in quotes may span lines, and Arrow does not see quotes that follow a space.
            lines = count_of(block, "\n") + (not data.endswith(b"\n", 0, end))
            if len(table) != lines or data.find(b' "', start, end) >= 0:
                return None
        return _Block(self._columns([columns[at] for at in self._kept]), len(table))

    def _parsed(self, block: Any, number_type: Any) -> Any:
        types = {
            str(at): number_type if at in self._numbers else _CODED
            for at in range(len(self._header))
        }
        try:
            return csv.read_csv(
                block,
                csv.ReadOptions(
                    use_threads=False, block_size=len(block) + 1, column_names=list(types)
                ),
                csv.ParseOptions(delimiter=self._first.delimiter, ignore_empty_lines=False),
                csv.ConvertOptions(
                    column_types=types, null_values=_EMPTY, decimal_point=self._decimal or "."
                ),
                memory_pool=pa.system_memory_pool(),  # which gives its memory back
            )
        except pa.ArrowInvalid:
            return None

    def _may_have_fillers(self, column: Any) -> bool:
        if column.type != _CODED:
            return bool(column.type != pa.float64() or column.null_count)
        starts = tidy(column.dictionary.to_pylist())
        return "" in starts or self._header[0] in starts or "\n#" in "\n".join(["", *starts])

    def _by_cell(self, block: bytes, line: int, short: list[Ints]) -> _Block:
        delimiter, file = self._first.delimiter, str(self._first.place.file)
        lines = list(lines_of(block))
        records = read_records(iter(lines), line, delimiter, file)
        body = read_body(records, self._header, delimiter, file)
        short.append(body.short)
        return _Block(self._columns([body.columns[at] for at in self._kept]), len(lines), body.rows)

    def _columns(self, columns: list[Any]) -> list[Any]:
        """From lists of text, or Arrow's arrays."""
        arrays = [
            pa.array(each, pa.string()) if isinstance(each, list) else each for each in columns
        ]
        return [
            self._floats(array) if at in self._numbers else _coded(array)
            for at, array in zip(self._kept, arrays, strict=True)
        ]

    def _floats(self, cells: Any) -> _Numbers:
        odd, texts = np.empty(0, np.int64), []
        if cells.type == pa.string():
            number = rf"^[-+]?[0-9]+([{self._decimal}][0-9]+)?([eE][-+]?[0-9]+)?$"
            plain = pc.match_substring_regex(cells, number)
            odd = np.flatnonzero(pc.and_not(pc.not_equal(cells, ""), plain))
            texts = cells.take(odd).to_pylist()
            cells = pc.replace_substring(pc.if_else(plain, cells, None), ",", ".").cast(
                pa.float64()
            )
        return _Numbers(cells.to_numpy(zero_copy_only=False), odd, texts)


def _cuts(data: bytes, start: int) -> Iterator[int]:
    yield start
    while start < len(data):
        yield (start := end_of_record(data, start, start + BLOCK))


def _coded(cells: Any) -> _Names:
    coded = cells if cells.type == _CODED else cells.dictionary_encode()
    return _Names(coded.indices.to_numpy(), coded.dictionary)


def _categorical(pieces: list[_Names]) -> pd.Categorical:
    raw, distinct = _coded(pa.concat_arrays([piece.texts for piece in pieces]))
    merged, texts = pd.factorize(np.array(tidy(distinct.to_pylist()), dtype=object))
    code = merged[raw].astype(np.min_scalar_type(-len(texts) - 1))
    starts = offsets([len(piece.texts) for piece in pieces])[:-1]
    codes = [code[start:].take(piece.codes) for piece, start in zip(pieces, starts, strict=True)]
    return pd.Categorical.from_codes(np.concatenate(codes), pd.Index(texts, dtype=object))
