"""The public reader of measurement tables."""

import os
from collections.abc import Mapping
from typing import Any, Unpack

import pandas as pd

from gridlens._io.formats import foreign
from gridlens._measurements.binding import bind
from gridlens._measurements.meter_map import Meters
from gridlens._measurements.placing import Placer
from gridlens._measurements.settings import apply_settings
from gridlens._measurements.sources import TableOptions
from gridlens._measurements.table import Table, load_table
from gridlens._network.circuit import Circuit
from gridlens._network.network import Network, circuit_of

Measurements = pd.DataFrame | str | os.PathLike[str] | Mapping[Any, Any]


def read_measurements(
    source: Measurements,
    network: Network | None = None,
    *,
    meter_map: Meters | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    time_zone: str | None = None,
    serial_dates: bool | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a measurement table from CSV, Excel, Parquet or a DataFrame, and check it on `network`.

    pandapower's and power-grid-model's data, in memory or as JSON, give their sensors.
    `meter_map` says what each meter measures, for readings with a column a meter.
    The other options settle what a file does not say: which `sheet` of a workbook, the `decimal`
    mark, whether dates have the `day_first`, their `time_zone`, whether numbers are a
    spreadsheet's `serial_dates`, and the `encoding` of text that is not Unicode.
    All of the table's problems are reported together, by row, in one InputError.
    """
    circuit = None if network is None else circuit_of(network)
    table = table_for(
        circuit,
        source,
        meter_map=meter_map,
        sheet=sheet,
        decimal=decimal,
        day_first=day_first,
        time_zone=time_zone,
        serial_dates=serial_dates,
        encoding=encoding,
    )
    if circuit is not None:
        rows = bind(circuit, table).settings
        apply_settings(circuit.model, table, rows, table.value[rows])
    return table.frame


def table_for(
    circuit: Circuit | None,
    source: Measurements | Table,
    *,
    plan: bool = False,
    **options: Unpack[TableOptions],
) -> Table:
    """As `load_table`, but a refusal also lists the rows that `circuit` has no place for."""
    if circuit is None:
        return load_table(source, plan=plan, **options)
    if foreign.holds_sensors(source):
        source = foreign.measurement_table(source, circuit.model.balanced)
    return load_table(source, plan=plan, further=lambda t: Placer(circuit, t).problems, **options)
