"""The format of a pickled analysis: its answers, and none of the work that led to them."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from gridlens._io.tables.pickling import pack_frame, unpack_frame
from gridlens._pickles import Format, State, checked


def answers_format(noun: str, version: int, answers: Mapping[type, str]) -> Format:
    """`answers` has the names of the attributes of each type, with spaces between them.

    Loading sets them on the object, so each must be a plain attribute or a cached property.
    """
    kinds = {name: kind for kind, names in answers.items() for name in names.split()}

    def pack(subject: object) -> State:
        return {x.lstrip("_"): _packed(getattr(subject, x), kind) for x, kind in kinds.items()}

    def unpack(state: State) -> State:
        return {x: _unpacked(state[x.lstrip("_")], kind) for x, kind in kinds.items()}

    return Format(noun, version, pack, unpack)


def _packed(value: Any, kind: type) -> object:
    if kind is pd.DataFrame:
        return pack_frame(value)
    return kind(value) if kind in (bool, int, float) else value


def _unpacked(value: Any, kind: type) -> object:
    return unpack_frame(value) if kind is pd.DataFrame else checked(value, kind)
