"""The top of a report, with no plots: what a notebook shows for a result."""

from gridlens._analysis.calibration.calibration import Calibration, outcome_of
from gridlens._analysis.calibration.overview import Overview
from gridlens._analysis.diagnosis.diagnosis import Diagnosis
from gridlens._display import notebook_html
from gridlens._estimation.result import Result
from gridlens._estimation.tracking.series import Series
from gridlens._estimation.violations import OperatingLimits
from gridlens._report import markup
from gridlens._report.calibration import calibration_head, fault_listing
from gridlens._report.findings import findings_of
from gridlens._report.first_screen import series_screen, snapshot_screen
from gridlens._report.highlights import Listing, lowest_voltages
from gridlens._report.series_summary import lowest_voltages_in_time, problems, series_facts
from gridlens._report.spells import series_check
from gridlens._report.verdict import facts
from gridlens._report.violation_text import range_check

_ROWS = 5


@notebook_html.register
def _of_series(series: Series) -> str:
    head = series_screen(series, series_check(series, OperatingLimits()))
    listings = [problems(series, _ROWS), lowest_voltages_in_time(series, _ROWS)]
    return _digest(head + markup.bullets(series_facts(series)), listings)


@notebook_html.register
def _of_snapshot(subject: Result | Diagnosis) -> str:
    found = findings_of(subject)
    head = snapshot_screen(found, range_check(subject, OperatingLimits()))
    head += markup.bullets([*facts(found.result), *found.remarks])
    return _digest(head, [*found.listings, lowest_voltages(found.result, _ROWS)])


@notebook_html.register
def _of_calibration(calibration: Calibration) -> str:
    overview = Overview(outcome_of(calibration))
    gravest = fault_listing("Gravest faults", overview.faults[:_ROWS])
    return _digest(calibration_head(overview), [gravest])


def _digest(head: str, listings: list[Listing]) -> str:
    hint = markup.tag("p", "gridlens.report() of this has the map and the plots.", "caption")
    return markup.fragment([head, *map(markup.table, listings), hint])
