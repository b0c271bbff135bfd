"""pypowsybl's tap changers as the taps of windings.

pypowsybl puts every changer at a transformer's first side, or at the outer end of a leg, with a
table of steps. A ratio changer whose table is that of equal steps on one winding becomes a plain
tap, which can be estimated. Any other changer keeps its table.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes, Floats, by_row
from gridlens._io.formats.powsybl.grid import SIDES, Grid, numbers
from gridlens._network import elements as el

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Changer:
    """Arrays have an item a step."""

    rho: Floats
    alpha_deg: Floats
    factors: Floats  # on r, x, g and b, in four columns
    now: int
    solved: int | None

    @property
    def neutral(self) -> int:
        return int(np.lexsort((abs(self.rho - 1), abs(self.alpha_deg)))[0])

    def scaled(self, arm: complex, shunt: complex) -> tuple[complex, complex]:
        """A leg's impedance and shunt at the present step."""
        r, x, g, b = self.factors[self.now].tolist()
        return complex(arm.real * r, arm.imag * x), complex(shunt.real * g, shunt.imag * b)

    def on_other_side(self) -> "Changer":
        """The same changer, on the second winding of a two-winding transformer."""
        scale = self.rho[:, None] ** np.array([-2, -2, 2, 2])
        return replace(
            self, rho=1 / self.rho, alpha_deg=-self.alpha_deg, factors=self.factors * scale
        )


@dataclass
class Tapped:
    """A transformer whose changers are being put on it. Its impedances are in `arms`."""

    windings: list[el.CoilSet]
    arms: Complexes  # of its star equivalent, in percent
    solved: dict[int, float] = field(default_factory=dict)  # positions, by winding from 1
    is_stale: bool = False  # a changer that cannot be moved is elsewhere in the solved state

    def add(self, leg: int, ratio: Changer | None, phase: Changer | None) -> None:
        free = [0, 1] if len(self.windings) == 2 else [leg]
        if ratio is not None and len(ratio.rho) == 1:
            self._fix(leg, ratio)
            ratio = None
        if phase is not None and (len(phase.rho) == 1 or (ratio is not None and len(free) == 1)):
            self._fix(leg, phase)
            phase = None
        if ratio is not None:
            sides = zip(free, (ratio, ratio.on_other_side()), strict=False)
            taken = next((k for k, changer in sides if self._add_steps(leg, k, changer)), None)
            if taken is None:
                self._add_table(leg, ratio)
            free.remove(leg if taken is None else taken)
        if phase is not None:
            self._add_table(free[0], phase if free[0] == leg else phase.on_other_side())

    def _fix(self, leg: int, changer: Changer) -> None:
        winding, now = self.windings[leg], changer.now
        self.arms[leg], core = changer.scaled(self.arms[leg], winding.shunt_percent)
        self.windings[leg] = replace(
            winding,
            kv=winding.kv / float(changer.rho[now]),
            shift_deg=winding.shift_deg + float(changer.alpha_deg[now]),
            shunt_percent=core,
        )
        self.is_stale |= changer.solved not in (None, now)

    def _add_steps(self, leg: int, number: int, changer: Changer) -> bool:
        """Adds the changer as a plain tap, if it is one. The impedance and shunt are `leg`'s."""
        arm, core, turns = self.arms[leg], self.windings[leg].shunt_percent, 1 / changer.rho
        grid = _equal_steps(turns, changer.now)
        if grid is None or not _is_constant(changer.factors[:, :2], arm):
            return False
        follows = _is_constant(changer.factors[:, 2:], core)
        at_terminal = changer.factors[:, 2:] / turns[:, None] ** 2
        if not (follows or (number == leg and _is_constant(at_terminal, core))):
            return False
        self.arms[leg], core = changer.scaled(arm, core)
        shunted = replace(self.windings[leg], shunt_percent=core)
        if not follows:
            kv = shunted.kv * float(turns[changer.now])
            siemens = core / 100 * self.windings[0].kva / 1e3 / kv**2
            shunted = replace(shunted, shunt_percent=0j, leak_siemens=siemens)
        # The step nearest to the rating is position 0, so the rating moves to it.
        nominal = float(grid[np.argmin(abs(grid - 1))])
        self.windings[leg] = shunted
        winding = self.windings[number]
        self.windings[number] = winding = replace(
            winding,
            kv=winding.kv * nominal,
            tap=float(turns[changer.now]) / nominal,
            tap_min=float(grid.min()) / nominal,
            tap_max=float(grid.max()) / nominal,
            tap_steps=len(grid) - 1,
        )
        if changer.solved is not None:
            position = (turns[changer.solved] / nominal - 1) / winding.tap_step
            self.solved[number + 1] = round(float(position), 6) + 0.0
        return True

    def _add_table(self, number: int, changer: Changer) -> None:
        positions = np.arange(len(changer.rho)) - changer.neutral
        rows = by_row(positions, 1 / changer.rho, changer.alpha_deg + 0.0, *changer.factors.T)
        self.windings[number] = replace(
            self.windings[number],
            tap_table=tuple(el.TapStep(*row) for row in rows),
            table_position=int(positions[changer.now]),
        )
        if changer.solved is not None:
            self.solved[number + 1] = float(positions[changer.solved])


def _equal_steps(turns: Floats, now: int) -> Floats | None:
    """The ratios if they are evenly spaced. PSS/E's present ratio may lie between two of them."""
    is_between = 0 < now < len(turns) - 1 and len(turns) > 3
    for grid in (turns, np.delete(turns, now))[: 1 + is_between]:
        even = np.linspace(grid[0], grid[-1], len(grid))
        if abs(grid - even).max() < _ROUNDING < abs(grid[-1] - grid[0]):
            return grid
    return None


def _is_constant(factors: Floats, value: complex) -> bool:
    """Whether the two columns of factors leave the two parts of `value` the same at every step."""
    varies = np.ptp(factors, axis=0) > _ROUNDING
    return not (varies[0] and value.real) and not (varies[1] and value.imag)


def changers(grid: Grid, kind: str) -> dict[tuple[str, int], Changer]:
    """The `ratio` or `phase` changers, by their transformer's id and their leg from 0."""
    table, steps = grid[f"{kind}_tap_changers"], grid[f"{kind}_tap_changer_steps"]
    if not len(table):
        return {}
    owners = pd.DataFrame({"id": steps.index.get_level_values(0), "side": steps["side"].to_numpy()})
    rows_of = owners.groupby(["id", "side"]).indices
    rho, position = numbers(steps, "rho"), steps.index.get_level_values(1).to_numpy()
    alpha = numbers(steps, "alpha") if kind == "phase" else np.zeros(len(steps))
    factors = 1 + steps[["r", "x", "g", "b"]].to_numpy(float) / 100
    states = (
        table[name].to_numpy(float, na_value=np.nan) for name in ("tap", "solved_tap_position")
    )
    found = {}
    for name, side, tap, solved in zip(table.index, table["side"], *states, strict=True):
        rows = np.asarray(rows_of[name, side])
        place = {at: k for k, at in enumerate(position[rows].tolist())}
        changer = Changer(rho[rows], alpha[rows], factors[rows], 0, place.get(solved))
        found[name, SIDES[side]] = replace(changer, now=place.get(tap, changer.neutral))
    return found
