"""The core's includes run one way through its folders, and its solvers know no kind of reading."""

import re
from pathlib import Path

CORE = Path(__file__).parents[1] / "cpp/gridlens"
LAYERS = [
    "sparse",
    "network",
    "parameters",
    "measurements",
    "formulation",
    "observability",
    "kkt",
    "solvers",
    "estimation",
    "batch",
]
RELEASED_PATHS = {"model", "solve", "analysis"}


def sources(layer):
    files = [file for file in (CORE / layer).rglob("*") if file.is_file()]
    assert files
    return {file.name: file.read_text(encoding="utf-8") for file in files}


def test_each_folder_includes_only_from_earlier_ones():
    assert {path.name for path in CORE.iterdir() if path.is_dir()} == {*LAYERS, *RELEASED_PATHS}
    for place, layer in enumerate(LAYERS):
        for name, text in sources(layer).items():
            included = set(re.findall(r'#include "gridlens/(\w+/|compatibility)', text))
            assert included <= {f"{earlier}/" for earlier in LAYERS[: place + 1]}, name


def test_no_solver_names_a_quantity_or_a_part():
    for layer in ("kkt", "solvers", "batch"):
        for name, text in sources(layer).items():
            assert not re.search(r"\b(quantities|parts)::|(quantity|part)_number", text), name
