"""The violations of a tracked series, found in one pass over its fits."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats
from gridlens._estimation import tables
from gridlens._estimation.violations import (
    NONE_FOUND,
    OperatingLimits,
    OperatingState,
    joined,
    violation_table,
)
from gridlens._network.circuit import Circuit


@dataclass(frozen=True)
class SeriesViolations:
    rows: pd.DataFrame  # indexed by the number of the snapshot
    peak_loading: Floats  # of each row of `branches`, over the snapshots that count
    widest_sigmas: Floats  # of each snapshot: of a voltage, and of a loading


def series_violations(
    circuit: Circuit,
    counted: Flags,
    states: Iterable[tuple[int, OperatingState]],
    limits: OperatingLimits,
    min_probability: float,
) -> SeriesViolations:
    """Only the violations are kept of each state, so a long series takes little memory."""
    snapshots = len(counted)
    found = [NONE_FOUND] * snapshots
    peak = np.full(len(tables.listed_terminals(circuit)), np.nan)
    widest = np.full((snapshots, 2), np.nan)
    for at, state in states:
        found[at], widest[at] = state.beyond(limits, min_probability), state.widest_sigmas()
        if counted[at]:
            np.fmax(peak, state.loading_percent, out=peak)
    snapshot = np.repeat(np.arange(snapshots), [len(part.row) for part in found])
    return SeriesViolations(violation_table(circuit, joined(found), snapshot), peak, widest)
