"""The public way to calibrate a network, and to keep and use what that found."""

import os
from functools import cached_property
from typing import cast

import pandas as pd

from gridlens._analysis.calibration import storage
from gridlens._analysis.calibration.meter_corrections import corrected
from gridlens._analysis.calibration.outcome import Outcome
from gridlens._analysis.calibration.overview import Overview
from gridlens._analysis.calibration.run import run
from gridlens._analysis.calibration.side_files import side_files
from gridlens._arguments import require_flag
from gridlens._display import Displayed
from gridlens._errors import counted, warn
from gridlens._measurements.reading import Measurements, table_for
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit
from gridlens._network.network import Network, circuit_of, network_of
from gridlens._shells import unwrap


class Calibration(Displayed):
    """What `calibrate` found wrong with a network's records and its meters, and the corrections."""

    def __init__(self, outcome: Outcome) -> None:
        self._inner = outcome

    @property
    def findings(self) -> pd.DataFrame:
        """A row for each fault that was found, the gravest first."""
        return self._inner.findings.astype(storage.FINDING_TYPES).copy()

    @property
    def network(self) -> Network:
        """The corrected network. Each use gives a new copy, so name it before you edit it."""
        return network_of(self._inner.corrected.copy())

    def correct(self, measurements: Measurements | Table) -> pd.DataFrame:
        """Readings of the recorded network, as a table for the corrected one.

        It applies the signs, phase orders, gains and learnt sigmas, and empties stuck values, also
        those that it first meets here. Every row is kept, with its `id`.
        """
        table = table_for(self._recorded, measurements)
        return corrected(self._inner.corrections, self._recorded, table)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it in a folder, for `read_calibration`, with its findings and corrections as CSV.

        A network from OpenDSS also gets a script of edits. An earlier calibration in the folder is
        replaced, and other files are left alone.
        """
        storage.save(self._inner, path, side_files(self._inner))

    @cached_property
    def _recorded(self) -> Circuit:
        return Circuit(self._inner.recorded)

    def __getstate__(self) -> dict[str, str]:
        """The text of its files, which names no private class, so a later release can read it."""
        return storage.pack(self._inner)

    def __setstate__(self, state: dict[str, str]) -> None:
        self._inner = storage.unpack(state)

    def __repr__(self) -> str:
        outcome = self._inner
        size = f"{counted(len(outcome.findings), 'finding')} from {outcome.snapshots:,} snapshots"
        return f"<Calibration of {outcome.recorded.name}: {size}>"

    def __str__(self) -> str:
        overview = Overview(self._inner)
        return "\n".join([overview.text(), *(f"warning: {doubt}" for doubt in overview.doubts)])


def outcome_of(calibration: Calibration) -> Outcome:
    return cast(Outcome, unwrap(calibration))


def calibrate(
    network: Network, measurements: Measurements | Table, *, progress: bool | None = None
) -> Calibration:
    """Find what is wrong with a network's records and its meters, from a table with times.

    It finds wrong phases, ratios and impedances, unmetered load, and meters that are reversed,
    stuck, noisy, out of phase order or off by a factor. `network` is left as it is.

    Raises InputError if the series is too short, and issues a GridlensWarning if the readings
    fit badly even when corrected. A progress bar shows if standard error is a terminal, or
    as `progress` says.
    """
    if progress is not None:
        require_flag("progress", progress)
    circuit = circuit_of(network)
    outcome = run(circuit, table_for(circuit, measurements), progress)
    warn(*Overview(outcome).doubts)
    return Calibration(outcome)


def read_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read the folder that `Calibration.save` or `gridlens calibrate --out` wrote."""
    return Calibration(storage.load(path))
