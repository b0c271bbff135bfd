"""What a verdict says, in words for a person."""

from cmath import isnan
from collections.abc import Sequence
from typing import Any

from gridlens._analysis.diagnosis.comparison import Suspect
from gridlens._analysis.diagnosis.hypotheses import elements
from gridlens._analysis.diagnosis.model_faults import (
    ALL_LINES,
    UnmeteredLoad,
    WrongImpedance,
    impedances,
)
from gridlens._analysis.diagnosis.verdict import Verdict
from gridlens._errors import shortlist

RATED = "The readings alone do not determine the state, so unmetered loads are from their ratings."
_MOST_GROUPS = 3  # ambiguous groups that get a warning each


class Wording:
    def __init__(self, verdict: Verdict) -> None:
        self._table = verdict.findings.fit.problem.table
        self._verdict, likeliest = verdict, verdict.likeliest
        loads = (fault for fault in verdict.faults if isinstance(fault, UnmeteredLoad))
        self._loads = sorted(loads, key=lambda load: (load.bus, load.phases))
        self._impedances = impedances(verdict.faults)
        self.unmetered_loads = list(dict.fromkeys(f.bus for f in self._loads if f in likeliest))
        branches = (name for f in self._impedances if f in likeliest for name in f.branches)
        self.wrong_impedances = list(dict.fromkeys(branches))

    def ids(self, suspects: Sequence[Suspect]) -> list[Any]:
        ids = iter(self._table.ids[[row for row in suspects if not isinstance(row, str)]].tolist())
        return [suspect if isinstance(suspect, str) else next(ids) for suspect in suspects]

    def model_lines(self) -> list[str]:
        """A line for each fault that no other kind of cause comes close to."""
        likeliest = self._verdict.likeliest
        lines = [f"unmetered load: {self._load(f)}" for f in self._loads if f in likeliest]
        lines += [f"wrong impedance: {_factor(f)}" for f in self._impedances if f in likeliest]
        if (scale := self._verdict.sigma_scale) != 1:
            lines.append(f"sigmas too small: by a factor of {scale:.2f}")
        return lines

    def headline(self) -> str:
        verdict = self._verdict
        count, corrected = len(verdict.findings.rows), sorted(elements(verdict.faults))
        readings = "1 reading" if count == 1 else f"{count} readings"
        if not verdict.explained:
            done = [f"{shortlist(corrected)} corrected"] if corrected else []
            done += [f"{readings} left out"] if count else []
            but = f", even with {' and '.join(done)}" if done else ""
            return f"The readings do not fit{' their sigmas' * (verdict.sigma_scale != 1)}{but}."
        if corrected:
            also = f" and leaving out {readings}" if count else ""
            return f"Correcting {shortlist(corrected)}{also} explains the misfit."
        if not count:
            return "No bad reading was detected."
        return f"Leaving out {readings} explains the misfit."

    def warnings(self) -> list[str]:
        groups = [[one, *others] for one, others in self._verdict.alternatives.items() if others]
        if len(groups) <= _MOST_GROUPS:
            doubts = list(map(self._group_warning, groups))
        else:
            doubts = [
                f"{len(groups)} errors cannot be told apart from others: see `ambiguous`. This "
                f"estimate blames {shortlist(self.ids([group[0] for group in groups]))}, which "
                "may be the wrong choices."
            ]
        doubts += self._model_warnings()
        if self._verdict.withheld:
            doubts.append(
                f"the status of {shortlist(self._verdict.withheld)} may be wrong, but the evidence "
                "is ambiguous, so this estimate has it as reported."
            )
        if self._verdict.cut_short:
            doubts.append(
                "the search stopped at its bound on the number of steps, so there may be a better "
                "explanation that it did not try."
            )
        if not self._verdict.findings.settled:
            doubts.append(
                "bad readings do not explain the misfit, so any that are named may be good. Check "
                "the network's switches, taps and impedances, and the readings' units and sigmas."
            )
        return doubts

    def _group_warning(self, suspects: list[Suspect]) -> str:
        group, plain = self.ids(suspects), not any(isinstance(one, str) for one in suspects)
        return (
            f"{'readings' if plain else 'errors in'} {shortlist(group)} cannot be told "
            f"apart{', and one is wrong' if plain else ''}. This estimate "
            f"{'corrects' if isinstance(suspects[0], str) else 'leaves out'} {group[0]}, "
            "which may be the wrong choice."
        )

    def _model_warnings(self) -> list[str]:
        found = [
            f"the network seems to lack a load, so this estimate adds one of {self._load(load)}."
            for load in self._loads
        ]
        found += [
            f"an impedance seems wrong, so this estimate has that of {_factor(fault)}. One "
            "snapshot gives the factor only roughly, and the sigmas take it as exact."
            for fault in self._impedances
        ]
        if (scale := self._verdict.sigma_scale) != 1:
            found.append(
                f"the readings scatter {scale:.2f} times as much as their sigmas say, so this "
                "estimate widens every sigma by that. Either they are too small, or the network "
                "has many small errors."
            )
        return found

    def _load(self, load: UnmeteredLoad) -> str:
        kva = load.kva_in(self._verdict.findings.fit)
        size = "unknown size" if isnan(kva) else f"{kva.real:,.1f} kW and {kva.imag:,.1f} kvar"
        return f"{size} at bus {load.bus}"


def _factor(fault: WrongImpedance) -> str:
    name = ALL_LINES if fault.element == ALL_LINES else fault.branches[0]
    return f"{name} times {fault.factor:.2f}"
