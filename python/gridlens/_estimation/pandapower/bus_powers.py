"""Bus powers that include the bus's shunts, as those copied from `res_bus` do.

pandapower's estimator takes a bus's power without them. Both meanings are fitted, on one analysis.
"""

import numpy as np
import pandas as pd
from scipy.special import fdtri

from gridlens._arrays import Floats, Ints
from gridlens._errors import GridlensError, shortlist
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.fitter import Fitter
from gridlens._estimation.pandapower.results import first_terminals

_FALSE_ALARM_RATE = 1e-4
_CLEAR_GAIN = 16.0  # in the objective: four sigmas
_MOST_ROUNDS = 20


def with_shunts_if_clear(fitter: Fitter, fit: EstimateFit, readings: pd.DataFrame) -> EstimateFit:
    """`fit`, unless the readings clearly include the shunts at their buses."""
    circuit, table = fit.circuit, fitter.table
    at = first_terminals(circuit, "shunt.", "xward_branch.")
    at = at[circuit.stamps.terminal_closed[at]]
    if not len(at):
        return fit
    site, kinds = circuit.stamps.terminal_bus[at], readings["kind"].to_numpy()
    bus = circuit.targets(table.element_names)[table.element[: len(readings)]]
    bus -= len(circuit.element_names)
    is_q, read = kinds == "q_mvar", readings["value"].notna().to_numpy()
    rows = np.flatnonzero((is_q | (kinds == "p_mw")) & read & np.isin(bus, site))

    def drawn(last: EstimateFit) -> Floats:
        mva = np.zeros(len(circuit.bus_names), dtype=complex)
        np.add.at(mva, site, last.flows.terminal_powers()[at] * circuit.model.base_mva)
        return np.where(is_q[rows], mva.imag[bus[rows]], mva.real[bus[rows]])

    def refit(last: EstimateFit) -> EstimateFit:
        values = table.value.copy()
        values[rows] -= drawn(last)
        return fitter.fit(values, start="previous")

    if not _residuals_follow(fit, rows, drawn(fit)):
        return fit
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


def _residuals_follow(fit: EstimateFit, rows: Ints, drawn: Floats) -> bool:
    """Whether a second fit is worth its time. An exact row has no residual to tell by."""
    sigma = fit.sigmas[rows]
    if (sigma == 0).any():
        return True
    shift, residual = drawn / sigma, (fit.values - fit.estimates())[rows] / sigma
    noise = min(1.0, fit.objective / max(fit.degrees_of_freedom, 1)) ** 0.5
    return bool(shift @ residual > noise * np.linalg.norm(shift))


def _clearly_better(other: EstimateFit, fit: EstimateFit) -> bool:
    """By the stated sigmas, or by the noise that is left, which exact readings make far less."""
    gain, freedom = fit.objective - other.objective, other.degrees_of_freedom
    if freedom < 1 or gain < 1e-6:
        return False
    least = fdtri(1, freedom, 1 - _FALSE_ALARM_RATE) * other.objective / freedom
    return bool(gain > least or (gain > _CLEAR_GAIN and not other.fails_chi_square))
