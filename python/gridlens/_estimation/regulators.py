"""What each regulator senses, and the tap that it would move to."""

import numpy as np

from gridlens._arrays import Complexes
from gridlens._estimation.tables import Flows
from gridlens._network import elements as el
from gridlens._network import settings
from gridlens._network.circuit import Circuit
from gridlens._network.model import Model
from gridlens._network.relays import Relay, relay_of

# Regulators in cascade all move at once, so each takes only this share of the steps it lacks.
_DAMPING = 0.7


def _sensed_volts(relay: Relay, voltage: Complexes, current: Complexes) -> float:
    dotted, plain = np.append(voltage, 0)[[relay.dotted, relay.plain]]
    return float(relay.volts * abs(dotted - plain + relay.impedance * current[relay.terminal]))


def moved_taps(circuit: Circuit, flows: Flows) -> Model | None:
    """The model after each regulator that is out of its band has moved; None if none can."""
    model, moved = circuit.model.copy(), False
    voltage, current = flows.node_voltages(), flows.terminal_currents()
    for regulator in model.all_of(el.Regulator):
        transformer = model.find(regulator.transformer)
        assert isinstance(transformer, el.Transformer)
        tapped = transformer.windings[regulator.tap_winding - 1]
        sensed = _sensed_volts(relay_of(circuit, regulator), voltage, current)
        error = regulator.set_point_v - sensed
        acting = regulator.in_service and transformer.in_service and tapped.tap_step and sensed
        if not acting or abs(error) <= regulator.band_v / 2:
            continue
        steps = max(1, int(_DAMPING * abs(error) / (regulator.set_point_v * tapped.tap_step)))
        raises = (error > 0) == (regulator.tap_winding == regulator.winding)
        lowest, highest = settings.tap_range(tapped)
        now = round(settings.tap_position(tapped))
        position = min(max(now + (steps if raises else -steps), lowest), highest)
        if position != now:
            settings.set_tap(model, transformer.name, position, regulator.tap_winding)
            moved = True
    return model if moved else None
