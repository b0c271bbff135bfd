"""The solver's log as a table.

A row's objective and violation are those before its step, of the readings that have joined so far.
A warm start of the decoupled method records them only at its end.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridlens._pickles import State, array

Log = NDArray[np.void]
"""The core's rows for one solve."""

# In the order of the core's enumerations.
_ATTEMPTS = ["first", "flat start", "soft constraints", "damped", "fading prior"]
_ALGORITHMS = ["Gauss-Newton", "interior point", "decoupled", "damped Newton"]
_NAMES = {"algorithm": _ALGORITHMS, "attempt": _ATTEMPTS}
_FIGURES = "objective", "violation", "step", "length", "damping"


def trace_table(logs: Sequence[Log]) -> pd.DataFrame:
    log = np.concatenate(logs)
    return pd.DataFrame(
        {
            "iteration": np.arange(1, len(log) + 1),
            **{name: log[name] for name in _FIGURES},
            **{name: np.array(names, dtype=object)[log[name]] for name, names in _NAMES.items()},
        }
    )


def pack_logs(logs: Sequence[Log]) -> State:
    """The columns that `trace_table` shows, with names in place of the core's numbers."""
    state = {name: np.concatenate([[], *(log[name] for log in logs)]) for name in _FIGURES}
    return state | {
        name: [names[number] for log in logs for number in log[name]]
        for name, names in _NAMES.items()
    }


def unpack_log(state: State) -> Log:
    columns = [(name, float) for name in _FIGURES] + [(name, int) for name in _NAMES]
    log = np.empty(len(state["attempt"]), columns)
    for name in _FIGURES:
        log[name] = array(state[name], float, len(log))
    for name, names in _NAMES.items():
        log[name] = array(np.fromiter(map(names.index, state[name]), int), int, len(log))
    return log
