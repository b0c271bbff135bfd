"""What every kind of solved state has, whether it is an estimate, a power flow or was stored."""

from typing import Protocol

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes, Ints
from gridlens._errors import InputError, NotObservableError, shortlist
from gridlens._estimation import positions, tables
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.flow_fit import FlowFit
from gridlens._estimation.held import HeldPowers
from gridlens._estimation.stored.fit import StoredFit
from gridlens._estimation.trace import Log
from gridlens._network.circuit import Circuit


class Fit(Protocol):
    """A solved state, and how well it fits its readings. A Result wraps one."""

    @property
    def circuit(self) -> Circuit: ...
    @property
    def flows(self) -> tables.Flows: ...

    @property
    def iterations(self) -> int: ...
    @property
    def objective(self) -> float: ...
    @property
    def degrees_of_freedom(self) -> int: ...
    @property
    def doubtful(self) -> bool: ...
    def held_powers(self) -> HeldPowers: ...
    def logs(self) -> list[Log]: ...
    def measurements(self) -> pd.DataFrame: ...
    def limits(self) -> pd.DataFrame: ...
    def warnings(self) -> list[str]: ...


def base_circuit(fit: Fit) -> Circuit:
    """The network that was given, from which the fit's own differs only in its settings."""
    if isinstance(fit, EstimateFit) and (inputs := fit.problem.formulation.inputs):
        return inputs[0]
    return fit.base if isinstance(fit, FlowFit) else fit.circuit


def require_whole(fit: Fit, voltage: Complexes, use: str) -> None:
    """Raises unless it has every voltage and status, as `use` needs."""
    circuit = fit.circuit
    if unseen := np.flatnonzero(np.isnan(voltage)).tolist():
        advice = f"{use.capitalize()} needs the whole state."
        raise NotObservableError(circuit.buses_of(unseen), advice)
    if len(terminals := unknown_terminals_of(fit)):
        names = dict.fromkeys(circuit.element_names[circuit.stamps.terminal_element[terminals]])
        raise InputError(
            f"{use} depends on the status of {shortlist(names)}, which is unknown; "
            "estimate again with a value in its `closed` row"
        )


def positions_of(fit: Fit) -> positions.Positions | None:
    """Those of the taps and capacitors that were estimated."""
    return fit.positions if isinstance(fit, EstimateFit | StoredFit) else None


def unknown_terminals_of(fit: Fit) -> Ints:
    """The terminal conductors of the switches whose status is unknown."""
    if isinstance(fit, EstimateFit):
        return fit.problem.unknown_terminals()
    return fit.unknown_terminals if isinstance(fit, StoredFit) else np.empty(0, np.int64)
