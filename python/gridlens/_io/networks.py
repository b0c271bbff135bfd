"""Reading a network from any supported file, and writing gridlens's own."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from os.path import isdir  # which, unlike Path's, is false for a name that cannot be looked up
from pathlib import Path
from typing import Any, Protocol

from gridlens._errors import InputError, placed_in, warn
from gridlens._io.atomic import write_text
from gridlens._io.formats import foreign, native_json, powsybl
from gridlens._io.formats.matpower import read_matpower
from gridlens._io.formats.network_tables import files
from gridlens._io.formats.network_tables.writing import to_tables
from gridlens._io.formats.opendss_text import looks_like_opendss
from gridlens._io.formats.pandapower import workbook
from gridlens._io.json_text import read_json
from gridlens._network.model import Model
from gridlens._network.network import Network, circuit_of, model_of, network_of

_Path = str | PathLike[str]
_SUFFIXES = {".dss": "opendss", ".m": "matpower", ".json": "json", ".xlsx": "tables"}
FORMATS = (*_SUFFIXES.values(), powsybl.CGMES, powsybl.PSSE)


class _PowsyblNetwork(Protocol):
    def get_voltage_levels(self) -> Any: ...


def read_network(
    path: _Path | Sequence[_Path] | Mapping[Any, Any] | _PowsyblNetwork,
    format: str | None = None,
    *,
    balanced: bool | None = None,
    frequency_hz: float | None = None,
) -> Network:
    """Read OpenDSS (.dss), MATPOWER (.m), CGMES, PSS/E (.raw, .rawx), JSON, or tables.

    CGMES is a zip, a folder or a list of them, and tables are an .xlsx workbook or a folder. JSON
    is gridlens's, pandapower's or power-grid-model's. For a file of another name, `format` is one
    of "opendss", "matpower", "cgmes", "psse", "json" and "tables".

    In place of a path, give a network of pandapower or pypowsybl, or power-grid-model's arrays.
    `balanced` is for pandapower and power-grid-model, and `frequency_hz` for the last.
    """
    source: Any = path
    with placed_in(source):
        if not (isinstance(source, Mapping) or powsybl.is_network(source)):
            format = _format_of(source, format)
        elif format is not None:
            raise InputError("format is only for files")
        model, remarks = _read_model(source, format, balanced, frequency_hz)
        network = network_of(model)
        circuit_of(network)  # compiled now, so that a fault is reported with the file's name
    warn(*remarks)
    return network


def _read_model(
    source: Any, name: str | None, balanced: bool | None, frequency_hz: float | None
) -> tuple[Model, Sequence[str]]:
    """The model, and remarks on what it leaves out."""
    if name == "json":
        source = read_json(Path(source))
        if not native_json.is_native(source):
            return foreign.network_model(source, balanced, frequency_hz)
    elif name == "tables" and workbook.is_workbook(source):
        return foreign.network_model(workbook.read_workbook(source), balanced, frequency_hz)
    elif isinstance(source, Mapping):
        return foreign.network_model(source, balanced, frequency_hz)
    foreign.refuse_options(balanced, frequency_hz)
    if name == "json":
        return native_json.from_json(source), ()
    if name in _READERS:
        return _READERS[name](Path(source)), ()
    from gridlens._io.formats.powsybl.network import read_model

    return read_model(source, name)


def _format_of(source: Any, given: object) -> str:
    name = given.lower().replace("/", "") if isinstance(given, str) else given
    if name is not None and name not in FORMATS:
        raise InputError(f"format must be one of {', '.join(FORMATS)}, not {given!r}")
    if isinstance(source, list | tuple):
        if name not in (None, powsybl.CGMES):
            raise InputError("only CGMES is read from a list of files")
        return powsybl.CGMES
    if not isinstance(source, str | PathLike):
        raise InputError(f"expected the path of a network, not {type(source).__name__}")
    name = name or powsybl.format_of(source, (".csv",))
    name = name or ("tables" if isdir(source) else _SUFFIXES.get(Path(source).suffix.lower()))  # noqa: PTH112
    if name is None and not looks_like_opendss(Path(source)):
        suffixes = ", ".join([*_SUFFIXES, *powsybl.PSSE_SUFFIXES, *powsybl.CGMES_SUFFIXES])
        raise InputError(
            f"a network is a folder, or a file whose name ends in one of {suffixes}; "
            "for another name give its format, such as 'opendss'"
        )
    return str(name or "opendss")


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


def _read_tables(path: Path) -> Model:
    return files.read_folder(path) if isdir(path) else files.read_workbook(path)  # noqa: PTH112


_READERS: dict[str | None, Callable[[Path], Model]] = {
    "opendss": _read_opendss,
    "matpower": read_matpower,
    "tables": _read_tables,
}
