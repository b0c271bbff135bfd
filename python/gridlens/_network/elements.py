"""The immutable records that a network is made of, in engineering units.

A node is a conductor's number at its bus: 1, 2, 3 for phases a, b, c, 4 for the neutral and
0 for ground. A balanced network uses node 1 alone, with line-to-line voltages and three-phase
powers. Matrices are stored flat, row by row, and are symmetric but for an admittance's and a
source's. An element's name includes its class, as in `line.650632`. Power is positive into the
element, so a generator's is negative.
"""

from dataclasses import dataclass
from typing import Any

Nodes = tuple[int, ...]
Pairs = tuple[tuple[int, int], ...]
Matrix = tuple[complex, ...]


@dataclass(frozen=True, slots=True)
class Bus:
    name: str
    base_kv: float  # line to line; 0 where the source data has none, and 1 kV stands in
    x: float | None = None
    y: float | None = None
    vm_start_pu: float | None = None  # where a balanced power flow starts; estimates ignore it
    va_start_deg: float | None = None


@dataclass(frozen=True, slots=True)
class Line:
    """Coupled series impedances: a line, a switch, or a series reactor or capacitor."""

    name: str
    from_bus: str
    to_bus: str
    from_nodes: Nodes
    to_nodes: Nodes
    z_ohm: Matrix  # zero for an ideal connection
    y_siemens: Matrix = ()  # the whole shunt admittance, half of it at each end
    rating_a: float | None = None
    switch: bool = False
    from_open: Nodes = ()  # the nodes that this end is disconnected from
    to_open: Nodes = ()
    in_service: bool = True
    cable_type: str = ""  # shared by lines of one construction, as in `linecode.4c_70`
    opendss_length: float | None = None  # its `length` in the script it came from, in its units


def _restore(record: Any, state: list[Any]) -> None:
    """A pickle of an earlier release lacks the last fields, which take their defaults."""
    type(record).__init__(record, *state)


# Before Python 3.11.4, `dataclass` replaces a `__setstate__` in the class's body.
Line.__setstate__ = _restore  # type: ignore[attr-defined]


@dataclass(frozen=True, slots=True)
class PiBranch:
    """A balanced branch in per unit, behind an ideal transformer at its from end."""

    name: str
    from_bus: str
    to_bus: str
    z_pu: complex
    y_pu: complex = 0j  # the whole shunt admittance
    ratio: float = 1.0
    shift_deg: float = 0.0  # positive where the to end lags
    rating_mva: float | None = None
    in_service: bool = True
    from_open: bool = False
    to_open: bool = False


PiBranch.__setstate__ = _restore  # type: ignore[attr-defined]


@dataclass(frozen=True, slots=True)
class TapStep:
    """One position of a tap changer that shifts the phase, or whose steps are unequal.

    The factors scale the winding's arm of the star equivalent and the winding's shunts. In a
    two-winding transformer they scale those of both windings.
    """

    position: int
    ratio: float  # a factor on the winding's tap
    shift_deg: float = 0.0  # added to the winding's
    r_factor: float = 1.0
    x_factor: float = 1.0
    g_factor: float = 1.0
    b_factor: float = 1.0


@dataclass(frozen=True, slots=True)
class CoilSet:
    """One winding of a transformer. Coil k of every winding shares core leg k."""

    bus: str
    coils: Pairs  # the nodes at each coil's dotted and plain end
    kv: float  # across one coil
    kva: float  # all coils together
    r_percent: float = 0.0  # on the first winding's kVA
    tap: float = 1.0
    tap_min: float = 0.9
    tap_max: float = 1.1
    tap_steps: int = 32
    shift_deg: float = 0.0  # how far this winding lags, beyond what its connection gives
    leak_siemens: complex = 0j  # from each coil end to ground, so that no winding floats
    neutral_siemens: complex = 0j  # from the first coil's plain end to ground
    rating_a: float | None = None
    open: Nodes = ()
    zero_siemens: complex = 0j  # from phases a, b and c to ground, in the zero sequence alone
    shunt_percent: complex = 0j  # across each coil, so it follows the tap; on the first's kVA
    tap_table: tuple[TapStep, ...] = ()  # in place of equal steps, with consecutive positions
    table_position: int = 0

    @property
    def tap_step(self) -> float:
        return (self.tap_max - self.tap_min) / self.tap_steps if self.tap_steps else 0.0


CoilSet.__setstate__ = _restore  # type: ignore[attr-defined]


@dataclass(frozen=True, slots=True)
class Transformer:
    name: str
    windings: tuple[CoilSet, ...]
    x_percent: tuple[float, ...]  # between windings 1-2, 1-3, ..., 2-3, ... on the first's kVA
    core_percent: complex = 0j  # no-load loss - j magnetizing current, across winding 2
    in_service: bool = True


@dataclass(frozen=True, slots=True)
class Regulator:
    """Moves a tap to hold |V / pt_ratio - compensation * I / ct_primary_a| within its band."""

    name: str
    transformer: str
    set_point_v: float
    band_v: float
    pt_ratio: float
    winding: int = 2  # where V and I are sensed, from 1
    tap_winding: int = 2
    coil: int = 1  # which coil of that winding is sensed, from 1
    ct_primary_a: float = 300.0
    compensation_v: complex = 0j
    remote_bus: str | None = None  # sense V at this bus, across the same nodes, uncompensated
    in_service: bool = True


@dataclass(frozen=True, slots=True)
class Shunt:
    """A capacitor bank, a reactor or a grounding impedance, in switchable steps."""

    name: str
    bus: str
    nodes: Nodes
    steps_siemens: tuple[Matrix, ...]  # each step's nodal admittance matrix over `nodes`
    closed: tuple[bool, ...] = (True,)
    in_service: bool = True


@dataclass(frozen=True, slots=True)
class Terminal:
    bus: str
    nodes: Nodes
    open: Nodes = ()  # the nodes that it is disconnected from
    rating_a: float | None = None


@dataclass(frozen=True, slots=True)
class Admittance:
    """Any linear element, by the currents that enter it for the voltages to ground: I = Y V.

    Y has a row for each node of each terminal in turn, and need not be symmetric. In a balanced
    network it is that of one phase: its per-unit value times base MVA over the two base kV.
    """

    name: str
    terminals: tuple[Terminal, ...]
    y_siemens: Matrix
    in_service: bool = True


@dataclass(frozen=True, slots=True)
class VoltageLaw:
    """How a load phase's power follows v, its voltage over its rated voltage, in a power flow.

    From v_min to v_max, P and Q are each scaled by z v^2 + i v + (1 - z - i) v^exponent.
    Outside, take that scale at the limit with exponent 0. Above v_max the load is the impedance
    that draws it. Below v_min its current falls linearly from there to that of its rated
    impedance at v_low, and it stays that impedance further down.
    """

    p_impedance: float = 0.0
    p_current: float = 0.0
    p_exponent: float = 0.0
    q_impedance: float = 0.0
    q_current: float = 0.0
    q_exponent: float = 0.0
    v_low: float = 0.0
    v_min: float = 0.0
    v_max: float | None = None


@dataclass(frozen=True, slots=True)
class Injection:
    """A load, generator, solar plant or battery, whose phases each draw their own power."""

    name: str
    bus: str
    legs: Pairs  # the nodes at which current enters and leaves each load phase
    kva: tuple[complex, ...]  # each load phase's rated power
    kv: float | None = None  # across one load phase; by default what the bus's base gives
    law: VoltageLaw = VoltageLaw()
    vm_set_pu: float | None = None  # in a power flow, Q holds each phase's voltage here
    q_min_kvar: float | None = None  # limits on the Q produced by all phases together
    q_max_kvar: float | None = None
    in_service: bool = True
    equal_q: bool = False  # those that hold one voltage take equal Q up to their limits
    backup_slack: bool = False  # it stands in for a source that is cut off from the main island


Injection.__setstate__ = _restore  # type: ignore[attr-defined]


@dataclass(frozen=True, slots=True)
class Source:
    """Voltages to ground behind an impedance. To an estimate it is an unknown injection."""

    name: str
    bus: str
    nodes: Nodes
    vm_pu: tuple[float, ...]  # on the bus's base, one a node
    va_deg: tuple[float, ...]
    z_ohm: Matrix = ()
    in_service: bool = True
    shares_q: bool = False  # if ideal, with the generators that hold a voltage on its nodes
    q_min_kvar: float | None = None  # the range that sets its share; it is not held to it
    q_max_kvar: float | None = None


Source.__setstate__ = _restore  # type: ignore[attr-defined]


Element = Line | PiBranch | Transformer | Regulator | Shunt | Admittance | Injection | Source


def buses_of(element: Element) -> tuple[str, ...]:
    if isinstance(element, Line | PiBranch):
        return element.from_bus, element.to_bus
    if isinstance(element, Transformer):
        return tuple(winding.bus for winding in element.windings)
    if isinstance(element, Admittance):
        return tuple(terminal.bus for terminal in element.terminals)
    if isinstance(element, Regulator):
        return () if element.remote_bus is None else (element.remote_bus,)
    return (element.bus,)
