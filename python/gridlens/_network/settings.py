"""The settings that change in operation: switch states, tap positions and shunts' steps."""

import math
from dataclasses import replace

import numpy as np

from gridlens._errors import InputError
from gridlens._network import elements as el
from gridlens._network.model import Model
from gridlens._network.phases import GROUND, load_phase_labels

_RATIOS = 0.5, 2.0  # one beyond these is most likely a number of steps


def set_closed(model: Model, name: str, closed: bool) -> None:
    """Connect or disconnect a whole element."""
    element = model.find(name)
    if isinstance(element, el.Line):
        near_open = {*element.from_nodes} <= {*element.from_open}
        if closed:
            element = replace(element, from_open=(), to_open=())
        elif near_open or {*element.to_nodes} <= {*element.to_open}:
            return  # it is open at one end, and the other goes on charging it
    elif isinstance(element, el.PiBranch):
        if closed:
            element = replace(element, from_open=False, to_open=False)
        elif element.from_open or element.to_open:
            return
    elif isinstance(element, el.Shunt) and closed:
        element = switched_on(element)
    elif isinstance(element, el.Transformer) and closed:
        element = replace(element, windings=tuple(replace(w, open=()) for w in element.windings))
    elif isinstance(element, el.Admittance) and closed:
        element = replace(element, terminals=tuple(replace(t, open=()) for t in element.terminals))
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


def end_count(element: el.Element) -> int:
    """How many ends of a branch can be switched apart. A switch or any other element has none."""
    if isinstance(element, el.Transformer):
        return len(element.windings)
    if isinstance(element, el.Admittance) and len(element.terminals) > 1:
        return len(element.terminals)
    is_line = isinstance(element, el.Line) and not element.switch
    return 2 if is_line or isinstance(element, el.PiBranch) else 0


def end_states(branch: el.Element, terminal: int) -> dict[int, bool]:
    """Whether each conductor is closed at one end, from 1. A line's are named as at its first."""
    if isinstance(branch, el.Line):
        nodes = (branch.from_nodes, branch.to_nodes)[terminal - 1]
        opened = (branch.from_open, branch.to_open)[terminal - 1]
        states = {p: node not in opened for p, node in zip(branch.from_nodes, nodes, strict=True)}
    elif isinstance(branch, el.Transformer):
        winding = branch.windings[terminal - 1]
        nodes = tuple(node for coil in winding.coils for node in coil if node != GROUND)
        states = {node: node not in winding.open for node in nodes}
    elif isinstance(branch, el.Admittance):
        end = branch.terminals[terminal - 1]
        states = {node: node not in end.open for node in end.nodes if node != GROUND}
    else:
        assert isinstance(branch, el.PiBranch)
        states = {1: not (branch.from_open, branch.to_open)[terminal - 1]}
    return {pole: closed and branch.in_service for pole, closed in states.items()}


def set_end(model: Model, name: str, terminal: int, closed: bool, poles: el.Nodes = ()) -> None:
    """Close or open one end of a branch, or some of its `poles`. The other ends stay as they are.

    A branch that is out of service is open at every end.
    """
    branch = model.find(name)
    ends = [end_states(branch, number + 1) for number in range(end_count(branch))]
    wanted = ends[terminal - 1] | dict.fromkeys(poles or ends[terminal - 1], closed)
    if wanted == ends[terminal - 1]:
        return
    ends[terminal - 1] = wanted
    opened = [tuple(sorted(pole for pole, on in end.items() if not on)) for end in ends]
    if isinstance(branch, el.Line):
        far = dict(zip(branch.from_nodes, branch.to_nodes, strict=True))
        to_open = tuple(sorted(far[pole] for pole in opened[1]))
        branch = replace(branch, from_open=opened[0], to_open=to_open)
    elif isinstance(branch, el.Transformer):
        windings = (replace(w, open=o) for w, o in zip(branch.windings, opened, strict=True))
        branch = replace(branch, windings=tuple(windings))
    elif isinstance(branch, el.Admittance):
        terminals = (replace(t, open=o) for t, o in zip(branch.terminals, opened, strict=True))
        branch = replace(branch, terminals=tuple(terminals))
    elif isinstance(branch, el.PiBranch):
        branch = replace(branch, from_open=bool(opened[0]), to_open=bool(opened[1]))
    model.put(replace(branch, in_service=any(any(end.values()) for end in ends)))


def tapped_winding(model: Model, transformer: el.Transformer) -> int:
    """The winding, from 1, that its regulator moves; without one, the `usual_winding`."""
    key = transformer.name.lower()
    regulated = (r.tap_winding for r in model.all_of(el.Regulator) if r.transformer.lower() == key)
    return next(regulated, usual_winding(transformer))


def changer_windings(transformer: el.Transformer) -> list[int]:
    """The windings, from 1, that have a tap in equal steps. By default every winding has one."""
    return [number for number, each in enumerate(transformer.windings, 1) if each.tap_step]


def has_tap_table(element: el.Element | None) -> bool:
    return isinstance(element, el.Transformer) and any(each.tap_table for each in element.windings)


def usual_winding(transformer: el.Transformer) -> int:
    """The second winding, unless only others have a tap changer: then the first of those.

    A changer with equal steps comes before one with a table.
    """
    tabled = [number for number, each in enumerate(transformer.windings, 1) if each.tap_table]
    changers = changer_windings(transformer) or tabled
    return 2 if 2 in changers or not changers else changers[0]


def tap_position(winding: el.CoilSet) -> float:
    if winding.tap_table:
        return winding.table_position
    return (winding.tap - 1) / winding.tap_step if winding.tap_step else 0.0


def tap_phase(winding: el.CoilSet, balanced: bool) -> str:
    """Empty for a ganged tap, and in a balanced network."""
    labels = load_phase_labels(*np.array(winding.coils).T, balanced=balanced)
    return str(labels[0]) if len(labels) == 1 else ""


def tap_range(winding: el.CoilSet) -> tuple[int, int]:
    if winding.tap_table:
        return winding.tap_table[0].position, winding.tap_table[-1].position
    if not winding.tap_step:
        return 0, 0
    margin = 1e-6  # the range's bounds are whole positions, up to rounding
    return (
        math.ceil((winding.tap_min - 1) / winding.tap_step - margin),
        math.floor((winding.tap_max - 1) / winding.tap_step + margin),
    )


def switched_on(shunt: el.Shunt) -> el.Shunt:
    """A capacitor or a reactor with no step closed then has them all.

    pandapower and CGMES give a `shunt` its status apart from its steps, so those stay as they are.
    """
    whole = not any(shunt.closed) and not shunt.name.lower().startswith("shunt.")
    return replace(shunt, in_service=True, closed=tuple(on or whole for on in shunt.closed))


def step_order(shunt: el.Shunt) -> list[int]:
    """The order in which its steps close: first those that are closed now."""
    return sorted(range(len(shunt.closed)), key=lambda step: not shunt.closed[step])


def steps_in_service(shunt: el.Shunt) -> int:
    return sum(shunt.closed) * shunt.in_service


def with_steps(shunt: el.Shunt, position: float) -> el.Shunt:
    """The shunt with so many of its steps in service."""
    count = len(shunt.closed)
    if not 0 <= position <= count or position % 1:
        raise InputError(
            f"{shunt.name}: position {position:g} is not a whole number of steps from 0 to {count}"
        )
    on = set(step_order(shunt)[: int(position)])
    closed = tuple(step in on for step in range(count))
    return replace(shunt, closed=closed, in_service=shunt.in_service or bool(on))


def set_tap(model: Model, name: str, position: float, winding: int | None = None) -> None:
    """Put a transformer's tap `position` steps from nominal, or so many of a shunt's in service.

    A per-unit branch has no steps, so its position is its ratio.
    """
    transformer = model.find(name)
    if isinstance(transformer, el.PiBranch) and winding in (None, 1):
        if not _RATIOS[0] < position < _RATIOS[1]:
            raise InputError(
                f"{transformer.name} has no steps, so its tap is its ratio, such as 1.025, "
                f"and {position:g} is none"
            )
        model.put(replace(transformer, ratio=float(position)))
        return
    if isinstance(transformer, el.Shunt) and winding in (None, 1):
        model.put(with_steps(transformer, position))
        return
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
    if not tapped.tap_table:
        windings[number - 1] = replace(tapped, tap=1 + position * tapped.tap_step)
    elif position % 1:
        raise InputError(f"{transformer.name}: its tap table has no position {position:g}")
    else:
        windings[number - 1] = replace(tapped, table_position=int(position))
    model.put(replace(transformer, windings=tuple(windings)))
