"""The ways in which a notification's body says which object each value belongs to."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeGuard

from gridlens._live.inputs.dlms_values import Value
from gridlens._live.inputs.obis import CHANNEL_OF, without_input
from gridlens._live.inputs.sample import Malformed

_VALUE, _SCALER_UNIT = 2, 3  # attributes
_REGISTERS = (3, 4)  # the classes whose third attribute is a scaler and a unit


class Entry(NamedTuple):
    code: bytes
    value: Value
    scaler_unit: Value = None


def entries(body: Value, layouts: Mapping[int, Sequence[bytes | None]]) -> list[Entry]:
    """Pair values with OBIS codes. `layouts` gives the codes, by count, if none is sent."""
    if not isinstance(body, list):
        body = [body]
    if body and isinstance(body[0], list) and body[0] and all(map(_is_capture, body[0])):
        return _from_object_list(body[0], body)
    found = list(_tagged(body))
    if len(body) in layouts and not any(without_input(one.code) in CHANNEL_OF for one in found):
        pairs = zip(layouts[len(body)], body, strict=True)
        return [Entry(code, value) for code, value in pairs if code]
    if found:
        return found
    raise Malformed(
        f"the notification has {len(body)} values and no OBIS codes; list them in layouts"
    )


def _is_code(value: Value) -> TypeGuard[bytes]:
    # The first byte is a medium, 0 to 15, which tells a code from a name of six letters.
    return isinstance(value, bytes) and len(value) == 6 and value[0] < 16


def _is_capture(value: Value) -> bool:
    """A class, a code, an attribute and an index, and in later editions a restriction."""
    return (
        isinstance(value, list)
        and len(value) >= 4
        and isinstance(value[0], int)
        and _is_code(value[1])
        and isinstance(value[2], int)
    )


def _from_object_list(captures: list[Value], body: list[Value]) -> list[Entry]:
    """Read a body whose first value is the push object list, which includes itself."""
    if len(captures) != len(body):
        raise Malformed(f"the push object list has {len(captures)} entries for {len(body)} values")
    values, scalers = [], {}
    for capture, value in zip(captures, body, strict=True):
        match capture:
            case [_, bytes(code), attribute, 0, *_] if attribute == _VALUE:
                values.append((code, value))
            case [kind, bytes(code), attribute, 0, *_] if attribute == _SCALER_UNIT:
                if kind in _REGISTERS:
                    scalers[code] = value
    return [Entry(code, value, scalers.get(code)) for code, value in values]


def _tagged(items: list[Value]) -> Iterator[Entry]:
    """A code, its value and perhaps a scaler and unit, in a row or in a structure of their own."""
    at = 0
    while at < len(items):
        item = items[at]
        at += 1
        if isinstance(item, list):
            yield from _tagged(item)
        elif _is_code(item) and at < len(items):
            value = items[at]
            # A push setup's own code stands alone.
            if _is_code(value):
                continue
            after = items[at + 1] if at + 1 < len(items) else None
            paired = isinstance(after, list) and list(map(type, after)) == [int, int]
            yield Entry(item, value, after if paired else None)
            at += paired
            if not isinstance(value, list):
                at += 1
