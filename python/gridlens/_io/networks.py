"""Reading a network from any supported file, and writing gridlens's own."""

from collections.abc import Callable, Mapping
from os import PathLike
from os.path import isdir  # which, unlike Path's, is false for a name that cannot be looked up
from pathlib import Path
from typing import Any

from gridlens._errors import InputError
from gridlens._io.atomic import write_text
from gridlens._io.formats import foreign, native_json
from gridlens._io.formats.matpower import read_matpower
from gridlens._io.formats.network_tables import files
from gridlens._io.formats.network_tables.writing import to_tables
from gridlens._io.json_text import read_json
from gridlens._network.model import Model
from gridlens._network.network import Network, circuit_of, model_of, network_of


def read_network(
    path: str | PathLike[str] | Mapping[Any, Any],
    *,
    balanced: bool | None = None,
    frequency_hz: float | None = None,
) -> Network:
    """Read an OpenDSS script (.dss), a MATPOWER case (.m), JSON, or tables (.xlsx or a folder).

    JSON is gridlens's, pandapower's or power-grid-model's. In place of a path, give a pandapower
    network or power-grid-model's arrays. `balanced` and `frequency_hz` are for the last, whose data
    says neither.
    """
    if isinstance(path, Mapping):
        network = network_of(foreign.network_model(path, balanced, frequency_hz))
        circuit_of(network)
        return network
    file = Path(path)
    reader = files.read_folder if isdir(path) else _READERS.get(file.suffix.lower())  # noqa: PTH112
    if reader is None:
        suffixes = ", ".join(_READERS)
        problem = f"a network is a folder, or a file whose name ends in one of {suffixes}"
        raise InputError(problem, file=path)
    try:
        if reader is _read_json:
            network = network_of(_read_json(file, balanced, frequency_hz))
        else:
            foreign.refuse_options(balanced, frequency_hz)
            network = network_of(reader(file))
        circuit_of(network)  # compiled now, so that a fault is reported with the file's name
    except InputError as error:
        if error.file is not None:
            raise
        raise InputError(error.problem, file=path, row=error.row, column=error.column) from None
    return network


def write_network(network: Network, path: str | PathLike[str]) -> None:
    """Save a network as .json, .xlsx or a folder of CSV tables, to be read back without loss."""
    if not isinstance(network, Network):
        raise InputError(f"expected a Network to write, not {type(network).__name__}")
    suffix = "" if isdir(path) else Path(path).suffix.lower()  # noqa: PTH112
    if suffix not in (".json", ".xlsx", ""):
        problem = "the name must end in .json or .xlsx, or be a folder's, with no dot if it is new"
        raise InputError(problem, file=path)
    circuit_of(network)  # what does not compile could not be read back
    model = model_of(network)
    if suffix == ".json":
        write_text(path, native_json.to_json(model))
    else:
        files.write_tables(Path(path), to_tables(model))


def _read_opendss(path: Path) -> Model:
    from gridlens._io.formats.opendss import read_opendss  # the engine is slow to load

    return read_opendss(path)


def _read_json(
    path: Path, balanced: bool | None = None, frequency_hz: float | None = None
) -> Model:
    document = read_json(path)
    if not native_json.is_native(document):
        return foreign.network_model(document, balanced, frequency_hz)
    foreign.refuse_options(balanced, frequency_hz)
    return native_json.from_json(document)


_READERS: dict[str, Callable[[Path], Model]] = {
    ".dss": _read_opendss,
    ".m": read_matpower,
    ".json": _read_json,
    ".xlsx": files.read_workbook,
}
