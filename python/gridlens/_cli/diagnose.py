"""Find what is wrong with the readings or with the network, at one time or many.

It exits with 0 if the readings that are left fit, whether or not any was wrong,
and with 1 if they do not fit their stated sigmas, or a snapshot has no estimate.
"""

import argparse
from typing import get_args

from gridlens._analysis.diagnosis.diagnosis import diagnose
from gridlens._cli import arguments
from gridlens._cli.saving import Output
from gridlens._cli.terminal import (
    Status,
    range_lines,
    say,
    show_listing,
    warning_last,
    without_warnings,
)
from gridlens._engine.options import Unmetered
from gridlens._report.highlights import READING_ERROR, SWITCH_ERROR, TAP_ERROR, first_of, timed
from gridlens._report.verdict import facts

EXAMPLES = [
    "gridlens diagnose IEEE123Master.dss meters.csv",
    "gridlens diagnose case118.m meters.csv --out results",
    "gridlens diagnose ieee30 meters.csv --test residual --threshold 3",
]

_FINDINGS = ["explained", "bad_measurements", "wrong_switches", "wrong_taps", "ambiguous"]
_FINDINGS += ["unmetered_loads", "wrong_impedances", "sigma_scale"]
_ERROR_TABLES = ("errors", "switch_errors", "tap_errors")
_MOST_IN_TIME = 20  # rows of each that are printed for a table with many times


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_network(parser)
    arguments.add_measurements(parser)
    arguments.add_output(parser)
    arguments.add_operating_limits(parser)
    parser.add_argument(
        "--test",
        choices=["geometric", "residual"],
        default="geometric",
        help="name the errors together (default), or remove the largest residual in turn",
    )
    text = "the normalized residual that makes a suspect (default: grows with the table)"
    parser.add_argument("--threshold", type=float, metavar="X", help=text)
    text = "leave out at most this many readings (default 100)"
    parser.add_argument("--max-errors", type=int, default=100, metavar="N", help=text)
    text = "take every switch's status as right"
    parser.add_argument("--no-topology", action="store_false", dest="topology", help=text)
    text = "leave loads with no reading to the other readings, or use their ratings"
    text += " (default: the ratings only where readings with a time need them)"
    parser.add_argument("--unmetered", choices=get_args(Unmetered), help=text)
    arguments.add_table_options(parser)


def run(args: argparse.Namespace, output: Output) -> Status:
    network = arguments.open_network(args.network)
    table = arguments.open_table(args.measurements, args, network=network)
    with without_warnings():
        found = diagnose(
            network,
            table,
            test=args.test,
            threshold=args.threshold,
            max_errors=args.max_errors,
            topology=args.topology,
            unmetered=args.unmetered,
        )
    formats = READING_ERROR | {"cosine_without": ".4f"}
    check = output.save_state(
        found, found.measurements, read_from=[*args.measurements, args.meter_map]
    )
    if output.as_json:
        output.summary |= {name: getattr(found, name) for name in _FINDINGS}
        output.tables |= {name: getattr(found, name) for name in _ERROR_TABLES}
        if "time" in found.errors:
            output.summary["time"] = found.result.measurements["time"].iloc[0]
    with warning_last(found.result.warnings):
        say("\n".join([found.summary(), *range_lines(check), *facts(found.result)]))
        for title, rows, columns in (
            ("Statuses corrected", found.switch_errors, SWITCH_ERROR),
            ("Taps corrected", found.tap_errors, TAP_ERROR),
            ("Readings left out", found.errors, formats),
        ):
            most = _MOST_IN_TIME if "time" in rows else len(rows)
            show_listing(first_of(title, rows, timed(rows, columns), most))
    return Status.DONE if found.explained else Status.UNTRUSTWORTHY
