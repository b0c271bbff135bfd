"""The call that stands in for pandapower.estimation.estimate."""

from collections.abc import Iterable, MutableMapping
from typing import Any

import pandas as pd

from gridlens._engine.options import Options
from gridlens._errors import InputError, warn
from gridlens._estimation.fitter import Fitter
from gridlens._estimation.pandapower.assumptions import assumed_rows
from gridlens._estimation.pandapower.results import result_tables
from gridlens._estimation.result import Result
from gridlens._io.formats.pandapower.measurements import measurement_table
from gridlens._io.formats.pandapower.net import Net
from gridlens._io.formats.pandapower.network import balanced_model
from gridlens._measurements.reading import table_for
from gridlens._network.circuit import Circuit

_METHODS = {"wls": "wls", "wls_with_zero_constraint": "wls", "lp": "lav"}


def estimate_pandapower(
    net: MutableMapping[str, Any],
    algorithm: str = "wls",
    init: str = "flat",
    tolerance: float = 1e-8,
    maximum_iterations: int | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    fuse_buses_with_bb_switch: str | Iterable[int] | None = "all",
) -> Result:
    """Estimate a pandapower network from its measurement table, and fill its `res_*_est` tables.

    The arguments are those of `pandapower.estimation.estimate`. No start is needed, so `init` has
    no effect. A failure raises an error and leaves `net` as it was.
    """
    if not (isinstance(net, MutableMapping) and isinstance(net.get("bus"), pd.DataFrame)):
        raise InputError(f"expected a pandapower network, not {type(net).__name__}")
    if not isinstance(algorithm, str) or algorithm not in _METHODS:
        raise InputError(f"algorithm must be one of {', '.join(_METHODS)}, not {algorithm!r}")
    if init not in ("flat", "results", "slack"):
        raise InputError(f"init must be one of flat, results, slack, not {init!r}")
    tables = Net(net)
    model, readings = balanced_model(tables), measurement_table(tables)
    circuit = Circuit(model)
    assumed = assumed_rows(tables, circuit, readings, zero_injection, fuse_buses_with_bb_switch)
    table = table_for(circuit, pd.concat([readings, *assumed], ignore_index=True))
    method = _METHODS[algorithm]
    options = Options(method=method, tolerance=tolerance, max_iterations=maximum_iterations)
    fit = Fitter(circuit, table, options).fit()
    result = Result(fit)
    warn(*result.warnings)
    for kind, columns in result_tables(tables, fit).items():
        index = net[kind].index if kind in net else None
        net[f"res_{kind}_est"] = pd.DataFrame(columns, index=index, dtype=float, copy=True)
    return result
