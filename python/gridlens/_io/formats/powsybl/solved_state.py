"""The solved state of a pypowsybl network as a measurement table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gridlens._arrays import Names
from gridlens._errors import InputError, shortlist
from gridlens._io.formats.powsybl.branches import tapped_transformers
from gridlens._io.formats.powsybl.grid import APPLIANCES, BRANCHES, Grid
from gridlens._io.formats.powsybl.loading import load

# A solved state has no errors but its rounding and its solver's tolerance.
_SIGMAS = {"vm_pu": 1e-4, "va_deg": 1e-2, "p_mw": 1.0, "q_mvar": 1.0, "tap": np.nan}
# A PSS/E case has no flows, and keeps its solution in the powers of its loads and generators.
_PSSE_POWERS = {"loads": (1, "p0", "q0"), "generators": (-1, "target_p", "target_q")}


@np.errstate(all="ignore")
def read_state(source: Any, file_format: str | None) -> tuple[pd.DataFrame, list[str]]:
    """The table, and remarks on what it cannot hold."""
    grid = Grid(load(source, file_format).network)
    if not np.isfinite(grid.solved_voltage).any():
        raise InputError(
            "it has no solved state: add CGMES's state variables (SV), or run pypowsybl's load flow"
        )
    parts = [part for part in (*_voltages(grid), *_powers(grid)) if len(part)]
    units = dict(tapped_transformers(grid))
    taps = [(name, *tap) for name, unit in units.items() for tap in unit.solved.items()]
    if taps:
        names, windings, positions = zip(*taps, strict=True)
        parts.append(_rows("tap", np.array(names, dtype=object), windings, positions))
    shunts, shunt_names = grid["shunt_compensators"], grid.names("shunt_compensators")
    steps = shunts["solved_section_count"].to_numpy(float, na_value=np.nan)
    steps = steps * grid.closed_ends("shunt_compensators")[:, 0]
    beyond = (steps < 0) | (steps > shunts["max_section_count"].to_numpy(float))
    if len(shunt_rows := _rows("tap", shunt_names[~beyond], 0, steps[~beyond])):
        parts.append(shunt_rows)
    stale = [name for name, unit in units.items() if unit.is_stale] + shunt_names[beyond].tolist()
    remark = (
        f"the solved state has {shortlist(stale)} at another step than the network has, which no "
        "row can say, so the readings there will not fit"
    )
    table = pd.concat(parts, ignore_index=True)
    table["terminal"] = table["terminal"].astype("Int64").mask(table["terminal"] == 0)
    return table, [remark] if stale else []


def _rows(kind: str, elements: Names, terminal: ArrayLike, values: ArrayLike) -> pd.DataFrame:
    columns = {"kind": kind, "element": elements, "terminal": terminal, "value": values}
    table = pd.DataFrame({**columns, "sigma": _SIGMAS[kind]})
    return table.dropna(subset="value")


def _voltages(grid: Grid) -> Iterator[pd.DataFrame]:
    """At each bus that has an id of its own, and at one of any other group that switches join."""
    metered = np.arange(len(grid.bus_kv)) < len(grid.configured)
    metered[grid.ends("busbar_sections")] = True
    groups, first = np.unique(grid.electrical_bus, return_index=True)
    metered[first[~np.isin(groups, grid.electrical_bus[metered])]] = True
    metered[grid.boundary_bus] = False  # pypowsybl derives these from the flows
    names, voltage = "bus." + grid.bus_names[metered], grid.solved_voltage[metered]
    yield _rows("vm_pu", names, 0, abs(voltage))
    yield _rows("va_deg", names, 0, np.angle(voltage, deg=True))


def _powers(grid: Grid) -> Iterator[pd.DataFrame]:
    is_solved = any(grid[table]["p"].notna().any() for table in _PSSE_POWERS)
    for table, (_, sides) in (BRANCHES | APPLIANCES).items():
        rows = grid[table]
        live = grid.closed_ends(table) & np.isfinite(grid.solved_voltage[grid.ends(table)])
        for terminal, side in enumerate(sides, 1):
            suffix = "_ac" if table == "voltage_source_converters" else side
            mva = rows[[f"p{suffix}", f"q{suffix}"]].to_numpy(float)
            if grid.network.source_format == "PSS/E" and not is_solved and table in _PSSE_POWERS:
                sign, *columns = _PSSE_POWERS[table]
                mva = sign * rows[columns].to_numpy(float)
            on, names = live[:, terminal - 1], grid.names(table)
            for kind, values in zip(("p_mw", "q_mvar"), mva.T, strict=True):
                yield _rows(kind, names[on], terminal * (table in BRANCHES), values[on] + 0.0)
