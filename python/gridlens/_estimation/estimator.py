"""Weighted least squares: one snapshot, or many on the same analysis."""

from copy import deepcopy
from dataclasses import fields
from typing import Any, Literal, Unpack, cast

import numpy as np

from gridlens._engine.devices import Selection
from gridlens._engine.options import Barrier, EstimatorOptions, Options, Unmetered
from gridlens._errors import warn
from gridlens._estimation import batching, pickling
from gridlens._estimation.batch import Batch
from gridlens._estimation.fitter import Fitter, fitter_for
from gridlens._estimation.result import Result
from gridlens._measurements.given_numbers import Numbers
from gridlens._measurements.reading import Measurements
from gridlens._measurements.table import Table
from gridlens._network.network import Network
from gridlens._shells import unwrap

_USUAL_BARRIER = Barrier()


class Estimator:
    """A network and a measurement table, analysed once for any number of solves.

    The table fixes what is metered, how well, and which powers have limits. Later edits to the
    network or the table do not reach the estimator.

    With limits, `limits="centred"` keeps the barrier as a prior and `"exact"` finds the bounded
    optimum; `relax_limits` widens active limits while the readings demand it. `state="currents"`
    solves for branch currents beside voltages, with the same answer. A solve stops when no voltage
    moves by `tolerance` per unit in a step, and gives up after 500 iterations. The robust
    methods are least absolute value ("lav"), and Huber's loss, which is squared up to
    `huber_threshold` sigmas and linear beyond.

    The "decoupled" method solves for angles and magnitudes by turns, on two constant matrices, in
    up to 200 iterations. `base_angle_deg` is the angle of its complex base, chosen by default.

    A switch's status is an exact constraint, or with a `status_sigma` in per unit a
    pseudo-measurement. Either way, `closed` rows change it with no new analysis.

    `taps` and `capacitors` are "hold", "estimate", or a list of the elements to estimate. With
    `set_points`, a regulator is taken to be within its band unless the readings say otherwise.

    With `unobservable="mark"`, readings that determine only part of the network give that part,
    with NaN for the rest, and the result's `buses` has an `observable` column.

    With `unmetered="ratings"`, each load or generator with no reading gets limits about its rating,
    as in a new Tracker's first update, and `relax_limits` is on.
    """

    def __init__(
        self,
        network: Network,
        measurements: Measurements | Table,
        *,
        method: Literal["wls", "decoupled", "lav", "huber"] = "wls",
        base_angle_deg: float | None = None,
        huber_threshold: float = 1.5,
        limits: Literal["centred", "exact"] = "centred",
        relax_limits: bool = False,
        barrier: Barrier = _USUAL_BARRIER,
        state: Literal["voltages", "currents"] = "voltages",
        status_sigma: float | None = None,
        taps: Selection = "hold",
        capacitors: Selection = "hold",
        set_points: bool = False,
        unobservable: Literal["raise", "mark"] = "raise",
        unmetered: Unmetered = "unknown",
        tolerance: float = 1e-8,
        max_iterations: int | None = None,
    ) -> None:
        given = locals()
        options = {option.name: given[option.name] for option in fields(Options)}
        if not relax_limits:  # the default, which `unmetered` may change
            del options["relax_limits"]
        self._inner = fitter_for(network, measurements, Options.given(**options))

    def solve(
        self,
        values: Numbers | None = None,
        *,
        sigmas: Numbers | None = None,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        start: Literal["flat", "previous"] | Result = "flat",
    ) -> Result:
        """Estimate from `values`, in the table's order and units; NaN is a missing reading.

        Numbers that carry the table's ids, as a Series or a dict may, are matched by id. Each
        column defaults to the table's. The flat start uses nothing from an earlier solve, and
        `start` may also be any result of the same network.

        Raises NotObservableError or ConvergenceError, and issues a GridlensWarning if the result
        has `warnings`.
        """
        fit = self._inner.fit(values, sigmas, lower, upper, start, marking=True, explained=True)
        if fit.doubtful:
            warn("this estimate is doubtful: see the result's `warnings`")
        return self._inner.result(fit)

    def solve_batch(
        self,
        values: Numbers,
        *,
        sigmas: Numbers | None = None,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        threads: int | None = None,
    ) -> Batch:
        """Estimate a snapshot from each row of `values`, on `threads` or else on every core.

        The other columns have a row for each snapshot, or one for all. Ids are matched as in
        `solve`. A snapshot that fails is marked, and `solve` on its row says more. Issues a
        GridlensWarning if any is doubtful.
        """
        rows = batching.read_rows(self._inner, values, sigmas, lower, upper)
        batch = batching.solve_batch(self._inner, rows, batching.thread_count(threads))
        if doubts := np.count_nonzero(batch.doubtful):
            warn(f"{doubts} of {len(batch)} estimates are doubtful: see the batch's `doubtful`")
        return batch

    def copy(self) -> "Estimator":
        """An estimator for another thread.

        It shares this one's analysis, and has its own working memory and warm start.
        """
        other = object.__new__(type(self))
        other.__dict__ = deepcopy(self.__dict__)
        return other

    def __copy__(self) -> "Estimator":
        return self.copy()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Estimator":
        return self.copy()

    def __getstate__(self) -> dict[str, Any]:
        return pickling.pack(self._inner.circuit, self._inner.table, self._inner.options)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._inner = Fitter(*pickling.unpack(state))


def fitter_of(estimator: Estimator) -> Fitter:
    return cast(Fitter, unwrap(estimator))


def estimate(
    network: Network,
    measurements: Measurements,
    *,
    unobservable: Literal["raise", "mark"] = "raise",
    **options: Unpack[EstimatorOptions],
) -> Result:
    """Estimate the state of `network` from one snapshot of readings, with Estimator's options.

    Raises InputError, NotObservableError or ConvergenceError. Each of the result's `warnings` is
    also issued as a GridlensWarning.
    """
    fitter = fitter_for(network, measurements, Options.given(unobservable=unobservable, **options))
    result = fitter.result(fitter.fit(marking=True, explained=True))
    warn(*result.warnings)
    return result
