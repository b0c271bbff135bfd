"""The public reader of measurement tables."""

import os
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any, Unpack

import pandas as pd

from gridlens._errors import placed_in, warn
from gridlens._io.formats import foreign, powsybl
from gridlens._measurements.accuracy import with_class_sigmas
from gridlens._measurements.binding import bind
from gridlens._measurements.exports.account import Account
from gridlens._measurements.exports.export import read_export
from gridlens._measurements.exports.export_table import Export
from gridlens._measurements.exports.plain import combined
from gridlens._measurements.loading import table_of
from gridlens._measurements.meter_map import MAP_COLUMNS, MeterMap
from gridlens._measurements.placing import placing_problems
from gridlens._measurements.settings import apply_settings
from gridlens._measurements.sources import SUFFIXES, OpenSource, Source, TableOptions, open_sources
from gridlens._measurements.table import Table
from gridlens._measurements.unread import unread_columns, unread_units
from gridlens._network.circuit import Circuit
from gridlens._network.network import Network, circuit_of

Measurements = pd.DataFrame | str | os.PathLike[str] | Mapping[Any, Any] | Sequence[Source]


def read_measurements(
    source: Measurements,
    network: Network | None = None,
    *,
    meter_map: Source | None = None,
    interval: str | timedelta | None = None,
    good_quality: str | int | Sequence[str | int] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    time_zone: str | None = None,
    serial_dates: bool | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a measurement table from CSV, Excel, Parquet or a DataFrame, and check it on `network`.

    The source may also be a folder or a list. pandapower's and power-grid-model's data, in memory
    or as JSON, give their sensors. CGMES, PSS/E and a pypowsybl network give their solved state.

    `meter_map` says what each meter measures, for a historian's or
    a meter-data system's export. With an `interval`, such as "15min", a snapshot is stamped at the
    end of one, and holds each meter's mean over it.

    The other options settle what a file does not say: which flags are of `good_quality`, which
    `sheet` of a workbook, the `decimal` mark, whether dates have the `day_first`, their
    `time_zone`, whether numbers are a spreadsheet's `serial_dates`, and the `encoding` of text
    that is not Unicode. A file's problems are reported together, by row, in one InputError.
    One GridlensWarning accounts for whatever was passed over.
    """
    circuit = None if network is None else circuit_of(network)
    options: TableOptions = {
        "meter_map": meter_map,
        "interval": interval,
        "good_quality": good_quality,
        "sheet": sheet,
        "decimal": decimal,
        "day_first": day_first,
        "time_zone": time_zone,
        "serial_dates": serial_dates,
        "encoding": encoding,
    }
    account = Account()
    read = _read(circuit, source, False, options, account)
    compact = read if isinstance(read, Export) and read.is_compact else None
    if isinstance(read, Export):
        read = read.table_to_check() if compact else read.table()
    if circuit is not None:
        rows = bind(circuit, read).settings
        apply_settings(circuit.model, read, rows, read.value[rows])
    if account.has_remarks:
        warn(str(account))
    return compact.compact_frame() if compact else read.frame


def table_for(
    circuit: Circuit | None,
    source: Measurements | Table,
    *,
    plan: bool = False,
    account: Account | None = None,
    **options: Unpack[TableOptions],
) -> Table:
    """A table from any source. A refusal also lists the rows that `circuit` has no place for.

    A `plan` needs no values or sigmas. `account` is filled in, if one is given.
    """
    if isinstance(source, Table):
        return source
    account = account or Account()
    read = _read(circuit, source, plan, options, account)
    table = read.table(plan=plan) if isinstance(read, Export) else read
    if account.has_remarks:
        warn(str(account))
    return table


def _read(
    circuit: Circuit | None, source: object, plan: bool, options: TableOptions, account: Account
) -> Table | Export:
    if foreign.holds_sensors(source):
        balanced = None if circuit is None else circuit.model.balanced
        source = foreign.measurement_table(source, balanced)
    elif (name := powsybl.format_of(source, SUFFIXES)) or powsybl.is_network(source):
        from gridlens._io.formats.powsybl.solved_state import read_state

        with placed_in(source):
            source, remarks = read_state(source, name)
        account.note(*remarks)
    sources, others = open_sources(source, options)
    account.name("the folder's {} hold no table, and are not read", others)
    mapping = options.get("meter_map")
    holder = None if mapping is None else OpenSource(mapping, options, "a meter map is")
    if holder is None and len(sources) == 1 and sources[0].has_own_map():
        holder = sources[0]
    if holder is not None:
        meter_map = MeterMap(holder.meters(MAP_COLUMNS), options.get("decimal"))
        return read_export(sources, meter_map, circuit, options, account)

    tables = [_plain(circuit, each, plan, options, account) for each in sources]
    table = tables[0]
    if len(tables) > 1 or table.energy is not None or options.get("interval") is not None:
        table = combined(tables, options, account)
    return table if plan else with_class_sigmas(table, circuit, options.get("decimal"))


def _plain(
    circuit: Circuit | None, source: OpenSource, plan: bool, options: TableOptions, account: Account
) -> Table:
    sheet = source.readings()
    table = table_of(sheet, options, plan=plan, converts=True, further=placing_problems(circuit))
    if (others := table.echo.others).shape[1]:
        given = {"phase": any(table.phase_names), "terminal": table.terminal.any()}
        account.note(
            *unread_columns(sheet, others, [name for name, filled in given.items() if filled]),
            *unread_units(sheet, others, *table.stated_kinds()),
        )
    return table
