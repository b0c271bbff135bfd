"""What a calibration could not check, and any reason not to trust it."""

from collections.abc import Iterator

import numpy as np

from gridlens._analysis.calibration.belief import Belief
from gridlens._analysis.calibration.meter_faults import noisy_readings
from gridlens._analysis.calibration.overview import WHAT_TO_CHECK
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._errors import shortlist
from gridlens._measurements.kinds import Kind

_MANY_NOISY = 3, 0.2  # meters: more than so many, and more than this share
_MANY_UNSOLVED = 0.1  # of the snapshots
_WITHOUT_CURRENTS = " Where a meter has P and Q, try without its currents and power factor."


def doubts(belief: Belief, last: Sweep, *, settled: bool) -> Iterator[str]:
    if not settled:
        yield (
            "The search did not settle, so some findings may be false and their sigmas too small. "
            f"Something may be wrong that it does not look for. {WHAT_TO_CHECK}"
        )
    meter, series = belief.channels.meter, belief.series
    noisy, count = (len(np.unique(meter[x])) for x in (noisy_readings(belief), series.checked))
    if noisy > max(_MANY_NOISY[0], _MANY_NOISY[1] * count):
        yield (
            f"The readings of {noisy:,} of the {count:,} meters fit only with wider sigmas, which "
            f"may hide another fault. {WHAT_TO_CHECK}"
        )
    if (share := 1 - last.converged.mean()) > _MANY_UNSOLVED:
        advice = _WITHOUT_CURRENTS * bool(series.meters.each(Kind.of_current).any())
        yield (
            f"Even corrected, {share:.0%} of the snapshots have no estimate. "
            f"{WHAT_TO_CHECK}{advice}"
        )


def notes(belief: Belief, last: Sweep) -> Iterator[str]:
    if unused := belief.series.all_snapshots - np.count_nonzero(last.converged):
        yield (
            f"It left out {unused:,} of the {belief.series.all_snapshots:,} snapshots, for too few "
            "values or no estimate."
        )
    if (guessed := belief.impedances.guessed).any():
        yield (
            f"It left {guessed.sum():,} of the {len(guessed):,} lines unchecked, since their "
            "currents are guesses. A wattmeter on such a line, or at its loads, would check it."
        )
    if moving := belief.ratios.unreported:
        yield (
            f"No reading gives the tap of {shortlist(moving)}, which moved. `track` and `estimate` "
            "need such taps in `taps=`, and with --calibration the commands add them."
        )
    if belief.unmetered.draws:
        yield (
            "The corrected network does not have the unmetered load, so estimates will be doubtful "
            "while that is drawn. To allow for it, add a load there with no reading."
        )
