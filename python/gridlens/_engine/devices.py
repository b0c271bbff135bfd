"""The tap changers and capacitor banks to estimate.

A device's *ratio* is its winding's tap in per unit, or the share of its bank that is switched in.
Its *level* is that ratio in steps, so that neighbouring positions are about 1 apart.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from gridlens._arrays import Floats
from gridlens._errors import InputError
from gridlens._network import elements as el
from gridlens._network import settings
from gridlens._network.model import Model
from gridlens._network.phases import NEUTRAL
from gridlens._pickles import State, array

Selection = str | Collection[str]

# A per-unit branch has a ratio but no steps. These give it a range, and a scale for "determined".
_BRANCH_RATIOS = (0.8, 1.2)
_BRANCH_STEP = 0.00625
_MOST_POSITIONS = 1001
_RESIDUAL_SHARE = (
    1e-9  # the share of an open bank that stays in, so that its star point has a voltage
)


@dataclass(frozen=True, eq=False)
class Device:
    name: str
    terminal: int  # the one that the tap is on, or 0 for a bank
    positions: Floats  # none if it has no steps
    levels: Floats  # of each position, or else the bounds of its range
    step: float  # the ratio of level 1
    compiled: float  # the level that the core's circuit has
    given: float  # the level in the network
    phase: str = ""
    order: tuple[int, ...] = ()  # in which a bank's steps close

    def position(self, level: float) -> float:
        if not len(self.positions):
            return np.nan
        if self.terminal:  # a network may have a tap between positions, or beyond them
            return round(float(self.positions[0] + level - self.levels[0]), 6) + 0.0
        return float(np.abs(self.levels - level).argmin())

    @property
    def has_equal_steps(self) -> bool:
        return len(self.positions) > 0 and np.allclose(np.diff(self.levels), 1)

    def level_in(self, model: Model) -> float:
        """The level of this tap in `model`."""
        element = model.find(self.name)
        if isinstance(element, el.Transformer):
            return element.windings[self.terminal - 1].tap / self.step
        assert isinstance(element, el.PiBranch)
        return element.ratio / self.step

    def set_in(self, model: Model, level: float) -> None:
        key, ratio = self.name.lower(), float(level * self.step)
        element = model.elements[key]
        if isinstance(element, el.Transformer):
            windings, k = list(element.windings), self.terminal - 1
            windings[k] = replace(windings[k], tap=1 + self.position(level) * self.step)
            model.elements[key] = replace(element, windings=tuple(windings))
        elif isinstance(element, el.PiBranch):
            model.elements[key] = replace(element, ratio=ratio)
        elif isinstance(element, el.Shunt):
            on = self.order[: int(self.position(level))]
            closed = tuple(k in on for k in range(len(self.order)))
            model.elements[key] = replace(element, closed=closed)


def pack_devices(devices: list[Device]) -> list[State]:
    return [dict(vars(device)) for device in devices]


def unpack_devices(states: list[State]) -> list[Device]:
    devices = [Device(**state) for state in states]
    for device in devices:
        array(device.levels, float, len(array(device.positions, float, None)) or 2)
    return devices


def select(model: Model, taps: Selection, capacitors: Selection) -> list[Device]:
    """The devices that the two options ask for, tap changers first."""
    found: dict[str, Device] = {}
    named = _named(model, taps, "taps")
    for element in _known_changers(model) if named is None else named:
        device = _tap_changer(model, element)
        if device is not None:
            found.setdefault(device.name, device)
        elif named is not None:
            raise InputError(f"taps: {element.name} has no tap changer")
    named = _named(model, capacitors, "capacitors")
    if named is None:
        shunts = model.all_of(el.Shunt)
        named = [s for s in shunts if s.name.lower().startswith("capacitor.") and _size(s).all()]
    for element in named:
        found.setdefault(element.name, _bank(element))
    return list(found.values())


def _known_changers(model: Model) -> list[el.Element]:
    """The regulators, and the transformers whose data put a tap changer on just one winding.

    Where every winding has a range, those are defaults that say nothing of a changer.
    """
    stated = [
        unit
        for unit in model.all_of(el.Transformer)
        if len(settings.changer_windings(unit)) == 1
        and max(winding.tap_steps for winding in unit.windings) < _MOST_POSITIONS
    ]
    return [*model.all_of(el.Regulator), *stated]


def _named(model: Model, selection: Selection, option: str) -> list[el.Element] | None:
    """The elements that an option lists, or None for all."""
    if isinstance(selection, str) and selection in ("hold", "estimate"):
        return [] if selection == "hold" else None
    names = list(selection) if isinstance(selection, Collection) else [None]
    if isinstance(selection, str) or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{option} must be 'hold', 'estimate' or a list of elements, not {selection!r}"
        )
    try:
        return [model.find(str(name)) for name in names]
    except InputError as error:
        raise InputError(f"{option}: {error.problem}") from None


def _tap_changer(model: Model, element: el.Element) -> Device | None:
    if isinstance(element, el.Regulator):
        element = model.find(element.transformer)
    if isinstance(element, el.PiBranch):
        bounds = np.array([*_BRANCH_RATIOS, element.ratio]) / _BRANCH_STEP
        levels = np.array([bounds.min(), bounds.max()])
        return Device(element.name, 1, np.empty(0), levels, _BRANCH_STEP, bounds[2], bounds[2])
    if not isinstance(element, el.Transformer):
        return None
    terminal = settings.tapped_winding(model, element)
    winding = element.windings[terminal - 1]
    if winding.tap_table:
        raise InputError(
            f"taps: {element.name} has a table of unequal steps, so its position cannot be "
            "estimated; give it in a tap row"
        )
    lowest, highest = settings.tap_range(winding)
    if highest <= lowest:
        return None
    if highest - lowest >= _MOST_POSITIONS:
        raise InputError(f"taps: {element.name} has over {_MOST_POSITIONS} positions")
    positions, step = np.arange(lowest, highest + 1.0), winding.tap_step
    level, phase = winding.tap / step, settings.tap_phase(winding, model.balanced)
    return Device(
        element.name, terminal, positions, 1 / step + positions, step, level, level, phase
    )


def _size(shunt: el.Shunt) -> Floats:
    return np.array([np.abs(step).sum() for step in shunt.steps_siemens], dtype=float)


def _bank(element: el.Element) -> Device:
    if not (isinstance(element, el.Shunt) and _size(element).all()):
        raise InputError(f"capacitors: {element.name} is not a shunt bank")
    steps, shares = np.array(element.steps_siemens), _size(element) / _size(element).sum()
    whole, count = steps.sum(axis=0), len(shares)
    if np.abs(steps - np.outer(shares, whole)).max() > 1e-6 * np.abs(whole).max():
        raise InputError(
            f"capacitors: the steps of {element.name} differ in more than size, so name the others"
        )
    order = settings.step_order(element)
    least = _RESIDUAL_SHARE * (max(element.nodes) >= NEUTRAL)
    levels = count * np.append(least, np.cumsum(shares[order]))
    given = levels[settings.steps_in_service(element)]
    positions = np.arange(count + 1.0)
    return Device(element.name, 0, positions, levels, 1 / count, count, given, order=tuple(order))
