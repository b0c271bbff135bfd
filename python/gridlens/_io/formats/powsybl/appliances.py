"""What a pypowsybl network has at single buses: generators, loads, converters and shunts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gridlens._arrays import Complexes, Flags, Floats, Ints, Names, by_row, concatenated
from gridlens._io.formats.components import optional
from gridlens._io.formats.equivalents import TO_GROUND
from gridlens._io.formats.powsybl.grid import Grid, complexes, flags, numbers, texts
from gridlens._network import elements as el

_REGULATING = ("generators", "vsc_converter_stations", "static_var_compensators")
_UNLIMITED_MVAR = 1e9
_NO_SUPPLY, _BOUNDARY, _CONVERTER, _GENERATOR, _PRIORITY, _SLACK = range(6)


@dataclass
class _Injections:
    names: Names
    bus: Ints
    closed: Flags
    mva: Complexes  # drawn
    rank: Ints  # as a candidate for its island's source
    vm_set_pu: Floats
    q_mvar: Floats  # the least and most that it gives, in two columns


def _fixed(names: Names, bus: Ints, closed: Flags, mva: Complexes, rank: ArrayLike) -> _Injections:
    """Those that hold no voltage."""
    count = len(bus)
    ranks, none = np.full(count, rank), np.full((count, 3), np.nan)
    return _Injections(names, bus, closed, mva, ranks, none[:, 0], none[:, 1:])


def injections(grid: Grid) -> Iterator[el.Injection | el.Source]:
    parts = [
        _generators(grid),
        _part(grid, "batteries", -complexes(grid["batteries"], "target_p", "target_q"), _CONVERTER),
        *_converters(grid),
        _compensators(grid),
        _part(grid, "loads", complexes(grid["loads"], "p0", "q0")),
        _boundaries(grid),
        _unassigned(grid),
    ]
    every = concatenated(parts)
    is_source = _sources(grid, every)
    holds, solved = every.vm_set_pu > 0, grid.solved_voltage[every.bus]
    vm = np.where(holds, every.vm_set_pu, np.nan_to_num(abs(solved), nan=1.0))
    # All that hold one bus take one set point: the source's, or else the first one's.
    acting = np.flatnonzero(is_source | (holds & every.closed))
    acting = acting[np.argsort(~is_source[acting], kind="stable")]
    _, first, group = np.unique(grid.electrical_bus[every.bus[acting]], True, True)
    vm[acting] = vm[acting[first][group]]
    limited = holds[:, None] & (abs(every.q_mvar) < _UNLIMITED_MVAR)
    limits = optional(np.where(limited, 1e3 * every.q_mvar, np.nan))
    machine = every.rank >= _GENERATOR
    backup = machine & (holds | ~holds[machine & ~is_source].any())
    sites = every.names, grid.bus_names[every.bus], every.closed
    voltages = holds, vm, np.nan_to_num(np.angle(solved, deg=True))
    for name, bus, on, source, spare, held, pu, degrees, kva, low, high in by_row(
        *sites, is_source, backup, *voltages, 1e3 * every.mva + 0j, *limits.T
    ):
        q_range = {"q_min_kvar": low, "q_max_kvar": high}
        if source:
            yield el.Source(name, bus, (1,), (pu,), (degrees,), shares_q=held, **q_range)
        else:
            set_point = pu if held else None
            yield el.Injection(
                name,
                bus,
                TO_GROUND,
                (kva,),
                vm_set_pu=set_point,
                in_service=on,
                backup_slack=spare,
                **q_range,
            )


def _sources(grid: Grid, every: _Injections) -> Flags:
    """One for each island that is in operation: its slack, or else its largest generator."""
    island = grid.island[every.bus]
    count = int(grid.island.max(initial=-1)) + 1
    size = np.bincount(
        grid.island[np.unique(grid.electrical_bus, return_index=True)[1]], None, count
    )
    load = every.closed & (every.rank == _NO_SUPPLY)
    operating = (size > 1) | (np.bincount(island[load], None, count) > 0)
    if (solved := np.isfinite(grid.solved_voltage)).any():
        operating &= np.bincount(grid.island[solved], None, count) > 0
    operating |= size == size.max(initial=0)
    able = np.flatnonzero(every.closed & (every.rank > _NO_SUPPLY) & operating[island])
    output = -every.mva.real
    best = able[np.lexsort((-output[able], ~(every.vm_set_pu[able] > 0), -every.rank[able]))]
    return np.isin(np.arange(len(island)), best[np.unique(island[best], return_index=True)[1]])


def _part(grid: Grid, table: str, mva: Complexes, rank: int = _NO_SUPPLY) -> _Injections:
    bus, closed = grid.ends(table)[:, 0], grid.closed_ends(table)[:, 0]
    return _fixed(grid.names(table), bus, closed, mva, rank)


def _regulating(grid: Grid, table: str, part: _Injections, q_mvar: Floats) -> _Injections:
    """One that regulates another bus holds its own at the solved voltage, if there is one."""
    rows, view = grid[table], grid["buses"]
    target = view.index.get_indexer(pd.Index(rows["regulated_bus_id"]))
    nominal = grid["voltage_levels"]["nominal_v"].reindex(view["voltage_level_id"]).to_numpy(float)
    kv = np.where(target < 0, grid.bus_kv[part.bus], np.append(nominal, np.nan)[target])
    solved = abs(grid.solved_voltage[part.bus])
    remote = _is_remote(rows) & np.isfinite(solved)
    set_point = np.where(remote, solved, numbers(rows, "target_v") / kv)
    part.vm_set_pu = np.where(_holds_voltage(rows), set_point, np.nan)
    part.q_mvar = q_mvar
    return part


def _machine_like(grid: Grid, table: str, part: _Injections) -> _Injections:
    limits = grid[table][["min_q_at_target_p", "max_q_at_target_p"]].to_numpy(float)
    return _regulating(grid, table, part, limits)


def _generators(grid: Grid) -> _Injections:
    rows = grid["generators"]
    part = _part(grid, "generators", -complexes(rows, "target_p", "target_q"), _GENERATOR)
    priority = grid.network.get_extensions("referencePriorities")["priority"]
    priority = priority[priority > 0]
    part.rank[rows.index.isin(priority.index[priority == priority.min()])] = _PRIORITY
    slack = grid.network.get_extensions("slackTerminal")["bus_id"]
    part.rank[np.asarray(rows["bus_id"].isin(slack[slack != ""]))] = _SLACK
    return _machine_like(grid, "generators", part)


def _converters(grid: Grid) -> Iterator[_Injections]:
    vsc_mw, lcc_mw = _station_mw(grid)
    table = "vsc_converter_stations"
    drawn = vsc_mw - 1j * np.nan_to_num(numbers(grid[table], "target_q"))
    yield _machine_like(grid, table, _part(grid, table, drawn, _CONVERTER))

    table = "lcc_converter_stations"
    angle = np.arccos(abs(numbers(grid[table], "power_factor")))
    yield _part(grid, table, lcc_mw + 1j * abs(lcc_mw) * np.tan(angle))

    # The power of a converter that holds a DC grid's voltage is only known once it is solved.
    table = "voltage_source_converters"
    rows = grid[table]
    mw, mvar = (
        np.nan_to_num(rows[f"{x}_ac"].fillna(rows[f"target_{x}"]).to_numpy(float)) for x in "pq"
    )
    yield _part(grid, table, mw + 1j * mvar, _CONVERTER)


def _station_mw(grid: Grid) -> list[Floats]:
    """What each VSC and each LCC station draws at its DC line's set point, losses included."""
    links = grid["hvdc_lines"]
    stations = [grid[f"{kind}_converter_stations"] for kind in ("vsc", "lcc")]
    loss = {name: share for each in stations for name, share in each["loss_factor"].items()}
    ends = links[["converter_station1_id", "converter_station2_id"]].to_numpy(object)
    forward = np.asarray(links["converters_mode"] == "SIDE_1_RECTIFIER_SIDE_2_INVERTER")
    rectifier, inverter = np.where(forward[:, None], ends, ends[:, ::-1]).T
    rectifying, inverting = (
        1 - np.array([loss[name] for name in side], float) / 100 for side in (rectifier, inverter)
    )
    sent = numbers(links, "target_p") * (flags(links, "connected1") & flags(links, "connected2"))
    direct = sent * rectifying
    line_loss = numbers(links, "r") * (direct / numbers(links, "nominal_v")) ** 2
    arriving = (direct - line_loss) * inverting
    drawn = dict(zip([*rectifier, *inverter], [*sent, *-arriving], strict=True))
    return [np.nan_to_num([drawn.get(name, 0.0) for name in each.index]) for each in stations]


def _compensators(grid: Grid) -> _Injections:
    table = "static_var_compensators"
    rows = grid[table]
    holds_q = flags(rows, "regulating") & ~_holds_voltage(rows)
    part = _part(grid, table, 1j * np.nan_to_num(numbers(rows, "target_q")) * holds_q)
    limits = rows[["b_min", "b_max"]].to_numpy(float) * grid.bus_kv[part.bus, None] ** 2
    return _regulating(grid, table, part, limits)


def _boundaries(grid: Grid) -> _Injections:
    """What lies beyond each boundary line that has no other half: a load, and maybe a generator."""
    rows, generation = grid["boundary_lines"], grid["boundary_lines_generation"]
    generation = generation.reindex(rows.index)
    single = ~flags(rows, "paired")
    drawn = (complexes(rows, "p0", "q0") - complexes(generation, "target_p", "target_q"))[single]
    bus, closed = grid.boundary_bus[single], grid.closed_ends("boundary_lines")[single, 0]
    names = "boundary." + texts(rows.index)[single]
    part = _fixed(names, bus, closed | True, drawn, np.where(closed, _BOUNDARY, _NO_SUPPLY))
    holds = np.asarray(generation["voltage_regulator_on"].eq(True))[single]
    part.vm_set_pu = np.where(
        holds, numbers(generation, "target_v")[single] / grid.bus_kv[bus], np.nan
    )
    return part


def _unassigned(grid: Grid) -> _Injections:
    """A bus's fictitious injection, which is power that no equipment accounts for."""
    view = grid["bus_breaker_view_buses"]
    rows, bus = np.unique(grid.solved_bus, return_index=True)
    drawn = np.append(complexes(view, "fictitious_p0", "fictitious_q0"), 0)[rows]
    bus, drawn = bus[drawn != 0], drawn[drawn != 0]
    names = "fictitious_load." + grid.bus_names[bus]
    return _fixed(names, bus, np.ones(len(bus), bool), drawn, _NO_SUPPLY)


def without_local_set_point(grid: Grid) -> list[str]:
    """Those that regulate another bus, where no solved state says what their own voltage is."""
    found = []
    for table in _REGULATING:
        rows, bus = grid[table], grid.ends(table)[:, 0]
        remote = _holds_voltage(rows) & _is_remote(rows)
        unknown = remote & flags(rows, "connected") & np.isnan(grid.solved_voltage[bus])
        found += grid.names(table)[unknown].tolist()
    return found


def _is_remote(rows: pd.DataFrame) -> Flags:
    return np.asarray(rows["regulated_bus_id"] != rows["bus_id"])


def _holds_voltage(rows: pd.DataFrame) -> Flags:
    if "voltage_regulator_on" in rows:
        return flags(rows, "voltage_regulator_on")
    return np.asarray(flags(rows, "regulating") & (rows["regulation_mode"] == "VOLTAGE"))


def shunts(grid: Grid) -> Iterator[el.Shunt]:
    """A nonlinear one's table gives the sum of the sections up to each."""
    table, linear = "shunt_compensators", grid["linear_shunt_compensator_sections"]
    each = complexes(linear, "g_per_section", "b_per_section").tolist()
    counts = linear["max_section_count"].tolist()
    steps = {name: [y] * n for name, y, n in zip(linear.index, each, counts, strict=True)}
    for name, rows in grid["non_linear_shunt_compensator_sections"].groupby(level=0):
        steps[name] = np.diff(complexes(rows.sort_index(), "g", "b"), prepend=0).tolist()
    sites = grid.names(table), grid.bus_names[grid.ends(table)[:, 0]], grid.closed_ends(table)[:, 0]
    for key, (name, bus, on, count) in zip(
        grid[table].index, by_row(*sites, numbers(grid[table], "section_count")), strict=True
    ):
        siemens = tuple((y,) for y in steps.get(key) or [0j])
        closed = tuple(k < count for k in range(len(siemens)))
        yield el.Shunt(name, bus, (1,), siemens, closed, in_service=on)
