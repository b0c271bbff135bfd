"""The zero-sequence admittance matrix that power-grid-model gives a transformer."""

from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Complexes, Floats, Ints
from gridlens._io.formats.wiring import DELTA, WYE_N, ZIGZAG_N

_ZIGZAG_SHARE = 0.1  # of the short-circuit impedance
_LEAK = -1e-8j  # of the short-circuit admittance, on a side that has no path to earth


@dataclass(frozen=True)
class Pi:
    """Two-winding transformers in per unit, indexed by transformer and then by side."""

    types: Ints
    clock: Floats
    z: Complexes
    core: Complexes
    earthing: Complexes  # three times the grounding impedance
    leak_base: Floats

    def admittance(self) -> Complexes:
        own, other = self.types, self.types[:, ::-1]
        z, core = self.z[:, None], self.core[:, None]
        coupled = (own == WYE_N) & (other == WYE_N)
        series = 1 / (z + self.earthing.sum(axis=1, keepdims=True))
        behind = core + np.where(other == DELTA, 1 / z, 0)
        to_earth = np.select(
            [coupled, own == WYE_N, own == ZIGZAG_N],
            [
                series + core / 2,
                behind / (1 + behind * self.earthing),
                1 / (_ZIGZAG_SHARE * z + self.earthing),
            ],
        )
        earthed = (own == ZIGZAG_N) | ((own == WYE_N) & np.isin(other, (WYE_N, DELTA)))
        to_earth += np.where(earthed, 0, _LEAK * self.leak_base)
        transfer = np.where(coupled, series, 0) * np.where(self.clock % 4 == 2, 1, -1)[:, None]
        return np.where(np.eye(2, dtype=bool), to_earth[:, :, None], transfer[:, :, None])


def star_admittance(arms: Complexes) -> Complexes:
    """The matrix at the outer sides of three two-ports whose second sides are joined."""
    transfer, inner = arms[:, :, 0, 1], arms[:, :, 1, 1].sum(axis=1)
    through = transfer[:, :, None] * transfer[:, None, :] / inner[:, None, None]
    return np.asarray(arms[:, :, 0, :1] * np.eye(3) - through)
