"""What to check first. Doubts about the readings come before what the estimate says."""

import numpy as np
import pandas as pd

from gridlens._estimation import tables
from gridlens._estimation.tracking.series import Series, history_of
from gridlens._estimation.violations import KINDS, LOW, OVERLOAD
from gridlens._measurements.kinds import Kind, each_named
from gridlens._network.circuit import Circuit
from gridlens._report.findings import Findings
from gridlens._report.network_map import buses_of
from gridlens._report.series_summary import misfit_meters
from gridlens._report.verdict import NOT_REDUNDANT, SETTLE_DOUBTS, Verdict
from gridlens._report.violation_text import RangeCheck, Row, place

_MOST_FAULTS = 3
_ADD_METERS = "Add a meter or two, so that the readings check one another."
_SURE = 0.95
_OFTEN = 0.05  # of a meter's readings
_MOSTLY = 0.5  # of the snapshots


def for_readings(found: Findings) -> list[str]:
    steps = [f"Check {name}: it is not set as reported." for name in found.devices]
    steps += [
        f"Look for a load with no meter at bus {name[4:]}."
        if name.startswith("bus.")
        else f"Check the length and conductor of {name}: its impedance seems wrong."
        for name in found.model
    ]
    for row in found.suspects.head(_MOST_FAULTS if found.diagnosed else 1).to_dict("records"):
        why = "fits the rest worst"
        if found.diagnosed:
            why = "is wrong" if row["diagnosis"] == "bad" else "may be wrong"
        steps.append(f"Check {_reading(row)}, which {why}.")
    if not found.diagnosed and (len(found.suspects) or found.verdict.grade == "rejected"):
        steps.append("To find the wrong readings, run gridlens diagnose.")
    elif found.verdict.headline == NOT_REDUNDANT:
        steps.append(_ADD_METERS)
    elif not steps and found.verdict.grade != "sound":
        steps.append(SETTLE_DOUBTS)
    return steps[:_MOST_FAULTS]


def for_meters(series: Series, verdict: Verdict) -> list[str]:
    if verdict.grade == "sound":
        return []
    if verdict.headline == NOT_REDUNDANT:
        return [_ADD_METERS]
    if history_of(series).cause:
        return ["Correct the unit or sign named under “How far to trust it”, and track again."]
    meters = misfit_meters(series)
    steps = [
        f"Check {_reading(row)}, which is far from the estimate {row['far_off']:.0%} of the time."
        for row in meters[meters["far_off"] >= _OFTEN].head(1).to_dict("records")
    ]
    if (history_of(series).problems != "").mean() > _MOSTLY:
        steps.append("To find faulty meters and wrong records, run gridlens calibrate.")
    elif not steps:
        steps.append("Read the table of problems below, which gives the first time of each.")
    return steps


def for_violations(check: RangeCheck, circuit: Circuit, meters: pd.DataFrame) -> list[str]:
    """A step for the gravest of each kind. `meters` has a row for each reading."""
    read = None
    if len(meters):
        volts = meters[each_named(meters["kind"], Kind.is_voltmeter)]
        read = set(
            "bus." + circuit.bus_names[buses_of(circuit, volts["element"], volts["terminal"])]
        )
    worst = (row for kind in KINDS for row in check.of_kind(kind).head(1).to_dict("records"))
    outage = [f"Check the switches on the way to {name}." for name in check.coverage.unsupplied[:1]]
    return outage + [
        _for_violation(row, circuit, read is not None and row["element"] not in read)
        for row in worst
    ]


def _for_violation(row: Row, circuit: Circuit, unmetered: bool) -> str:
    if not row["probability"] >= _SURE:
        quantity = "current in" if row["kind"] == OVERLOAD else "voltage at"
        return f"Measure the {quantity} {place(row)}, which the readings leave in doubt."
    if row["kind"] == OVERLOAD:
        return f"Confirm that {place(row)} {_rating(row, circuit)}. If so, relieve it."
    if unmetered:
        return (
            f"Measure the voltage at {place(row)}. No meter reads it, so the figure rests on the "
            "recorded taps and impedances."
        )
    cause = "loads" if row["kind"] == LOW else "generation"
    return f"Check the taps, capacitors and {cause} on the way to {place(row)}."


def _rating(row: Row, circuit: Circuit) -> str:
    """In amperes only for a line, since other branches are known by their power."""
    stamps, names = circuit.stamps, tables.terminal_names(circuit)
    own = np.logical_and.reduce([column == row[name] for name, column in names.items()])
    terminal = tables.listed_terminals(circuit)[own.argmax()]
    amps = stamps.terminal_rating[terminal] * circuit.bases.amps[stamps.terminal_bus[terminal]]
    is_known = row["element"].startswith("line.") and amps > 0
    return f"is rated {amps:,.0f} A" if is_known else "has the right rating"


def _reading(row: Row) -> str:
    phase = f" phase {row['phase']}" if isinstance(row["phase"], str) and row["phase"] else ""
    return f"reading {row['id']} ({row['kind']} of {row['element']}{phase})"
