"""A streamed series is one batch's answers, whatever its source and however often it stops."""

import json
import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.dataset
import pytest

import gridlens as gl
from gridlens._scale import parts
from tests.scale.problems import contents, read, series

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def problem():
    return series(110)


@pytest.fixture(scope="module")
def whole(problem, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    gl.stream(problem[0], problem[2], folder, chunk=25)
    return folder


def wide(table, rows):
    return pd.DataFrame(rows, columns=table["id"].astype(str).tolist()).iloc[:, ::-1]


def stopping(rows, count):
    yield rows[:count]
    raise KeyboardInterrupt


def test_the_folder_is_one_table_with_the_bits_of_one_batch(problem, tmp_path, monkeypatch):
    estimator, _, rows = problem
    monkeypatch.setattr(parts, "_ROWS_A_GROUP", 1000)
    counts = gl.stream(estimator, rows, tmp_path, chunk=50)
    batch, found = estimator.solve_batch(rows), read(tmp_path)
    width = batch.voltage.shape[1]
    assert counts == {"snapshots": 110, "failed": 0, "doubtful": batch.doubtful.sum(), "resumed": 0}
    assert np.array_equal(found.vm_pu, np.abs(batch.voltage).ravel())
    assert np.array_equal(found.va_deg, np.angle(batch.voltage, deg=True).ravel())
    assert np.array_equal(found.snapshot, np.arange(110).repeat(width))
    assert np.array_equal(found[["bus", "phase"]], np.tile(batch.conductors, (110, 1)))
    for name in ("status", "doubtful", "iterations", "objective", "degrees_of_freedom"):
        assert np.array_equal(found[name], getattr(batch, name).repeat(width))
    assert pyarrow.dataset.dataset(tmp_path).count_rows() == len(found)
    assert json.loads((tmp_path / "_gridlens.json").read_text())["snapshots"] == 110


@pytest.mark.parametrize("kind", ["mapped", "pieces", "refilled", "lists", "frame", "file"])
def test_every_source_gives_the_same_files(problem, whole, tmp_path, kind):
    estimator, table, rows = problem
    np.save(tmp_path / "in.npy", rows)
    wide(table, rows).to_parquet(tmp_path / "in.parquet", row_group_size=40)
    buffer = np.empty_like(rows[:10])
    source = {
        "mapped": np.load(tmp_path / "in.npy", mmap_mode="r"),
        "pieces": iter(np.split(rows, [3, 3, 70, 71])),
        "refilled": (np.multiply(piece, 1, out=buffer) for piece in np.split(rows, 11)),
        "lists": rows.tolist(),
        "frame": wide(table, rows),
        "file": tmp_path / "in.parquet",
    }[kind]
    gl.stream(estimator, source, tmp_path / "out", chunk=25, threads=1)
    assert contents(tmp_path / "out") == contents(whole)


@pytest.mark.parametrize("indexed", [False, True])
def test_times_keep_their_zone(problem, tmp_path, indexed):
    estimator, table, rows = problem
    times = pd.date_range("2024-10-27", periods=30, freq="15min", tz="Europe/Lisbon")
    frame = wide(table, rows[:30])
    (frame.set_index(times) if indexed else frame.assign(time=times)).to_parquet(tmp_path / "in")
    gl.stream(estimator, tmp_path / "in", tmp_path / "out", chunk=25)
    found = read(tmp_path / "out").groupby("snapshot").time.first()
    assert found.tolist() == times.tolist()
    assert str(found.dt.tz) == "Europe/Lisbon"
    with pytest.raises(gl.InputError, match="other input"):
        gl.stream(estimator, frame.assign(time=times.shift(1)), tmp_path / "out")


def test_sigmas_by_snapshot_and_masked_values(problem, tmp_path):
    estimator, table, rows = problem
    sigmas = table.sigma.to_numpy() * np.random.default_rng(0).uniform(1, 3, rows.shape)
    masked = np.ma.masked_array(rows, mask=False)
    masked[::7, 5] = np.ma.masked
    gl.stream(estimator, {"values": masked, "sigmas": sigmas}, tmp_path, chunk=50)
    batch = estimator.solve_batch(masked.filled(np.nan), sigmas=sigmas)
    assert np.array_equal(read(tmp_path).vm_pu, np.abs(batch.voltage).ravel())


def test_failed_snapshots_are_marked_and_warned_of_again_on_resuming(problem, whole, tmp_path):
    estimator, _, rows = problem
    rows = rows.copy()
    rows[3], rows[60, 0] = np.nan, np.inf
    for resumed in (0, 110):
        with pytest.warns(gl.GridlensWarning, match="of 110 snapshots, 2 failed"):
            assert gl.stream(estimator, rows, tmp_path, chunk=25)["resumed"] == resumed
    found = read(tmp_path)
    bad = found.status != "converged"
    assert dict(found[bad][["snapshot", "status"]].values) == {3: "not observable", 60: "bad input"}
    assert found.vm_pu[bad].isna().all()
    np.testing.assert_allclose(found.vm_pu[~bad], read(whole).vm_pu[~bad], rtol=0, atol=1e-7)


# The process dies with half of its third part on the disk.
KILLED = """
import os, pickle, signal, sys
import gridlens as gl

calls = []
def fsync(descriptor):
    calls.append(descriptor)
    if len(calls) == 4:
        os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = fsync
gl.stream(*pickle.load(sys.stdin.buffer), sys.argv[1], chunk=25)
"""


def test_a_run_that_is_killed_while_writing_resumes(problem, whole, tmp_path):
    estimator, _, rows = problem
    given = pickle.dumps((estimator, rows))
    run = subprocess.run([sys.executable, "-c", KILLED, tmp_path], input=given)
    assert run.returncode == -signal.SIGKILL
    assert len(list(tmp_path.glob(".*"))) == 1
    assert read(tmp_path).snapshot.max() == 49
    assert json.loads((tmp_path / "_gridlens.json").read_text())["snapshots"] is None
    first = (tmp_path / "part-000000000.parquet").stat()
    assert gl.stream(estimator, rows, tmp_path)["resumed"] == 50
    assert contents(tmp_path) == contents(whole)
    assert (tmp_path / "part-000000000.parquet").stat().st_ino == first.st_ino


def test_input_is_taken_no_faster_than_it_is_written(problem, tmp_path):
    estimator, _, rows = problem
    written = []

    def source():
        for piece in np.split(rows[:100], 4):
            written.append(len(list(tmp_path.glob("part-*"))))
            yield piece

    gl.stream(estimator, source(), tmp_path, chunk=25)
    assert written == [0, 1, 2, 3]


def test_another_problem_or_input_is_refused_and_nothing_changes(problem, whole, tmp_path):
    estimator, table, rows = problem
    with pytest.raises(KeyboardInterrupt):
        gl.stream(estimator, stopping(rows, 60), tmp_path, chunk=25)
    before, net = contents(tmp_path), gl.cases.load("campus31")
    edited, changed = net.copy(), rows.copy()
    edited.set_closed(next(name for name in net.element_names if name.startswith("load")), False)
    changed[49, -1] = np.nextafter(changed[49, -1], np.inf)
    for other, source, chunk, message in [
        (gl.Estimator(edited, table), rows, None, "other networks"),
        (gl.Estimator(net, table.assign(sigma=2 * table.sigma)), rows, None, "other networks"),
        (gl.Estimator(net, table, method="huber"), rows, None, "other networks"),
        (estimator, changed, None, "differs in snapshots 25 to 49"),
        (estimator, rows[:25], None, "differs in snapshots 25 to 49"),
        (estimator, rows, 50, "other chunks, of 25"),
    ]:
        with pytest.raises(gl.InputError, match=message):
            gl.stream(other, source, tmp_path, chunk=chunk)
        assert contents(tmp_path) == before
    gl.stream(gl.Estimator(net, table), rows, tmp_path)
    assert contents(tmp_path) == contents(whole)


def test_a_finished_series_takes_no_more(problem, tmp_path):
    estimator, _, rows = problem
    gl.stream(estimator, rows[:25], tmp_path, chunk=25)
    with pytest.raises(gl.InputError, match="other input, of 25 snapshots"):
        gl.stream(estimator, rows, tmp_path)
    assert read(tmp_path).snapshot.max() == 24


def test_damage_is_named_and_the_advice_mends_it(problem, whole, tmp_path):
    estimator, _, rows = problem
    shutil.copytree(whole, tmp_path, dirs_exist_ok=True)
    fourth, fifth = sorted(tmp_path.glob("part-*"))[3:]
    fourth.write_bytes(fourth.read_bytes()[:-9])
    for message, file in (("3.parquet: this part is damaged", fourth), ("should come next", fifth)):
        with pytest.raises(gl.InputError, match=message):
            gl.stream(estimator, rows, tmp_path)
        file.unlink()
    gl.stream(estimator, rows, tmp_path)
    assert contents(tmp_path) == contents(whole)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("notes.txt", "mine", "holds other files"),
        ("_gridlens.json", "{", "_gridlens.json"),
        ("_gridlens.json", "[]", "not the manifest"),
        ("_gridlens.json", '{"format": "gridlens-series", "version": 2}', "upgrade"),
        ("_gridlens.json", '{"format": "gridlens-series", "version": 1}', "not a count"),
    ],
)
def test_folders_that_are_not_ours(problem, tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    for folder, expected in ((tmp_path, message), (tmp_path / name, "cannot be written")):
        with pytest.raises(gl.InputError, match=expected):
            gl.stream(problem[0], problem[2], folder)
    assert (tmp_path / name).read_text() == text


def test_two_runs_cannot_share_a_folder(problem, tmp_path):
    estimator, _, rows = problem
    meddling = (gl.stream(estimator, rows, tmp_path) for _ in range(1))
    with pytest.raises(gl.InputError, match="another run"):
        gl.stream(estimator, meddling, tmp_path)


def test_bad_series_are_named_and_leave_the_folder_free(problem, tmp_path):
    estimator, table, rows = problem
    frame, name = wide(table, rows), str(table["id"].iloc[0])
    frame.assign(**{name: "1,5"}).to_parquet(tmp_path / "text.parquet")
    for source, message in [
        (rows[:, 1:], "values of shape"),
        (5, "not int"),
        ([["a"] * len(table)], "must be a number"),
        ({"value": rows}, "a dict of snapshots"),
        ({"values": rows, "sigmas": rows[:2]}, "sigmas of shape"),
        ({"values": rows, "time": [1]}, "a time for each"),
        ([rows[:2], {"values": rows, "sigmas": rows}], "snapshot 2 has values, sigmas"),
        (pd.DataFrame(rows), "no row of the table has the id"),
        (frame.assign(extra=1), "has the id extra"),
        (tmp_path / "text.parquet", f"text.parquet, column '{name}': expected numbers"),
        (tmp_path / "absent.parquet", "absent.parquet: it cannot be read"),
        (Path(__file__), "cannot be read as a Parquet file"),
    ]:
        with pytest.raises(gl.InputError, match=message):
            gl.stream(estimator, source, tmp_path / "out")
    with pytest.raises(gl.InputError, match="chunk is a number"):
        gl.stream(estimator, rows, tmp_path / "out", chunk=0)
    assert gl.stream(estimator, [], tmp_path / "out", chunk=7)["snapshots"] == 0
