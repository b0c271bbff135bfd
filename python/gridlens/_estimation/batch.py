"""The answers to many snapshots."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import chdtri

from gridlens._arrays import Complexes, Flags, Floats, Ints, Names
from gridlens._engine.core import Status
from gridlens._engine.options import FALSE_ALARM_RATE
from gridlens._errors import ConvergenceError, GridlensError, InputError, NotObservableError
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.stored.circuit import network_text, read_circuit
from gridlens._estimation.tables import conductor_names
from gridlens._network.circuit import Circuit
from gridlens._pickles import Format, Pickled, State, array, checked, register

CONVERGED, UNSEEN, FAILED, REFUSED = "converged", "not observable", "not converged", "bad input"


@dataclass(frozen=True, eq=False, repr=False)
class Batch(Pickled):
    """Arrays with a row for each snapshot. One that failed has NaN, and `status` says why."""

    voltage: Complexes
    """Complex voltages in per unit, with a column for each row of `conductors`."""
    status: Names
    """Each is "converged", "not observable", "not converged" or "bad input"."""
    doubtful: Flags
    """Whether solving the snapshot alone would have given `warnings`."""
    iterations: Ints
    """The number of steps that each snapshot took."""
    objective: Floats
    """Each snapshot's sum of squared residuals over sigma squared."""
    degrees_of_freedom: Ints
    """How many of each snapshot's readings are redundant."""
    taps: Floats | None
    """Tap positions, a column for each row of a result's `taps`. None if none is estimated."""
    _circuit: Circuit = field(repr=False)

    @property
    def converged(self) -> Flags:
        """Whether each snapshot has an estimate."""
        return np.asarray(self.status == CONVERGED)

    @property
    def conductors(self) -> pd.DataFrame:
        """The bus and phase of each column of `voltage`, in the order of a result's `buses`."""
        return pd.DataFrame(conductor_names(self._circuit))

    def __len__(self) -> int:
        return len(self.status)

    def __repr__(self) -> str:
        counts = f"{self.converged.sum()} converged, {self.doubtful.sum()} doubtful"
        return f"<Batch of {len(self)} snapshots: {counts}>"


def blank_batch(circuit: Circuit, size: int, tap_count: int | None) -> Batch:
    """A batch in which every snapshot has failed, and whose voltages are uninitialized."""
    return Batch(
        voltage=np.empty((size, circuit.conductor_count), dtype=complex),
        status=np.full(size, FAILED, dtype=object),
        doubtful=np.zeros(size, dtype=bool),
        iterations=np.zeros(size, dtype=np.int64),
        objective=np.full(size, np.nan),
        degrees_of_freedom=np.zeros(size, dtype=np.int64),
        taps=None if tap_count is None else np.full((size, tap_count), np.nan),
        _circuit=circuit,
    )


_ARRAYS = "voltage", "status", "doubtful", "iterations", "objective", "degrees_of_freedom", "taps"


def _pack(batch: Batch) -> State:
    arrays = {name: getattr(batch, name) for name in _ARRAYS}
    return arrays | {"network": network_text(vars(batch)["_circuit"])}


def _unpack(state: State) -> State:
    circuit, taps = read_circuit(checked(state["network"], str)), state["taps"]
    blank = vars(
        blank_batch(circuit, len(state["status"]), None if taps is None else taps.shape[1])
    )
    like = {name: blank[name] for name in _ARRAYS if blank[name] is not None}
    return blank | {name: array(state[name], x.dtype, *x.shape) for name, x in like.items()}


register(Batch, Format("batch", 1, _pack, _unpack, was_unversioned=True))


def record_summaries(batch: Batch, snapshots: Ints, summaries: NDArray[np.void]) -> None:
    """Fills these snapshots' rows from the summaries of the core's batch solver."""
    status, objective = summaries["status"], summaries["objective"]
    good = status == Status.converged.value
    unseen, conflict = Status.not_observable.value, Status.conflict.value
    refused = (status == conflict) | (summaries["unpaired"] >= 0)
    blind = (status == unseen) | (status == Status.unsuited.value)
    batch.status[snapshots] = np.select(
        [good, refused, blind], [CONVERGED, REFUSED, UNSEEN], FAILED
    )
    freedom = summaries["degrees_of_freedom"]
    distinct, which = np.unique(np.maximum(freedom, 1), return_inverse=True)
    misfit = summaries["misfit"] > chdtri(distinct, FALSE_ALARM_RATE)[which]
    odd = summaries["barely_determined"] | summaries["collapsed"] | summaries["ambiguous"]
    odd |= summaries["second_root"] > 0
    batch.doubtful[snapshots] = good & (misfit | odd)
    batch.iterations[snapshots] = summaries["iterations"]
    batch.objective[snapshots] = np.where(good, objective, np.nan)
    batch.degrees_of_freedom[snapshots] = freedom


def record_fit(batch: Batch, snapshot: int, fit: EstimateFit) -> None:
    batch.voltage[snapshot] = fit.flows.node_voltages()[: fit.circuit.conductor_count]
    batch.status[snapshot], batch.doubtful[snapshot] = CONVERGED, fit.doubtful
    batch.iterations[snapshot], batch.objective[snapshot] = fit.iterations, fit.objective
    batch.degrees_of_freedom[snapshot] = fit.degrees_of_freedom
    if batch.taps is not None and fit.positions is not None:
        batch.taps[snapshot] = fit.positions.taps(fit.circuit)["position"]


def status_of(error: Exception, otherwise: str = FAILED) -> str:
    statuses = {NotObservableError: UNSEEN, ConvergenceError: FAILED, InputError: REFUSED}
    return next((name for kind, name in statuses.items() if isinstance(error, kind)), otherwise)


def record_error(batch: Batch, snapshot: int, error: GridlensError) -> None:
    batch.status[snapshot] = status_of(error)
    batch.voltage[snapshot], batch.objective[snapshot] = complex(np.nan, np.nan), np.nan
    batch.doubtful[snapshot] = False
