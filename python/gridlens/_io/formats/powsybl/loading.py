"""Handing a user's files to pypowsybl, once they are checked."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

from gridlens._errors import InputError
from gridlens._io.formats.powsybl import PSSE, is_network
from gridlens._io.formats.powsybl.cgmes_files import unpack
from gridlens._io.formats.powsybl.cgmes_index import CgmesIndex
from gridlens._io.formats.powsybl.psse_sections import PsseSections
from gridlens._io.text import read_text

_OLDEST = (1, 16)
_INSTALL = 'pip install "gridlens[transmission]"'
# With a subnetwork for each authority, only one of them gets an assembled model's solved state.
_CGMES_OPTIONS = {"iidm.import.cgmes.cgm-with-subnetworks": "false"}


@dataclass(frozen=True)
class Loaded:
    network: Any  # pypowsybl's
    name: str
    frequency_hz: float
    remarks: Sequence[str] = ()  # what the files have that the network lacks


def load(source: Any, file_format: str | None) -> Loaded:
    """`source` is a pypowsybl network, or a path or a list of paths in `file_format`."""
    if is_network(source):
        _pypowsybl()
        return Loaded(source, source.name, 60.0 if source.source_format == "PSS/E" else 50.0)
    items = source if isinstance(source, list | tuple) else [source]
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError("a list must hold the paths of CGMES files or folders")
    paths = [Path(item) for item in items]
    for path in paths:
        if not os.path.exists(path):  # noqa: PTH110 (Path's fails on an impossible name)
            raise InputError("there is no such file", file=path)
    pypowsybl = _pypowsybl()
    # pypowsybl chooses a parser by the names of the files beside the one it is given.
    with TemporaryDirectory(prefix="gridlens-") as folder:
        if file_format == PSSE:
            return _psse(pypowsybl, paths[0], Path(folder))
        return _cgmes(pypowsybl, paths, Path(folder))


def _pypowsybl() -> ModuleType:
    logger = logging.getLogger("powsybl")
    if not logger.handlers:  # or importing it prints a notice about its optimal power flow
        logger.addHandler(logging.NullHandler())
    try:
        module = import_module("pypowsybl")
    except ImportError:
        raise InputError(f"CGMES and PSS/E are read through pypowsybl: {_INSTALL}") from None
    if tuple(map(int, re.findall(r"\d+", module.__version__)[:2])) < _OLDEST:
        raise InputError(f"pypowsybl {module.__version__} is too old: {_INSTALL}")
    return module


def _parsed(pypowsybl: ModuleType, path: Path, what: str, options: dict[str, str]) -> Any:
    try:
        return pypowsybl.network.load(path, options)
    except pypowsybl.PyPowsyblError as error:
        reason = " ".join(str(error).replace(str(path.parent), "").split())[:400]
        raise InputError(f"pypowsybl cannot read this as {what}: {reason}") from None


def _psse(pypowsybl: ModuleType, path: Path, folder: Path) -> Loaded:
    text = read_text(path)
    sections = PsseSections(text, path)
    copy = folder / ("case.rawx" if sections.is_json else "case.raw")
    copy.write_text(text, encoding="utf-8", errors="replace")
    network = _parsed(pypowsybl, copy, "PSS/E of revision 32, 33 or 35", {})
    sections.refuse_devices()
    shunts = network.get_shunt_compensators(attributes=["b", "voltage_level_id"])
    kv = network.get_voltage_levels()["nominal_v"].reindex(shunts["voltage_level_id"]).to_numpy()
    mvar = {name.strip(): value for name, value in (shunts["b"] * kv**2).items()}
    return Loaded(network, path.stem, sections.frequency_hz, list(sections.remarks(mvar)))


def _cgmes(pypowsybl: ModuleType, paths: list[Path], folder: Path) -> Loaded:
    index = CgmesIndex()
    for origin, copy in unpack(paths, folder):
        index.add(copy, origin)
    index.require_complete()
    network = _parsed(pypowsybl, folder, "CGMES 2.4.15 or 3.0", _CGMES_OPTIONS)
    imported = {*network.get_identifiables().index, *network.get_aliases()["alias"]}
    return Loaded(network, paths[0].stem or "network", 50.0, list(index.remarks(imported)))
