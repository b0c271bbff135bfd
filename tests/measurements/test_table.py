import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from gridlens import InputError
from gridlens._measurements.kinds import KIND_NAMES
from gridlens._measurements.loading import load_table


def readings(**columns):
    usual = {"kind": "p_kw", "element": "load.a", "value": 1.0, "sigma": 0.1}
    given = {name: cells for name, cells in (usual | columns).items() if cells is not ...}
    size = max((len(cells) for cells in given.values() if isinstance(cells, list)), default=1)
    return pd.DataFrame(given, index=range(size))


def untidy():
    return pd.DataFrame(
        {
            "Note": ["x", None, "z"],
            " Kind": ["VM_PU ", "p_kw", "p_kw"],
            "ELEMENT": [" Bus.X", "line.1", "bus.x"],
            "terminal": [np.nan, 2.0, None],
            "phase": ["A", None, pd.NA],
            "value": [-1.0, np.nan, 3.0],
            "sigma": [0.0, np.nan, np.inf],
        },
        index=[9, 9, 4],
    )


def with_arrow(frame):
    return frame.convert_dtypes(dtype_backend="pyarrow")


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        lambda frame: frame.astype(object),
        lambda frame: frame.astype("category"),
        lambda frame: frame.astype("string"),
        lambda frame: frame.astype(str),
        lambda frame: frame.convert_dtypes(),
        with_arrow,
    ],
    ids=["plain", "object", "category", "string", "str", "nullable", "arrow"],
)
def test_any_column_types_give_the_same_arrays(convert):
    with np.errstate(invalid="ignore"):  # pandas tries infinity as an integer
        table = load_table(convert(untidy()))
    assert [KIND_NAMES[k] for k in table.kind] == ["vm_pu", "p_kw", "p_kw"]
    assert (table.element.tolist(), table.element_names) == ([0, 1, 0], ["bus.x", "line.1"])
    assert (table.phase.tolist(), table.phase_names) == ([0, 1, 1], ["a", ""])
    assert table.terminal.tolist() == [0, 2, 0]
    assert table.rows.tolist() == table.ids.tolist() == [1, 2, 3]
    np.testing.assert_array_equal(table.value, [-1, np.nan, 3])
    np.testing.assert_array_equal(table.sigma, [0, np.nan, np.inf])
    assert np.isnan([table.lower, table.upper]).all()
    assert table.time is table.file is None


def test_the_clean_frame_is_apart_from_the_user_s():
    source = untidy().assign(id=["007", "7", "7"], time=[1, 1, 2])
    before = source.copy()
    table = load_table(source)
    assert_frame_equal(source, before)
    source.iloc[0] = source.iloc[2]
    expected = {
        "id": ["007", "7", "7"],
        "time": [1, 1, 2],
        "kind": ["vm_pu", "p_kw", "p_kw"],
        "element": ["Bus.X", "line.1", "bus.x"],
        "terminal": pd.array([None, 2, None], dtype="Int64"),
        "phase": ["a", "", ""],
        "value": [-1.0, np.nan, 3.0],
        "sigma": [0.0, np.nan, np.inf],
        "Note": ["x", None, "z"],
    }
    assert_frame_equal(table.frame, pd.DataFrame(expected))
    assert_frame_equal(load_table(table.frame).frame, table.frame)


def test_times_and_ids_may_be_the_index_and_a_zone_is_kept():
    time = pd.Timestamp("2024-07-01 12:00", tz="Europe/Berlin")
    table = load_table(readings(time=time, id="m").set_index(["time", "id"]))
    assert (table.time == np.datetime64("2024-07-01T10:00")).all()
    assert str(table.frame.time.dt.tz) == "Europe/Berlin"
    assert table.ids.tolist() == ["m"]


def test_an_empty_id_is_the_row_s_position():
    assert load_table(readings(id=["m", None, "m"])).ids.tolist() == ["m", 2, "m"]


def test_a_time_column_with_nothing_in_it_is_no_time():
    assert load_table(readings(time=[None, None])).time is None


def test_switch_states_and_taps_need_no_sigma():
    states = [True, "Open", "closed", "FALSE", 1, 0.0, None]
    table = load_table(readings(kind=["closed"] * 7 + ["tap"], value=[*states, -3], sigma=...))
    np.testing.assert_array_equal(table.value, [1, 0, 1, 0, 1, 0, np.nan, -3])
    assert load_table(readings(kind="closed", value=[True, False])).value.tolist() == [1, 0]


def test_limits_need_no_value_and_infinite_ones_are_none():
    table = load_table(readings(value=..., sigma=..., lower=[0, -np.inf], upper=[np.inf, 5]))
    np.testing.assert_array_equal([table.lower, table.upper], [[0, np.nan], [np.nan, 5]])


def test_a_plan_needs_no_value_or_sigma():
    frame = load_table(readings(value=..., sigma=...), plan=True).frame
    assert frame[["value", "sigma"]].isna().all(axis=None)


def test_a_table_may_have_no_rows():
    assert len(load_table(readings(time=1).iloc[:0]).frame) == 0


@pytest.mark.parametrize(
    ("columns", "row", "column", "message"),
    [
        ({"kind": ...}, None, "kind", "missing; the table's columns are 'element'"),
        ({"value": ...}, None, "value", "missing"),
        ({"value": ..., "lower": 0}, None, "value", "missing"),
        ({"sigma": ..., "lower": 0}, None, "sigma", "missing"),
        ({"Value": 2}, None, "value", "twice"),
        ({"kind": ["p_kw", "q_kvr"]}, 2, "kind", "did you mean q_kvar"),
        ({"kind": "temperature"}, 1, "kind", "the kinds are vm_pu"),
        ({"element": ["bus.1", None]}, 2, "element", "empty"),
        ({"terminal": [1, 0]}, 2, "terminal", "count from 1"),
        ({"terminal": 1.5}, 1, "terminal", "'1.5' is not a terminal"),
        ({"terminal": "from"}, 1, "terminal", "'from' is not a terminal"),
        ({"value": [1, "open"]}, 2, "value", "'open' is not a number"),
        ({"value": -np.inf}, 1, "value", "infinite"),
        ({"kind": "closed", "value": 2}, 1, "value", "switch state"),
        ({"sigma": -0.5}, 1, "sigma", "-0.5 is negative"),
        ({"sigma": [1, None]}, 2, "sigma", "needs its standard deviation"),
        ({"sigma": "2%"}, 1, "sigma", "not a number"),
        ({"lower": 2, "upper": 1}, 1, "lower", "2 is above upper, 1"),
        ({"lower": np.inf}, 1, "lower", "no power is above"),
        ({"kind": "vm_pu", "upper": 1.1}, 1, "upper", "only a power"),
        ({"time": ["2024-01-01", None]}, 2, "time", "other rows have a time"),
        ({"time": [0, np.inf]}, 2, "time", "finite"),
    ],
)
def test_a_wrong_table_gets_one_message_with_its_place(columns, row, column, message):
    with pytest.raises(InputError, match=message) as caught:
        load_table(readings(**columns))
    assert (caught.value.row, caught.value.column) == (row, column)
    assert "\n" not in str(caught.value)


def test_all_problems_are_listed_by_row():
    with pytest.raises(InputError) as caught:
        load_table(readings(kind=["p_kw", "p_kw", "p_kv"], sigma=[-1, 1, 1], value=[1, "x", 1]))
    assert str(caught.value).splitlines() == [
        "row 1, column 'sigma': -1 is negative",
        "row 2, column 'value': 'x' is not a number",
        "row 3, column 'kind': unknown kind 'p_kv'; did you mean p_kw?",
    ]


def test_a_long_list_of_problems_is_cut_short():
    table = load_table(readings(value=list(range(50))))
    table.refuse([(table.value < 0, "value", "never")])
    with pytest.raises(InputError) as caught:
        table.refuse([(table.value >= 5, "element", lambda at: f"index {at}")])
    lines = str(caught.value).splitlines()
    assert lines[19:] == ["row 25, column 'element': index 24", "and 25 more"]


def test_something_else_than_a_table_is_refused():
    with pytest.raises(InputError, match="a DataFrame or a path, not list"):
        load_table([])
