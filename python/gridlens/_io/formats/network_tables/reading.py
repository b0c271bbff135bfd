"""From a network's tables to its model, with all of their problems reported together."""

import math
from collections.abc import Iterator, Mapping

from gridlens._errors import InputError
from gridlens._io.formats.network_tables.records import BUILDERS, plain
from gridlens._io.formats.network_tables.rows import Reader, Row
from gridlens._io.formats.network_tables.schema import COUNTERS, FORMAT, TABLES
from gridlens._io.formats.versions import VERSION
from gridlens._io.problems import LISTED, Fault, quoted, refuse_faults, suggestion
from gridlens._io.tables.sheet import Sheet, heading_key
from gridlens._network import elements as el
from gridlens._network.model import Model
from gridlens._network.records import Records

_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "remote_bus")


def from_tables(sheets: Mapping[str, Sheet]) -> Model:
    reader = Reader(sheets, _check_header(sheets["network"]))
    (header,) = reader.rows("network")
    if not header.valid:
        refuse_faults(reader.faults, len(reader.faults))
    given = header.values
    try:
        settings = (given[name] for name in ("balanced", "base_mva", "frequency_hz"))
        model = Model(given.get("name", ""), *settings)
    except InputError as error:
        raise header.place.error(error.problem, header.line) from None
    assembly = _Assembly(model, reader.faults)
    for row in reader.rows("buses"):
        assembly.add_bus(row)
    _drop_total(model)
    for table in BUILDERS:
        for rows in _elements(table, reader.rows(table)):
            assembly.add(table, rows)
    rank = {sheets[name].place: k for k, name in enumerate(TABLES) if name in sheets}
    faults = sorted(reader.faults, key=lambda fault: (rank[fault.place], fault.row or 0))
    refuse_faults(faults, len(faults))
    in_order = sorted(model.elements.items(), key=lambda item: assembly.order[item[0]])
    model.elements = Records(dict(in_order))
    return model


def _check_header(sheet: Sheet) -> str | None:
    """Check the network table's format and version, and return its decimal mark, if stated."""
    if len(sheet.rows) != 1:
        raise sheet.place.error("this table has one row beneath its header")
    cells = {heading_key(name): str(column.iloc[0]) for name, column in sheet.cells.items()}
    line, version = int(sheet.rows[0]), cells.get("version", "")
    if cells.get("format", "").lower() != FORMAT:
        raise sheet.place.error(f"expected {FORMAT}", line, "format")
    if version.replace(",", ".").partition(".")[0] not in map(str, range(1, VERSION + 1)):
        problem = (
            f"this gridlens reads up to version {VERSION}, not {quoted(version)}; upgrade gridlens"
        )
        raise sheet.place.error(problem, line, "version")
    if cells.get("decimal", "") not in ("", ".", ","):
        raise sheet.place.error("expected '.' or ','", line, "decimal")
    return cells.get("decimal") or None


def _drop_total(model: Model) -> None:
    """Drop a last bus named Total if its base_kv is the sum of the others: a row of totals."""
    bases = [bus.base_kv for bus in model.buses.values()]
    last = ["", *model.buses][-1]
    if last == "total" and len(bases) > 2 and 0 < bases[-1] == round(sum(bases[:-1]), 9):
        model.buses.popitem()


def _elements(table: str, rows: list[Row]) -> Iterator[list[Row]]:
    """Each element's rows, with its class put before a name that has none."""
    groups: dict[object, list[Row]] = {}
    for row in rows:
        for column, prefix in (("name", TABLES[table].prefix), ("transformer", "transformer")):
            if "." not in row.values.get(column, "."):
                row.values[column] = f"{prefix}.{row.values[column]}"
        key = row.values.get("name", "").lower() if table in COUNTERS else row.line
        groups.setdefault(key, []).append(row)
    for group in groups.values():
        yield sorted(group, key=lambda row: row.values.get(COUNTERS.get(table, ""), 1))


class _Assembly:
    def __init__(self, model: Model, faults: list[Fault]) -> None:
        self._model, self._faults = model, faults
        self._failed: set[str] = set()  # rows that refer to these are not reported again
        self._hints = 0
        self.order: dict[str, float] = {}

    def add_bus(self, row: Row) -> None:
        try:
            if row.valid:
                self._model.add_bus(el.Bus(**plain(el.Bus, row.values)))
                return self._model.set_label(
                    f"bus.{row.values['name']}", row.values.get("label", "")
                )
        except InputError as error:
            self._faults.append(row.fault(error.problem))
        return self._failed.add(row.values.get("name", "").lower())

    def add(self, table: str, rows: list[Row]) -> None:
        first = rows[0]
        key = first.values.get("name", "").lower()
        usable = [self._check_references(row) and row.valid for row in rows]
        try:
            if all(usable):
                counts = [row.values.get(COUNTERS.get(table, ""), 1) for row in rows]
                if counts != list(range(1, len(rows) + 1)):
                    problem = f"the rows of {first.values['name']} must count from 1, each once"
                    raise InputError(problem, column=COUNTERS[table])
                self._model.add(BUILDERS[table](self._model, *(row.values for row in rows)))
                self._model.set_label(key, first.values.get("label", ""))
                after = self.order.get(first.values.get("transformer", "").lower(), -math.inf)
                self.order[key] = max(first.values.get("order", math.inf), after)
                return
        except InputError as error:
            self._faults.append(first.fault(error.problem, error.column))
        self._failed.add(key)

    def _check_references(self, row: Row) -> bool:
        """Whether the buses and the transformer that a row names are there."""
        found = True
        for column in (*_BUS_COLUMNS, "transformer"):
            known = self._model.elements if column == "transformer" else self._model.buses
            name = row.values.get(column)
            if name is None or name.lower() in known:
                continue
            found = False
            if name.lower() not in self._failed:
                self._hints += 1
                advice = suggestion(name, known) if self._hints <= LISTED else ""
                noun = column.rpartition("_")[2]
                self._faults.append(row.fault(f"there is no {noun} {quoted(name)}{advice}", column))
        return found
