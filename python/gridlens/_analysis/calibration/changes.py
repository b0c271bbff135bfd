"""A calibration's corrections to the network, as a table and as an OpenDSS script."""

from collections.abc import Iterator

import pandas as pd

from gridlens._io.formats.network_tables.notation import nodes_text
from gridlens._io.formats.opendss.edit_script import edit_script
from gridlens._network import elements as el
from gridlens._network.differences import Difference, differences
from gridlens._network.model import Model
from gridlens._network.phases import GROUND, NEUTRAL

COLUMNS = ["element", "property", "recorded", "corrected"]

Value = str | float


def changes(recorded: Model, corrected: Model) -> pd.DataFrame:
    """A row for each changed property of an element, in the network's order.

    `phase` is in letters, at the terminal that moved. `winding_N_tap`, and the `ratio` of a
    per-unit branch, are in per unit. `length` is in the units of the line's OpenDSS script, and
    a branch with no such length has a `length_factor`.
    """
    rows = [
        (change.new.name, name, *map(_rounded, values))
        for change in differences(recorded, corrected)
        for name, *values in _properties(change)
    ]
    return pd.DataFrame(rows, columns=COLUMNS, dtype=object)


def opendss_edits(recorded: Model, corrected: Model) -> str | None:
    """None unless the network came from OpenDSS, as the lengths of its lines show."""
    if all(line.opendss_length is None for line in recorded.all_of(el.Line)):
        return None
    return edit_script(recorded, corrected)


def _properties(change: Difference) -> Iterator[tuple[str, Value, Value]]:
    old, new = change.old, change.new
    for _, before, after in change.terminals():
        yield "phase", _phases(before), _phases(after)
    for number, was, winding in change.taps():
        yield f"winding_{number}_tap", was.tap, winding.tap
    if isinstance(old, el.PiBranch) and isinstance(new, el.PiBranch) and old.ratio != new.ratio:
        yield "ratio", old.ratio, new.ratio
    if (factor := change.impedance_factor) != 1:
        length = old.opendss_length if isinstance(old, el.Line) else None
        yield ("length", length, factor * length) if length else ("length_factor", 1.0, factor)


def _phases(nodes: el.Nodes) -> str:
    return nodes_text(tuple(node for node in nodes if node not in (GROUND, NEUTRAL)))


def _rounded(value: Value) -> Value:
    """Without the last digits' rounding errors, which would turn 110 into 110.00000000000001."""
    return value if isinstance(value, str) else float(f"{value:.12g}")
