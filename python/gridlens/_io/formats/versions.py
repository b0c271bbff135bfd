"""The versions of gridlens's own network formats, which JSON and tables share."""

from collections.abc import Callable

import numpy as np

from gridlens._network import elements as el
from gridlens._network.model import Model
from gridlens._network.primitives import is_symmetric


def _has_line_data(model: Model) -> bool:
    lines = model.elements.all_of(el.Line, in_blocks=False)
    return any(line.cable_type or line.opendss_length is not None for line in lines)


def _has_admittances(model: Model) -> bool:
    return bool(model.all_of(el.Admittance))


def _has_open_branch_ends(model: Model) -> bool:
    return any(branch.from_open or branch.to_open for branch in model.all_of(el.PiBranch))


def _has_unsymmetric_sources(model: Model) -> bool:
    sources = [source for source in model.all_of(el.Source) if source.z_ohm]
    return not all(is_symmetric(np.reshape(s.z_ohm, (len(s.nodes), -1))) for s in sources)


def _has_reactive_shares(model: Model) -> bool:
    injections = model.elements.all_of(el.Injection, in_blocks=False)
    return any(injection.equal_q for injection in injections) or any(
        source.shares_q or (source.q_min_kvar, source.q_max_kvar) != (None, None)
        for source in model.all_of(el.Source)
    )


def _has_winding_data(model: Model) -> bool:
    windings = (winding for unit in model.all_of(el.Transformer) for winding in unit.windings)
    return any(winding.tap_table or winding.shunt_percent for winding in windings)


def _has_backup_slacks(model: Model) -> bool:
    return any(each.backup_slack for each in model.elements.all_of(el.Injection, in_blocks=False))


def _has_labels(model: Model) -> bool:
    return bool(model.labels)


# What each version added.
_ADDITIONS: dict[int, tuple[Callable[[Model], bool], ...]] = {
    2: (_has_line_data,),
    3: (
        _has_admittances,
        _has_open_branch_ends,
        _has_unsymmetric_sources,
        _has_reactive_shares,
        _has_winding_data,
        _has_backup_slacks,
        _has_labels,
    ),
}
VERSION = max(_ADDITIONS)


def lowest_version(model: Model) -> int:
    """The one that a network is written in, so that older releases read it if they can."""
    needed = (number for number, tests in _ADDITIONS.items() if any(has(model) for has in tests))
    return max(needed, default=1)
