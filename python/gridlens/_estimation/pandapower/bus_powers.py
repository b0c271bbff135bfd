"""Bus powers that include the bus's shunts, as those copied from `res_bus` do.

pandapower's estimator takes a bus's power without them. Both meanings are fitted, on one analysis.
"""

import numpy as np
import pandas as pd
from scipy.special import fdtri

from gridlens._errors import GridlensError, shortlist
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.fitter import Fitter
from gridlens._estimation.pandapower.results import first_terminals

_FALSE_ALARM_RATE = 1e-4
_CLEAR_GAIN = 16.0  # in the objective: four sigmas
_MOST_ROUNDS = 20


def with_shunts_if_clear(fitter: Fitter, fit: EstimateFit, readings: pd.DataFrame) -> EstimateFit:
    """`fit`, unless the readings clearly include the shunts at their buses."""
    circuit = fit.circuit
    at = first_terminals(circuit, "shunt.", "xward_branch.")
    at = at[circuit.stamps.terminal_closed[at]]
    if not len(at):
        return fit
    bus = circuit.targets(fitter.table.element_names)[fitter.table.element[: len(readings)]]
    bus -= len(circuit.element_names)
    is_q = (readings["kind"] == "q_mvar").to_numpy()
    is_power = is_q | (readings["kind"] == "p_mw").to_numpy()
    site = circuit.stamps.terminal_bus[at]
    rows = np.flatnonzero(is_power & np.isin(bus, site))
    if not len(rows):
        return fit

    def refit(last: EstimateFit) -> EstimateFit:
        mva = np.zeros(len(circuit.bus_names), dtype=complex)
        np.add.at(mva, site, last.flows.terminal_powers()[at] * circuit.model.base_mva)
        values = fitter.table.value.copy()
        values[rows] -= np.where(is_q[rows], mva.imag[bus[rows]], mva.real[bus[rows]])
        return fitter.fit(values, start="previous")

    try:
        other = refit(fit)
        # What a shunt draws follows the voltage, so a better fit is repeated until it settles.
        for _ in range(_MOST_ROUNDS * (other.objective < fit.objective)):
            last, other = other, refit(other)
            moved = np.abs(other.flows.node_voltages() - last.flows.node_voltages()).max()
            if moved < fitter.options.tolerance:
                break
    except GridlensError:
        return fit
    if not _clearly_better(other, fit):
        return fit
    buses = shortlist(circuit.bus_names[np.unique(bus[rows])])
    other.doubts += (
        f"the power of shunts was taken out of the readings at bus {buses}, which include it as "
        f"res_bus does: the objective falls from {fit.objective:.3g} to {other.objective:.3g}. "
        "A bus's measured power should leave its shunts out.",
    )
    return other


def _clearly_better(other: EstimateFit, fit: EstimateFit) -> bool:
    """By the stated sigmas, or by the noise that is left, which exact readings make far less."""
    gain, freedom = fit.objective - other.objective, other.degrees_of_freedom
    if freedom < 1 or gain < 1e-6:
        return False
    least = fdtri(1, freedom, 1 - _FALSE_ALARM_RATE) * other.objective / freedom
    return bool(gain > least or (gain > _CLEAR_GAIN and not other.fails_chi_square))
