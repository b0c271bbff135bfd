"""Solves one snapshot and lists the circuit, as a dictionary for each bus and element."""

from array import array
from functools import partial
from operator import sub

from . import capi
from .capi import CONTEXT, Handle, Properties, floats, integers, lib, members, run, text

_GENERATION = ("generator", "pvsystem", "storage")
_PASSIVE = ("line", "reactor", "capacitor", "fault")
_OTHER_PASSIVE = ("autotrans", "gicline", "gicsource", "gictransformer")
_CONVERTERS = ("isource", "vccs", "indmach012", "upfc")  # those in service, as they were solved
_LISTED = (
    *("vsource", *_PASSIVE, "transformer", *_OTHER_PASSIVE, "regcontrol"),
    *("load", *_GENERATION, *_CONVERTERS),
)
# These describe, watch or control the others, and carry no current.
_WITHOUT_CURRENT = (
    *("linecode", "wiredata", "cndata", "tsdata", "linespacing", "linegeometry", "xfmrcode"),
    *("loadshape", "tshape", "priceshape", "growthshape", "xycurve", "tcc_curve"),
    *("spectrum", "dynamicexp", "monitor", "energymeter", "sensor"),
    *("capcontrol", "swtcontrol", "invcontrol", "expcontrol", "upfccontrol", "espvlcontrol"),
    *("gendispatcher", "storagecontroller", "relay", "recloser", "fuse"),
)
# Classes with many members are read a property at a time, and the rest whole.
_NUMBERS = dict.fromkeys(_PASSIVE, ("normamps",)) | {
    "line": ("normamps", "length"),
    "load": (
        "kw",
        "kvar",
        "kv",
        "vminpu",
        "vmaxpu",
        "vlowpu",
        "rneut",
        "xneut",
        "cvrwatts",
        "cvrvars",
    ),
}
_INTEGERS = {"line": ("switch",), "load": ("model", "conn")}
_CONSTRUCTIONS = {"linecode": "linecode", "geometry": "linegeometry", "spacing": "linespacing"}
_SNAPSHOT, _ADMITTANCE_LOADS, _WHOLE_MATRIX = 0, 2, 2


def describe() -> Properties:
    if not lib.DSS_Get_NumCircuits():
        return {"error": "the script defines no circuit"}
    if refused := _refused():
        return {"refused": refused}
    circuit = _solve_snapshot() | {
        "name": text(lib.Circuit_Get_Name()),
        "frequency_hz": lib.Solution_Get_Frequency(),
        "default_hz": _default_frequency(),
        "admittance_loads": lib.Solution_Get_LoadModel() == _ADMITTANCE_LOADS,
        "voltage_bases": floats(lib.Settings_Get_VoltageBases),
        "buses": _buses(),
    }
    elements = {kind: _states(kind) for kind in _LISTED}
    for kind, group in elements.items():
        if kind != "regcontrol":
            _connect(kind, group)
    _build_matrices()
    for kind, group in elements.items():
        _add_structure(kind, group)
    _add_steps(elements["capacitor"])
    capi.check()
    return circuit | {"elements": elements}


def _name(kind: str, element: Handle) -> str:
    return f"{kind}.{text(lib.Obj_GetName(element)).lower()}"


def _enabled(kind: str) -> list[Handle]:
    group = members(kind)
    return [e for e, on in zip(group, capi.integer_column(group, "enabled"), strict=True) if on]


def _members(kind: str) -> list[Handle]:
    return _enabled(kind) if kind in _CONVERTERS else members(kind)


def _refused() -> tuple[list[str], str] | None:
    """Elements that cannot be read, and why. The class may be one of a later engine."""
    known = (*_LISTED, *_WITHOUT_CURRENT, "vsconverter")
    kinds = [kind for kind in map(str.lower, capi.texts(lib.DSS_Get_Classes)) if kind not in known]
    if names := [_name(kind, element) for kind in kinds for element in members(kind)]:
        return names, "gridlens has no model of this class of element"
    if names := [_name("vsconverter", element) for element in _enabled("vsconverter")]:
        return names, "gridlens has no DC conductors; give its AC side as a Generator or a Load"
    machines = _enabled("indmach012")
    phases = zip(machines, capi.integer_column(machines, "phases"), strict=True)
    if names := [_name("indmach012", element) for element, count in phases if count != 3]:
        return names, "OpenDSS solves an induction machine soundly only on three phases"
    return None


def _default_frequency() -> float:
    run("get defaultbasefrequency")
    return float(text(lib.Text_Get_Result()))


def _solve_snapshot() -> Properties:
    if lib.Solution_Get_Mode() != _SNAPSHOT:  # setting it also resets the controls
        run("set mode=snapshot")
    lib.Solution_Set_MaxIterations(max(lib.Solution_Get_MaxIterations(), 500))
    lib.Solution_Set_MaxControlIterations(max(lib.Solution_Get_MaxControlIterations(), 200))
    # The tiny impedance of switches limits how small the mismatch can get.
    lib.Solution_Set_Tolerance(max(lib.Solution_Get_Tolerance(), 1e-7))
    settled = run("solve")
    converged = bool(lib.Solution_Get_Converged())
    if converged and any(map(_enabled, _GENERATION + _CONVERTERS)):  # they are read from it
        run("solve controlmode=off tolerance=1e-10")
    return {"settled": settled, "converged": converged}


def _buses() -> list[Properties]:
    found, buses = [], lib.Alt_Bus_GetListPtr(CONTEXT)
    voltages = partial(lib.Alt_Bus_Get_Voltages, CONTEXT)
    for number in range(lib.Circuit_Get_NumBuses()):
        bus = buses[number]
        placed = lib.Alt_Bus_Get_CoordDefined(CONTEXT, bus)
        found.append(
            {
                "name": text(lib.Alt_Bus_Get_Name(CONTEXT, bus)).lower(),
                "kv": lib.Alt_Bus_Get_kVBase(CONTEXT, bus) * 3**0.5,
                "xy": (lib.Alt_Bus_Get_X(CONTEXT, bus), lib.Alt_Bus_Get_Y(CONTEXT, bus))
                if placed
                else (),
                "volts": _packed(floats(voltages, bus)),
            }
        )
    return found


def _open_conductors(element: Handle, *, neutrals: bool) -> list[tuple[int, int]]:
    """The open (terminal, conductor) pairs, from 0. The engine's conductor 0 means any phase."""
    return [
        (terminal, k)
        for terminal in range(lib.Alt_CE_Get_NumTerminals(element))
        if neutrals or lib.Alt_CE_IsOpen(element, terminal + 1, 0)
        for k in range(lib.Alt_CE_Get_NumConductors(element))
        if lib.Alt_CE_IsOpen(element, terminal + 1, k + 1)
    ]


def _states(kind: str) -> list[Properties]:
    """What the solution left in each element of a class."""
    elements, found = _members(kind), []
    enabled = capi.integer_column(elements, "enabled")
    # Load models 6 to 8 match a VoltageLaw only at some voltages, so those are recorded.
    models = capi.integer_column(elements, "model") if kind == "load" else [0] * len(elements)
    for element, on, model in zip(elements, enabled, models, strict=True):
        opened = _open_conductors(element, neutrals=kind in ("transformer", "autotrans"))
        props: Properties = {"name": _name(kind, element), "enabled": bool(on), "open": opened}
        if on and (kind in _GENERATION + _CONVERTERS or model >= 6):
            props["volts"] = _packed(floats(lib.Alt_CE_Get_Voltages, element))
            props["amps"] = _packed(floats(lib.Alt_CE_Get_Currents, element))
        if model == 8:
            lib.Obj_Activate(element, True)
            props["zipv"] = floats(lib.Loads_Get_ZIPV)
        elif kind == "capacitor":
            lib.Obj_Activate(element, True)
            props["states"] = integers(lib.Capacitors_Get_States)
        found.append(props)
    return found


def _connect(kind: str, group: list[Properties]) -> None:
    """Put every element in service, so that the engine gives its nodes and full admittance."""
    for element, props in zip(_members(kind), group, strict=True):
        if not props["enabled"]:
            lib.Obj_Activate(element, True)
            lib.CktElement_Set_Enabled(True)
        for terminal, conductor in props["open"]:
            lib.Alt_CE_Close(element, terminal + 1, conductor + 1)


def _build_matrices() -> None:
    run("buildy")  # this only marks the loads' admittances as stale
    lib.YMatrix_BuildYMatrixD(_WHOLE_MATRIX, True)
    capi.check()


def _packed(values: list[float]) -> bytes:
    return array("d", values).tobytes()


def _cable_types(lines: list[Handle]) -> list[str]:
    """The engine forgets a line's code, geometry or spacing once an impedance overrides it."""
    found = [""] * len(lines)
    for name, kind in _CONSTRUCTIONS.items():
        untyped = [k for k, known in enumerate(found) if not known]
        for k, own in zip(
            untyped, capi.text_column([lines[k] for k in untyped], name), strict=True
        ):
            if own:  # `wires` lists cables too
                wires = capi.text_column([lines[k]], "wires") if name == "spacing" else []
                found[k] = " ".join([f"{kind}.{own}", *wires]).lower()
    return found


def _add_structure(kind: str, group: list[Properties]) -> None:
    elements = _members(kind)
    columns: Properties = {
        name: capi.float_column(elements, name) for name in _NUMBERS.get(kind, ())
    }
    columns |= {name: capi.integer_column(elements, name) for name in _INTEGERS.get(kind, ())}
    if kind == "line":
        columns["cable_type"] = _cable_types(elements)
    elif kind == "capacitor":
        columns["stated"] = list(map(capi.stated, elements))
    for name, column in columns.items():
        for props, value in zip(group, column, strict=True):
            props[name] = ("wye", "delta")[value] if name == "conn" else value
    for element, props in zip(elements, group, strict=True):
        if not columns:
            props.update(capi.properties(element) | props)
        if kind == "regcontrol":
            continue
        names = capi.texts(lib.Alt_CE_Get_BusNames, element)
        props["buses"] = [name.partition(".")[0].lower() for name in names]
        props["nodes"] = tuple(integers(lib.Alt_CE_Get_NodeOrder, element))
        props["phases"] = lib.Alt_CE_Get_NumPhases(element)
        forms = props.get("controlmode", "").lower() == "gfm"
        if columns or forms or kind in ("vsource", *_OTHER_PASSIVE):
            props["yprim"] = _packed(floats(lib.Alt_CE_Get_YPrim, element))
        if kind == "pvsystem":
            lib.Obj_Activate(element, True)
            props["kw"] = lib.PVSystems_Get_kW()


def _add_steps(group: list[Properties]) -> None:
    """Find what each step of a capacitor adds to its admittance, closing them one by one.

    In the engine a delta bank is more than the sum of its steps taken alone. The steps that were
    closed go first, so that they add up to the bank as it was solved.
    """
    banks = []
    for element, props in zip(members("capacitor"), group, strict=True):
        states = props["states"]
        if states != [1]:
            order = sorted(range(len(states)), key=states.__getitem__, reverse=True)
            banks.append((element, props, order, [0.0] * (len(props["yprim"]) // 8)))
            props["steps"] = [b""] * len(states)
    count = 1
    while banks := [bank for bank in banks if count <= len(bank[2])]:
        for element, _, order, _ in banks:
            states = [int(k in order[:count]) for k in range(len(order))]
            run(f'edit "capacitor.{text(lib.Obj_GetName(element))}" states={states}')
        _build_matrices()
        for element, props, order, before in banks:
            after = floats(lib.Alt_CE_Get_YPrim, element)
            props["steps"][order[count - 1]] = _packed(list(map(sub, after, before)))
            before[:] = after
        count += 1
