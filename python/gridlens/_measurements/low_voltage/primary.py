"""A service transformer's primary side from its secondary's, in per unit of each coil's rating.

An array of quantities has the shape (3, coils, units): V, P and Q on the three coils of each unit.
"""

from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Complexes, Flags, Floats

V, P, Q = range(3)

_PERTURBATION = 1e-6
_ZERO_SEQUENCE_SIGMA = 0.005 / 3**0.5  # of a delta's coil voltage
# What stands in for a missing reading, and how far off it may be.
_GUESS = np.array([1.0, 0.4, 0.1])[:, None, None]
_GUESS_SIGMA = np.array([0.03, 0.4, 0.25])[:, None, None]


@dataclass(frozen=True)
class Units:
    """Arrays with an item for each transformer at each time."""

    impedance: Complexes
    impedance_sigma: Floats
    core: Complexes
    as_wye: Flags  # the coils are ab, bc and ca, but powers are wanted for a, b and c


def refer(units: Units, secondary: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """The primary's quantities and their sigmas, to first order. NaN is missing, in and out."""
    missing = np.isnan(secondary)
    missing[V] |= secondary[V] <= 0
    filled = np.where(missing, _GUESS, secondary)
    # A unit's other phases tell more of a missing voltage than its rating does.
    read = (~missing[V]).sum(axis=0)
    level = np.where(missing[V], 0, secondary[V]).sum(axis=0) / np.maximum(read, 1)
    filled[V] = np.where(missing[V] & (read > 0), level, filled[V])
    sigma = np.where(missing, _GUESS_SIGMA, sigma)

    with np.errstate(all="ignore"):
        primary = _primary(units, filled)
        variance = np.zeros_like(primary)

        def add(
            perturbed: Floats, size: Floats | float, step: Floats | float = _PERTURBATION
        ) -> None:
            variance[...] += ((perturbed - primary) / step * size) ** 2

        for place in np.ndindex(3, 3):
            # Losses curve over the range of a guess, so its slope is taken over all of that.
            perturbed = filled.copy()
            step = np.where(missing[place], 3 * sigma[place], _PERTURBATION)
            perturbed[place] += step
            add(_primary(units, perturbed), sigma[place], step)
        add(_primary(units, filled, impedance_error=_PERTURBATION), units.impedance_sigma)
        for shift in (_PERTURBATION, 1j * _PERTURBATION):
            add(_primary(units, filled, zero_sequence=shift), _ZERO_SEQUENCE_SIGMA)

    unread = missing[P] | missing[Q]
    missing[P:] |= units.as_wye & (unread | np.roll(unread, 1, axis=0))
    missing |= ~np.isfinite(variance)
    return np.where(missing, np.nan, primary), np.where(missing, np.nan, np.sqrt(variance))


def _primary(
    units: Units, secondary: Floats, impedance_error: float = 0, zero_sequence: complex = 0
) -> Floats:
    """Each coil is its own circuit, so its secondary voltage can be its reference of angle."""
    voltage = secondary[V]
    current = (secondary[P] - 1j * secondary[Q]) / voltage + units.core * voltage
    behind = voltage + units.impedance * (1 + impedance_error) * current
    power, size = behind * current.conj(), np.abs(behind)
    wye = units.as_wye
    power[:, wye] = _phase_powers(power[:, wye], size[:, wye], zero_sequence)
    return np.array([size, power.real, power.imag])


def _phase_powers(power: Complexes, size: Floats, zero_sequence: complex) -> Complexes:
    """The powers of phases a, b and c that feed coils ab, bc and ca.

    The coils' voltages sum to zero, so their sizes fix their angles by the law of cosines.
    """
    ab, bc, ca = size
    turn = np.exp(-1j * np.arccos((ca**2 - ab**2 - bc**2) / (2 * ab * bc)))
    across = np.array([ab, bc * turn, -ab - bc * turn])
    conjugate_current = power / across
    to_ground = (across - np.roll(across, 1, axis=0)) / 3 + zero_sequence
    return np.asarray(to_ground * (conjugate_current - np.roll(conjugate_current, 1, axis=0)))
