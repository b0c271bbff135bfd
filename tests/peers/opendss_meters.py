"""Every meter that the solved OpenDSS circuit could carry, and a dense least squares on them.

Nothing here imports gridlens. The phasors are the node voltages, then the currents into passive
elements' conductors, then those through load and source phases. Each meter sees a voltage and a
current that are linear in them.
"""

from itertools import permutations

import numpy as np
import pandas as pd
from opendssdirect import dss
from scipy.linalg import lapack, lstsq

from tests.peers.opendss import LOAD_CLASSES, label

UNITS = {"vm_v": 1, "vm_kv": 1e3, "p_w": 1, "p_kw": 1e3, "p_mw": 1e6}
UNITS |= {"q_var": 1, "q_kvar": 1e3, "q_mvar": 1e6, "va_deg": 1, "ia_deg": 1, "i_a": 1}


def _complex(pairs):
    return np.array(pairs).view(complex)


def conductors():
    """A row for each conductor of each element in service, with its volts and amperes."""
    rows, e = [], dss.CktElement
    for element in map(str.lower, dss.Circuit.AllElementNames()):
        dss.Circuit.SetActiveElement(element)
        kind = element.split(".")[0]
        if (
            not e.Enabled()
            or kind.endswith("control")
            or kind in ("energymeter", "monitor", "fuse")
        ):
            continue
        buses, width = [bus.split(".")[0].lower() for bus in e.BusNames()], e.NumConductors()
        passive = kind not in (*LOAD_CLASSES, "vsource")
        found = zip(e.NodeOrder(), _complex(e.Voltages()), _complex(e.Currents()), strict=True)
        rows += [
            (element, passive, k // width + 1, buses[k // width], label(node), volts, amps)
            for k, (node, volts, amps) in enumerate(found)
        ]
    columns = ["element", "passive", "terminal", "bus", "phase", "volts", "amps"]
    frame = pd.DataFrame(rows, columns=columns)
    return frame.assign(kva=frame.volts * np.conj(frame.amps) / 1e3)


def _load_phases(element, rows):
    """Each load phase's two conductors, and its current. A closed delta needs constant power."""
    dss.Circuit.SetActiveElement(element)
    phases, volts, count = rows.phase.tolist(), rows.volts.to_numpy(), dss.CktElement.NumPhases()
    if len(rows) == count:
        amps = np.conj(rows.kva.sum() * 1e3 / 3 / (volts - np.roll(volts, -1)))
        return zip(phases, phases[1:] + phases[:1], amps, strict=True)
    return [(phases[k], phases[count], rows.amps.iloc[k]) for k in range(count)]


class Meters:
    """`table` has every reading with its true value, and `site` says what kind of place it is."""

    def __init__(self):
        names = [name.split(".") for name in dss.Circuit.AllNodeNames()]
        self.nodes = {(bus, label(int(node))): k for k, (bus, node) in enumerate(names)}
        self.base = np.array([self._base(bus) for bus, _ in names])
        found = conductors()
        self._terminals = found[found.passive].reset_index(drop=True)
        self._load_phases = [
            (element, rows.bus.iloc[0], *load)
            for element, rows in found[~found.passive].groupby("element", sort=False)
            for load in _load_phases(element, rows)
        ]
        volts = _complex(dss.Circuit.AllBusVolts())
        self.truth = np.r_[volts, self._terminals.amps, [load[-1] for load in self._load_phases]]
        self.voltage = volts / self.base
        self._unit, self._first_load = np.eye(len(self.truth)), len(volts) + len(self._terminals)
        self._rows, self._pairs, self._terms = [], [], []
        self._meter_terminals()
        self._meter_loads()
        self._meter_buses()
        self._finish()
        self._span = self._solutions()

    @staticmethod
    def _base(bus):
        dss.Circuit.SetActiveBus(bus)
        return dss.Bus.kVBase() * 1e3

    def _across(self, bus, first, second=""):
        pair = [self._unit[self.nodes[bus, p]] if p else 0 * self._unit[0] for p in (first, second)]
        return pair[0] - pair[1]

    def _add(self, site, at, kinds, pairs, base=1.0):
        terms = range(len(self._pairs), len(self._pairs) + len(pairs))
        self._pairs += pairs
        for kind in kinds:
            self._rows.append((site, kind, *at, UNITS.get(kind, base), base))
            self._terms.append(terms)

    def _add_voltage(self, site, at, bus, first, second=""):
        across = self._across(bus, first, second)
        base = self.base[self.nodes[bus, first]] * (3**0.5 if second not in ("", "n") else 1)
        self._add(site, at, ["vm_pu", "vm_kv", "vm_v", "va_deg"], [(across, 0 * across)], base)

    def _add_flow(self, site, at, pairs):
        powers = [kind for kind in UNITS if kind[0] in "pq"]
        self._add(site, at, powers if len(pairs) > 1 else [*powers, "i_a", "ia_deg"], pairs)

    def _meter_terminals(self):
        terminals = self._terminals[self._terminals.phase != ""]
        for (element, terminal), rows in terminals.groupby(["element", "terminal"], sort=False):
            kind, bus = element.split(".")[0], rows.bus.iloc[0]
            pairs = [
                (self._across(bus, phase), self._unit[len(self.nodes) + k])
                for k, phase in rows.phase.items()
            ]
            for phase, pair in zip(rows.phase, pairs, strict=True):
                site = "branch neutral" if phase == "n" else f"{kind} end {terminal}"
                self._add_flow(site, (element, terminal, phase), [pair])
                self._add_voltage(site, (element, terminal, phase), bus, phase)
            if set(rows.phase) != {"n"}:
                self._add_flow(f"{kind} total", (element, terminal, ""), pairs)

    def _meter_loads(self):
        totals = {}
        for k, (element, bus, first, second, _) in enumerate(self._load_phases):
            pair = self._across(bus, first, second), self._unit[self._first_load + k]
            totals.setdefault(element, []).append(pair)
            site = {"": "wye load", "n": "load to neutral"}.get(second, "delta load")
            site = site if element.startswith("load") else element.split(".")[0]
            at = (element, None, first + second.strip("n"))
            self._add_flow(site, at, [pair])
            self._add_voltage(site, at, bus, first, second)
            if site == "delta load":
                at = (element, None, second + first)
                self._add_flow("delta load backwards", at, [(-pair[0], -pair[1])])
                self._add_voltage("delta load backwards", at, bus, second, first)
        for element, pairs in totals.items():
            self._add_flow(f"{element.split('.')[0]} total", (element, None, ""), pairs)

    def _drawn(self):
        """The current that load phases take out of each node."""
        drawn = np.zeros((len(self.nodes), len(self.truth)))
        for k, (_, bus, first, second, _) in enumerate(self._load_phases):
            drawn[:, self._first_load + k] = self._across(bus, first, second)[: len(self.nodes)]
        return drawn

    def _meter_buses(self):
        drawn = self._drawn()
        for name in dss.Circuit.AllBusNames():
            here = {phase: k for (bus, phase), k in self.nodes.items() if bus == name}
            pairs = {p: (self._unit[k], drawn[k]) for p, k in here.items() if drawn[k].any()}
            for phase in here:
                site, at = "bus neutral" if phase == "n" else "bus", (f"bus.{name}", None, phase)
                self._add_voltage(site, at, name, phase)
                if phase in pairs:
                    self._add_flow(site, at, [pairs[phase]])
            for first, second in permutations(here, 2):
                if first != "n":
                    site = "line to neutral" if second == "n" else "line to line"
                    at = (f"bus.{name}", None, first + second)
                    self._add_voltage(site, at, name, first, second)
            if len(pairs) > 1:
                self._add_flow("bus total", (f"bus.{name}", None, ""), list(pairs.values()))

    def _finish(self):
        columns = ["site", "kind", "element", "terminal", "phase", "unit", "base"]
        table = pd.DataFrame(self._rows, columns=columns).astype({"terminal": "Int64"})
        self._volts, self._amps = (np.array(side) for side in zip(*self._pairs, strict=True))
        self._sums = np.zeros((len(table), len(self._pairs)))
        for row, terms in enumerate(self._terms):
            self._sums[row, terms] = 1
        self.table = table
        volts, amps = (self._sums @ np.abs(s @ self.truth) for s in (self._volts, self._amps))
        va = self._sums @ np.abs((self._volts @ self.truth) * (self._amps @ self.truth))
        letters = table.kind.str[:2]
        sigma = np.select(
            [letters == "vm", letters == "i_", table.kind.str.endswith("deg")],
            [0.002 * np.minimum(table.base, 10 * volts), 0.01 * amps + 0.01, 0.2],
            0.01 * va + 10,
        )
        table = table.assign(
            value=self._reader(table)(self.truth[:, None])[:, 0], sigma=sigma / table.unit
        )
        faint = np.where(letters.isin(["vm", "va"]), volts, amps) < 0.05
        self.table = table[~(faint & ~letters.isin(["p_", "q_"]))]

    def _reader(self, rows):
        """A function from columns of phasors to columns of these rows' values."""
        sums = self._sums[rows.index]
        used = sums.any(axis=0)
        sums, to_volts, to_amps = sums[:, used], self._volts[used], self._amps[used]
        which = rows.kind.str[:2].map({"vm": 0, "va": 1, "p_": 2, "q_": 3, "i_": 4, "ia": 5})
        which, unit = which.to_numpy()[:, None], rows[["unit"]].to_numpy()

        def read(phasors):
            v, i = to_volts @ phasors, to_amps @ phasors
            s, v, i = sums @ (v * np.conj(i)), sums @ v, sums @ i
            parts = [abs(v), np.angle(v, deg=True), s.real, s.imag, abs(i), np.angle(i, deg=True)]
            return np.choose(which, parts) / unit

        return read

    def _solutions(self):
        """The phasors that obey the network, as a matrix on source voltages and load currents."""
        count, size = len(self.nodes), len(self.truth)
        laws = np.zeros((size, size), complex)
        laws[:count] = self._drawn()
        for element, rows in self._terminals.groupby("element"):
            dss.Circuit.SetActiveElement(element)
            admittance = _complex(dss.CktElement.YPrim()).reshape(len(rows), -1).T
            volts = np.array([self._across(row.bus, row.phase) for row in rows.itertuples()])
            laws[count + rows.index] = admittance @ volts - self._unit[count + rows.index]
            laws[:count, count + rows.index] = volts[:, :count].T
        for k, (element, bus, first, _, _) in enumerate(self._load_phases, self._first_load):
            laws[k] = self._across(bus, first) if element.startswith("vsource") else self._unit[k]
        chosen = laws[self._first_load :] @ self.truth
        return np.linalg.solve(laws, self._unit[:, self._first_load :] * chosen)

    def estimate(self, rows):
        """Per-unit voltages and the objective for rows of `table`, with other values or sigmas.

        Gauss-Newton from the truth, on central differences and LAPACK's constrained least squares.
        """
        read, exact = self._reader(rows), (rows.sigma == 0).to_numpy()
        value, is_angle = rows[["value"]].to_numpy(), rows.kind.str.endswith("deg").to_numpy()
        sigma = np.where(exact, self.table.sigma[rows.index], rows.sigma)[:, None]
        span = np.c_[self._span, 1j * self._span]

        def misses(phasors):
            miss = value - read(phasors)
            return (miss - 360 * np.round(miss / 360) * is_angle[:, None]) / sigma

        phasors, delta = self._span.sum(axis=1, keepdims=True), 1e-6
        for iteration in range(500):
            miss = misses(phasors)[:, 0]
            slope = (misses(phasors - delta * span) - misses(phasors + delta * span)) / (2 * delta)
            if exact.any():
                step = lapack.dgglse(slope[~exact], slope[exact], miss[~exact], miss[exact])[3]
            else:
                step = lstsq(slope, miss, cond=1e-20, lapack_driver="gelsy")[0]
            move = span @ step[:, None]
            if np.abs(move[: len(self.nodes), 0] / self.base).max() < 1e-9:
                return phasors[: len(self.nodes), 0] / self.base, (miss[~exact] ** 2).sum()
            phasors = phasors + move * (1 if iteration < 10 else 0.2)  # damps any oscillation
        raise RuntimeError("the dense least squares does not converge")
