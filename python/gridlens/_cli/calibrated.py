"""A command's network and readings, with the corrections of `--calibration` if it is given."""

import argparse
from dataclasses import replace

from gridlens._analysis.calibration import storage
from gridlens._analysis.calibration.applying import calibrated_model, uncalibrated_model
from gridlens._analysis.calibration.meter_corrections import (
    MeterCorrections,
    RowCorrections,
    corrected,
)
from gridlens._cli import arguments
from gridlens._cli.saving import input_at
from gridlens._engine.options import EstimatorOptions
from gridlens._errors import InputError
from gridlens._measurements.loading import load_table
from gridlens._measurements.table import Table
from gridlens._network.network import circuit_of, model_of, network_of


def add_calibration(parser: argparse.ArgumentParser) -> None:
    text = "correct the network and the readings by what `gridlens calibrate` saved in this folder"
    parser.add_argument("--calibration", metavar="DIR", help=text)


class Inputs:
    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        self.network = self._recorded = arguments.open_network(args.network)
        self._corrections: MeterCorrections | None = None
        self._unreported_taps: tuple[str, ...] = ()
        if args.calibration is None:
            return
        if args.out is not None and input_at(args.out, [args.calibration]):
            problem = "--out would replace this calibration's report; choose another folder"
            raise InputError(problem, file=args.calibration)
        outcome, given = storage.load(args.calibration), model_of(self.network)
        try:
            self.network = network_of(calibrated_model(outcome, given))
            self._recorded = network_of(uncalibrated_model(outcome, given))
        except InputError as error:
            raise InputError(error.problem, file=args.network) from None
        self._corrections = outcome.corrections
        self._unreported_taps = outcome.unreported_taps

    def tap_options(self, *, can_estimate: bool) -> EstimatorOptions:
        """Unless `--taps` says otherwise, those that the calibration saw move are estimated."""
        args, model = self._args, model_of(self.network)
        moving = [name for name in self._unreported_taps if name.lower() in model.elements]
        taps = args.taps or (moving if moving and can_estimate else "hold")
        return {
            "taps": taps,
            "capacitors": args.capacitors or "hold",
            "set_points": args.set_points,
        }

    def readings(self) -> Table:
        table = arguments.open_table(self._args.measurements, self._args, network=self._recorded)
        if self._corrections is None:
            return table
        fixed = load_table(corrected(self._corrections, circuit_of(self._recorded), table))
        # The rows are the same, so a later error can name the user's file and row.
        return replace(
            fixed, file=table.file, rows=table.rows, sheet=table.sheet, origin=table.origin
        )

    def forecasts(self) -> Table | None:
        """They follow the loads that changed phase, and are no meter's readings."""
        if not self._args.forecasts:
            return None
        table = arguments.open_table(self._args.forecasts, self._args, plan=True)
        if self._corrections is None:
            return table
        moves = MeterCorrections(moved=self._corrections.moved)
        rows = RowCorrections(moves, circuit_of(self._recorded), table)
        return replace(table, phase=rows.phase, phase_names=rows.phase_names)
