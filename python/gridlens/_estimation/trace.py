"""The solver's log as a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Log = NDArray[np.void]
"""The core's rows for one solve."""

# In the order of the core's enumerations.
_ATTEMPTS = ["first", "flat start", "soft constraints", "damped", "fading prior"]
_ALGORITHMS = ["Gauss-Newton", "interior point", "decoupled", "damped Newton"]


def trace_table(logs: Sequence[Log]) -> pd.DataFrame:
    log = np.concatenate(logs)
    figures = ("objective", "violation", "step", "length", "damping")
    return pd.DataFrame(
        {
            "iteration": np.arange(1, len(log) + 1),
            **{name: log[name] for name in figures},
            "algorithm": np.array(_ALGORITHMS, dtype=object)[log["algorithm"]],
            "attempt": np.array(_ATTEMPTS, dtype=object)[log["attempt"]],
        }
    )
