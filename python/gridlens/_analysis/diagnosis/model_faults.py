"""Faults in the model that have a size: a load that it lacks, and a wrong impedance."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from gridlens._analysis.diagnosis.hypotheses import BaseCase, Faults
from gridlens._analysis.diagnosis.linearization import whitened
from gridlens._analysis.diagnosis.rounds import HypothesisTest
from gridlens._arrays import Floats
from gridlens._engine.sensitivity import sensitivity_to
from gridlens._estimation.fit import EstimateFit
from gridlens._network import elements as el

ALL_LINES = "all lines"
FACTORS = (0.1, 10.0)  # the range of a wrong impedance's factor
_USUAL, _USUAL_COMMON = 4.0, 2.0  # the largest usual factor of one element, and of all lines
_MOST_FITS = 6
_FITTED = 0.25  # a step that would take less than this off the objective is not taken


@dataclass(frozen=True)
class ModelFault:
    element: str
    surcharge: float = field(compare=False)
    """What an unlikely size adds to its cost."""
    alike: tuple[str, ...] = field(compare=False)
    """The places where the same kind of fault would fit about as well."""


@dataclass(frozen=True)
class UnmeteredLoad(ModelFault):
    """A load with no reading, so that the estimate finds its power."""

    bus: str
    phases: el.Pairs

    @property
    def name(self) -> str:
        conductors = "".join(f".{enters}{leaves}" for enters, leaves in self.phases)
        return f"load.unmetered@{self.bus}{conductors}"

    def kva_in(self, fit: EstimateFit) -> complex:
        circuit = fit.circuit
        own = circuit.load_phases.element == circuit.bases.element_number[self.name.lower()]
        return complex(circuit.bases.kva * fit.solution.load_powers()[np.flatnonzero(own)].sum())

    def correct(self, base_case: BaseCase) -> BaseCase:
        model = base_case.network.model.copy()
        model.add(el.Injection(self.name, self.bus, self.phases, (0j,) * len(self.phases)))
        return base_case.edited(model, base_case.table)


@dataclass(frozen=True)
class WrongImpedance(ModelFault):
    """One factor on the series impedance of some elements. `fitted` finds it."""

    branches: tuple[str, ...] = field(compare=False)
    factor: float = field(compare=False)

    def correct(self, base_case: BaseCase) -> BaseCase:
        model = base_case.network.model.copy()
        for name in map(str.lower, self.branches):
            model.elements[name] = _scaled(model.elements[name], self.factor)
        return base_case.edited(model, base_case.table)


def _scaled(branch: el.Element, factor: float) -> el.Element:
    if isinstance(branch, el.Line):
        return replace(branch, z_ohm=tuple(factor * z for z in branch.z_ohm))
    if isinstance(branch, el.PiBranch):
        return replace(branch, z_pu=factor * branch.z_pu)
    assert isinstance(branch, el.Transformer)
    windings = tuple(replace(w, r_percent=factor * w.r_percent) for w in branch.windings)
    x_percent = tuple(factor * x for x in branch.x_percent)
    return replace(branch, windings=windings, x_percent=x_percent)


def factor_surcharge(factor: Floats | float) -> Floats:
    """Twice the log odds against a factor, if its logarithm is normal and a sigma doubles it."""
    return np.asarray(np.log2(factor) ** 2)


def model_faults(faults: Faults) -> Faults:
    return frozenset(fault for fault in faults if isinstance(fault, ModelFault))


def surcharge(faults: Faults) -> float:
    return sum(fault.surcharge for fault in faults if isinstance(fault, ModelFault))


def plausible(faults: Faults, fit: EstimateFit) -> bool:
    """Whether each load was fitted as one that consumes, and each factor as a usual one."""
    loads = (f.kva_in(fit).real > 0 for f in faults if isinstance(f, UnmeteredLoad))
    limits = {f: _USUAL_COMMON if f.element == ALL_LINES else _USUAL for f in impedances(faults)}
    return all(loads) and all(1 / most < f.factor < most for f, most in limits.items())


def impedances(faults: Faults) -> list[WrongImpedance]:
    return sorted((f for f in faults if isinstance(f, WrongImpedance)), key=lambda f: f.element)


def fitted(
    faults: Faults, test_of: Callable[[Faults], HypothesisTest], excluded: list[int]
) -> tuple[Faults, HypothesisTest]:
    """The faults with the factors that fit best, by Gauss-Newton steps, and their test."""
    test = test_of(faults)
    best, lowest = (faults, test), np.inf
    for _ in range(_MOST_FITS if impedances(faults) else 0):
        fit = test.try_without(excluded)
        if fit is None or fit.objective >= lowest:
            break
        best, lowest, wrong = (faults, test), fit.objective, impedances(faults)
        steps, gain = _gauss_newton_step(fit, wrong)
        if gain < _FITTED:
            break
        factors = np.clip([f.factor for f in wrong] * np.clip(1 + steps, 1 / 3, 3), *FACTORS)
        moved = (replace(f, factor=to) for f, to in zip(wrong, factors.tolist(), strict=True))
        faults = faults.difference(wrong).union(moved)
        test = test_of(faults)
    return best


def _gauss_newton_step(fit: EstimateFit, wrong: list[WrongImpedance]) -> tuple[Floats, float]:
    """The relative change of each factor, and what that would take off the objective."""
    numbers = [fit.circuit.targets(map(str.lower, fault.branches)) for fault in wrong]
    branches = np.unique(np.concatenate(numbers))
    with fit.linearized() as model:
        sigmas, residuals = whitened(model, fit)
        sensitivity = sensitivity_to(model, fit.circuit, branches)
        columns = [
            sensitivity.scores(np.isin(branches, own).astype(float), None) for own in numbers
        ]
    jacobian = (np.array(columns) * sigmas).T
    steps = np.linalg.lstsq(jacobian, -residuals)[0].astype(float)
    return steps, float(np.sum((jacobian @ steps) ** 2))
