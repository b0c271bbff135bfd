"""The core's memory and warm start, for one analysis."""

import threading
from collections.abc import Callable

from gridlens._core import BatchSolver, Estimator, Topology
from gridlens._network.breakers import Statuses


class Workspace:
    """The core runs without the GIL, so each use of it needs the lock.

    `core` solves, and may have eliminated the buses that have no load and no meter. Statistics by
    node or terminal need them all, so `make_whole` is called when the first is asked for.
    """

    def __init__(
        self, core: Estimator, make_whole: Callable[[], Estimator], whole: Estimator | None = None
    ) -> None:
        self.core, self.batches, self.lock = core, BatchSolver(), threading.Lock()
        self._make_whole = make_whole
        self._whole = whole
        self._whole_statuses: Statuses | None = None

    def __deepcopy__(self, memo: object) -> "Workspace":
        with self.lock:
            return Workspace(self.core.copy(), self._make_whole, self._whole and self._whole.copy())

    def whole(self, statuses: Statuses | None) -> Estimator:
        """The core of every bus, under these statuses. `core` must have them already."""
        if not self.core.is_reduced:
            return self.core
        if self._whole is None:
            self._whole = self._make_whole()
        if statuses is not None and statuses is not self._whole_statuses:
            self._whole.set_topology(Topology(self._whole, statuses))
            self._whole_statuses = statuses
        return self._whole
