"""What holds for the JSON of both pandapower and power-grid-model."""

import json
import random
import re
import subprocess
import sys
from pathlib import Path

import pandapower as pp
import pytest
from power_grid_model.utils import json_serialize

import gridlens as gl
from tests.peers import pandapower_examples, random_grids

ODD = [None, True, 0, -1, 1, 2, 3, 0.5, -128, 1e308, 1e-320, 10**400, float("nan"), float("inf")]
ODD += ["", "x", "inf", "-inf", "hv", "b", "\ud800", [], [1], [1, 2, 3], [[]], {}, {"id": 1}]


@pytest.fixture(scope="module")
def documents():
    with pandapower_examples.quietly():
        net = pandapower_examples.every_element()
        pp.create_xward(net, 22, 0.1, 0.1, 0.1, 0.1, 1, 20, 1.0)
        pp.create_gen(net, 30, 1)
        pandapower_examples.meter(pandapower_examples.solved(net))
    saved = json.loads(pp.to_json(net))
    saved["_object"] = {
        key: {"_object": json.loads(x["_object"])} if isinstance(x, dict) else x
        for key, x in saved["_object"].items()
        if key in ("sn_mva", "f_hz", "name", "format_version")
        or (hasattr(net[key], "columns") and len(net[key]) and not key.startswith("res_"))
    }
    by_phase, balanced = (random_grids.metered(0, symmetric) for symmetric in (False, True))
    for data in (by_phase, balanced):
        data |= {kind: rows[:4] for kind, rows in data.items() if "sensor" in kind}
    return {
        "pandapower": json.dumps(saved),
        "objects": json_serialize(by_phase, "input", use_compact_list=False),
        "lists": json_serialize(balanced, "input", use_compact_list=True),
    }


def damage(document, rng):
    """Replaces, drops or repeats one value, which is most often a single cell."""
    while True:
        key = rng.choice(list(document) if isinstance(document, dict) else range(len(document)))
        deeper = [k for k in ("_object", "data") if isinstance(document, dict) and k in document]
        key = deeper[0] if deeper and rng.random() < 0.9 else key
        if not (isinstance(document[key], dict | list) and document[key] and rng.random() < 0.96):
            break
        document = document[key]
    action = rng.random()
    if action < 0.08:
        del document[key]
    elif action < 0.12 and isinstance(document, list):
        document.append(document[key])
    else:
        document[key] = json.loads(json.dumps(rng.choice(ODD)))


@pytest.mark.filterwarnings("error", "ignore::gridlens.GridlensWarning")
@pytest.mark.parametrize("name", ["pandapower", "objects", "lists"])
def test_fuzz(name, documents, tmp_path, rounds=100):
    rng, path, read = random.Random(name), tmp_path / "damaged.json", 0
    for _ in range(rounds):
        document = json.loads(documents[name])
        damage(document, rng)
        path.write_text(json.dumps(document))
        try:
            gl.read_measurements(path, gl.read_network(path))
            read += 1
        except gl.InputError as error:
            assert str(error).encode(errors="replace")
    assert rounds / 10 < read < rounds * 9 / 10


def test_neither_peer_nor_anything_that_a_file_names_is_imported(documents, tmp_path):
    document = json.loads(documents["pandapower"])
    named = {"_module": "colorsys", "_class": "rgb_to_hsv"}
    document["_object"]["controller"] = named | {"_object": "{}"}
    document["_object"]["bus"] |= named
    (tmp_path / "a.json").write_text(json.dumps(document | {"_module": "colorsys"}))
    (tmp_path / "b.json").write_text(documents["lists"])
    code = (
        "import sys, gridlens as gl\n"
        "for path in sys.argv[1:]: gl.read_measurements(path, gl.read_network(path))\n"
        "print(*sys.modules)"
    )
    command = [sys.executable, "-c", code, tmp_path / "a.json", tmp_path / "b.json"]
    loaded = subprocess.check_output(command, text=True).split()
    assert "gridlens" in loaded
    assert not {"pandapower", "power_grid_model", "colorsys"}.intersection(loaded)


def test_a_table_is_never_read_from_a_path_in_the_file(documents, tmp_path):
    document = json.loads(documents["pandapower"])
    (tmp_path / "bus.json").write_text(json.dumps(document["_object"]["bus"]["_object"]))
    document["_object"]["bus"]["_object"] = str(tmp_path / "bus.json")
    with pytest.raises(gl.InputError, match="the bus table is not valid JSON"):
        gl.read_network(document)


@pytest.mark.parametrize("version", ["1.6.1", "2.3.0", "4.0.0"])
def test_pandapower_formats_of_other_conventions_are_refused(documents, version):
    document = json.loads(documents["pandapower"])
    document["_object"]["format_version"] = version
    with pytest.raises(gl.InputError, match=rf"pandapower .*{version[:3]}"):
        gl.read_measurements(document)


def test_options_and_sensors_belong_to_their_formats(documents, tmp_path):
    gl.write_network(gl.cases.load("ieee30"), tmp_path / "ours.json")
    for source in (
        tmp_path / "ours.json",
        tmp_path / "case.m",
        json.loads(documents["pandapower"]),
    ):
        with pytest.raises(gl.InputError, match="only for power-grid-model"):
            gl.read_network(source, frequency_hz=60)
    with pytest.raises(gl.InputError, match=r"ours\.json: JSON holds measurements only as"):
        gl.read_measurements(tmp_path / "ours.json")


@pytest.mark.parametrize("page", ["pandapower", "power-grid-model"])
def test_the_examples_in_the_docs(page):
    text = (Path(__file__).parents[2] / "docs/guides" / f"{page}.md").read_text(encoding="utf-8")
    names = {}
    with pandapower_examples.quietly():
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    assert names["result"].objective < 1e-6
    assert 0.95 < names["result"].buses.vm_pu.min() < 1.005
