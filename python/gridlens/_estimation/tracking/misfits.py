"""Each meter's residual through a series."""

import numpy as np
import pandas as pd

from gridlens._arrays import Floats
from gridlens._engine.problem import Problem
from gridlens._measurements.columns import NAMING_COLUMNS
from gridlens._measurements.kinds import wrapped


class Misfits:
    """Every snapshot must be solved on the same table of meters."""

    def __init__(self, snapshots: int) -> None:
        self.meters = pd.DataFrame(columns=NAMING_COLUMNS)
        self.sigmas = np.empty((snapshots, 0), np.float32)
        """Residual over sigma, by snapshot and meter. NaN for a setting, a gap or an exact row."""

    def record(
        self, at: int | slice, problem: Problem, values: Floats, sigmas: Floats, estimates: Floats
    ) -> None:
        """Of one snapshot, or of several with a row each. Any further estimates are left out."""
        if not self.sigmas.size:
            self.meters = problem.table.frame[NAMING_COLUMNS]
            self.sigmas = np.full((len(self.sigmas), len(self.meters)), np.nan, np.float32)
        residual = wrapped(values - estimates[..., : len(self.meters)], problem.table.kind)
        residual[..., problem.binding.settings] = np.nan
        with np.errstate(over="ignore"):
            np.divide(residual, sigmas, out=self.sigmas[at], where=sigmas > 0, casting="same_kind")
