"""A damaged file is read or refused with an InputError: nothing else, and with no stray warning.

GRIDLENS_FUZZ=20 makes the run twenty times as long.
"""

import io
import os
import random
import re
import warnings
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import gridlens as gl
from gridlens._io.formats.network_tables.template import write_template
from tests.peers import matpower

SAMPLE = Path(__file__).parent / "data" / "unbalanced_v1.json"
LENGTH = int(os.environ.get("GRIDLENS_FUZZ", "1"))
PIECES = [
    *(bytes([byte]) for byte in b"\"',;|\t\n.:-=#[]{}()<>/\0\xff0"),
    *b"-1 0 1e308 1e-320 1e999 nan inf 99999999999999999999 true null Total kW abcn pairs".split(),
    *(
        b"",
        b"1 | 2",
        b"[" * 2000,
        b"(" * 2000,
        "\u0663\xb2".encode(),
        b"45292.5",
        b"2022-10-30 02:30",
    ),
]
WIDE = b"time,v,p\n2022-10-30 01:30,1.01,3\n2022-10-30 03:30,1.02,\n"
MAP = b"id,kind,element,phase,sigma,scale\nv,vm_pu,bus.head,a,0.01,\np,p_kw,load.farm,,1,-1\n"


def damage(data, rng):
    for _ in range(rng.randint(1, 2)):
        start, end = rng.choice([word.span() for word in re.finditer(rb"[\w.]+", data)] or [(0, 0)])
        other = rng.choice(re.findall(rb"[\w.]+", data) or [b""])
        if rng.random() < 0.3:
            start = rng.randrange(len(data) + 1)
            end = start + rng.choice([0, 1, 1, 20, len(data)])
        data = data[:start] + (other if rng.random() < 0.3 else rng.choice(PIECES)) + data[end:]
    return data


def damage_workbook(data, rng):
    if rng.random() < 0.1:
        return damage(data, rng)
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(packed, "w") as new:
        victim = rng.choice(old.namelist())
        for name in old.namelist():
            part = old.read(name)
            cells = [found.span(1) for found in re.finditer(rb"<[vt]>([^<]+)<", part)]
            if name == victim:
                start, end = rng.choice(cells) if cells and rng.random() < 0.7 else (0, len(part))
                part = part[:start] + damage(part[start:end], rng) + part[end:]
            new.writestr(name, part)
    return packed.getvalue()


def fuzz(files, read, trials):
    rng, refused = random.Random(0), 0
    read()
    for _ in range(trials * LENGTH):
        path = rng.choice(sorted(files))
        sound = path.read_bytes()
        path.write_bytes((damage_workbook if path.suffix == ".xlsx" else damage)(sound, rng))
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", gl.GridlensWarning)
            try:
                read()
            except gl.InputError:
                refused += 1
        path.write_bytes(sound)
    assert 0 < refused < trials * LENGTH


@pytest.mark.parametrize("source", [SAMPLE, matpower.path("case9")], ids=["json", "matpower"])
def test_a_network_file(source, tmp_path):
    path = tmp_path / source.name
    path.write_bytes(source.read_bytes())
    fuzz([path], lambda: gl.read_network(path), 200)


@pytest.mark.parametrize(("name", "trials"), [("tables", 60), ("tables.xlsx", 20)])
@pytest.mark.parametrize("typed", [True, False], ids=["template", "written"])
def test_a_networks_tables(name, trials, typed, tmp_path):
    path = tmp_path / name
    write_template(path) if typed else gl.write_network(gl.read_network(SAMPLE), path)
    fuzz([path] if path.suffix else list(path.iterdir()), lambda: gl.read_network(path), trials)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_readings(suffix, tmp_path):
    write_template(tmp_path)
    network, path = gl.read_network(tmp_path), tmp_path / f"m{suffix}"
    table = pd.read_csv(tmp_path / "readings.csv").assign(time=pd.Timestamp("2022-10-30 01:30"))
    getattr(table, "to_" + suffix[1:].replace("xlsx", "excel"))(path)
    fuzz([path], lambda: gl.read_measurements(path, network), 60)


def test_wide_readings(tmp_path):
    write_template(tmp_path)
    network, wide, meters = gl.read_network(tmp_path), tmp_path / "w.csv", tmp_path / "m.csv"
    wide.write_bytes(WIDE)
    meters.write_bytes(MAP)
    options = {"meter_map": meters, "time_zone": "Europe/Berlin"}
    fuzz([wide, meters], lambda: gl.read_measurements(wide, network, **options), 80)
