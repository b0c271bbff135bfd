"""What the residuals say of the readings' errors: their size, their outliers and their memory."""

import numpy as np
from scipy.special import stdtrit

from gridlens._analysis.calibration.effects import Weighting, block_variances, column_dots
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._arrays import Flags, Floats, Ints
from gridlens._engine.disturbances import At
from gridlens._estimation.unmetered.groups import ratio, total
from gridlens._measurements.kinds import wrapped

_CHECKED = 0.05  # the least share of its variance that a reading's residual keeps, to be widened
_WELL_CHECKED = 0.3
_STRAINED = 2.0  # times a variance
_NARROWING = 0.85
_OUTLIER = 7.0  # in sigmas
_PERSISTENT = 1.5  # a smaller correlation time, in snapshots, may be chance
_FEWEST_BLOCKS = 72
_ABSORBING_STEPS = 20
_WIDEST_GUESS = 100.0  # times its variance
_FEW_WIDENED = 100  # readings
_LOWEST_LEVEL = 0.2
_FEW = 8.0  # degrees of freedom, below which the meters' class says more than their offsets do


class Noise:
    """Arrays have an item for each meter and guess."""

    def __init__(self, snapshots: int, is_voltmeter: Flags, pools: Ints) -> None:
        """The last readings are guesses, and those of one of `pools` are widened alike."""
        self._pools, self._first_guess = pools, len(is_voltmeter)
        self._is_voltmeter = is_voltmeter = np.pad(is_voltmeter, (0, len(pools)))
        self.widening = np.ones(len(is_voltmeter))
        """Each reading's variance over the stated one."""
        self.offsets = np.zeros(len(is_voltmeter))
        """What is taken off each voltmeter's values for a sweep."""
        self.errors = np.zeros(len(is_voltmeter))
        """The estimate of each voltmeter's constant error."""
        self.left_out = np.zeros((snapshots, len(is_voltmeter)), dtype=bool)
        self.is_narrowing = False
        """Whether some meter that seems noisy has just come to seem less so."""
        self.correlation_time = 1.0  # in snapshots
        self.levels = np.ones(len(is_voltmeter))
        """The variance of each reading's errors, in the long run too, over the widened one."""
        self.offset_variance = 1.0
        """Of a meter's constant error, over that of its noise."""

    @property
    def is_strained(self) -> bool:
        """Whether some reading is widened so far that it may hide a fault."""
        return bool((self.widening > _STRAINED).any())

    def forget(self) -> None:
        self.widening[:], self.left_out[:] = 1, False

    def learn(self, sweep: Sweep) -> float:
        """Returns the largest factor by which a variance changed."""
        count = len(self.widening)
        present, expected = sweep.present[:, :count], sweep.covariance.score_variances[:count]
        redundancy = sweep.redundancy[:count]
        pool = np.append(np.arange(self._first_guess), self._first_guess + self._pools)
        pooled = total(redundancy, pool)
        rows = np.flatnonzero(((pooled > _CHECKED) | (self.widening > 1)) & (redundancy > 1e-9))
        present, share = present[:, rows], present[:, rows].mean(axis=0)
        scores = sweep.tables.reading_scores[:, rows]
        centre = scores.sum(axis=0) / present.sum(axis=0)
        sizes = (scores - centre) * present * np.sqrt(share / expected[rows])
        scatter = self._scatter(sweep, rows, sizes, expected[rows] / share) / share

        lasting, each = block_variances(sizes), column_dots(sizes, sizes) / len(sizes)
        checked = (redundancy[rows] > _WELL_CHECKED) & (each > 0)
        time = np.median(lasting[checked] / each[checked]) if checked.any() else 1
        self.correlation_time = float(time) if time > _PERSISTENT else 1.0
        # A guess's error lasts longer than a meter's, so it counts for less.
        guessed = rows >= self._first_guess
        lasting /= self.correlation_time
        scatter[guessed] = np.maximum(scatter, lasting)[guessed]
        self.levels[rows] = np.maximum(np.maximum(scatter, lasting), _LOWEST_LEVEL)

        wider = total(scatter * redundancy[rows], pool[rows]) / pooled[rows]
        wider = self.widening[rows] * np.where(pooled[rows] > _CHECKED, wider, np.minimum(wider, 1))
        chance = 1 + np.maximum(0.3, 5 * np.sqrt(2 / present.sum(axis=0)))
        needless = ~guessed & (scatter < chance * self._stated_shares(sweep)[rows])
        wider = np.where((wider > chance) & ~needless, wider, 1)
        wider[guessed] = np.minimum(wider[guessed], _WIDEST_GUESS)
        change = np.exp(np.abs(np.log(wider / self.widening[rows])).max(initial=0))
        narrowed = (wider < _NARROWING * self.widening[rows]) & (wider > _STRAINED) & ~guessed
        self.is_narrowing = bool(narrowed.any())
        self.widening[rows] = wider
        return float(change)

    def weighting(self, shapes: Floats, *, with_slow: bool) -> Weighting:
        slow = 1 / (self.correlation_time + self.offset_variance * len(shapes))
        block = int(max(min(self.correlation_time, len(shapes) / _FEWEST_BLOCKS), 1))
        return Weighting(shapes, 1 / self.correlation_time, slow * with_slow, block)

    def learn_offset_variance(self, sweep: Sweep, fitted: int) -> None:
        """From the mean residuals, of which `fitted` have been explained. It stays within class."""
        mean = self._mean_scores(sweep)
        used = np.isfinite(sweep.variances[: len(mean)])
        freedom = max(sweep.freedom - fitted, 1)
        seen = mean[used] ** 2 @ sweep.variances[: len(mean)][used] / freedom
        seen -= self.correlation_time / len(sweep.converged)
        self.offset_variance = float(min(max(seen, 0) + np.exp(-freedom / _FEW), 1))

    def mean_variances(self, sweep: Sweep) -> Floats:
        """Of each reading's mean error. The flows' constant errors are judged by their own."""
        variances = np.nan_to_num(sweep.variances[: len(self.offsets)], posinf=0)
        flows = np.flatnonzero(~self._is_voltmeter[: self._first_guess])
        freedom, constant = sweep.redundancy[flows].sum(), np.ones(len(variances))
        if freedom > 1:
            seen = sweep.tables.reading_scores[:, flows].mean(axis=0) ** 2 @ variances[flows]
            constant[flows] = min(seen / freedom * (stdtrit(freedom, 0.975) / 1.96) ** 2, 1)
        constant[self._is_voltmeter] = self.offset_variance
        return np.asarray(variances * (constant + self.correlation_time / len(sweep.converged)))

    def absorb(self, sweep: Sweep, explained: Floats | float = 0.0) -> None:
        """Takes the voltmeters' mean residuals, less what the coming changes will explain.

        The offsets take all of them, so that they do not distort the next sweep's flows. They
        start from zero each time, or a part that no residual shows would build up.
        """
        variances, count = self._of_voltmeters(sweep), len(self.offsets)
        constant = self.offset_variance * len(sweep.converged)
        kept = constant / (constant + self.correlation_time)
        left, self.offsets = self._mean_scores(sweep) - explained, np.zeros(count)
        self.errors = kept * variances * left
        places = At.READING.of(np.arange(count))
        for _ in range(_ABSORBING_STEPS):
            self.offsets = self.offsets + (step := variances * left)
            left = left - sweep.covariance.times(places, step, places).real

    def _stated_shares(self, sweep: Sweep) -> Floats:
        """How much of each widened meter's score variance would be left with the stated sigmas."""
        shares, rows = np.zeros(len(self.widening)), np.flatnonzero(self.widening > 1)
        if 0 < len(rows) <= _FEW_WIDENED:
            places = At.READING.of(rows)
            among = sweep.covariance.rows(places, np.ones(len(rows), complex), places).real
            added = np.nan_to_num(sweep.variances[rows], posinf=0) * (1 - 1 / self.widening[rows])
            shares[rows] = 1 - ratio(among**2 @ added, among.diagonal())
        return shares

    def _of_voltmeters(self, sweep: Sweep) -> Floats:
        variances = sweep.variances[: len(self.offsets)]
        return np.where(self._is_voltmeter & np.isfinite(variances), variances, 0)

    def _mean_scores(self, sweep: Sweep) -> Floats:
        return sweep.mean_scores()[: len(self.widening)]

    def _scatter(self, sweep: Sweep, rows: Ints, sizes: Floats, expected: Floats) -> Floats:
        """The mean square of normalized residuals, without their outliers, which it leaves out."""
        setting, scatter = sweep.setting, column_dots(sizes, sizes) / (len(sizes) - 1)
        left_out = setting.left_out[:, rows]
        odd = np.flatnonzero((np.abs(sizes).max(axis=0) > _OUTLIER) | left_out.any(axis=0))
        if not len(odd):
            return scatter
        row = rows[odd]
        missed = setting.values[:, row] - setting.offsets[row] - sweep.estimates[:, row]
        missed = wrapped(missed, setting.table.kind[row]) * np.sqrt(expected[odd])
        own = np.where(left_out[:, odd] & sweep.converged[:, None], missed, sizes[:, odd])
        own = np.where(sweep.present[:, row] | left_out[:, odd], own, np.nan)
        own = np.abs(own - np.nanmedian(own, axis=0))
        limit = _OUTLIER * np.maximum(np.nanquantile(own, 0.95, axis=0) / 1.96, 1)
        self.left_out[np.ix_(setting.snapshots, row)] = own > limit
        share = sweep.present[:, row].mean(axis=0)
        scatter[odd] = share * np.nanmean(np.where(own > limit, np.nan, own) ** 2, axis=0)
        return scatter
