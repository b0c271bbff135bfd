"""pandapower's two- and three-winding transformers, in its T model or its pi model."""

from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Complexes, Floats
from gridlens._io.formats.components import Components
from gridlens._io.formats.equivalents import (
    FIXED_TAP,
    Star,
    Windings,
    from_abs,
    line_amperes,
    star_arms,
    tap_range,
)
from gridlens._io.formats.pandapower.characteristics import curve_values
from gridlens._io.formats.pandapower.net import SIDES, Net

_CHANGERS = ("Ratio", "Symmetrical", "Ideal", "Tabular", "")
_MOST_STEPS = 10_000


@dataclass(frozen=True)
class _TapChanger:
    ratio: Complexes  # by transformer and winding, with 1 where there is no tap
    step: Floats  # indexed alike, and 0 unless a step changes only the ratio's magnitude
    limits: Floats  # the first and last position, from neutral


def two_winding(net: Net) -> tuple[Windings, Star]:
    trafo = net["trafo"]
    mva = trafo.positive("sn_mva")
    z = _short_circuit(net, "trafo", "")
    hv_share = [trafo.numbers(f"leakage_{x}_ratio_hv", 0.5) for x in ("resistance", "reactance")]
    hv = z.real * hv_share[0] + 1j * z.imag * hv_share[1]
    # Derating lowers the rating, and with it the base of every per-unit value.
    derating = trafo.positive("df", 1)
    arms = np.stack([hv, z - hv], axis=1) * derating[:, None]
    star = _with_core(net, arms, _magnetizing(trafo, mva) / derating)
    rating = (mva * trafo.positive("parallel", 1) * derating)[:, None] * np.ones(2)
    shift = trafo.numbers("shift_degree", 0)[:, None] * [0, 1]
    changer, second = _tap_changer(net, "trafo", "tap"), _tap_changer(net, "trafo", "tap2")
    return _windings(net, "trafo", rating, shift, changer, second.ratio), star


def three_winding(net: Net) -> tuple[Windings, Star]:
    trafo, sides = net["trafo3w"], SIDES["trafo3w"]
    mva = np.stack([trafo.positive(f"sn_{side}_mva") for side in sides], axis=1)
    pairs = [
        _short_circuit(net, "trafo3w", f"_{name}") * mva[:, 0] / mva[:, pair].min(axis=1)
        for name, pair in (("hv", [0, 1]), ("lv", [0, 2]), ("mv", [1, 2]))
    ]
    arms = star_arms(np.stack(pairs, axis=1))

    # The arm on the loss side is itself a two-winding transformer, with the magnetizing branch.
    places = [*sides, "star"]
    lossy = trafo.words("loss_side", places, net.word("trafo3w_losses", places))
    core = np.stack([_magnetizing(trafo, each) * each / mva[:, 0] for each in mva.T], axis=1)
    halves = np.repeat(arms.reshape(-1, 1) / 2, 2, axis=1)
    pi = _with_core(net, halves, (core * (lossy[:, None] == np.array(sides))).ravel())
    pi = pi.without_inner()
    arms, shunts = pi.arms.sum(axis=1).reshape(-1, 3), pi.outer[:, 0].reshape(-1, 3)

    # A tap at the star point leaves its arm's impedance in ohms as it is.
    changer, at_star = _tap_changer(net, "trafo3w", "tap"), trafo.flags("tap_at_star_point", False)
    scale = np.where(at_star[:, None], abs(changer.ratio) ** 2, 1)
    changer.step[at_star] = 0
    inner = (shunts * scale).sum(axis=1) + core[:, 0] * (lossy == "star")
    shift = [np.zeros(len(trafo)), *(trafo.numbers(f"shift_{s}_degree", 0) for s in sides[1:])]
    windings = _windings(net, "trafo3w", mva, np.stack(shift, axis=1), changer, 1 + 0 * arms)
    return windings, Star(arms / scale, shunts * scale, inner)


def _with_core(net: Net, arms: Complexes, core: Complexes) -> Star:
    if net.word("trafo_model", ("t", "pi")) == "pi":
        return Star(arms, core[:, None] * np.full(2, 0.5), 0 * core)
    return Star(arms, 0 * arms, core)


def _at_tap(net: Net, kind: str, column: str) -> Floats:
    """A value from the characteristic table, from pandapower 2's curves, or else as it stands."""
    trafo, link = net[kind], f"{column}_characteristic"
    if "tap_dependency_table" in trafo:  # pandapower then takes no notice of the curves
        varies = trafo.flags("tap_dependency_table", False)
        values = net.characteristic(kind, varies, "tap_pos", column)
    else:
        varies = trafo.flags("tap_dependent_impedance", False) & ~np.isnan(trafo.given(link))
        curves, position = net["characteristic"], trafo.given("tap_pos")
        values = curve_values(trafo, varies, link, curves, "object", position)
    return np.where(varies, values, trafo.numbers(column))


def _short_circuit(net: Net, kind: str, pair: str) -> Complexes:
    magnitude, real = (_at_tap(net, kind, f"{name}{pair}_percent") for name in ("vk", "vkr"))
    net[kind].require(abs(real) <= abs(magnitude), f"vkr{pair}_percent is above vk{pair}_percent")
    return from_abs(magnitude / 100, real / 100)


def _magnetizing(trafo: Components, mva: Floats) -> Complexes:
    current = abs(trafo.numbers("i0_percent")) / 100
    return from_abs(-current, trafo.numbers("pfe_kw") / 1e3 / mva)


def _tap_changer(net: Net, kind: str, tap: str) -> _TapChanger:
    trafo = net[kind]
    if f"{tap}_changer_type" in trafo:
        changer = trafo.words(f"{tap}_changer_type", _CHANGERS)
    else:  # before pandapower 3
        changer = np.where(trafo.flags(f"{tap}_phase_shifter", False), "Ideal", "Ratio")
    side = trafo.words(f"{tap}_side", [*SIDES[kind], ""])
    neutral = trafo.given(f"{tap}_neutral")
    position, first, last = (trafo.given(f"{tap}_{key}") - neutral for key in ("pos", "min", "max"))
    moved = np.where(np.isnan(position), 0, position)
    step = trafo.numbers(f"{tap}_step_percent", 0) / 100
    step_angle = np.deg2rad(trafo.numbers(f"{tap}_step_degree", 0))

    tabled = trafo.flags("tap_dependency_table", False) & (tap == "tap")
    ideal, additive = changer == "Ideal", np.isin(changer, ("Ratio", "Symmetrical"))
    both = ideal & ~tabled & (step != 0) & (step_angle != 0)
    trafo.require(~both, "an ideal phase shifter takes a step in percent or in degrees, not both")
    magnitude, angle = (
        net.characteristic(kind, tabled, "tap_pos", name) for name in ("voltage_ratio", "angle_deg")
    )
    ratio = np.select(
        [tabled, ideal, additive],
        [
            magnitude * np.exp(1j * np.deg2rad(angle)),
            np.exp(1j * (moved * step_angle + 2 * np.arcsin(moved * step / 2))),
            1 + moved * step * np.exp(1j * step_angle),
        ],
        1,
    )
    trafo.require(np.isfinite(ratio) & (ratio != 0), f"{tap}_pos gives no usable ratio")
    stepped = additive & ~tabled & (step_angle == 0) & (ratio.real > 0)
    stepped &= (first == first.round()) & (last == last.round()) & (abs(last - first) < _MOST_STEPS)
    tapped = side[:, None] == np.array(SIDES[kind])
    return _TapChanger(
        np.where(tapped, ratio[:, None], 1),
        np.where(tapped & stepped[:, None], step[:, None], 0),
        np.stack([first, last])[:, :, None],
    )


def _windings(
    net: Net, kind: str, mva: Floats, shift: Floats, changer: _TapChanger, fixed: Complexes
) -> Windings:
    """A tap that does not move in equal in-phase steps is folded into the rated kV and shift.

    The rated current is the nameplate's at any tap, or that of a weaker switch at the terminal.
    """
    kv = np.stack([net[kind].positive(f"vn_{side}_kv") for side in SIDES[kind]], axis=1)
    movable = changer.step != 0
    fixed = fixed * np.where(movable, 1, changer.ratio)
    limits = tap_range(changer.step, *changer.limits)
    return Windings(
        bus=net["bus"].labels[net.ends(kind)],
        closed=net.closed_ends(kind),
        kv=kv * abs(fixed),
        mva=mva,
        shift_deg=shift - np.angle(fixed, deg=True),
        tap=np.where(movable, changer.ratio.real, 1),
        tap_range=np.where(movable[..., None], limits, FIXED_TAP),
        amperes=np.fmin(line_amperes(mva, kv), net.switch_amperes(kind)),
    )
