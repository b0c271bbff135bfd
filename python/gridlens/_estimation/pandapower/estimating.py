"""The call that stands in for pandapower.estimation.estimate."""

from collections.abc import Iterable, MutableMapping
from typing import Any

import pandas as pd

from gridlens._engine.options import Options
from gridlens._errors import InputError, NotObservableError, shortlist, warn
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.fitter import Fitter
from gridlens._estimation.pandapower.assumptions import assumed_rows
from gridlens._estimation.pandapower.bus_powers import with_shunts_if_clear
from gridlens._estimation.pandapower.filling import require_pandapower
from gridlens._estimation.pandapower.results import write_results
from gridlens._estimation.result import Result
from gridlens._io.formats.pandapower.measurements import measurement_table, xward_rows
from gridlens._io.formats.pandapower.net import Net
from gridlens._io.formats.pandapower.network import model_of
from gridlens._io.formats.pandapower.reading import fixed_series_capacitors, summed_phases
from gridlens._io.formats.pandapower.tables import unknown_tables
from gridlens._measurements.reading import table_for
from gridlens._network.circuit import Circuit

_METHODS = {"wls": "wls", "wls_with_zero_constraint": "wls", "lp": "lav"}
_BY_ESTIMATOR = ("irwls", "opt")  # these take their loss from the keyword `estimator`
_KEYWORDS = ("estimator", "a", "opt_method", "calculate_voltage_angles")


def estimate_pandapower(
    net: MutableMapping[str, Any],
    algorithm: str = "wls",
    init: str = "flat",
    tolerance: float = 1e-8,
    maximum_iterations: int | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    fuse_buses_with_bb_switch: str | Iterable[int] | None = "all",
    debug_mode: bool = False,
    **opt_vars: Any,
) -> Result:
    """Estimate a pandapower network from its measurement table, and fill its `res_*_est` tables.

    The arguments are those of `pandapower.estimation.estimate`. No start is needed, so `init` has
    no effect, nor has `debug_mode`: the result's `trace` always has the iterations. A failure
    raises an error and leaves `net` as it was.
    """
    require_pandapower(net)
    method = _method(algorithm, opt_vars.get("estimator", "wls"))
    if init not in ("flat", "results", "slack"):
        raise InputError(f"init must be one of flat, results, slack, not {init!r}")
    if ignored := [name for name in opt_vars if name not in _KEYWORDS]:
        warn(f"ignored, as pandapower's estimate has no such keyword: {shortlist(ignored)}")
    options = Options(method=method, tolerance=tolerance, max_iterations=maximum_iterations)
    tables = Net(net, with_options=False)
    remarks = unknown_tables(tables) + fixed_series_capacitors(tables)
    model, readings = model_of(tables, balanced=True), measurement_table(tables)
    remarks += summed_phases(tables, "as in pandapower's estimator.")
    circuit = Circuit(model)
    assumed = list(
        assumed_rows(tables, circuit, readings, zero_injection, fuse_buses_with_bb_switch)
    )
    try:
        fit = _fit(circuit, readings, assumed, options)
    except NotObservableError:
        if not len(every := xward_rows(tables, readings[:0])):
            raise
        assumed = [rows for rows in assumed if rows["id"].iloc[0] != "xward"]
        fit = _fit(circuit, readings, [*assumed, every], options)
    fit.doubts += tuple(remarks)
    result = Result(fit)
    warn(*result.warnings)
    write_results(net, tables, fit)
    return result


def _method(algorithm: object, estimator: object) -> str:
    if algorithm in _BY_ESTIMATOR:
        if not (isinstance(estimator, str) and estimator.lower() in ("wls", "lav")):
            raise InputError(
                f"estimator must be wls or lav, not {estimator!r}; gl.estimate has other robust "
                "methods, such as 'huber'"
            )
        return estimator.lower()
    if not isinstance(algorithm, str) or algorithm not in _METHODS:
        known = ", ".join([*_METHODS, *_BY_ESTIMATOR])
        raise InputError(f"algorithm must be one of {known}, not {algorithm!r}")
    return _METHODS[algorithm]


def _fit(
    circuit: Circuit, readings: pd.DataFrame, assumed: list[pd.DataFrame], options: Options
) -> EstimateFit:
    table = table_for(circuit, pd.concat([readings, *assumed], ignore_index=True))
    fitter = Fitter(circuit, table, options)
    return with_shunts_if_clear(fitter, fitter.fit(), readings)
