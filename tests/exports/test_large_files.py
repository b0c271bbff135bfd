"""A file that is read in blocks gives what it would cell by cell."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import gridlens as gl
from gridlens._io.tables import blocks, delimited
from gridlens._measurements.exports import export_table

METERS = [f"{number:04}" for number in range(20)]
MAP = pd.DataFrame(
    [
        (m, *row, f"load.{k + 2}", 1)
        for k, m in enumerate(METERS)
        for row in [("kWh", "e_kwh"), ("kvar", "q_kvar")]
    ],
    columns=["meter", "column", "kind", "element", "accuracy_percent"],
)


def lines(delimiter=",", decimal="."):
    rng = np.random.default_rng(0)
    times = pd.date_range("2025-06-17", periods=30, freq="15min")
    rows = pd.MultiIndex.from_product([METERS, times], names=["Meter ID", "Interval End"])
    frame = pd.DataFrame(rng.random((len(rows), 2)).round(4) * 9, rows, ["kWh", "kvar"]).round(4)
    return frame.assign(Quality="Good").to_csv(sep=delimiter, decimal=decimal).splitlines()


def both_ways(read, monkeypatch, text):
    answers = []
    for large in (10**9, 300):
        monkeypatch.setattr(delimited, "LARGE", large)
        monkeypatch.setattr(blocks, "BLOCK", 2000)
        try:
            answers.append((read(text, MAP), read.said))
        except gl.InputError as error:
            answers.append((pd.DataFrame(), str(error)))
    assert_frame_equal(answers[0][0], answers[1][0], check_exact=True)
    assert answers[0][1] == answers[1][1].replace(" with decimal='.'", "")
    return answers[0]


@pytest.mark.parametrize(("delimiter", "decimal"), [(",", "."), (";", ","), ("\t", ".")])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_marks_and_endings(read, monkeypatch, delimiter, decimal, ending):
    table, said = both_ways(read, monkeypatch, ending.join(lines(delimiter, decimal)))
    assert table["value"].count() == 1200 and not said


@pytest.mark.parametrize(
    ("line", "remark"),
    [
        ("", ""),
        ("# a remark", ""),
        ("Meter ID,Interval End,kWh,kvar,Quality", ""),
        ("Total,,12,13,", ""),
        ('="0003", 2025-06-18 00:00:00 ,"1,234.5", (2) ,Good', ""),
        ("0003,2025-06-18 00:00:00,NULL,-,", ""),
        ('"Süd\nhalle",2025-06-18 00:00:00,1,2,Good', "lacks 'Süd\\nhalle'"),
        ('5" pipe,2025-06-18 00:00:00,1,2,Good', "lacks"),
        ("0003,2025-06-18 00:00:00,I/O Timeout,True,Good", "row 401: 'I/O Timeout'"),
        ("0003,2025-06-18 00:00:00,1", "row 401"),
        ("0003,2025-06-18 00:00:00,1,2,Good,3", "row 401: it has 6 cells"),
        ("0003,2025-06-18 00:00:00,1x,2,Good", "row 401, column 'kWh': '1x' is not a number"),
        ("0003,2025-06-18 00:00:00,1,inf,Good", "row 401, column 'kvar': it is infinite"),
        ("0003,2025-06-38 00:00:00,1,2,Good", "row 401, column 'Interval End'"),
        ('0003,"2025-06-18 00:00:00,1,2,Good', "row 401: a quotation mark"),
    ],
)
def test_an_odd_line_far_down(read, monkeypatch, line, remark):
    text = lines()
    text.insert(400, line)
    said = both_ways(read, monkeypatch, "\n".join(text) + "\n")[1]
    assert remark in said and bool(remark) == bool(said)


def test_many_rows_have_their_names_as_categoricals(read, monkeypatch, campus):
    text, meters = "\n".join(lines()), MAP[MAP["element"].isin(["load.8", "load.19"])]
    meters = meters.assign(sigma=[1, None, None, 2])
    plain = read(text, meters, campus)
    monkeypatch.setattr(export_table, "COMPACT", 0)
    compact = read(text, meters, campus)
    assert compact["element"].dtype == "category"
    assert_frame_equal(compact.astype(plain.dtypes.to_dict()), plain)
    with pytest.raises(gl.InputError, match="row 2, column 'sigma': a value needs"):
        read(text, meters.drop(columns="accuracy_percent"))


def test_too_many_cells_are_refused_before_any_is_read(read, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_CELLS", 2000)
    monkeypatch.setattr("gridlens._io.tables.sheet.MAX_CELLS", 2000)
    monkeypatch.setattr(delimited, "read_body", None)
    with pytest.raises(gl.InputError, match="more than 2,000 cells"):
        read("\n".join(lines()), MAP)


def test_a_header_below_the_limit_is_named(read):
    with pytest.raises(gl.InputError, match="row 201: the header must be in the first 200 rows"):
        read("title\n" * 200 + "kind,element,value,sigma\nvm_pu,bus.1,1,0.01\n", None)
