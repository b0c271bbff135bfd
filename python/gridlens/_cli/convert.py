"""Convert a network or a table of readings, or write a template to fill in.

A network is written as JSON, as an .xlsx workbook, or as a folder of CSV tables.
Readings are written as one clean long table: .csv, .xlsx or .parquet.
"""

import argparse
import os
from pathlib import Path

from gridlens._cli import arguments
from gridlens._cli.saving import Output
from gridlens._cli.terminal import Status, remark
from gridlens._errors import InputError
from gridlens._io.formats.network_tables.template import write_template
from gridlens._io.formats.opendss_text import looks_like_opendss
from gridlens._io.networks import write_network
from gridlens._io.tables.table_files import write_table

EXAMPLES = [
    "gridlens convert template start.xlsx",
    "gridlens convert IEEE123Master.dss feeder.xlsx",
    "gridlens convert case118.m tables",
    "gridlens convert export.csv day.parquet --meter-map map.csv --time-zone Europe/Lisbon",
]

_TABLES = {".csv", ".tsv", ".txt", ".parquet"}


def configure(parser: argparse.ArgumentParser) -> None:
    text = "a network, a built-in case, a table of readings or several, or the word template"
    parser.add_argument("sources", metavar="SOURCE", nargs="+", help=text)
    parser.add_argument("target", metavar="TARGET", type=Path, help="the file or folder to write")
    text = "take the readings out of a workbook or JSON file, and not its network"
    parser.add_argument("--readings", action="store_true", help=text)
    parser.add_argument("--force", action="store_true", help="replace TARGET if it exists")
    arguments.add_table_options(parser)


def run(args: argparse.Namespace, output: Output) -> Status:
    source, target = args.sources[0], args.target
    if os.path.lexists(target) and not (target.is_dir() and not any(target.iterdir())):
        inputs = [Path(name) for name in (*args.sources, args.meter_map) if name]
        if any(path.exists() and target.exists() and path.samefile(target) for path in inputs):
            raise InputError("it is being read, so choose another name", file=target)
        if not args.force:
            raise InputError("it exists already; give --force to replace it", file=target)
    suffixes = {Path(source).suffix.lower(), target.suffix.lower()}
    if suffixes & _TABLES and looks_like_opendss(Path(source)):
        suffixes = {target.suffix.lower()}
    of_readings = args.readings or args.meter_map or args.sheet or args.interval or args.sources[1:]
    if source.lower() == "template" and not args.sources[1:]:
        if target.suffix.lower() not in ("", ".xlsx") and not target.is_dir():
            raise InputError("a template is an .xlsx workbook or a folder", file=target)
        write_template(target)
        what = "a template"
    elif of_readings or suffixes & _TABLES:
        table = arguments.open_table(args.sources, args)
        write_table(target, table.frame, "readings")
        what = f"{len(table):,} readings"
    else:
        network = arguments.open_network(source)
        write_network(network, target)
        what = f"{len(network.bus_names):,} buses and {len(network.element_names):,} elements"
    remark(f"wrote {what} to {target}")
    return Status.DONE
