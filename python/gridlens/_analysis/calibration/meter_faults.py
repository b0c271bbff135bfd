"""Stuck and noisy meters, and all that is to be done to later readings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gridlens._analysis.calibration.belief import Belief
from gridlens._analysis.calibration.hypotheses import Entry
from gridlens._analysis.calibration.meter_corrections import MeterCorrections
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._arrays import Flags
from gridlens._engine.disturbances import At
from gridlens._errors import shortlist
from gridlens._measurements.kinds import KIND_NAMES, Kind

_NOISY = 1.5  # times its stated sigma
_ALIKE = 0.9  # the correlation of two readings' residuals, above which either may be the noisy one
_UNCHECKED = 3.0  # times its sigma: what is allowed a meter that was stuck throughout
_BRIEF = 0.02  # of the time: a meter that is stuck for less is worth no visit


def stuck_entries(belief: Belief, sweep: Sweep) -> Iterator[Entry]:
    series, channels, unusable = belief.series, belief.channels, _unusable(belief, sweep)
    for row, share in zip(map(int, series.stuck.columns), series.stuck_share.tolist(), strict=True):
        if share < _BRIEF:
            continue
        sentence = (
            f"For {share:.0%} of the time, {channels.named([row])} repeated a value, last "
            f"{series.stuck[row].dropna().iloc[-1]:.6g}, while other readings moved"
        )
        advice = "that value is far from its estimate, so calibrate again once it moves"
        finding = channels.finding("stuck", row, 0.0, share, sentence)
        yield Entry(finding, share, 1.0, [], advice if unusable[row] else "", row)


def noisy_entries(belief: Belief, sweep: Sweep) -> Iterator[Entry]:
    """Readings that only check each other share the blame equally."""
    series, channels, noise = belief.series, belief.channels, belief.noise
    meters, variances = np.flatnonzero(series.checked), sweep.covariance.score_variances
    meters = meters[variances[meters] > 0]
    independent = np.count_nonzero(sweep.present, axis=0) / noise.correlation_time
    for row in np.flatnonzero(noisy_readings(belief)).tolist():
        place = At.READING.of(np.array([row]))
        shared = sweep.covariance.times(place, np.ones(1, complex), At.READING.of(meters)).real
        alike = meters[shared**2 > _ALIKE**2 * variances[row] * variances[meters]]
        others = [channels.named([other]) for other in alike[alike != row].tolist()]
        times, stated = np.sqrt(noise.widening[row]), series.sigma[row]
        sentence = (
            f"The residuals of {channels.named([row])} scatter {times:.2g} times as far as its "
            "sigma allows"
        )
        sigma = stated * times / np.sqrt(2 * independent[row])
        finding = channels.finding("noisy", row, stated, stated * times, sentence, sigma)
        rivals = [f"noise in {shortlist(others, 4)}"] if others else []
        advice = f"a second meter at bus {channels.bus(row)} would settle it" if others else ""
        yield Entry(finding, times, 1 / (1 + len(others)), rivals, advice, row)


def corrections_of(belief: Belief, sweep: Sweep) -> MeterCorrections:
    series, meters, count = belief.series, belief.series.meters, len(belief.series.meters)
    offsets, level = belief.noise.errors[:count], sweep.estimates[:, :count].mean(axis=0)
    level = np.nan_to_num(level)  # a power factor has no estimate where nothing flows
    relative = np.where(np.abs(level) > 10 * np.abs(offsets), offsets, 0) / np.where(
        level, level, 1
    )
    last = pd.Series(np.nan, range(count))
    last[series.frozen.index] = series.frozen
    added = series.sigma / belief.gains.factors() * np.sqrt(belief.noise.widening[:count] - 1)
    unchecked = last.notna().to_numpy() & ~series.checked
    table = pd.DataFrame(
        {
            "id": [str(name) for name in meters.ids],
            "kind": np.array(KIND_NAMES, dtype=object)[meters.kind],
            "element": np.array(meters.element_names, dtype=object)[meters.element],
            "terminal": meters.terminal.astype(np.int64),
            "phase": meters.phases,
            "true_phase": belief.orders.labels(),
            "gain": belief.factors() * (1 + relative),
            "added_sigma": np.where(
                noisy_readings(belief), added, _UNCHECKED * np.nan_to_num(series.sigma) * unchecked
            ),
            "stuck_value": last.to_numpy(),
            "unusable": _unusable(belief, sweep),
        }
    )
    analog = table[meters.each(Kind.is_analog)].reset_index(drop=True)
    return MeterCorrections(analog, belief.phases.moved())


def noisy_readings(belief: Belief) -> Flags:
    series = belief.series
    chance = 1 + 8 * np.sqrt(2 / np.fmax(series.share * len(series), 1))
    wide = belief.noise.widening[: len(chance)] > np.maximum(chance, _NOISY**2)
    return np.asarray(series.checked & wide)


def _unusable(belief: Belief, sweep: Sweep) -> Flags:
    series = belief.series
    rows = series.frozen.index.to_numpy(np.int64)
    low, high = sweep.estimates[:, rows].min(axis=0), sweep.estimates[:, rows].max(axis=0)
    beyond = np.maximum(low - series.frozen, series.frozen - high).to_numpy()
    found = np.zeros(len(series.meters), dtype=bool)
    found[rows] = (
        series.is_voltmeter[rows] & ~series.checked[rows] & (beyond > 3 * series.sigma[rows])
    )
    return found
