"""The package as a new user meets it."""

import re
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import pytest

import gridlens as gl

ROOT = Path(__file__).parents[1]


def test_the_front_page_of_the_manual_links_every_guide():
    linked = set(re.findall(r"\]\(([^)#]+\.md)", (ROOT / "docs/index.md").read_text("utf-8")))
    assert linked == {f"{page.parent.name}/{page.name}" for page in ROOT.glob("docs/*/*.md")}


@pytest.mark.parametrize("name", ["py.typed", "_core.pyi", "_report/style.css"])
def test_files_that_are_not_code_are_installed(name):
    assert files("gridlens").joinpath(name).is_file()


def test_importing_loads_no_large_library():
    code = "import sys, gridlens; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "gridlens" in loaded
    assert not {"numpy", "scipy", "pandas"}.intersection(loaded)


def test_public_names_are_listed_and_others_are_absent():
    names = {}
    exec("from gridlens import *", names)
    assert {"estimate", "cases", "InputError"} <= names.keys() & set(dir(gl))
    with pytest.raises(AttributeError, match="'gridlens' has no attribute 'estimates'"):
        _ = gl.estimates
