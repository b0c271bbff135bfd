"""The limits that unmetered loads and generators are given.

A first solve takes them as loose guesses. Whatever reads the feeder head then fixes their total,
net of metered loads, losses and capacitors, and the guesses are scaled to that total.
"""

import numpy as np

from gridlens._arrays import Floats
from gridlens._estimation.unmetered.coverage import Coverage, Numbers
from gridlens._estimation.unmetered.groups import or_else, ratio, total
from gridlens._estimation.unmetered.injections import IDLE, Injections
from gridlens._estimation.unmetered.memory import Memory
from gridlens._estimation.unmetered.services import Services
from gridlens._estimation.unmetered.spreads import Spreads

_TOTAL_SIGMA = 0.1  # the sigma of a group's guessed total, as a share of its rating
_FAR = 0.05  # a miss of that total, as the same share
_FORECAST_SHARE = 0.1  # how much of a miss a forecast takes, against a rating of the same size
_LEAST_CHANGE = 0.01  # keeps the paper's limits open when the head stands still


class Guess:
    """One snapshot's unmetered powers: first `values` with `sigmas`, and then limits."""

    def __init__(
        self,
        injections: Injections,
        coverage: Coverage,
        numbers: Numbers,
        memory: Memory,
        forecast: Floats,
        spread: float,
    ) -> None:
        gaps, metered_level = coverage.gaps(numbers), coverage.metered_level(numbers)
        self._given = coverage.given_limits(numbers)
        self._spreads = Spreads(injections, gaps, memory, spread)
        self._found = np.full_like(forecast, np.nan)  # by the last rough solve
        self._carried = np.ones_like(forecast)  # the share of each guess that its service carries
        self.doubts: tuple[str, ...] = ()
        self._injections, self.gaps, self._memory = injections, gaps, memory
        self._metered_level, self._forecast = metered_level, forecast
        self._level = or_else(metered_level * or_else(memory.bias, 1), or_else(memory.level, 1))
        rating = or_else(memory.rating, injections.rated)
        # A bare bus that has never been read draws nothing, as the network says.
        size = np.where(injections.is_declared, np.hypot(*rating), injections.size)
        self._size = size = np.where(size > 0, size, np.hypot(*or_else(forecast, rating)))
        self._guessed = gaps.unmetered & ((size > 0) | injections.is_declared)
        self.loads = self._guessed & injections.is_load
        has_forecast = ~np.isnan(forecast)

        self._rating = rating * self.loads
        self._scale = np.maximum(np.abs(or_else(forecast, rating)), IDLE**2 * size) * self.loads
        self._weight = self._scale * np.where(has_forecast, _FORECAST_SHARE, 1)
        # Variances in proportion to the shares make least squares divide a miss by those shares.
        share = ratio(self._weight, total(self._weight, gaps.group))
        total_sigma = (
            _TOTAL_SIGMA * np.maximum(1, np.abs(self._level)) * total(self._scale, gaps.group)
        )
        reach = np.maximum(injections.most - injections.least, IDLE * size)
        reach *= np.where(has_forecast, _TOTAL_SIGMA, 8**-0.5)
        usual = np.where(
            injections.is_load, rating * self._level, (injections.least + injections.most) / 2
        )
        self.values = np.where(self._guessed, or_else(forecast, usual), np.nan)
        self.sigmas = np.where(injections.is_load, total_sigma * np.sqrt(share), reach)

    def scale_to(self, found: Floats) -> bool:
        """Give the loads the totals that the first solve found; say if it is worth repeating.

        A guess that was far off holds that solve back, and delta connections blur it between the
        phases. So a large miss is shared among all phases, and only a small one phase by phase.
        """
        injections, gaps, self._found = self._injections, self.gaps, found
        possible = np.where(
            injections.is_load, self.values, np.clip(found, injections.least, injections.most)
        )
        # With no flow read, the metered loads tell the level better than noisy voltages do.
        informative = self._guessed & (gaps.headed | np.isnan(self._metered_level))
        surplus = or_else(np.where(informative, found - possible, 0), 0)
        for group in (gaps.pool, gaps.group):
            miss = total(surplus, group)
            step = ratio(miss, total(self._scale * self._carried * informative, group))
            if far := bool((np.abs(step) > _FAR).any()):
                break
        weight = self._weight * self._carried * informative
        self.values = self.values + miss * ratio(weight, total(weight, group))
        self._level = self._level + step * np.sign(total(self._rating, group))
        return far

    def carry(self, services: Services) -> bool:
        """Cuts each load to what it draws at its voltage. False if that cannot be found."""
        asked = self.values / self._carried
        others = or_else(self._found, self._injections.rated * self._level)
        carried = services.carried(or_else(asked, others), self.loads[0] | self.loads[1])
        if carried is None:
            return False
        self._carried = np.where(self.loads, carried, 1)
        self.values, self.doubts = asked * self._carried, services.doubts
        return True

    def scaled_limits(self) -> tuple[Floats, Floats]:
        """Its spread about each scaled load or forecast; other generators get their whole range."""
        injections, centre = self._injections, self.values
        self._observe(np.where(self.gaps.metered, self._found, centre / self._carried))
        size = np.maximum(np.abs(centre), IDLE * self._size)
        usual = injections.at_least_idle(injections.rated[0] * self._level[0] * self._carried[0])
        half = size * self._spreads.shares(or_else(size[0], usual), usual)
        ranged = ~injections.is_load & np.isnan(self._forecast)
        ranged &= injections.most > injections.least
        half = np.where(ranged, (injections.most - injections.least) / 2, half)
        return self._within_given(centre - half, centre + half)

    def limits_about_previous(self) -> tuple[Floats, Floats]:
        """The paper's rule: about the last estimate, as wide as the change of the total.

        Generators, and loads with no last estimate, get the scaled limits.
        """
        last = np.where(self.loads & (self._size > 0), self._memory.estimate, np.nan)
        weight = or_else(np.maximum(np.abs(last), IDLE * self._size), 0)
        group = self.gaps.group
        change = np.abs(total(or_else(self.values - last, 0), group))
        before = np.maximum(total(or_else(np.abs(last), 0), group), total(weight, group) / 2)
        half = weight * (ratio(change, before) + _LEAST_CHANGE)
        lower, upper = self.scaled_limits()
        return self._within_given(or_else(last - half, lower), or_else(last + half, upper))

    def remembered(self, estimate: Floats) -> Memory:
        memory, level, metered = self._memory, self._level, self._metered_level
        # Beside an unmetered generator the head does not show the loads' level, and a bias learnt
        # there would grow until it hid the generator.
        generators = self._guessed & ~self._injections.is_load
        hidden = total(generators.astype(float), self.gaps.group) > 0
        busy = np.abs(level) > IDLE
        comparable = busy & (np.abs(metered) > IDLE) & ~hidden
        with np.errstate(all="ignore"):
            bias = np.where(comparable, level / metered, memory.bias)
            rating = np.where(self.gaps.metered & busy, estimate / level, np.nan)
        live = self.gaps.metered | self.gaps.unmetered
        self._observe(np.where(self.gaps.metered, estimate, self.values / self._carried))
        last = np.where(live, estimate, np.nan), level, bias, or_else(rating, memory.rating)
        return Memory(*last, *self._spreads.remembered())

    def _observe(self, powers: Floats) -> None:
        expected = or_else(self._forecast, self._injections.rated)
        self._spreads.observe(powers[0], expected[0], (self._memory.rating * self._level)[0])

    def _within_given(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Each range, slid until it respects the table's one-sided limit on the same power."""
        least, most = self._given
        shift = np.fmax(least - lower, 0) + np.fmin(most - upper, 0)
        return lower + shift, upper + shift
