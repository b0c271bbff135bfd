"""Elements that are given by their primitive admittance matrices, as stamps.

The core's Z and Y are symmetric, but its weights are complex, and those carry what is not.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridlens._arrays import Complexes, Flags, Ints, components, concatenated, spread
from gridlens._errors import InputError
from gridlens._network import elements as el
from gridlens._network import primitives
from gridlens._network.phases import GROUND
from gridlens._network.stamps import Bases, Stamps, flatten, given_ratings


def admittance_stamps(
    elements: Sequence[el.Admittance], bases: Bases, balanced: bool
) -> list[Stamps]:
    numbers = bases.elements(elements).tolist()
    return [_stamps(each, k, bases, balanced) for each, k in zip(elements, numbers, strict=True)]


def _stamps(element: el.Admittance, number: int, bases: Bases, balanced: bool) -> Stamps:
    terminals = element.terminals
    terminal, _ = spread([len(each.nodes) for each in terminals])
    bus = bases.buses(each.bus for each in terminals)[terminal]
    nodes = flatten((each.nodes for each in terminals), np.int64)
    opened = flatten(((node in each.open for node in each.nodes) for each in terminals), bool)
    rating = given_ratings(each.rating_a for each in terminals)[terminal]
    root_ohm = np.sqrt(bases.ohm[bus])
    y = np.reshape(element.y_siemens, (len(bus), len(bus))) * np.outer(root_ohm, root_ohm) + 0j
    if not np.isfinite(np.vdot(y, y)):
        raise InputError(f"{element.name}: its admittance is not finite")

    y *= np.outer(nodes != GROUND, nodes != GROUND)
    series, rest = primitives.split(y, terminal, bases.kv[bus])
    driving = np.vstack([np.zeros((0, len(y))), *(each.weights for each in series)]) != 0
    if not _joins_all(driving, rest, terminal):
        raise InputError(f"{element.name}: its matrix couples terminals that it cannot supply")
    # An open conductor that no branch reaches would count as dead, and so as being at ground.
    if (loose := opened & ~driving.any(axis=0)).any():
        rest = primitives.eliminated(rest, loose)
    even, odd = (rest + rest.T) / 2, (rest - rest.T) / 2
    odd[np.abs(odd) <= 1e3 * primitives.ROUNDING * np.abs(y).max()] = 0
    # A balanced flat start drops shunts to ground, and these may only offset a coupling.
    held = even.diagonal() * (balanced and (rest != np.diag(rest.diagonal())).any())
    row, column = np.nonzero(even - np.diag(held))
    return replace(
        _end_to_end([*(_series(each, balanced) for each in series), _unstructured(odd, held)]),
        terminal_element=np.full(len(bus), number),
        terminal_number=terminal + 1,
        terminal_bus=bus,
        terminal_conductor=nodes,
        terminal_closed=~opened & element.in_service,
        terminal_rating=rating / bases.amps[bus],
        shunt_row=row,
        shunt_column=column,
        shunt_value=even[row, column],
        shunt_tapped=np.zeros(len(row), dtype=bool),
    )


def _joins_all(driving: Flags, rest: Complexes, terminal: Ints) -> bool:
    """Whether series branches join every two terminals that `rest` couples."""
    first, second = np.nonzero(driving.T @ driving)
    group = components(terminal[-1] + 1, terminal[first], terminal[second])[terminal]
    return not rest[group[:, None] != group].any()


def _end_to_end(parts: list[Stamps]) -> Stamps:
    """Sets of branches on the same terminals."""
    first = 0
    for part in parts:
        part.entry_branch += first
        first += part.impedance_block_size.sum()
    return concatenated(parts)


def _series(series: primitives.Series, balanced: bool) -> Stamps:
    z, turns = primitives.symmetric_branches(np.linalg.inv(series.admittance).astype(complex))
    count = len(series.own)
    # A balanced network's weights have its phase shifts, which are no change of polarity.
    polarity = np.where(balanced | (series.weights.real < 0), -1, 1)
    polarity[np.arange(count), series.own] = 1
    weights = np.kron(turns[:, None], series.weights).astype(complex)
    branch, conductor = np.nonzero(weights)
    return Stamps(
        impedance_block_size=np.array([len(z)]),
        impedance=z.ravel(),
        entry_branch=branch,
        entry_terminal=conductor,
        entry_weight=weights[branch, conductor],
        entry_polarity=polarity[branch % count, conductor],
    )


def _unstructured(odd: Complexes, to_ground: Complexes) -> Stamps:
    """An antisymmetric matrix and a diagonal one, as branches that are no part of the structure.

    Two opposite entries are a gyrator: branches with weights (1, j) and (1, -j), whose admittances
    are opposite, so that all else cancels. Each weight is entered as two halves of opposite
    polarity, which hides the branch from observability, as a shunt is hidden.
    """
    first, second = np.nonzero(np.triu(odd))
    own, z = np.flatnonzero(to_ground), 2j / odd[first, second]
    ends = np.column_stack([np.r_[first, first, own], np.r_[second, second, own]])
    weights = np.repeat([[1, 1j], [1, -1j], [0.5, 0.5]], [len(z), len(z), len(own)], axis=0)
    return Stamps(
        impedance_block_size=np.ones(len(ends), dtype=np.int64),
        impedance=np.r_[z, -z, 1 / to_ground[own]],
        entry_branch=np.repeat(np.arange(len(ends)), 4),
        entry_terminal=np.repeat(ends, 2),
        entry_weight=np.repeat(weights, 2) / 2,
        entry_polarity=np.tile([1, -1], ends.size),
    )
