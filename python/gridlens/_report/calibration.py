"""The report of a calibration, for those who go out to check its findings."""

import numpy as np
import pandas as pd

from gridlens._analysis.calibration.overview import FAULTS, Fault, Overview, certainty, statement
from gridlens._network.circuit import Circuit
from gridlens._network.model import Model
from gridlens._report import markup
from gridlens._report.chart import SMALL, ticks
from gridlens._report.document import Plot, Report, figure_html
from gridlens._report.highlights import Listing, listing
from gridlens._report.network_map import NetworkMap
from gridlens._report.series_plots import time_chart
from gridlens._report.verdict import Verdict

_IN_FULL = 36  # faults that get a number on the map and a plot
_ACTIONS = {
    "phase": "Check on site which phase it is connected to, and correct the record.",
    "phase_order": "Check which phase each of the meter's leads is on, and how its channels are "
    "labelled where they are stored. Rewire it, or relabel them.",
    "ratio": "Read the transformer's tap position and nameplate, and correct the record. If they "
    "agree with the record, test the voltmeters behind it.",
    "impedance": "Check the length and the conductor against the drawings, and correct the "
    "record. If the record is right and the impedance is high, look for a loose or corroded joint.",
    "gain": "Check the meter's transformer ratios and its scale factor, and then test it against "
    "a reference.",
    "reversed": "Check which way round the meter's current transformers are, and which direction "
    "counts as positive where its values are stored.",
    "stuck": "Check the meter's supply and its link, and whether the last value is repeated when "
    "none arrives.",
    "noisy": "Check the meter's terminals and its clock. If they are sound, give it the wider "
    "sigma.",
    "unmetered_load": "Look here for a connection that is not in the records, such as street "
    "lighting, and for a meter that is faulty or bypassed. The readings alone do not prove theft.",
}
_CABLE_TYPE_ACTION = (
    "Check this cable type's impedance against its maker's data, and the lengths of its lines "
    "against the drawings. The map marks one place where the error shows."
)
_HOW_TO_READ = (
    "The gravest comes first. Each plot has the reading that shows the fault best, less its "
    "estimate. With right records that stays near zero."
)


def calibration_report(overview: Overview) -> Report:
    outcome, faults = overview.outcome, overview.faults
    circuit = Circuit(outcome.corrected)
    names = (fault.evidence.bus.lower() for fault in faults)
    buses = circuit.bases.bus_number.find(list(names))
    full, rest = faults[:_IN_FULL], faults[_IN_FULL:]
    drawing = NetworkMap(circuit)
    marked = drawing.number(buses[:_IN_FULL], [fault.title for fault in full], "fault")
    placed = [fault for fault in rest if buses[fault.number - 1] >= 0]
    titles = [fault.title for fault in placed]
    drawing.mark(buses[[f.number - 1 for f in placed]], "square", "lesser fault", titles)
    plots = [_evidence_plot(fault, outcome.times) for fault in full]
    actions = [_action(fault, outcome.recorded) for fault in full]
    entries = "".join(map(_entry, full, actions, marked, plots))
    parts: list[str | Plot] = [
        calibration_head(overview),
        drawing.plot("Network", "Each number leads to its fault below." * any(marked)),
        entries and markup.section("Faults", markup.tag("p", _HOW_TO_READ, "caption") + entries),
        markup.table(fault_listing("Lesser faults", rest)),
        _list("What to do about those", _further_actions(rest)),
        _list("Notes", list(outcome.notes)),
    ]
    return Report(f"Calibration of {outcome.recorded.name}", parts, within=filter(None, plots))


def calibration_head(overview: Overview) -> str:
    box = markup.verdict_box(Verdict(overview.grade, overview.headline), overview.doubts)
    return box + markup.bullets(overview.facts)


def fault_listing(title: str, faults: list[Fault]) -> Listing:
    cells = [
        (fault.number, FAULTS[fault.kind], fault.rows[0].element, fault.evidence.bus, _said(fault))
        for fault in faults
    ]
    formats = {"number": "d", "fault": "", "element": "", "bus": "", "finding": ""}
    return listing(title, pd.DataFrame(cells, columns=list(formats)), formats)


def _sentences(fault: Fault) -> list[str]:
    """What is wrong, the evidence and how sure that is. Rows on the same grounds go together."""
    by_grounds: dict[str, list[str]] = {}
    for row in fault.rows:
        by_grounds.setdefault(f"{row.evidence} {certainty(row)}", []).append(statement(row))
    return [" ".join([*said, grounds]).strip() for grounds, said in by_grounds.items()]


def _said(fault: Fault) -> str:
    return " ".join(_sentences(fault))


def _action(fault: Fault, model: Model) -> str:
    of_a_type = fault.kind == "impedance" and fault.rows[0].element.lower() not in model.elements
    return _CABLE_TYPE_ACTION if of_a_type else _ACTIONS[fault.kind]


def _further_actions(faults: list[Fault]) -> list[str]:
    kinds = dict.fromkeys(fault.kind for fault in faults)
    return [f"{FAULTS[kind].capitalize()}: {_ACTIONS[kind]}" for kind in kinds]


def _list(title: str, texts: list[str]) -> str:
    return markup.section(title, markup.bullets(texts)) if texts else ""


def _entry(fault: Fault, action: str, marked: bool, plot: Plot | None) -> str:
    number, bus = fault.number, fault.evidence.bus
    link = f' <a href="#mark-fault-{number}">Show on the map</a>' if marked else ""
    words = [
        markup.tag("h3", fault.title),
        *(markup.tag("p", sentence) for sentence in _sentences(fault)),
        f"<p><strong>What to do.</strong> {markup.tag('span', action)}</p>",
        f"<p>{markup.tag('span', f'At bus {bus}.')}{link}</p>" if bus else "",
    ]
    figure = f"<div>{figure_html(plot)}</div>" if plot else ""
    return f'<article id="fault-{number}"><div>{"".join(words)}</div>{figure}</article>'


def _evidence_plot(fault: Fault, times: pd.Index) -> Plot | None:
    shown = fault.evidence
    sides = {"as corrected": shown.after, "as recorded": shown.before}
    lines = {name: np.where(np.isfinite(side), side, np.nan) for name, side in sides.items()}
    drawn = np.array(list(lines.values()))
    if np.isnan(drawn).all():
        return None
    low, high = min(np.nanmin(drawn), -1e-6), max(np.nanmax(drawn), 1e-6)  # so that 0 is shown
    unit = f"residual ({shown.unit})" if shown.unit else "residual"
    drawing = time_chart(times, lines, unit, ticks(low, high, (high - low) / 5), SMALL)
    return Plot(f"fault_{fault.number}", fault.title, drawing, f"Reading {shown.reading}")
