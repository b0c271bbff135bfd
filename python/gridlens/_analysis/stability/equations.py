"""The power-flow equations through a solved state, with the loading as one more unknown.

A *point* is a real vector: the passive matrix's variables as pairs, the Q that each voltage control
draws, and last the loading. The equations are the passive matrix's, then one for each control.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from gridlens._analysis.stability.passive import real_form
from gridlens._analysis.stability.state import Solved, State
from gridlens._arrays import Complexes, Flags, Floats, Ints
from gridlens._errors import shortlist

_NEAR_LIMIT = 0.02  # of its range: an estimated Q this close to a limit is at it
_ON_LIMIT = 1e-7  # per unit, for a power flow


@dataclass(frozen=True)
class ControlModes:
    """What each voltage control does. Its Q is as a load draws it, so `lowest` is full output."""

    side: Ints  # 0 holds `target`, -1 is at `lowest` and 1 at `highest`
    target: Floats
    lowest: Floats
    highest: Floats

    def margin(self, q: Floats, magnitude: Floats) -> Floats:
        """How far each control is from meeting a limit, or from leaving the one it is at."""
        to_limit = np.minimum(q - self.lowest, self.highest - q)
        has_range = self.lowest < self.highest
        to_target = np.where(has_range, self.side * (magnitude - self.target), np.inf)
        return np.where(self.side == 0, to_limit, to_target)

    def switched(self, which: Flags, q: Floats, magnitude: Floats) -> "ControlModes":
        """Switches these controls. A limit or target moves to the point, which stays a solution."""
        meeting, leaving = which & (self.side == 0), which & (self.side != 0)
        nearer = np.where(q - self.lowest < self.highest - q, -1, 1)
        side = np.where(meeting, nearer, np.where(leaving, 0, self.side))
        fixed = meeting & (self.lowest == self.highest)
        return ControlModes(
            side,
            np.where(leaving, magnitude, self.target),
            np.where(meeting & (side < 0) | fixed, q, self.lowest),
            np.where(meeting & (side > 0) | fixed, q, self.highest),
        )


class Equations:
    """Each injection draws a constant power, which changes by `growth` for each unit of loading."""

    def __init__(
        self, solved: Solved, reactive_limits: bool, growth: Complexes | None = None
    ) -> None:
        self.solved, passive, controls = solved, solved.passive, solved.controls
        self._width, count = 2 * passive.size, len(controls.first_phase)
        self.size = self._width + count + 1
        self._first = np.searchsorted(solved.load_phases, controls.first_phase)
        self._controlled = solved.incidence[self._first]
        self._growth = np.zeros(len(solved.pairs), complex) if growth is None else growth.copy()
        self._growth.imag[solved.holding] = 0
        self._passive = real_form(passive.matrix).tocoo()
        self._passive.eliminate_zeros()
        self._places = passive.place[solved.pairs]
        self.start, self._power = self.split(solved.state)
        self._offset = solved.mismatch(solved.state)  # above all, the sources' own voltages
        self._tolerance = np.full(self.size - 1, 1e-11)
        self._tolerance[: self._width] += 1e-14 * np.repeat(abs(passive.matrix).sum(axis=1), 2)

        q, magnitude = self.controls_at(self.start)
        unbounded = np.full(count, np.inf)
        self.holding = ControlModes(
            np.zeros(count, dtype=np.int64), magnitude, -unbounded, unbounded
        )
        self.warnings = solved.warnings()
        if reactive_limits:
            self._apply_limits(q, magnitude)

    def split(self, state: State) -> tuple[Floats, Complexes]:
        """A state's point, and its injections' powers without the controls' Q."""
        solved, power = self.solved, state.power.copy()
        q = np.bincount(solved.controls.group, power.imag[solved.holding], len(self._first))
        power.imag[solved.holding] = 0
        return np.concatenate([state.variables.view(float), q, [1.0]]), power

    def _apply_limits(self, q: Floats, magnitude: Floats) -> None:
        controls = self.solved.controls
        limits = np.array([controls.lowest, controls.highest], dtype=float)
        (lowest, highest), near = limits, np.full(len(q), _ON_LIMIT)
        if not self.solved.result.measurements.empty:
            near += _NEAR_LIMIT * np.ptp(np.nan_to_num(limits, posinf=0, neginf=0), axis=0)
        beyond = (q < lowest - near) | (q > highest + near)
        if beyond.any():
            self.warnings.append(
                f"beyond a reactive limit already, and kept at that output: "
                f"{shortlist(self.generators(beyond))}."
            )
        reached = (q <= lowest + near) | (q >= highest - near)
        holding = ControlModes(self.holding.side, magnitude, lowest, highest)
        holding = holding.switched(reached, q, magnitude)
        # One at a limit takes up control again at its set point, if that is still ahead of it.
        ahead = holding.side * (magnitude - controls.target) > 0
        self.holding = replace(holding, target=np.where(ahead, controls.target, magnitude))

    def generators(self, chosen: Flags) -> list[str]:
        """The elements that make up these controls."""
        circuit, controls = self.solved.passive.circuit, self.solved.controls
        elements = np.unique(
            circuit.load_phases.element[controls.load_phases[chosen[controls.group]]]
        )
        return list(circuit.element_names[elements])

    def variables(self, point: Floats) -> Complexes:
        return point[: self._width].view(complex)

    def controls_at(self, point: Floats) -> tuple[Floats, Floats]:
        """Each control's Q, and the voltage across it."""
        return point[self._width : -1], np.abs(self._controlled @ self.variables(point))

    def _powers(self, point: Floats, base: Complexes) -> Complexes:
        power: Complexes = base + (point[-1] - 1) * self._growth
        power.imag[self._first] = point[self._width : -1]
        return power

    def residual(self, point: Floats, holding: ControlModes) -> tuple[Floats, float]:
        """The residual, and its largest entry as a multiple of what rounding allows there."""
        state = State(self.variables(point), self._powers(point, self._power))
        q, magnitude = self.controls_at(point)
        limit = np.where(holding.side < 0, holding.lowest, holding.highest)
        residual = np.append(
            (self.solved.mismatch(state) - self._offset).view(float),
            np.where(holding.side == 0, magnitude - holding.target, q - limit),
        )
        return residual, float(np.abs(residual / self._tolerance).max())

    def jacobian(
        self, point: Floats, holding: ControlModes, fixed: int, power: Complexes | None = None
    ) -> sparse.csc_array:
        """The Jacobian, made square by a last row that holds the entry `fixed` of a point."""
        across = self.solved.incidence @ self.variables(point)
        slope = -np.conj(self._powers(point, self._power if power is None else power) / across**2)
        last, passive = self.size - 1, self._passive
        own = self._width + np.arange(len(self._first))
        held, at = holding.side == 0, across[self._first]
        parts = [(passive.row, passive.col, passive.data), ([last], [fixed], [1.0])]
        parts.append((own[~held], own[~held], np.ones((~held).sum())))

        def add(pair: Ints, other: Ints, values: Complexes, transposed: bool = False) -> None:
            """A complex column `other` in the rows of the variable `pair`, or such a row."""
            kept = (pair >= 0) & (other >= 0) & (values != 0)
            for part, numbers in enumerate((values[kept].real, values[kept].imag)):
                row, column = 2 * pair[kept] + part, other[kept]
                parts.append((column, row, numbers) if transposed else (row, column, numbers))

        sides = list(zip((1, -1), self._places.T, strict=True))
        for sign, place in sides:
            for other_sign, other in sides:  # a current follows the conjugate of its voltage
                add(place, 2 * other, sign * other_sign * slope)
                add(place, 2 * other + 1, -1j * sign * other_sign * slope)
            add(place, np.full_like(place, last), sign * np.conj(self._growth / across))
            add(place[self._first], own, sign * np.conj(1j / at))
            add(place[self._first], own, sign * held * at / np.abs(at), transposed=True)
        rows, columns, values = (np.concatenate(each) for each in zip(*parts, strict=True))
        return sparse.csc_array((values, (rows, columns)), shape=(self.size, self.size))


def factorize(jacobian: sparse.csc_array) -> SuperLU:
    """Raises RuntimeError if it is singular. Supernodes only slow a matrix as sparse as this."""
    return splu(jacobian, diag_pivot_thresh=0.1, relax=1, panel_size=1)
