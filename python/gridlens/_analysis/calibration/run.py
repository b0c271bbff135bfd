"""From a network and a table with times to all that a calibration finds."""

import numpy as np

from gridlens._analysis.calibration.belief import Belief
from gridlens._analysis.calibration.caveats import doubts, notes
from gridlens._analysis.calibration.findings import tabulate
from gridlens._analysis.calibration.meter_faults import corrections_of
from gridlens._analysis.calibration.outcome import Outcome
from gridlens._analysis.calibration.search import Search
from gridlens._analysis.calibration.series import MeterSeries
from gridlens._analysis.calibration.sweep import Unsolved
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit
from gridlens._progress import progress_bar


def run(circuit: Circuit, table: Table, progress: bool | None) -> Outcome:
    series = MeterSeries(circuit, table)
    with progress_bar("calibrating", "rounds", None, progress) as bar:

        def tell(what: str) -> None:
            bar.set_postfix_str(what, refresh=False)
            bar.update()

        try:
            search = Search(belief := Belief(circuit, series, tell))
            last = search.run()
        except Unsolved as unsolved:
            raise unsolved.explained() from None
    findings, evidence = tabulate(last, search.first)
    return Outcome(
        recorded=circuit.model,
        corrected=belief.model(),
        corrections=corrections_of(belief, last.sweep),
        findings=findings,
        evidence=evidence,
        times=series.times[search.first.setting.snapshots],
        snapshots=int(np.count_nonzero(last.sweep.converged)),
        misfit_before=search.first.misfit,
        misfit_after=last.sweep.misfit,
        notes=tuple(notes(belief, last.sweep)),
        doubts=tuple(doubts(belief, last.sweep, settled=search.settled)),
        unreported_taps=belief.ratios.unreported,
    )
