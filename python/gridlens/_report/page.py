"""The report of an estimate, a power flow, a diagnosis, a tracked series or a calibration."""

from gridlens._analysis.calibration.calibration import Calibration, outcome_of
from gridlens._analysis.calibration.overview import Overview
from gridlens._analysis.diagnosis.diagnosis import Diagnosis
from gridlens._errors import InputError
from gridlens._estimation.result import Result, fit_of
from gridlens._estimation.tracking.series import Series, history_of
from gridlens._estimation.violations import OperatingLimits
from gridlens._report import highlights, markup, series_summary
from gridlens._report.calibration import calibration_report
from gridlens._report.document import Report
from gridlens._report.findings import Findings, findings_of
from gridlens._report.first_screen import series_screen, snapshot_screen
from gridlens._report.profile import voltage_profile
from gridlens._report.series_plots import series_plots
from gridlens._report.spells import series_check
from gridlens._report.state_plots import loading_plot, residual_plot, state_map
from gridlens._report.verdict import facts, is_estimate, statistical_warnings
from gridlens._report.violation_text import RangeCheck, range_check
from gridlens._simulation.flow_series import FlowSeries

_ROWS = 10
_DEVICES = 50


def report(
    subject: Result | Diagnosis | Series | Calibration,
    *,
    truth: FlowSeries | None = None,
    low_pu: float = 0.95,
    high_pu: float = 1.05,
    max_loading_percent: float = 100,
) -> Report:
    """The page that `--out` writes: what is out of range, how far to trust that, then plots.

    The limits are those of `violations`. For a series of simulated readings, `truth` adds heat
    maps of its errors through time.
    """
    if not isinstance(subject, Result | Diagnosis | Series | Calibration):
        name = type(subject).__name__
        raise InputError(
            f"a report is of a Result, a Diagnosis, a Series or a Calibration, not a {name}"
        )
    if truth is not None and not (isinstance(subject, Series) and isinstance(truth, FlowSeries)):
        raise InputError("truth is a FlowSeries, and goes with the Series that tracked it")
    limits = OperatingLimits(low_pu, high_pu, max_loading_percent)
    if isinstance(subject, Series):
        return series_report(subject, series_check(subject, limits), truth=truth)
    if isinstance(subject, Calibration):
        return calibration_report(Overview(outcome_of(subject)))
    return snapshot_report(findings_of(subject), range_check(subject, limits))


def snapshot_report(found: Findings, check: RangeCheck) -> Report:
    result = found.result
    job = "State estimate" if is_estimate(result) else "Power flow"
    job = "Diagnosis" if found.diagnosed else job
    parts = [
        snapshot_screen(found, check),
        state_map(found, check),
        _statistics([*facts(result), *found.remarks, *statistical_warnings(result)]),
        *map(markup.table, found.listings),
        voltage_profile(result, check.limits),
        markup.table(highlights.lowest_voltages(result, _ROWS)),
        loading_plot(found, check.limits),
        markup.table(highlights.heaviest_loading(result, _ROWS)),
        residual_plot(found),
        markup.table(highlights.largest_residuals(result, _ROWS)),
        markup.table(highlights.pressed_limits(result.limits, _ROWS)),
        *map(markup.table, highlights.devices(result, _DEVICES)),
    ]
    return Report(f"{job} of {fit_of(result).circuit.model.name}", parts)


def series_report(
    series: Series,
    check: RangeCheck,
    *listings: highlights.Listing,
    truth: FlowSeries | None = None,
) -> Report:
    parts = [
        series_screen(series, check),
        *series_plots(series, check, truth),
        _statistics(series_summary.series_facts(series)),
        markup.table(series_summary.problems(series, _ROWS)),
        markup.table(series_summary.worst_meters(series, _ROWS)),
        *map(markup.table, listings),
        markup.table(series_summary.lowest_voltages_in_time(series, _ROWS)),
        markup.table(highlights.pressed_limits(series.limits, _ROWS)),
    ]
    return Report(f"Tracking of {history_of(series).circuit.model.name}", parts)


def _statistics(lines: list[str]) -> str:
    return markup.section("Statistics", markup.bullets(lines))
