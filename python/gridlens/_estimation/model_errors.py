"""The variance that unchecked ratios and impedances add to an estimate.

If the network differs from its model by parameters p, the estimate errs by minus its derivative by
p times p, whatever the noise. So each independent p adds the square of that at its own sigma.
"""

from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Complexes, Floats, Ints
from gridlens._engine.core import Linearized
from gridlens._engine.sensitivity import lines_and_transformers, sensitivity_to
from gridlens._estimation.fit import EstimateFit
from gridlens._measurements.kinds import Kind
from gridlens._network import elements as el

RATIO_SIGMA = 0.025  # one step of an off-load tap changer
COMMON_LENGTH_SIGMA = 0.3
OWN_LENGTH_SIGMA = 0.15
# Beyond this many parameters, several share a solve, each with a random sign. Their cross terms
# have no bias, and make a sigma uncertain by at most 1 / sqrt(2 * 128), which is 6%.
_MOST_SOLVES = 128


@dataclass(frozen=True)
class Variances:
    """In per unit, with two real figures in a complex one, as `Linearized` gives them."""

    voltages: Complexes  # of the magnitude and the angle
    terminal_powers: Complexes
    terminal_currents: Floats  # of the magnitude
    load_powers: Complexes


def model_variances(fit: EstimateFit, model: Linearized) -> Variances:
    circuit, solution = fit.circuit, fit.solution
    lines, transformers = lines_and_transformers(circuit)
    ratios = np.setdiff1d(transformers, _checked_ratios(fit))
    sensitivity = sensitivity_to(model, circuit, lines, ratios, charging=True)
    sigmas = np.append(np.full(len(lines), OWN_LENGTH_SIGMA), _ratio_sigmas(fit, ratios))
    signed = sigmas * np.random.default_rng(0).choice([-1, 1], len(sigmas))
    solve = np.arange(len(sigmas)) % _MOST_SOLVES
    directions = [COMMON_LENGTH_SIGMA * (np.arange(len(sigmas)) < len(lines))]
    directions += [signed * (solve == k) for k in np.unique(solve)]

    nodes = circuit.terminal_bus_node
    voltage, current = solution.node_voltages(), solution.terminal_currents()[: len(nodes)]
    at_terminal, along = np.append(voltage, 0)[nodes], np.exp(-1j * np.angle(current))
    size = np.abs(voltage)
    per_volt = np.divide(1, voltage, out=np.zeros_like(voltage), where=size > 0)
    voltages, powers, currents = (
        np.zeros_like(voltage),
        np.zeros_like(current),
        np.zeros(len(nodes)),
    )
    loads = np.zeros_like(solution.load_powers())
    for direction in directions:
        d_voltage, d_current, d_load = sensitivity.flows(np.asarray(direction, dtype=float))
        d_current, relative = d_current[: len(nodes)], d_voltage * per_volt
        d_power = np.append(d_voltage, 0)[nodes] * current.conj() + at_terminal * d_current.conj()
        voltages += _squares(relative.real * size + 1j * relative.imag)
        powers += _squares(d_power)
        currents += (d_current * along).real ** 2
        loads += _squares(d_load)
    return Variances(voltages, powers, currents, loads)


def _squares(changes: Complexes) -> Complexes:
    return np.square(changes.view(np.float64)).view(np.complex128)


def _checked_ratios(fit: EstimateFit) -> Ints:
    """The transformers whose tap is read in this snapshot, or estimated."""
    table, parameters = fit.problem.table, fit.problem.formulation.parameters
    read = table.each(Kind.is_tap) & ~np.isnan(fit.values) & (table.sigma != np.inf)
    names = [table.element_of(row) for row in np.flatnonzero(read).tolist()]
    names += [device.name.lower() for device in parameters.devices] if parameters else []
    return fit.circuit.targets(names)


def _ratio_sigmas(fit: EstimateFit, ratios: Ints) -> Floats:
    """A regulator's tap may be anywhere in its range."""
    circuit = fit.circuit
    sigmas = np.full(len(circuit.model.elements), RATIO_SIGMA)
    for regulator in circuit.model.all_of(el.Regulator):
        transformer = circuit.model.find(regulator.transformer)
        assert isinstance(transformer, el.Transformer)
        winding = transformer.windings[regulator.tap_winding - 1]
        if regulator.in_service:
            spread = (winding.tap_max - winding.tap_min) / 12**0.5
            sigmas[circuit.bases.elements([transformer])] = spread
    return sigmas[ratios]
