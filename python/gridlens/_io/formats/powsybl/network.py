"""A pypowsybl network as a balanced model."""

from collections.abc import Sequence
from itertools import chain, starmap
from typing import Any

import numpy as np

from gridlens._arrays import by_row
from gridlens._errors import shortlist
from gridlens._io.formats.components import optional
from gridlens._io.formats.powsybl import appliances, branches
from gridlens._io.formats.powsybl.grid import BASE_MVA, BRANCHES, Grid
from gridlens._io.formats.powsybl.loading import Loaded, load
from gridlens._network import elements as el
from gridlens._network.model import Model


def read_model(source: Any, file_format: str | None) -> tuple[Model, Sequence[str]]:
    """The model, and remarks on what the files have that it lacks."""
    loaded = load(source, file_format)
    grid, remarks = Grid(loaded.network), list(loaded.remarks)
    if looped := [name for table in BRANCHES for name in grid.names(table)[grid.looped(table)]]:
        remarks.append(f"{shortlist(looped)}: both ends are on one bus, so it is out of service")
    if remote := appliances.without_local_set_point(grid):
        remarks.append(
            f"{shortlist(remote)}: a power flow holds its own bus at the set point of the bus that "
            "it regulates. Estimates are not affected"
        )
    return _balanced_model(grid, loaded), remarks


@np.errstate(all="ignore")
def _balanced_model(grid: Grid, loaded: Loaded) -> Model:
    model = Model(loaded.name, True, BASE_MVA, loaded.frequency_hz)
    for name, label in grid.labels().items():
        model.set_label(name, label)
    # A power flow starts from the solved state, unless part of an island lacks it.
    voltage, island = grid.solved_voltage, grid.island
    start = np.where(np.isin(island, island[np.isfinite(voltage)]), voltage, 1)
    columns = grid.bus_names, grid.bus_kv, optional(abs(start)), optional(np.angle(start, deg=True))
    for name, kv, vm, va in by_row(*columns):
        model.add_bus(el.Bus(name, kv, vm_start_pu=vm, va_start_deg=va))
    for element in chain(
        branches.lines(grid),
        branches.boundary_lines(grid),
        starmap(branches.transformer, branches.tapped_transformers(grid)),
        branches.switches(grid),
        appliances.shunts(grid),
        appliances.injections(grid),
    ):
        model.add(element)
    return model
