"""Each meter's residual through a series."""

import numpy as np
import pandas as pd

from gridlens._estimation.fit import EstimateFit
from gridlens._measurements.columns import NAMING_COLUMNS
from gridlens._measurements.kinds import wrapped


class Misfits:
    """Every snapshot must be solved on the same table of meters."""

    def __init__(self, snapshots: int) -> None:
        self.meters = pd.DataFrame(columns=NAMING_COLUMNS)
        self.sigmas = np.empty((snapshots, 0), np.float32)
        """Residual over sigma, by snapshot and meter. NaN for a setting, a gap or an exact row."""

    def record(self, at: int, fit: EstimateFit) -> None:
        if not self.sigmas.size:
            table = fit.problem.table
            self.meters = table.frame[NAMING_COLUMNS]
            self.sigmas = np.full((len(self.sigmas), len(self.meters)), np.nan, np.float32)
        count = self.sigmas.shape[1]
        residual = wrapped(fit.values - fit.solution.readings()[:count], fit.problem.table.kind)
        residual[fit.problem.binding.settings] = np.nan
        sigmas = fit.sigmas
        with np.errstate(over="ignore"):
            np.divide(residual, sigmas, out=self.sigmas[at], where=sigmas > 0, casting="same_kind")
