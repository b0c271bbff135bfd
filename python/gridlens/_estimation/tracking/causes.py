"""A wrong unit or sign in a series, looked for in a few of its snapshots."""

import numpy as np

from gridlens._estimation.tracking.sequential import SequentialEstimator
from gridlens._estimation.tracking.series import History
from gridlens._estimation.units.plausible import Plausibility
from gridlens._estimation.units.search import agreeing, few_of, likely_cause


def find_cause(history: History, tracker: SequentialEstimator) -> None:
    """Records it as the history's `cause`, and in the problem of the snapshots that show it."""
    snapshots, troubled = history.kept("causes").snapshots, history.problems != ""
    if not snapshots:
        return
    problem_for = tracker.fitter.problem_for
    expected = Plausibility(problem_for(snapshots[max(snapshots)].values))
    odd = expected.odd_voltages(history.voltage) | expected.odd_generation(history.load_powers)
    if not tracker.units_shown:
        odd |= expected.odd_level(history.load_powers)
    suspects = [at for at in np.flatnonzero(troubled | odd).tolist() if at in snapshots]
    searched = {at: snapshots[at] for at in few_of(suspects)}
    agreed = agreeing(
        {
            at: likely_cause(problem_for(x.values), x, tracker.units_shown, not troubled[at])
            for at, x in searched.items()
        }
    )
    for at, cause in agreed.items():
        history.cause = cause
        history.problems[at] = cause.after(history.problems[at]) if troubled[at] else ""
    # Snapshots that fit may be odd for another reason, such as ratings that are far off.
    fitting = {at for at in searched if not troubled[at]}
    if history.cause and (not fitting or fitting & agreed.keys()):
        history.problems[odd & ~troubled] = history.cause.warning()
