"""Writes the corrections of a circuit as a script to run after the one that builds it."""

import re
from collections.abc import Iterator

from gridlens._io.formats.opendss.syntax import CLOSERS
from gridlens._network import elements as el
from gridlens._network.differences import Difference, differences
from gridlens._network.model import Model

_HEAD = "! Corrections from gridlens. Redirect this file after the circuit's own, then solve."
_FROM_GEOMETRY = ("linegeometry.", "linespacing.")
_CONTROL = re.compile("[\x00-\x08\x0a-\x1f\x85\u2028\u2029]")  # which can end a line or a file


class _UnwritableError(Exception):
    """Says what must be done by hand."""


def edit_script(recorded: Model, corrected: Model) -> str:
    """Every value is absolute, so a second run changes nothing."""
    commands, recalculate = [_HEAD], False
    for change in differences(recorded, corrected):
        new = change.new
        try:
            if properties := " ".join(_properties(change, corrected.frequency_hz)):
                commands.append(f"edit {_quoted(new.name)} {properties}")
        except _UnwritableError as error:
            commands.append(f"! NOT APPLIED to {new.name!a}: {error}")
        if isinstance(new, el.Line) and new.cable_type.startswith(_FROM_GEOMETRY):
            recalculate |= change.impedance_factor != 1
    if recalculate:
        commands += _recalculation(corrected.frequency_hz)
    return "\n".join(commands) + "\n"


def _properties(change: Difference, frequency_hz: float) -> Iterator[str]:
    new, buses = change.new, el.buses_of(change.new)
    moved = {number: nodes for number, _, nodes in change.terminals()}
    if isinstance(new, el.Line) and moved:  # a fault's or capacitor's bus1 can reset its bus2
        moved = {1: new.from_nodes, 2: new.to_nodes}
    for number, nodes in moved.items():
        name = f"wdg={number} bus" if isinstance(new, el.Transformer) else f"bus{number}"
        yield f"{name}={_quoted('.'.join([buses[number - 1], *map(str, nodes)]))}"
    for number, was, winding in change.taps():
        yield f"wdg={number}"
        if (was.tap_min, was.tap_max) != (winding.tap_min, winding.tap_max):
            yield f"mintap={winding.tap_min:.15g} maxtap={winding.tap_max:.15g}"
            yield f"numtaps={winding.tap_steps}"
        yield f"tap={winding.tap:.15g}"
    if isinstance(new, el.Line) and change.impedance_factor != 1:
        yield _impedance(new, change.impedance_factor, frequency_hz)


def _impedance(line: el.Line, factor: float, frequency_hz: float) -> str:
    if line.opendss_length is not None:
        return f"length={line.opendss_length:.15g}"  # without `units`, it keeps the line's own
    if not line.name.startswith("reactor."):
        raise _UnwritableError(f"it has no length; multiply its impedance by {factor:.6g}")
    size = len(line.from_nodes)
    rows = [line.z_ohm[k * size : k * size + k + 1] for k in range(size)]  # the lower triangle
    r, x = (
        " | ".join(" ".join(f"{getattr(z, part):.15g}" for z in row) for row in rows)
        for part in ("real", "imag")
    )
    return f"basefreq={frequency_hz:.15g} parallel=no rmatrix=[{r}] xmatrix=[{x}]"


def _recalculation(frequency_hz: float) -> list[str]:
    """Naming the geometry again would also do, but it resets the ratings and fails a spacing."""
    return [
        "! A line given by geometry or spacing takes its new length only at a change of frequency.",
        f"set frequency={2 * frequency_hz:.15g}",
        "_solvedirect",
        f"set frequency={frequency_hz:.15g}",
        "_solvedirect",
    ]


def _quoted(name: str) -> str:
    """The language has no escapes, so this takes quotes or brackets that the name cannot close."""
    if not _CONTROL.search(name):
        for opener, closer in CLOSERS.items():
            if closer not in name:
                return opener + name + closer
    raise _UnwritableError(f"a script cannot hold the name {name!a}")
