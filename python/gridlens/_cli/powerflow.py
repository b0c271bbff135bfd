"""Solve a network's power flow, with its rated loads."""

import argparse

from gridlens._cli import arguments
from gridlens._cli.saving import Output
from gridlens._cli.terminal import Status, show_result
from gridlens._estimation.power_flow import power_flow
from gridlens._report.highlights import heaviest_loading, listing, lowest_voltages

EXAMPLES = [
    "gridlens powerflow ieee30 --reactive-limits",
    "gridlens powerflow IEEE123Master.dss --regulators --out results",
]


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_network(parser)
    arguments.add_output(parser)
    arguments.add_operating_limits(parser)
    text = "let a generator's voltage go when it reaches a reactive limit"
    parser.add_argument("--reactive-limits", action="store_true", help=text)
    text = "move each regulator's tap until its voltage is within its band"
    parser.add_argument("--regulators", action="store_true", help=text)


def run(args: argparse.Namespace, output: Output) -> Status:
    network = arguments.open_network(args.network)
    result = power_flow(network, reactive_limits=args.reactive_limits, regulators=args.regulators)
    check = output.save_state(result)
    listings = [lowest_voltages(result, 5), heaviest_loading(result, 5)]
    if args.regulators:
        output.tables["taps"] = result.taps
        listings.append(listing("Taps", result.taps, {"element": "", "phase": "", "position": "g"}))
    return show_result(result, check, *listings)
