"""The first part of the search: phases, signs and unmetered load, on a sample of the snapshots.

Ratios, gains and impedances are still wrong here, so only the series' fast part counts.
"""

from gridlens._analysis.calibration.impedances import PRIORS
from gridlens._analysis.calibration.rounds import Offers, Round
from gridlens._analysis.calibration.steps import Steps
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._arrays import Ints

_MOST_ROUNDS = 12
_MOST_DRAWS = 8
_SAME_WEIGHTS = 4.0  # the factor by which a variance may widen, and the round stand
_TRUSTED = 400.0  # times the weight of the voltmeters that phase orders are judged by


def correct_wiring(steps: Steps, first: Sweep) -> None:
    """From a sweep of the sample, as it is recorded."""
    belief, sample, noise = steps.belief, first.setting.snapshots, steps.belief.noise
    belief.learn(first)
    noise.absorb(first)
    belief.signs.reverse_exports()
    sweep = _settle(steps, sample, rare=belief.series.guesses.are_rough)
    for _ in range(_MOST_DRAWS):
        if belief.series.guesses.are_rough or not noise.is_strained:
            break
        plain = belief.plain_sweep(sample)
        if plain is None or not belief.unmetered.suspect(plain, before_gains=True):
            sweep = _settle(steps, sample, rare=True)
            break
        noise.forget()
        sweep = _settle(steps, sample, rare=False)
    if (reference := belief.orders.reference()) is not None:
        _order_by(steps, sample, reference)
    if belief.ratios.hold_still_taps(sweep):
        noise.absorb(belief.sweep(sample, [], "checking taps"))
    belief.impedances.find_lossy(sweep)
    if belief.series.guesses.are_rough:
        belief.impedances.leave_guessed(sweep)


def _settle(steps: Steps, sample: Ints, *, rare: bool) -> Sweep:
    """Makes moves until none gains, and `rare` ones only if asked. Returns the last sweep."""
    belief = steps.belief
    for _ in range(_MOST_ROUNDS):
        sweep = steps.sweep(sample, belief.wiring, "checking phases and signs")
        change = belief.learn(sweep)
        offers = {kind: kind.offer(sweep) for kind in belief.wiring}
        own = Round(belief, Offers(sweep, offers, belief.weighting(sweep, with_slow=False)))
        steps.take(own, [PRIORS[0]], held=own.hypotheses.rare & (not rare))
        belief.unmetered.resize(sweep)
        settled = change < _SAME_WEIGHTS or not belief.noise.is_strained
        if settled and not own.joint.selection.moves:
            break
    steps.accept()
    return sweep


def _order_by(steps: Steps, sample: Ints, reference: Ints) -> None:
    """Compares each three-phase meter with one, which the others' errors cannot then move."""
    belief = steps.belief
    belief.noise.widening[reference] /= _TRUSTED
    sweep = belief.sweep(sample, [], "checking phase orders")
    belief.noise.widening[reference] *= _TRUSTED
    offer = belief.orders.offer(sweep, reference)
    own = Round(
        belief, Offers(sweep, {belief.orders: offer}, belief.weighting(sweep, with_slow=True))
    )
    steps.take(own, [PRIORS[0]])
    steps.accept()
