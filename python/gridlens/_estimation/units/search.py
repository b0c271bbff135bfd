"""Names the wrong unit or sign that explains a misfit, a failed solve or an implausible estimate.

The ratings propose mistakes, and a solve with each put right decides.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridlens._engine.core import Status
from gridlens._engine.problem import Problem, Snapshot
from gridlens._errors import GridlensError, InputError
from gridlens._estimation.units.flows import FlowMistakes
from gridlens._estimation.units.mistakes import Mistake
from gridlens._estimation.units.plausible import Plausibility, within
from gridlens._estimation.units.trials import Trial, Trials
from gridlens._estimation.units.voltages import voltage_mistake

_MOST_SEARCHED = 5  # snapshots of a series
_MOST_TRIED = 20  # mistakes
_LEAST_GAIN = 25.0  # in the objective
_FAR_BETTER = 100  # the fall that counts where other errors keep the readings from fitting
_SEVERAL = 3  # readings
_NOISE = 0.2, 3  # in sigmas: readings of this size may be those of an idle feeder
_OFF = 1.15  # a lone reading must fit worse with a factor that is off by this
_WORSE = 9.0


@dataclass(frozen=True)
class Cause:
    change: str
    advice: str
    complete: bool  # the readings would then fit

    def warning(self) -> str:
        fit = "fit" if self.complete else "fit far better"
        return f"the readings would {fit} if {self.change}: {self.advice}."

    def sentence(self) -> str:
        return "T" + self.warning()[1:]

    def add_to(self, error: GridlensError) -> None:
        error.args = (self.after(str(error)),)
        if isinstance(error, InputError):
            error.problem = self.after(error.problem)

    def after(self, text: str) -> str:
        return f"{text.rstrip('.')}. {self.sentence()}"


def likely_cause(
    problem: Problem, snapshot: Snapshot, units_shown: bool = False, fits: bool = False
) -> Cause | None:
    """With `units_shown`, other snapshots had a usual load, so an unusual one is no evidence.

    Where an estimate from these readings `fits`, neither is a trial that fails to converge.
    """
    with np.errstate(all="ignore"):
        return _Search(problem, snapshot, units_shown).cause(fits=fits)


def add_cause(error: GridlensError, problem: Problem, snapshot: Snapshot) -> None:
    """Ends the message of an error in fitting `snapshot` with its likely cause, if any is found."""
    if cause := likely_cause(problem, snapshot):
        cause.add_to(error)


def few_of(snapshots: Sequence[int]) -> list[int]:
    """Those of a series that are searched, evenly spaced."""
    count = min(len(snapshots), _MOST_SEARCHED)
    return [snapshots[(2 * k + 1) * len(snapshots) // (2 * count)] for k in range(count)]


def agreeing(found: Mapping[int, Cause | None]) -> dict[int, Cause]:
    """The snapshots with the commonest cause, if they are two, or half of those searched."""
    causes = {at: cause for at, cause in found.items() if cause}
    for advice, votes in Counter(cause.advice for cause in causes.values()).most_common(1):
        if votes >= min(2, len(found) / 2):
            return {at: cause for at, cause in causes.items() if cause.advice == advice}
    return {}


class _Search:
    def __init__(self, problem: Problem, snapshot: Snapshot, units_shown: bool) -> None:
        self._table, self._units_shown = problem.table, units_shown
        self._trials = trials = Trials(problem, snapshot)
        self._expected = Plausibility(problem)
        self._of_voltages = voltage_mistake(problem.table, trials.values, trials.rated)
        flows = FlowMistakes(problem, trials.values, trials.sigmas, trials.rated)
        self._of_flows = flows.likeliest_first()[:_MOST_TRIED]

    def cause(self, *, fits: bool) -> Cause | None:
        """Voltages are put right first, and then one mistake of the flows."""
        voltages, trials = self._of_voltages, self._trials
        if not (voltages or self._of_flows):
            return None
        before, first = trials.solve(), []
        if before.cost < _LEAST_GAIN and not self._is_odd(before):
            return None
        if fits and not (before.solved or voltages):
            return None
        clear: list[Mistake] = []  # though other errors remain
        if voltages:
            before, first = trials.solve([voltages]), [voltages]
            if before.fits and not self._is_odd(before):
                return _cause(first, complete=True)
            if before.fits or (before.solved and voltages.support >= _SEVERAL):
                clear = first
        for mistake in self._of_flows:
            mistakes = [*first, mistake]
            trial = trials.solve(mistakes)
            if trial.solution.status == before.solution.status == Status.not_observable:
                break
            if trial.fits and not self._is_odd(trial) and self._explains(mistakes, before, trial):
                return _cause(mistakes, complete=True)
            if (
                len(clear) <= len(first)
                and trial.solved
                and self._stands_out(mistake, before, trial)
            ):
                clear = mistakes
        return _cause(clear, complete=False) if clear else None

    def _is_odd(self, trial: Trial) -> bool:
        """Ratings are believed only where the estimate rests on them."""
        rated = trial.snapshot.guesses is not None
        return trial.cost < np.inf and self._expected.rejects(
            trial.solution, flows=rated, level=trial.has_guesses and not self._units_shown
        )

    def _explains(self, mistakes: Sequence[Mistake], before: Trial, trial: Trial) -> bool:
        """Whether a trial that fits shows the cause, and does not just hide another error."""
        last, trials = mistakes[-1], self._trials
        is_noise = within(np.median(np.abs(trials.values / trials.sigmas)[last.rows]), _NOISE)
        if before.cost < trial.cost + _LEAST_GAIN:  # both fit, so only the ratings can decide
            usual = not trial.has_guesses or self._expected.has_usual_load(trial.solution)
            enough = last.support >= (1 if last.is_sign else 2)
            return self._is_odd(before) and usual and enough and not is_noise
        corrected = trial.snapshot
        changed = np.abs(corrected.values - trials.values) > 3 * np.asarray(corrected.sigmas)
        if last.support > 1 and changed[last.rows].sum() > 1:
            plain = self._is_odd(before) or not (last.is_sign or is_noise)
            if plain or not before.fits_without_one:
                return True
        # One gross error would explain as much, unless the others bear out this very factor.
        near = (replace(last, factor=last.factor * off) for off in (_OFF, 1 / _OFF))
        return all(trials.solve([*mistakes[:-1], x]).cost > trial.cost + _WORSE for x in near)

    def _stands_out(self, mistake: Mistake, before: Trial, trial: Trial) -> bool:
        """Whether so many readings show the mistake that it is clear among other errors."""
        rows, meant, kind = mistake.rows, trial.snapshot.values, self._table.kind
        miss = np.abs(trial.solution.readings()[: len(meant)] - meant)
        if mistake.support < _SEVERAL or miss[rows].sum() > 0.5 * np.abs(meant[rows]).sum():
            return False
        if _FAR_BETTER * trial.cost < before.cost < np.inf:
            return True
        alike = np.isin(kind, kind[rows]) & ~np.isnan(meant)
        if mistake.support <= 2 * _SEVERAL or (alike & ~rows).any():
            return False
        gain = before.cost - trial.cost
        if gain > max(trial.cost if mistake.is_sign else 0, _LEAST_GAIN):
            return True
        usual = self._expected.has_usual_load
        return self._is_odd(before) and not usual(before.solution) and usual(trial.solution)


def _cause(mistakes: Sequence[Mistake], *, complete: bool) -> Cause:
    change = " and ".join(mistake.change for mistake in mistakes)
    return Cause(change, "; ".join(mistake.advice for mistake in mistakes), complete)
