"""The table of findings, and the evidence for each."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gridlens._analysis.calibration.belief import Belief
from gridlens._analysis.calibration.hypotheses import Claim, Entry, Finding, Kind
from gridlens._analysis.calibration.meter_faults import noisy_entries, stuck_entries
from gridlens._analysis.calibration.outcome import FINDING_COLUMNS, Evidence
from gridlens._analysis.calibration.rivals import standing
from gridlens._analysis.calibration.rounds import Round
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._analysis.calibration.uncertainty import RoundUncertainty
from gridlens._engine.disturbances import At
from gridlens._measurements.kinds import wrapped
from gridlens._measurements.table import Table

# Gravest first: lost energy and wrong voltages, then what misleads an estimate, most to least.
_GRAVITY = [
    "unmetered_load",
    "ratio",
    "reversed",
    "phase",
    "stuck",
    "phase_order",
    "gain",
    "impedance",
    "noisy",
]
_BY_VOLTAGE = ("phase", "phase_order", "ratio", "impedance")  # a voltmeter shows these best
_PATIENCE = 20  # times the snapshots: past this, more of them is no advice
_UNITS = {x.lower(): x for x in ("kV", "V", "W", "kW", "MW", "Mvar", "A", "kA", "kVA")}


def tabulate(own: Round, first: Sweep) -> tuple[pd.DataFrame, list[Evidence]]:
    """From the last round, and the sweep of the recorded network."""
    belief = own.belief
    entries = [entry for kind in own.offers for entry in _entries(own, kind)]
    entries += [*stuck_entries(belief, own.sweep), *noisy_entries(belief, own.sweep)]
    entries.sort(key=lambda e: (e.is_unlikely, _GRAVITY.index(e.finding.fault), -e.weight))
    rows = [_row(entry, belief.series.meters) for entry in entries]
    table = pd.DataFrame(rows, columns=FINDING_COLUMNS, dtype=object)
    evidence = [_evidence(entry, belief, first, own.sweep) for entry in entries]
    return table.astype({"sigma": float, "confidence": float}), evidence


def _row(entry: Entry, meters: Table) -> tuple[object, ...]:
    """In the order of FINDING_COLUMNS."""
    found, at = entry.finding, entry.finding.reading
    return (
        found.fault,
        found.element,
        None if at is None else meters.ids[at : at + 1].tolist()[0],
        *(x if isinstance(x, str) else float(x) for x in (found.recorded, found.found)),
        found.sigma,
        entry.confidence,
        "; ".join(entry.alternatives),
        "; ".join(filter(None, [found.sentence, entry.advice])) + ".",
    )


def _entries(own: Round, kind: Kind) -> Iterator[Entry]:
    selection, uncertainty = own.joint.selection, RoundUncertainty(own, kind)
    for claim in kind.claims(own.sweep, uncertainty):
        lead = claim.findings[0]
        weight, confidence, alternatives, advice = 0.0, claim.confidence, [], ""
        if confidence is None:
            k = uncertainty.weighed.get(claim.hypothesis) if claim.place is None else None
            stands = standing(own, k, own.target_of(kind, claim.hypothesis))
            weight, confidence = stands.gain, stands.confidence
            names = (own.kinds[j].describe(int(own.numbers[j])) for j in stands.rivals.tolist())
            alternatives = [
                name
                for name in dict.fromkeys(names)
                if name != kind.describe(claim.hypothesis) or k in selection.moves
            ]
            advice = _advice(lead, stands.shortfall) if alternatives else ""
        if lead.fault in ("unmetered_load", "ratio", "gain", "impedance"):
            weight = abs(lead.found - lead.recorded)
        shown = _telling_reading(own, kind, claim)
        for finding in claim.findings:
            yield Entry(finding, weight, confidence, alternatives, advice, shown)


def _advice(finding: Finding, shortfall: float) -> str:
    if shortfall <= _PATIENCE:
        return f"a series about {max(round(shortfall), 2)} times as long would settle it"
    if finding.fault == "ratio":
        return (
            "taps move in steps and a gain is seldom outside its class, so the tap is the "
            f"likelier, and a second voltmeter at bus {finding.bus} would settle it"
        )
    meter = "wattmeter" if finding.fault in ("reversed", "unmetered_load") else "voltmeter"
    return f"another {meter} at bus {finding.bus} would settle it"


def _telling_reading(own: Round, kind: Kind, claim: Claim) -> int:
    """The meter whose residual the fault moves by most sigmas."""
    series, sweep = own.belief.series, own.sweep
    if claim.place is None:
        effects = own.offers[kind].effects.taken(np.array([claim.hypothesis]))
        sizes = effects.sizes * effects.shares.toarray()[:, 0]
        places, sizes = effects.places, sizes[np.abs(sizes).sum(axis=1).argmax()]
    else:
        places, sizes = np.array([claim.place]), np.ones(1)
    rows = np.flatnonzero(series.checked)
    moved = np.abs(sweep.covariance.times(places, sizes, At.READING.of(rows)))
    moved *= sweep.setting.sigmas[rows]
    if (
        claim.findings[0].fault in _BY_VOLTAGE
        and (moved * series.is_voltmeter[rows]).max() > 0.01 * moved.max()
    ):
        moved *= series.is_voltmeter[rows]
    return int(rows[np.nanargmax(moved)])


def _evidence(entry: Entry, belief: Belief, first: Sweep, last: Sweep) -> Evidence:
    series, row, sample = belief.series, entry.shown, first.setting.snapshots
    read = series.as_read(row)[sample]
    before = np.where(first.converged, read - first.estimates[:, row], np.nan)
    after = (last.setting.values[:, row] - last.setting.offsets[row]) - last.estimates[:, row]
    after = np.where(last.converged, after, np.nan)[sample]
    kind, name = series.meters.kind[row], series.meters.kind_of(row).name
    unit = name.partition("_")[2]
    return Evidence(
        entry.finding.bus,
        str(series.meters.ids[row]),
        _UNITS.get(unit, unit),
        wrapped(before, kind),
        wrapped(after, kind),
    )
