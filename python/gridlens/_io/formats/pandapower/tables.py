"""The tables and options that pandapower is known to have, so that no other is passed over."""

from gridlens._errors import shortlist
from gridlens._io.formats.pandapower.net import ASYMMETRIC, CONVERTERS, SIDES, Net
from gridlens._io.problems import quoted

READ = (
    *("bus", "bus_geodata", "switch", "measurement", *SIDES),
    *("ext_grid", "gen", "sgen", "load", "storage", "motor", "shunt", "ward", "xward", "dcline"),
    *("svc", "ssc", *ASYMMETRIC, *CONVERTERS),
    *("trafo_characteristic_table", "shunt_characteristic_table"),
    *("characteristic", "q_capability_characteristic"),
)
# The DC grid acts only through its converters. The others are no part of a steady state.
WITHOUT_EFFECT = (
    *("bus_dc", "line_dc", "load_dc", "source_dc"),
    *("controller", "group", "poly_cost", "pwl_cost", "line_geodata", "q_capability_curve_table"),
)
# Options that change pandapower's power flow and not gridlens's, with the values that do not.
OTHER_OPTIONS = {
    "calculate_voltage_angles": (True, "auto"),
    "enforce_q_lims": (False,),
    "enforce_p_lims": (False,),
    "distributed_slack": (False,),
    "tdpf": (False,),
    "ac": (True,),
}


def unknown_tables(net: Net) -> list[str]:
    """Refuses an unknown kind of element that is in service, and warns of what might be one.

    A table that names no bus is taken to be its user's own.
    """
    doubtful = []
    for kind, columns in net.other_tables({*READ, *WITHOUT_EFFECT}):
        if not any(name == "bus" or name.endswith("_bus") for name in columns):
            continue
        if "in_service" in columns:
            problem = "gridlens has no model of this kind of element; take it out of service"
            net[kind].require(~net[kind].flags("in_service", True), problem)
        else:
            doubtful.append(quoted(kind))
    text = f"not read, though they name buses: the unknown tables {shortlist(doubtful)}"
    return [text] if doubtful else []
