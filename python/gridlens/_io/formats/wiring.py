"""Coils, phase by phase, for a transformer that is given by its sequence circuits.

The wiring gives the clock number, so the positive and negative sequences turn opposite ways. The
earthing of its star points gives the zero-sequence transfer. Whatever zero-sequence admittance to
earth is then still lacking, as for a zigzag winding, is added at the terminals.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from gridlens._arrays import Complexes, Flags, Ints
from gridlens._network import elements as el
from gridlens._network.connections import PHASE_NODES
from gridlens._network.phases import GROUND, NEUTRAL
from gridlens._network.windings import rewired

WYE, WYE_N, DELTA, ZIGZAG, ZIGZAG_N = range(5)  # as power-grid-model numbers them

DELTA_COILS = ((1, 2), (2, 3), (3, 1))
_WEAK = 0.01  # a path to earth with less of the short-circuit admittance leaves its star floating
_SOLID = 1e-7  # a star point's impedance below this share of its arm's is taken as none


def three_phase(
    balanced: el.Transformer,
    types: Ints,
    arms: Complexes,
    zero: Complexes,
    star_points: Counter[str],
) -> el.Transformer:
    """`arms` are the star impedances of `balanced`, and `zero` the admittance matrix wanted.

    `star_points` counts the conductors that star points have taken at each bus.
    """
    wye = types <= WYE_N
    polarity = np.array([-1 if each.shift_deg % 120 == 60 else 1 for each in balanced.windings])
    mesh = (np.diag(zero.diagonal()) - zero) * np.outer(polarity, polarity)
    earthed = coupled = (mesh != 0).any(axis=1)
    if not coupled.any():
        strength = abs(zero.diagonal() * arms.sum()) * wye * (not wye.all())
        earthed = (np.arange(len(wye)) == strength.argmax()) & (strength > _WEAK)
        wye &= not wye.all()  # with only floating stars, the zero sequence is undetermined
    paths = _zero_sequence_arms(arms, mesh, coupled, wye)
    conducts = np.where(earthed | ~wye, 1 / paths, 0)
    wired = np.where(earthed, conducts * (1 - conducts / (conducts.sum() or 1)), 0)

    sets = []
    for k, each in enumerate(balanced.windings):
        siemens = balanced.windings[0].kva / 1e3 / np.square(each.kv * each.tap)
        star, neutral, extra = GROUND, 0j, paths[k] - arms[k]
        if wye[k] and not (earthed[k] and abs(extra) <= _SOLID * abs(arms[k])):
            star_points[each.bus] += 1
            star = NEUTRAL + star_points[each.bus]
            neutral = (3 * siemens / extra if earthed[k] else 0) - 3 * each.leak_siemens
        coils = tuple((node, star) for node in PHASE_NODES) if wye[k] else DELTA_COILS
        # Coils on one core leg are in phase, so a winding lags by what its coils lead its phases.
        lead_deg = each.shift_deg + 30 * (int(wye[k]) - int(wye[0]))
        reversal = 180.0 if wye[k] and lead_deg % 120 else 0.0  # keeps coils phase-to-star
        sets.append(
            replace(
                _by_phase(each, rewired(coils, lead_deg - reversal)),
                shift_deg=reversal,
                neutral_siemens=complex(neutral),
                zero_siemens=complex((zero[k, k] - wired[k]) * siemens - each.leak_siemens),
            )
        )
    return replace(balanced, windings=tuple(sets))


def three_phase_link(balanced: el.Transformer) -> el.Transformer:
    coils = tuple((node, GROUND) for node in PHASE_NODES)
    return replace(balanced, windings=tuple(_by_phase(each, coils) for each in balanced.windings))


def _by_phase(winding: el.CoilSet, coils: el.Pairs) -> el.CoilSet:
    nodes = set(sum(coils, ()))
    delta = nodes == set(PHASE_NODES)
    return replace(
        winding,
        coils=coils,
        kv=winding.kv / (1 if delta else 3**0.5),
        leak_siemens=winding.leak_siemens / (2 if delta else 1),
        open=tuple(sorted(nodes - {GROUND})) if winding.open else (),
    )


def _zero_sequence_arms(arms: Complexes, mesh: Complexes, coupled: Flags, wye: Flags) -> Complexes:
    """The arms, with as much added at the star points as gives the `mesh` between coupled sides."""
    paths, sides = arms.copy(), np.flatnonzero(coupled)
    if len(sides) == 3:
        opposite = 1 / mesh[[1, 0, 0], [2, 2, 1]]
        return np.asarray(opposite.prod() / opposite / opposite.sum())
    if len(sides) == 2:
        first, second = sides
        paths[first] = (1 / mesh[first, second] - arms[second]) / (
            1 + (arms[second] / arms[~wye]).sum()
        )
    return paths
