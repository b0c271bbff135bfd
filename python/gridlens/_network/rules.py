"""What makes a record well formed. The numbers in its matrices are checked when it is compiled."""

import math

from gridlens._network import elements as el
from gridlens._network.phases import GROUND, NODE_LIMIT


def defect(element: el.Element, *, balanced: bool) -> str | None:
    """Say what is wrong with `element`, if anything is."""
    kind, dot, name = element.name.partition(".")
    if not (kind and dot and name) or kind.lower() == "bus":
        return "its name must read class.name, with a class other than bus"
    match element:
        case el.Line():
            return _line(element, balanced)
        case el.PiBranch():
            if not balanced:
                return "a per-unit branch needs a balanced network"
            return None if 0 < element.ratio < math.inf else "its ratio must be positive"
        case el.Transformer():
            return _transformer(element, balanced)
        case el.Regulator():
            sizes = (element.set_point_v, element.band_v, element.pt_ratio, element.ct_primary_a)
            fine = all(0 < size < math.inf for size in sizes)
            return None if fine else "its set point, band and instrument ratios must be positive"
        case el.Shunt():
            return _shunt(element, balanced)
        case el.Admittance():
            return _admittance(element, balanced)
        case el.Injection():
            return _injection(element, balanced)
        case el.Source():
            return _source(element, balanced)


def _nodes(nodes: el.Nodes, balanced: bool) -> str | None:
    if not nodes:
        return "it has no conductors"
    if min(nodes) < 0 or max(nodes) >= NODE_LIMIT:
        return f"node numbers run from 0 to {NODE_LIMIT - 1}"
    if balanced and max(nodes) > 1:
        return "a balanced network has one conductor a bus, so no phases can be named"
    return None


def _pairs(pairs: el.Pairs, balanced: bool) -> str | None:
    if any(first == second for first, second in pairs):
        return "both ends of a phase or coil are on the same conductor"
    return _nodes(sum(pairs, ()), balanced)


def _line(line: el.Line, balanced: bool) -> str | None:
    size = len(line.from_nodes)
    if len(line.to_nodes) != size:
        return "its two ends have different numbers of conductors"
    if len(line.z_ohm) != size**2 or len(line.y_siemens) not in (0, size**2):
        return f"its matrices must be {size} by {size}"
    return _nodes(line.from_nodes + line.to_nodes, balanced)


def _transformer(transformer: el.Transformer, balanced: bool) -> str | None:
    windings = transformer.windings
    pairs = len(windings) * (len(windings) - 1) // 2
    if len(windings) < 2:
        return "it needs at least two windings"
    if len(transformer.x_percent) != pairs:
        return f"it needs {pairs} reactances, one for each pair of windings"
    for winding in windings:
        if len(winding.coils) != len(windings[0].coils):
            return "its windings have different numbers of phases"
        if not all(0 < size < math.inf for size in (winding.kv, winding.kva, winding.tap)):
            return "a winding's kV, kVA and tap must be positive"
        if winding.tap_steps < 0 or not winding.tap_min <= winding.tap_max:
            return "a winding's tap range is reversed"
        if winding.tap_table and len(windings) > 3:
            return "a tap table needs a transformer of two or three windings"
        if problem := _pairs(winding.coils, balanced) or _tap_table(winding):
            return problem
    return None


def _tap_table(winding: el.CoilSet) -> str | None:
    if not winding.tap_table:
        return (
            "a winding has a table position, but no tap table" if winding.table_position else None
        )
    positions = [step.position for step in winding.tap_table]
    if winding.tap_steps:
        return "a winding has either equal tap steps or a tap table"
    if positions != list(range(positions[0], positions[0] + len(positions))):
        return "the positions of a tap table must rise by one"
    if not all(0 < step.ratio < math.inf for step in winding.tap_table):
        return "the ratios of a tap table must be positive"
    return None if winding.table_position in positions else "its tap table lacks its position"


def _shunt(shunt: el.Shunt, balanced: bool) -> str | None:
    size = len(shunt.nodes)
    if not shunt.steps_siemens or len(shunt.closed) != len(shunt.steps_siemens):
        return "it needs at least one step, and a state for each"
    if any(len(step) != size**2 for step in shunt.steps_siemens):
        return f"its matrices must be {size} by {size}"
    return _nodes(shunt.nodes, balanced)


def _admittance(admittance: el.Admittance, balanced: bool) -> str | None:
    if not admittance.terminals:
        return "it needs at least one terminal"
    for terminal in admittance.terminals:
        if problem := _nodes(terminal.nodes, balanced):
            return problem
        if not set(terminal.open) <= set(terminal.nodes) - {GROUND}:
            return "an open conductor must be one of its terminal's nodes, and not ground"
    size = sum(len(terminal.nodes) for terminal in admittance.terminals)
    return None if len(admittance.y_siemens) == size**2 else f"its matrix must be {size} by {size}"


def _injection(injection: el.Injection, balanced: bool) -> str | None:
    law = injection.law
    if len(injection.kva) != len(injection.legs):
        return f"it needs {len(injection.legs)} powers, one for each phase"
    if injection.backup_slack and not balanced:
        return "a backup slack needs a balanced network"
    sizes = injection.kv, injection.vm_set_pu
    if any(size is not None and not 0 < size < math.inf for size in sizes):
        return "its rated voltage and set point must be positive"
    if not (law.v_low >= 0 and law.v_min >= 0 and (law.v_max is None or law.v_max > 0)):
        return "the voltage limits of its load model must be positive"
    return _pairs(injection.legs, balanced)


def _source(source: el.Source, balanced: bool) -> str | None:
    size = len(source.nodes)
    if GROUND in source.nodes or len(set(source.nodes)) != size:
        return "each of its phases needs a conductor of its own"
    if len(source.vm_pu) != size or len(source.va_deg) != size:
        return "it needs a voltage and an angle for each phase"
    if not all(0 < vm < math.inf for vm in source.vm_pu):
        return "its voltage must be positive"
    if len(source.z_ohm) not in (0, size**2):
        return f"its impedance matrix must be {size} by {size}"
    return _nodes(source.nodes, balanced)
