"""The corrections that a calibration makes to a record. Each gives a new record."""

import math
from collections.abc import Mapping
from dataclasses import replace

from gridlens._network import elements as el

Branch = el.Line | el.PiBranch
Tapped = el.Transformer | el.PiBranch
Phased = el.Injection | el.Line | el.Transformer

_ROUNDING_STEPS = 1e-9  # a tap this near the end of its range is within it


def lengthened(branch: Branch, factor: float) -> Branch:
    """With its impedance, shunt admittance and length all multiplied by `factor`."""
    factor = float(factor)  # records hold no NumPy scalars
    if isinstance(branch, el.PiBranch):
        return replace(branch, z_pu=factor * branch.z_pu, y_pu=factor * branch.y_pu)
    return replace(
        branch,
        z_ohm=tuple([factor * z for z in branch.z_ohm]),
        y_siemens=tuple([factor * y for y in branch.y_siemens]),
        opendss_length=branch.opendss_length and factor * branch.opendss_length,
    )


def with_ratio(branch: Tapped, winding: int, factor: float) -> Tapped:
    """With the tap of `winding`, from 1, or a per-unit branch's ratio, multiplied by `factor`."""
    if isinstance(branch, el.PiBranch):
        return replace(branch, ratio=float(factor) * branch.ratio)
    old = branch.windings[winding - 1]
    return _with_winding(branch, winding, _tapped(old, float(factor) * old.tap))


def rephased(element: Phased, terminal: int, nodes: Mapping[int, int]) -> Phased:
    """With one terminal moved from each key of `nodes` to its value. Other nodes stay.

    An injection's terminal is 0, and those of a line or transformer count from 1.
    """

    def moved(old: el.Nodes) -> el.Nodes:
        return tuple(int(nodes.get(node, node)) for node in old)

    def moved_pairs(old: el.Pairs) -> el.Pairs:
        return tuple((first, second) for first, second in map(moved, old))

    def moved_open(old: el.Nodes) -> el.Nodes:
        return tuple(sorted(moved(old)))

    if isinstance(element, el.Injection):
        return replace(element, legs=moved_pairs(element.legs))
    if isinstance(element, el.Transformer):
        old = element.windings[terminal - 1]
        new = replace(old, coils=moved_pairs(old.coils), open=moved_open(old.open))
        return _with_winding(element, terminal, new)
    if terminal == 1:
        near = moved(element.from_nodes)
        return replace(element, from_nodes=near, from_open=moved_open(element.from_open))
    return replace(element, to_nodes=moved(element.to_nodes), to_open=moved_open(element.to_open))


def _with_winding(transformer: el.Transformer, number: int, new: el.CoilSet) -> el.Transformer:
    windings = transformer.windings
    return replace(transformer, windings=(*windings[: number - 1], new, *windings[number:]))


def _tapped(winding: el.CoilSet, tap: float) -> el.CoilSet:
    """At `tap`, with the range widened by whole steps until it holds it."""
    low, high, step = winding.tap_min, winding.tap_max, winding.tap_step
    if not step:
        return replace(winding, tap=tap, tap_min=min(low, tap), tap_max=max(high, tap))
    below, above = (
        max(math.ceil(gap / step - _ROUNDING_STEPS), 0) for gap in (low - tap, tap - high)
    )
    return replace(
        winding,
        tap=tap,
        tap_min=low - below * step,
        tap_max=high + above * step,
        tap_steps=winding.tap_steps + below + above,
    )
