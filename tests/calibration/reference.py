"""Feeders with wrong records, whose readings come from OpenDSS, and how a calibration did."""

import subprocess
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from opendssdirect import dss

import gridlens as gl
from tests.conftest import SHARED

MASTERS = {
    "LV": "LVTestCase/Master.dss",
    "ckt5": "ckt5/Master_ckt5.dss",
    "13": "13Bus/IEEE13Nodeckt.dss",
    "34": "34Bus/ieee34Mod1.dss",
    "123": "123Bus/IEEE123Master.dss",
}
WRONG = {
    "LV": {"phases": 0.2, "lengths": 0.3, "bias": 0.001, "thefts": 1, "reversed": 1},
    "ckt5": {"phases": 0.1, "lengths": 0.3, "bias": 0.001},
}


def field_case(root, feeder, seed, days=7, **options):
    """Written by ../shared/reference/field_cases.py, unless `root` has it already."""
    flags = [f"--{k}={x}" for k, x in {"seed": seed, "days": days, **options}.items()]
    folder = Path(root) / "".join([feeder, *flags]).replace("=", "")
    if not (folder / "true_volts.csv").exists():
        script, master = SHARED / "reference/field_cases.py", SHARED / "feeders" / MASTERS[feeder]
        subprocess.run([sys.executable, "-B", script, master, folder, *flags], check=True)
    return FieldCase(folder)


@dataclass
class FieldCase:
    folder: Path

    @cached_property
    def net(self):
        return gl.read_network(self.folder / "recorded.dss")

    @cached_property
    def readings(self):
        table = pd.read_csv(self.folder / "readings.csv", parse_dates=["time"])
        return table.astype({"terminal": "Int64"})

    def planted(self, fault):
        """The truth, by element."""
        faults = pd.read_csv(self.folder / "faults.csv", dtype=str).fillna("")
        return faults[faults["fault"] == fault].set_index("element")["truth"].to_dict()

    def phase_errors(self, moved):
        """The wrong phases that `moved` does not put right, and the right ones that it changes."""
        wrong = self.planted("phase")
        missed = [name for name, phase in wrong.items() if moved.get(name) != phase]
        return missed, sorted(moved.keys() - wrong.keys())

    def other_faults(self, calibration):
        """Those planted and those named, but for phases and impedances, as faults and elements."""
        true = {("reversed", name) for name in self.planted("reversed")}
        true |= {("unmetered_load", name) for name in self.planted("theft")}
        rows = calibration.findings.query("fault not in ('phase', 'impedance')")
        return true, set(zip(rows["fault"], rows["element"].str.lower(), strict=True))

    def true_values(self):
        """By element: a thief's kWh, a line's factor, or the geometric mean of a cable type's."""
        recorded, true = (_lines(self.folder / name) for name in ("recorded.dss", "true.dss"))
        logarithms = np.log(true["length"] / recorded["length"])
        factors = np.exp(pd.concat([logarithms, logarithms.groupby(recorded["type"]).mean()]))
        thefts = {name: float(kwh.split()[0]) for name, kwh in self.planted("theft").items()}
        return factors.to_dict() | thefts

    def flow_error(self, net):
        """In volts rms at the one-phase customers, with rated loads, against OpenDSS."""
        _solve(self.folder / "true.dss")
        names, volts = [], []
        for load in dss.Loads:
            if load.Phases() == 1:
                at = np.array(dss.CktElement.Voltages()).view(complex)
                names.append(f"load.{load.Name()}")
                volts.append(abs(at[0] - at[1]))
        plan = pd.DataFrame({"kind": "vm_v", "element": names, "sigma": 1.0})
        found = gl.simulate(gl.power_flow(net), plan, noise=False)["value"].to_numpy()
        return float(np.sqrt(np.mean((found - volts) ** 2)))


def found(calibration, fault):
    """What was found, by element."""
    rows = calibration.findings.query(f"fault == '{fault}'")
    return dict(zip(rows["element"].str.lower(), rows["found"], strict=True))


def standard_errors(calibration, truth):
    """Of each finding that has a sigma and a true value, with its fault as the index."""
    rows = calibration.findings.dropna(subset="sigma")
    true = rows["id"].fillna(rows["element"].str.lower()).map(truth)
    errors = (rows["found"].astype(float) - true) / rows["sigma"]
    return errors.set_axis(rows["fault"]).dropna()


def _solve(script):
    dss.Basic.AllowChangeDir(False)
    dss(f'redirect "{script}"\nsolve')


def _lines(script):
    _solve(script)
    rows = {}
    for line in dss.Lines:
        kind = (
            f"linecode.{line.LineCode()}" if line.LineCode() else f"linegeometry.{line.Geometry()}"
        )
        rows[f"line.{line.Name()}"] = line.Length(), kind
    return pd.DataFrame.from_dict(rows, orient="index", columns=["length", "type"])
