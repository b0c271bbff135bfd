"""Phase letters and the node numbers they stand for."""

import numpy as np

from gridlens._arrays import Ints, Names
from gridlens._errors import InputError

GROUND = 0
NEUTRAL = 4
NODE_LIMIT = 1000
_LETTERS = {"g": GROUND, "a": 1, "b": 2, "c": 3, "n": NEUTRAL}
_LABELS = np.array(["", "a", "b", "c", "n", *map(str, range(5, NODE_LIMIT))], dtype=object)


def parse_nodes(phases: str) -> tuple[int, ...]:
    """Read `abcn`, where `g` is ground, or dotted node numbers such as `1.2.5`."""
    text = phases.strip().lower()
    parts = text.split(".") if "." in text or text.isdecimal() else list(text)
    nodes = tuple(int(part) if part.isdecimal() else _LETTERS.get(part, -1) for part in parts)
    if not all(0 <= node < NODE_LIMIT for node in nodes):
        raise InputError(f"'{phases}' is not a list of phases: expected letters of a, b, c, n")
    return nodes


def node_labels(nodes: Ints, *, balanced: bool) -> Names:
    return _LABELS[np.zeros_like(nodes) if balanced else nodes]


def naming_nodes(enters: Ints, leaves: Ints) -> tuple[Ints, Ints]:
    """The two nodes that name a load phase. The second is ground for a wye, even on a neutral."""
    first = np.where(enters == GROUND, leaves, enters)
    return first, np.where((enters == GROUND) | (leaves == NEUTRAL), GROUND, leaves)


def load_phase_labels(enters: Ints, leaves: Ints, *, balanced: bool) -> Names:
    first, second = naming_nodes(enters, leaves)
    dot = np.where((second > 0) & (np.maximum(first, second) > NEUTRAL), ".", "").astype(object)
    labels: Names = node_labels(first, balanced=balanced) + dot + _LABELS[second]
    return labels
