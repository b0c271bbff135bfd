"""Lines as stamps, from records and from blocks alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Complexes, Flags, Floats, Ints, concatenated, offsets, spread
from gridlens._network import elements as el
from gridlens._network.blocks import LineBlock
from gridlens._network.phases import GROUND
from gridlens._network.stamps import Bases, Stamps, flatten, given_ratings, square_entries


@dataclass(frozen=True)
class _Lines:
    # By line:
    element: Ints
    near: Ints
    far: Ints
    size: Ints
    rating_a: Floats
    is_charged: Flags
    # By conductor:
    near_node: Ints
    far_node: Ints
    near_closed: Flags
    far_closed: Flags
    # The matrices, end to end. Only a line that is charged has a `y_siemens`.
    z_ohm: Complexes
    y_siemens: Complexes


def _of_records(lines: Sequence[el.Line], bases: Bases) -> _Lines:
    size = np.array([len(line.from_nodes) for line in lines], dtype=np.int64)
    first = offsets(size)
    in_service = np.repeat(np.array([line.in_service for line in lines], dtype=bool), size)
    near_closed, far_closed = in_service, in_service.copy()
    for k in [k for k, line in enumerate(lines) if line.from_open or line.to_open]:
        span = slice(first[k], first[k + 1])
        near_closed[span] &= ~np.isin(lines[k].from_nodes, lines[k].from_open)
        far_closed[span] &= ~np.isin(lines[k].to_nodes, lines[k].to_open)
    z = flatten((line.z_ohm for line in lines), complex)
    y = flatten((line.y_siemens for line in lines), complex)
    is_charged = np.array([bool(line.y_siemens) for line in lines], dtype=bool)
    square_entries(size, z, lines)
    square_entries(size * is_charged, y, lines)
    near_node = flatten((line.from_nodes for line in lines), np.int64)
    far_node = flatten((line.to_nodes for line in lines), np.int64)
    _reduce_earthed(z, size, (near_node == GROUND) & (far_node == GROUND))
    return _Lines(
        element=bases.elements(lines),
        near=bases.buses(line.from_bus for line in lines),
        far=bases.buses(line.to_bus for line in lines),
        size=size,
        rating_a=given_ratings(line.rating_a for line in lines),
        is_charged=is_charged,
        near_node=near_node,
        far_node=far_node,
        near_closed=near_closed,
        far_closed=far_closed,
        z_ohm=z,
        y_siemens=y,
    )


def _reduce_earthed(z: Complexes, size: Ints, earthed: Flags) -> None:
    """Kron-reduces the conductors that are on ground at both ends, in place.

    They meet no live node, so the core would take them as dead, although they carry current.
    """
    if not earthed.any():
        return
    line_of, place = spread(size)
    first = offsets(size**2)
    for n, k in np.unique(np.column_stack([size[line_of], place])[earthed], axis=0).tolist():
        lines = line_of[earthed & (size[line_of] == n) & (place == k)]
        cells = first[lines, None, None] + np.arange(n * n).reshape(n, n)
        cells = cells[z[cells[:, k, k]] != 0]
        own, mutual = z[cells[:, k, k]], z[cells[:, k]]
        z[cells] -= mutual[:, :, None] * mutual[:, None, :] / own[:, None, None]
        z[cells[:, k]] = z[cells[:, :, k]] = 0
        z[cells[:, k, k]] = own


def _of_block(block: LineBlock, first: int) -> _Lines:
    count, size = len(block), len(block.nodes)
    nodes, is_charged = np.tile(block.nodes, count), block.y_siemens.any(axis=1)
    return _Lines(
        element=np.arange(first, first + count),
        near=block.ends[:, 0],
        far=block.ends[:, 1],
        size=np.full(count, size),
        rating_a=block.rating_a,
        is_charged=np.asarray(is_charged),
        near_node=nodes,
        far_node=nodes,
        near_closed=np.repeat(block.closed[:, 0], size),
        far_closed=np.repeat(block.closed[:, 1], size),
        z_ohm=block.z_ohm.ravel(),
        y_siemens=(block.y_siemens if is_charged.all() else block.y_siemens[is_charged]).ravel(),
    )


def line_stamps(bases: Bases) -> Stamps:
    lines = concatenated(bases.columns_of(el.Line, _of_records, _of_block))
    size, near, far = lines.size, lines.near, lines.far
    line_of, _ = spread(size)
    count = len(line_of)
    terminal_bus = np.concatenate([near[line_of], far[line_of]])
    weight = np.ones(2 * count, complex)
    weight[count:] = -(bases.kv[far] / bases.kv[near])[line_of]

    # Each conductor of a charged line has a row of Y at each end.
    width = (size * lines.is_charged)[line_of]
    conductors = np.arange(count, dtype=np.int32)
    shift = (offsets(size)[line_of] - offsets(width)[:-1]).astype(np.int32)
    row = np.repeat(conductors, width)
    column = np.repeat(shift, width) + np.arange(len(row), dtype=np.int32)
    shunts, cells = np.empty((2, len(row)), complex), size**2 * lines.is_charged
    for end, bus in enumerate((near, far)):
        np.multiply(lines.y_siemens, np.repeat(bases.ohm[bus] / 2, cells), out=shunts[end])
    return Stamps(
        terminal_element=np.tile(lines.element[line_of], 2),
        terminal_number=np.repeat([1, 2], count),
        terminal_bus=terminal_bus,
        terminal_conductor=np.concatenate([lines.near_node, lines.far_node]),
        terminal_closed=np.concatenate([lines.near_closed, lines.far_closed]),
        terminal_rating=np.tile(lines.rating_a[line_of], 2) / bases.amps[terminal_bus],
        impedance_block_size=size,
        impedance=lines.z_ohm * np.repeat(1 / bases.ohm[near], size**2),
        entry_branch=np.tile(conductors, 2),
        entry_terminal=np.arange(2 * count, dtype=np.int32),
        entry_weight=weight,
        entry_polarity=np.repeat(np.array([1, -1], np.int32), count),
        shunt_row=np.concatenate([row, row + count]),
        shunt_column=np.concatenate([column, column + count]),
        shunt_value=shunts.ravel(),
        shunt_tapped=np.zeros(shunts.size, dtype=bool),
    )
