"""Find the weakest buses, and how much more load the network can carry.

It starts from the estimate of MEASUREMENTS, or without them from the power flow.
It exits with 1 if there is no such state, if the estimate fails grossly, or if
the load has no nose.
"""

import argparse

import numpy as np
import pandas as pd

from gridlens._analysis.stability.curves import continuation_power_flow
from gridlens._analysis.stability.modes import modal_analysis
from gridlens._cli import arguments
from gridlens._cli.saving import Output
from gridlens._cli.terminal import Status, say, show_result, warning_last, without_warnings
from gridlens._errors import InputError
from gridlens._estimation.estimator import Estimator
from gridlens._estimation.power_flow import power_flow
from gridlens._estimation.result import Result
from gridlens._report.stability import Study, stability_page
from gridlens._report.violation_text import range_check

EXAMPLES = [
    "gridlens stability ieee30 --reactive-limits",
    "gridlens stability ieee30 --buses 14 15 18 19 20 21 22",
    "gridlens stability case118.m meters.csv --samples 200 --pickup generators --out results",
]

_SAVED_CURVES = 20  # buses


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_network(parser)
    text = "a CSV file of one snapshot's readings (default: use the power flow)"
    parser.add_argument("measurements", metavar="MEASUREMENTS", nargs="?", help=text)
    arguments.add_output(parser)
    text = "raise the loads at these buses alone"
    parser.add_argument("--buses", nargs="+", metavar="BUS", help=text)
    text = "let a generator's voltage go when it reaches a reactive limit"
    parser.add_argument("--reactive-limits", action="store_true", help=text)
    parser.add_argument(
        "--pickup",
        choices=["sources", "generators"],
        default="sources",
        help="what supplies the added load: the sources (default), or the generators with them",
    )
    text = "how many modes to find (default 5)"
    parser.add_argument("--modes", type=int, default=5, metavar="N", help=text)
    text = "put a 95%% interval on each participation factor, from this many samples of the noise"
    parser.add_argument("--samples", type=int, metavar="N", help=text)
    arguments.add_seed(parser)
    arguments.add_limit_options(parser, relaxing=False)
    arguments.add_table_options(parser)


def run(args: argparse.Namespace, output: Output) -> Status:
    if args.samples is not None and args.measurements is None:
        raise InputError("--samples needs MEASUREMENTS, since a power flow has no noise")
    with without_warnings():
        study = _study(_state(args), args)
    if output.wanted:
        output.save(_tables(study), lambda: stability_page(study), [args.measurements])
        output.describe(study.result)
        output.warnings += study.warnings()
        output.summary |= {
            "max_loading": study.curves.max_loading,
            "margin_kw": study.curves.margin_kw,
            "critical_buses": study.modes.critical_buses,
        }
    check = range_check(study.result, output.limits)
    with warning_last([text for text in study.warnings() if text not in study.result.warnings]):
        say("\n".join([*study.facts(), ""]))
        return show_result(study.result, check, study.weakest_buses(5), study.limits_met(5))


def _state(args: argparse.Namespace) -> Result:
    network = arguments.open_network(args.network)
    if args.measurements is None:
        return power_flow(network, reactive_limits=args.reactive_limits)
    table = arguments.open_table(args.measurements, args, network=network)
    return Estimator(network, table, **arguments.limit_options(args)).solve()


def _study(result: Result, args: argparse.Namespace) -> Study:
    modes = modal_analysis(result, args.modes, reactive_limits=args.reactive_limits)
    curves = continuation_power_flow(
        result, args.buses, reactive_limits=args.reactive_limits, pickup=args.pickup
    )
    if args.samples is None:
        participation = modes.participation.reset_index()
    else:
        participation = modes.intervals(args.samples, seed=args.seed)
    return Study(result, modes, participation, curves, curves.modes(1))


def _tables(study: Study) -> dict[str, pd.DataFrame]:
    values = study.modes.eigenvalues
    columns = {"mode": np.arange(len(values)) + 1, "real": values.real, "imaginary": values.imag}
    return {
        "eigenvalues": pd.DataFrame(columns),
        "participation": study.participation,
        "factors": study.modes.factors,
        "sensitivities": study.modes.sensitivities(),
        "pv_curves": study.leading_curves(_SAVED_CURVES),
        "events": study.curves.events,
    }
