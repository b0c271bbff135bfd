"""A table with times as arrays, with a row for each snapshot and a column for each reading."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gridlens._analysis.calibration.guesses import Guesses
from gridlens._analysis.calibration.stuck import stuck_values
from gridlens._arrays import Flags, Floats, Ints
from gridlens._errors import InputError, counted
from gridlens._estimation.tracking.forecasts import instants
from gridlens._estimation.tracking.meters import Meters, grids
from gridlens._measurements.binding import bind
from gridlens._measurements.kinds import Kind
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit

FEWEST_SNAPSHOTS = 24
_FEWEST_VALUES = 8  # a meter with fewer says too little of itself
_THIN = 0.5  # of a full snapshot's values: one with fewer is left out
_DROPOUT = 0.1  # of a voltmeter's usual value
_POOR = 10.0  # times a meter's usual sigma, both as it is and as a share of the value
_LEAST_SIGMA_PU = 1e-5, 1e-7  # of a voltage and of anything else: an exact reading has no score
_TAP_SIGMA = 0.01  # in steps


class MeterSeries:
    """Each reading has one sigma throughout, so that one factorization describes every snapshot."""

    def __init__(self, circuit: Circuit, table: Table) -> None:
        if table.time is None:
            problem = "calibrating needs readings with times, such as a day or a week of them"
            raise InputError(problem, file=table.file, column="time")
        times, snapshot = instants(table)
        require_enough(len(times), table, "the table has")
        self.all_snapshots = len(times)
        found, meter = Meters().including(table, snapshot)
        assert found.table is not None and table.echo.time is not None
        blank = np.full(len(found), np.nan)
        self.meters = meters = replace(found.table, lower=blank, upper=blank)
        binding = bind(circuit, meters)
        self.readings, self.scale = binding.readings, binding.readings.scale
        self.is_voltmeter: Flags = meters.each(Kind.is_voltmeter)
        values, sigmas = grids(table, snapshot, meter, len(meters))
        stuck = stuck_values(meters, values, sigmas)
        self.stuck = pd.DataFrame(
            np.where(stuck[:, rows := np.flatnonzero(stuck.any(axis=0))], values[:, rows], np.nan),
            columns=rows,
        )
        """The stuck values of each meter that has any."""
        self.stuck_share = stuck[:, rows].sum(axis=0) / np.isfinite(values[:, rows]).sum(axis=0)
        last = len(values) - 1 - np.isfinite(values[::-1, rows]).argmax(axis=0)
        self.frozen = pd.Series(values[last, rows], rows)[stuck[last, rows]]
        """The value of each that was stuck when the series ended."""
        self.sigma = _root_mean_square(sigmas, np.isfinite(values))
        values[stuck] = np.nan
        self._empty_unusable(values, sigmas)
        self.kept = self._full_snapshots(values)
        """The snapshots that are used."""
        require_enough(len(self.kept), table, "most meters have values together in")
        self.values = values if len(self.kept) == len(values) else values[self.kept]
        last_row = np.zeros(len(times), dtype=np.int64)
        last_row[snapshot] = np.arange(len(table))
        self.times = pd.Index(table.echo.time.array[last_row[self.kept]])

        dated = table.time.dtype.kind == "M"
        self.hours = float(np.median(np.diff(times)) * len(times) / (3600 if dated else 1))
        """That the whole table stands for. Times that are plain numbers count as hours."""

        self.share: Floats = np.isfinite(self.values).mean(axis=0)
        """Of the snapshots, in which each meter has a value."""
        enough = self.share * len(self.values) >= _FEWEST_VALUES
        self.checked: Flags = meters.each(Kind.is_analog) & enough
        """The meters that may be named in a finding."""
        least = np.where(meters.each(Kind.of_voltage), *_LEAST_SIGMA_PU) / self.scale
        self.sigma = np.fmax(self.sigma, np.where(meters.each(Kind.is_tap), _TAP_SIGMA, least))
        self.guesses = Guesses(circuit, meters, binding, self.values, self.sigma)

    def __len__(self) -> int:
        return len(self.values)

    def as_read(self, meter: int) -> Floats:
        """A meter's values in the snapshots that are used, with those that were stuck."""
        values = self.values[:, meter]
        stuck = self.stuck[meter].to_numpy()[self.kept] if meter in self.stuck else values
        return np.where(np.isnan(stuck), values, stuck)

    def _empty_unusable(self, values: Floats, sigmas: Floats) -> None:
        """Empties dropouts, and values that their own sigma marks as poor. Settings persist."""
        some = np.linspace(0, len(values) - 1, FEWEST_SNAPSHOTS).astype(np.int64)
        usual, usual_sigma = (
            pd.DataFrame(np.abs(x[some])).median().to_numpy() for x in (values, sigmas)
        )
        volts = np.flatnonzero(self.is_voltmeter)
        values[:, volts] = np.where(
            values[:, volts] <= _DROPOUT * np.fmax(usual[volts], 0), np.nan, values[:, volts]
        )
        rows, meter = np.nonzero(sigmas > _POOR * usual_sigma)
        size = np.maximum(np.abs(values[rows, meter]), usual[meter])
        poor = (sigmas[rows, meter] * usual[meter] >= _POOR * usual_sigma[meter] * size) & (
            usual[meter] * usual_sigma[meter] > 0
        )
        values[rows[poor], meter[poor]] = np.nan
        changed = np.unique(meter[poor])
        self.sigma[changed] = _root_mean_square(sigmas[:, changed], np.isfinite(values[:, changed]))
        settings = np.flatnonzero(self.meters.each(Kind.is_setting))
        values[:, settings] = pd.DataFrame(values[:, settings]).ffill().bfill().to_numpy()

    def _full_snapshots(self, values: Floats) -> Ints:
        present = np.isfinite(values)
        count = np.count_nonzero(present & self.meters.each(Kind.is_analog), axis=1)
        full = np.sort(count)[-FEWEST_SNAPSHOTS]
        if not (voltmeters := present[:, self.is_voltmeter].any(axis=1)).any():
            problem = (
                "calibrating needs voltage magnitudes, and the table has none that can be used"
            )
            raise InputError(problem, file=self.meters.file)
        return np.flatnonzero((count >= _THIN * full) & voltmeters)


def require_enough(count: int, table: Table, which: str) -> None:
    if count < FEWEST_SNAPSHOTS:
        raise InputError(
            f"the series is too short to calibrate from: {which} {counted(count, 'snapshot')}, "
            f"and it takes at least {FEWEST_SNAPSHOTS}. "
            "A day of readings shows most wrong phases and meters, and a week shows impedances.",
            file=table.file,
        )


def _root_mean_square(sigmas: Floats, present: Flags) -> Floats:
    """By column, and NaN for one that has nothing."""
    known = np.where(present & np.isfinite(sigmas), sigmas, 0)
    count = np.count_nonzero(present, axis=0)
    squares = np.einsum("ij,ij->j", known, known)
    return np.asarray(np.sqrt(squares / np.where(count > 0, count, np.nan)))
