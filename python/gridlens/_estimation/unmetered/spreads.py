"""How far each unmetered load may be from its scaled rating, learnt from what is metered.

A household's power is a sum of a few appliances, so its variance is in proportion to its mean, as
in Velander's formula. An aggregated load's is in proportion to the square of its mean. Each of the
two classes has one coefficient: a prior, updated by a fading mean of the squared deviations seen.
"""

import numpy as np

from gridlens._arrays import Floats, Ints
from gridlens._estimation.unmetered.coverage import Gaps
from gridlens._estimation.unmetered.groups import ratio, total
from gridlens._estimation.unmetered.injections import Injections
from gridlens._estimation.unmetered.memory import Memory

_APPLIANCE_KW = 3.0  # a household's variance over its mean, until more is known
_QUIET_KW = 0.75  # below this mean, few large appliances run and the variance falls faster
_PRIOR_WEIGHT = 20.0, 6.0  # in kW of households seen, and in aggregated loads seen
_RECENT_WEIGHT = 4.0  # of all that went before, against a snapshot that shows a wider spread
_SPIKE_MARGIN = 2.0  # a sample of households seldom holds the spikes that make their variance
_KEPT = 0.97  # of the evidence, from one snapshot to the next
_LARGEST = 50.0  # times its prior variance: the most that one deviation counts, as it may be bad
_MISRATED = 0.1  # of a phase's load: the unbalance that wrong ratings explain


class Spreads:
    """One snapshot's evidence: a sum of squares and its weight, in two rows by injection.

    Only metered powers and the head's totals count, so a bad voltmeter teaches nothing.
    """

    def __init__(self, injections: Injections, gaps: Gaps, memory: Memory, least: float) -> None:
        """No spread is below `least`, which is also the prior of aggregated loads."""
        self._injections, self._gaps, self._memory, self._least = injections, gaps, memory, least
        self._home = home = injections.is_household
        self._prior = np.where(home, _APPLIANCE_KW, least**2 / 2)
        self._scatter, self._drift = np.zeros((2, 2, injections.count))

    def observe(self, drawn: Floats, expected: Floats, shown: Floats) -> None:
        """P as `drawn`, as `expected` but for a common scale, and as its meter last showed."""
        injections, gaps = self._injections, self._gaps
        known = injections.is_load & ~injections.is_declared & np.isfinite(drawn) & (expected > 0)
        drawn, expected = np.where(known, drawn, 0), np.where(known, expected, 0)

        metered, peers = known & gaps.metered[0], 2 * gaps.group[0] + self._home
        mean = expected * ratio(total(drawn * metered, peers), total(expected * metered, peers))
        count = total(metered.astype(float), peers)
        # The scale that is fitted to its peers takes one degree of freedom.
        deviation = (drawn - mean) * np.sqrt(ratio(count, count - 1))
        self._scatter = self._evidence(deviation, mean) * (metered & (count > 1))
        self._scatter += self._unbalance(drawn, expected * (gaps.unmetered & gaps.headed)[0])
        again = metered & ~np.isnan(shown)
        self._drift = np.where(again, self._evidence(drawn - shown, np.fmax(shown, mean)), 0)

    def shares(self, centre: Floats, usual: Floats) -> Floats:
        """Half of each range, as a share of P at its `centre`. `usual` is the scaled rating.

        A load whose meter has dropped out is centred on what that showed, and has its own record.
        """
        memory, classes = self._memory, self._home.astype(np.int64)
        pooled = (_by_class(x, classes) for x in (np.nan_to_num(memory.scatter), self._scatter))
        own = self._coefficient(np.nan_to_num(memory.drift), self._drift)
        coefficient = np.where(np.isnan(memory.rating[0]), self._coefficient(*pooled), own)
        variance = coefficient * np.where(
            self._home, ratio(_active(np.fmax(centre, usual)), centre**2), 1
        )
        # A range weighs as a reading whose sigma is its half over the root of 2.
        learnt = np.sqrt(2 * variance) * self._injections.is_load
        return np.asarray(np.fmax(learnt, self._least))

    def remembered(self) -> tuple[Floats, Floats]:
        """The memory's scatter and drift, with this snapshot's."""
        memory = self._memory
        fading = np.where(self._drift[1] > 0, _KEPT, 1)
        return (
            _KEPT * np.nan_to_num(memory.scatter) + self._scatter,
            fading * np.nan_to_num(memory.drift) + self._drift,
        )

    def _coefficient(self, past: Floats, present: Floats) -> Floats:
        """It rises at once with a snapshot that shows a wider spread, and falls slowly."""
        weight = np.where(self._home, *_PRIOR_WEIGHT)
        margin = np.where(self._home, _SPIKE_MARGIN, 1)
        squares, weights = past + present
        lasting = (weight * self._prior + margin * squares) / (weight + weights)
        recent = (_RECENT_WEIGHT * lasting + margin * present[0]) / (_RECENT_WEIGHT + present[1])
        return np.asarray(np.maximum(lasting, recent))

    def _evidence(self, deviation: Floats, mean: Floats) -> Floats:
        mean = self._injections.at_least_idle(mean)
        weight = np.where(self._home, _active(mean), 1)
        square = np.where(self._home, deviation, ratio(deviation, mean)) ** 2
        return np.nan_to_num([np.minimum(square, _LARGEST * self._prior * weight), weight])

    def _unbalance(self, drawn: Floats, expected: Floats) -> Floats:
        """What the differences between the phases' unmetered totals say of the households."""
        gaps, counted = self._gaps, expected > 0
        group, pool, homes = gaps.group[0], gaps.pool[0], counted & self._home
        if not homes.any():
            return np.zeros((2, len(drawn)))
        drawn = drawn * counted
        mean = expected * ratio(total(drawn, pool), total(expected, pool))
        size = np.nan_to_num(self._injections.at_least_idle(mean)) * counted
        of_homes = total(self._prior * _active(size) * homes, group)
        variance = of_homes + total(self._prior * size**2 * ~homes, group)
        variance += (_MISRATED * total(size, group)) ** 2
        freedom = 1 - ratio(total(expected, group), total(expected, pool))
        square = ratio(total(drawn - mean, group) ** 2, variance * freedom)
        # Each phase counts as one household, so far as households make its variance.
        weight = ratio(_active(size) * homes, total(homes.astype(float), group))
        weight *= freedom * ratio(of_homes, variance)
        return np.array([weight * self._prior * np.minimum(square, _LARGEST), weight])


def household_variance(mean: Floats) -> Floats:
    """Of a household's P about this mean, before anything is seen."""
    return _APPLIANCE_KW * _active(mean)


def _active(mean: Floats) -> Floats:
    """The part of a household's mean that its variance is in proportion to."""
    return mean * np.minimum(mean / _QUIET_KW, 1)


def _by_class(evidence: Floats, classes: Ints) -> Floats:
    return np.array([total(row, classes) for row in evidence])
