"""Opening a workbook, and measuring a sheet from its XML, without reading any cell."""

import io
import re
from collections.abc import Iterator

from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.stylesheet import apply_stylesheet
from openpyxl.utils import column_index_from_string
from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_PREFIX = re.compile(rb"<(\w+:)?sheetData\b")
_ROW_NUMBER = re.compile(rb"""[^>]*?\sr=["'](\d{1,20})""")
_COLUMN = re.compile(rb"""[^>]*?\sr=["']([A-Z]{1,3})\d""")


class _Worksheet(ReadOnlyWorksheet):  # type: ignore[misc]
    def _get_size(self) -> None:
        """Some programs state too few rows, and finding that none are stated reads every cell."""


class Reader(ExcelReader):  # type: ignore[misc]
    """Holds each worksheet, and the name of its XML part, by the sheet's name."""

    def __init__(self, data: bytes, *, data_only: bool) -> None:
        super().__init__(io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False)
        self.read_manifest()
        self.read_strings()
        self.read_workbook()
        apply_stylesheet(self.archive, self.wb)
        self.parts: dict[str, str] = {
            tab.name: link.target
            for tab, link in self.parser.find_sheets()
            if link.target in self.valid_files and "chartsheet" not in link.Type
        }
        self.sheets = {
            name: _Worksheet(self.wb, name, part, self.shared_strings)
            for name, part in self.parts.items()
        }


def sizes(xml: bytes) -> Iterator[tuple[int, int]]:
    """Lower bounds of a sheet's rows and of the cells that it spans: a count, then row by row."""
    data = _PREFIX.search(xml)
    if data is None:
        return
    row, cell, value, text = (b"<" + (data[1] or b"") + tag for tag in (b"row", b"c", b"v", b"is"))
    stop = xml.rfind(b"sheetData>")

    def width(start: int, end: int) -> int:
        last = xml.rfind(cell + b" ", start, end)
        named = _COLUMN.match(xml, last) if last >= 0 else None
        return column_index_from_string(named[1].decode()) if named else xml.count(cell, start, end)

    yield xml.count(row, data.end(), stop), xml.count(cell, data.end(), stop)
    start = xml.find(row, data.end(), stop)
    number = stored = filled = widest = 0
    while start >= 0:
        following = xml.find(row, start + 1, stop)
        end = stop if following < 0 else following
        stated = _ROW_NUMBER.match(xml, start)
        number = max(number + 1, int(stated[1]) if stated else 0)
        size = width(start, end)
        stored += size
        last = max(xml.rfind(value, start, end), xml.rfind(text, start, end))
        if last >= 0:
            filled += 1
            widest = max(widest, width(start, last)) if size > widest else widest
        yield number, max(stored, filled * widest)
        start = following
