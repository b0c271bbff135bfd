"""Follow a network through a table with times, giving its unmetered loads limits.

A snapshot that fails is marked, and the others go on. It exits with 1 only if no
snapshot has a usable estimate.
"""

import argparse

from gridlens._cli import arguments
from gridlens._cli.calibrated import Inputs, add_calibration
from gridlens._cli.saving import Output
from gridlens._cli.terminal import Status, show_series, without_warnings
from gridlens._estimation.tracking.tracker import track
from gridlens._report.series_summary import lowest_voltages_in_time

EXAMPLES = [
    "gridlens track feeder.dss day.csv --out results",
    "gridlens track feeder.dss scada.csv ami.csv --meter-map map.csv --interval 15min",
    "gridlens track feeder.dss day.csv --forecasts loads.csv --spread 0.15",
]


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_network(parser)
    arguments.add_measurements(parser)
    arguments.add_output(parser)
    arguments.add_operating_limits(parser)
    parser.add_argument(
        "--rule",
        choices=["scaled", "previous"],
        default="scaled",
        help="put limits about ratings scaled to the feeder head (default), or the last estimate",
    )
    text = "the least width of a load's limits, as a share of its scaled rating (default 0.3)"
    parser.add_argument("--spread", type=float, default=0.3, metavar="SHARE", help=text)
    text = "a CSV file of powers by load and time, to use in place of ratings"
    parser.add_argument("--forecasts", metavar="FILE", help=text)
    text = "take priors on the loads and the source's voltage from earlier snapshots"
    parser.add_argument("--memory", action="store_true", help=text)
    arguments.add_limit_options(parser, relaxing=True)
    arguments.add_tap_options(parser)
    add_calibration(parser)
    arguments.add_table_options(parser)


def run(args: argparse.Namespace, output: Output) -> Status:
    inputs = Inputs(args)
    network, table = inputs.network, inputs.readings()
    forecasts = inputs.forecasts()
    options = inputs.tap_options(can_estimate=not args.memory) | arguments.limit_options(args)
    with without_warnings():
        series = track(
            network,
            table,
            rule=args.rule,
            spread=args.spread,
            forecasts=forecasts,
            memory=args.memory,
            **options,
        )
    check = output.save_series(
        series, read_from=[*args.measurements, args.meter_map, args.forecasts]
    )
    return show_series(series, check, lowest_voltages_in_time(series, 5))
