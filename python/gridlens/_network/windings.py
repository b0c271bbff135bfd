"""A transformer's windings as a nameplate gives them, and the coils that model them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import count, product

from gridlens._errors import InputError
from gridlens._network import arguments as arg
from gridlens._network import connections
from gridlens._network import elements as el
from gridlens._network.model import Model
from gridlens._network.phases import GROUND, NEUTRAL

_CONNECTIONS = ("wye", "ungrounded_wye", "delta", "center_tap")
_LEAK = 1e-6  # of a coil's rated power, half at each end, as OpenDSS has by default
_MOST_TAPS = 1000


@dataclass(frozen=True)
class Winding:
    """One winding of a transformer, at `bus`, for `Network.add_transformer`.

    - `kv` is line to line, or across the whole winding of a single-phase unit.
    - `connection` is "wye", "ungrounded_wye", "delta" or "center_tap".
    - `phases` is "abc" by default. A single-phase winding is a wye on one phase or a delta on
      two. A wye, and a centre tap, is grounded unless its phases end in "n".
    - `kva` is this winding's rating, where it differs from the transformer's.
    - `tap_position` counts steps of `tap_step_percent` from `kv`, within `tap_range`.
    - `shift_deg` is how far this winding lags the first, such as 30 times a clock number. By
      default, of a wye and a delta, the one of lower voltage lags by 30 degrees.
    """

    bus: str | int
    kv: float
    connection: str = "wye"
    _: KW_ONLY
    phases: str | None = None
    kva: float | None = None
    tap_position: int = 0
    tap_step_percent: float = 0.625
    tap_range: tuple[int, int] = (-16, 16)
    shift_deg: float | None = None


def transformer(
    model: Model, name: str, windings: object, kva: float, x_percent: object, r_percent: object
) -> el.Transformer:
    if not isinstance(windings, Sequence) or not all(isinstance(w, Winding) for w in windings):
        raise InputError("windings must be a list of Winding")
    if len(windings) not in (2, 3):
        raise InputError(f"it needs two or three windings, not {len(windings)}")
    sets: list[el.CoilSet] = []
    kinds = []
    for number, winding in enumerate(windings, 1):
        with arg.naming(f"winding {number}"):
            kinds.append(arg.choice(winding.connection, "connection", _CONNECTIONS))
            if kinds[-1] == "center_tap" and (number != 2 or len(windings) != 2):
                raise InputError("a centre tap can only be the second of two windings")
            if number == 1 and winding.kva is not None and winding.kva != kva:
                raise InputError("its kva is the transformer's")
            sets += _coil_sets(model, winding, kinds[-1], kva, sets)
    if len({len(each.coils) for each in sets}) > 1:
        raise InputError("its windings have different numbers of phases")
    x_pairs, resistances = _impedances(x_percent, r_percent, len(sets), "center_tap" in kinds)
    delta = [kind == "delta" for kind in kinds]
    sets = _shifted(model, sets, windings, delta)
    for k, each in enumerate(sets):
        # As in OpenDSS, a star point has one leak more than its coil ends bring.
        starred = not delta[min(k, len(delta) - 1)] and len({end for _, end in each.coils}) == 1
        neutral = each.leak_siemens if starred else 0j
        sets[k] = replace(each, r_percent=resistances[k], neutral_siemens=neutral)
    return el.Transformer(name, tuple(sets), x_pairs)


def _coil_sets(
    model: Model, winding: Winding, kind: str, base_kva: float, earlier: list[el.CoilSet]
) -> list[el.CoilSet]:
    """The winding's coils, which for a centre tap are two sets."""
    bus = connections.find_bus(model, winding.bus)
    kva = base_kva if winding.kva is None else arg.positive(winding.kva, "kva")
    kv = arg.positive(winding.kv, "kv")
    if kind == "center_tap":
        phases = "ab" if winding.phases is None else winding.phases
        halves = () if model.balanced else connections.node_pairs(model, phases, "wye")
        if len(halves) != 2:
            raise InputError("a centre tap needs two phases of an unbalanced network")
        groups: list[el.Pairs] = [halves[:1], (halves[1][::-1],)]
        kv, kva = _half_kv(model, bus, halves, kv), kva / 2
    else:
        coils = connections.node_pairs(model, winding.phases, "delta" if kind == "delta" else "wye")
        kv = connections.rated_kv(model, bus, coils, kv)
        if kind == "ungrounded_wye" and not model.balanced:
            if len(coils) != 3 or coils[0][1] != GROUND:
                raise InputError("an ungrounded wye needs three phases and no neutral")
            star = _spare_node(model, bus.name, earlier)
            coils = tuple((node, star) for node, _ in coils)
        groups = [coils]
    legs = len(groups[0])
    line_over_coil = 3**0.5 if kind == "delta" and legs == 3 else 1
    plain = el.CoilSet(
        bus.name,
        groups[0],
        kv,
        kva,
        leak_siemens=0j if model.balanced else -0.5j * _LEAK * base_kva / legs / kv**2 / 1e3,
        rating_a=kva / kv * (3**-0.5 if model.balanced else line_over_coil / legs),
    )
    return [_tapped(replace(plain, coils=group), winding) for group in groups]


def _half_kv(model: Model, bus: el.Bus, halves: el.Pairs, kv: float) -> float:
    nominal = connections.nominal_kv(model, bus, halves)
    if not connections.suits(kv / 2, nominal):
        raise InputError(
            f"kv={kv:g} does not suit bus {bus.name}, where about {2 * nominal:.4g} is expected: "
            "kv is across both halves, and the bus's is a half's times the square root of three"
        )
    return kv / 2


def _spare_node(model: Model, bus: str, earlier: list[el.CoilSet]) -> int:
    """A node above the neutral that no other winding or line uses at this bus."""
    sets = [each for unit in model.all_of(el.Transformer) for each in unit.windings] + earlier
    used: list[tuple[str, el.Nodes]] = [(each.bus, sum(each.coils, ())) for each in sets]
    for line in model.all_of(el.Line):
        used += [(line.from_bus, line.from_nodes), (line.to_bus, line.to_nodes)]
    taken = {node for at, nodes in used if at.lower() == bus.lower() for node in nodes}
    return next(node for node in count(NEUTRAL + 1) if node not in taken)


def _tapped(coils: el.CoilSet, winding: Winding) -> el.CoilSet:
    step = arg.positive(winding.tap_step_percent, "tap_step_percent") / 100
    low, high = arg.one_each(winding.tap_range, "tap_range", 2, "end")
    lowest = arg.whole(low, "the start of tap_range", -_MOST_TAPS, _MOST_TAPS)
    highest = arg.whole(high, "the end of tap_range", lowest, _MOST_TAPS)
    position = arg.whole(winding.tap_position, "tap_position", lowest, highest)
    if 1 + lowest * step <= 0:
        raise InputError("its lowest tap leaves no turns")
    return replace(
        coils,
        tap=1 + position * step,
        tap_min=1 + lowest * step,
        tap_max=1 + highest * step,
        tap_steps=highest - lowest,
    )


def _impedances(
    x_percent: object, r_percent: object, sets: int, center_tap: bool
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The reactance of each pair of coil sets, and the resistance of each set."""

    def by_pair(value: object, what: str, interlaced: tuple[float, ...]) -> tuple[float, ...]:
        if arg.is_single(value, what):
            size = arg.not_negative(value, what)
            if sets == 2:
                return (size,)
            if center_tap or not size:
                return tuple(size * share for share in interlaced)
        pairs = arg.one_each(value, what, sets * (sets - 1) // 2, "pair of windings")
        return tuple(arg.not_negative(size, what) for size in pairs)

    # Interlaced halves: the primary has 0.5 R + j 0.8 X of the nameplate's, and each half
    # R + j 0.4 X, so that a load across both sees R + j X.
    x = by_pair(x_percent, "x_percent", (1.2, 1.2, 0.8))
    r = by_pair(r_percent, "r_percent", (1.5, 1.5, 2.0))
    if sets == 2:
        return x, (r[0] / 2, r[0] / 2)
    return x, tuple(sum(r) / 2 - opposite for opposite in reversed(r))


def _shifted(
    model: Model, sets: list[el.CoilSet], windings: Sequence[Winding], delta: list[bool]
) -> list[el.CoilSet]:
    """Give each winding its lag: by the way its coils are wired wherever wiring can do it.

    A complex ratio would turn the negative sequence the same way as the positive, and real
    wiring turns it the other way.
    """
    three_phase = len(sets[0].coils) == 3
    highest = max(range(len(windings)), key=lambda k: windings[k].kv)
    behind = [30 * (d != delta[highest] and (three_phase or model.balanced)) for d in delta]
    usual = [float(angle - behind[0]) for angle in behind]
    lags = [
        angle if winding.shift_deg is None else arg.number(winding.shift_deg, "shift_deg")
        for winding, angle in zip(windings, usual, strict=True)
    ]
    if lags[0]:
        raise InputError("shift_deg counts from the first winding, so it belongs on another")
    if not three_phase:
        lags += lags[-1:] * (len(sets) - len(lags))  # a centre tap's second half
        return [replace(each, shift_deg=lag) for each, lag in zip(sets, lags, strict=True)]

    wired = [
        lag if (lag - angle) % 60 == 0 else angle for lag, angle in zip(lags, usual, strict=True)
    ]
    # Coils on one core leg are in phase, so a winding lags by what its coils lead its phases.
    # The wye that a regulator is likeliest to sense keeps its plain wiring.
    straight = next((k for k in (1, 0, 2)[: len(delta)] if not delta[k]), 0)
    common = 30 * delta[straight] - wired[straight]
    return [
        replace(each, coils=rewired(each.coils, common + by - 30 * d), shift_deg=lag - by)
        for each, d, lag, by in zip(sets, delta, lags, wired, strict=True)
    ]


def rewired(coils: el.Pairs, lead_deg: float) -> el.Pairs:
    """Three coils rotated and reversed so that their voltages gain a multiple of 60 degrees."""
    turn, flip = next(
        (turn, flip)
        for turn, flip in product(range(3), range(2))
        if (180 * flip - 120 * turn - lead_deg) % 360 == 0
    )
    return tuple((b, a) if flip else (a, b) for a, b in coils[turn:] + coils[:turn])


def sensed_coil(model: Model, winding: el.CoilSet, phase: object) -> int:
    """The coil, from 1, that is on a phase or between two; by default the lowest-lettered."""
    live = [sorted(set(coil) & set(connections.PHASE_NODES)) for coil in winding.coils]
    wanted = min(live) if phase is None else sorted(connections.conductors(model, phase))
    if wanted not in live:
        raise InputError(f"the winding has no coil on phase '{phase}'")
    return live.index(wanted) + 1
