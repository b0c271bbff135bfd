"""Finding a network's tables in a folder or a workbook, and putting them there."""

from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path

import pandas as pd

from gridlens._errors import InputError, shortlist, warn
from gridlens._io.atomic import write_bytes, write_files
from gridlens._io.formats.network_tables.reading import from_tables
from gridlens._io.formats.network_tables.schema import TABLES, TEXT_COLUMNS
from gridlens._io.problems import quoted, suggestion
from gridlens._io.tables.csv_writing import csv_file_text
from gridlens._io.tables.delimited import read_sheet
from gridlens._io.tables.sheet import Sheet, without_totals
from gridlens._io.tables.table_files import TableFile
from gridlens._network.model import Model

_IGNORED_PREFIXES = ("reading", "measurement", "meter", "note", ".", "~")


def read_folder(folder: Path) -> Model:
    return _model(_csv_files(folder), lambda name, keys: read_sheet(folder / name, keys), folder)


def read_workbook(path: Path) -> Model:
    book = TableFile(path).book
    if book is None:
        problem = "this is not an .xlsx workbook, or it has a password"
        raise InputError(problem if path.exists() else "there is no such file", file=path)
    return _model(book.names, book.read, path)


def holds_network(folder: Path) -> bool:
    return folder.is_dir() and "network" in map(_table_of, _csv_files(folder))


def write_tables(path: Path, tables: Mapping[str, pd.DataFrame]) -> None:
    """Write a workbook if the name ends in .xlsx, or else a folder, replacing earlier tables."""
    filled = {name: frame for name, frame in tables.items() if len(frame)}
    if path.suffix.lower() == ".xlsx" and not path.is_dir():
        from gridlens._io.tables.workbook_writing import workbook_bytes  # openpyxl is slow to load

        return write_bytes(path, workbook_bytes(filled, TEXT_COLUMNS))
    found = {_table_of(name): name for name in (_csv_files(path) if path.is_dir() else ())}
    if "network" not in found and (taken := [found[name] for name in tables if name in found]):
        problem = f"it has {shortlist(taken)} but is no network's folder; choose another"
        raise InputError(problem, file=path)
    names = {
        name: found.get(name, f"{name}.csv") for name in tables if name in filled or name in found
    }
    # With a byte-order mark, Excel opens the files as UTF-8.
    return write_files(path, {file: csv_file_text(tables[n]) for n, file in names.items()})


def _csv_files(folder: Path) -> list[str]:
    try:
        return sorted(path.name for path in folder.iterdir() if path.suffix.lower() == ".csv")
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}", file=folder) from None


def _table_of(name: str) -> str:
    return name.lower().removesuffix(".csv").strip()


def _model(
    names: Iterable[str], read: Callable[[str, Collection[str]], Sheet], path: Path
) -> Model:
    found: dict[str, str] = {}
    others = []
    for name in names:
        table = _table_of(name)
        if table in TABLES and found.setdefault(table, name) != name:
            raise InputError(f"{quoted(found[table])} and {quoted(name)} are one table", file=path)
        if table not in TABLES and not table.startswith(_IGNORED_PREFIXES):
            others.append(name)
    for name in others:
        if advice := suggestion(_table_of(name), TABLES.keys() - found.keys(), 0.75):
            raise InputError(f"{quoted(name)} is not one of a network's tables{advice}", file=path)
    for table in ("network", "buses"):
        if table not in found:
            problem = f"it has no table '{table}'; gridlens convert template makes one to fill in"
            raise InputError(problem, file=path)
    if others:
        text = f"{path}: not read, as a network has no such table: {shortlist(map(quoted, others))}"
        warn(text)
    sheets = {table: read(name, TABLES[table].columns) for table, name in found.items()}
    # A bus named Total would look like a row of totals, so that table is checked later.
    return from_tables({n: s if n == "buses" else without_totals(s) for n, s in sheets.items()})
