"""Which taps are worth moving."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from gridlens._analysis.diagnosis.hypotheses import (
    BaseCase,
    Candidates,
    Evidence,
    Fault,
    Faults,
    elements,
)
from gridlens._analysis.diagnosis.model_faults import model_faults
from gridlens._analysis.diagnosis.screening import Screen
from gridlens._arrays import Flags, Floats
from gridlens._engine.devices import Device
from gridlens._engine.sensitivity import sensitivity_to
from gridlens._errors import GridlensError
from gridlens._estimation.taps.continuous import relax
from gridlens._estimation.taps.posterior import Posterior
from gridlens._estimation.taps.rounding import combinations
from gridlens._measurements.kinds import Kind, each_named
from gridlens._measurements.table import Table

# The covariance of the taps that are freed together is dense.
_MOST_FREED = 32
_RATIO_CHANGE = -0.3, 0.3

Tap = tuple[str, str, float, float]  # its element and phase, and its reported and true positions


@dataclass(frozen=True)
class WrongTap:
    device: Device
    reported: float  # levels
    level: float

    @property
    def element(self) -> str:
        return self.device.name

    def correct(self, base_case: BaseCase) -> BaseCase:
        model = base_case.network.model.copy()
        self.device.set_in(model, self.level)
        return base_case.edited(model, _unreported(base_case.table, [self.device]))


def _unreported(table: Table, devices: list[Device]) -> Table:
    """The table with the `tap` rows of these devices switched off."""
    terminals = {device.name.lower(): device.terminal for device in devices}
    terminal = np.array([terminals.get(name, -1) for name in table.element_names])[table.element]
    rows = table.each(Kind.is_tap) & (terminal > 0)
    rows &= (table.terminal == 0) | (table.terminal == terminal)
    return replace(table, sigma=np.where(rows, np.inf, table.sigma)) if rows.any() else table


def with_taps_free(case: BaseCase, devices: list[Device]) -> BaseCase:
    options = replace(case.options, taps=[device.name for device in devices])
    table = _unreported(case.table, devices)
    return BaseCase(case.network, table, options, case.budget, case.flipped)


class TapCandidates:
    """A hypothesis source. It frees the taps on its own analysis, and sees what that gains."""

    def __init__(self, reported: BaseCase, devices: list[Device]) -> None:
        self._reported, self._devices = reported, devices
        self._freed: dict[tuple[Faults, tuple[str, ...]], BaseCase] = {}  # by the model's faults

    def __call__(self, evidence: Evidence) -> Candidates:
        if evidence.fit is not None and evidence.fit.objective < evidence.floor:
            return {}
        suspects = self._devices if len(self._devices) <= _MOST_FREED else self._screened(evidence)
        if not suspects:
            return {}
        try:
            free, posterior, choices = self._posterior(evidence, suspects)
        except GridlensError:
            return {}
        devices = [device for device, is_free in zip(suspects, free, strict=True) if is_free]
        assumed = {f.element: f for f in evidence.faults if isinstance(f, WrongTap)}
        now = np.array([device.level_in(evidence.problem.circuit.model) for device in devices])
        reported = now.copy()
        for k, device in enumerate(devices):
            if device.name in assumed:
                reported[k] = assumed[device.name].reported

        candidates: Candidates = {}
        for levels in _proposals(posterior, choices, now, reported, evidence.threshold**2):
            candidate: set[Fault] = set()
            gain = posterior.misfit(now) - posterior.misfit(levels)
            for k in np.flatnonzero(np.abs(levels - now) > 1e-6).tolist():
                if devices[k].name in assumed:
                    candidate.add(assumed[devices[k].name])
                if abs(levels[k] - reported[k]) > 1e-6:
                    candidate.add(WrongTap(devices[k], reported[k], levels[k]))
            if candidate:
                candidates[frozenset(candidate)] = gain
        return candidates

    def _screened(self, evidence: Evidence) -> list[Device]:
        """Of many taps: those taken as wrong already, and those that alone would gain the most."""
        devices, fit, model = self._devices, evidence.fit, evidence.model
        chosen = np.isin([device.name for device in devices], list(elements(evidence.faults)))
        if fit is not None and model is not None:
            transformers = fit.circuit.targets(device.name.lower() for device in devices)
            windings = np.array([device.terminal for device in devices])
            slopes = sensitivity_to(model, fit.circuit, transformers[:0], transformers, windings)
            screen = Screen(fit, model, slopes, evidence.floor)
            chosen[screen.promising(screen.by_parameter[:, None], _RATIO_CHANGE)[:_MOST_FREED]] = (
                True
            )
        return list(compress(devices, chosen))

    def _posterior(
        self, evidence: Evidence, devices: list[Device]
    ) -> tuple[Flags, Posterior, list[Floats | None]]:
        case = evidence.base_case
        key = model_faults(evidence.faults), tuple(device.name for device in devices)
        if key not in self._freed:
            freed = with_taps_free(self._reported, devices)
            self._freed[key] = freed.edited(case.network.model, freed.table) if key[0] else freed
        case.budget.spend()
        fitter = replace(self._freed[key], flipped=case.flipped).fitter()
        table, sigmas = self._freed[key].table, (evidence.fit or evidence.snapshot).sigmas
        if sigmas is not None:  # some readings are excluded
            sigmas = np.where(np.isnan(table.sigma) | (table.sigma == np.inf), table.sigma, sigmas)
        snapshot = fitter.snapshot(sigmas=sigmas)
        problem = fitter.problem_for(snapshot.values)
        if evidence.problem.breakers is not None:
            problem = problem.switched(evidence.problem.contact)
        trial = fitter.trial(problem, snapshot)
        if not trial.free.any():
            raise GridlensError("no tap is live")
        return trial.free, relax(trial).posterior.inflated(), trial.choices


def _proposals(
    posterior: Posterior,
    choices: list[Floats | None],
    now: Floats,
    reported: Floats,
    penalty: float,
) -> Iterator[Floats]:
    """Levels to try: each tap moved alone, then all whose gain is over `penalty` together."""
    for alone in np.eye(len(now), dtype=bool):
        yield _best_levels(posterior, choices, alone, now)
    yield levels_together(posterior, choices, reported, penalty)


def levels_together(
    posterior: Posterior, choices: list[Floats | None], reported: Floats, penalty: float
) -> Floats:
    """The likeliest levels, with each tap as reported unless moving it gains over `penalty`."""
    moving = np.ones(len(reported), dtype=bool)
    while moving.any():
        # With the other moving taps free, this is what putting each one back would cost.
        rest = posterior.given(~moving, reported)
        costs = ((rest.mean - reported[moving]) / rest.sigma) ** 2
        if costs.min() > penalty:
            break
        moving[np.flatnonzero(moving)[costs.argmin()]] = False
    return _best_levels(posterior, choices, moving, reported)


def _best_levels(
    posterior: Posterior, choices: list[Floats | None], moving: Flags, others: Floats
) -> Floats:
    levels = others.copy()
    offered = [choices[k] for k in np.flatnonzero(moving)]
    levels[moving] = combinations(posterior.given(~moving, others), offered).levels[0]
    return levels


def moved_taps(faults: Faults) -> list[Tap]:
    return sorted(
        (f.element, f.device.phase, f.device.position(f.reported), f.device.position(f.level))
        for f in faults
        if isinstance(f, WrongTap)
    )


def tap_errors(taps: Sequence[Tap], identified: Sequence[bool]) -> pd.DataFrame:
    frame = pd.DataFrame(taps, columns=["element", "phase", "reported", "position"])
    return frame.assign(identified=np.array(identified, dtype=bool))


def mark_tap_rows(measurements: pd.DataFrame, errors: pd.DataFrame) -> None:
    """Puts the corrected positions beside the `tap` rows that gave the wrong ones."""
    is_tap = each_named(measurements["kind"], Kind.is_tap)
    for tap in errors.to_dict("records"):
        rows = is_tap & (measurements["value"] == tap["reported"])
        rows &= measurements["element"].str.lower() == tap["element"].lower()
        measurements.loc[rows, "estimate"] = tap["position"]
        measurements.loc[rows, "diagnosis"] = "bad" if tap["identified"] else "ambiguous"
