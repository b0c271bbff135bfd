"""One channel's row of a draft meter map, from its name, its unit and the size of its values."""

from dataclasses import dataclass, field

import numpy as np

from gridlens._arrays import Floats
from gridlens._io.tables.units import conversion
from gridlens._measurements.drafting.places import Place
from gridlens._measurements.drafting.tags import Tag
from gridlens._measurements.kinds import ENERGY_KINDS, KIND_NAMES

POWER_KINDS = {"p": ("p_w", "p_kw", "p_mw"), "q": ("q_var", "q_kvar", "q_mvar")}
UNIT_BY_SIZE = "kind: from the name and the values' size"
_PLAIN = {"i": "i_a", "s": "s_kva", "energy": "e_kwh", "va": "va_deg", "ia": "ia_deg"}
_PLAIN |= {name: name for name in ("pf", "tap", "closed")}
_NEXT_PHASE = {"a": "ab", "b": "bc", "c": "ca"}
_SECONDARY_VOLTS = (120, 100 / 3**0.5, 120 / 3**0.5)
_VOLTMETER_PERCENT, _OTHER_PERCENT = 0.5, 2.0


@dataclass
class Guess:
    kind: str = ""
    element: str = ""
    terminal: int | None = None
    phase: str = ""
    scale: float = 1.0
    accuracy_percent: float = np.nan
    place: Place | None = None
    reasons: list[str] = field(default_factory=list)


def guess(tag: Tag, unit: str, values: Floats, places: list[Place]) -> Guess:
    """`values` are some of the channel's, in the order of its rows."""
    found = Guess(phase=tag.phase)
    size = float(np.median(np.abs(values[values != 0]))) if values.any() else np.nan
    place = places[0] if places else None
    if tag.quantity == "v":  # a substation's two sides often share a name
        place = next((each for each in places if _connection(size, each)), place)
    if not _kind_from_unit(found, unit):
        _kind_from_name(found, tag, size, place)
    if found.kind.endswith("_deg"):  # degrees may be a temperature's
        found.kind = _PLAIN[tag.quantity] if tag.quantity in ("va", "ia") else ""
    if not found.kind or tag.quantity == "other":
        return Guess(reasons=["kind: no guess"])
    if found.kind in ENERGY_KINDS and _only_rises(values):
        _set_unit(found, "register_kvarh" if "var" in found.kind else "register_kwh")
        found.reasons.append("a register, as it only rises")
    if found.kind not in ("tap", "closed"):
        is_voltage = found.kind.startswith("vm_")
        found.accuracy_percent = _VOLTMETER_PERCENT if is_voltage else _OTHER_PERCENT
    if place is not None and place.is_bare and not found.kind.startswith(("vm_", "va_")):
        found.reasons.append(f"element: {place.bus} has no load, so give the branch that it reads")
    elif place is None:
        found.reasons.append("element: no guess" + f", and it reads about {size:.4g}" * (size > 0))
    else:
        _locate(found, place, size)
    if found.kind == "pf" and not (values < 0).any():
        found.reasons.append("leave it out if the meter gives no sign to a leading one")
    is_signed = found.kind.startswith(("p_", "q_", "e_", "register_"))
    gives = place is not None and place.generates and not tag.direction
    if is_signed and (tag.direction < 0 or (gives and found.kind[0] != "q" and values.sum() > 0)):
        found.scale *= -1
        found.reasons.append("sign: it seems to count power given out")
    if not np.isnan(found.accuracy_percent):
        found.reasons.append("accuracy: a usual one")
    return found


def _kind_from_unit(found: Guess, unit: str) -> bool:
    fitting = {k: conversion(unit, k.rpartition("_")[2]) for k in (*KIND_NAMES, *ENERGY_KINDS)}
    fitting = {kind: factor for kind, factor in fitting.items() if unit and factor > 0}
    if fitting:
        found.kind = min(fitting, key=lambda kind: abs(np.log(fitting[kind])))
        found.scale = fitting[found.kind]
        found.reasons.append(f"kind: from the unit {unit}")
    return bool(fitting)


def _kind_from_name(found: Guess, tag: Tag, size: float, place: Place | None) -> None:
    if tag.quantity in POWER_KINDS:
        # A load seldom draws more than its rating, and often far less.
        ratio = np.nan if place is None else size / (0.2 * place.rated_kva)
        thousands = np.clip(np.nan_to_num(np.rint(np.log10(ratio) / 3)), -1, 1)
        found.kind = POWER_KINDS[tag.quantity][1 - int(thousands)]
    elif tag.quantity == "v":
        found.kind = "vm_pu" if 0.8 < size < 1.2 else "vm_kv" if size < 50 else "vm_v"
    else:
        found.kind = _PLAIN.get(tag.quantity, "")
    sized = tag.quantity in (*POWER_KINDS, "v")
    found.reasons.append(UNIT_BY_SIZE if sized else "kind: from the name")


def _set_unit(found: Guess, kind: str) -> None:
    found.scale *= conversion(found.kind.rpartition("_")[2], kind.rpartition("_")[2])
    found.kind = kind


def _only_rises(values: Floats) -> bool:
    """Or only falls, in a file that runs newest first. A reset or two may come between."""
    steps = np.diff(values)
    steps = steps[steps != 0]
    one_way = len(steps) >= 3 and abs(np.sign(steps).mean()) >= 0.9
    return bool(one_way and np.median(np.abs(steps)) < 0.05 * np.median(values))


def _locate(found: Guess, place: Place, size: float) -> None:
    found.place = place
    found.element, found.terminal = place.element, 1 if place.is_branch else None
    found.reasons.append("element: from the name" + ", at its first terminal" * place.is_branch)
    if place.phases == 1 or found.kind == "tap":
        found.phase = ""
    if found.kind in ("tap", "closed"):
        found.terminal = None
    if found.kind in ("vm_v", "vm_kv") and size > 0 and place.kv > 0:
        _fit_voltage(found, place, size)
    if found.phase:
        found.reasons.append("phase: from the name")
    elif place.phases > 1 and found.kind.startswith(("vm_", "i_")):
        found.phase = "mean"
        found.reasons.append("phase: none is named")


def _connection(size: float, place: Place) -> tuple[str, float] | None:
    """The kind with which a voltage is near nominal there, and √3 if it is line to line."""
    for kind, unit in (("vm_v", 1e-3), ("vm_kv", 1.0)):
        for root in (1, 3**0.5):
            if 0.85 < size * unit / place.kv / root < 1.15:
                return kind, root
    return None


def _fit_voltage(found: Guess, place: Place, size: float) -> None:
    if fitting := _connection(size, place):
        found.kind, root = fitting
        if root > 1 and found.phase in _NEXT_PHASE:
            found.phase = _NEXT_PHASE[found.phase]
        elif root > 1 and not found.phase and place.phases > 1:
            found.scale /= root
        if len(found.phase) == 2 and not place.is_branch:
            found.element = place.bus
        found.reasons += ["line to line, by its size"] * (root > 1)
        return
    base = min(_SECONDARY_VOLTS, key=lambda volts: abs(np.log(size / volts)))
    if abs(np.log(size / base)) < 0.1:
        found.kind, found.scale = "vm_pu", 1 / base
        found.reasons.append(f"scale: it seems to be on a base of {base:.4g} V")
    else:
        found.reasons.append(f"scale: it reads {size:.4g}, where nominal is {place.kv:.4g} kV")
