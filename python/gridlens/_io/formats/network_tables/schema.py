"""The tables and their columns."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any, Literal, get_type_hints

from gridlens._network import elements as el

Form = Literal["text", "number", "whole", "flag", "nodes", "grid", "connection"]

FORMAT = "gridlens-tables"
CONNECTIONS = ("wye", "delta", "ungrounded_wye", "center_tap", "pairs")
_FORMS: dict[Any, Form] = {
    str: "text",
    str | None: "text",
    float: "number",
    float | None: "number",
    complex: "number",
    int: "whole",
    bool: "flag",
}
_PARTS = {
    "z_pu": ("r_pu", "x_pu"),
    "y_pu": ("g_pu", "b_pu"),
    "compensation_v": ("compensation_r_v", "compensation_x_v"),
    "shunt_percent": ("shunt_g_percent", "shunt_b_percent"),
    "core_percent": ("core_g_percent", "core_b_percent"),
}


@cache
def plain_fields(record: type) -> dict[str, tuple[Form, tuple[str, ...]]]:
    """The fields that are one column each, or two if they are complex."""
    found = {}
    for name, hint in get_type_hints(record).items():
        if hint in _FORMS:
            halves = tuple(name.replace("_siemens", f"_{part}_siemens") for part in "gb")
            found[name] = _FORMS[hint], (_PARTS.get(name, halves) if hint is complex else (name,))
    return found


@dataclass(frozen=True)
class Layout:
    prefix: str  # the element class given to a name that has none
    required: str
    usual: str  # written even if no row fills them
    records: tuple[type, ...] = ()
    forms: dict[Form, str] = field(default_factory=dict)  # the columns beyond the records' fields

    @property
    def columns(self) -> dict[str, Form]:
        """In the order in which they are written."""
        forms = {name: form for form, names in self.forms.items() for name in names.split()}
        for record in self.records:
            for form, names in plain_fields(record).values():
                forms |= dict.fromkeys(names, form)
        if "name" in self.required.split():
            forms["label"] = "text"
        if self.prefix:
            forms["order"] = "number"
        return {name: forms[name] for name in (*self.usual.split(), *forms)}


def _injections(prefix: str, more: str = "") -> Layout:
    return Layout(
        prefix,
        "name bus",
        "name bus phases connection p_kw q_kvar" + more,
        (el.Injection, el.VoltageLaw),
        {"nodes": "phases", "connection": "connection", "grid": "p_kw q_kvar"},
    )


# In the order in which they are read, so that a row comes after those that it names.
TABLES = {
    "network": Layout(
        "",
        "format version balanced base_mva frequency_hz",
        "format version name balanced base_mva frequency_hz",
        forms={
            "text": "format name decimal",
            "whole": "version",
            "flag": "balanced",
            "number": "base_mva frequency_hz",
        },
    ),
    "buses": Layout("", "name base_kv", "name base_kv", (el.Bus,)),
    "sources": Layout(
        "vsource",
        "name bus",
        "name bus phases vm_pu va_deg",
        (el.Source,),
        {"nodes": "phases", "grid": "vm_pu va_deg r_ohm x_ohm", "number": "r0_ohm x0_ohm"},
    ),
    "lines": Layout(
        "line",
        "name from_bus to_bus",
        "name from_bus to_bus phases r_ohm x_ohm",
        (el.Line,),
        {
            "nodes": "phases to_phases from_open to_open",
            "grid": "r_ohm x_ohm g_siemens b_siemens c_nf",
            "number": "r0_ohm x0_ohm",
        },
    ),
    "branches": Layout(
        "branch", "name from_bus to_bus r_pu x_pu", "name from_bus to_bus r_pu x_pu", (el.PiBranch,)
    ),
    "windings": Layout(
        "transformer",
        "name winding bus kv kva",
        "name winding bus phases connection kv kva r_percent x_percent",
        (el.CoilSet, el.Transformer),
        {
            "whole": "winding",
            "nodes": "phases open",
            "connection": "connection",
            "grid": "x_percent tap_table",
        },
    ),
    "transformers": Layout(
        "transformer",
        "name from_bus to_bus from_kv to_kv kva x_percent",
        "name from_bus to_bus from_kv to_kv from_connection to_connection kva r_percent x_percent",
        forms={
            "text": "name from_bus to_bus",
            "number": "from_kv to_kv kva r_percent x_percent shift_deg tap_step_percent "
            "no_load_loss_percent magnetizing_percent",
            "connection": "from_connection to_connection",
            "nodes": "from_phases to_phases",
            "whole": "tap_position",
            "flag": "in_service",
        },
    ),
    "regulators": Layout(
        "regcontrol",
        "name transformer set_point_v band_v pt_ratio",
        "name transformer set_point_v band_v pt_ratio",
        (el.Regulator,),
    ),
    "shunts": Layout(
        "shunt",
        "name bus",
        "name step bus phases g_siemens b_siemens",
        (el.Shunt,),
        {"whole": "step", "nodes": "phases", "grid": "g_siemens b_siemens", "flag": "closed"},
    ),
    "capacitors": Layout(
        "capacitor",
        "name bus kvar",
        "name bus phases connection kvar",
        forms={
            "text": "name bus",
            "nodes": "phases",
            "connection": "connection",
            "number": "kvar kv",
            "whole": "steps steps_closed",
            "flag": "in_service",
        },
    ),
    "admittances": Layout(
        "admittance",
        "name bus",
        "name terminal bus phases g_siemens b_siemens",
        (el.Terminal, el.Admittance),
        {"whole": "terminal", "nodes": "phases open", "grid": "g_siemens b_siemens"},
    ),
    "loads": _injections("load"),
    "generators": _injections("generator", " vm_set_pu"),
}
# The column that numbers an element's rows: one for each winding, step of a shunt or terminal.
COUNTERS = {"windings": "winding", "shunts": "step", "admittances": "terminal"}
TEXT_COLUMNS = {"id", "element"} | {
    name for table in TABLES.values() for name, form in table.columns.items() if form == "text"
}
