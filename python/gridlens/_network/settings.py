"""The settings that change in operation: switch states and tap positions."""

import math
from dataclasses import replace

import numpy as np

from gridlens._errors import InputError
from gridlens._network import elements as el
from gridlens._network.model import Model
from gridlens._network.phases import load_phase_labels


def set_closed(model: Model, name: str, closed: bool) -> None:
    """Connect or disconnect a whole element."""
    element = model.find(name)
    if isinstance(element, el.Line):
        near_open = {*element.from_nodes} <= {*element.from_open}
        if closed:
            element = replace(element, from_open=(), to_open=())
        elif near_open or {*element.to_nodes} <= {*element.to_open}:
            return  # it is open at one end, and the other goes on charging it
    elif isinstance(element, el.Shunt) and closed and not any(element.closed):
        element = replace(element, closed=(True,) * len(element.closed))
    elif isinstance(element, el.Transformer) and closed:
        element = replace(element, windings=tuple(replace(w, open=()) for w in element.windings))
    model.put(replace(element, in_service=closed))


def set_pole(model: Model, name: str, node: int, closed: bool) -> None:
    """Close or open one conductor of a line or switch, named as at its first terminal."""
    line = model.find(name)
    if not isinstance(line, el.Line) or node not in line.from_nodes:
        raise InputError(f"{line.name} has no such pole to switch")
    far = line.to_nodes[line.from_nodes.index(node)]
    near_open = set(line.from_open if line.in_service else line.from_nodes)
    far_open = set(line.to_open if line.in_service else line.to_nodes)
    near_open = near_open - {node} if closed else near_open | {node}
    far_open = far_open - {far} if closed else far_open | {far}
    from_open, to_open = tuple(sorted(near_open)), tuple(sorted(far_open))
    model.put(replace(line, in_service=True, from_open=from_open, to_open=to_open))


def tapped_winding(model: Model, transformer: el.Transformer) -> int:
    """The winding, from 1, that its regulator moves; without one, the second."""
    key = transformer.name.lower()
    regulators = model.all_of(el.Regulator)
    return next((r.tap_winding for r in regulators if r.transformer.lower() == key), 2)


def tap_position(winding: el.CoilSet) -> float:
    return (winding.tap - 1) / winding.tap_step if winding.tap_step else 0.0


def tap_phase(winding: el.CoilSet, balanced: bool) -> str:
    """Empty for a ganged tap, and in a balanced network."""
    labels = load_phase_labels(*np.array(winding.coils).T, balanced=balanced)
    return str(labels[0]) if len(labels) == 1 else ""


def tap_range(winding: el.CoilSet) -> tuple[int, int]:
    if not winding.tap_step:
        return 0, 0
    margin = 1e-6  # the range's bounds are whole positions, up to rounding
    return (
        math.ceil((winding.tap_min - 1) / winding.tap_step - margin),
        math.floor((winding.tap_max - 1) / winding.tap_step + margin),
    )


def set_tap(model: Model, name: str, position: float, winding: int | None = None) -> None:
    """Put a transformer's tap `position` steps from nominal."""
    transformer = model.find(name)
    if not isinstance(transformer, el.Transformer):
        raise InputError(f"{transformer.name} has no tap changer")
    number = tapped_winding(model, transformer) if winding is None else winding
    windings = list(transformer.windings)
    if not 1 <= number <= len(windings):
        raise InputError(f"{transformer.name} has no winding {number}")
    tapped = windings[number - 1]
    lowest, highest = tap_range(tapped)
    if not lowest <= position <= highest:
        raise InputError(
            f"{transformer.name}: tap position {position:g} is outside {lowest} to {highest}"
        )
    windings[number - 1] = replace(tapped, tap=1 + position * tapped.tap_step)
    model.put(replace(transformer, windings=tuple(windings)))
