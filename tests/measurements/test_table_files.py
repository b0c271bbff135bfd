import random

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from gridlens import InputError
from gridlens._io.tables.csv_writing import csv_text
from gridlens._measurements.loading import load_table

CLEAN = """\
id,time,kind,element,terminal,phase,value,sigma
007,2022-10-16 00:15,vm_pu,bus.são_joão,,a,1.021,0.003
7,2022-10-16 00:15,p_kw,line.1,2,b,13268.11,1250
=m,2022-11-03 13:30,closed,line.sw,,,1,
"""
BRAZILIAN = """\
Leituras do alimentador;;;;;;;

ID ;Time;Kind;Element;Terminal;Phase;Value;Sigma
007;16/10/2022 00:15;VM_PU; bus.são_joão;;A;1,021;0,003
;;;;;;;
7;16/10/2022 00:15;P_kW;line.1;2,0;B ;13.268,11;1.250
'=m;03/11/2022 13:30;Closed;line.sw;;;TRUE
"""
AMERICAN = """\
"","id","time","kind","element","terminal","phase","value","sigma"
"1","007","10/16/2022 12:15 AM","vm_pu","bus.são_joão",NA,"a",1.021,3e-03
"2","7","10/16/2022 12:15 AM","p_kw","line.1",2,"b","13,268.11","1,250"
"3","=m","11/3/2022 1:30 PM","closed","line.sw",NA,NA,closed,NA
"""


@pytest.fixture
def load(tmp_path):
    def save_and_load(text, encoding="utf-8", **options):
        (tmp_path / "meters.csv").write_bytes(text.encode(encoding))
        return load_table(tmp_path / "meters.csv", **options)

    return save_and_load


def test_a_clean_file(load):
    table = load(CLEAN)
    assert table.ids.tolist() == ["007", "7", "=m"]
    assert table.rows.tolist() == [2, 3, 4]
    assert table.element_names == ["bus.são_joão", "line.1", "line.sw"]
    assert table.value.tolist() == [1.021, 13268.11, 1]
    assert table.time[2] == np.datetime64("2022-11-03T13:30")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize(
    "text",
    [BRAZILIAN, BRAZILIAN.replace(";", "\t"), "sep=;\r\n" + BRAZILIAN, AMERICAN],
    ids=["semicolons", "tabs", "declared", "quoted"],
)
def test_a_file_as_people_save_it_equals_the_clean_one(load, text, encoding):
    assert_frame_equal(load(text, encoding).frame, load(CLEAN).frame)


def test_an_ambiguous_file_names_the_options_that_settle_it(load):
    text = "title\ntime;kind;element;value;sigma\n\n01/02/2024;p_kw;load.1;1.250;10\n"
    with pytest.raises(InputError, match=r"(?s)day_first=True.*decimal=','") as caught:
        load(text)
    assert caught.value.file.endswith("meters.csv")
    assert (caught.value.row, caught.value.column) == (4, "time")
    table = load(text, decimal=",", day_first=True)
    assert (table.value[0], table.time[0]) == (1250, np.datetime64("2024-02-01"))


@pytest.mark.parametrize(
    "save",
    [csv_text, lambda frame: frame.to_csv(), lambda frame: frame.to_csv(sep=";", decimal=",")],
)
def test_floats_read_back_exactly(load, save):
    rng = np.random.default_rng(0)
    value = rng.normal(size=500) * 10.0 ** rng.integers(-20, 20, 500)
    frame = pd.DataFrame({"kind": "p_w", "element": "bus.1", "value": value, "sigma": abs(value)})
    clean = load_table(frame).frame
    assert_frame_equal(load(save(clean)).frame, clean, check_exact=True)


@pytest.mark.parametrize("text", [CLEAN, BRAZILIAN, AMERICAN], ids=["clean", "pt", "en"])
def test_a_damaged_file_is_read_or_refused(load, text):
    rng = random.Random(0)
    pieces = [*"\"',;\t\n.:/-+=# e0\xa0²٣", "", "99999999999999999999", "inf", "Z", "sep="]
    refused = 0
    for _ in range(150):
        cells = list(text)
        for _ in range(rng.randint(1, 3)):
            cells[rng.randrange(len(cells))] = rng.choice(pieces)
        try:
            table = load("".join(cells))
        except InputError:
            refused += 1
        else:
            assert len(table.frame) == len(table.rows)
    assert 0 < refused < 150
