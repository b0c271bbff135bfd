"""A calibration's corrections, carried over to a network that has changed since."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from gridlens._analysis.calibration.outcome import Outcome
from gridlens._errors import InputError, shortlist
from gridlens._network import elements as el
from gridlens._network.model import Model

_TOLERANCE = 1e-6  # a network that went through a script or a table has lost some digits

# A correction holds only while these are as they were, even if it left them alone.
_RELIED_ON = {"bus", "from_bus", "to_bus", "windings"}
# These stay as the user has them if they differ, since no correction depends on them.
_FREE = {"kva", "opendss_length"}
# The field that lists a terminal's open nodes, by the one that lists all its nodes.
_OPEN = {"from_nodes": "from_open", "to_nodes": "to_open", "coils": "open"}


class _Conflict(Exception):
    """Its argument is the field in which an element is neither as recorded nor as corrected."""


def calibrated_model(outcome: Outcome, model: Model) -> Model:
    """A copy of `model` with the corrections, which it may have already, and its own settings."""
    return _carried(outcome.recorded, outcome.corrected, model)


def uncalibrated_model(outcome: Outcome, model: Model) -> Model:
    """A copy of `model` without the corrections, whose phases are those that readings name."""
    return _carried(outcome.corrected, outcome.recorded, model)


def _carried(old: Model, new: Model, model: Model) -> Model:
    """`model` with the changes that lead from `old` to `new`."""
    shared = old.elements.keys() & model.elements.keys()
    if model.balanced != old.balanced or 2 * len(shared) < len(old.elements):
        raise InputError(
            f"the calibration is of another network, {old.name}: calibrate this one, "
            "or give that one"
        )
    result, problems = model.copy(), []
    for key, wanted in new.elements.items():
        was, given = old.elements.get(key), model.elements.get(key)
        if was is None and given is None:
            result.put(wanted)
        elif was is None or was == wanted:
            continue
        elif given is None:
            problems.append(f"{wanted.name} is missing")
        else:
            try:
                result.put(wanted if given == was else _merged(was, wanted, given))
            except _Conflict as conflict:
                problems.append(f"{given.name} differs in {conflict}")
    if problems:
        raise InputError(
            "the calibration corrected elements that this network has neither as recorded nor as "
            f"corrected: {shortlist(problems)}. Give the network that was calibrated, or calibrate "
            "this one"
        )
    return result


def _merged(was: Any, wanted: Any, given: Any) -> Any:
    """An element or a winding, with each corrected field as `wanted` and the others as `given`."""
    if type(given) is not type(was):
        raise _Conflict("its type")
    # A tap is a share of its winding's voltage.
    tapped = isinstance(was, el.CoilSet) and was.tap != wanted.tap
    relied_on = _RELIED_ON | {"kv"} if tapped else _RELIED_ON
    changes: dict[str, Any] = {}
    for name in (field.name for field in fields(was)):
        before, after, now = (getattr(record, name) for record in (was, wanted, given))
        if name in _OPEN.values() or (before == after and name not in relied_on):
            continue
        if name == "windings" and len(now) == len(before):
            changes[name] = tuple(map(_merged, before, after, now))
        elif name != "windings" and (_same(now, before) or _same(now, after)):
            changes[name] = now if before == after else after
        elif name not in _FREE:
            raise _Conflict(name)
    for name in _OPEN.keys() & changes.keys():  # an open conductor stays open on its new phase
        nodes = (np.ravel(side).tolist() for side in (getattr(given, name), changes[name]))
        moved = dict(zip(*nodes, strict=True))
        changes[_OPEN[name]] = tuple(sorted(moved.get(n, n) for n in getattr(given, _OPEN[name])))
    return replace(given, **changes)


def _same(one: Any, other: Any) -> bool:
    if one is None or other is None or isinstance(one, str):
        return str(one).lower() == str(other).lower()
    first, second = (np.array(value, dtype=np.complex128) for value in (one, other))
    if first.shape != second.shape:
        return False
    return bool(np.all(np.abs(first - second) <= _TOLERANCE * np.abs(second).max(initial=0)))
