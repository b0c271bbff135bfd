"""An estimate's standard deviations and normalized residuals, from the selected inverse."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridlens._arguments import require_flag
from gridlens._arrays import Complexes, Flags, Floats, Ints
from gridlens._engine.core import Linearized
from gridlens._errors import InputError
from gridlens._estimation import tables
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.model_errors import model_variances
from gridlens._measurements.columns import NAMING_COLUMNS
from gridlens._measurements.kinds import Kind
from gridlens._network.circuit import Circuit

# Redundancy is the share of a reading's variance that its residual keeps. Rounding and losses leave
# a critical reading a little, so where it is small the slower criticality analysis decides.
_NO_REDUNDANCY = 1e-10
_WEAK_DIRECTION = 1e-7  # of the variance of a status's other direction
_WEAK_REDUNDANCY = 1e-6
_WEAK_VOLTAGE_REDUNDANCY = 1e-3  # losses give a weak check on a lone voltmeter
_TURN_SIGMAS = 4.5  # an ammeter's widest plausible turn counts as so many of its sigmas
# Turns are allowed for only if some voltage's sigma grows by this factor, or by so many per unit.
_TURN_FACTOR, _TURN_GROWTH = 3, 1e-3
_EXACT = 1e-7  # in per unit: a smaller sigma is rounding


Figures = dict[str, Floats]


def _of_powers(fit: EstimateFit, variances: Complexes) -> list[Floats]:
    return [fit.circuit.bases.kva * np.sqrt(part) for part in (variances.real, variances.imag)]


def _of_buses(fit: EstimateFit, model_errors: bool) -> list[Floats]:
    count = fit.circuit.conductor_count
    with fit.linearized() as model:
        variances = model.voltage_variances()[:count]
        if model_errors:
            variances += model_variances(fit, model).voltages[:count]
    return [np.sqrt(variances.real), np.rad2deg(np.sqrt(variances.imag))]


def _of_branches(fit: EstimateFit, model_errors: bool) -> list[Floats]:
    circuit = fit.circuit
    terminals = tables.listed_terminals(circuit)
    closed = circuit.stamps.terminal_closed[terminals]
    with fit.linearized() as model:
        powers = model.terminal_power_variances()[terminals]
        currents = model.terminal_current_variances().real[terminals]
        if model_errors:
            added = model_variances(fit, model)
            powers += added.terminal_powers[terminals]
            currents += added.terminal_currents[terminals]
    powers, currents = np.where(closed, powers, 0), np.where(closed, currents, 0)
    amps = circuit.bases.amps[circuit.stamps.terminal_bus[terminals]]
    return [*_of_powers(fit, powers), amps * np.sqrt(currents)]


def _of_loads(fit: EstimateFit, model_errors: bool) -> list[Floats]:
    count = len(fit.circuit.load_nodes)
    with fit.linearized() as model:
        variances = model.load_power_variances()[:count]
        if model_errors:
            variances += model_variances(fit, model).load_powers[:count]
    return _of_powers(fit, variances)


def _of_voltages_and_loadings(fit: EstimateFit, model_errors: bool) -> list[Floats]:
    stamps, count = fit.circuit.stamps, fit.circuit.conductor_count
    terminals = tables.listed_terminals(fit.circuit)
    with fit.linearized() as model:
        voltages = model.voltage_variances().real[:count]
        currents = model.terminal_current_variances().real[terminals]
        if model_errors:
            added = model_variances(fit, model)
            voltages += added.voltages.real[:count]
            currents += added.terminal_currents[terminals]
    currents = np.where(stamps.terminal_closed[terminals], currents, 0)
    return [np.sqrt(voltages), 100 * np.sqrt(currents) / stamps.terminal_rating[terminals]]


def _voltages_and_loadings(circuit: Circuit, flows: tables.Flows) -> Figures:
    return {
        "vm_pu": np.abs(flows.node_voltages()[: circuit.conductor_count]),
        "loading_percent": tables.branch_columns(circuit, flows)["loading_percent"],
    }


def _voltages(circuit: Circuit, flows: tables.Flows) -> Figures:
    return tables.voltage_columns(flows.node_voltages()[: circuit.conductor_count])


@dataclass(frozen=True)
class Sigmas:
    """The standard deviations of some of a result's figures."""

    figures: Callable[[Circuit, tables.Flows], Figures]
    linearized: Callable[[EstimateFit, bool], list[Floats]]  # with model errors or without
    headings: tuple[str, ...]  # each is its figure's, with "_sigma" before the unit

    def sigmas(self, fit: EstimateFit, reference: EstimateFit | None, model: bool) -> Figures:
        """Root mean square errors, which add the distance from a `reference` to its sigmas."""
        own = self.figures(fit.circuit, fit.flows)
        optimal = own if reference is None else self.figures(reference.circuit, reference.flows)
        found, sigmas = {}, self.linearized(allowing_for_turns(fit), model)
        for heading, sigma in zip(self.headings, sigmas, strict=True):
            name = heading.replace("_sigma", "")
            gap = own[name] - optimal[name]
            found[heading] = _widened(sigma, (gap + 180) % 360 - 180 if name == "va_deg" else gap)
        return found


@dataclass(frozen=True)
class SigmaTable(Sigmas):
    """Those of one of a result's tables."""

    names: Callable[[Circuit], tables.Columns]


VOLTAGES_AND_LOADINGS = Sigmas(
    _voltages_and_loadings, _of_voltages_and_loadings, ("vm_sigma_pu", "loading_sigma_percent")
)
_POWERS = "p_sigma_kw", "q_sigma_kvar"
_SIGMA_TABLES = {
    "buses": SigmaTable(
        _voltages, _of_buses, ("vm_sigma_pu", "va_sigma_deg"), tables.conductor_names
    ),
    "branches": SigmaTable(
        tables.branch_columns, _of_branches, (*_POWERS, "i_sigma_a"), tables.terminal_names
    ),
    "loads": SigmaTable(tables.load_columns, _of_loads, _POWERS, tables.load_names),
}


def sigma_table(of: str, model: bool) -> SigmaTable:
    """Checks the arguments of a public `uncertainty`."""
    if not isinstance(of, str) or of not in _SIGMA_TABLES:
        raise InputError(f"there are sigmas of 'buses', 'branches' or 'loads', not {of!r}")
    require_flag("model", model)
    return _SIGMA_TABLES[of]


def estimate_sigmas(fit: EstimateFit, reference: EstimateFit | None) -> Floats:
    """Of each row's estimate, be the row read or not. NaN if the matrix is singular there."""
    own = fit.estimates()
    try:
        with allowing_for_turns(fit).linearized() as model:
            sigmas = np.sqrt(np.abs(model.estimate_variances()[: len(own)]))
    except RuntimeError:
        sigmas = np.full(len(own), np.nan)
    sigmas[fit.problem.binding.settings] = 0
    optimal = own if reference is None else reference.estimates()
    return _widened(sigmas, tables.residuals(fit.problem.table, own, np.zeros_like(own), optimal))


def _widened(sigmas: Floats, gap: Floats) -> Floats:
    """What has no estimate has no sigma."""
    return np.where(np.isnan(gap), np.nan, np.hypot(sigmas, gap))


def allowing_for_turns(fit: EstimateFit) -> EstimateFit:
    """The fit to take sigmas from. An ammeter whose current may turn far counts for less."""
    if not (turns := fit.solution.ammeter_turns()):
        return fit
    rows, losses = (np.array(column) for column in zip(*turns, strict=True))
    # Towards a reversal the ammeter says nothing about the current's line, and the share nears 1.
    shares = np.maximum(1 / _TURN_SIGMAS, losses / (2 * fit.solution.readings()[rows]))
    sigmas = fit.sigmas.copy()
    sigmas[rows] = np.hypot(sigmas[rows], shares * losses)
    wider = replace(fit, prior=replace(fit.prior or fit.snapshot, sigmas=sigmas))
    with fit.linearized() as model:
        plain = np.sqrt(model.voltage_variances().real)
    allowed = np.minimum(_TURN_FACTOR * plain + _EXACT, plain + _TURN_GROWTH)
    with wider.linearized() as model:
        return wider if (model.voltage_variances().real > allowed**2).any() else fit


def normalized_residuals(fit: EstimateFit) -> pd.DataFrame:
    """The rows of the fit's measurements, and after them the zero injections and statuses."""
    readings = fit.measurements()
    rows = readings.index.to_numpy()
    with fit.linearized() as model:
        scores, variances = model.scores()[rows], model.score_variances()[rows]
        multipliers, misfits = model.constraint_scores(), status_misfits(model)
    present, exact, normalized, critical = _tested(fit, rows, scores, variances)
    found = readings[[*NAMING_COLUMNS, "residual"]].assign(
        role=np.select([exact, present], ["exact", "reading"], "unused").astype(object),
        normalized_residual=normalized,
        critical=critical,
    )
    parts = [found.astype({"id": object}), _zero_injections(fit, multipliers)]
    return pd.concat(
        [*parts, _statuses(fit, misfits)] if len(misfits) else parts, ignore_index=True
    )


def reading_residuals(fit: EstimateFit, rows: Ints) -> tuple[Floats, Flags]:
    """Some rows' normalized residuals, and whether each is critical, without making a table."""
    with fit.linearized() as model:
        scores, variances = model.scores()[rows], model.score_variances()[rows]
    return _tested(fit, rows, scores, variances)[2:]


def _tested(
    fit: EstimateFit, rows: Ints, scores: Floats, variances: Floats
) -> tuple[Flags, Flags, Floats, Flags]:
    """Whether each row is present and exact, its normalized residual, and if it is critical."""
    sigmas = fit.sigmas[rows]
    present = np.isfinite(fit.values[rows] + sigmas) & ~np.isin(rows, fit.problem.binding.settings)
    exact = present & (sigmas == 0)
    with np.errstate(all="ignore"):
        redundancy, normalized = variances * sigmas**2, scores / np.sqrt(variances)
    critical = present & np.where(exact, variances <= 0, redundancy < _NO_REDUNDANCY)
    is_voltage = fit.problem.table.each(Kind.of_voltage)[rows]
    clear = np.where(is_voltage, _WEAK_VOLTAGE_REDUNDANCY, _WEAK_REDUNDANCY)
    if (weak := present & ~critical & (redundancy < clear)).any():
        critical |= weak & (fit.problem.criticality(fit.snapshot).critical_set()[rows] == 0)
    return present, exact, np.where(present & ~critical, normalized, np.nan), critical


def status_misfits(model: Linearized) -> Floats:
    """By breaker, how far the objective would fall with its status unknown. NaN if unchecked.

    That is chi-square on two degrees of freedom, or on one if only one direction is checked.
    """
    mixed = model.status_covariances()
    first = len(model.scores()) - 2 * len(mixed)
    scores, variances = (
        x[first:].reshape(-1, 2) for x in (model.scores(), model.score_variances())
    )
    covariance = np.stack([variances[:, 0], mixed, mixed, variances[:, 1]], 1).reshape(-1, 2, 2)
    sizes, axes = np.linalg.eigh(covariance)
    checked = sizes > _WEAK_DIRECTION * sizes[:, 1:]
    along = np.einsum("kij,ki->kj", axes, scores)
    misfits = (along**2 / np.where(checked, sizes, np.inf)).sum(axis=1)
    return np.where(checked.any(axis=1), misfits, np.nan)


def _statuses(fit: EstimateFit, misfits: Floats) -> pd.DataFrame:
    circuit, breakers = fit.circuit, fit.problem.breakers
    assert breakers is not None
    return pd.DataFrame(
        {
            "kind": "closed",
            "element": circuit.element_names[breakers.element],
            "phase": circuit.node_phases[circuit.terminal_bus_node[breakers.terminals[:, 0]]],
            "role": "status",
            "normalized_residual": np.sqrt(misfits),
            "critical": np.isnan(misfits),
        }
    )


def bare_conductors(fit: EstimateFit) -> Flags:
    """Those that are live, and have no load, generator or source."""
    circuit = fit.circuit
    bare = np.append(circuit.live, False)  # the last is ground
    bare[circuit.load_nodes[circuit.load_live]] = False
    bare[fit.problem.binding.declared] = False
    return bare[: circuit.conductor_count]


def _zero_injections(fit: EstimateFit, multipliers: Complexes) -> pd.DataFrame:
    circuit, bare = fit.circuit, np.flatnonzero(bare_conductors(fit))
    nodes, normalized = np.repeat(bare, 2), multipliers[bare].view(float)
    return pd.DataFrame(
        {
            "kind": np.tile(["p_kw", "q_kvar"], len(bare)),
            "element": "bus." + circuit.bus_names[circuit.node_bus[nodes]],
            "phase": circuit.node_phases[nodes],
            "residual": 0.0,
            "role": "zero injection",
            "normalized_residual": normalized,
            "critical": np.isnan(normalized),
        }
    )
