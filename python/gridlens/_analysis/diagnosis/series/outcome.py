"""What is kept of each snapshot of a series. Its fit is not, since thousands would fill memory."""

from dataclasses import dataclass, field, replace

import numpy as np

from gridlens._analysis.diagnosis.comparison import Suspect
from gridlens._analysis.diagnosis.hypotheses import Faults
from gridlens._analysis.diagnosis.linearization import in_use
from gridlens._analysis.diagnosis.search import TOO_CLOSE
from gridlens._analysis.diagnosis.series.pooling import Rivals
from gridlens._analysis.diagnosis.series.trials import Cause, Trial
from gridlens._analysis.diagnosis.statuses import Pole, reversed_poles
from gridlens._analysis.diagnosis.verdict import Verdict
from gridlens._arrays import Flags, Floats


@dataclass(frozen=True)
class Doubts:
    """What a full search could not rule out. It holds wherever its cause is taken."""

    alternatives: dict[Suspect, list[Suspect]] = field(default_factory=dict)
    """But for one row in place of another, which a snapshot tests itself if it has no ratings."""
    likeliest: Faults = frozenset()
    withheld: list[str] = field(default_factory=list)
    cut_short: bool = False

    @classmethod
    def of(cls, verdict: Verdict, trial: Trial) -> "Doubts":
        alternatives = dict(verdict.alternatives)
        rated = verdict.findings.fit.problem.formulation.unmetered is not None
        for row, (rivals, rises) in {} if rated else trial.rivals.items():
            tested = set(rivals[rises < 2 * TOO_CLOSE].tolist())
            alternatives[row] = [one for one in alternatives[row] if one not in tested]
        return cls(alternatives, verdict.likeliest, verdict.withheld, verdict.cut_short)

    def including(self, row: int, source: "Doubts") -> "Doubts":
        """With those that `source` has about one more row."""
        alternatives = self.alternatives | {row: source.alternatives.get(row, [])}
        return replace(self, alternatives=alternatives)

    def swapped(self, row: int, other: int) -> "Doubts":
        """With `other` blamed in place of `row`."""
        alternatives = [row if one == other else one for one in self.alternatives.get(row, [])]
        return replace(self, alternatives=self.alternatives | {other: alternatives})


@dataclass(frozen=True)
class Outcome:
    """Arrays have an item a meter, or else a row of the cause."""

    cause: Cause
    doubts: Doubts
    fits: bool
    estimates: Floats
    unchecked: Flags
    void: Flags
    spreads: Floats
    cosines_without: Floats
    rivals: dict[int, Rivals]
    poles: list[Pole]

    @classmethod
    def of(cls, trial: Trial, doubts: Doubts) -> "Outcome":
        findings, fit = trial.findings, trial.findings.fit
        table, settings = fit.problem.table, fit.problem.binding.settings
        estimates = fit.solution.readings()[: len(table)].copy()
        estimates[settings] = table.value[settings]
        void = np.isinf(fit.sigmas) & np.isfinite(table.sigma + table.value)
        void[findings.rows] = False
        return cls(
            cause=trial.cause,
            doubts=doubts,
            fits=findings.settled,
            estimates=estimates,
            unchecked=in_use(fit) & ~findings.testable,
            void=void,
            spreads=findings.spreads,
            cosines_without=findings.cosines_without,
            rivals=trial.rivals,
            poles=reversed_poles(fit.problem, trial.cause.faults),
        )
