"""From the circuit that the engine solved to a network model."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from gridlens._errors import GridlensWarning, InputError, shortlist
from gridlens._io.formats.opendss import injections, passive, transformers
from gridlens._io.formats.opendss.bases import base_voltages
from gridlens._io.formats.opendss.engine import Properties, solved_circuit
from gridlens._network import elements as el
from gridlens._network.model import Model


def read_opendss(path: Path) -> Model:
    """The circuit as one snapshot solution of the script leaves it."""
    circuit = solved_circuit(path)
    try:
        with np.errstate(all="ignore"):  # what is not finite is refused by name
            model = _model(circuit)
    except InputError as error:
        raise InputError(error.problem, file=path) from None
    for warning in _warnings(circuit):
        warnings.warn(f"{path}: {warning}", GridlensWarning, stacklevel=4)
    return model


def _model(circuit: Properties) -> Model:
    model = Model(circuit["name"], False, 1.0, circuit["frequency_hz"])
    records = list(_records(circuit))
    sources = circuit["elements"]["vsource"]
    bases = base_voltages(circuit, records)
    used = dict.fromkeys(props["buses"][0] for props in sources)
    for record in records:
        if not isinstance(record, el.Regulator):
            used.update(dict.fromkeys(el.buses_of(record)))
    # The engine lists a bus that is only a name for ground, and omits one of disabled elements.
    places = {bus["name"]: bus["xy"] for bus in circuit["buses"] if bus["name"] in used}
    for name in places | used:
        model.add_bus(el.Bus(name, bases.get(name, 0.0), *places.get(name, ())))
    for props in sources:
        base_kv = bases.get(props["buses"][0], 0.0)
        source = partial(passive.source, base_kv=base_kv, frequency_hz=model.frequency_hz)
        model.add(_converted(source, props))
    for record in records:
        model.add(record)
    return model


def _records(circuit: Properties) -> Iterator[el.Element]:
    """Every element but the sources, which need their buses' bases."""
    elements, as_impedance = circuit["elements"], circuit["admittance_loads"]
    for kind in ("line", "reactor", "capacitor", "fault"):
        yield from passive.passive_elements(elements[kind])
    generation = partial(
        injections.generation, solved=circuit["converged"], as_impedance=as_impedance
    )
    converters: dict[str, Callable[[Properties], el.Element]] = {
        "transformer": partial(transformers.transformer, frequency_hz=circuit["frequency_hz"]),
        "regcontrol": transformers.regulator,
        "load": partial(injections.load, as_impedance=as_impedance),
        "generator": generation,
        "pvsystem": generation,
        "storage": generation,
    }
    for kind, convert in converters.items():
        for props in elements[kind]:
            yield _converted(convert, props)


def _converted(convert: Callable[[Properties], el.Element], props: Properties) -> el.Element:
    """The engine lets through ratings of zero or infinity that no formula can use."""
    try:
        return convert(props)
    except (ArithmeticError, np.linalg.LinAlgError):
        raise InputError(f"{props['name']}: a rating is zero or out of range") from None


def _warnings(circuit: Properties) -> Iterator[str]:
    if not circuit["converged"]:
        yield (
            "OpenDSS's power flow does not converge, so its controls have not settled"
            " and generation is at its rated power"
        )
    elif not circuit["settled"]:
        yield "the controls do not settle, so taps and capacitors are as their last move left them"
    regulators = circuit["elements"]["regcontrol"]
    if names := [props["name"] for props in regulators if transformers.is_simplified(props)]:
        yield (
            f"{shortlist(names)}: reverse settings, vlimit, ldc_z and ptphase=max or min"
            " set the tap as read, but play no part when gridlens moves it"
        )
