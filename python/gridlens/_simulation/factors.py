"""A user's table of factors on rated power, tied to the load phases that it scales."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from gridlens._arrays import Floats, Ints
from gridlens._errors import InputError, shortlist
from gridlens._network.sites import Sites

Factors: TypeAlias = "pd.Series[float] | pd.DataFrame"
UNSCALED = -1


def read_factors(factors: Factors) -> tuple[pd.Index, Floats]:
    """The times, and a row of numbers for each."""
    if not isinstance(factors, pd.Series | pd.DataFrame):
        kind = type(factors).__name__
        raise InputError(f"factors are a Series or DataFrame indexed by time, not {kind}")
    times = factors.index
    if not len(times):
        raise InputError("the factors have no rows")
    if times.dtype.kind not in "iufM" or not (times.is_unique and times.is_monotonic_increasing):
        raise InputError("the factors' index must be times or numbers, each later than the last")
    frame = pd.DataFrame(factors)
    if others := [name for name, dtype in frame.dtypes.items() if dtype.kind not in "iufb"]:
        raise InputError(f"the factors of {shortlist(map(str, others))} are not real numbers")
    numbers = frame.to_numpy(float, na_value=np.nan)
    for step, column in np.argwhere(~np.isfinite(numbers))[:1]:
        owner = f" of {frame.columns[column]}" if isinstance(factors, pd.DataFrame) else ""
        raise InputError(f"the factor{owner} at {times[step]} is missing or infinite")
    return times.rename("time"), numbers


def factor_columns(sites: Sites, factors: Factors) -> Ints:
    """The column that scales each of the circuit's load phases, or UNSCALED."""
    circuit = sites.circuit
    column = np.full(len(circuit.load_nodes), UNSCALED)
    if isinstance(factors, pd.Series):
        column[sites.load_phases.index[sites.load_phases["load"]]] = 0
        return column
    labels = factors.columns
    if labels.nlevels > 2:
        raise InputError("a column of factors is named by an element, or by (element, phase)")
    phases = labels.get_level_values(1) if labels.nlevels == 2 else pd.Index([""] * len(labels))
    wanted = _keys(labels.get_level_values(0), phases).assign(column=np.arange(len(labels)))
    names = pd.Index(circuit.element_names[circuit.load_phases.element])
    loads = _keys(names, pd.Index(circuit.load_labels)).assign(load_phase=np.arange(len(names)))
    loads = loads[~circuit.load_phases.is_source]
    pairs = wanted.merge(pd.concat([loads, loads.assign(phase="")]).drop_duplicates())
    if len(unknown := np.setdiff1d(wanted["column"], pairs["column"])):
        listed = shortlist(map(str, labels[unknown]))
        raise InputError(f"the network has no load or generator {listed}")
    if len(twice := pairs["element"][pairs["load_phase"].duplicated()].unique()):
        raise InputError(f"{shortlist(twice)} is scaled by two columns of the factors")
    column[pairs["load_phase"]] = pairs["column"]
    return column


def _keys(elements: pd.Index, phases: pd.Index) -> pd.DataFrame:
    """Names in lower case, with a pair of phases in one order."""
    phase = ["".join(sorted(str(label).strip().lower())) for label in phases]
    element = [str(name).strip().lower() for name in elements]
    return pd.DataFrame({"element": element, "phase": phase}, dtype=object)
