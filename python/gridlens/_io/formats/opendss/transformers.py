"""Transformers and the regulators that move their taps."""

from gridlens._io.formats.opendss.engine import Facts
from gridlens._io.formats.opendss.terminals import phase_kv, terminal_nodes, undetermined_nodes
from gridlens._network import elements as el

_SOLID_SIEMENS = 1e6  # what the engine puts for a neutral impedance of zero


def transformer(facts: Facts, frequency_hz: float) -> el.Transformer:
    speed = frequency_hz / facts["basefreq"]
    return el.Transformer(
        facts["name"],
        tuple(_winding(facts, k, speed) for k in range(len(facts["buses"]))),
        x_percent=tuple(x * speed for x in facts["xscarray"]),
        core_percent=complex(facts["pctnoloadloss"], -facts["pctimag"] / speed),
        in_service=facts["enabled"],
    )


def _delta_step(facts: Facts) -> int:
    """Whether a delta's coils run to the next phase or the one before.

    The choice makes the low side of a mixed pair lag the high side by 30 degrees, or lead it.
    """
    first, second = facts["conn"][:2]
    if first == second:
        return 1
    high = first if facts["kv"][0] >= facts["kv"][1] else second
    leads = facts["leadlag"].lower() in ("lead", "euro")
    return 1 if (high == "delta") == leads else -1


def _coils(facts: Facts, winding: int) -> el.Pairs:
    nodes, phases = terminal_nodes(facts)[winding], facts["phases"]
    if phases == 1 or facts["conn"][winding] == "wye":
        return tuple((node, nodes[phases]) for node in nodes[:phases])
    step, corners = _delta_step(facts), max(phases, 3)
    return tuple((nodes[k], nodes[(k + step) % corners]) for k in range(phases))


def _winding(facts: Facts, k: int, speed: float) -> el.CoilSet:
    phases, connection, kva = facts["phases"], facts["conn"][k], facts["kva"]
    kv = phase_kv(facts["kv"][k], phases, connection)
    # Half of the anti-float reactor, in parts per million of a coil's rating, is at each end.
    leak = -0.5j * facts["ppm_antifloat"] * 1e-9 * kva[0] / phases / kv**2
    neutral = 0j
    if connection == "wye":
        ohm = complex(facts["rneut"][k], facts["xneut"][k] * speed)
        neutral = leak if ohm.real < 0 else 1 / ohm if ohm else complex(_SOLID_SIEMENS)
    coil_amps = facts["normhkva"] * kva[k] / kva[0] / phases / kv
    return el.CoilSet(
        facts["buses"][k],
        _coils(facts, k),
        kv=kv,
        kva=kva[k],
        r_percent=facts["pctr"][k] * (speed if facts["xrconst"] else 1),
        tap=facts["tap"][k],
        tap_min=facts["mintap"][k],
        tap_max=facts["maxtap"][k],
        tap_steps=facts["numtaps"][k],
        leak_siemens=leak,
        neutral_siemens=neutral,
        rating_a=coil_amps * (3**0.5 if connection == "delta" and phases > 2 else 1) or None,
        open=undetermined_nodes(facts, k),
    )


def regulator(facts: Facts) -> el.Regulator:
    remote = facts["bus"].partition(".")[0].lower()
    return el.Regulator(
        facts["name"],
        f"transformer.{facts['transformer']}".lower(),
        set_point_v=facts["vreg"],
        band_v=facts["band"],
        pt_ratio=facts["remoteptratio" if remote else "ptratio"],
        winding=facts["winding"],
        tap_winding=facts["tapwinding"],
        coil=int(facts["ptphase"]) if str(facts["ptphase"]).isdecimal() else 1,
        ct_primary_a=facts["ctprim"],
        compensation_v=complex(facts["r"], facts["x"]),
        remote_bus=remote or None,
        in_service=facts["enabled"] and facts["maxtapchange"] != 0,
    )


def is_simplified(facts: Facts) -> bool:
    """Whether a regulator has settings that its record cannot hold."""
    extras = (facts[name] for name in ("reversible", "cogen", "vlimit", "ldc_z"))
    return facts["enabled"] and (any(extras) or not str(facts["ptphase"]).isdecimal())
