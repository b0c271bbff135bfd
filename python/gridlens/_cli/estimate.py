"""Estimate a network's state from one snapshot of readings.

An estimate with warnings is still written, and exits with 0. It exits with 1 if it
would fail the chi-square test even with every sigma three times as large.
"""

import argparse

from gridlens._cli import arguments
from gridlens._cli.calibrated import Inputs, add_calibration
from gridlens._cli.saving import Output, devices
from gridlens._cli.terminal import Status, show_result, without_warnings
from gridlens._estimation.estimator import Estimator
from gridlens._report.highlights import largest_residuals, listing, lowest_voltages, pressed_limits

EXAMPLES = [
    "gridlens estimate IEEE123Master.dss meters.csv",
    "gridlens estimate case118.m meters.csv --out results",
    "gridlens estimate case118.m meters.csv --method huber --json",
    "gridlens estimate feeder.dss head.csv --unmetered ratings",
    "gridlens estimate feeder.dss ranges.csv --limits exact --relax-limits",
    "gridlens estimate feeder33 export.csv --decimal , --day-first",
    "gridlens estimate ieee34Mod1.dss meters.csv --taps estimate --capacitors capacitor.c844",
]
_DEVICE = {"element": "", "position": "g", "ratio": ".4f", "confidence": ".3f", "status": ""}


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_network(parser)
    arguments.add_measurements(parser)
    arguments.add_output(parser)
    arguments.add_operating_limits(parser)
    parser.add_argument(
        "--method",
        choices=["wls", "decoupled", "lav", "huber"],
        default="wls",
        help="least squares (default), its fast decoupled form, or one of two robust losses",
    )
    parser.add_argument(
        "--unobservable",
        choices=["raise", "mark"],
        default="raise",
        help="stop if the readings leave a bus undetermined (default), or estimate the rest",
    )
    arguments.add_unmetered(parser)
    arguments.add_limit_options(parser, relaxing=False)
    arguments.add_tap_options(parser)
    add_calibration(parser)
    arguments.add_table_options(parser)


def run(args: argparse.Namespace, output: Output) -> Status:
    inputs = Inputs(args)
    network, table = inputs.network, inputs.readings()
    options = inputs.tap_options(can_estimate=args.method != "decoupled")
    options |= arguments.limit_options(args)
    options["method"], options["unmetered"] = args.method, args.unmetered
    estimator = Estimator(network, table, unobservable=args.unobservable, **options)
    with without_warnings():
        result = estimator.solve()
    check = output.save_state(
        result, result.measurements, read_from=[*args.measurements, args.meter_map]
    )
    return show_result(
        result,
        check,
        lowest_voltages(result, 5),
        largest_residuals(result, 5),
        pressed_limits(result.limits, 5),
        *(listing(name.title(), rows, _DEVICE) for name, rows in devices(result).items()),
    )
