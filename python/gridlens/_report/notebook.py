"""The top of a report, with no plots: what a notebook shows for a result."""

from gridlens._analysis.diagnosis.diagnosis import Diagnosis
from gridlens._estimation.result import Result
from gridlens._estimation.tracking.series import Series
from gridlens._report import markup
from gridlens._report.course import lowest_voltages_in_time
from gridlens._report.findings import findings_of
from gridlens._report.highlights import lowest_voltages
from gridlens._report.page import series_head, snapshot_head

_ROWS = 5


def digest(subject: object) -> str:
    if isinstance(subject, Series):
        head, listings = series_head(subject), [lowest_voltages_in_time(subject, _ROWS)]
    else:
        assert isinstance(subject, Result | Diagnosis)
        found = findings_of(subject)
        head, listings = (
            snapshot_head(found),
            [*found.listings, lowest_voltages(found.result, _ROWS)],
        )
    hint = markup.tag("p", "gridlens.report() of this has the map and the plots.", "caption")
    return markup.fragment([head, *map(markup.table, listings), hint])
