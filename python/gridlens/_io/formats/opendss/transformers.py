"""Transformers, autotransformers, and the regulators that move their taps."""

from gridlens._io.formats.opendss.engine import Properties
from gridlens._io.formats.opendss.matrices import admittance
from gridlens._io.formats.opendss.terminals import (
    open_nodes,
    phase_kv,
    terminal_conductors,
    terminal_nodes,
)
from gridlens._network import elements as el
from gridlens._network.phases import GROUND

SOLID_SIEMENS = 1e6  # what the engine puts for a neutral impedance of zero


def transformer(props: Properties, frequency_hz: float) -> el.Transformer:
    frequency_pu = frequency_hz / props["basefreq"]
    return el.Transformer(
        props["name"],
        tuple(_winding(props, k, frequency_pu) for k in range(len(props["buses"]))),
        x_percent=tuple(x * frequency_pu for x in props["xscarray"]),
        core_percent=complex(props["pctnoloadloss"], -props["pctimag"] / frequency_pu),
        in_service=props["enabled"],
    )


def _delta_step(props: Properties) -> int:
    """Whether a delta's coils run to the next phase or the one before.

    The choice makes the low side of a mixed pair lag the high side by 30 degrees, or lead it.
    """
    first, second = props["conn"][:2]
    if first == second:
        return 1
    high = first if props["kv"][0] >= props["kv"][1] else second
    leads = props["leadlag"].lower() in ("lead", "euro")
    return 1 if (high == "delta") == leads else -1


def _coils(props: Properties, winding: int) -> el.Pairs:
    nodes, phases = terminal_nodes(props)[winding], props["phases"]
    if phases == 1 or props["conn"][winding] == "wye":
        return tuple((node, nodes[phases]) for node in nodes[:phases])
    step, corners = _delta_step(props), max(phases, 3)
    return tuple((nodes[k], nodes[(k + step) % corners]) for k in range(phases))


def _winding(props: Properties, k: int, frequency_pu: float) -> el.CoilSet:
    phases, connection, kva = props["phases"], props["conn"][k], props["kva"]
    kv = phase_kv(props["kv"][k], phases, connection)
    # Half of the anti-float reactor, in parts per million of a coil's rating, is at each end.
    anti_float = -0.5j * props["ppm_antifloat"] * 1e-9 * kva[0] / phases / kv**2
    neutral = 0j
    if connection == "wye":
        ohm = complex(props["rneut"][k], props["xneut"][k] * frequency_pu)
        neutral = anti_float if ohm.real < 0 else 1 / ohm if ohm else complex(SOLID_SIEMENS)
    coil_amps = props["normhkva"] * kva[k] / kva[0] / phases / kv
    return el.CoilSet(
        props["buses"][k],
        _coils(props, k),
        kv=kv,
        kva=kva[k],
        r_percent=props["pctr"][k] * (frequency_pu if props["xrconst"] else 1),
        tap=props["tap"][k],
        tap_min=props["mintap"][k],
        tap_max=props["maxtap"][k],
        tap_steps=props["numtaps"][k],
        leak_siemens=anti_float,
        neutral_siemens=neutral,
        rating_a=coil_amps * (3**0.5 if connection == "delta" and phases > 2 else 1) or None,
        open=open_nodes(props, k),
    )


def autotransformer(props: Properties) -> el.Admittance:
    """By its Yprim at the snapshot's taps. Terminal 2 has the series winding's low end too."""
    phases, nodes, conductors = props["phases"], list(props["nodes"]), terminal_conductors(props)
    if props["conn"][0] == "series":
        low_ends = slice(phases, 2 * phases)
        conductors[low_ends] = [(1, node) for node in nodes[low_ends]]
        nodes[low_ends] = [GROUND] * phases
    to_ground = [phase_kv(kv, phases, "wye") for kv in props["kv"]]
    share = props["normhkva"] / props["kva"][0] / phases
    amps = [share * kva / kv for kva, kv in zip(props["kva"], to_ground, strict=True)]
    return admittance(props | {"nodes": tuple(nodes)}, conductors=conductors, ratings_a=amps)


def opens_common_winding(props: Properties) -> bool:
    return props["conn"][0] == "series" and any(terminal == 1 for terminal, _ in props["open"])


def regulated(props: Properties) -> str:
    return f"transformer.{props['transformer']}".lower()


def regulator(props: Properties) -> el.Regulator:
    remote = props["bus"].partition(".")[0].lower()
    return el.Regulator(
        props["name"],
        regulated(props),
        set_point_v=props["vreg"],
        band_v=props["band"],
        pt_ratio=props["remoteptratio" if remote else "ptratio"],
        winding=props["winding"],
        tap_winding=props["tapwinding"],
        coil=int(props["ptphase"]) if str(props["ptphase"]).isdecimal() else 1,
        ct_primary_a=props["ctprim"],
        compensation_v=complex(props["r"], props["x"]),
        remote_bus=remote or None,
        in_service=props["enabled"] and props["maxtapchange"] != 0,
    )


def is_simplified(props: Properties) -> bool:
    """Whether a regulator has settings that its record cannot hold."""
    extras = (props[name] for name in ("reversible", "cogen", "vlimit", "ldc_z"))
    return any(extras) or not str(props["ptphase"]).isdecimal()
