"""Make the readings that a plan's meters would give at a network's power flow.

The measurement table goes to standard output as CSV. With --out it goes to
measurements.csv, beside the tables and the report of the true state.
"""

import argparse
import sys
from pathlib import Path

from gridlens import plans
from gridlens._cli import arguments
from gridlens._cli.saving import Output
from gridlens._cli.terminal import Status
from gridlens._errors import InputError
from gridlens._estimation.power_flow import power_flow
from gridlens._estimation.result import fit_of
from gridlens._io.tables.csv_writing import csv_text
from gridlens._measurements.reading import Measurements, table_for
from gridlens._network.network import Network
from gridlens._simulation.simulator import GROSS_SIGMAS, simulate_table

EXAMPLES = [
    "gridlens simulate feeder33 hybrid > meters.csv",
    "gridlens simulate case118.m scada --seed 7 --gross-errors 2 --out study",
    "gridlens simulate IEEE123Master.dss my_plan.csv --no-noise",
]


# The plans that need only a network.
_READY = sorted(set(plans.__all__) - {"bill", "cost", "cost_curve", "for_budget", "report"})


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_network(parser)
    text = f"a CSV file of meters, or one of {', '.join(_READY)} (default full)"
    parser.add_argument("plan", metavar="PLAN", nargs="?", default="full", help=text)
    arguments.add_output(parser)
    arguments.add_seed(parser)
    parser.add_argument("--no-noise", action="store_true", help="give exact values")
    text = f"move this many readings, picked at random, by {GROSS_SIGMAS:g} sigma"
    parser.add_argument("--gross-errors", type=int, default=0, metavar="N", help=text)
    arguments.add_table_options(parser)


def run(args: argparse.Namespace, output: Output) -> Status:
    network = arguments.open_network(args.network)
    plan = _plan(args.plan, network)
    table = table_for(None, plan, plan=True, **arguments.table_options(args))
    truth = power_flow(network)
    noise = not args.no_noise
    readings = simulate_table(
        [fit_of(truth)], None, table, args.seed, noise, args.gross_errors, args.decimal
    )
    if output.wanted:
        output.save_state(truth, readings, read_from=[table.file])
    elif sys.stdout is not None:
        # As bytes, so that neither the locale nor the platform's line ending changes the table.
        sys.stdout.buffer.writelines(csv_text(readings).encode().splitlines(keepends=True))
    return Status.DONE


def _plan(name: str, network: Network) -> Measurements:
    key = name.lower().replace("-", "_")
    if key in _READY:
        ready: Measurements = getattr(plans, key)(network)
        return ready
    if not Path(name).suffix and not Path(name).exists():
        raise InputError(f"'{name}' is neither a CSV file nor one of {', '.join(_READY)}")
    return name
