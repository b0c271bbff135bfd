"""One round of the search: screen the hypotheses, weigh the best together, and adopt the answer."""

import numpy as np

from gridlens._analysis.calibration.axes import Axes, information
from gridlens._analysis.calibration.belief import Belief
from gridlens._analysis.calibration.effects import Agreement, Weighting, side_by_side
from gridlens._analysis.calibration.hypotheses import Kind, Offer
from gridlens._analysis.calibration.impedances import Prior
from gridlens._analysis.calibration.information import Information
from gridlens._analysis.calibration.joint import Joint
from gridlens._analysis.calibration.selection import Hypotheses
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._arrays import Flags, Floats, Ints, offsets
from gridlens._engine.disturbances import At
from gridlens._estimation.unmetered.groups import ratio

_NOTICED = 2.5  # in sigmas: a smaller score is not weighed
_HOPELESS = 100.0  # a prior that gains this much less than the best is not tried again
_LONGEST_STEP = 0.7  # in the logarithm of a factor


def screened(
    offer: Offer, agreement: Agreement, weighting: Weighting, most: int, kept: list[int]
) -> Ints:
    """The hypotheses worth a solve, by the scores and their own scatter."""
    scores, variances = weighting.sum(agreement.parts), agreement.variances()
    sizes = scores / np.sqrt(np.where(variances > 0, variances, np.inf))
    if np.any(offer.spread):
        best = np.argsort(-np.abs(sizes))[:most]
        best = best[np.abs(sizes[best]) > _NOTICED]
    else:
        gains = np.where(variances > 0, 2 * scores - variances - offer.cost, -np.inf)
        likely, near = np.argsort(-sizes)[:most], np.argsort(-gains)[: most // 3]
        best = np.append(likely[sizes[likely] > _NOTICED], near[gains[near] > -20])
    needed = np.empty(0, np.int64) if offer.needed is None else offer.needed
    return np.unique(np.concatenate([best, needed, list(offer.believed), kept]).astype(np.int64))


class Offers:
    """The hypotheses of some kinds, and how far a sweep agrees with each."""

    def __init__(self, sweep: Sweep, offers: dict[Kind, Offer], weighting: Weighting) -> None:
        self.sweep, self.by_kind, self.weighting = sweep, offers, weighting
        places = [offer.effects.places for offer in offers.values()]
        scores, ends = (
            sweep.scores(np.concatenate(places), weighting),
            offsets(list(map(len, places))),
        )
        self.agreements = {
            kind: Agreement(offer.effects, scores.taken(slice(*ends[k : k + 2])), weighting)
            for k, (kind, offer) in enumerate(offers.items())
        }


class Round:
    """With no `known` information on the impedances, those are left as they are."""

    def __init__(
        self,
        belief: Belief,
        offered: Offers,
        known: Information | None = None,
        kept: dict[Kind, list[int]] | None = None,
        damping: float = 0.0,
    ) -> None:
        """It weighs the hypotheses that are `kept`, whatever their scores."""
        sweep, offers, weighting = offered.sweep, offered.by_kind, offered.weighting
        self.belief, self.sweep, self.offers, self._known = belief, sweep, offers, known
        numbers, scores, scatter = [], [], []
        self.factors: Ints = np.empty(0, np.int64) if known is None else known.factors
        """The types and lines that have a factor with a normal prior."""
        self._factor_scores = np.empty(0)
        for kind, offer in offers.items():
            agreement = offered.agreements[kind]
            own = screened(offer, agreement, weighting, kind.most, (kept or {}).get(kind, []))
            if known is not None and kind is belief.impedances:
                self._factor_scores = weighting.sum(known.scores(offer.effects, agreement))
                own, _, twins = np.intersect1d(own, known.factors, return_indices=True)
                scores.append(self._factor_scores[twins])
            else:
                scores.append(weighting.sum(agreement.parts)[own])
            numbers.append(own)
            scatter.append(agreement.scatter(own))
        self.kinds = [kind for kind, own in zip(offers, numbers, strict=True) for _ in own]
        self.numbers: Ints = np.concatenate(numbers)
        """These two say which each weighed hypothesis is."""
        self._weighed = list(zip(offers.values(), numbers, strict=True))
        believed = [
            offer.believed.get(k, 0.0) for offer, own in self._weighed for k in own.tolist()
        ]
        self._logarithms = np.array(believed)
        # A factor may be far from 1, so the way back to the record is taken as a straight line.
        self._believed = -np.expm1(-self._logarithms)
        self._scores = np.concatenate(scores)
        others = self._weighed[known is not None :]
        self.effects = side_by_side([offer.effects.taken(own) for offer, own in others])
        """Of the weighed hypotheses, but for those of impedances."""
        parts, mixed = self._information(Axes.of(self.effects, weighting.split(self.effects.sizes)))
        self._own, self._mixed = weighting.sum(parts), weighting.sum(mixed)
        self._among = np.zeros((0, 0)) if known is None else weighting.sum(known.matrix)
        # One snapshot's covariance stands for all, so what it says of a difference between two
        # nearly equal effects is not to be trusted. Damping keeps a step out of such directions.
        for matrix in (self._own, self._among):
            matrix[np.diag_indices_from(matrix)] *= 1 + damping
        seen = weighting.fast**2 * np.concatenate(scatter)
        self.hypotheses = self._hypotheses(seen, weighting.fast * parts[0].diagonal())

    def _hypotheses(self, seen: Floats, expected: Floats) -> Hypotheses:
        """From the variances of their fast scores."""

        def column(name: str) -> Floats:
            each = [np.broadcast_to(getattr(o, name), len(o.cost))[k] for o, k in self._weighed]
            return np.concatenate(each)

        first = offsets([offer.target.max(initial=0) + 1 for offer in self.offers.values()])
        self._first_target = dict(zip(self.offers, first.tolist(), strict=False))
        first = np.repeat(first[:-1], [len(own) for _, own in self._weighed])
        doubt = 1 + ratio(np.maximum(seen - expected, 0), self._own.diagonal())
        return Hypotheses(
            cost=column("cost"),
            target=first + column("target").astype(np.int64),
            spread=column("spread") * np.exp(-self._logarithms),
            least=column("least"),
            doubt=doubt * column("level"),
            rare=column("rare") > 0,
            chance=4 * seen * column("noise"),
        )

    def solve(self, priors: list[Prior], allowed: Flags, most_moves: int) -> list[Prior]:
        """Takes the prior with the best evidence. Returns it and its rivals."""
        usual, matrices = self._usual(), (self._among, self._mixed, self._own)
        scores = (
            self._factor_scores + self._among @ usual + self._believed @ self._mixed,
            self._scores + self._mixed @ usual + self._own @ self._believed,
        )
        # Where most voltmeters are behind wrong taps, the others would be outvoted.
        is_gain = self.is_of(self.belief.gains)
        stages = [[allowed], [allowed & ~is_gain, allowed]][: 1 + is_gain.any()]
        if (believed := self._logarithms != 0).any():
            stages.insert(0, [believed, allowed])
        gains, best = [], -np.inf
        for prior in priors:
            spreads = self.belief.impedances.spreads(prior, self.factors)
            joint = Joint(spreads, matrices, scores, self.hypotheses, stages, most_moves)
            gains.append(joint.gain - prior.cost)
            if gains[-1] > best:
                self.joint, self.prior, best = joint, prior, gains[-1]
        return [prior for prior, gain in zip(priors, gains, strict=True) if gain > best - _HOPELESS]

    def adopt(self) -> float:
        """Returns by how much the change should lower the objective."""
        belief, selection, impedances = self.belief, self.joint.selection, self.belief.impedances
        change = selection.amounts() - self._believed
        step, of_lines = self.joint.factors() - self._usual(), self.is_of(impedances)
        before, wanted = impedances.amounts(), np.zeros(len(impedances.usual))
        wanted[self.factors] = step
        wanted[self.numbers[of_lines]] += change[of_lines]
        share = impedances.trusted_share(wanted)
        change[selection.factors] = np.maximum(share * change[selection.factors], -_LONGEST_STEP)
        step = np.maximum(share * step, -_LONGEST_STEP)
        amounts, chosen = self._logarithms + np.log1p(change), selection.factors + selection.moves
        for kind in self.offers:
            kind.adopt(
                {int(self.numbers[k]): float(amounts[k]) for k in chosen if self.kinds[k] is kind}
            )
        places, sizes = self.effects.places, self.effects.mean(change[~of_lines])
        if self._known is not None:
            logarithms = self._usual() + np.log1p(step)
            impedances.take_usual(self.factors, logarithms * bool(self.prior.of_types))
            if self.prior.of_lines:
                impedances.match_lines(self.factors, before, share * wanted)
            lines = self.offers[impedances].effects
            places = np.append(places, lines.places)
            sizes = np.append(sizes, impedances.mean_change(lines, before))
        readings = At.READING.of(np.arange(len(belief.noise.offsets)))
        belief.noise.absorb(self.sweep, self.sweep.covariance.times(places, sizes, readings).real)
        mixed = 2 * self._mixed @ step + self._own @ change
        return float(step @ self._among @ step + change @ mixed)

    def target_of(self, kind: Kind, hypothesis: int) -> int:
        return int(self._first_target[kind] + self.offers[kind].target[hypothesis])

    def is_of(self, kind: Kind) -> Flags:
        return np.array([each is kind for each in self.kinds], dtype=bool)

    def _usual(self) -> Floats:
        return self.belief.impedances.usual[self.factors]

    def _information(self, axes: Axes) -> tuple[Floats, Floats]:
        """Among the hypotheses, and of them with the factors. Those of impedances come first."""
        known = self._known
        if known is None:
            (own,) = information(self.sweep.covariance, axes, axes)
            return own, own[:, :, :0]
        own, mixed = information(known.covariance, axes, axes, known.axes)
        twins = np.searchsorted(known.factors, self.numbers[self.is_of(self.belief.impedances)])
        first = np.concatenate([known.matrix[:, twins][:, :, twins], mixed[:, :, twins]], axis=1)
        rest = np.concatenate([mixed[:, :, twins].mT, own], axis=1)
        return np.concatenate([first, rest], 2), np.concatenate([known.matrix[:, twins], mixed], 1)
