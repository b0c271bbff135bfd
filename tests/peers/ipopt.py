"""Least squares with limits on an OpenDSS circuit, stated for IPOPT through casadi.

Nothing here imports gridlens. The variables are rectangular node voltages V and the powers S of
load and source phases, in per unit on 1 MVA. The equalities are Y V + C conj(S / C'V) = 0, with Y
from OpenDSS. A flow or a sum that a row names is one more variable with its own equality,
so every limit is a bound, and no admittance is ever squared.
"""

from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
from opendssdirect import dss
from scipy import sparse
from scipy.sparse.linalg import splu

from tests.peers.opendss import LOAD_CLASSES, label

PER_UNIT = {"p_kw": 1e-3, "q_kvar": 1e-3, "vm_pu": 1.0, "va_deg": np.pi / 180}
QUIET = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0}
TIGHT = {"tol": 1e-9, "compl_inf_tol": 1e-10, "mu_strategy": "adaptive", "max_iter": 200}
TIGHT |= {"acceptable_tol": 1e-7, "acceptable_iter": 5}  # where tiny impedances leave a floor
TIGHT |= {"acceptable_compl_inf_tol": 1e-10, "acceptable_constr_viol_tol": 1e-7}


def _sparse(entries, shape):
    rows, columns, values = zip(*entries, strict=True) if entries else ([], [], [])
    return sparse.csr_matrix((values, (rows, columns)), shape=shape)


def _times(matrix, vector):
    matrix = sparse.csc_matrix(matrix, copy=True)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return ca.mtimes(ca.DM(matrix), vector)


def _product(matrix, real, imag):
    g, b = matrix.real, matrix.imag
    return _times(g, real) - _times(b, imag), _times(b, real) + _times(g, imag)


def _pair(phase):
    return "".join(sorted(phase.strip("n")))


class Grid:
    """A script's admittances and load phases. `voltage` is the state with no load."""

    def __init__(self, script: Path):
        dss.Basic.AllowChangeDir(False)
        dss(f'redirect "{Path(script).resolve()}"\nsolve')
        names = [name.lower().split(".") for name in dss.Circuit.YNodeOrder()]
        self.nodes = {(bus, label(int(node))): k for k, (bus, node) in enumerate(names)}
        base = {bus.Name(): bus.kVBase() for bus in _buses()}
        self._kv = np.array([*(base[bus] for bus, _ in names), 0.0])
        self.branches, self.load_phases, self.loads_at, entries = {}, {}, {}, []
        for element in map(str.lower, dss.Circuit.AllElementNames()):
            dss.Circuit.SetActiveElement(element)
            kind, e = element.split(".")[0], dss.CktElement
            if not e.Enabled() or kind.endswith(("control", "meter", "monitor")):
                continue
            nodes, phases = np.array(e.NodeRef()) - 1, [label(node) for node in e.NodeOrder()]
            if kind not in (*LOAD_CLASSES, "vsource"):
                y = np.array(e.YPrim()).view(complex).reshape(len(nodes), -1).T
                y = y * np.outer(self._kv[nodes], self._kv[nodes])
                self.branches[element] = (nodes, phases, e.NumConductors(), y)
                continue
            count, bus = e.NumPhases(), names[nodes[0]][0]
            for k in range(count):
                back = (k + 1) % count if len(nodes) == count else count
                phase = _pair(phases[k] + phases[back])
                self.load_phases[element, phase] = load = len(self.load_phases)
                for at in _names_of_load(element, bus, phase):
                    self.loads_at.setdefault(at, []).append(load)
                entries += [
                    (n, load, s) for n, s in ((nodes[k], 1.0), (nodes[back], -1.0)) if n >= 0
                ]
        self.incidence = _sparse(entries, (len(names), len(self.load_phases)))
        self.admittance = self._assemble()
        self.feeds = np.array([element.startswith("vsource") for element, _ in self.load_phases])
        self.fed = self.incidence[:, self.feeds].sum(axis=1).A1 > 0
        self.voltage = np.array(dss.Circuit.YNodeVArray()).view(complex) / self._kv[:-1] / 1e3
        y, fed = self.admittance, self.fed
        self.voltage[~fed] = splu(y[~fed][:, ~fed].tocsc()).solve(
            -y[~fed][:, fed] @ self.voltage[fed]
        )

    def _assemble(self):
        parts = [
            (np.repeat(nodes, len(nodes)), np.tile(nodes, len(nodes)), y.ravel())
            for nodes, _, _, y in self.branches.values()
        ]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        live, count = (rows >= 0) & (columns >= 0), len(self.nodes)
        return sparse.csr_matrix((values[live], (rows[live], columns[live])), shape=(count, count))

    def state(self, buses: pd.DataFrame, loads: pd.DataFrame) -> np.ndarray:
        """The variables for someone else's tables of voltages and load powers."""
        buses = buses.set_index(["bus", "phase"]).loc[list(self.nodes)]
        loads = loads.set_index(["element", loads.phase.map(_pair)]).loc[list(self.load_phases)]
        v = buses.vm_pu.to_numpy() * np.exp(1j * np.deg2rad(buses.va_deg.to_numpy()))
        return np.r_[v.real, v.imag, loads.p_kw / 1e3, loads.q_kvar / 1e3]


def _names_of_load(element, bus, phase):
    """Every (element, phase) of a table whose power includes this load phase's."""
    return [(name, at) for name in (element, f"bus.{bus}") for at in (phase, "")]


def _buses():
    for k in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(k)
        yield dss.Bus


@dataclass
class Optimum:
    x: np.ndarray
    objective: float  # over the readings, with no half
    iterations: int


class Problem:
    """A table of `PER_UNIT`'s kinds on a grid. Bus sums by phase must have wye loads only.

    With `barrier`, that weight of -log(distance) on each end of the two-sided limits is added to
    half the objective.
    """

    def __init__(self, grid: Grid, table: pd.DataFrame, barrier: float = 0.0):
        self.grid, nodes, load_count = grid, len(grid.nodes), len(grid.load_phases)
        unit = table.kind.map(PER_UNIT).to_numpy(float)
        value, sigma, self.lower, self.upper = (
            table[name].to_numpy(float) * unit for name in ("value", "sigma", "lower", "upper")
        )
        self.x = x = ca.MX.sym("x", 2 * (nodes + load_count))
        e, f, p, q = ca.vertsplit(x, np.cumsum([0, nodes, nodes, load_count, load_count]).tolist())
        ue, uf = _times(grid.incidence.T, e), _times(grid.incidence.T, f)
        real, imag = _product(grid.admittance, e, f)
        square = ue**2 + uf**2
        real += _times(grid.incidence, (p * ue + q * uf) / square)
        imag += _times(grid.incidence, (p * uf - q * ue) / square)
        self.read, sums = self._readings(table, e, f)
        self.balance = ca.vertcat(real, imag)

        single = np.diff(sums.indptr) == 1
        twinned = np.flatnonzero(table.kind.isin(["p_kw", "q_kvar"]) & ~single).tolist()
        twins = ca.MX.sym("twins", len(twinned))
        self._variables = ca.vertcat(x, twins)
        seen = ca.MX(self.read)
        seen[twinned] = twins
        rows = np.r_[np.flatnonzero(single), twinned].astype(int)
        columns = np.r_[sums[single].indices, x.numel() + np.arange(len(twinned))]

        weighted = np.flatnonzero(~np.isnan(value) & (sigma > 0)).tolist()
        exact = np.flatnonzero(~np.isnan(value) & (sigma == 0)).tolist()
        self.objective, self._misfit = (
            ca.sumsqr((found[weighted] - value[weighted]) / sigma[weighted])
            for found in (self.read, seen)
        )
        self._cost = self._misfit / 2
        if barrier:
            both = np.flatnonzero(self.upper > self.lower).tolist()
            for room in (seen[both] - self.lower[both], self.upper[both] - seen[both]):
                self._cost -= barrier * ca.sum1(ca.log(room))
        self._equalities = ca.vertcat(
            self.balance, self.read[twinned] - twins, seen[exact] - value[exact]
        )

        self.limited = ~np.isnan(self.lower) | ~np.isnan(self.upper)
        low, high = np.full((2, self._variables.numel()), [[-np.inf], [np.inf]])
        np.fmax.at(low, columns, self.lower[rows])
        np.fmin.at(high, columns, self.upper[rows])
        start = np.r_[grid.voltage.real, grid.voltage.imag, np.zeros(2 * load_count + len(twinned))]
        middle = (self.lower + self.upper) / 2
        start[columns] = np.nan_to_num(np.where(np.isnan(middle), value, middle)[rows])
        powers = start[2 * nodes : x.numel()].reshape(2, -1)
        powers[:, grid.feeds] = -powers[:, ~grid.feeds].sum(axis=1)[:, None] / grid.feeds.sum()
        self._given = {"x0": start, "lbx": low, "ubx": high, "lbg": 0, "ubg": 0}

    def _readings(self, table, e, f):
        """What each row reads, and the matrix of those that are sums of variables."""
        grid, count = self.grid, len(table)
        nodes, load_count = len(grid.nodes), len(grid.load_phases)
        sums, voltages, flows, currents = [], {"vm_pu": [], "va_deg": []}, [], []
        columns = (table[name] for name in ("kind", "element", "terminal", "phase"))
        for row, (kind, element, terminal, phase) in enumerate(zip(*columns, strict=True)):
            if kind in voltages:
                voltages[kind].append((row, grid.nodes[element.removeprefix("bus."), phase]))
            elif element in grid.branches:
                at, phases, width, y = grid.branches[element]
                for k in range((terminal - 1) * width, terminal * width):
                    if at[k] >= 0 and phase in ("", phases[k]):
                        currents += [(len(flows), n, y[k, j]) for j, n in enumerate(at) if n >= 0]
                        flows.append((row, int(at[k]), kind == "q_kvar"))
            else:
                first = 2 * nodes + load_count * (kind == "q_kvar")
                sums += [(row, first + load, 1.0) for load in grid.loads_at[element, _pair(phase)]]

        def spread(rows, terms):
            return _times(
                _sparse([(r, k, 1.0) for k, r in enumerate(rows)], (count, len(rows))), terms
            )

        sums = _sparse(sums, (count, self.x.numel()))
        read = _times(sums, self.x)
        for kind, found in voltages.items():
            rows, at = map(list, zip(*found, strict=True))
            magnitude, angle = ca.sqrt(e[at] ** 2 + f[at] ** 2), ca.atan2(f[at], e[at])
            read += spread(rows, magnitude if kind == "vm_pu" else angle)
        if flows:
            rows, at, reactive = map(list, zip(*flows, strict=True))
            real, imag = _product(_sparse(currents, (len(flows), nodes)), e, f)
            p, q = e[at] * real + f[at] * imag, f[at] * real - e[at] * imag
            read += spread(rows, ca.if_else(ca.DM(reactive), q, p))
        return read, sums

    def solver(self, **options):
        """A call that runs IPOPT from the flat start, with its derivatives already built."""
        nlp = {"x": self._variables, "f": self._cost, "g": self._equalities}
        settings = {"ipopt": QUIET | options, "print_time": False, "error_on_fail": True}
        ipopt = ca.nlpsol("ipopt", "ipopt", nlp, settings | {"calc_lam_p": False})
        misfit = ca.Function("misfit", [self._variables], [self._misfit])
        given = {name: ca.DM(array) for name, array in self._given.items()}

        def solve():
            found = ipopt(**given)["x"]
            x = found.full()[: self.x.numel(), 0]
            return Optimum(x, float(misfit(found)), ipopt.stats()["iter_count"])

        return solve
