"""Networks that differ from their records, with truth from OpenDSS or PYPOWER.

Plan `ami` reads P, Q and |V| at every load, and the head. Plan `thin` has the head, forecasts good
to 30%, and |V| at a fifth of the loads. A grid's plans are `full` and `thin`: see `Grid`.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from opendssdirect import dss
from pypower.idx_brch import BR_R, BR_X, PF, QF, TAP
from pypower.idx_bus import BUS_I, PD, QD, VM

import gridlens as gl
from tests.diagnosis.flips import quietly
from tests.peers import matpower, opendss

ERRORS = ("none", "z20", "cable", "theft", "sig/3", "ct", "phase")
FEEDERS = {  # each script, and the line at its head
    "13": ("13Bus/IEEE13Nodeckt.dss", "line.650632"),
    "34": ("34Bus/ieee34Mod1.dss", "line.l1"),
    "37": ("37Bus/ieee37.dss", "line.l35"),
    "123": ("123Bus/IEEE123Master.dss", "line.l115"),
    "LV": ("LVTestCase/Master.dss", "line.line1"),
}
ALL_LINES, SIGMAS = "all lines", "sigmas"
_CAUSES = {"z20": {ALL_LINES}, "sig/3": {SIGMAS}}
_LONGER = {"z20": 1.2, "cable": 2.5}


@dataclass(frozen=True)
class Case:
    table: pd.DataFrame
    cause: set[str]  # the elements that are at fault
    vm_pu: pd.Series  # by bus and phase

    def error(self, result):
        """The largest, among conductors that are live."""
        true = self.vm_pu.reindex(pd.MultiIndex.from_frame(result.buses[["bus", "phase"]]))
        return np.abs(result.buses.vm_pu.to_numpy() - true.to_numpy())[true > 0.3].max()


def _noisy(parts, rng):
    """A part is a table, or rows. Its `value` is the truth, unless it has a `forecast`."""
    frames = [pd.DataFrame(p, columns=opendss.COLUMNS) if isinstance(p, list) else p for p in parts]
    table = pd.concat([f.astype({"terminal": "Int64"}) for f in frames], ignore_index=True)
    table["value"] += table.sigma * rng.normal(size=len(table))
    if "forecast" in table:
        table["value"] = table.pop("forecast").fillna(table.value)
    return table.assign(id=table.kind + ":" + table.element + ":" + table.phase)


def _case(table, error, cause, reversed_rows, vm_pu):
    if error == "ct":
        table.loc[reversed_rows, "value"] *= -1
        cause = set(table.element[reversed_rows])
    if error == "sig/3":
        table["sigma"] /= 3
    return Case(table, _CAUSES.get(error, cause), vm_pu)


def true_voltages():
    """Solves the active circuit, and gives |V| and the angle by bus and phase."""
    dss.Solution.Solve()
    assert dss.Solution.Converged()
    nodes = (name.split(".") for name in dss.Circuit.AllNodeNames())
    index = pd.MultiIndex.from_tuples([(bus, opendss.label(int(k))) for bus, k in nodes])
    volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
    return pd.DataFrame({"vm": dss.Circuit.AllBusMagPu(), "va": np.angle(volts)}, index)


class Feeder:
    def __init__(self, name, feeders, scratch):
        master, self.head = FEEDERS[name]
        self.name, self.script = name, opendss.freeze(feeders / master, scratch / f"{name}.dss")
        self.net = gl.read_network(self.script)
        self.reset()
        self.loads = {}  # each one's rated power, bus and nodes, and number of phases
        for load in dss.Loads:
            at = dss.CktElement.BusNames()[0].lower().split(".")
            self.loads[load.Name()] = complex(load.kW(), load.kvar()), at, load.Phases()
        dss.Circuit.SetActiveElement("vsource.source")
        self.source = dss.CktElement.BusNames()[0].split(".")[0].lower()

    def reset(self):
        opendss.solve(self.script)
        dss("set tolerance=1e-8")

    def cases(self, error, seed):
        """By plan. There are none where the feeder cannot have this error."""
        rng, names = np.random.default_rng(seed), list(self.loads)
        self.reset()
        mean = np.array([kva for kva, _, _ in self.loads.values()])
        mean *= 2.5 if self.name == "LV" else 0.8
        swing = rng.normal(size=len(mean)) + 0.5j * rng.normal(size=len(mean))
        for name, kva in zip(names, mean + 0.3 * abs(mean) * swing, strict=True):
            dss(f"edit load.{name} kw={kva.real} kvar={kva.imag}")
        vm, cause, moved = true_voltages().vm, set(), {}
        if error == "phase" and not (moved := self._move_loads(vm, rng)):
            return {}
        if error in _LONGER:
            cause = self._lengthen(error, rng)
        if error == "theft":
            cause = self._add_load(vm, 0.05 * mean.real.sum(), rng)
        truth, loads = true_voltages(), self.load_readings()
        for name, (bus, was, _) in moved.items():
            loads.loc[loads.element == f"load.{name}", "phase"] = was
            cause |= {f"load.{name}", f"bus.{bus}"}
        k = pd.Index([f"load.{name}" for name in names]).get_indexer(loads.element)
        phases, is_p = np.bincount(k)[k] / 2, loads.kind == "p_kw"
        forecasts = loads.assign(
            forecast=np.where(is_p, mean.real[k], mean.imag[k]) / phases,
            sigma=0.3 * abs(mean)[k] / phases**0.5 * np.where(is_p, 1, 0.5) + 1e-3,
        )
        reversed_load, found = f"load.{names[rng.integers(len(names))]}", {}
        some = rng.choice(names, len(names) // 5, replace=False)
        for plan, powers, metered in (("ami", loads, names), ("thin", forecasts, some)):
            volts = pd.DataFrame(self.load_voltmeters(truth, metered), columns=opendss.COLUMNS)
            for bus, was, now in moved.values():
                rows = (volts.element == f"bus.{bus}") & (volts.phase == was)
                volts.loc[rows, "value"] = truth.vm[bus, now]
            table = _noisy([*self.head_readings(truth), powers, volts], rng)
            at_head = (table.element == self.head) & (table.phase == "b")
            rows = table.element == reversed_load if plan == "ami" else at_head
            found[plan] = _case(table, error, cause, rows, truth.vm)
        return found

    def head_readings(self, truth):
        flows = [(*row[:5], row[5] + 0.05) for row in opendss.flow_rows(self.head)]
        return self._voltmeters(truth, self.source, "abc"), flows

    def load_readings(self):
        rows = []
        for name in self.loads:
            dss.Circuit.SetActiveElement(f"load.{name}")
            rows += opendss.load_rows(f"load.{name}", 1.0)
        table = pd.DataFrame(rows, columns=opendss.COLUMNS)
        return table.assign(sigma=0.01 * table.sigma + 0.005)

    def load_voltmeters(self, truth, names):
        rows = {}
        for _, (bus, *nodes), count in map(self.loads.get, names):
            phases = "".join(opendss.label(int(k)) for k in nodes if k in "123") or "abc"[:count]
            rows |= {(row[1], row[3]): row for row in self._voltmeters(truth, bus, phases)}
        return list(rows.values())

    def _voltmeters(self, truth, bus, phases):
        at = truth.loc[bus]
        sizes, phasors = at.vm, at.vm * np.exp(1j * at.va)
        if self.name == "37" and bus != self.source:  # with three wires, only line to line
            phases = [phases] if len(phases) == 2 else ["ab", "bc", "ca"]
            sizes = {pair: abs(phasors[pair[0]] - phasors[pair[1]]) / 3**0.5 for pair in phases}
        return [("vm_pu", f"bus.{bus}", None, phase, sizes[phase], 0.002) for phase in phases]

    def _move_loads(self, vm, rng):
        """A tenth of the one-phase loads, each with its bus, recorded phase and true phase."""
        single = {name: at for name, (_, at, n) in self.loads.items() if n == 1 and len(at) == 2}
        movable, moved = [name for name, (bus, _) in single.items() if len(vm[bus]) == 3], {}
        for name in rng.choice(movable, max(1, len(single) // 10), False) if movable else ():
            bus, node = single[name]
            other = (int(node) + rng.integers(0, 2)) % 3 + 1
            dss(f"edit load.{name} bus1={bus}.{other}")
            moved[name] = bus, opendss.label(int(node)), opendss.label(other)
        return moved

    def _lengthen(self, error, rng):
        """Every line, or one of the five with the largest voltage drop."""
        drops = {}
        for line in dss.Lines:
            near, far = np.array(dss.CktElement.Voltages()).view(complex).reshape(2, -1)
            drops[line.Name()] = abs(near - far).max() / max(abs(near[0]), 1)
        names = sorted(drops, key=lambda name: -drops[name])
        names = [names[rng.integers(0, 5)]] if error == "cable" else names
        for name in names:
            dss.Lines.Name(name)
            dss.Lines.Length(dss.Lines.Length() * _LONGER[error])
        return {f"line.{name}" for name in names}

    def _add_load(self, vm, kw, rng):
        """On phase a of a bus that has no recorded customer."""
        used = {at[0] for _, at, _ in self.loads.values()}
        far = vm[len(vm) // 3 :]
        free = [bus for bus, phase in far.index[far > 0.5] if bus not in used and phase == "a"]
        bus = free[rng.integers(len(free))]
        dss.Circuit.SetActiveBus(bus)
        rating = f"kv={dss.Bus.kVBase()} kw={kw} pf=0.98 vminpu=0.02 vmaxpu=3"
        dss(f"new load.thief bus1={bus}.1 phases=1 {rating}")
        return {f"bus.{bus}"}


class Grid:
    """Plan `full` reads each voltage, injection and branch. `thin` has a third of the flows and
    a fifth of the voltages. The unrecorded load is 1% of the whole."""

    def __init__(self, name):
        self.name, self.net = name, gl.read_network(matpower.path(name))

    def cases(self, error, seed):
        if error == "phase":
            return {}
        rng, case, cause = np.random.default_rng(seed), matpower.tables(self.name), set()
        bus, branch = case["bus"], case["branch"]
        names = bus[:, BUS_I].astype(int).astype(str)
        recorded = matpower.exact_readings(self.name)
        if error in _LONGER:
            flows = matpower.solved(self.name)["branch"]
            drops = np.hypot(flows[:, PF], flows[:, QF]) * branch[:, BR_X] * (branch[:, TAP] == 0)
            lines = np.argsort(-drops)[: np.count_nonzero(drops)]
            lines = lines[[rng.integers(0, 5)]] if error == "cable" else lines
            branch[np.ix_(lines, [BR_R, BR_X])] *= _LONGER[error]
            cause = {f"branch.{line + 1}" for line in lines}
        if error == "theft":
            fed = recorded.element[recorded.kind == "p_mw"]
            row = rng.choice(np.flatnonzero(~np.isin(np.char.add("bus.", names), fed)))
            bus[row, [PD, QD]], cause = (
                bus[:, PD].sum() * np.array([0.01, 0.002]),
                {f"bus.{names[row]}"},
            )
        solved = matpower.power_flow(case)
        exact = matpower.readings_of(solved).merge(recorded[["kind", "element"]])
        vm_pu = pd.Series(solved["bus"][:, VM], pd.MultiIndex.from_product([names, [""]]))
        is_flow, is_voltage = exact.element.str.startswith("branch"), exact.kind == "vm_pu"
        draw = exact.element.map({name: rng.random() for name in exact.element.unique()})
        thin = draw < np.select([is_flow, is_voltage], [1 / 3, 1 / 5], 1)
        meter = rng.choice(exact.element[thin & is_flow])
        tables = {"full": _noisy([exact], rng), "thin": _noisy([exact[thin]], rng)}
        return {p: _case(t, error, cause, t.element == meter, vm_pu) for p, t in tables.items()}


def outcome(net, case):
    """What a diagnosis says of a case, as counts."""
    found = quietly(gl.diagnose, net, case.table)
    meters = {name.split(":")[1] for name in found.bad_measurements}
    lines = {ALL_LINES} if f"impedance: {ALL_LINES}" in found.summary() else found.wrong_impedances
    model = {*lines, *(f"bus.{bus}" for bus in found.unmetered_loads)}
    named = meters | model | ({SIGMAS} if found.sigma_scale > 1 else set())
    grouped = {name.split(":")[":" in name] for group in found.ambiguous for name in group}
    plain = case.error(quietly(gl.estimate, net, case.table))
    return Counter(
        runs=1,
        detected=found.detected,
        named=bool(case.cause & named),
        grouped=bool(case.cause & grouped and not case.cause & named),
        blamed=bool(meters - case.cause or found.wrong_taps or found.wrong_switches),
        misplaced=bool(model - case.cause and not case.cause & grouped),
        worse=case.error(found.result) > 1.25 * plain + 5e-4,
    )
