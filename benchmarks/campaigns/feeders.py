"""Thin metering on the public feeders, with OpenDSS's power flow as the truth.

A plan reads the source's volts, and the head's P and Q. Forecasts have a sigma of 50% by default.

    pq30, pq100              Forecasts of the loads, with a sigma of 30% or 100%
    light, heavy, pv         Forecasts at 0.05 or 1.4 of the rated load, or solar at 60% of loads
    amps30, amps100, pvamps  Amperes at the head, in place of P and Q
    nosrcv, headv            Volts at twelve loads or at the head, in place of the source's
    amiPV, amiPVq            P and volts at every load, with no Q or a forecast of it
    vonly, vonlyq            Volts at every load, and forecasts of Q, or of P and Q
    lim, exact, lim+taps...  Smart meters at a third of the loads, and limits on the rest
    badV+...                 The same, with one voltmeter 25 sigma out
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from opendssdirect import dss

from benchmarks.campaigns.problem import Problem
from tests.peers import opendss

# Each one's script, within the folder of public feeders, and the line at its head.
FEEDERS = {
    "13": ("13Bus/IEEE13Nodeckt.dss", "line.650632"),
    "34": ("34Bus/ieee34Mod1.dss", "line.l1"),
    "37": ("37Bus/ieee37.dss", "line.l35"),
    "123": ("123Bus/IEEE123Master.dss", "line.l115"),
    "LV": ("LVTestCase/Master.dss", "line.line1"),
    "ckt5": ("ckt5/Master_ckt5.dss", "line.mdv201_connector"),
    "8500": ("8500-Node/Master.dss", "line.ln5815900-1"),
}
PLANS = [
    *("pq30", "pq100", "amps30", "amps100", "amiPV", "amiPVq", "vonly", "vonlyq"),
    *("pv", "pvamps", "light", "heavy", "nosrcv", "headv"),
]
# Several loads share conductors there, so the unknowns outnumber these readings.
UNOBSERVABLE = [("34", "amiPV"), ("34", "vonly")]
OPTIONS = {
    "lim": {},
    "exact": {"limits": "exact"},
    "lim+taps": {"taps": "estimate"},
    "lim+taps+caps": {"taps": "estimate", "capacitors": "estimate"},
    "exact+taps": {"limits": "exact", "taps": "estimate"},
    "lim+lav": {"method": "lav"},
    "lim+huber": {"method": "huber"},
    "exact+lav": {"limits": "exact", "method": "lav"},
    "lav+taps": {"method": "lav", "taps": "estimate"},
    "huber+relax": {"method": "huber", "relax_limits": True},
}
BAD_VOLTMETER = {f"badV+{name}": OPTIONS[name] for name in ("lim+lav", "lim+huber", "huber+relax")}
COMBINED = OPTIONS | BAD_VOLTMETER

_COLUMNS = ["kind", "element", "terminal", "phase", "true", "sigma"]
_VOLTMETER_SIGMA = 0.002
_LIVE_PU = 0.3


class Feeder:
    """OpenDSS holds one circuit, so a feeder makes problems only until another is loaded."""

    def __init__(self, name: str, feeders: Path, scratch: Path) -> None:
        master, self.head = FEEDERS[name]
        self.name = name
        self.path = opendss.freeze(feeders / master, scratch / f"feeder{name}.dss")
        dss.Basic.AllowChangeDir(False)
        dss.Basic.DataPath(str(scratch))  # for what the script exports
        self._load_circuit()
        self._connections, rated = {}, []
        for load in dss.Loads.AllNames():
            dss.Loads.Name(load)
            if dss.CktElement.Enabled():
                bus, *nodes = dss.CktElement.BusNames()[0].lower().split(".")
                phases = "".join(opendss.label(int(node)) for node in nodes if node in "123")
                self._connections[load] = bus, phases or "abc"[: dss.CktElement.NumPhases()]
                rated.append(complex(dss.Loads.kW(), dss.Loads.kvar()))
        self.loads, self.rated_kva = list(self._connections), np.array(rated)
        self.source_bus, self.head_bus = map(_first_bus, ("vsource.source", self.head))

    def _load_circuit(self) -> None:
        nodes = opendss.solve(self.path)
        dss("set tolerance=1e-8")
        self._conductors = pd.MultiIndex.from_frame(nodes[["bus", "phase"]])

    def solve(self, kva: np.ndarray) -> bool:
        """Whether these loads have a power flow with every live conductor above 0.7 pu."""
        for load, power in zip(self.loads, kva, strict=True):
            dss.Loads.Name(load)
            dss.Loads.kW(power.real)
            dss.Loads.kvar(power.imag)
        dss.Solution.Solve()
        self._vm = pd.Series(dss.Circuit.AllBusMagPu(), self._conductors)
        angles = np.angle(np.array(dss.Circuit.AllBusVolts()).view(complex))
        self._voltage = (self._vm * np.exp(1j * angles)).to_dict()
        solved = dss.Solution.Converged() and self._vm[self._vm > 0.2].min() > 0.7
        if not solved:
            self._load_circuit()
        return solved

    def smart_meters(self) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """P and Q of each load phase, to 1%. With them, each row's load and its count of phases."""
        rows = []
        for load in self.loads:
            dss.Circuit.SetActiveElement(f"load.{load}")
            rows += opendss.load_rows(f"load.{load}", 1.0)
        table = _table(rows)
        load = pd.Index(self.loads).get_indexer(table.element.str.removeprefix("load."))
        return table.assign(sigma=0.01 * table.sigma + 0.005), load, np.bincount(load)[load] / 2

    def head_powers(self) -> pd.DataFrame:
        table = _table(opendss.flow_rows(self.head))
        return table.assign(sigma=table.sigma + 0.05)

    def head_currents(self) -> pd.DataFrame:
        dss.Circuit.SetActiveElement(self.head)
        amps = dss.CktElement.CurrentsMagAng()[::2][: dss.CktElement.NumPhases()]
        return _table(
            ("i_a", self.head, 1, opendss.label(node), size, 0.01 * size + 0.1)
            for node, size in zip(dss.CktElement.NodeOrder(), amps, strict=False)
        )

    def voltmeters(self, bus: str) -> pd.DataFrame:
        return _table(self._voltage_rows(bus, "abc"))

    def load_voltmeters(self, loads: Iterable[str]) -> pd.DataFrame:
        rows = (row for load in loads for row in self._voltage_rows(*self._connections[load]))
        return _table(dict.fromkeys(rows))

    def _voltage_rows(self, bus: str, phases: str) -> list[tuple]:
        voltage = self._voltage
        if self.name == "37" and bus != self.source_bus:  # three wires: only line to line is read
            pairs = [phases] if len(phases) == 2 else ["ab", "bc", "ca"]
            true = {x + y: (voltage[bus, x] - voltage[bus, y]) / 3**0.5 for x, y in pairs}
        else:
            true = {phase: voltage[bus, phase] for phase in phases}
        return [("vm_pu", f"bus.{bus}", None, p, abs(v), _VOLTMETER_SIGMA) for p, v in true.items()]

    def problem(self, table: pd.DataFrame, **options: object) -> Problem:
        ids = table.kind + ":" + table.element + ":" + table.phase
        return Problem(self.path, table.assign(id=ids), self._vm[self._vm > _LIVE_PU], options)


def thin_feeder(feeder: Feeder, plan: str, seed: int) -> Problem | None:
    """The true loads are drawn about their forecasts with the stated sigmas, so those are honest.

    None if the feeder cannot carry the loads that are drawn.
    """
    rng, count = np.random.default_rng(seed), len(feeder.loads)
    share = 1.0 if plan.endswith("100") else 0.3 if plan.endswith("30") else 0.5
    level = {"light": 0.05, "heavy": 1.4}.get(plan, 0.6)
    mean = level * {"LV": 4, "8500": 0.7, "34": 0.7}.get(feeder.name, 1) * feeder.rated_kva
    size = np.abs(mean)
    if plan.startswith("pv"):
        solar = rng.random(count) < 0.6
        mean, size = mean - solar * 3 * size, size * (1 + solar)
    if not feeder.solve(
        mean + share * size * (rng.normal(size=count) + 0.5j * rng.normal(size=count))
    ):
        return None

    meters, load, phases = feeder.smart_meters()
    is_p = (meters.kind == "p_kw").to_numpy()
    forecasts = meters.assign(
        value=np.where(is_p, mean.real[load], mean.imag[load]) / phases,
        sigma=share * size[load] / phases**0.5 * np.where(is_p, 1, 0.5) + 1e-3,
    )
    source = feeder.voltmeters(feeder.source_bus)
    head = feeder.head_currents() if "amps" in plan else feeder.head_powers()
    volts = feeder.load_voltmeters(feeder.loads)
    # Every plan draws these, so that its noise follows at the same place in the stream.
    dozen = feeder.load_voltmeters(rng.choice(feeder.loads, min(count, 12), replace=False))
    parts = {
        "amiPV": [source, head, meters[is_p], volts],
        "amiPVq": [source, head, meters[is_p], forecasts[~is_p], volts],
        "vonly": [source, head, volts, forecasts[~is_p]],
        "vonlyq": [source, head, volts, forecasts],
        "nosrcv": [head, forecasts, dozen],
        "headv": [feeder.voltmeters(feeder.head_bus), head, forecasts],
    }.get(plan, [source, head, forecasts])
    return feeder.problem(_with_noise(parts, rng))


def combined_options(feeder: Feeder, plan: str, seed: int) -> Problem | None:
    """Smart meters on a third of the loads, and on the rest limits of ±50% that hold the truth.

    None if the feeder cannot carry the loads that are drawn.
    """
    rng, count = np.random.default_rng(seed), len(feeder.loads)
    mean = feeder.rated_kva * (2.5 if feeder.name == "LV" else 0.8)
    if not feeder.solve(mean * rng.uniform(0.6, 1.4, count)):
        return None
    meters, load, phases = feeder.smart_meters()
    middle = np.where(meters.kind == "p_kw", mean.real[load], mean.imag[load]) / phases
    reach = 0.5 * np.abs(middle) + 0.01
    limits = meters.assign(sigma=np.nan, lower=middle - reach, upper=middle + reach)
    chosen = rng.choice(feeder.loads, count // 3, replace=False)
    metered = np.isin(feeder.loads, chosen)[load]
    source, volts = feeder.voltmeters(feeder.source_bus), feeder.load_voltmeters(chosen)
    readings = _with_noise([source, feeder.head_powers(), meters[metered], volts], rng)
    table = pd.concat([readings, limits[~metered]], ignore_index=True)
    if plan in BAD_VOLTMETER:
        remote = (table.kind == "vm_pu") & (table.element != f"bus.{feeder.source_bus}")
        table.loc[rng.choice(np.flatnonzero(remote)), "value"] += 25 * _VOLTMETER_SIGMA
    return feeder.problem(table, **COMBINED[plan])


def _first_bus(element: str) -> str:
    dss.Circuit.SetActiveElement(element)
    return dss.CktElement.BusNames()[0].split(".")[0].lower()


def _table(rows: Iterable[tuple]) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=_COLUMNS).astype({"terminal": "Int64"})


def _with_noise(parts: list[pd.DataFrame], rng: np.random.Generator) -> pd.DataFrame:
    """One table. A forecast keeps its value, and a meter reads the truth with its noise."""
    table = pd.concat(parts, ignore_index=True)
    noisy = table.true + table.sigma * rng.normal(size=len(table))
    return table.assign(value=table.get("value", noisy).fillna(noisy))
