"""Dense linearized least squares on models that share nothing with gridlens."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from pypower.api import dSbr_dV, dSbus_dV, ext2int, makeYbus
from pypower.idx_bus import BUS_TYPE, REF
from scipy.linalg import qr, solve_triangular

from tests.peers import ipopt, matpower

PLACE = ["kind", "element", "terminal", "phase"]


def statistics(slopes, residuals, sigmas, outputs):
    """Each row's normalized residual or multiplier, and the sigma of each of `outputs`.

    With N spanning the left null space of the slopes and R the readings' variances, the scores
    are M r, where M = N (N' R N)^-1 N' is also their covariance. A sigma may be 0.
    """
    scale = np.where(sigmas > 0, sigmas, np.median(sigmas[sigmas > 0]))
    slopes, residuals, noisy = slopes / scale[:, None], residuals / scale, sigmas > 0
    count = slopes.shape[1]
    q, r = qr(slopes)
    null = q[:, count:]
    root = solve_triangular(qr(null[noisy], mode="economic")[1], null.T, trans="T").T
    with np.errstate(all="ignore"):
        normalized = root @ (root.T @ residuals) / np.linalg.norm(root, axis=1)
    kept = np.eye(len(sigmas))[:, noisy] - (root * noisy[:, None]) @ root[noisy].T
    spread = outputs @ solve_triangular(r[:count], q[:, :count].T @ kept)
    return normalized, np.linalg.norm(spread, axis=1)


def asked(result):
    """A table with a row for each figure that has a sigma, and gridlens's sigma as `ours`."""
    buses = result.uncertainty().assign(element=lambda rows: "bus." + rows.bus)
    branches, loads = result.uncertainty("branches"), result.uncertainty("loads")
    columns = {"vm_pu": "vm_sigma_pu", "va_deg": "va_sigma_deg"}
    columns |= {"p_kw": "p_sigma_kw", "q_kvar": "q_sigma_kvar"}
    parts = [
        rows.assign(kind=kind, ours=rows[column]).reindex(columns=[*PLACE, "ours"])
        for rows in (buses, branches, loads)
        for kind, column in columns.items()
        if column in rows
    ]
    return pd.concat([part.astype({"terminal": "Int64"}) for part in parts], ignore_index=True)


def _responses(grid):
    """Voltages, terminal currents and load phases' currents, as matrices on what drives them.

    Those are the source's voltages, the loads' currents, and a current drawn from each node. Lines
    get series currents, as a switch's admittance times its voltage drop would be mostly rounding.
    """
    count, loads = grid.incidence.shape
    series = sum(width for name, (*_, width, _) in grid.branches.items() if name[:5] == "line.")
    unit = np.eye(count + loads + series, dtype=complex)
    volts, place = np.r_[unit[:count], 0 * unit[:1]], count + loads  # the last is ground
    drawn, drops, terminals = np.r_[grid.incidence @ unit[count:place], 0 * unit[:1]], [], {}
    for name, (nodes, phases, width, y) in grid.branches.items():
        v = volts[nodes]
        if name.startswith("line."):
            through, place = unit[place : place + width], place + width
            mutual = y[:width, width:]
            shunt = y[:width, :width] + mutual
            drops += [*(v[:width] - v[width:] + np.linalg.solve(mutual, through))]
            amps = np.r_[shunt @ v[:width] + through, shunt @ v[width:] - through]
        else:
            amps = y @ v
        np.add.at(drawn, nodes, amps)
        for k, phase in enumerate(phases):
            terminals[name, k // width + 1, phase] = np.array([v[k], amps[k]])
    driven = np.r_[unit[:count][grid.fed], unit[count : count + loads][~grid.feeds]]
    laws = np.r_[driven, -drawn[:count], drops]
    span = np.linalg.solve(laws, unit[:, : loads + count])

    across = grid.incidence.T @ span[:count]
    pairs = {(f"bus.{bus}", 0, phase): span[[k, k]] for (bus, phase), k in grid.nodes.items()}
    for (name, phase), k in grid.load_phases.items():
        pairs[name, 0, phase] = np.array([across[k], span[count + k]])
    return pairs | {key: pair @ span for key, pair in terminals.items()}


def feeder(script, result, table, zeros, outputs):
    """On OpenDSS's admittances, at the result's source voltages and load currents.

    The unknowns are those, and a power at each of `zeros`.
    """
    grid = ipopt.Grid(script)
    pairs, (count, loads) = _responses(grid), grid.incidence.shape
    e, f, p, q = np.split(grid.state(result.buses, result.loads), np.cumsum([count, count, loads]))
    voltage = e + 1j * f
    amps = np.conj((p + 1j * q) / (grid.incidence.T @ voltage))
    state = np.r_[voltage[grid.fed], amps[~grid.feeds], np.zeros(count)]
    at, extra = [grid.nodes[row.element[4:], row.phase] for row in zeros.itertuples()], len(zeros)
    moves = np.c_[np.kron([1, 1j], np.eye(len(state), loads)), np.zeros((len(state), extra))]
    power = np.where(zeros.kind == "p_kw", 1e-3, 1e-3j)
    moves[loads + np.array(at), 2 * loads + np.arange(extra)] = np.conj(power / voltage[at])
    moves = np.c_[state, moves]
    lines = {key: pair @ moves for key, pair in pairs.items()}

    def linearize(rows):
        found = []
        for row in rows.fillna({"terminal": 0}).itertuples():
            line = lines[row.element, row.terminal, "".join(sorted(row.phase))]
            (v, i), (dv, di) = line[:, 0], line[:, 1:]
            if row.kind == "vm_pu":
                found.append(np.abs(v) * np.r_[1, (dv / v).real])
            elif row.kind == "va_deg":
                found.append(np.rad2deg(np.r_[np.angle(v), (dv / v).imag]))
            else:
                kva = 1e3 * np.r_[v * i.conj(), dv * i.conj() + v * di.conj()]
                found.append(kva.real if row.kind == "p_kw" else kva.imag)
        return np.array(found)

    read, wanted = linearize(table), linearize(outputs)[:, 1:]
    wanted[:, 2 * loads :] = 0  # those powers are held at nothing
    return statistics(
        np.r_[read[:, 1:], np.eye(extra, 2 * loads + extra, 2 * loads)],
        np.pad(table.value - read[:, 0], (0, extra)),
        np.pad(table.sigma, (0, extra)),
        wanted,
    )


def transmission(name, result):
    """PYPOWER's values and polar derivatives at the result's state, by a table's rows."""
    case = ext2int(matpower.tables(name))
    kva, voltage, branch = case["baseMVA"] * 1e3, result.voltage, case["branch"]
    y_bus, y_from, y_to = makeYbus(case["baseMVA"], case["bus"], branch)
    free = np.r_[case["bus"][:, BUS_TYPE] != REF, np.ones(len(voltage), bool)]
    known = {}

    def add(kind, elements, terminal, values, slopes):
        for element, value, slope in zip(elements, values, slopes, strict=True):
            known[kind, element, terminal] = value, slope[free]

    def add_power(elements, terminal, power, by_angle, by_magnitude):
        slopes = kva * np.c_[by_angle.toarray(), by_magnitude.toarray()]
        add("p_kw", elements, terminal, kva * power.real, slopes.real)
        add("q_kvar", elements, terminal, kva * power.imag, slopes.imag)
        return slopes

    buses, branches = "bus." + result.buses.bus, [f"branch.{k + 1}" for k in range(len(branch))]
    by_angle, by_magnitude = np.split(np.eye(len(free)), 2)
    add("vm_pu", buses, 0, np.abs(voltage), by_magnitude)
    add("va_deg", buses, 0, np.angle(voltage, deg=True), np.rad2deg(by_angle))
    dm, da = dSbus_dV(y_bus, voltage)
    add_power(buses, 0, -voltage * np.conj(y_bus @ voltage), -da, -dm)
    flows = dSbr_dV(branch, y_from, y_to, voltage)
    for terminal in (1, 2):
        power, at = flows[3 + terminal], branch[:, terminal - 1].astype(int)
        slopes = add_power(branches, terminal, power, *flows[2 * terminal - 2 : 2 * terminal])
        # The current is |S| / |V|, and these are the slopes of its logarithm.
        relative = (slopes / (kva * power[:, None])).real
        relative -= by_magnitude[at] / np.abs(voltage[at, None])
        add("i_share", branches, terminal, np.ones(len(at)), relative)

    def linearize(rows):
        keys = zip(rows.kind, rows.element, rows.terminal.astype("Int64").fillna(0), strict=True)
        values, slopes = map(np.array, zip(*(known[key] for key in keys), strict=True))
        return SimpleNamespace(values=values, slopes=slopes)

    return linearize
