"""A network's buses or elements by name, of which long runs may be held as columns."""

import re
from abc import ABC, abstractmethod
from collections.abc import (
    ItemsView,
    Iterable,
    Iterator,
    Mapping,
    MutableMapping,
    Sequence,
    ValuesView,
)
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, repeat
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from gridlens._arrays import Ints, offsets

_ID = re.compile("0|-?[1-9][0-9]{0,17}")
_MANY = 8  # with more keys than a block's length over this, it is quicker to make all its names


class _Named(Protocol):
    @property
    def name(self) -> str: ...


_Record = TypeVar("_Record", bound=_Named)
_Kind = TypeVar("_Kind")


@dataclass(frozen=True, eq=False)
class Block(ABC, Generic[_Record]):
    """Well-formed records of one kind, as arrays that never change.

    Each is named by the prefix, which is in lower case, and its id. Names and records are made only
    if they are asked for.
    """

    kind: ClassVar[type]
    prefix: str
    ids: Ints

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def names(self) -> list[str]:
        prefix = self.prefix
        return [f"{prefix}{number}" for number in self.ids.tolist()]

    @cached_property
    def _rows(self) -> dict[str, int]:
        return dict(zip(self.names, range(len(self)), strict=True))

    @cached_property
    def records(self) -> dict[str, _Record]:
        return dict(zip(self.names, self._records(), strict=True))

    def find(self, keys: Sequence[str]) -> Ints:
        """The row of each key, or -1."""
        if _MANY * len(keys) > len(self) or "_rows" in vars(self):
            return np.fromiter(map(self._rows.get, keys, repeat(-1)), np.int64, len(keys))
        ids = [self._id_in(key) for key in keys]
        if len(keys) <= _MANY:
            index = self._index
            return np.array([index.get_loc(x) if x in index else -1 for x in ids], np.int64)
        rows = self._index.get_indexer(pd.Index(np.array([x or 0 for x in ids], np.int64)))
        return np.where([number is not None for number in ids], rows, -1)

    def holds(self, key: object) -> bool:
        if "records" in vars(self):
            return key in self.records
        number = self._id_in(key) if isinstance(key, str) else None
        return number is not None and number in self._index

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.ids)

    def _id_in(self, key: str) -> int | None:
        found = _ID.fullmatch(key, len(self.prefix)) if key.startswith(self.prefix) else None
        return int(found[0]) if found else None

    @abstractmethod
    def _records(self) -> Iterable[_Record]: ...


_Part = Block[_Record] | dict[str, _Record]


class Records(MutableMapping[str, _Record]):
    """Keyed by name in lower case, in the order they were added. It pickles as a plain dict."""

    def __init__(self, records: Mapping[str, _Record] | None = None) -> None:
        self.parts: list[_Part[_Record]] = [dict(records or {})]
        self._keys_of: dict[type, list[list[str]]] = {}  # by kind, and by part that is no block

    def add_block(self, block: Block[_Record]) -> None:
        """Its names must be new."""
        if len(block):
            self.parts += [block, {}]
            self._keys_of = {}

    def add_listed(self, records: Mapping[str, _Record]) -> None:
        """Their keys must be new."""
        _whole(self.parts[-1]).update(records)
        self._keys_of = {}

    def copy(self) -> "Records[_Record]":
        other: Records[_Record] = Records()
        other.parts = [part if isinstance(part, Block) else dict(part) for part in self.parts]
        other._keys_of = self._keys_of
        return other

    def all_of(self, kind: type[_Kind], *, in_blocks: bool = True) -> list[_Kind]:
        found: list[Any] = []
        for place, part in enumerate(self.parts):
            if isinstance(part, dict):
                found += self.listed_in(place, kind)
            elif in_blocks and issubclass(part.kind, kind):
                found += part.records.values()
        return found

    def has(self, kind: type) -> bool:
        """It makes no block's records."""
        blocks = (part for part in self.parts if isinstance(part, Block))
        return any(x.kind is kind for x in blocks) or bool(self.all_of(kind, in_blocks=False))

    def listed_in(self, place: int, kind: type[_Kind]) -> list[_Kind]:
        """Those of a part that is no block."""
        if kind not in self._keys_of:
            parts = ({} if isinstance(part, Block) else part for part in self.parts)
            self._keys_of[kind] = [[k for k, x in p.items() if isinstance(x, kind)] for p in parts]
        found: list[Any] = list(map(_whole(self.parts[place]).get, self._keys_of[kind][place]))
        return found

    def names(self) -> list[str]:
        """In their own letter case."""
        return list(
            chain.from_iterable(
                part.names if isinstance(part, Block) else [each.name for each in part.values()]
                for part in self.parts
            )
        )

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(x.names if isinstance(x, Block) else x for x in self.parts)

    def __contains__(self, key: object) -> bool:
        first = self.parts[0]
        if isinstance(first, dict) and len(self.parts) == 1:
            return key in first
        return self._place_of(key) >= 0

    def __getitem__(self, key: str) -> _Record:
        return _whole(self.parts[self._place_of(key)])[key]

    def __setitem__(self, key: str, record: _Record) -> None:
        part = self._editable(key)
        if type(part.get(key)) is not type(record):
            self._keys_of = {}  # a new one, since copies share the old
        part[key] = record

    def __delitem__(self, key: str) -> None:
        del self._editable(key)[key]
        self._keys_of = {}

    def popitem(self) -> tuple[str, _Record]:
        """The last one, which must not be in a block."""
        self._keys_of = {}
        return _whole(self.parts[-1]).popitem()

    def items(self) -> ItemsView[str, _Record]:
        return self._merged().items()

    def values(self) -> ValuesView[_Record]:
        return self._merged().values()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Records):
            return isinstance(other, Mapping) and self._merged() == other
        if self.parts == other.parts:
            return True
        return len(self) == len(other) and self._merged() == other._merged()

    __hash__ = None  # type: ignore[assignment]

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._merged(),)

    def _merged(self) -> dict[str, _Record]:
        if len(self.parts) == 1:
            return _whole(self.parts[0])
        return dict(chain.from_iterable(_whole(part).items() for part in self.parts))

    def _place_of(self, key: object) -> int:
        """The part that has this key, or -1."""
        for place, part in enumerate(self.parts):
            if part.holds(key) if isinstance(part, Block) else key in part:
                return place
        return -1

    def _editable(self, key: str) -> dict[str, _Record]:
        """The part for this key. A block's records take its place."""
        place = self._place_of(key) if len(self.parts) > 1 else 0
        if isinstance(part := self.parts[place], Block):
            part = self.parts[place] = dict(part.records)
            self._keys_of = {}
        return part


def _whole(part: _Part[_Record]) -> dict[str, _Record]:
    return part.records if isinstance(part, Block) else part


class Numbering:
    """The numbers of some records by their keys, as they are now."""

    def __init__(self, records: Records[Any]) -> None:
        firsts = offsets([len(part) for part in records.parts]).tolist()
        self.parts = list(zip(firsts, records.parts, strict=False))
        """Each with the number of its first."""
        self._listed: dict[str, int] = {}
        for first, part in self.parts:
            if isinstance(part, dict):
                self._listed.update(zip(part, range(first, first + len(part)), strict=True))

    def find(self, keys: Sequence[str]) -> Ints:
        """-1 for a key that is unknown."""
        found = np.fromiter(map(self._listed.get, keys, repeat(-1)), np.int64, len(keys))
        blocks = [(first, part) for first, part in self.parts if isinstance(part, Block)]
        text = "".join(keys) if blocks and found.min(initial=0) < 0 else None
        for first, block in blocks:
            if text is not None and block.prefix in text:
                rows = block.find(keys)
                found = np.where(rows < 0, found, first + rows)
        return found

    def __getitem__(self, key: str) -> int:
        number = self._listed.get(key, -1)
        if number < 0 and (number := int(self.find([key])[0])) < 0:
            raise KeyError(key)
        return number
