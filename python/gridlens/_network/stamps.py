"""Every passive element in one per-unit form.

A *terminal conductor* is where an element meets one node. A *series branch* carries one current I,
driven by a weighted sum of terminal voltages: `N V = Z I`, and the terminals draw
`conj(N)' I + Y V`. A line has a branch for each conductor; a transformer has one for each core leg
and winding after the first. Branches that share a matrix Z form an *impedance block*.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gridlens._arrays import Complexes, Flags, Floats, Ints, offsets, spread
from gridlens._errors import InputError
from gridlens._network import elements as el
from gridlens._network.blocks import BusBlock
from gridlens._network.bonds import LEAST_SIEMENS, Bonds, find_bonds
from gridlens._network.model import Model
from gridlens._network.records import Block, Numbering

_Kind = TypeVar("_Kind")
_Columns = TypeVar("_Columns")


class Bases:
    """Per-unit bases by bus, and the numbers of a model's buses and elements."""

    def __init__(self, model: Model) -> None:
        self._elements = model.elements
        self.bus_number, self.element_number = Numbering(model.buses), Numbering(model.elements)
        line_kv = np.concatenate([_base_kv(part) for part in model.buses.parts])
        self.known: Flags = line_kv > 0
        self.kv: Floats = np.where(self.known, line_kv, 1.0) / (1 if model.balanced else 3**0.5)
        self.kva = model.base_mva * 1e3
        self.ohm: Floats = self.kv**2 / model.base_mva
        amps = self.kva / self.kv / (3**0.5 if model.balanced else 1)
        self.amps: Floats = np.where(self.known, amps, np.nan)

    def buses(self, names: Iterable[str]) -> Ints:
        """The numbers of buses that the model has."""
        return self.bus_number.find(list(map(str.lower, names)))

    def elements(self, records: Iterable[el.Element]) -> Ints:
        return self.element_number.find([record.name.lower() for record in records])

    def columns_of(
        self,
        kind: type[_Kind],
        of_records: Callable[[list[_Kind], "Bases"], _Columns],
        of_block: Callable[[Any, int], _Columns],
    ) -> list[_Columns]:
        """The elements of one kind in order, as at least one set of columns.

        `of_block` is also given the number of the block's first.
        """
        found = []
        for place, (first, part) in enumerate(self.element_number.parts):
            if isinstance(part, Block):
                found += [of_block(part, first)] if part.kind is kind else []
            elif records := self._elements.listed_in(place, kind):
                found.append(of_records(records, self))
        return found or [of_records([], self)]


def _base_kv(part: Block[el.Bus] | dict[str, el.Bus]) -> Floats:
    if isinstance(part, dict):
        return np.array([bus.base_kv for bus in part.values()], dtype=float)
    assert isinstance(part, BusBlock)
    return part.base_kv


def _empty(dtype: DTypeLike) -> Callable[[], NDArray[Any]]:
    return lambda: np.empty(0, dtype)


@dataclass
class Stamps:
    terminal_element: Ints = field(default_factory=_empty(np.int64))
    terminal_number: Ints = field(default_factory=_empty(np.int64))
    terminal_bus: Ints = field(default_factory=_empty(np.int64))
    terminal_conductor: Ints = field(default_factory=_empty(np.int64))
    terminal_closed: Flags = field(default_factory=_empty(bool))
    terminal_rating: Floats = field(default_factory=_empty(float))  # a current, in per unit
    impedance_block_size: Ints = field(default_factory=_empty(np.int64))
    impedance: Complexes = field(default_factory=_empty(complex))  # each Z, row by row
    entry_branch: Ints = field(default_factory=_empty(np.int64))  # the entries of N
    entry_terminal: Ints = field(default_factory=_empty(np.int64))
    entry_weight: Complexes = field(default_factory=_empty(complex))
    entry_polarity: Ints = field(default_factory=_empty(np.int64))  # a weight's sign at ratio 1
    shunt_row: Ints = field(default_factory=_empty(np.int64))  # the entries of Y, by terminal
    shunt_column: Ints = field(default_factory=_empty(np.int64))
    shunt_value: Complexes = field(default_factory=_empty(complex))
    shunt_tapped: Flags = field(default_factory=_empty(bool))  # it scales as 1 / tap²


def join(parts: Sequence[Stamps]) -> Stamps:
    """One set of stamps, numbered through. The entries' numbers have 32 bits, as in the core."""
    parts = [part for part in parts if len(part.terminal_bus)] or parts[:1]
    terminals = offsets([len(part.terminal_bus) for part in parts])
    branches = offsets([part.impedance_block_size.sum() for part in parts])
    shift = dict.fromkeys(("entry_terminal", "shunt_row", "shunt_column"), terminals)
    shift["entry_branch"] = branches
    joined: dict[str, Any] = {}
    for name in (column.name for column in fields(Stamps)):
        pieces = [getattr(part, name) for part in parts]
        if name in shift:
            pieces = [
                x + by if by else x for x, by in zip(pieces, shift[name].tolist(), strict=False)
            ]
        whole = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
        narrow = name in shift or name == "entry_polarity"
        joined[name] = whole.astype(np.int32, copy=False) if narrow else whole
    return Stamps(**joined)


def flatten(rows: Iterable[Iterable[Any]], dtype: DTypeLike) -> NDArray[Any]:
    return np.fromiter(chain.from_iterable(rows), dtype)


def given_ratings(values: Iterable[float | None]) -> Floats:
    """With NaN for none, which a file may also say by 0 or a negative number."""
    numbers = np.array(list(values), dtype=float)
    return np.where(numbers > 0, numbers, np.nan)


def require(fine: Flags, owner: Ints, records: Sequence[el.Element], problem: str) -> None:
    """Name the record that owns the first item that is not fine."""
    if not fine.all():
        raise InputError(f"{records[owner[np.argmin(fine)]].name}: {problem}")


def require_of_elements(fine: Flags, element: Ints, model: Model, problem: str) -> None:
    """The same, given the number of each item's element."""
    if not fine.all():
        raise InputError(f"{model.elements.names()[element[np.argmin(fine)]]}: {problem}")


def square_entries(
    sizes: Ints, values: Complexes, records: Sequence[el.Element]
) -> tuple[Ints, Ints, Ints]:
    """Check matrices laid end to end, and give each entry's matrix, row and column."""
    owner, place = spread(sizes**2)
    row, column = place // sizes[owner], place % sizes[owner]
    require(np.isfinite(values), owner, records, "its impedance or admittance is not finite")
    mirrored = values[offsets(sizes**2)[owner] + column * sizes[owner] + row]
    scale = np.bincount(owner, np.abs(values), len(sizes))[owner]
    require(np.abs(values - mirrored) <= 1e-9 * scale, owner, records, "a matrix is not symmetric")
    return owner, row, column


def pi_stamps(branches: Sequence[el.PiBranch], bases: Bases) -> Stamps:
    count = len(branches)
    each, terminals = np.arange(count), np.arange(2 * count)
    columns = [(b.z_pu, b.y_pu, b.ratio, b.shift_deg) for b in branches]
    numbers = np.array(columns, dtype=complex).reshape(count, 4)
    require(np.isfinite(numbers).all(axis=1), each, branches, "a parameter is not finite")
    z, y, ratio, shift = numbers.T
    rating = given_ratings(b.rating_mva for b in branches) * 1e3 / bases.kva
    closed = [b.in_service and not b.from_open for b in branches]
    closed += [b.in_service and not b.to_open for b in branches]
    return Stamps(
        terminal_element=np.tile(bases.elements(branches), 2),
        terminal_number=np.repeat([1, 2], count),
        terminal_bus=bases.buses([b.from_bus for b in branches] + [b.to_bus for b in branches]),
        terminal_conductor=np.ones(2 * count, dtype=np.int64),
        terminal_closed=np.array(closed, dtype=bool),
        terminal_rating=np.tile(rating, 2),  # the current of that power at 1 pu
        impedance_block_size=np.ones(count, dtype=np.int64),
        impedance=z,
        entry_branch=np.tile(each, 2),
        entry_terminal=terminals,
        entry_weight=np.append(np.exp(-1j * np.deg2rad(shift.real)) / ratio, -np.ones(count)),
        entry_polarity=np.repeat([1, -1], count),
        shunt_row=terminals,
        shunt_column=terminals,
        shunt_value=np.concatenate([y / ratio**2, y]) / 2,
        shunt_tapped=terminals < count,
    )


def shunt_stamps(shunts: Sequence[el.Shunt], bases: Bases) -> Stamps:
    sizes = np.array([len(shunt.nodes) for shunt in shunts], dtype=np.int64)
    shunt_of, _ = spread(sizes)
    bus = bases.buses(shunt.bus for shunt in shunts)
    step_shunt, _ = spread([len(shunt.closed) for shunt in shunts])
    y = flatten(chain.from_iterable(shunt.steps_siemens for shunt in shunts), complex)
    step, row, column = square_entries(sizes[step_shunt], y, [shunts[k] for k in step_shunt])
    owner = step_shunt[step]
    first = offsets(sizes)[owner]
    y *= flatten((shunt.closed for shunt in shunts), bool)[step]

    bonded = np.unique(owner[(row != column) & (np.abs(y) > LEAST_SIEMENS)]).tolist()
    split = {k: find_bonds(shunts[k].steps_siemens, shunts[k].closed, sizes[k]) for k in bonded}
    found = {k: bonds for k, bonds in split.items() if len(bonds.ohm)}
    y[np.isin(owner, list(found))] = 0  # what the bonds leave takes the first step's place
    first_step = np.isin(step, np.searchsorted(step_shunt, list(found)))
    y[first_step] = flatten((bonds.siemens.flat for bonds in found.values()), complex)
    return replace(
        _bond_stamps(found, sizes, bases.ohm[bus]),
        terminal_element=bases.elements(shunts)[shunt_of],
        terminal_number=np.ones_like(shunt_of),
        terminal_bus=bus[shunt_of],
        terminal_conductor=flatten((shunt.nodes for shunt in shunts), np.int64),
        terminal_closed=np.array([shunt.in_service for shunt in shunts], dtype=bool)[shunt_of],
        terminal_rating=np.full(len(shunt_of), np.nan),
        shunt_row=first + row,
        shunt_column=first + column,
        shunt_value=y * bases.ohm[bus[owner]],
        shunt_tapped=np.zeros(len(y), dtype=bool),
    )


def _bond_stamps(found: dict[int, Bonds], sizes: Ints, base_ohm: Floats) -> Stamps:
    """The series branches of the bonds `found` by shunt. The arrays have an item for each shunt."""
    bonded = np.fromiter(found, np.int64)
    counts = np.array([len(bonds.ohm) for bonds in found.values()], dtype=np.int64)
    ohm = flatten((bonds.ohm.flat for bonds in found.values()), complex)
    weight = flatten((bonds.incidence.flat for bonds in found.values()), np.int64)
    shunt_of = np.repeat(bonded, counts)
    branch, place = spread(sizes[shunt_of])
    joined = weight != 0
    return Stamps(
        impedance_block_size=counts,
        impedance=ohm / np.repeat(base_ohm[bonded], counts**2),
        entry_branch=branch[joined],
        entry_terminal=(offsets(sizes)[shunt_of[branch]] + place)[joined],
        entry_weight=weight[joined] + 0j,
        entry_polarity=weight[joined],
    )
