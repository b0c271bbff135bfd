"""What a regulator's control senses."""

from dataclasses import dataclass

import numpy as np

from gridlens._network import elements as el
from gridlens._network.circuit import Circuit


@dataclass(frozen=True)
class Relay:
    """It sees `volts * |V[dotted] - V[plain] + impedance * I[terminal]|`, of per-unit V and I."""

    dotted: int
    plain: int
    terminal: int
    impedance: complex
    volts: float


def relay_of(circuit: Circuit, regulator: el.Regulator) -> Relay:
    bases, stamps = circuit.bases, circuit.stamps
    transformer = circuit.model.find(regulator.transformer)
    assert isinstance(transformer, el.Transformer)
    winding = transformer.windings[regulator.winding - 1]
    coil = np.array(winding.coils[regulator.coil - 1])
    bus = bases.buses([regulator.remote_bus or winding.bus])
    dotted, plain = circuit.find_nodes(bus, coil).tolist()
    to_neutral = 3**-0.5 if circuit.model.balanced else 1.0
    volts = float(bases.kv[bus[0]] * 1e3 * to_neutral / regulator.pt_ratio)
    terminal = np.flatnonzero(
        (stamps.terminal_element == bases.element_number[transformer.name.lower()])
        & (stamps.terminal_number == regulator.winding)
        & (stamps.terminal_conductor == coil[0])
    )[0]
    amps = 0.0 if regulator.remote_bus else float(np.nan_to_num(bases.amps[bus[0]]))
    impedance = regulator.compensation_v * amps / regulator.ct_primary_a / volts
    return Relay(dotted, plain, int(terminal), impedance, volts)
