"""Tap tables, labels and backup slacks in gridlens's own files."""

import json
from pathlib import Path

import numpy as np
import pytest

import gridlens as gl

SAMPLE = Path(__file__).parent / "data" / "tap_tables_v3.json"


def test_the_sample_means_what_the_manual_says():
    net = gl.read_network(SAMPLE)
    result = gl.power_flow(net)
    z, load = 0.01 * 1.5 + 0.1j * 1.2, 0.001 * 220**2 / 100 * 1.05**2
    inner = 1 / (1 + z * load)
    assert result.voltage[1] == pytest.approx(1.05 * inner * np.exp(-1j * np.deg2rad(4)))
    drawn = np.conj(load * inner + 0.001 * 2 - 0.004j * 0.5) * 1e5
    first = result.branches.iloc[0]
    assert complex(first["p_kw"], first["q_kvar"]) == pytest.approx(drawn)
    assert net.labels == {"bus.a": "North 400", "transformer.1": "=Phase shifter"}


@pytest.mark.parametrize("name", ["net.xlsx", "tables"])
def test_it_is_written_as_it_was_read(tmp_path, name):
    gl.write_network(gl.read_network(SAMPLE), tmp_path / name)
    gl.write_network(gl.read_network(tmp_path / name), tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(SAMPLE.read_text())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"table_position": 2}, "lacks its position"),
        ({"tap_steps": 4}, "either equal tap steps or a tap table"),
        ({"tap_table": []}, "no tap table"),
        ({"tap_table": [{"position": 1, "ratio": 0}]}, "must be positive"),
        ({"tap_table": [{"position": 1, "ratio": 1}, {"position": 3, "ratio": 1}]}, "rise by one"),
    ],
)
def test_a_malformed_table_is_refused(tmp_path, change, message):
    document = json.loads(SAMPLE.read_text())
    document["elements"][1]["windings"][1] |= change
    (tmp_path / "net.json").write_text(json.dumps(document))
    with pytest.raises(gl.InputError, match=rf"transformer\.1: .*{message}"):
        gl.read_network(tmp_path / "net.json")
