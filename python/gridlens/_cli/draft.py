"""Draft a meter map from exports and a network, with every guess marked for review.

Check each row and empty its `review` cell. Then give the file as --meter-map.
"""

import argparse
import os
from pathlib import Path

from gridlens._cli import arguments
from gridlens._cli.saving import Output
from gridlens._cli.terminal import Status, remark
from gridlens._errors import InputError
from gridlens._io.tables.table_files import write_table
from gridlens._measurements.drafting.draft import draft_meter_map

EXAMPLES = [
    "gridlens map feeder.dss scada.csv ami.csv --out map.csv",
    "gridlens map feeder.dss telemetry --out map.xlsx",
]


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_network(parser)
    parser.add_argument("exports", metavar="EXPORT", nargs="+", help="files and folders")
    text = "the .csv or .xlsx file to write, which must not exist"
    parser.add_argument("--out", dest="target", type=Path, required=True, metavar="FILE", help=text)
    arguments.add_file_options(parser)


def run(args: argparse.Namespace, output: Output) -> Status:
    if os.path.lexists(args.target):
        raise InputError("it exists already, and may hold your corrections", file=args.target)
    network = arguments.open_network(args.network)
    options = {name: getattr(args, name) for name in arguments.FILE_OPTIONS}
    draft = draft_meter_map(args.exports, network, **options)
    write_table(args.target, draft, "meters")
    guessed = int(((draft["kind"] != "") & (draft["element"] != "")).sum())
    remark(
        f"wrote {len(draft):,} channels to {args.target}, {guessed:,} with a kind and an element; "
        "check each row, and empty its `review` cell"
    )
    return Status.DONE
