"""Measurement tables and true voltages for any OpenDSS circuit, from OpenDSS alone."""

from pathlib import Path

import numpy as np
import pandas as pd
from opendssdirect import dss

CIRCUITS = [  # within the folder of public feeders
    "4Bus/4Bus-DY-Bal.DSS",
    "4Bus/4Bus-GrdYD-Bal.DSS",
    "4Bus/4Bus-YD-Bal.DSS",
    "4Bus/4Bus-YY-Bal.DSS",
    "4Bus/4bus-OYOD-UnBal.dss",
    "13Bus/IEEE13Nodeckt.dss",
    "34Bus/ieee34Mod1.dss",
    "37Bus/ieee37.dss",
    "123Bus/IEEE123Master.dss",
    "123Bus/IEEE123Switches.dss",
    "LVTestCase/Master.dss",
    "ckt5/Master_ckt5.dss",
    "8500-Node/Master.dss",
    "8500-Node/Master-unbal.dss",
]
COLUMNS = ["kind", "element", "terminal", "phase", "value", "sigma"]
LOAD_CLASSES = ("load", "generator", "pvsystem", "storage")


def label(node: int) -> str:
    return {0: "", 1: "a", 2: "b", 3: "c", 4: "n"}.get(node, str(node))


def freeze(master: Path, out: Path, before: str = "", after: str = "") -> Path:
    """Write a script that loads `master`, lets its controls settle, then holds them still."""
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(
        f'clear\nset defaultbasefrequency=60\nredirect "{Path(master).resolve()}"\n'
        f"set mode=snap maxiterations=500 maxcontroliter=200\n{before}\nsolve\n"
        "set controlmode=off tolerance=1e-11\n"
        f"batchedit load..* model=1 vlowpu=0.01 vminpu=0.02 vmaxpu=3\n{after}\n"
    )
    return out


def solve(script: Path) -> pd.DataFrame:
    """Solve `script` and return one row per conductor: bus, phase, vm_pu, va_deg."""
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowChangeDir(False)
    dss(f'redirect "{script.resolve()}"')
    dss("solve")
    if not dss.Solution.Converged():  # near-zero impedances put a floor under the mismatch
        dss("set tolerance=1e-7\nsolve")
    assert dss.Solution.Converged(), f"OpenDSS did not converge on {script}"
    names = [name.split(".") for name in dss.Circuit.AllNodeNames()]
    volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
    return pd.DataFrame(
        {
            "bus": [bus for bus, _ in names],
            "phase": [label(int(node)) for _, node in names],
            "vm_pu": dss.Circuit.AllBusMagPu(),
            "va_deg": np.angle(volts, deg=True),
        }
    )


def power_rows(element: str, terminal: int | None, phase: str, kva: complex, share: float) -> list:
    sigma = share * abs(kva) + 1e-3
    return [
        ("p_kw", element, terminal, phase, kva.real, sigma),
        ("q_kvar", element, terminal, phase, kva.imag, sigma),
    ]


def load_rows(element: str, share: float) -> list:
    """P and Q of each phase of the active load-like element."""
    e = dss.CktElement
    nodes, phases = e.NodeOrder(), e.NumPhases()
    volts, amps = (np.array(x).view(complex) for x in (e.Voltages(), e.Currents()))
    if e.NumConductors() == phases:  # closed delta: constant power, so equal phases
        each = (volts * amps.conj()).sum() / 3e3
        powers = [(label(nodes[k]) + label(nodes[(k + 1) % 3]), each) for k in range(3)]
    else:
        back = label(nodes[phases]) if nodes[phases] < 4 else ""
        powers = [
            (label(nodes[k]) + back, (volts[k] - volts[phases]) * amps[k].conjugate() / 1e3)
            for k in range(phases)
        ]
    return [row for phase, kva in powers for row in power_rows(element, None, phase, kva, share)]


def flow_rows(element: str, share: float = 0.01) -> list:
    """P and Q entering terminal 1 of a branch, on each phase."""
    dss.Circuit.SetActiveElement(element)
    kva, nodes = np.array(dss.CktElement.Powers()).view(complex), dss.CktElement.NodeOrder()
    return [
        row
        for k in range(dss.CktElement.NumPhases())
        if 1 <= nodes[k] <= 3
        for row in power_rows(element, 1, label(nodes[k]), kva[k], share)
    ]


def measure(
    truth: pd.DataFrame,
    seed: int = 0,
    noise: bool = False,
    load_share: float = 0.2,
    voltage_share: float = 0.1,
    flow_share: float = 0.02,
) -> pd.DataFrame:
    """Meter the solved circuit: a PMU at each source, every load, some voltages and flows.

    The two lines of least impedance are always metered, since they are the hard ones.
    """
    rng = np.random.default_rng(seed)
    rows, sources, loaded, lines = [], set(), set(), []
    for element in map(str.lower, dss.Circuit.AllElementNames()):
        kind = element.split(".")[0]
        dss.Circuit.SetActiveElement(element)
        if not dss.CktElement.Enabled() or kind not in (*LOAD_CLASSES, "vsource", "line"):
            continue
        bus = dss.CktElement.BusNames()[0].split(".")[0].lower()
        if kind == "vsource":
            sources.add(bus)
        elif kind in LOAD_CLASSES:
            loaded.add(bus)
            rows += load_rows(element, load_share)
        elif np.abs(dss.CktElement.Powers()).max() > 1:
            lines.append((np.abs(dss.CktElement.YPrim()).max(), element))
    for node in truth[truth.vm_pu > 0.5].itertuples():
        at = (f"bus.{node.bus}", None, node.phase)
        if node.bus in sources:
            rows += [("vm_pu", *at, node.vm_pu, 0.001), ("va_deg", *at, node.va_deg, 0.05)]
        elif node.bus in loaded and rng.random() < voltage_share:
            rows.append(("vm_pu", *at, node.vm_pu, 0.003))
    for rank, (_, element) in enumerate(sorted(lines, reverse=True)):
        if rank < 2 or rng.random() < flow_share:
            rows += flow_rows(element)
    table = pd.DataFrame(rows, columns=COLUMNS).astype({"terminal": "Int64"})
    table.insert(0, "id", [f"m{k}" for k in range(len(table))])
    if noise:
        table["value"] += table.sigma * rng.normal(size=len(table))
    return table
