"""A table of readings, with the truth that it was drawn from."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

_COLUMNS = ["id", "kind", "element", "terminal", "phase", "value", "sigma", "lower", "upper"]


@dataclass(frozen=True)
class Problem:
    network: Path
    table: pd.DataFrame  # the readings, each with its `true` value
    true_vm_pu: pd.Series  # by bus and phase, of the live conductors
    options: dict[str, Any] = field(default_factory=dict)  # for `estimate`

    @property
    def readings(self) -> pd.DataFrame:
        """The columns that an estimator is given."""
        return self.table.filter(_COLUMNS)

    def objective(self, estimates: Any) -> float:
        """The weighted sum of squared residuals, given an estimate of each row."""
        return float((((self.table.value - estimates) / self.table.sigma) ** 2).sum())
