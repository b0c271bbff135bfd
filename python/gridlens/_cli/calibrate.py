"""Correct a network's records and its meters from a table with times.

--out saves the calibration, for --calibration in other commands, with its
findings, its corrections and report.html. It exits with 0 whether or not it finds
faults, and with 1 if the readings are far from fitting even when corrected.
"""

import argparse
import os

from gridlens._analysis.calibration import side_files, storage
from gridlens._analysis.calibration.overview import Overview
from gridlens._analysis.calibration.run import run as calibrated
from gridlens._cli import arguments
from gridlens._cli.saving import REPORT, Output
from gridlens._cli.terminal import Status, remark, say, status_of, warning_last
from gridlens._errors import InputError
from gridlens._network.network import circuit_of
from gridlens._report.calibration import calibration_report
from gridlens._report.verdict import Verdict

EXAMPLES = [
    "gridlens calibrate feeder.dss week.csv --out calibration",
    "gridlens calibrate feeder.dss exports --meter-map map.csv --interval 15min --out calibration",
    "gridlens track feeder.dss today.csv --calibration calibration",
]


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_network(parser)
    arguments.add_measurements(parser)
    arguments.add_output(parser, "save the calibration, and report.html, in this folder")
    arguments.add_table_options(parser)


def run(args: argparse.Namespace, output: Output) -> Status:
    network = arguments.open_network(args.network)
    _require_folder(args, output)
    table = arguments.open_table(args.measurements, args, network=network)
    outcome = calibrated(circuit_of(network), table, None)
    overview = Overview(outcome)
    if output.as_json:
        names = "snapshots", "misfit_before", "misfit_after"
        output.summary |= {"verdict": overview.grade, "notes": list(outcome.notes)}
        output.summary |= {name: getattr(outcome, name) for name in names}
        output.tables["findings"] = outcome.findings
        output.tables["corrections"] = side_files.corrections_table(outcome)
        output.warnings += overview.doubts
    if output.folder is not None:
        beside = side_files.side_files(outcome) | {REPORT: calibration_report(overview).html}
        written = storage.save(outcome, output.folder, beside)
        remark(f"wrote {', '.join(written)} in {output.folder}")
    with warning_last(overview.doubts):
        say(overview.text())
    return status_of(Verdict(overview.grade, overview.headline))


def _require_folder(args: argparse.Namespace, output: Output) -> None:
    """Refuses now what would otherwise be refused after a long run."""
    is_file = os.path.isfile  # which, unlike Path's, is false for a name that cannot be looked up
    if output.folder is not None and is_file(output.folder):
        raise InputError("it is a file, and --out takes a folder", file=output.folder)
    inputs = [*args.measurements, args.meter_map, args.network if is_file(args.network) else None]
    output.require_apart([*storage.FILES, *side_files.FILES, REPORT], inputs)
