"""The arguments that several commands take."""

import argparse
import os
from dataclasses import fields
from pathlib import Path
from typing import cast, get_args

from gridlens import cases
from gridlens._cli.terminal import remark
from gridlens._engine.options import EstimatorOptions, Unmetered
from gridlens._errors import InputError
from gridlens._estimation.violations import OperatingLimits
from gridlens._io.networks import read_network
from gridlens._measurements.exports.account import Account
from gridlens._measurements.reading import table_for
from gridlens._measurements.sources import TableOptions
from gridlens._measurements.table import Table
from gridlens._network.network import Network, circuit_of

FILE_OPTIONS = ("sheet", "decimal", "day_first", "time_zone", "serial_dates", "encoding")


def add_network(parser: argparse.ArgumentParser) -> None:
    known = ", ".join(cases.names())
    text = f"a .dss, .m, .raw, .rawx, .zip, .json or .xlsx file, a folder, or {known}"
    parser.add_argument("network", metavar="NETWORK", help=text)


def open_network(name: str) -> Network:
    if name.lower() in cases.names():
        return cases.load(name)
    if not Path(name).suffix and not os.path.exists(name):  # noqa: PTH110
        known = ", ".join(cases.names())
        raise InputError(f"'{name}' is neither a network's file or folder nor one of {known}")
    return read_network(name)


def add_measurements(parser: argparse.ArgumentParser) -> None:
    text = (
        "a measurement table, or exports with --meter-map; several files and folders may be given"
    )
    parser.add_argument("measurements", metavar="MEASUREMENTS", nargs="+", help=text)


def add_table_options(parser: argparse.ArgumentParser) -> None:
    text = "a table of what each meter measures, for a historian's or smart meters' export"
    parser.add_argument("--meter-map", metavar="MAP", help=text)
    text = "make a snapshot of each meter's mean over each such time, as in 15min"
    parser.add_argument("--interval", metavar="LENGTH", help=text)
    text = "a quality flag that means good, where the export leaves that open; may be repeated"
    parser.add_argument("--good-quality", action="append", metavar="FLAG", help=text)
    add_file_options(parser)


def add_file_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the table's decimal mark, '.' or ',', where its numbers leave that open",
    )
    parser.add_argument(
        "--day-first",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/2024 is in February, where the table's dates leave that open",
    )
    parser.add_argument("--sheet", metavar="NAME", help="the workbook's sheet of readings")
    text = "the zone of times that have no offset, such as Europe/Lisbon"
    parser.add_argument("--time-zone", metavar="ZONE", help=text)
    text = "whether times such as 45292.5 are a spreadsheet's dates, where that is open"
    parser.add_argument("--serial-dates", action=argparse.BooleanOptionalAction, help=text)
    text = "the code page of a table that is not Unicode, such as cp1251"
    parser.add_argument("--encoding", metavar="NAME", help=text)


def table_options(args: argparse.Namespace) -> TableOptions:
    return cast(TableOptions, {name: getattr(args, name) for name in TableOptions.__annotations__})


def open_table(
    paths: str | list[str],
    args: argparse.Namespace,
    *,
    plan: bool = False,
    network: Network | None = None,
) -> Table:
    """Says what was read of an export, unless a warning does."""
    options, account = table_options(args), Account()
    if paths is getattr(args, "forecasts", None):  # these options are the readings'
        options["meter_map"] = options["sheet"] = options["interval"] = None
    source = paths[0] if isinstance(paths, list) and len(paths) == 1 else paths
    circuit = None if network is None else circuit_of(network)
    table = table_for(circuit, source, plan=plan, account=account, **options)
    if account.headline and not account.has_remarks:
        remark(account.headline)
    return table


def add_limit_options(parser: argparse.ArgumentParser, *, relaxing: bool) -> None:
    parser.add_argument(
        "--limits",
        choices=["centred", "exact"],
        default="centred",
        help="take limits as a prior (default), or find the exact bounded optimum",
    )
    parser.add_argument(
        "--relax-limits",
        action=argparse.BooleanOptionalAction,
        default=relaxing,
        help=f"widen limits while the readings demand it (default {'on' if relaxing else 'off'})",
    )


def limit_options(args: argparse.Namespace) -> EstimatorOptions:
    return {"limits": args.limits, "relax_limits": args.relax_limits}


def add_operating_limits(parser: argparse.ArgumentParser) -> None:
    usual = OperatingLimits()
    for name, metavar, text in (
        ("low_pu", "PU", "a voltage below this is out of range"),
        ("high_pu", "PU", "a voltage above this is out of range"),
        ("max_loading_percent", "PERCENT", "a branch above this share of its rating is overloaded"),
    ):
        flag, default = "--" + name.replace("_", "-"), getattr(usual, name)
        text += f" (default {default:g})"
        parser.add_argument(flag, type=float, default=default, metavar=metavar, help=text)


def operating_limits(args: argparse.Namespace) -> OperatingLimits:
    names = (field.name for field in fields(OperatingLimits))
    return OperatingLimits(**{name: getattr(args, name) for name in names if name in args})


def add_unmetered(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--unmetered",
        choices=get_args(Unmetered),
        default="unknown",
        help="leave loads with no reading to the other readings (default), or use their ratings",
    )


def add_tap_options(parser: argparse.ArgumentParser) -> None:
    for name, what in (("taps", "regulator's tap"), ("capacitors", "capacitor's steps")):
        text = f"'estimate' for every {what}, names with commas between, or 'hold'. By default "
        text += (
            "those are estimated that a calibration saw move" if name == "taps" else "all are held"
        )
        parser.add_argument(f"--{name}", type=_selection, metavar="WHICH", help=text)
    text = "take regulators to be within their bands, as evidence for their taps"
    parser.add_argument("--set-points", action="store_true", help=text)


def _selection(text: str) -> str | list[str]:
    return text if text in ("hold", "estimate") else text.split(",")


def add_seed(parser: argparse.ArgumentParser) -> None:
    text = "the same seed gives the same noise (default 0)"
    parser.add_argument("--seed", type=int, default=0, metavar="N", help=text)


def add_output(
    parser: argparse.ArgumentParser,
    written: str = "write the tables as CSV, and report.html, in this folder",
) -> None:
    text = "print the summary and the tables, or the error, as one JSON object"
    parser.add_argument("--json", action="store_true", help=text)
    parser.add_argument("--out", type=_folder, metavar="DIR", help=written)


def _folder(text: str) -> Path:
    if not text or Path(text).suffix.lower() in (".csv", ".html"):
        raise argparse.ArgumentTypeError(f"expected a folder's name, not {text!r}")
    return Path(text)
