"""A small feeder, and an outcome with a finding of each kind that no estimation made."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

import gridlens as gl
from gridlens._analysis.calibration.meter_corrections import METER_COLUMNS, MeterCorrections
from gridlens._analysis.calibration.outcome import FINDING_COLUMNS, Evidence, Outcome
from gridlens._analysis.calibration.storage import FINDING_TYPES
from gridlens._network.network import model_of

NAN = float("nan")
_DAYS = pd.date_range("2024-03-30", periods=12, freq="4h", tz=ZoneInfo("Europe/London"), unit="us")
TIMES = pd.DatetimeIndex(_DAYS, freq=None, name="time")
# A row of `findings` without its sentences, then its bus.
ROWS = [
    ("phase", "line.spur", None, "a", "b", NAN, 0.999, "", "tee"),
    ("phase", "load.shop", None, "c", "a", NAN, 0.97, "phase b", "end"),
    ("ratio", "transformer.t1", None, 1.0, 1.025, 0.0011, 0.9, "a gain of 7; its record", "lv"),
    ("reversed", "load.mill", "007", 1.0, -1.0, NAN, 1.0, "", "end"),
    ("reversed", "load.mill", 7, 1.0, -1.0, NAN, 1.0, "", "end"),
    ("unmetered_load", "load.farm", None, NAN, 412.5, 13.0, 0.8, "bus.tee", "farm"),
    ("impedance", "line.main", None, 1.0, 1.3, 0.1 / 3, 0.99, "", "tee"),
    ("impedance", "linecode.al95", None, 1.0, 0.8, 0.02, 0.99, "", "end"),
    ("phase_order", "bus.lv", None, "abc", "bca", NAN, 1.0, "", "lv"),
    ("gain", "bus.end", 2**62 + 1, 1.0, 1.02, 0.001, 0.98, "", "end"),
    ("stuck", "bus.tee", "V tee", NAN, 0.25, NAN, 1.0, "", "tee"),
    ("noisy", "load.shop", 2.5, 0.1, 0.45, 0.02, 0.95, "", "end"),
]


def feeder(*, right=False):
    """As recorded, or `right` as it is."""
    net = gl.Network("hamlet", frequency_hz=50)
    net.add_bus("station", 11, x=0, y=0)
    for name, x, y in (("lv", 1, 0), ("tee", 3, 0), ("end", 6, 1), ("farm", 4, -2)):
        net.add_bus(name, 0.4, x=x, y=y)
    net.add_source("grid", "station")
    windings = [gl.Winding("station", 11, "delta"), gl.Winding("lv", 0.4, tap_position=4 * right)]
    net.add_transformer("t1", windings, kva=400, x_percent=4, r_percent=1)
    net.add_line("main", "lv", "tee", (0.03 + 0.02j) * (1.3 if right else 1))
    net.add_line("tail", "tee", "end", 0.04 + 0.02j)
    net.add_line("spur", "tee", "farm", 0.05 + 0.01j, phases="ab"[right], to_phases="a")
    net.add_load("farm", "farm", 9, 2, phases="a")
    net.add_load("shop", "end", 7, 1, phases="a" if right else "c")
    net.add_load("mill", "end", 45, 15)
    return net


def meter(**cells):
    return METER_COLUMNS | {"true_phase": cells["phase"]} | cells


def outcome(rows=ROWS, **changes):
    times = changes.pop("times", TIMES)
    random = np.random.default_rng(0)
    evidence = []
    for row in rows:
        before, after = random.normal([[2], [0]], [[1], [0.2]], (2, len(times)))
        before[1] = NAN
        evidence.append(Evidence(row[-1], f"V {row[-1]}", "V", before, after))
    table = [[*row[:-1], f"The voltage at {row[-1]} fits better so."] for row in rows]
    meters = [
        meter(id="007", kind="p_kw", element="load.mill", phase="a", gain=-1.0),
        meter(id="7", kind="q_kvar", element="load.mill", phase="a", gain=-1.0),
        meter(id="V lv", kind="vm_v", element="bus.lv", phase="a", true_phase="b"),
        meter(id="V tee", kind="vm_v", element="bus.tee", phase="a", stuck_value=230.1),
        meter(id="2.5", kind="p_kw", element="load.shop", phase="c", added_sigma=0.44),
        meter(id="I", kind="i_a", element="line.main", terminal=2, phase="c", unusable=True),
    ]
    moved = {"line.spur": (1, {1: 2}), "load.shop": (0, {3: 1})}
    made = Outcome(
        recorded=model_of(feeder()),
        corrected=model_of(feeder(right=True)),
        corrections=MeterCorrections(pd.DataFrame(meters), moved),
        findings=pd.DataFrame(table, columns=FINDING_COLUMNS, dtype=object).astype(FINDING_TYPES),
        evidence=evidence,
        times=times,
        snapshots=96,
        misfit_before=412.7,
        misfit_after=1.0 + 0.1 / 3,
        notes=("No voltmeter is behind line.tail, so its impedance is unchecked.",),
    )
    return replace(made, **changes)


def calibration(rows=ROWS, **changes):
    return gl.Calibration(outcome(rows, **changes))
