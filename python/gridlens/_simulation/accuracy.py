"""Standard deviations from a meter's accuracy class."""

import numpy as np

from gridlens._arrays import Complexes, Floats
from gridlens._estimation.solved import Fit
from gridlens._measurements.accuracy import FLOOR, median_load
from gridlens._measurements.kinds import Kind, wrapped
from gridlens._measurements.readings import Readings
from gridlens._measurements.table import Table

WIDEST_ANGLE = np.pi / 3**0.5  # the sigma of an angle that could be anything


def within_range(table: Table, values: Floats) -> Floats:
    """Noisy values as a meter shows them: no apparent power is negative, and angles wrap."""
    sizes = np.where(table.each(Kind.is_apparent_power), np.abs(values), values)
    return wrapped(sizes, table.kind)


def class_sigmas(
    truth: Fit, table: Table, readings: Readings, phasors: Complexes, percent: Floats
) -> Floats:
    """Three sigma is `percent` of the phasor's size, which is the apparent power for P and Q.

    An angle's sigma is the turn that this error would give the phasor. The size has a floor, so
    that a reading of nothing is not exact.
    """
    floor = FLOOR * np.where(table.each(Kind.of_voltage), 1.0, _median_load(truth))
    size = np.abs(phasors)
    error = percent / 300 * np.fmax(size, floor)
    turn = np.minimum(error / np.fmax(size, 1e-30), WIDEST_ANGLE)
    sigmas: Floats = np.where(table.each(Kind.is_angle), turn, error) / readings.scale
    sigmas = np.where(table.each(Kind.is_power_factor), percent / 300, sigmas)
    return np.where(np.isinf(percent), np.inf, sigmas)


def _median_load(truth: Fit) -> float:
    loads = truth.circuit.load_phases
    return median_load(np.abs(truth.flows.load_powers()[: len(loads.element)][~loads.is_source]))
