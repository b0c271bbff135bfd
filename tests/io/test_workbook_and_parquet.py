"""Durations, damage and sizes in workbooks and Parquet files."""

import re
import struct
import zipfile
from datetime import datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

import gridlens as gl
from gridlens._io.tables import workbook


def book(path, times, form, **options):
    with xlsxwriter.Workbook(path, options) as made:
        page = made.add_worksheet()
        page.write_row(0, 0, ["time", "kind", "element", "value", "sigma"])
        for row, time in enumerate(times, 1):
            page.write(row, 0, time, made.add_format({"num_format": form}))
            page.write_row(row, 1, ["vm_pu", "bus.1", 1.01, 0.01])
    return path


@pytest.mark.parametrize("date_1904", [False, True])
@pytest.mark.parametrize("form", ["[h]:mm", "h:mm", "[$-409]h:mm:ss AM/PM"])
def test_durations_of_a_day_and_more(tmp_path, form, date_1904):
    days = [0.25, 1, 1.5, 5, 70]
    path = book(tmp_path / "m.xlsx", days, form, date_1904=date_1904)
    assert gl.read_measurements(path).time.tolist() == [86_400 * day for day in days]


def test_a_date_that_shows_only_its_time_is_still_a_date(tmp_path):
    path = book(tmp_path / "m.xlsx", [45292.5], "h:mm")
    assert gl.read_measurements(path).time.tolist() == [datetime(2024, 1, 1, 12)]


def test_dates_that_excel_converted_in_part_get_a_warning(tmp_path):
    path = book(tmp_path / "m.xlsx", [datetime(2024, 11, 3), "13/03/2024 00:00"], "m/d/yy h:mm")
    with pytest.warns(
        gl.GridlensWarning, match=r"m\.xlsx.*swapped the day and month of '2024-11-03'"
    ):
        gl.read_measurements(path)


@pytest.mark.parametrize("dimension", [b"", b'<dimension ref="A1"/>'])
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (b"<row>" + b"<c><v>1</v></c>" * 1001 + b"</row>", "1,000 cells"),
        (b'<row><c r="ALL9"><v>1</v></c></row>', "1,000 cells"),
        (b'<row><c r="CV9"><v>1</v></c></row>' + b"<row><c><v>1</v></c></row>" * 9, "1,000 cells"),
        (b'<row r="1048576"/><row/>', "1,048,576 rows"),
    ],
    ids=["full", "far", "ragged", "long"],
)
def test_a_sheet_past_a_limit_is_refused_unread(tmp_path, monkeypatch, dimension, rows, message):
    path = book(tmp_path / "m.xlsx", [1], "0")
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            # Parsing would stop at this, and call the workbook damaged.
            data = data.replace(b"<sheetData>", b"<sheetData>&")
            data = data.replace(b"</sheetData>", rows + b"</sheetData>")
            archive.writestr(name, re.sub(rb"<dimension [^>]*>", dimension, data))
    monkeypatch.setattr(workbook, "MAX_CELLS", 1000)
    with pytest.raises(gl.InputError, match=f"more than {message}"):
        gl.read_measurements(path)


def test_a_parquet_page_that_fails_its_checksum_is_refused(tmp_path):
    path = tmp_path / "m.parquet"
    table = pa.table({"kind": ["vm_pu"], "element": ["bus.1"], "value": [1.0123], "sigma": [0.01]})
    pq.write_table(table, path, write_page_checksum=True, write_statistics=False)
    assert gl.read_measurements(path).value[0] == 1.0123
    data = bytearray(path.read_bytes())
    data[data.index(struct.pack("<d", 1.0123)) + 6] ^= 1
    path.write_bytes(data)
    with pytest.raises(gl.InputError, match=r"damaged.*checksum"):
        gl.read_measurements(path)
