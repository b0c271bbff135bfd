"""The bound on a diagnosis's work. It counts steps and not time, so that answers repeat."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

MOST_STEPS = 600


@dataclass
class Budget:
    """A step is an estimate, or about as much work on its residuals."""

    report: Callable[[int], object] = lambda _: None  # is told of each step, for a progress bar
    most: float = inf  # a tighter bound than the usual one
    spent: int = 0
    cut_short: bool = False

    def spend(self, steps: int = 1) -> None:
        self.spent += steps
        self.report(steps)

    def allows(self, until: int = MOST_STEPS) -> bool:
        """Whether there are steps left. Ask only before work that is wanted."""
        allowed = self.spent < min(until, self.most, MOST_STEPS)
        self.cut_short |= not allowed
        return allowed
