"""Modal analysis of the reduced Q-V Jacobian."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from gridlens._analysis.stability.case import Case, case_format
from gridlens._analysis.stability.reduced import Reduced
from gridlens._analysis.stability.state import NO_VOLTAGE, Balancer, Solved, State
from gridlens._arguments import generator, require_count
from gridlens._arrays import Complexes, Floats, Ints
from gridlens._errors import InputError, shortlist, warn
from gridlens._estimation.result import Result, estimate_of
from gridlens._network.circuit import NO_NODE
from gridlens._pickles import Pickled, register
from gridlens._progress import progress_bar

_CRITICAL = 0.5  # of the largest participation
_SHIFT = 0.01  # at the nose, of the smallest eigenvalue at the present load


class Modes(Pickled):
    """The weakest modes of a state, of which the first is the critical one."""

    def __init__(self, case: Case, count: int) -> None:
        self._case, equations = case, case.equations
        require_count("modes", count, 1)
        values, factors = self._smallest(count)
        self.eigenvalues = values if values.imag.any() else values.real
        """In per unit on the network's base, smallest in size first. Complex only if one is."""
        names = case.probes.names().iloc[self._pq].reset_index(drop=True)
        columns = pd.DataFrame(factors, columns=[f"mode_{k + 1}" for k in range(len(values))])
        self.factors = pd.concat([names, columns], axis=1)
        """Participation factors by bus and phase. Each mode has a column, which sums to one."""
        self.limited_generators = equations.generators(case.examined.holding.side != 0)
        """The generators at a reactive limit, whose buses count as load buses."""
        self.warnings = list(equations.warnings)
        """Reasons not to trust these modes. Empty if none was found."""

    @cached_property
    def _pq(self) -> Ints:
        """The probes that are fed, and hold no voltage."""
        solved, probes, at = self._case.solved, self._case.probes, self._case.examined
        sources = solved.passive.circuit.load_nodes[solved.passive.ideal_source, 0]
        held = probes.among(solved.controls.nodes[at.holding.side == 0])
        held |= np.isin(probes.pairs, np.append(sources, NO_NODE)).all(axis=1)
        fed = probes.magnitudes(self._case.equations.variables(at.point)) > NO_VOLTAGE
        return np.flatnonzero(~held & fed)

    def _smallest(self, count: int) -> tuple[Complexes, Floats]:
        equations = self._case.equations
        if len(self._pq):
            values, factors = self._reduced(equations.start).modes(1 if self._at_nose else count)
        if not (len(self._pq) and len(values)):
            raise InputError("every bus holds its voltage, so the network has no Q-V modes")
        if self._at_nose:
            shift = _SHIFT * abs(values[0])
            return self._reduced(self._case.examined.point, shift=shift).modes(count)
        return values, factors

    @property
    def _at_nose(self) -> bool:
        return self._case.pickup is not None

    def _reduced(
        self, point: Floats, power: Complexes | None = None, shift: float = 0.0
    ) -> Reduced:
        """The reduced Jacobian, made afresh since SuperLU's factors are too large to keep."""
        parts = self._case.equations, self._case.probes, self._pq
        return Reduced(*parts, point, self._case.examined.holding, power, shift)

    @cached_property
    def participation(self) -> "pd.Series[float]":
        """Each bus's factor in the critical mode, summed over its phases, largest first."""
        by_bus = self.factors.groupby("bus", sort=False)["mode_1"].sum()
        return by_bus.sort_values(ascending=False, kind="stable").rename("participation")

    @property
    def critical_buses(self) -> list[str]:
        """The buses whose participation is at least half of the largest, largest first."""
        factors = self.participation
        return list(factors.index[factors >= _CRITICAL * factors.iloc[0]])

    def sensitivities(self, buses: Iterable[str | int] | None = None) -> pd.DataFrame:
        """The rise in each voltage for reactive power put in at the same place.

        The columns are bus, phase and vq_pu_per_mvar. Each row costs a solve, so on a large network
        name the `buses`. A bus that holds its voltage has zero, and a dead one has no row.
        """
        probes = self._case.probes
        wanted = probes.at(buses, probes.bus)
        rise, chosen = np.zeros(len(wanted)), np.flatnonzero(wanted[self._pq])
        rise[self._pq[chosen]] = self._reduced(self._case.examined.point).diagonal(chosen)
        base_mva = self._case.solved.passive.circuit.model.base_mva
        return probes.names().assign(vq_pu_per_mvar=rise / base_mva)[wanted].reset_index(drop=True)

    def intervals(
        self, samples: int = 200, *, seed: int = 0, confidence: float = 0.95
    ) -> pd.DataFrame:
        """How far the readings' noise moves each bus's participation.

        The columns are bus, participation, lower, upper and sigma. Each sample disturbs every
        reading by its sigma, moves the estimate by its linear response, and finds the critical mode
        there. Generators keep the roles that they have here.
        """
        require_count("samples", samples, 2)
        if not (isinstance(confidence, Real) and 0 < float(confidence) < 1):
            raise InputError(f"confidence must be between 0 and 1, not {confidence!r}")
        equations, factors = self._case.equations, self.participation
        if self._at_nose:
            raise InputError("there are intervals at the estimate, and not at the nose")
        row = factors.index.get_indexer(pd.Index(self._case.probes.names()["bus"].iloc[self._pq]))
        drawn = []
        with progress_bar("sampling", "samples", samples) as bar:
            for state in _sampled_states(equations.solved, samples, generator(seed)):
                reduced = self._reduced(*equations.split(state))
                drawn.append(np.bincount(row, reduced.modes(1)[1][:, 0], len(factors)))
                bar.update()
        lower, upper = np.quantile(drawn, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
        sigma = np.std(drawn, axis=0, ddof=1)
        return factors.reset_index().assign(lower=lower, upper=upper, sigma=sigma)

    def summary(self) -> str:
        """A few lines for a person: the eigenvalues, the critical buses and any warnings."""
        values = (f"{value if value.imag else value.real:.4g}" for value in self.eigenvalues)
        lines = [
            f"smallest eigenvalues: {shortlist(values)} pu",
            f"critical buses: {shortlist(self.critical_buses)}",
        ]
        if self.limited_generators:
            lines.append(f"at a reactive limit: {shortlist(self.limited_generators)}")
        return "\n".join([*lines, *(f"warning: {text}" for text in self.warnings)])

    def __repr__(self) -> str:
        return self.summary()


_ANSWERS = {np.ndarray: "eigenvalues", list: "limited_generators warnings", pd.DataFrame: "factors"}
register(Modes, case_format("modal analysis", 1, _ANSWERS))


def _sampled_states(solved: Solved, samples: int, random: np.random.Generator) -> Iterator[State]:
    """States drawn from an estimate's distribution."""
    fit, state, nodes = estimate_of(solved.result, "intervals"), solved.state, solved.passive.nodes
    sigmas = np.append(fit.sigmas, (fit.snapshot.upper - fit.snapshot.lower) / 8**0.5)
    sigmas = np.nan_to_num(sigmas, posinf=0)
    with fit.linearized() as model:
        moves = [model.respond(sigmas * random.normal(size=len(sigmas)))[0] for _ in range(samples)]
    balancer = Balancer(solved, state, np.ones(2 * len(state.power), dtype=bool))
    for move in moves:
        yield balancer.balanced(state.variables[: len(nodes)] + move[nodes])


def modal_analysis(result: Result, modes: int = 5, *, reactive_limits: bool = False) -> Modes:
    """The smallest `modes` of the reduced Q-V Jacobian at an estimate or a power flow.

    Loads keep their powers, and generators with a set point their voltages. With `reactive_limits`,
    one that is at a limit counts as a load. Each of the answer's `warnings` is also issued as a
    GridlensWarning.
    """
    found = Modes(Case(result, bool(reactive_limits)), modes)
    for mode in np.flatnonzero(found.eigenvalues.real < 0)[:1]:
        bus = found.factors.nlargest(1, f"mode_{mode + 1}")["bus"].item()
        found.warnings.append(
            f"mode {mode + 1}, led by bus {bus}, has a negative eigenvalue: the state is past the "
            "nose, unless a series capacitor or other negative reactance is there."
        )
    warn(*found.warnings)
    return found
