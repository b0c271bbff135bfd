"""Loads, generators, solar plants and batteries."""

import math
import struct
from functools import lru_cache

import numpy as np

from gridlens._arrays import Complexes, Floats
from gridlens._errors import InputError
from gridlens._io.formats.opendss.engine import Facts
from gridlens._io.formats.opendss.terminals import phase_kv, wholly_open
from gridlens._network import elements as el

_law = lru_cache(maxsize=256)(el.VoltageLaw)  # thousands of loads share a few laws
_IMPEDANCE = el.VoltageLaw(p_impedance=1.0, q_impedance=1.0)
_CUTOFF_WIDTH = 0.02  # per unit above a ZIP load's cut-off, where its fade is below 1e-8


def load(facts: Facts, *, as_impedance: bool) -> el.Injection:
    legs, kv = _legs(facts), phase_kv(facts["kv"], facts["phases"], facts["conn"])
    if facts["conn"] == "wye" and facts["rneut"] >= 0 and legs[0][1]:
        raise InputError(f"{facts['name']}: earth its neutral through a reactor instead of rneut")
    kw, kvar = facts["kw"] / len(legs), facts["kvar"] / len(legs)
    growth = _growth(facts, kw, kvar, kv)
    if as_impedance:
        return _injection(facts, legs, [complex(kw, kvar) * growth] * len(legs), kv, _IMPEDANCE)
    law, p_share, q_share = _load_law(facts)
    if facts["model"] > 5 and "volts" in facts:
        _require_exact(
            facts, np.abs(_incidence(facts).T @ np.frombuffer(facts["volts"], complex)) / kv / 1e3
        )
    kva = complex(
        kw * p_share * growth, kvar * q_share * (1 if facts["model"] in (6, 7) else growth)
    )
    return _injection(facts, legs, [kva] * len(legs), kv, law)


def generation(facts: Facts, *, solved: bool, as_impedance: bool) -> el.Injection:
    """Rated to give, at the snapshot's voltages, the power that dispatch and controls left."""
    if facts.get("controlmode", "").lower() == "gfm":
        raise InputError(f"{facts['name']}: a grid-forming inverter must be given as a Vsource")
    legs, kv = _legs(facts), phase_kv(facts["kv"], facts["phases"], facts["conn"])
    law = _IMPEDANCE if as_impedance else _generation_law(facts)
    kva = np.full(len(legs), -complex(facts["kw"], facts["kvar"]) / len(legs))
    if solved and "volts" in facts and not facts["open"]:
        incidence = _incidence(facts)
        volts = incidence.T @ np.frombuffer(facts["volts"], complex) / 1e3
        if (np.abs(volts) > 1e-3 * kv).all():
            kva = _rated_power(incidence, volts, np.frombuffer(facts["amps"], complex), law, kv)
    return _injection(facts, legs, kva.tolist(), kv, law)


def _conductor_pairs(facts: Facts) -> list[tuple[int, int]]:
    phases, count = facts["phases"], len(facts["nodes"])
    if facts["conn"] == "wye":
        return [(k, count - 1) for k in range(phases)]
    return [(k, (k + 1) % count) for k in range(phases)]


def _legs(facts: Facts) -> el.Pairs:
    nodes = facts["nodes"]
    return tuple([(nodes[first], nodes[second]) for first, second in _conductor_pairs(facts)])


def _incidence(facts: Facts) -> Floats:
    """Conductor currents from leg currents."""
    first, second = np.array(_conductor_pairs(facts)).T
    unit = np.eye(len(facts["nodes"]))
    return unit[:, first] - unit[:, second]


def _injection(
    facts: Facts, legs: el.Pairs, kva: list[complex], kv: float, law: el.VoltageLaw
) -> el.Injection:
    in_service = facts["enabled"] and not wholly_open(facts)
    return el.Injection(
        facts["name"], facts["buses"][0], legs, tuple(kva), kv, law, in_service=in_service
    )


def _growth(facts: Facts, kw: float, kvar: float, kv: float) -> float:
    """What loadmult, the year and the load's status multiply it by, which its admittance shows."""
    other_end = len(facts["nodes"]) - 1 if facts["conn"] == "wye" else 1
    minus_g, minus_b = struct.unpack_from("dd", facts["yprim"], 16 * other_end)
    share: float = -minus_g / kw if kw else minus_b / kvar if kvar else 0.0
    return round(share * kv**2 * 1e3, 13)


def _load_law(facts: Facts) -> tuple[el.VoltageLaw, float, float]:
    """The law, and the shares of the rated P and Q that the load draws at its rated voltage."""
    model, p_share, q_share = facts["model"], 1.0, 1.0
    terms = {"v_low": facts["vlowpu"], "v_min": facts["vminpu"], "v_max": facts["vmaxpu"]}
    if model == 2:
        return _IMPEDANCE, p_share, q_share
    if model == 3:
        terms.update(q_exponent=2.0)
    elif model == 4:
        terms.update(p_exponent=facts["cvrwatts"], q_exponent=facts["cvrvars"])
    elif model == 5:
        terms.update(p_current=1.0, q_current=1.0)
    elif model in (6, 7):
        terms.update(v_low=0.0, q_impedance=float(model == 7))
    elif model == 8:
        p_share, terms["p_impedance"], terms["p_current"] = _zip_shares(facts, facts["zipv"][:3])
        q_share, terms["q_impedance"], terms["q_current"] = _zip_shares(facts, facts["zipv"][3:6])
    return _law(**terms), p_share, q_share


def _zip_shares(facts: Facts, weights: list[float]) -> tuple[float, float, float]:
    total = round(math.fsum(weights), 13)
    if not total and any(weights):
        raise InputError(f"{facts['name']}: its ZIP weights add up to zero")
    return (total, weights[0] / total, weights[1] / total) if total else (0.0, 0.0, 0.0)


def _require_exact(facts: Facts, v: Floats) -> None:
    """Models 6 to 8 follow a VoltageLaw over part of their range only."""
    lowest, highest = facts["vlowpu"], math.inf
    if facts["model"] == 6:
        lowest, highest = facts["vminpu"], facts["vmaxpu"]
    elif facts["model"] == 8:
        lowest = facts["zipv"][6] and facts["zipv"][6] + _CUTOFF_WIDTH
    for outside in v[(v > 1e-3) & ((v < lowest) | (v > highest))]:
        raise InputError(
            f"{facts['name']}: gridlens cannot follow load model {facts['model']}"
            f" at {outside:.3f} of its rated voltage; widen its limits or choose another model"
        )


def _generation_law(facts: Facts) -> el.VoltageLaw:
    model, rotating = facts["model"], facts["name"].startswith("generator.")
    if model == 2:
        return _IMPEDANCE
    if rotating and model == 3:
        return el.VoltageLaw()
    if model not in ((1, 4, 5, 7) if rotating else (1,)):
        raise InputError(f"{facts['name']}: gridlens has no counterpart of its model {model}")
    return _law(q_impedance=float(model == 5), v_min=facts["vminpu"], v_max=facts["vmaxpu"])


def _rated_power(
    incidence: Floats, volts: Complexes, amps: Complexes, law: el.VoltageLaw, kv: float
) -> Complexes:
    """Each leg's, given its voltage in kV and the currents in the conductors."""
    v = np.abs(volts) / kv
    held = (v / np.clip(v, law.v_min, law.v_max)) ** 2
    p_scale, q_scale = (v**2 if z else held for z in (law.p_impedance, law.q_impedance))
    # The conductors do not show what circulates in a delta: take what equal legs would give.
    total = volts @ np.linalg.lstsq(incidence, amps)[0].conj()
    equal = total.real * p_scale / p_scale.sum() + 1j * total.imag * q_scale / q_scale.sum()
    leg_amps = (equal / volts).conj()
    leg_amps += np.linalg.lstsq(incidence, amps - incidence @ leg_amps)[0]
    kva = volts * leg_amps.conj()
    rated: Complexes = np.round(kva.real / p_scale + 1j * kva.imag / q_scale, 7)
    return rated
