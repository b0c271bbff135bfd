"""Meters that read high or low by more than their class allows."""

from collections.abc import Iterator

import numpy as np

from gridlens._analysis.calibration.channels import Channels, Groups
from gridlens._analysis.calibration.hypotheses import Claim, Offer, Uncertainty, cost_of_one_in
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._arrays import Flags, Floats, Ints
from gridlens._engine.disturbances import Wanted
from gridlens._measurements.kinds import Kind
from gridlens._network.circuit import Circuit

_SPREADS = 0.03, 0.2  # of the logarithm of a faulty gain: of a voltmeter, and of any other
_ODDS = 500  # longer than a ratio's, which a lone voltmeter's gain would fit as well
_CHECKED = 0.2  # the redundancy of a reading that other meters check
_CLASS = 2.5  # in sigmas: a smaller error is within the meter's class


class Gains:
    """Each hypothesis is the factor of one group of readings."""

    most = 300

    def __init__(self, channels: Channels) -> None:
        self._channels, series = channels, channels.series
        meters = series.meters
        volts = 1 * series.is_voltmeter
        sized = series.checked & ~meters.each(Kind.is_direction)
        by_phase = np.where(volts, -1 - meters.phase, meters.phase)
        self._groups = groups = Groups(channels, sized, by_phase, volts)
        self.believed: dict[int, float] = {}
        read = series.values[:, groups.rows]
        self._size = np.sqrt(np.fmax(np.nanmean(read * read, axis=0), 1e-30))

    def factors(self) -> Floats:
        """Each meter's reading over the truth."""
        logarithm = np.zeros(len(self._channels.meter))
        for group, amount in self.believed.items():
            logarithm[self._groups.members(group)] += amount
        return np.exp(logarithm)

    def forget_flows(self) -> None:
        volts, first = self._channels.series.is_voltmeter, self._groups.first
        self.believed = {group: x for group, x in self.believed.items() if volts[first[group]]}

    def is_new_flow(self, hypotheses: Ints) -> Flags:
        flows = np.flatnonzero(~self._channels.series.is_voltmeter[self._groups.first])
        return np.isin(hypotheses, np.setdiff1d(flows, list(self.believed)))

    def wanted(self, circuit: Circuit) -> Wanted:
        return Wanted()

    def offer(self, sweep: Sweep) -> Offer:
        """A gain multiplies the estimate, since the value's own noise would bias it."""
        groups, channels = self._groups, self._channels
        return Offer(
            channels.with_followers(groups.effects(sweep.estimates[:, groups.rows]), sweep, 1),
            cost=np.full(len(groups), cost_of_one_in(len(groups.rows), _ODDS)),
            target=np.arange(len(groups)),
            spread=np.where(channels.series.is_voltmeter[groups.first], *_SPREADS),
            least=self._least(sweep),
            believed=self.believed,
        )

    def _least(self, sweep: Sweep) -> Floats:
        """A flow that no other meter checks must be off by more than unmetered loads could draw."""
        series, groups, rows = self._channels.series, self._groups, self._groups.rows
        hidden = series.guesses.unmetered_size / series.scale[rows]
        hidden *= ~series.is_voltmeter[rows] & (sweep.redundancy[rows] < _CHECKED)
        errors = np.maximum(_CLASS * series.sigma[rows], hidden)
        return np.asarray(np.sqrt(groups.sizes / ((self._size / errors) ** 2 @ groups.shares)))

    def adopt(self, chosen: dict[int, float]) -> None:
        self.believed = chosen

    def describe(self, hypothesis: int) -> str:
        return f"a gain of {self._channels.named(self._groups.members(hypothesis))}"

    def claims(self, sweep: Sweep, uncertainty: Uncertainty) -> Iterator[Claim]:
        factors, channels = self.factors(), self._channels
        for group, amount in self.believed.items():
            rows, side = self._groups.members(group), "high" if amount > 0 else "low"
            sentence = (
                f"Against the other meters, {channels.named(rows)} is "
                f"{abs(np.expm1(amount)):.2%} too {side}"
            )
            sigmas = factors * uncertainty.sigma(group)
            found = [
                channels.finding("gain", row, 1.0, factors[row], sentence, sigmas[row])
                for row in rows.tolist()
            ]
            yield Claim(group, found)
