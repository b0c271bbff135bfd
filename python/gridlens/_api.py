"""Every public name. The package hands these out as its own."""

# The two modules of pickling are imported for the formats that they register.
from gridlens import cases, plans, profiles
from gridlens._analysis.calibration.calibration import Calibration, calibrate, read_calibration
from gridlens._analysis.diagnosis.diagnosis import Diagnosis, diagnose
from gridlens._analysis.observability import Observability, observability
from gridlens._analysis.stability.curves import PVCurves, continuation_power_flow
from gridlens._analysis.stability.modes import Modes, modal_analysis
from gridlens._analysis.subsystems.estimator import SubsystemEstimator
from gridlens._engine.options import Barrier
from gridlens._errors import (
    ConvergenceError,
    GridlensError,
    GridlensWarning,
    InputError,
    NotObservableError,
)
from gridlens._estimation.batch import Batch
from gridlens._estimation.estimator import Estimator, estimate
from gridlens._estimation.pandapower.estimating import estimate_pandapower
from gridlens._estimation.pandapower.filling import fill_pandapower
from gridlens._estimation.power_flow import power_flow
from gridlens._estimation.result import Result
from gridlens._estimation.result_pickling import result as _result_format  # noqa: F401
from gridlens._estimation.tracking import series_pickling  # noqa: F401
from gridlens._estimation.tracking.series import Series
from gridlens._estimation.tracking.tracker import Tracker, track
from gridlens._io.networks import read_network, write_network
from gridlens._measurements.drafting.draft import draft_meter_map
from gridlens._measurements.low_voltage.referral import refer_meters
from gridlens._measurements.reading import read_measurements
from gridlens._network.network import Network
from gridlens._network.substations import expand_buses
from gridlens._network.windings import Winding
from gridlens._report import notebook  # noqa: F401 (it registers how notebooks show results)
from gridlens._report.document import Plot, Report
from gridlens._report.page import report
from gridlens._scale.fleet import Fleet, estimate_fleet
from gridlens._scale.monte_carlo import MonteCarlo, monte_carlo
from gridlens._scale.streaming import stream
from gridlens._simulation.flow_series import FlowSeries, power_flow_series
from gridlens._simulation.simulator import simulate

# A pickle then names these by their public path, which stays the same in every release.
_RESULTS = (Batch, Fleet, FlowSeries, MonteCarlo, Plot, Report, Result, Series)
_ANALYSES = (Calibration, Diagnosis, Modes, Observability, PVCurves)
_MADE = (Barrier, Estimator, Network, SubsystemEstimator, Tracker, Winding)
for _class in (*_MADE, *_RESULTS, *_ANALYSES):
    _class.__module__ = "gridlens"

__all__ = [
    "Barrier",
    "Batch",
    "Calibration",
    "ConvergenceError",
    "Diagnosis",
    "Estimator",
    "Fleet",
    "FlowSeries",
    "GridlensError",
    "GridlensWarning",
    "InputError",
    "Modes",
    "MonteCarlo",
    "Network",
    "NotObservableError",
    "Observability",
    "PVCurves",
    "Plot",
    "Report",
    "Result",
    "Series",
    "SubsystemEstimator",
    "Tracker",
    "Winding",
    "calibrate",
    "cases",
    "continuation_power_flow",
    "diagnose",
    "draft_meter_map",
    "estimate",
    "estimate_fleet",
    "estimate_pandapower",
    "expand_buses",
    "fill_pandapower",
    "modal_analysis",
    "monte_carlo",
    "observability",
    "plans",
    "power_flow",
    "power_flow_series",
    "profiles",
    "read_calibration",
    "read_measurements",
    "read_network",
    "refer_meters",
    "report",
    "simulate",
    "stream",
    "track",
    "write_network",
]
