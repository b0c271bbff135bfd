"""Transformers of any connection and number of windings, as stamps.

With e_w the voltage across winding w's coil over its tapped rating, each core leg obeys
`e_1 - e_w = sum_k Z[w, k] I_k` for w, k from 2, where Z follows from the short-circuit
impedances of the pairs of windings: `Z[w, k] = (z_1w + z_1k - z_wk) / 2`.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gridlens._arrays import Complexes, Floats, matches
from gridlens._network import elements as el
from gridlens._network.phases import NODE_LIMIT
from gridlens._network.stamps import Bases, Stamps, given_ratings, require


def transformer_stamps(transformers: Sequence[el.Transformer], bases: Bases) -> list[Stamps]:
    by_shape = defaultdict(list)
    for transformer in transformers:
        by_shape[len(transformer.windings), len(transformer.windings[0].coils)].append(transformer)
    return [_same_shape(group, *shape, bases) for shape, group in by_shape.items()]


def _leakage(r_percent: Floats, x_percent: Floats) -> Complexes:
    """Z of each transformer, on its own rating."""
    count, windings = r_percent.shape
    first, second = np.triu_indices(windings, 1)
    pair = np.zeros((count, windings, windings), dtype=complex)
    pair[:, first, second] = r_percent[:, first] + r_percent[:, second] + 1j * x_percent
    pair = (pair + pair.transpose(0, 2, 1)) / 100
    leakage: Complexes = (pair[:, 0, 1:, None] + pair[:, 0, None, 1:] - pair[:, 1:, 1:]) / 2
    return leakage


def _table_steps(sets: Sequence[el.CoilSet], windings: int) -> Floats:
    """The fields of each winding's present TapStep from its ratio on, and neutral ones if none."""
    steps = np.tile(astuple(el.TapStep(0, 1.0))[1:], (len(sets), 1))
    for k in [k for k, winding in enumerate(sets) if winding.tap_table]:
        table = sets[k].tap_table
        steps[k] = astuple(table[sets[k].table_position - table[0].position])[1:]
    steps = steps.T.reshape(6, -1, windings)
    if windings == 2:
        steps[2:] = steps[2:].prod(axis=2, keepdims=True)
    return np.asarray(steps)


def _scaled_arms(x_percent: Floats, factor: Floats) -> Floats:
    """The pairs' reactances, once each arm of the star is scaled."""
    if factor.shape[1] != 3:
        return np.asarray(x_percent * factor[:, :1])
    gain = (x_percent.sum(axis=1, keepdims=True) / 2 - x_percent[:, ::-1]) * (factor - 1)
    return np.asarray(x_percent + gain[:, [0, 0, 1]] + gain[:, [1, 2, 2]])


def _same_shape(group: Sequence[el.Transformer], windings: int, legs: int, bases: Bases) -> Stamps:
    """Arrays here are indexed by transformer, winding, core leg and coil end."""
    count = len(group)
    sets = [winding for transformer in group for winding in transformer.windings]

    def column(name: str, dtype: DTypeLike = float) -> NDArray[Any]:
        return np.array([getattr(w, name) for w in sets], dtype=dtype).reshape(count, windings)

    bus = bases.buses(winding.bus for winding in sets).reshape(count, windings)
    nodes = np.array([w.coils for w in sets], dtype=np.int64).reshape(len(sets), -1)
    keys, terminal = np.unique(
        np.arange(len(sets))[:, None] * NODE_LIMIT + nodes, return_inverse=True
    )
    terminal = terminal.reshape(count, windings, legs, 2)
    set_at, terminal_conductor = np.divmod(keys, NODE_LIMIT)
    closed = np.array([t.in_service for t in group], dtype=bool)[set_at // windings]
    opened = [k * NODE_LIMIT + node for k, winding in enumerate(sets) for node in winding.open]
    terminal_bus = bus.ravel()[set_at]
    rating = given_ratings(w.rating_a for w in sets)[set_at]
    if legs == 2:  # the conductor at an open delta's corner carries the currents of both coils
        rating[np.intersect1d(terminal[..., 0], terminal[..., 1])] *= 3**0.5

    leg_power = column("kva")[:, 0] / legs / bases.kva
    step_ratio, step_deg, r_factor, x_factor, g_factor, b_factor = _table_steps(sets, windings)
    turns = bases.kv[bus] / (column("kv") * column("tap") * step_ratio)
    ratio = turns * np.exp(1j * np.deg2rad(column("shift_deg") + step_deg))
    x_percent = _scaled_arms(np.array([t.x_percent for t in group], dtype=float), x_factor)
    impedance = _leakage(column("r_percent") * r_factor, x_percent) / leg_power[:, None, None]
    given = column("shunt_percent", complex), column("leak_siemens", complex)
    own, leak = (y.real * g_factor + 1j * y.imag * b_factor for y in given)
    own[:, 1] += [t.core_percent for t in group]
    core = own / 100 * leg_power[:, None] * turns**2
    leak *= bases.ohm[bus]
    neutral = column("neutral_siemens", complex) * bases.ohm[bus]
    zero = column("zero_siemens", complex) * bases.ohm[bus]
    total = impedance.sum(axis=(1, 2)) + (core + ratio + leak + neutral + zero).sum(axis=1)
    require(np.isfinite(total), np.arange(count), group, "a parameter is not finite")

    polarity = np.array([1, -1])
    weight = ratio[:, :, None, None] * polarity
    branch = np.arange(count * legs * (windings - 1)).reshape(count, legs, -1).transpose(0, 2, 1)
    entries = [
        np.broadcast_arrays(branch[..., None], terminal[:, :1], weight[:, :1], polarity),
        np.broadcast_arrays(branch[..., None], terminal[:, 1:], -weight[:, 1:], -polarity),
    ]
    shunted = (given[0] != 0) | (np.arange(windings) == 1)
    coils, across = (
        terminal[shunted],
        core[shunted, None, None, None] * np.outer(polarity, polarity),
    )
    earthed = np.flatnonzero((zero.ravel()[set_at] != 0) & np.isin(terminal_conductor, (1, 2, 3)))
    one, other = (earthed[k] for k in matches(set_at[earthed], set_at[earthed]))
    shunts = [
        np.broadcast_arrays(coils[:, :, :, None], coils[:, :, None, :], across),
        np.broadcast_arrays(terminal, terminal, leak[:, :, None, None]),
        np.broadcast_arrays(terminal[:, :, 0, 1], terminal[:, :, 0, 1], neutral),
        np.broadcast_arrays(one, other, zero.ravel()[set_at[one]] / 3),
    ]
    entry, shunt = (
        [np.concatenate(pieces, axis=None) for pieces in zip(*parts, strict=True)]
        for parts in (entries, shunts)
    )
    return Stamps(
        terminal_element=bases.elements(group)[set_at // windings],
        terminal_number=set_at % windings + 1,
        terminal_bus=terminal_bus,
        terminal_conductor=terminal_conductor,
        terminal_closed=closed & ~np.isin(keys, opened),
        terminal_rating=rating / bases.amps[terminal_bus],
        impedance_block_size=np.full(count * legs, windings - 1),
        impedance=np.repeat(impedance, legs, axis=0).ravel(),
        entry_branch=entry[0],
        entry_terminal=entry[1],
        entry_weight=entry[2],
        entry_polarity=entry[3],
        shunt_row=shunt[0],
        shunt_column=shunt[1],
        shunt_value=shunt[2],
        shunt_tapped=np.arange(len(shunt[2])) < shunts[0][2].size,
    )
