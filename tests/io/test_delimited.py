import csv
import io

import numpy as np
import pandas as pd
import pytest

from gridlens import InputError
from gridlens._io.atomic import write_text
from gridlens._io.tables import sheet as layout
from gridlens._io.tables.csv_writing import csv_text
from gridlens._io.tables.delimited import read_sheet


@pytest.fixture
def sheet(tmp_path):
    def read(text):
        write_text(tmp_path / "t.csv", text)
        return read_sheet(tmp_path / "t.csv", ("name", "size"))

    return read


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("name,size\nx,1\ny,", [2, 3]),
        ("name;size\r\nx;1\r\ny\r\n", [2, 3]),
        ("name\tsize\nx\t1\ny\t\n\t\n", [2, 3]),
        ("sep=:\nname:size\nx:1\ny:\n", [3, 4]),
        ('Sizes, by name; 5" pipes\n\nname|size\n\nx|1\n|\ny|\n', [5, 7]),
        (' name , "size" \n"x" ,\xa01\n y,""\n', [2, 3]),
        (",name,size\n0,x,1\n1,y,\n", [2, 3]),
        ("Unnamed: 0,name,size,,\n0,x,1,,\n1,y,,,\n", [2, 3]),
        ("name,size\nx,1,\ny,,\n", [2, 3]),
        ("name,size\nx,1\n# a remark\n\ufeffname,size\ny,\n", [2, 5]),
        ('name,size\n="x",1\ny,\n', [2, 3]),
    ],
)
def test_layouts_give_the_same_cells(sheet, text, lines):
    found = sheet(text)
    assert found.cells.to_dict("list") == {"name": ["x", "y"], "size": ["1", ""]}
    assert found.rows.tolist() == lines


def test_a_nameless_column_that_is_no_row_count_is_kept(sheet):
    assert sheet(",name,size\nmine,x,1\n").cells["column 1"].tolist() == ["mine"]


def test_lines_are_counted_through_a_cell_of_several(sheet):
    found = sheet('name,size\n"x\nz",1\ny,2\n')
    assert found.cells["name"].tolist() == ["x\nz", "y"]
    assert found.rows.tolist() == [2, 4]


@pytest.mark.parametrize(
    ("text", "row", "message"),
    [
        ("\n,,\n", None, "no table"),
        ("name,size\nx,1\ny,1,5\n", 3, "3 cells and the header has 2; .* needs quotes"),
        ("name,size,a,b,c\nx,1,5,0,2,,\n", 2, "7 cells"),
        ('name,size\nx,"1\ny,2\n', 2, "never closed"),
        ('name,size\nx,1\n"', 3, "never closed"),
        pytest.param('name,size\nx,"1\n' + "y,2\n" * 40_000, 2, "quote left open", id="long"),
    ],
)
def test_a_broken_layout_is_refused_at_its_line(sheet, text, row, message):
    with pytest.raises(InputError, match=message) as caught:
        sheet(text)
    assert caught.value.row == row


@pytest.mark.parametrize(("limit", "most"), [("MAX_COLUMNS", 1), ("MAX_CELLS", 3)])
def test_a_table_over_a_limit_is_refused(sheet, monkeypatch, limit, most):
    monkeypatch.setattr(layout, limit, most)
    with pytest.raises(InputError, match=f"more than {most} "):
        sheet("name,size\nx\ny\n")


NAMES = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "'=x", "'plain", '="007"', "a\n=b", "-5", 'q"t,;']


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_names_are_no_formulas_and_read_back(sheet, dtype):
    frame = pd.DataFrame({"name": pd.Series(NAMES, dtype=dtype), "size": -0.1, "=c": "-2.5"})
    text = csv_text(frame)
    rows = list(csv.reader(io.StringIO(text, newline="")))
    assert rows[0] == ["name", "size", "'=c"]
    assert not any(row[0].startswith(tuple("=+-@")) for row in rows)
    assert {tuple(row[1:]) for row in rows[1:]} == {("-0.1", "-2.5")}
    assert sheet(text).cells["name"].tolist() == NAMES == frame["name"].tolist()
    assert sheet(text).cells.columns.tolist() == frame.columns.tolist()


def test_a_carriage_return_starts_no_new_row():
    text = csv_text(pd.DataFrame({"name": ["a\r=b", "\t=c", None], "size": np.arange(3)}))
    rows = list(csv.reader(io.StringIO(text, newline="")))
    assert rows[1:] == [["a\r=b", "0"], ["'\t=c", "1"], ["", "2"]]


def test_every_type_is_written_as_pandas_writes_it():
    times = pd.to_datetime(["2024-03-05 10:00", None, "2024-03-05 10:15"])
    frame = pd.DataFrame(
        {
            "float": [2.0, np.nan, -0.1],
            "far": [np.inf, -0.0, 1 / 3],
            "single": np.array([0.1, 2, np.nan], np.float32),
            "int": [-1, 0, 2**62],
            "some": pd.array([1, None, -3], "Int64"),
            "flag": pd.array([True, None, False], "boolean"),
            "mixed": [1, True, -1.0],
            "text": ['a "b", c', None, ""],
            "time": times,
            "zoned": times.tz_localize("Europe/Lisbon"),
        }
    )
    for table in (frame, frame[:0], frame[["text"]]):
        assert csv_text(table) == table.to_csv(index=False, lineterminator="\r\n")


def test_floats_of_any_size_read_back_exactly():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=70_000) * 10.0 ** rng.integers(-300, 300, 70_000)
    lines = csv_text(pd.DataFrame({"x": numbers})).split()
    assert list(map(float, lines[1:])) == numbers.tolist()
