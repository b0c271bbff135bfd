"""The order of the search: wiring first, on a sample, and then everything together."""

from dataclasses import replace

import numpy as np

from gridlens._analysis.calibration.belief import Belief
from gridlens._analysis.calibration.impedances import PRIORS
from gridlens._analysis.calibration.information import Information
from gridlens._analysis.calibration.rivals import rivals_by_kind
from gridlens._analysis.calibration.rounds import Offers, Round
from gridlens._analysis.calibration.steps import Steps
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._analysis.calibration.wiring import correct_wiring

_SAMPLE = 168  # snapshots
_MOST_ROUNDS = 25
_LAST_ROUNDS = 3  # which make no move, so that the factors settle
_ROUNDS_FOR_GAINS = 3  # after which unmetered load is sought, though the search has not settled
_SAME_WEIGHTS = 1.5  # the factor by which a variance may change, and the search be settled
_SMALL_STEP = 25.0, 0.1  # in the objective: in all, and for each impedance factor


class Search:
    def __init__(self, belief: Belief) -> None:
        self._belief, self._all = belief, np.arange(len(belief.series))
        sample = np.unique(np.linspace(0, self._all[-1], _SAMPLE).round().astype(np.int64))
        self._steps = Steps(belief)
        self._known: Information | None = None
        self._last: Round | None = None
        self._priors = list(PRIORS)
        self.first = belief.sweep(sample, [], "checking the records")
        """The sample, as recorded."""
        self.settled = False

    def run(self) -> Round:
        """Returns the last round."""
        correct_wiring(self._steps, self.first)
        since, left, rough = 0, _MOST_ROUNDS, self._belief.series.guesses.are_rough
        while True:
            moving = left > _LAST_ROUNDS
            last, still = self._refine(moving=moving)
            self.settled, since = still and moving and not self._steps.is_cycling, since + 1
            due = still or (since == _ROUNDS_FOR_GAINS and not rough)
            if (
                left > 1
                and (still or left == _LAST_ROUNDS)
                and self._belief.unmetered.drop_false(last.sweep)
            ):
                self._start_anew()
            elif moving and due and self._adds_draw(last):
                self._start_anew()
                since = 0
            elif still or left == 1:
                return last
            left -= 1
            del last  # so that two rounds' tables are never held at once

    def _start_anew(self) -> None:
        self._steps.accept()
        self._known, self._last, self._priors = None, None, list(PRIORS)

    def _refine(self, *, moving: bool) -> tuple[Round, bool]:
        """One joint round, and whether it changed next to nothing."""
        belief, kept = self._belief, None
        fitted = None
        if self._last is not None:
            kept, fitted = rivals_by_kind(self._last), len(self._last.joint.selection.factors)
            self._last = None  # which frees its tables
        sweep = self._steps.sweep(self._all, belief.kinds, "fitting ratios, impedances and gains")
        change = belief.learn(sweep)
        if fitted is not None and not belief.series.guesses.are_rough:
            belief.noise.learn_offset_variance(sweep, fitted)
        offered, known = self._offers(sweep)
        self._last = own = Round(belief, offered, known, kept, self._steps.damping)
        # Wrong impedances give wrong losses, which a flow's sign or gain could be made to fit.
        first = fitted is None and belief.noise.is_strained and not belief.series.guesses.are_rough
        held = own.is_of(belief.gains) & belief.gains.is_new_flow(own.numbers) if first else False
        self._priors, step = self._steps.take(
            own, self._priors, held=held, moving=moving and not first
        )
        moves = own.joint.selection.moves
        belief.unmetered.resize(sweep)
        self._known = None if any(own.kinds[k] is belief.phases for k in moves) else known
        small = step < _SMALL_STEP[0] + _SMALL_STEP[1] * len(known.factors)
        changing = moves or self._steps.are_short or belief.noise.is_narrowing or first
        return own, small and not changing and change < _SAME_WEIGHTS

    def _offers(self, sweep: Sweep) -> tuple[Offers, Information]:
        """With the information on the impedances, which is that of the last round if it serves."""
        belief, lines, known = self._belief, self._belief.impedances, self._known
        offers = {kind: kind.offer(sweep) for kind in belief.kinds}
        weighting = belief.weighting(sweep, with_slow=True)
        if known is not None and known.serves(sweep, lines):
            return Offers(sweep, offers, replace(weighting, block=known.block)), known.updated(
                lines
            )
        offered = Offers(sweep, offers, weighting)
        agreement = offered.agreements[lines]
        return offered, Information.of(sweep, lines, offers[lines].effects, agreement, weighting)

    def _adds_draw(self, last: Round) -> bool:
        """Puts unmetered load on trial, where the residuals look like some."""
        belief, sweep = self._belief, last.sweep
        gains = belief.gains.believed
        if belief.noise.is_strained:
            belief.gains.forget_flows()  # which may be fitting that load
            sweep = belief.plain_sweep(self._all) or sweep
        if belief.unmetered.suspect(sweep, before_gains=False):
            belief.noise.forget()
            return True
        belief.gains.adopt(gains)
        return False
