"""From the circuit that the engine solved to a network model."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from gridlens._errors import InputError, shortlist, warn
from gridlens._io.formats.opendss import converters, injections, passive, sources, transformers
from gridlens._io.formats.opendss.bases import base_voltages
from gridlens._io.formats.opendss.caveats import caveats
from gridlens._io.formats.opendss.engine import Properties, solved_circuit
from gridlens._io.formats.opendss.terminals import detach_open_conductors, ungrounded_buses
from gridlens._network import elements as el
from gridlens._network.model import Model

_ENGINE_HZ = 60.0  # its base frequency until a script sets another
_LINE_LIKE = ("line", "reactor", "capacitor", "fault", "gicline", "gicsource", "gictransformer")
_GENERATION = ("generator", "pvsystem", "storage")
_CONVERTERS = {
    "isource": converters.isource,
    "vccs": converters.vccs,
    "indmach012": converters.induction_machine,
    "upfc": converters.upfc_input,
}


def read_opendss(path: Path) -> Model:
    """The circuit as one snapshot solution of the script leaves it. The file may have any name."""
    circuit = _at_one_frequency(path)
    try:
        with np.errstate(all="ignore"):  # what is not finite is refused by name
            _annotate(circuit)
            _require_usable(circuit)
            model = _model(circuit)
            found = list(caveats(circuit, model))
    except InputError as error:
        raise InputError(error.problem, file=path) from None
    warn(*(f"{path}: {caveat}" for caveat in found))
    return model


def _at_one_frequency(path: Path) -> Properties:
    """A source keeps the base frequency of the moment it was made, and is dead at any other."""

    def frequencies(circuit: Properties) -> list[float]:
        return [props["frequency"] for props in circuit["elements"]["vsource"]]

    circuit = solved_circuit(path)
    hz = circuit["default_hz"]
    if hz != _ENGINE_HZ and hz == circuit["frequency_hz"] and _ENGINE_HZ in frequencies(circuit):
        again = solved_circuit(path, first=f"set defaultbasefrequency={hz!r}")
        if frequencies(again) != frequencies(circuit):
            return again | {"late_hz": hz}
    return circuit


def _annotate(circuit: Properties) -> None:
    """Give each element what it needs to know of the rest of the circuit."""
    elements, hz = circuit["elements"], circuit["frequency_hz"]
    for kind in ("vsource", "isource", "gicline", "gicsource"):
        for props in elements[kind]:
            props["driving"] = math.isclose(props["frequency"], hz)
    for kind in ("load", *_GENERATION, *_CONVERTERS):
        for props in elements[kind]:
            props.update(solved=circuit["converged"], as_impedance=circuit["admittance_loads"])
    names = {props["name"] for props in elements["transformer"]}
    for props in elements["regcontrol"]:  # the engine looks among the transformers first
        props["on_autotrans"] = transformers.regulated(props) not in names
    opened = [p for kind in _LINE_LIKE[:4] for p in elements[kind] if p["open"]]
    in_series = [props for props in opened if len(ungrounded_buses(props)) == 2]
    detach_open_conductors(in_series + elements["transformer"], elements)


def _require_usable(circuit: Properties) -> None:
    elements, hz = circuit["elements"], circuit["frequency_hz"]
    used = [props for props in elements["vsource"] if props["enabled"]]
    if used and not any(props["driving"] for props in used):
        raise InputError(
            f"{used[0]['name']}: it runs at {used[0]['frequency']:g} Hz in a circuit solved at"
            f" {hz:g} Hz; put 'set defaultbasefrequency={hz:g}' before 'new circuit',"
            " and set no other frequency"
        )
    for props in elements["gicline"] + elements["gicsource"]:
        if props["enabled"] and props["driving"] and props["volts"]:
            raise InputError(f"{props['name']}: gridlens has no model of its voltage at {hz:g} Hz")
    solved = [props for kind in _CONVERTERS for props in elements[kind]]
    solved += [p for kind in _GENERATION for p in elements[kind] if sources.forms_a_grid(p)]
    if solved and not circuit["converged"]:
        names = shortlist([props["name"] for props in solved])
        raise InputError(f"{names}: it is read from OpenDSS's power flow, which does not converge")


def _model(circuit: Properties) -> Model:
    model = Model(circuit["name"], False, 1.0, circuit["frequency_hz"])
    records = list(_records(circuit))
    bases = base_voltages(circuit, records)
    held = list(_voltage_holders(circuit["elements"], bases))
    inner = {record.name: record for record in held if isinstance(record, el.Bus)}
    records[:0] = [record for record in held if not isinstance(record, el.Bus)]
    used: dict[str, None] = {}
    for record in records:
        if not isinstance(record, el.Regulator):
            used.update(dict.fromkeys(el.buses_of(record)))
    # The engine lists a bus that is only a name for ground, and omits one of disabled elements.
    places = {bus["name"]: bus["xy"] for bus in circuit["buses"] if bus["name"] in used}
    for name in places | used:
        if name in places or name not in inner:
            model.add_bus(el.Bus(name, bases.get(name, 0.0), *places.get(name, ())))
    for bus in inner.values():
        model.add_bus(bus)
    for record in records:
        model.add(record)
    return model


def _voltage_holders(
    elements: Properties, bases: dict[str, float]
) -> Iterator[el.Bus | el.Element]:
    """The elements whose records need their buses' bases."""
    inverters = elements["pvsystem"] + elements["storage"]
    for convert, group, terminal in (
        (sources.vsource, [props for props in elements["vsource"] if props["driving"]], 0),
        (sources.grid_former, list(filter(sources.forms_a_grid, inverters)), 0),
        (sources.upfc_output, elements["upfc"], 1),
    ):
        for props in group:
            with _ratings_of(props):
                yield from convert(props, bases.get(props["buses"][terminal], 0.0))


def _records(circuit: Properties) -> Iterator[el.Element]:
    """Every element but those that hold a voltage."""
    elements, hz = circuit["elements"], circuit["frequency_hz"]
    for kind in _LINE_LIKE:
        yield from passive.passive_elements(elements[kind])
    yield from passive.passive_elements([p for p in elements["vsource"] if not p["driving"]])
    regulators = [props for props in elements["regcontrol"] if not props["on_autotrans"]]
    units = [p for kind in _GENERATION for p in elements[kind] if not sources.forms_a_grid(p)]
    for convert, group in (
        (partial(transformers.transformer, frequency_hz=hz), elements["transformer"]),
        (transformers.autotransformer, elements["autotrans"]),
        (transformers.regulator, regulators),
        (injections.load, elements["load"]),
        (injections.generation, units),
    ):
        for props in group:
            with _ratings_of(props):
                yield convert(props)
    yield from injections.neutral_earths(elements["load"])
    for kind, injections_of in _CONVERTERS.items():
        for props in elements[kind]:
            with _ratings_of(props):
                yield from injections_of(props)


@contextmanager
def _ratings_of(props: Properties) -> Iterator[None]:
    """The engine lets through ratings of zero or infinity that no formula can use."""
    try:
        yield
    except (ArithmeticError, np.linalg.LinAlgError):
        raise InputError(f"{props['name']}: a rating is zero or out of range") from None
