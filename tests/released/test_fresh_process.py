"""The released pickles load in a process that has imported nothing, and pickle again by name."""

import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import pytest

import gridlens as gl
from tests.released.program import village

PICKLES = sorted(Path(__file__).with_name("pickles").glob("*.pickle"))
SHOW = """
import pickle, sys
thing = pickle.load(sys.stdin.buffer)
shown = [getattr(thing, name, str)() for name in ("_repr_html_", "_repr_svg_")]
pickle.dump((thing, shown), sys.stdout.buffer)
"""


def names_in(thing: object) -> set[str]:
    data = pickle.dumps(thing)
    return {text for _, text, _ in pickletools.genops(data) if isinstance(text, str)}


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: path.stem)
def test_a_pickle_loads_and_shows_itself(path: Path) -> None:
    data = path.read_bytes()
    thing, shown = pickle.loads(subprocess.check_output([sys.executable, "-c", SHOW], input=data))
    assert type(thing) is getattr(gl, path.stem.partition("_")[0])
    here = pickle.loads(data)
    assert shown == [getattr(here, name, str)() for name in ("_repr_html_", "_repr_svg_")]
    assert any(shown) == isinstance(here, gl.Series | gl.Report | gl.Plot)


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: path.stem)
def test_a_new_pickle_has_the_public_name_and_nothing_compiled(path: Path) -> None:
    thing = pickle.loads(path.read_bytes())
    names = names_in(thing)
    assert ("gridlens._errors" if isinstance(thing, Exception) else "gridlens") in names
    assert not names & {"Stamps", "gridlens._old_pickles", "SimpleNamespace"}


def test_a_network_keeps_the_attributes_that_its_user_added() -> None:
    net = village()
    vars(net)["owner"] = "north"
    gl.power_flow(net)
    assert "Circuit" not in names_in(net)
    assert vars(pickle.loads(pickle.dumps(net)))["owner"] == "north"
