"""Records to and from JSON values, by the types of their fields.

A complex number is `[real, imaginary]`, a tuple is a list, and a record is an object without
the fields that are at their defaults.
"""

import json
import math
import re
from collections.abc import Callable
from dataclasses import MISSING, fields
from functools import cache
from types import NoneType, UnionType
from typing import Any, NamedTuple, get_args, get_origin, get_type_hints

from gridlens._io.json_text import Ambiguous

_INTEGER_LIMIT = 10**9
_SURROGATE = re.compile("[\ud800-\udfff]")


class Mismatch(Exception):
    """A value does not fit its field. `keys` is its path from the outermost record."""

    def __init__(self, problem: str) -> None:
        self.problem = problem
        self.keys: list[str] = []

    def __str__(self) -> str:
        return f"{'.'.join(self.keys)}: {self.problem}" if self.keys else self.problem


class Codec(NamedTuple):
    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]


def expected(what: str, value: Any) -> Mismatch:
    if isinstance(value, list):
        found = f"a list of {len(value)}"
    else:
        found = "an object" if isinstance(value, dict) else json.dumps(value)[:40]
    return Mismatch(f"expected {what}, found {found}")


def members(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise expected("an object", value)
    if isinstance(value, Ambiguous):
        raise Mismatch(f"the key {value.repeated[:40]!r} is repeated")
    return value


def _text(value: Any) -> str:
    if not isinstance(value, str) or _SURROGATE.search(value):
        raise expected("text", value)
    return value


def _flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise expected("true or false", value)
    return value


def _whole(value: Any) -> int:
    if type(value) not in (int, float) or not abs(value) < _INTEGER_LIMIT or value % 1:
        raise expected("a whole number of up to 9 digits", value)
    return int(value)


def _real(value: Any) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise expected("a finite number", value)
    return float(value)


def _complex(value: Any) -> complex:
    if not isinstance(value, list) or len(value) != 2:
        raise expected("[real, imaginary]", value)
    return complex(_real(value[0]), _real(value[1]))


def _list(value: Any) -> list[Any]:
    if not isinstance(value, list):
        raise expected("a list", value)
    return value


# Encoding applies the checks of decoding, so that whatever is written can be read.
_PLAIN: dict[Any, Codec] = {
    str: Codec(_text, _text),
    bool: Codec(bool, _flag),
    int: Codec(lambda value: _whole(float(value)), _whole),
    float: Codec(lambda value: _real(float(value)), _real),
    complex: Codec(lambda value: [_real(float(value.real)), _real(float(value.imag))], _complex),
    list[Any]: Codec(list, _list),
}


@cache
def codec(kind: Any) -> Codec:
    if kind in _PLAIN:
        return _PLAIN[kind]
    if get_origin(kind) is UnionType:
        (inner,) = set(get_args(kind)) - {NoneType}
        return Codec(*map(_or_none, codec(inner)))
    if get_origin(kind) is tuple:
        return _tuple_codec(get_args(kind))
    return _record_codec(kind)


def _or_none(convert: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: None if value is None else convert(value)


def _tuple_codec(kinds: tuple[Any, ...]) -> Codec:
    (inner,) = set(kinds) - {...}
    item, any_length = codec(inner), ... in kinds

    def decode(value: Any) -> tuple[Any, ...]:
        if len(_list(value)) != len(kinds) and not any_length:
            raise expected(f"a list of {len(kinds)}", value)
        return tuple(map(item.decode, value))

    return Codec(lambda items: list(map(item.encode, items)), decode)


def _record_codec(kind: Any) -> Codec:
    codecs = {name: codec(hint) for name, hint in get_type_hints(kind).items()}
    encoders = {name: each.encode for name, each in codecs.items()}
    decoders = {name: each.decode for name, each in codecs.items()}
    defaults = {field.name: field.default for field in fields(kind)}
    required = [name for name, default in defaults.items() if default is MISSING]

    def encode(record: Any) -> dict[str, Any]:
        values = {name: getattr(record, name) for name in defaults}
        return _convert({k: v for k, v in values.items() if v != defaults[k]}, encoders)

    def decode(value: Any) -> Any:
        given = _convert(members(value), decoders)
        for name in required:
            if name not in given:
                raise Mismatch(f"the key '{name}' is missing")
        return kind(**given)

    return Codec(encode, decode)


def _convert(values: dict[str, Any], converters: dict[str, Callable[[Any], Any]]) -> dict[str, Any]:
    converted = {}
    for key, value in values.items():
        if key not in converters:
            raise Mismatch(f"unknown key {key[:40]!r}; the keys are {', '.join(converters)}")
        try:
            converted[key] = converters[key](value)
        except Mismatch as mismatch:
            mismatch.keys.insert(0, key)
            raise
    return converted
