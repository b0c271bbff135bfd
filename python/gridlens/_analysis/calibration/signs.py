"""Readings of P and Q that have the wrong sign."""

from collections.abc import Iterator

import numpy as np

from gridlens._analysis.calibration.channels import Channels, Groups, noise_shares
from gridlens._analysis.calibration.hypotheses import Claim, Offer, Uncertainty, cost_of_one_in
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._engine.disturbances import Wanted
from gridlens._measurements.kinds import Kind
from gridlens._measurements.readings import Part
from gridlens._network.circuit import Circuit

_EACH = 3.0  # the cost of each reversed reading, beyond that of its meter
_ALWAYS = 0.95  # of a load's values: with more below zero, it is likelier reversed than not
_LIKELIER = 3.0  # by so much in the objective


class Signs:
    """Each hypothesis reverses one group of readings, or puts it back."""

    most = 40

    def __init__(self, channels: Channels) -> None:
        self._channels, series = channels, channels.series
        meters = series.meters
        self.sign = np.ones(len(meters))
        signed = meters.each(Kind.is_p_or_q) & series.checked
        self._groups = Groups(channels, signed, meters.phase, meters.kind, 0 * meters.kind)
        self._cost = cost_of_one_in(len(np.unique(channels.meter[signed])))

        loads, negative = series.guesses.consumer_readings, np.zeros(len(meters), dtype=bool)
        below = (series.values[:, loads] < 0).mean(axis=0)
        negative[loads] = (below > _ALWAYS) & signed[loads]
        active = meters.each(Kind.part_number) == Part.REAL
        self._exports = negative & active
        negative &= np.isin(channels.meter, channels.meter[self._exports])
        self._favour = negative * (_EACH + _LIKELIER + self._cost * active)
        self._favour[loads] -= self._cost * active[loads] * (below < 1 - _ALWAYS)
        groups = self._groups
        whole = groups.sizes == np.bincount(channels.meter, signed)[channels.meter[groups.first]]
        self._rare = ~whole | ((self._favour < 0)[groups.rows] @ groups.shares > 0)

    def reverse_exports(self) -> None:
        """Starts from the likelier sign of each load that would always export."""
        self.sign[self._favour > 0] = -1

    def wanted(self, circuit: Circuit) -> Wanted:
        return Wanted()

    def offer(self, sweep: Sweep) -> Offer:
        groups, meter = self._groups, self._channels.meter
        target = meter[groups.first]
        before = np.bincount(meter, self.sign < 0)[target]
        added = self.sign[groups.rows] @ groups.shares
        cost = self._cost * ((before + added > 0) - 1.0 * (before > 0)) + _EACH * added
        cost -= (self._favour * self.sign)[groups.rows] @ groups.shares
        effects = groups.effects(2 * sweep.filled(groups.rows))
        return Offer(
            self._channels.with_followers(effects, sweep, 2),
            cost,
            target,
            noise=noise_shares(effects, 2 * sweep.setting.sigmas[groups.rows], sweep),
            rare=self._rare,
            needed=np.flatnonzero((before > 0) | (cost < 0)),
        )

    def adopt(self, chosen: dict[int, float]) -> None:
        for group in chosen:
            self.sign[self._groups.members(group)] *= -1

    def describe(self, hypothesis: int) -> str:
        rows = self._groups.members(hypothesis)
        sense = "the recorded sign" if (self.sign[rows] < 0).all() else "the wrong sign"
        return f"{self._channels.named(rows)} with {sense}"

    def claims(self, sweep: Sweep, uncertainty: Uncertainty) -> Iterator[Claim]:
        groups, left = self._groups, self.sign < 0
        whole = np.flatnonzero(left[groups.rows] @ groups.shares == groups.sizes)
        for group in whole[np.argsort(-groups.sizes[whole], kind="stable")].tolist():
            if left[rows := groups.members(group)].all():
                left[rows] = False
                why = ", and as read the load would always export" * bool(self._exports[rows].any())
                sentence = f"The readings fit {self._channels.named(rows)} with the other sign{why}"
                found = [
                    self._channels.finding("reversed", row, 1.0, -1.0, sentence)
                    for row in rows.tolist()
                ]
                yield Claim(group, found)
