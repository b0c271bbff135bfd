"""Numbers that carry the table's ids are matched by id, and all others by position."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import gridlens as gl

pytestmark = pytest.mark.filterwarnings("error::gridlens.GridlensWarning")

NET = gl.cases.load("feeder33")
TABLE = gl.simulate(gl.power_flow(NET), gl.plans.full(NET), seed=1)
COUNT = len(TABLE)
VALUES = gl.simulate(gl.power_flow(NET), gl.plans.full(NET), seed=2)["value"].to_numpy()
ORDER = np.random.default_rng(0).permutation(COUNT)
IDS = {
    "text": TABLE["id"],
    "from 0": np.arange(COUNT)[::-1],
    "from 1": np.arange(COUNT) + 1,
    "far apart": 7 * np.arange(COUNT) + 100,
    "floats": np.arange(COUNT) + 1.0,
}


def wide(series):
    return pd.DataFrame([series.to_numpy()] * 2, columns=series.index)


def arrow(series):
    return pa.table({str(name): [value] * 2 for name, value in series.items()})


def in_dask(frame):
    return dd.from_pandas(frame, npartitions=2, sort=False)


SNAPSHOTS = {
    "series": lambda series: series,
    "dict": lambda series: series.to_dict(),
    "one row": lambda series: wide(series)[:1],
    "one Arrow row": lambda series: arrow(series)[:1],
    "long": lambda series: series.rename("value").reset_index(),
    "two levels": lambda series: pd.concat({"noon": series}),
}
BATCHES = {
    "frame": wide,
    "with times": lambda series: wide(series).assign(time=pd.date_range("2026", periods=2)),
    "Arrow table": arrow,
    "Arrow from pandas": lambda series: pa.Table.from_pandas(wide(series).rename(columns=str)),
    "record batch": lambda series: arrow(series).to_batches()[0],
    "dict": lambda series: {name: [value] * 2 for name, value in series.items()},
    "dict of Series": lambda series: dict(wide(series).reset_index(drop=True).items()),
    "list": lambda series: [series, series[::-1].to_dict()],
    "Dask": lambda series: in_dask(wide(series).rename(columns=str)),
}


@pytest.fixture(scope="module")
def estimator():
    return gl.Estimator(NET, TABLE)


def by_id(numbers, ids=TABLE["id"]):
    return pd.Series(numbers, pd.Index(ids, name="id")).iloc[ORDER]


def used(result, column="value"):
    return result.measurements[column].to_numpy()


def streamed(estimator, series, folder, **options):
    gl.stream(estimator, series, folder, **options)
    return pd.read_parquet(folder)


@pytest.mark.parametrize("ids", IDS.values(), ids=IDS)
def test_every_form_is_matched_by_id_and_an_absent_value_is_missing(ids, tmp_path):
    estimator = gl.Estimator(NET, TABLE.assign(id=ids))
    for absent in (0, 3):
        expected = np.where(np.isin(np.arange(COUNT), ORDER[:absent]), np.nan, VALUES)
        series, voltage = by_id(VALUES, ids).iloc[absent:], estimator.solve(expected).voltage
        for name, form in SNAPSHOTS.items():
            np.testing.assert_array_equal(used(estimator.solve(form(series))), expected, name)
        for name, form in BATCHES.items():
            assert np.abs(estimator.solve_batch(form(series)).voltage - voltage).max() < 1e-7, name
            found = streamed(estimator, form(series), tmp_path / f"{name}{absent}")["vm_pu"]
            assert found.to_numpy() == pytest.approx(np.tile(abs(voltage), 2), abs=1e-7), name


def test_absent_sigmas_and_limits_are_the_tables(tmp_path):
    limited = TABLE["element"].isin(["load.5", "load.9"]) & (TABLE["kind"] == "p_kw")
    table = TABLE.assign(lower=np.where(limited, 0, np.nan), upper=np.where(limited, 500, np.nan))
    estimator, row = gl.Estimator(NET, table), np.flatnonzero(limited)[-1]
    named, arrays = {}, {}
    for name, column, number in (
        ("sigmas", "sigma", 9),
        ("lower",) * 2 + (1,),
        ("upper",) * 2 + (90,),
    ):
        named[name] = {table["id"][row]: number}
        arrays[name] = np.where(np.arange(COUNT) == row, number, table[column])
    result, expected = estimator.solve(**named), estimator.solve(**arrays)
    pd.testing.assert_frame_equal(result.limits, expected.limits)
    pd.testing.assert_frame_equal(result.measurements, expected.measurements)
    assert (estimator.solve_batch([table["value"]], **named).voltage == expected.voltage).all()
    found = streamed(estimator, {"values": table["value"], **named}, tmp_path / "out")
    assert found["vm_pu"].to_numpy() == pytest.approx(abs(expected.voltage), abs=1e-12)


@pytest.mark.parametrize("ids", [None, *IDS.values()], ids=["none", *IDS])
def test_a_column_of_the_table_goes_by_position_whatever_its_index(ids):
    whole = TABLE.drop(columns="id") if ids is None else TABLE.assign(id=ids)
    shuffled = whole.iloc[ORDER]
    for table in (whole, whole[1:], whole.drop([4, 9]), shuffled.reset_index(drop=True), shuffled):
        estimator, values = gl.Estimator(NET, table), table["value"] * 1.0001
        if table is shuffled and ids is IDS["from 0"]:  # which may also be those ids
            with pytest.warns(gl.GridlensWarning, match="taken by position"):
                result = estimator.solve(values)
        else:
            result = estimator.solve(values)
        np.testing.assert_array_equal(used(result), values)


@pytest.mark.parametrize("names", [range(COUNT), map(str, range(COUNT)), TABLE["element"]])
def test_other_column_names_go_by_position(names):
    estimator = gl.Estimator(NET, TABLE.drop(columns="id"))
    batch = estimator.solve_batch(pd.DataFrame([VALUES], columns=list(names)))
    assert (batch.voltage == estimator.solve(VALUES).voltage).all()


def test_integers_that_cannot_be_row_numbers_need_no_name():
    estimator = gl.Estimator(NET, TABLE.assign(id=IDS["far apart"]))
    series = by_id(VALUES, IDS["far apart"]).rename_axis(None)
    np.testing.assert_array_equal(used(estimator.solve(series)), VALUES)
    with pytest.raises(gl.InputError, match="an index named 'id'"):
        estimator.solve(series.iloc[1:])


def test_labels_that_change_between_solves(estimator):
    series = by_id(VALUES)
    for given in (series, series, series[::-1], pd.Series(VALUES), series):
        np.testing.assert_array_equal(used(estimator.solve(given)), VALUES)


def test_ids_that_recur_or_are_empty_must_keep_the_tables_order():
    for ids in (TABLE["element"], TABLE["id"].mask(TABLE.index > 5)):
        table = TABLE.assign(id=ids, value=VALUES)
        estimator, series = gl.Estimator(NET, table), table.set_index("id")["value"]
        np.testing.assert_array_equal(used(estimator.solve(series)), VALUES)
        with pytest.raises(gl.InputError, match="several"):
            estimator.solve(series[::-1])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda series: series.rename({series.index[3]: "other"}), "no row .* id other"),
        (lambda series: series.rename(str.upper).rename_axis(None), "no row .* id"),
        (lambda series: series.rename({series.index[3]: series.index[4]}), "several .* named"),
    ],
)
def test_labels_that_are_not_all_ids_are_refused(estimator, spoil, message):
    series = spoil(by_id(VALUES))
    with pytest.raises(gl.InputError, match=message):
        estimator.solve(series)
    with pytest.raises(gl.InputError, match=message):
        estimator.solve_batch(wide(series))


def test_a_dict_never_goes_by_position(estimator):
    with pytest.raises(gl.InputError, match="no row of the table has the id"):
        estimator.solve(dict(enumerate(VALUES)))


def test_a_masked_cell_is_missing(estimator, tmp_path):
    gap = np.arange(COUNT) == 5
    masked, expected = (
        np.ma.array(np.where(gap, 1e3, VALUES), mask=gap),
        np.where(gap, np.nan, VALUES),
    )
    nullable, voltage = pd.Series(expected, dtype="Float64"), estimator.solve(expected).voltage
    rows = [
        masked,
        list(masked),
        masked.tolist(),
        nullable,
        nullable.astype(object),
        list(nullable),
    ]
    rows += [pa.array(masked), pa.chunked_array([pa.array(masked)])]
    for row in rows:
        np.testing.assert_array_equal(used(estimator.solve(row)), expected)
    frame = pd.DataFrame([expected], columns=TABLE["id"]).astype("Float64")
    for k, given in enumerate([rows, np.ma.stack([masked]), frame, pa.Table.from_pandas(frame)]):
        assert np.abs(estimator.solve_batch(given).voltage - voltage).max() < 1e-7
        found = streamed(estimator, given, tmp_path / str(k))["vm_pu"].to_numpy()
        assert np.abs(found.reshape(-1, len(voltage)) - abs(voltage)).max() < 1e-7
    assert masked.data[5] == 1e3


def test_subsystems_match_by_id():
    table = gl.simulate(gl.power_flow(NET), gl.plans.junctions(NET), seed=1)
    estimator = gl.SubsystemEstimator(NET, table)
    turned = table.set_index("id")[::-1]
    result = estimator.solve(turned["value"], sigmas=turned["sigma"])
    assert (result.voltage == estimator.solve().voltage).all()


@pytest.mark.parametrize("chunk", [2, 25])
def test_a_range_of_times_is_kept_from_parquet_and_dask(estimator, tmp_path, chunk):
    times = pd.RangeIndex(900, 6 * 900, 900, name="time")
    frame = pd.DataFrame([VALUES] * len(times), times, list(TABLE["id"]))
    frame.to_parquet(tmp_path / "in.parquet")
    for name, source in (("file", tmp_path / "in.parquet"), ("dask", in_dask(frame))):
        found = streamed(estimator, source, tmp_path / name, chunk=chunk)
        assert found.groupby("snapshot")["time"].first().tolist() == list(times)


def test_a_dask_frame_is_read_a_partition_at_a_time(estimator, tmp_path):
    frame, written = pd.DataFrame([VALUES] * 2, columns=list(TABLE["id"])), []

    def partition(_):
        written.append(len(list(tmp_path.glob("out/part-*"))))
        return frame

    gl.stream(
        estimator, dd.from_map(partition, range(6), meta=frame[:0]), tmp_path / "out", chunk=2
    )
    assert len(written) == 6
    assert written[-1] >= 3
