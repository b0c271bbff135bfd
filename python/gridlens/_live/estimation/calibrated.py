"""A feeder's network and windows, with the corrections of its saved calibration if it has one."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from gridlens._analysis.calibration.applying import calibrated_model, uncalibrated_model
from gridlens._analysis.calibration.meter_corrections import MeterCorrections, RowCorrections
from gridlens._analysis.calibration.storage import load
from gridlens._errors import InputError, shortlist
from gridlens._live.config import FeederSettings
from gridlens._live.estimation.windows import Window
from gridlens._measurements.columns import NAMING_COLUMNS
from gridlens._measurements.kinds import Kind
from gridlens._measurements.loading import load_table
from gridlens._network.network import circuit_of, model_of, network_of

_log = logging.getLogger(__name__)


class CalibratedFeeder:
    """Meters name phases as `recorded` does, and `network` is the one to estimate on."""

    def __init__(self, feeder: FeederSettings) -> None:
        self._name = feeder.name
        self.recorded = self.network = feeder.open_network()
        self._corrections: MeterCorrections | None = None
        self._given_rows: pd.DataFrame | None = None
        if feeder.calibration is not None:
            outcome, model = load(feeder.calibration), model_of(self.network)
            try:
                self.network = network_of(calibrated_model(outcome, model))
                self.recorded = network_of(uncalibrated_model(outcome, model))
            except InputError as error:
                problem = f"feeder {feeder.name}: {error.problem}"
                raise InputError(problem, file=feeder.calibration) from None
            self._corrections = outcome.corrections

    def corrected(self, window: Window) -> Window:
        """The same rows in the same order, for `network`."""
        if self._corrections is None:
            return window
        if self._given_rows is not window.rows:
            self._match(self._corrections, window.rows)
        values, sigmas = self._by_row.values(window.values), self._by_row.sigmas(window.sigmas)
        return replace(window, rows=self._rows, values=values, sigmas=sigmas)

    def _match(self, corrections: MeterCorrections, rows: pd.DataFrame) -> None:
        table = load_table(rows[NAMING_COLUMNS], plan=True)
        by_row = self._by_row = RowCorrections(corrections, circuit_of(self.recorded), table)
        self._rows = rows.assign(phase=np.array(by_row.phase_names, dtype=object)[by_row.phase])
        self._given_rows = rows
        unknown = (by_row.match < 0) & table.each(Kind.is_analog)
        remarks = {
            "are not in the calibration, and keep their values": unknown,
            "never moved while they were calibrated, and are not used": by_row.unusable,
        }
        for remark, which in remarks.items():
            if which.any():
                _log.warning("%s: channels %s %s", self._name, shortlist(rows["id"][which]), remark)
