"""Imports and includes follow the layers of the architecture page."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCE, CORE = ROOT / "python/gridlens", ROOT / "cpp/gridlens"
RELEASED_PATHS = {"model", "solve", "analysis"}


def layers_under(heading):
    page = (ROOT / "docs/reference/architecture.md").read_text(encoding="utf-8")
    table = page.partition(f"| {heading} | job |")[2].partition("\n\n")[0]
    return re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|(.*?)\|", table, re.M)))


def imported_by(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module == "gridlens":
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("gridlens."):
            yield node.module.split(".")[1]


def test_each_package_imports_only_from_earlier_ones():
    order, backwards, users_of_core = layers_under("package"), set(), set()
    for file in SOURCE.rglob("*.py"):
        package, imported = (
            file.relative_to(SOURCE).parts[0].removesuffix(".py"),
            set(imported_by(file)),
        )
        if package in order:
            backwards |= {
                (package, other) for other in imported & set(order[order.index(package) + 1 :])
            }
        if "_core" in imported:
            users_of_core.add(package)
    assert {path.name for path in SOURCE.glob("_[a-z]*") if path.is_dir()} <= set(order)
    assert backwards == set()
    assert users_of_core == {"_engine"}


def sources(layer):
    files = [file for file in (CORE / layer).rglob("*") if file.is_file()]
    assert files
    return {file.name: file.read_text(encoding="utf-8") for file in files}


def test_each_folder_includes_only_from_earlier_ones():
    layers = layers_under("folder of the core")
    assert {path.name for path in CORE.iterdir() if path.is_dir()} == {*layers, *RELEASED_PATHS}
    for place, layer in enumerate(layers):
        for name, text in sources(layer).items():
            included = set(re.findall(r'#include "gridlens/(\w+/|compatibility)', text))
            assert included <= {f"{earlier}/" for earlier in layers[: place + 1]}, name


def test_no_solver_names_a_quantity_or_a_part():
    for layer in ("kkt", "solvers", "batch"):
        for name, text in sources(layer).items():
            assert not re.search(r"\b(quantities|parts)::|(quantity|part)_number", text), name
