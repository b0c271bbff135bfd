"""Loads, generators, solar plants and batteries."""

import math
import struct
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from gridlens._arrays import Complexes, Floats
from gridlens._errors import InputError
from gridlens._io.formats.opendss.engine import Properties
from gridlens._io.formats.opendss.terminals import phase_kv, wholly_open
from gridlens._io.formats.opendss.transformers import SOLID_SIEMENS
from gridlens._network import elements as el

_law = lru_cache(maxsize=256)(el.VoltageLaw)  # thousands of loads share a few laws
_IMPEDANCE = el.VoltageLaw(p_impedance=1.0, q_impedance=1.0)
_CUTOFF_WIDTH = 0.02  # per unit above a ZIP load's cut-off, where its fade is below 1e-8


def load(props: Properties) -> el.Injection:
    pairs, kv = _node_pairs(props), phase_kv(props["kv"], props["phases"], props["conn"])
    kw, kvar = props["kw"] / len(pairs), props["kvar"] / len(pairs)
    factor = _load_multiplier(props, kw, kvar, kv)
    if props["as_impedance"]:
        return _injection(props, pairs, [complex(kw, kvar) * factor] * len(pairs), kv, _IMPEDANCE)
    if is_beyond_its_law(props):
        return as_solved(props, _IMPEDANCE, complex(props["kw"], props["kvar"]) * factor)
    law, p_share, q_share = _load_law(props)
    kva = complex(
        kw * p_share * factor, kvar * q_share * (1 if props["model"] in (6, 7) else factor)
    )
    return _injection(props, pairs, [kva] * len(pairs), kv, law)


def neutral_earths(loads: list[Properties]) -> Iterator[el.Shunt]:
    """The neutral impedances that have an effect in the engine."""
    for props in filter(_has_rneut, loads):
        if not rneut_cancels(props):
            ohm = complex(props["rneut"], props["xneut"])
            yield el.Shunt(
                f"{props['name']}_rneut",
                props["buses"][0],
                props["nodes"][-1:],
                ((1 / ohm if ohm else complex(SOLID_SIEMENS),),),
                in_service=props["enabled"],
            )


def _has_rneut(props: Properties) -> bool:
    return bool(props["conn"] == "wye" and props["rneut"] >= 0 and props["nodes"][-1])


def rneut_cancels(props: Properties) -> bool:
    """The engine's iterations take the current in a load's Yprim out again, the neutral's too.

    They stall at a solid earth, and loads that are solved as admittances have none.
    """
    solid = not props["rneut"] and not props["xneut"]
    return _has_rneut(props) and not solid and not props["as_impedance"]


def generation(props: Properties) -> el.Injection:
    law = _IMPEDANCE if props["as_impedance"] else _generation_law(props)
    return as_solved(props, law, -complex(props["kw"], props["kvar"]))


def as_solved(props: Properties, law: el.VoltageLaw, rated_kva: complex) -> el.Injection:
    """Rated to draw its solved power at the solved voltages, or else as its script rates it."""
    pairs, kv = _node_pairs(props), phase_kv(props["kv"], props["phases"], props["conn"])
    kva = np.full(len(pairs), rated_kva / len(pairs))
    if props["solved"] and "volts" in props and not props["open"]:
        incidence, (to_ground, amps) = _incidence(props), solved_phasors(props)
        volts = incidence.T @ to_ground
        if (np.abs(volts) > 1e-3 * kv).all():
            kva = _rated_power(incidence, volts, amps, law, kv)
    return _injection(props, pairs, kva.tolist(), kv, law)


def solved_phasors(props: Properties) -> tuple[Complexes, Complexes]:
    """Each conductor's kV to ground, and the amperes that enter it."""
    return np.frombuffer(props["volts"], complex) / 1e3, np.frombuffer(props["amps"], complex)


def _conductor_pairs(props: Properties) -> list[tuple[int, int]]:
    phases, count = props["phases"], len(props["nodes"])
    if props["conn"] == "wye":
        return [(k, count - 1) for k in range(phases)]
    return [(k, (k + 1) % count) for k in range(phases)]


def _node_pairs(props: Properties) -> el.Pairs:
    nodes = props["nodes"]
    return tuple([(nodes[first], nodes[second]) for first, second in _conductor_pairs(props)])


def _incidence(props: Properties) -> Floats:
    """The matrix that gives the conductors' currents from those of the load phases."""
    first, second = np.array(_conductor_pairs(props)).T
    unit = np.eye(len(props["nodes"]))
    return unit[:, first] - unit[:, second]


def _injection(
    props: Properties, pairs: el.Pairs, kva: list[complex], kv: float, law: el.VoltageLaw
) -> el.Injection:
    in_service = props["enabled"] and not wholly_open(props)
    return el.Injection(
        props["name"], props["buses"][0], pairs, tuple(kva), kv, law, in_service=in_service
    )


def _load_multiplier(props: Properties, kw: float, kvar: float, kv: float) -> float:
    """The factor from loadmult, load growth and status, recovered from the load's admittance."""
    return_conductor = len(props["nodes"]) - 1 if props["conn"] == "wye" else 1
    minus_g, minus_b = struct.unpack_from("dd", props["yprim"], 16 * return_conductor)
    share: float = -minus_g / kw if kw else minus_b / kvar if kvar else 0.0
    return round(share * kv**2 * 1e3, 13)


def _load_law(props: Properties) -> tuple[el.VoltageLaw, float, float]:
    """The law, and the shares of the rated P and Q that the load draws at its rated voltage."""
    model, p_share, q_share = props["model"], 1.0, 1.0
    terms = {"v_low": props["vlowpu"], "v_min": props["vminpu"], "v_max": props["vmaxpu"]}
    if model == 2:
        return _IMPEDANCE, p_share, q_share
    if model == 3:
        terms.update(q_exponent=2.0)
    elif model == 4:
        terms.update(p_exponent=props["cvrwatts"], q_exponent=props["cvrvars"])
    elif model == 5:
        terms.update(p_current=1.0, q_current=1.0)
    elif model in (6, 7):
        terms.update(v_low=0.0, q_impedance=float(model == 7))
    elif model == 8:
        p_share, terms["p_impedance"], terms["p_current"] = _zip_shares(props, props["zipv"][:3])
        q_share, terms["q_impedance"], terms["q_current"] = _zip_shares(props, props["zipv"][3:6])
    return _law(**terms), p_share, q_share


def _zip_shares(props: Properties, weights: list[float]) -> tuple[float, float, float]:
    total = round(math.fsum(weights), 13)
    if not total and any(weights):
        raise InputError(f"{props['name']}: its ZIP weights add up to zero")
    return (total, weights[0] / total, weights[1] / total) if total else (0.0, 0.0, 0.0)


def is_beyond_its_law(props: Properties) -> bool:
    """Whether the snapshot finds a load of model 6 to 8 where no VoltageLaw matches it."""
    if props["model"] < 6 or "volts" not in props or props["as_impedance"]:
        return False
    kv = phase_kv(props["kv"], props["phases"], props["conn"])
    v = np.abs(_incidence(props).T @ solved_phasors(props)[0]) / kv
    lowest, highest = props["vlowpu"], math.inf
    if props["model"] == 6:
        lowest, highest = props["vminpu"], props["vmaxpu"]
    elif props["model"] == 8:
        lowest = props["zipv"][6] and props["zipv"][6] + _CUTOFF_WIDTH
    return bool(((v > 1e-3) & ((v < lowest) | (v > highest))).any())


def _generation_law(props: Properties) -> el.VoltageLaw:
    model, rotating = props["model"], props["name"].startswith("generator.")
    if model == 2:
        return _IMPEDANCE
    if rotating and model == 3:
        return el.VoltageLaw()
    if model not in ((1, 4, 5, 7) if rotating else (1,)):
        raise InputError(f"{props['name']}: gridlens has no counterpart of its model {model}")
    return _law(q_impedance=float(model == 5), v_min=props["vminpu"], v_max=props["vmaxpu"])


def _rated_power(
    incidence: Floats, volts: Complexes, amps: Complexes, law: el.VoltageLaw, kv: float
) -> Complexes:
    """Each load phase's rated power, from its voltage in kV and the conductors' currents."""
    v = np.abs(volts) / kv
    limited = (v / np.clip(v, law.v_min, law.v_max)) ** 2
    p_scale, q_scale = (v**2 if z else limited for z in (law.p_impedance, law.q_impedance))
    # Line currents do not determine a delta's circulating current, so assume equal ratings.
    total = volts @ np.linalg.lstsq(incidence, amps)[0].conj()
    equal = total.real * p_scale / p_scale.sum() + 1j * total.imag * q_scale / q_scale.sum()
    phase_amps = (equal / volts).conj()
    phase_amps += np.linalg.lstsq(incidence, amps - incidence @ phase_amps)[0]
    kva = volts * phase_amps.conj()
    rated: Complexes = np.round(kva.real / p_scale + 1j * kva.imag / q_scale, 7)
    return rated
