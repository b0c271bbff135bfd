"""What became of a problem."""

import warnings
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

import gridlens as gl
from benchmarks.campaigns.problem import Problem

_MOST_SIGMAS = 6
_LEAST_SIGMA_PU = 1e-6  # about what the truth itself is known to
_ROUNDING = 1e-3  # of an objective


class Outcome(StrEnum):
    SOLVED = "solved"
    WARNED = "warned"
    WRONG_BUT_WARNED = "wrong but warned"
    FAILED = "failed"
    SILENTLY_WRONG = "silently wrong"


RIGHT = Outcome.SOLVED, Outcome.WARNED


@dataclass(frozen=True)
class Verdict:
    outcome: Outcome
    evidence: str


def failure(error: Exception) -> Verdict:
    return Verdict(Outcome.FAILED, f"{type(error).__name__}: {' '.join(str(error).split())[:80]}")


def judge_objective(problem: Problem, objective: float) -> Verdict:
    """The truth is a state that the network allows, so no optimum has a higher objective."""
    at_truth = problem.objective(problem.table.true)
    outcome = Outcome.SOLVED if objective <= at_truth + _ROUNDING else Outcome.SILENTLY_WRONG
    return Verdict(outcome, f"objective {objective:.5g}, and {at_truth:.5g} at the truth")


def judge(network: gl.Network, problem: Problem) -> Verdict:
    """gridlens's estimate, by its own sigmas and, under plain least squares, its objective too."""
    try:
        with warnings.catch_warnings(action="ignore", category=gl.GridlensWarning):
            result = gl.estimate(network, problem.readings, **problem.options)
        buses = result.buses.assign(sigma=result.uncertainty().vm_sigma_pu)
    except Exception as error:  # a crash is no answer either
        return failure(error)
    buses = buses.set_index(["bus", "phase"]).loc[problem.true_vm_pu.index]
    errors = np.abs(buses.vm_pu - problem.true_vm_pu).to_numpy()
    sigmas = (errors / np.maximum(buses.sigma.to_numpy(), _LEAST_SIGMA_PU)).max()
    right, evidence = sigmas < _MOST_SIGMAS, f"off by {errors.max():.3g} pu, {sigmas:.3g} sigma"
    if not problem.options and "lower" not in problem.table:
        by_objective = judge_objective(problem, result.objective)
        right &= by_objective.outcome in RIGHT
        evidence += f"; {by_objective.evidence}"
    if result.warnings:
        return Verdict(Outcome.WARNED if right else Outcome.WRONG_BUT_WARNED, evidence)
    return Verdict(Outcome.SOLVED if right else Outcome.SILENTLY_WRONG, evidence)
