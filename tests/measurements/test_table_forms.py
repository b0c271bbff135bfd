"""Workbooks, Parquet and wide tables. XlsxWriter makes the workbooks, as Excel would."""

import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
from pandas.testing import assert_frame_equal

import gridlens as gl
from gridlens._io.tables import parquet, sheet, workbook
from gridlens._io.tables.table_files import write_table

HEADER = ["id", "time", "kind", "element", "terminal", "phase", "value", "sigma"]
NOON, ONE = datetime(2024, 2, 1, 12), datetime(2024, 2, 1, 13)
METERS = [
    ["007", "vm_pu", "bus.1", None, None, 0.003],
    ["=f", "p_kw", "line.1", 2, "b", 1.25],
    ["sw", "closed", "line.sw", None, None, None],
]
MAP = [["id", "kind", "element", "terminal", "phase", "sigma"], *METERS]
WIDE = [["time", "007", "=f", "sw"], [NOON, 1.021, 13268, True], [ONE, None, -1.125, False]]
LONG = [HEADER] + [
    [meter[0], row[0], *meter[1:5], value, meter[5]]
    for row in WIDE[1:]
    for meter, value in zip(METERS, row[1:], strict=True)
]


def frame(rows):
    return pd.DataFrame(rows[1:], columns=rows[0])


def assert_clean(table):
    assert_frame_equal(table, gl.read_measurements(frame(LONG)), check_exact=True)


@pytest.fixture
def book(tmp_path):
    def save(then=None, options=None, **sheets):
        usual = {"strings_to_formulas": False, "default_date_format": "dd/mm/yy hh:mm"}
        with xlsxwriter.Workbook(tmp_path / "m.xlsx", usual | (options or {})) as made:
            for name, rows in sheets.items():
                page = made.add_worksheet(name)
                for at, row in enumerate(rows):
                    page.write_row(at, 0, row)
            if then:
                then(made, page)
        return tmp_path / "m.xlsx"

    return save


@pytest.mark.parametrize("options", [{}, {"date_1904": True}, {"constant_memory": True}])
def test_a_workbook_with_titles_units_totals_and_other_sheets(book, options):
    units, total = [None] * 6 + ["[kW]", "-"], ["Total", *[None] * 5, 13269.5]
    rows = [["Readings"], [], HEADER, units, *LONG[1:4], [], *LONG[4:], total]
    shifted = [[None, *row] for row in rows]
    assert_clean(gl.read_measurements(book(None, options, Cover=[["time"]], Data=shifted)))


def test_merged_and_padded_cells_read_as_they_look(book):
    def dress(made, page):
        page.merge_range("B2:B4", NOON, made.add_format({"num_format": "hh:mm dd/mm/yy"}))
        page.write("A2", 7, made.add_format({"num_format": "000"}))

    rows = [row if at not in (2, 3) else [row[0], None, *row[2:]] for at, row in enumerate(LONG)]
    assert_clean(gl.read_measurements(book(dress, Data=rows)))


def test_a_formula_gives_its_saved_result_and_needs_one(book):
    assert_clean(
        gl.read_measurements(
            book(lambda _, p: p.write_formula("G3", "=2*6634", None, 13268), a=LONG)
        )
    )
    path = book(lambda _, page: page.write_formula("G3", "=2*6634"), a=LONG)
    for _ in range(2):
        with pytest.raises(gl.InputError, match="row 3, column 'G': its formula has no saved"):
            gl.read_measurements(path)
        openpyxl.load_workbook(path).save(path)  # which leaves no result in place of the 0
    with pytest.raises(gl.InputError, match="sheet 'a', row 3, column 'value': '#DIV/0!'"):
        gl.read_measurements(
            book(lambda _, p: p.write_formula("G3", "=1/0", None, "#DIV/0!"), a=LONG)
        )


def test_one_of_two_sheets_of_readings_must_be_chosen(book):
    path = book(Monday=LONG[:2], Tuesday=LONG)
    with pytest.raises(gl.InputError, match="'Monday', 'Tuesday'; give sheet="):
        gl.read_measurements(path)
    assert_clean(gl.read_measurements(path, sheet="tuesday"))
    with pytest.raises(gl.InputError, match="no sheet 'Friday'"):
        gl.read_measurements(path, sheet="Friday")


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_what_is_written_reads_back_exactly_and_gives_the_same_estimate(suffix, tmp_path):
    path, network = tmp_path / f"m{suffix}", gl.cases.load("ieee30")
    write_table(path, gl.read_measurements(frame(LONG)), "readings")
    assert_clean(gl.read_measurements(path))
    table = gl.simulate(gl.power_flow(network), gl.plans.scada(network), seed=0)
    write_table(path, table, "readings")
    assert (gl.estimate(network, path).voltage == gl.estimate(network, table).voltage).all()


def test_parquet_keeps_its_index_and_zone(tmp_path):
    table = gl.read_measurements(frame(LONG), time_zone="Asia/Tokyo")
    table.set_index("time").to_parquet(tmp_path / "m.parquet")
    assert_frame_equal(gl.read_measurements(tmp_path / "m.parquet"), table)


def test_parquet_over_a_limit_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "m.parquet"
    pd.DataFrame({"value": [[1, 2]]}).to_parquet(path)
    with pytest.raises(gl.InputError, match="column 'value': its cells are nested"):
        gl.read_measurements(path)
    for module, limit, message in [
        (parquet, "MAX_UNPACKED", "unpacks"),
        (sheet, "MAX_CELLS", "cells"),
    ]:
        monkeypatch.setattr(module, limit, 0)
        with pytest.raises(gl.InputError, match=f"more than .*0|{message} to"):
            gl.read_measurements(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"<sheetData>", b"<sheetData>" + b" " * 2**23, "more than 200 times its size"),
        (b'<row r="7"', b'<row r="99999999999"', "more than 1,048,576 rows"),
        (b"<worksheet", b'<!DOCTYPE w [<!ENTITY a "a">]><worksheet', "damaged"),
        (b"</sheetData>", b'</sheetData><mergeCell ref="XFD1:XFD999999"/>', "spans more than"),
        (b"</sheetData>", b"", "damaged"),
    ],
    ids=["bomb", "far-row", "entity", "merge", "cut"],
)
def test_a_workbook_that_would_not_end_is_refused(book, old, new, message):
    path = book(a=LONG)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in parts.items():
            archive.writestr(name, data.replace(old, new) if "worksheets" in name else data)
    with pytest.raises(gl.InputError, match=message):
        gl.read_measurements(path)


@pytest.mark.parametrize("limit", ["MAX_UNPACKED", "MAX_PARTS", "MAX_CELLS"])
def test_a_workbook_over_a_limit_is_refused(book, monkeypatch, limit):
    monkeypatch.setattr(workbook, limit, 5)
    with pytest.raises(gl.InputError, match="more than"):
        gl.read_measurements(book(a=LONG))


def test_wide_readings_equal_the_long_table(book, tmp_path):
    assert_clean(gl.read_measurements(book(Export=WIDE, Meters=MAP)))
    indexed = frame(WIDE).set_index("time").rename_axis(None)
    assert_clean(gl.read_measurements(indexed, meter_map=frame(MAP)))
    frame(MAP).to_csv(tmp_path / "map.csv", index=False)
    (tmp_path / "wide.csv").write_text(
        "Export\nDate;Time;SW;=f [kW];007\n;;-;-;-\n"
        "01.02.24;12:00;closed;13.268;1,021\n01.02.24;13:00;open;-1,125\nTotal;;;1;2\n"
    )
    read = gl.read_measurements(tmp_path / "wide.csv", meter_map=tmp_path / "map.csv", decimal=",")
    assert_clean(read.drop(columns="date"))
    assert_clean(gl.read_measurements(frame(LONG)[["time", "id", "value"]], meter_map=frame(MAP)))


def test_a_scale_multiplies_the_value_alone():
    table = gl.read_measurements(frame(WIDE), meter_map=frame(MAP).assign(scale=[None, -2, None]))
    np.testing.assert_equal(table.value.to_numpy(), [1.021, -26536, 1, np.nan, 2.25, 0])
    assert table.sigma[1] == 1.25


def test_a_wide_tables_problems_are_placed_in_their_own_file(book):
    meters = [
        MAP[0],
        ["007", "vm_pu", "bus.1", None, None, 1],
        ["=f", "p_kv", "bsu.2", None, None, 1],
    ]
    wide = [WIDE[0][:3], [NOON, 1.0, 2.0], [ONE, "1.O2", 2.0]]
    with pytest.raises(gl.InputError) as caught:
        gl.read_measurements(book(Export=wide, Meters=meters), gl.cases.load("ieee30"))
    kind, element = str(caught.value).splitlines()
    assert kind.endswith(
        "sheet 'Meters', row 3, column 'kind': unknown kind 'p_kv'; did you mean p_kw?"
    )
    assert element == "row 3, column 'element': the network has no bsu.2; did you mean bus.2?"
    with pytest.raises(gl.InputError, match=r"'Export', row 3, column '007': '1\.O2' is not a"):
        gl.read_measurements(book(Export=wide, Meters=meters[:2]))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"sw": "sw1"}, "no column 'sw'; did you mean sw1"),
        ({"=f": "=f (MW)"}, "column is in mw"),
    ],
)
def test_a_map_that_does_not_fit(names, message):
    with pytest.raises(gl.InputError, match=message):
        gl.read_measurements(frame(WIDE).rename(columns=names), meter_map=frame(MAP))


def test_several_rows_of_a_wide_table_need_times():
    with pytest.raises(gl.InputError, match="several rows need this column"):
        gl.read_measurements(frame(WIDE).drop(columns="time"), meter_map=frame(MAP))


def test_columns_that_the_map_lacks_are_named():
    with pytest.warns(gl.GridlensWarning, match="'extra'"):
        assert_clean(gl.read_measurements(frame(WIDE).assign(extra=1), meter_map=frame(MAP)))
    with pytest.raises(gl.InputError, match="needs a meter map"):
        gl.read_measurements(frame(WIDE))


@pytest.mark.parametrize("names", [{"value": "Value (MW)"}, {"sigma": "sigma [%]"}])
def test_a_header_in_another_unit_is_refused(names):
    with pytest.raises(gl.InputError, match="the header says"):
        gl.read_measurements(frame(LONG).rename(columns=names))


def test_an_estimate_reports_the_tables_and_the_networks_problems_together():
    table = pd.DataFrame({"kind": ["vm_p", "vm_pu"], "element": ["bus.1", "bus.300"], "value": 1})
    with pytest.raises(gl.InputError, match=r"mean vm_pu\?\nrow 2.*did you mean bus.30\?"):
        gl.estimate(gl.cases.load("ieee30"), table.assign(sigma=1))


@pytest.mark.parametrize(
    ("name", "encoding"), [("Шина", "cp1251"), ("Köln", "cp850"), ("Łódź_Chełm", "cp1250")]
)
def test_another_code_page_is_noticed_and_can_be_given(name, encoding, tmp_path):
    path = tmp_path / "m.csv"
    path.write_text(f"kind,element,value,sigma\nvm_pu,bus.{name},1,1\n", encoding)
    with pytest.raises(gl.InputError, match=r"row 2.*encoding="):
        gl.read_measurements(path)
    assert gl.read_measurements(path, encoding=encoding).element[0] == f"bus.{name}"
    with pytest.raises(gl.InputError, match="not an encoding"):
        gl.read_measurements(path, encoding="russian")
