"""Load that no meter reads and no record shows, such as a bypassed meter's.

Each is a further load with a very wide guess, so its power in every snapshot is estimated. Its
place is then sought by moving that series.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from gridlens._analysis.calibration.effects import Effects, column_dots, memberships, side_by_side
from gridlens._analysis.calibration.hypotheses import Claim, Finding, Offer, Uncertainty
from gridlens._analysis.calibration.series import MeterSeries
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._arrays import Complexes, Flags, Floats, Ints
from gridlens._engine.disturbances import At, Wanted
from gridlens._measurements.kinds import Kind, kind_numbers
from gridlens._measurements.readings import Part
from gridlens._measurements.rows import make_table
from gridlens._measurements.table import Table
from gridlens._network import elements as el
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._network.model import Model
from gridlens._network.phases import GROUND, NEUTRAL, load_phase_labels

_WIDE = 5.0  # the least sigma of the guess, over the power's own root mean square
_AT_A_BUS = 10.0  # the cost of a place where no customer is recorded
_CLEAR = 4.0  # in sigmas of one snapshot: more than the meters' constant errors can hide
_ALIKE = 0.9  # a correlation
_FEW_GAINS = 3
_NAME = "load.(unmetered {})"


def _unsteady(count: int) -> float:
    """The variance of so many normalized residuals that is more than noise."""
    return float(1 + max(1, 8 * np.sqrt(2 / count)))


def looks_like_load(powers: Floats, sigmas: Floats, *, beside_guesses: bool) -> Flags:
    """By column: whether the estimates are seldom below zero, and well above it or unsteady."""
    sizes = powers / sigmas
    mean, spread = sizes.mean(axis=0), sizes.std(axis=0)
    unsteady = spread**2 > _unsteady(len(sizes))
    clear = (mean > _CLEAR) | (unsteady & (mean > 0.4 * spread) & (not beside_guesses))
    found = np.flatnonzero(clear)
    clear[found] = np.quantile(sizes[:, found], 0.05, axis=0) > -_CLEAR
    return np.asarray(clear)


@dataclass
class Draw:
    place: int  # among the load phases and then the conductors
    mean: complex  # in kVA
    size: float
    alike: Ints  # the loads' meters whose residuals gave about the same series
    early: bool  # it was put on trial before any gain was fitted


class UnmeteredLoads:
    """With P places, hypothesis P k + n moves draw k to place n."""

    most = 120

    def __init__(self, circuit: Circuit, series: MeterSeries) -> None:
        self._series, self.draws = series, list[Draw]()
        self._rough = series.guesses.are_rough
        loads, names = circuit.load_phases, circuit.element_names[circuit.load_phases.element]
        is_load = np.char.startswith(np.char.lower(names.astype(str)), "load.") & circuit.load_live
        self._loads = np.flatnonzero(is_load)
        nodes = np.flatnonzero(circuit.live_phases)
        self._names = np.append(
            names[self._loads], "bus." + circuit.bus_names[circuit.node_bus[nodes]]
        )
        self._bus_names = circuit.bus_names
        self._bus = np.append(loads.bus[self._loads], circuit.node_bus[nodes])
        neutral = circuit.find_nodes(circuit.node_bus[nodes], np.full(len(nodes), NEUTRAL))
        back = np.where((neutral != NO_NODE) & circuit.live[neutral], NEUTRAL, GROUND)
        self._of_buses = np.column_stack([circuit.node_conductor[nodes], back])
        self._conductors = np.vstack([loads.conductors[self._loads], self._of_buses])

        readings, rows = series.readings, series.guesses.load_readings
        self._readings = rows[(readings.part[rows] == Part.REAL) & series.checked[rows]]
        self._place = np.searchsorted(
            self._loads, readings.items[readings.item_start[self._readings]]
        )
        self._flows = np.flatnonzero(series.meters.each(Kind.is_p_or_q) & series.checked)
        self._untried = np.ones(len(self._readings), dtype=bool)

    def suspect(self, sweep: Sweep, *, before_gains: bool) -> bool:
        """Puts a draw on trial at the load whose meter would best explain the residuals.

        `before_gains` have been fitted, it must also be unlike what wrong gains would give.
        """
        weight = sweep.covariance.score_variances[self._readings]
        number = np.flatnonzero(self._untried & (weight * sweep.variances[self._readings] > 1e-12))
        rows, weight = self._readings[number], weight[number]
        scores = sweep.tables.reading_scores[:, rows] + (
            0 if before_gains else sweep.offset_scores[rows]
        )
        powers = -scores[sweep.converged] / weight
        likely = looks_like_load(powers, weight**-0.5, beside_guesses=self._rough)
        if not likely.any():
            return False
        energy = column_dots(powers, powers)
        best = int(np.argmax(energy * weight * likely))
        if before_gains and self._looks_like_gains(sweep, powers[:, best], weight[best] ** -0.5):
            return False
        alike = number[np.abs(powers[:, best] @ powers) > _ALIKE * np.sqrt(energy * energy[best])]
        kw = powers[:, best] * sweep.scale[rows[best]] * sweep.circuit.bases.kva
        place, size = int(self._place[number[best]]), float(np.sqrt(kw @ kw / len(kw)))
        self.draws.append(Draw(place, complex(kw.mean()), size, alike, before_gains))
        return True

    def resize(self, sweep: Sweep) -> None:
        """A size leaves out the noise, which would widen the guess and so grow without end."""
        for k, draw in enumerate(self.draws):
            power, sigma = self._estimates(sweep, k, offset=True)
            square = np.mean(np.abs(power) ** 2) - 2 * sigma**2
            draw.mean, draw.size = power.mean(), np.sqrt(max(square, min(sigma, draw.size) ** 2))

    def drop_false(self, sweep: Sweep) -> bool:
        """Drops the first draw that looks like no load, and says whether there was one."""
        for k, draw in enumerate(self.draws):
            power, sigma = self._estimates(sweep, k)
            sigmas = np.array([sigma])
            is_load = looks_like_load(power.real[:, None], sigmas, beside_guesses=self._rough)[0]
            if not is_load or (draw.early and self._looks_like_gains(sweep, power.real, sigma)):
                self._untried[draw.alike] &= draw.early
                del self.draws[k]
                return True
        return False

    def _looks_like_gains(self, sweep: Sweep, power: Floats, sigma: float) -> bool:
        """Whether a few of the metered powers, each times a factor, add up to this one."""
        flows = sweep.filled(self._flows)[sweep.converged]
        for _ in range(_FEW_GAINS):
            energy = np.fmax(column_dots(flows, flows), 1e-30)
            best = flows[:, k := np.argmax((power @ flows) ** 2 / energy)] / np.sqrt(energy[k])
            power, flows = power - best * (best @ power), flows - np.outer(best, best @ flows)
        return bool(np.mean(power**2) < _unsteady(len(power)) * sigma**2)

    def edit(self, model: Model) -> None:
        for k, draw in enumerate(self.draws):
            name, bus = _NAME.format(k), self._bus_names[self._bus[draw.place]]
            enters, leaves = self._conductors[draw.place].tolist()
            if draw.place < len(self._loads):
                load = model.find(self._names[draw.place])
                assert isinstance(load, el.Injection)
                enters, leaves = load.legs[0] if len(load.legs) == 1 else (enters, leaves)
            model.elements[name] = el.Injection(
                name, bus, ((enters, leaves),), (complex(draw.mean),)
            )

    def guesses(self) -> tuple[Table, Floats, Floats]:
        """The rows of each draw's P and Q, their values and their sigmas."""
        count = 2 * len(self.draws)
        names = np.array([_NAME.format(k // 2) for k in range(count)], dtype=object)
        none, kinds = np.zeros(count, np.int64), np.resize(kind_numbers(["p_kw", "q_kvar"]), count)
        table = make_table(None, names, none, kinds, names, none, np.full(count, "", dtype=object))
        means = np.array([draw.mean for draw in self.draws], dtype=complex)
        # So wide that the guesses of all snapshots together say little.
        wide = max(_WIDE, np.sqrt(len(self._series)))
        return table, means.view(float), wide * np.repeat([draw.size for draw in self.draws], 2)

    def wanted(self, circuit: Circuit) -> Wanted:
        return Wanted()

    def offer(self, sweep: Sweep) -> Offer:
        of_loads = sweep.circuit.load_phases.conductors[self._loads]  # which may have changed phase
        self._conductors = np.vstack([of_loads, self._of_buses])
        count = len(self._bus)
        nodes = sweep.circuit.find_nodes(self._bus[:, None], self._conductors)
        parts = [self._moves(sweep, k, nodes) for k in range(len(self.draws))]
        at_bus = _AT_A_BUS * (np.arange(count) >= len(self._loads))
        cost = [at_bus - at_bus[draw.place] for draw in self.draws]
        return Offer(
            side_by_side(parts), np.concatenate(cost), np.arange(count * len(parts)) // count
        )

    def adopt(self, chosen: dict[int, float]) -> None:
        for hypothesis in chosen:
            k, place = divmod(hypothesis, len(self._bus))
            self.draws[k].place = place

    def describe(self, hypothesis: int) -> str:
        return f"unmetered load at {self._names[hypothesis % len(self._bus)]}"

    def claims(self, sweep: Sweep, uncertainty: Uncertainty) -> Iterator[Claim]:
        hours, balanced = self._series.hours, sweep.circuit.model.balanced
        for k, draw in enumerate(self.draws):
            row, kw = self._row(sweep, k), self._estimates(sweep, k)[0].real.mean()
            name, bus = self._names[draw.place], self._bus_names[self._bus[draw.place]]
            (phase,) = load_phase_labels(*self._conductors[draw.place][:, None], balanced=balanced)
            where = f"at {name}" + f", on phase {phase}," * bool(phase)
            sentence = f"A mean of {kw:.3g} kW is drawn {where} that no meter there reads"
            sigma = hours * np.sqrt(uncertainty.of_mean(row))
            found = Finding("unmetered_load", name, bus, 0.0, hours * kw, sentence, sigma)
            yield Claim(k * len(self._bus) + draw.place, [found], place=len(At) * row + At.READING)

    def _row(self, sweep: Sweep, k: int) -> int:
        """Of a draw's P, which its Q follows."""
        return sweep.setting.reading_count + 2 * k

    def _estimates(self, sweep: Sweep, k: int, *, offset: bool = False) -> tuple[Complexes, float]:
        """A draw's kVA in each snapshot, and the sigma of its P in one.

        With the voltmeters `offset`, their means say nothing of it.
        """
        rows = self._row(sweep, k) + np.arange(2)
        power = sweep.estimates[:, rows] + (0 if offset else sweep.shifts_by_offsets(rows))
        sigma = float(np.sqrt(sweep.covariance.estimate_variances[rows[0]]))
        return np.asarray(power[sweep.converged] @ [1, 1j], dtype=complex), sigma

    def _moves(self, sweep: Sweep, k: int, nodes: Ints) -> Effects:
        row = self._row(sweep, k)
        power = sweep.estimates[:, row : row + 2] @ [1, 1j] / sweep.circuit.bases.kva
        voltages = sweep.across(*nodes.T)
        currents = np.conj(power[:, None] / np.where(np.abs(voltages) > 0.1, voltages, 1)).astype(
            np.complex64
        )
        place, end = np.nonzero(nodes != NO_NODE)
        sizes = currents[:, place] * (1 - 2 * end).astype(np.float32)
        here, count = np.flatnonzero(place == self.draws[k].place), len(nodes)
        there = memberships(np.arange(len(place)), place, (len(place), count))
        leaving = memberships(
            np.repeat(here, count), np.tile(np.arange(count), len(here)), there.shape
        )
        shares = csr_array(there - leaving)
        shares.eliminate_zeros()
        return Effects(At.NODE.of(nodes[place, end]), sizes, shares)
