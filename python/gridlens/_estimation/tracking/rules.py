"""The limits that unmetered loads and generators are given.

A first solve takes them as loose guesses. Whatever reads the feeder head then fixes their total,
net of metered loads, losses and capacitors, and the guesses are scaled to that total.
"""

from dataclasses import dataclass, fields

import numpy as np

from gridlens._arrays import Floats, Ints
from gridlens._estimation.tracking.coverage import Gaps
from gridlens._estimation.tracking.injections import Injections

_TOTAL_SIGMA = 0.1  # the sigma of a group's guessed total, as a share of its rating
_FAR = 0.05  # a miss of that total, as the same share
_FORECAST_SHARE = 0.1  # how much of a miss a forecast takes, against a rating of the same size
_IDLE = 0.1  # limits are never narrower than those of a load at this share of its size
_LEAST_CHANGE = 0.01  # keeps the paper's limits open when the head stands still


@dataclass
class Memory:
    """What the last sound snapshot showed, by P and Q and by injection. NaN is nothing."""

    estimate: Floats
    level: Floats  # of the unmetered loads, over their ratings
    bias: Floats  # that level over the metered loads'
    rating: Floats  # what an injection's own meter showed, brought to a level of 1

    @classmethod
    def blank(cls, count: int) -> "Memory":
        return cls(*np.full((len(fields(cls)), 2, count), np.nan))

    def moved(self, old: Injections, new: Injections) -> "Memory":
        """The same memory, for injections that include the old ones."""
        memory, place = Memory.blank(new.count), np.searchsorted(new.keys, old.keys)
        for field in fields(self):
            getattr(memory, field.name)[:, place] = getattr(self, field.name)
        return memory


def _or(first: Floats, second: Floats | float) -> Floats:
    return np.where(np.isnan(first), second, first)


def _total(powers: Floats, group: Ints) -> Floats:
    """For each power, the sum over its group."""
    return np.asarray(np.bincount(group.ravel(), powers.ravel())[group], dtype=float)


def _ratio(part: Floats, whole: Floats) -> Floats:
    return part / np.where(whole > 0, whole, np.inf)


class Guess:
    """One snapshot's unmetered powers: first `values` with `sigmas`, and then limits."""

    def __init__(
        self,
        injections: Injections,
        gaps: Gaps,
        memory: Memory,
        metered_level: Floats,
        forecast: Floats,
    ) -> None:
        self._injections, self._gaps, self._memory = injections, gaps, memory
        self._metered_level, self._forecast = metered_level, forecast
        self._level = _or(metered_level * _or(memory.bias, 1), _or(memory.level, 1))
        rating = _or(memory.rating, injections.rated)
        # A bare bus that has never been read draws nothing, as the network says.
        size = np.where(injections.is_declared, np.hypot(*rating), injections.size)
        self._size = size = np.where(size > 0, size, np.hypot(*_or(forecast, rating)))
        self._guessed = gaps.unmetered & ((size > 0) | injections.is_declared)
        self._loads = self._guessed & injections.is_load
        has_forecast = ~np.isnan(forecast)

        self._rating = rating * self._loads
        self._scale = np.maximum(np.abs(_or(forecast, rating)), _IDLE**2 * size) * self._loads
        self._weight = self._scale * np.where(has_forecast, _FORECAST_SHARE, 1)
        # Variances in proportion to the shares make least squares divide a miss by those shares.
        share = _ratio(self._weight, _total(self._weight, gaps.group))
        total_sigma = (
            _TOTAL_SIGMA * np.maximum(1, np.abs(self._level)) * _total(self._scale, gaps.group)
        )
        reach = np.maximum(injections.most - injections.least, _IDLE * size)
        reach *= np.where(has_forecast, _TOTAL_SIGMA, 8**-0.5)
        usual = np.where(
            injections.is_load, rating * self._level, (injections.least + injections.most) / 2
        )
        self.values = np.where(self._guessed, _or(forecast, usual), np.nan)
        self.sigmas = np.where(injections.is_load, total_sigma * np.sqrt(share), reach)

    def scale_to(self, found: Floats) -> bool:
        """Give the loads the totals that the first solve found; say if it is worth repeating.

        A guess that was far off holds that solve back, and delta connections blur it between the
        phases. So a large miss is shared among all phases, and only a small one phase by phase.
        """
        injections, gaps = self._injections, self._gaps
        possible = np.where(
            injections.is_load, self.values, np.clip(found, injections.least, injections.most)
        )
        # With no flow read, the metered loads tell the level better than noisy voltages do.
        informative = self._guessed & (gaps.headed | np.isnan(self._metered_level))
        surplus = _or(np.where(informative, found - possible, 0), 0)
        for group in (gaps.pool, gaps.group):
            miss = _total(surplus, group)
            step = _ratio(miss, _total(self._scale * informative, group))
            if far := bool((np.abs(step) > _FAR).any()):
                break
        weight = self._weight * informative
        self.values = self.values + miss * _ratio(weight, _total(weight, group))
        self._level = self._level + step * np.sign(_total(self._rating, group))
        return far

    def scaled_limits(self, spread: float) -> tuple[Floats, Floats]:
        """`spread` about each scaled load or forecast; other generators get their whole range."""
        injections, centre = self._injections, self.values
        half = spread * np.maximum(np.abs(centre), _IDLE * self._size)
        ranged = ~injections.is_load & np.isnan(self._forecast)
        ranged &= injections.most > injections.least
        half = np.where(ranged, (injections.most - injections.least) / 2, half)
        return centre - half, centre + half

    def limits_about_previous(self, spread: float) -> tuple[Floats, Floats]:
        """The paper's rule: about the last estimate, as wide as the change of the total.

        Generators, and loads with no last estimate, get the scaled limits.
        """
        last = np.where(self._loads & (self._size > 0), self._memory.estimate, np.nan)
        weight = _or(np.maximum(np.abs(last), _IDLE * self._size), 0)
        group = self._gaps.group
        change = np.abs(_total(_or(self.values - last, 0), group))
        before = np.maximum(_total(_or(np.abs(last), 0), group), _total(weight, group) / 2)
        half = weight * (_ratio(change, before) + _LEAST_CHANGE)
        lower, upper = self.scaled_limits(spread)
        return _or(last - half, lower), _or(last + half, upper)

    def remembered(self, estimate: Floats) -> Memory:
        memory, level, metered = self._memory, self._level, self._metered_level
        # Beside an unmetered generator the head does not show the loads' level, and a bias learnt
        # there would grow until it hid the generator.
        generators = self._guessed & ~self._injections.is_load
        hidden = _total(generators.astype(float), self._gaps.group) > 0
        busy = np.abs(level) > _IDLE
        comparable = busy & (np.abs(metered) > _IDLE) & ~hidden
        with np.errstate(all="ignore"):
            bias = np.where(comparable, level / metered, memory.bias)
            rating = np.where(self._gaps.metered & busy, estimate / level, np.nan)
        live = self._gaps.metered | self._gaps.unmetered
        return Memory(np.where(live, estimate, np.nan), level, bias, _or(rating, memory.rating))
