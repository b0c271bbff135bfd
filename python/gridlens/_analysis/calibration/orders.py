"""Three-phase meters whose channels are in another order than their labels say."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np
import pandas as pd

from gridlens._analysis.calibration.channels import Channels, noise_shares
from gridlens._analysis.calibration.effects import Effects
from gridlens._analysis.calibration.hypotheses import (
    Claim,
    Finding,
    Offer,
    Uncertainty,
    cost_of_one_in,
)
from gridlens._analysis.calibration.noise import Noise
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._arrays import Floats, Ints, Names, spread
from gridlens._engine.disturbances import At, Wanted
from gridlens._measurements.kinds import Kind, wrapped
from gridlens._network.circuit import Circuit

_ORDERS = np.array(list(permutations(range(3))))  # the phase that each of a, b and c really is
_COUNT = len(_ORDERS)
# A line-to-line channel is numbered by the phase that it lacks, so one order moves both sorts.
_LABELS = np.array([["a", "b", "c"], ["bc", "ca", "ab"]], dtype=object)
_NUMBER = {label: k for row in _LABELS for k, label in enumerate(row)}
_USUALLY = 0.5  # of the snapshots, in which each of three channels must have a value
_CHECKED = 0.7  # the redundancy of a channel whose estimate other meters decide
_FEWEST_TO_OUTVOTE = 4  # meters
_NOISY = 2.0  # times its variance
_BY_ITS_ORDER = 4.0  # a noisy meter's higher level may come from the wrong order itself
_PARTLY = 4.0  # the further cost of an order for only the voltages, or only the flows


class Orders:
    """A *triple* is the three channels of one kind. A *set* is the triples that move together.

    Hypothesis 6 k + n gives set k the order n.
    """

    most = 200

    def __init__(self, channels: Channels, noise: Noise) -> None:
        self._channels, self._noise, series = channels, noise, channels.series
        meters = series.meters
        self._labels = meters.phases
        rows = pd.DataFrame({"meter": channels.meter, "kind": meters.kind, "label": self._labels})
        rows = rows.assign(number=rows.label.map(_NUMBER), paired=rows.label.str.len() == 2)
        rows = rows[meters.each(Kind.is_analog) & rows.number.notna()]
        keys = ["meter", "kind", "paired"]
        rows["repeat"] = rows.groupby([*keys, "number"]).cumcount()
        grid = rows.reset_index().pivot(index=[*keys, "repeat"], columns="number", values="index")
        grid = grid.reindex(columns=range(3)).dropna()
        self._rows: Ints = grid.to_numpy(np.int64).reshape(-1, 3)
        self._paired = grid.index.get_level_values("paired").to_numpy(np.int64)
        self._compared = (series.share[self._rows] >= _USUALLY).all(axis=1)
        self.order = np.zeros(len(grid), dtype=np.int64)

        meter, volts = (
            channels.meter[self._rows[:, 0]],
            meters.each(Kind.of_voltage)[self._rows[:, 0]],
        )
        self._sets: list[Ints] = []
        partly = []
        for number in np.unique(meter[self._compared]).tolist():
            own = np.flatnonzero(meter == number)
            halves = [own[volts[own] == side] for side in (True, False)]
            halves = halves if all(self._compared[half].any() for half in halves) else []
            self._sets += [own, *halves]
            partly += [False] + [True] * len(halves)
        self._partly = np.array(partly, dtype=bool)
        self._first = np.array([own[0] for own in self._sets], dtype=np.int64)

    def labels(self) -> Names:
        """The true phase of each meter. An angle between two phases keeps its sense."""
        labels, angle = self._labels.copy(), self._channels.series.meters.each(Kind.is_angle)
        for triple in np.flatnonzero(self.order).tolist():
            rows, order = self._rows[triple], _ORDERS[self.order[triple]]
            letters = str.maketrans("abc", "".join(_LABELS[0, order]))
            exact = [label.translate(letters) for label in labels[rows]]
            labels[rows] = exact if angle[rows[0]] else _LABELS[self._paired[triple], order]
        return labels

    def reference(self) -> Ints | None:
        """The three voltmeters to judge others by: at the highest voltage, those that fit best."""
        series, noise = self._channels.series, self._noise
        rows = self._rows[self._compared & series.is_voltmeter[self._rows[:, 0]]]
        if len(rows) < _FEWEST_TO_OUTVOTE:
            return None
        misfit = (noise.levels * noise.widening)[rows].sum(axis=1)
        return np.asarray(rows[np.lexsort([misfit, -self._channels.kv[rows[:, 0]].round(1)])[0]])

    def wanted(self, circuit: Circuit) -> Wanted:
        return Wanted()

    def offer(self, sweep: Sweep, reference: Ints | None = None) -> Offer:
        """The meter of the `reference` rows, if any, stays as it is."""
        effects, noise = self._effects(sweep)
        own_set, order = np.divmod(np.arange(len(effects)), _COUNT)
        meter, rows = self._channels.meter, self._rows[self._first[own_set]]
        target, partly = meter[rows[:, 0]], _PARTLY * self._partly[own_set]
        now = [set(self.order[own].tolist()) for own in self._sets]
        wrong = np.array([orders != {0} for orders in now], dtype=bool)[own_set]
        same = np.array([orders == {n} for orders in now for n in range(_COUNT)], dtype=bool)
        found = len(np.unique(meter[self._rows[self.order > 0, 0]]))
        cost = cost_of_one_in(len(effects), found=found) + partly
        cost = np.where(order > 0, np.where(wrong, partly, cost), -cost * wrong)
        if reference is not None:
            cost[np.isin(target, meter[reference])] = np.inf
        # A meter's channels err together, so the noise that is seen is the better guide. But where
        # most meters are out of order, it would move the right ones too.
        noisy = self._noise.widening[rows].mean(axis=1) > _NOISY
        level = np.minimum(self._noise.levels[rows].mean(axis=1), np.where(noisy, _BY_ITS_ORDER, 1))
        level = np.where(wrong | (reference is not None), level, np.maximum(level, 1))
        needed = np.flatnonzero(wrong & ~same)
        return Offer(
            effects,
            cost,
            target,
            level=level,
            noise=noise,
            rare=(partly > 0) & (order > 0),
            needed=needed,
        )

    def _effects(self, sweep: Sweep) -> tuple[Effects, Floats]:
        """Each channel's place in the model gets the value of the channel that would read it."""
        own_set, _ = spread([len(own) for own in self._sets])
        triple = np.concatenate([np.empty(0, np.int64), *self._sets])
        own_set, triple = own_set[self._compared[triple]], triple[self._compared[triple]]
        now, rows = _ORDERS[self.order[triple]], self._rows[triple]
        reader = np.argsort(_ORDERS, axis=1)[:, now]  # by order, triple and channel
        others = np.take_along_axis(rows[None], reader, axis=2)
        order, which, channel = np.nonzero(others != rows)
        own, other = rows[which, channel], others[order, which, channel]
        kinds, sigmas = sweep.setting.table.kind[own], sweep.setting.sigmas
        here, there = (
            wrapped(sweep.filled(k) - sweep.estimates[:, own], kinds) for k in (own, other)
        )
        # A value takes its sigma with it, which its residual is scaled to stand for.
        scale = np.where(sweep.redundancy[own] > _CHECKED, sigmas[own] / sigmas[other], 1)
        change = (here - scale * there).astype(np.float32)
        owner, count = _COUNT * own_set[which] + order, _COUNT * len(self._sets)
        effects = Effects.owned(At.READING.of(own), change, owner, count)
        return effects, noise_shares(effects, np.hypot(sigmas[own], scale * sigmas[other]), sweep)

    def adopt(self, chosen: dict[int, float]) -> None:
        for hypothesis in chosen:
            self.order[self._sets[hypothesis // _COUNT]] = hypothesis % _COUNT

    def describe(self, hypothesis: int) -> str:
        k, order = divmod(hypothesis, _COUNT)
        return f"{self._what(k)} in the order {_spelt(order)}"

    def claims(self, sweep: Sweep, uncertainty: Uncertainty) -> Iterator[Claim]:
        left = self.order > 0
        for k, own in enumerate(self._sets):
            if left[own].all() and len(set(self.order[own])) == 1:
                left[own] = False
                row, order = self._rows[own[0], 0], _spelt(self.order[own[0]])
                sentence = (
                    f"Phases a, b and c of {self._what(k)} fit the other readings as "
                    f"{order[0]}, {order[1]} and {order[2]}"
                )
                place = self._channels.element(row), self._channels.bus(row)
                yield Claim(_COUNT * k, [Finding("phase_order", *place, "abc", order, sentence)])

    def _what(self, k: int) -> str:
        row = self._rows[self._first[k], 0]
        volts = self._channels.series.meters.kind_of(row).of_voltage()
        what = ("voltages" if volts else "flows") if self._partly[k] else "meter"
        return f"the {what} at {self._channels.element(row)}"


def _spelt(order: int) -> str:
    return "".join(_LABELS[0, _ORDERS[order]])
