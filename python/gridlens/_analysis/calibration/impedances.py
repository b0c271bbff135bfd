"""Lines whose impedance is not that of their record.

Either all lengths and cable types are a little off, or a few are far off. For the first, each type
and each line has a *factor* with a normal prior. For the second, each is a hypothesis.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import ndtr

from gridlens._analysis.calibration.effects import Effects, Sizes, memberships
from gridlens._analysis.calibration.hypotheses import (
    Claim,
    Finding,
    Offer,
    Uncertainty,
    cost_of_one_in,
)
from gridlens._analysis.calibration.ratios import places_of
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._arrays import Complexes, Floats, Ints
from gridlens._engine.disturbances import At, Wanted
from gridlens._engine.sensitivity import lines_and_transformers
from gridlens._estimation.model_errors import COMMON_LENGTH_SIGMA, OWN_LENGTH_SIGMA
from gridlens._network import elements as el
from gridlens._network.circuit import Circuit
from gridlens._network.edits import lengthened
from gridlens._network.model import Model

UNTYPED = "lines"
_SPREAD = 0.7  # of the logarithm of a factor that is far off
_LEAST, _FURTHEST = 0.03, 3.0  # logarithms
_SHORTEST, _LONGEST = 0.6, 2.0  # how far one step may shorten and lengthen a line, as shares of it
_CHARGING = 0.004  # of the rated load: with more, a factor's effect on the charging counts too
_SMALL_LOSS, _MOST_LOSSY = 0.01, 500  # a share of the load, and a count of lines
_GUESSED = 0.1  # the sigma of a current, as a share of it
_SURE = 3.0  # in sigmas: a factor that is further from 1 is a finding


@dataclass(frozen=True)
class Prior:
    of_types: float
    of_lines: float
    cost: float


PRIORS = (
    Prior(0, 0, 0),
    Prior(COMMON_LENGTH_SIGMA, OWN_LENGTH_SIGMA, 12),
    Prior(COMMON_LENGTH_SIGMA / 3, OWN_LENGTH_SIGMA / 3, 18),
    Prior(COMMON_LENGTH_SIGMA, COMMON_LENGTH_SIGMA, 18),
)


class Impedances:
    """The hypotheses are the cable types, and then the lines."""

    most = 50

    def __init__(self, circuit: Circuit) -> None:
        self._elements = lines_and_transformers(circuit)[0]
        self._names: list[str] = circuit.element_names[self._elements].tolist()
        records = [circuit.model.find(name) for name in self._names]
        self._records = [r for r in records if isinstance(r, el.Line | el.PiBranch)]
        types = [(isinstance(r, el.Line) and r.cable_type) or UNTYPED for r in records]
        self._type, names = pd.factorize(np.array(types, dtype=object))
        self._types: list[str] = names.tolist()
        self.type_count = len(names)
        count, each = self.type_count + len(records), np.arange(len(records))
        member, group = np.tile(each, 2), np.append(self._type, self.type_count + each)
        self._shares = memberships(member, group, (len(records), count))
        stamps, loads = circuit.stamps, circuit.load_phases
        of_line = np.isin(stamps.terminal_element[stamps.shunt_row], self._elements)
        charging = abs(
            stamps.shunt_value[of_line & (stamps.shunt_row == stamps.shunt_column)].sum()
        )
        self._charged = bool(charging > _CHARGING * np.abs(loads.power).sum())
        self._lossy = np.zeros(len(records), dtype=bool)
        self.guessed = np.zeros(len(records), dtype=bool)
        self.usual = np.zeros(count)
        """The logarithms of the factors with a normal prior."""
        self.believed: dict[int, float] = {}

    def spreads(self, prior: Prior, factors: Ints) -> Floats:
        return np.where(factors < self.type_count, prior.of_types, prior.of_lines)

    def logarithms(self) -> Floats:
        """Of each line's whole factor."""
        return np.asarray(self._shares @ self.amounts())

    def edit(self, model: Model) -> None:
        logarithms = self.logarithms()
        for k in np.flatnonzero(logarithms).tolist():
            element = model.elements[key := self._names[k].lower()]
            assert isinstance(element, el.Line | el.PiBranch)
            model.elements[key] = lengthened(element, np.exp(logarithms[k]))

    def leave_guessed(self, sweep: Sweep) -> None:
        """Leaves alone each line whose current is a guess, which a wrong factor could make fit."""
        element = sweep.circuit.stamps.terminal_element
        squares, variances = (
            np.bincount(element, np.nan_to_num(x[: len(element)]))[self._elements]
            for x in sweep.covariance.terminal_currents()
        )
        self.guessed = variances > _GUESSED**2 * squares
        self._shares = csr_array(self._shares * ~self.guessed[:, None])
        self._shares.eliminate_zeros()

    def find_lossy(self, sweep: Sweep) -> None:
        """All but the lines whose losses add up to next to nothing."""
        element, (at_terminals, at_loads) = (
            sweep.circuit.stamps.terminal_element,
            sweep.covariance.powers(),
        )
        sums = (
            np.bincount(element, x[: len(element)]) for x in (at_terminals.real, at_terminals.imag)
        )
        losses = np.nan_to_num(np.hypot(*sums))[self._elements]
        order = np.argsort(losses)
        lossy = order[np.cumsum(losses[order]) > _SMALL_LOSS * np.nansum(np.abs(at_loads)) / 2]
        self._lossy[lossy[-_MOST_LOSSY:]] = True

    def parameters(self) -> Ints:
        return self._elements

    def wanted(self, circuit: Circuit) -> Wanted:
        terminals = circuit.stamps.entry_terminal[self._ends(circuit)].astype(np.int64)
        return Wanted(self._places(circuit)[0], terminals)

    def offer(self, sweep: Sweep) -> Offer:
        (places, owner), count = self._places(sweep.circuit), len(self.usual)
        is_type = np.arange(count) < self.type_count
        sizes = sweep.derivatives(places)
        self._add_losses(sweep, places, sizes)
        return Offer(
            Effects(places, sizes, self._shares[owner]),
            cost=np.where(is_type, cost_of_one_in(self.type_count), cost_of_one_in(count)),
            target=np.arange(count),
            spread=_SPREAD,
            least=_LEAST,
            believed=self.believed,
        )

    def growth(self, changes: Floats) -> csr_array:
        """The effects of the factors after these changes, as sums of their effects before."""
        first, each = self.type_count, np.arange(len(changes))
        of_type = np.exp(changes[self._type])
        whole = np.append(np.exp(changes[:first]), of_type * np.exp(changes[first:]))
        sizes = np.append(whole, whole[first:] - of_type)
        return csr_array((sizes, (np.append(each, each[first:]), np.append(each, self._type))))

    def adopt(self, chosen: dict[int, float]) -> None:
        self.believed = {k: float(np.clip(x, -_FURTHEST, _FURTHEST)) for k, x in chosen.items()}

    def take_usual(self, factors: Ints, logarithms: Floats) -> None:
        self.usual = np.zeros(len(self.usual))
        self.usual[factors] = np.clip(logarithms, -_FURTHEST, _FURTHEST)

    def trusted_share(self, changes: Floats) -> float:
        """How much of a linear step in the factors may be taken."""
        whole = self._shares @ changes
        return 1 / max(1, -whole.min(initial=0) / _SHORTEST, whole.max(initial=0) / _LONGEST)

    def match_lines(self, factors: Ints, before: Floats, changes: Floats) -> None:
        """A step's changes add up, but factors multiply. A line's own takes the difference."""
        own = factors[factors >= self.type_count]
        wanted = self._shares @ before + np.log1p(self._shares @ changes)
        self.usual[own] += (wanted - self.logarithms())[own - self.type_count]

    def mean_change(self, effects: Effects, before: Floats) -> Complexes:
        """Of the disturbances, since the factors were as `before`."""
        growth = np.expm1(effects.shares @ (self.amounts() - before))
        return np.asarray(effects.sizes.mean(axis=0) * growth)

    def describe(self, hypothesis: int) -> str:
        return f"the impedance of {(self._types + self._names)[hypothesis]}"

    def claims(self, sweep: Sweep, uncertainty: Uncertainty) -> Iterator[Claim]:
        """A line is named only where it differs from its type, and then by its whole factor."""
        amounts, first = self.amounts(), self.type_count
        believed = np.isin(np.arange(len(amounts)), list(self.believed))
        tried = np.flatnonzero((np.abs(amounts) > _LEAST) | believed)
        alone = memberships(tried, np.arange(len(tried)), (len(amounts), len(tried)))
        apart = np.abs(amounts[tried]) / np.sqrt(np.fmax(uncertainty.of_impedances(alone), 1e-30))
        kept = np.flatnonzero((apart > _SURE) | believed[tried])
        tried, apart, line = tried[kept], apart[kept], np.flatnonzero(tried[kept] >= first)
        types = memberships(self._type[tried[line] - first], line, (len(amounts), len(tried)))
        whole = csr_array(alone[:, kept] + types)
        sizes, sigmas = amounts @ whole, np.sqrt(np.fmax(uncertainty.of_impedances(whole), 1e-30))
        apart = np.minimum(apart, np.abs(sizes) / sigmas)
        for k in np.flatnonzero((apart > _SURE) | believed[tried]).tolist():
            sure = None if believed[tried[k]] else float(2 * ndtr(apart[k]) - 1)
            yield Claim(int(tried[k]), [self._finding(tried[k], np.exp(sizes[k]), sigmas[k])], sure)

    def _finding(self, hypothesis: int, factor: float, sigma: float) -> Finding:
        what = name = (self._types + self._names)[hypothesis]
        lines = [hypothesis - self.type_count]
        if hypothesis < self.type_count:
            lines = np.flatnonzero((self._type == hypothesis) & ~self.guessed).tolist()
            what = f"the {len(lines)} lines" if len(lines) > 1 else "the line"
            what += " of no stated type" if name == UNTYPED else f" of {name}"
        longest = max((self._records[k] for k in lines), key=_impedance)
        sentence = f"The voltage drop along {what} is {factor:.2f} times what is recorded"
        return Finding("impedance", name, longest.to_bus, 1.0, factor, sentence, factor * sigma)

    def amounts(self) -> Floats:
        amounts = self.usual.copy()
        amounts[list(self.believed)] += list(self.believed.values())
        return amounts

    def _ends(self, circuit: Circuit) -> Ints:
        """The entry of N at the second end of each phase conductor whose loss counts."""
        stamps, terminal = circuit.stamps, circuit.stamps.entry_terminal
        at_phase = np.isin(circuit.terminal_node[terminal], np.flatnonzero(circuit.live_phases))
        lossy = np.isin(stamps.terminal_element[terminal], self._elements[self._lossy])
        return np.flatnonzero(lossy & at_phase & (stamps.terminal_number[terminal] == 2))

    def _add_losses(self, sweep: Sweep, places: Ints, sizes: Sizes) -> None:
        """In the covariance, a series voltage has the loss of the typical snapshot's current.

        The rest of its loss is made a current at the line's end.
        """
        circuit, entries = sweep.circuit, self._ends(sweep.circuit)
        stamps = circuit.stamps
        terminals = stamps.entry_terminal[entries].astype(np.int64)
        series, ends = (
            np.asarray(pd.Index(places).get_indexer(pd.Index(x)))
            for x in (At.BRANCH.of(stamps.entry_branch[entries]), At.TERMINAL.of(terminals))
        )
        voltages = sweep.tables.voltages[:, circuit.terminal_node[terminals]].astype(np.complex64)
        voltages[np.abs(voltages) < 0.1] = 1
        weights = stamps.entry_weight[entries].astype(np.complex64)
        admittances = np.conj(sweep.terminal_powers(terminals) / (weights * voltages**2))
        excess = admittances[sweep.typical] - admittances
        sizes[:, ends] += excess * sizes[:, series].conj()

    def _places(self, circuit: Circuit) -> tuple[Ints, Ints]:
        terminals = np.full(len(circuit.terminal_node), self._charged)
        terminals[circuit.stamps.entry_terminal[self._ends(circuit)]] = True
        return places_of(circuit, self._elements, terminals)


def _impedance(branch: el.Line | el.PiBranch) -> float:
    return abs(branch.z_ohm[0] if isinstance(branch, el.Line) else branch.z_pu)
