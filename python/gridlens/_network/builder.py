"""The methods that add buses and elements to a network, in a nameplate's terms."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

from numpy.typing import ArrayLike

from gridlens._errors import InputError
from gridlens._network import arguments as arg
from gridlens._network import connections as wiring
from gridlens._network import elements as el
from gridlens._network.arguments import Name
from gridlens._network.model import Model
from gridlens._network.windings import Winding, sensed_coil, transformer

_LAWS = {
    "power": el.VoltageLaw(),
    "current": el.VoltageLaw(p_current=1.0, q_current=1.0),
    "impedance": el.VoltageLaw(p_impedance=1.0, q_impedance=1.0),
}
_RELAY_V = 120.0
_MOST_STEPS = 100


class Builder(ABC):
    """A call that raises leaves the network as it was."""

    @abstractmethod
    def _edit(self) -> Model: ...

    def add_bus(
        self, name: Name, kv: float, *, x: float | None = None, y: float | None = None
    ) -> None:
        """Add a bus whose base voltage is `kv` line to line, at `x`, `y` on a map."""
        text = arg.label(name)
        with arg.naming(f"bus {text}"):
            bus = el.Bus(text, arg.positive(kv, "kv"), _optional(x, "x"), _optional(y, "y"))
        self._edit().add_bus(bus)

    def add_line(
        self,
        name: Name,
        from_bus: Name,
        to_bus: Name,
        z_ohm: ArrayLike,
        *,
        z0_ohm: complex | None = None,
        c_nf: ArrayLike = 0.0,
        c0_nf: float | None = None,
        phases: str | None = None,
        to_phases: str | None = None,
        rating_a: float | None = None,
    ) -> None:
        """Add `line.name`, with the impedance and capacitance of its whole length.

        `z_ohm` and `c_nf` are each a matrix, its diagonal, or one number for every conductor.
        With `z0_ohm` or `c0_nf`, that number is the positive sequence's. `phases` is "abc" by
        default, or "abcn" for a 4 by 4 matrix; `to_phases` differs from it at the far end.
        """
        model = self._edit()
        with arg.naming(arg.full_name("line", name)) as full:
            usual = "abcn" if arg.numbers(z_ohm, "z_ohm").shape[:1] == (4,) else "abc"
            terminals = wiring.line_terminals(model, (from_bus, to_bus), (phases, to_phases), usual)
            z = wiring.phase_matrix(model, terminals[2], z_ohm, z0_ohm, ("z_ohm", "z0_ohm"))
            c = wiring.phase_matrix(model, terminals[2], c_nf, c0_nf, ("c_nf", "c0_nf"), real=True)
            y = tuple(2e-9j * math.pi * model.frequency_hz * nf for nf in c) if any(c) else ()
            line = el.Line(full, *terminals, z, y, _rating(rating_a))
        model.add(line)

    def add_switch(
        self,
        name: Name,
        from_bus: Name,
        to_bus: Name,
        *,
        closed: bool = True,
        phases: str | None = None,
        to_phases: str | None = None,
        rating_a: float | None = None,
    ) -> None:
        """Add `line.name`, a switch with no impedance."""
        model = self._edit()
        with arg.naming(arg.full_name("line", name)) as full:
            terminals = wiring.line_terminals(model, (from_bus, to_bus), (phases, to_phases))
            ideal, state = (0j,) * len(terminals[2]) ** 2, arg.flag(closed, "closed")
            line = el.Line(
                full, *terminals, ideal, (), _rating(rating_a), switch=True, in_service=state
            )
        model.add(line)

    def add_transformer(
        self,
        name: Name,
        windings: Sequence[Winding],
        *,
        kva: float,
        x_percent: ArrayLike,
        r_percent: ArrayLike = 0.0,
        no_load_loss_percent: float = 0.0,
        magnetizing_percent: float = 0.0,
    ) -> None:
        """Add `transformer.name`, with two or three windings. Percentages are on `kva`.

        `x_percent` and `r_percent` are from the short-circuit test: one number for two
        windings, and for three those between windings 1-2, 1-3 and 2-3.
        """
        model = self._edit()
        with arg.naming(arg.full_name("transformer", name)) as full:
            rating = arg.positive(kva, "kva")
            unit = transformer(model, full, windings, rating, x_percent, r_percent)
            loss = arg.not_negative(no_load_loss_percent, "no_load_loss_percent")
            core = loss - 1j * arg.not_negative(magnetizing_percent, "magnetizing_percent")
        model.add(replace(unit, core_percent=core))

    def add_regulator(
        self,
        name: Name,
        transformer: Name,
        *,
        set_point_v: float = _RELAY_V,
        band_v: float = 2.0,
        pt_ratio: float | None = None,
        compensation_v: complex = 0j,
        ct_primary_a: float | None = None,
        winding: int = 2,
        phase: str | None = None,
    ) -> None:
        """Add `regcontrol.name`, which moves the tap of a transformer's `winding` in a power flow.

        It holds |V / pt_ratio - compensation_v * I / ct_primary_a| within `band_v` / 2 of
        `set_point_v`, on the coil at `phase`. By default that coil's rated voltage reads as
        120 V, and `ct_primary_a` is the winding's rated current. In a balanced network V is
        line to neutral.
        """
        model = self._edit()
        with arg.naming(arg.full_name("regcontrol", name)) as full:
            unit = model.find(arg.full_name("transformer", transformer))
            if not isinstance(unit, el.Transformer):
                raise InputError(f"{unit.name} has no tap changer")
            side = arg.whole(winding, "winding", 1, len(unit.windings))
            sensed = unit.windings[side - 1]
            rated_v = sensed.kv * 1e3 / (3**0.5 if model.balanced else 1)
            ratio = rated_v / _RELAY_V if pt_ratio is None else pt_ratio
            amps = sensed.rating_a if ct_primary_a is None else ct_primary_a
            regulator = el.Regulator(
                full,
                unit.name,
                arg.positive(set_point_v, "set_point_v"),
                arg.positive(band_v, "band_v"),
                arg.positive(ratio, "pt_ratio"),
                winding=side,
                tap_winding=side,
                coil=sensed_coil(model, sensed, phase),
                ct_primary_a=arg.positive(amps, "ct_primary_a"),
                compensation_v=arg.complex_number(compensation_v, "compensation_v"),
            )
            reversed_coil = sensed.coils[regulator.coil - 1][0] not in wiring.PHASE_NODES
            if regulator.compensation_v and reversed_coil:
                raise InputError("a winding of reversed polarity cannot have compensation_v")
        model.add(regulator)

    def add_capacitor(
        self,
        name: Name,
        bus: Name,
        kvar: float,
        *,
        phases: str | None = None,
        connection: str = "wye",
        kv: float | None = None,
        steps: int = 1,
        steps_closed: int | None = None,
    ) -> None:
        """Add `capacitor.name`, a bank of equal steps that all together give `kvar` at `kv`."""
        model = self._edit()
        with arg.naming(arg.full_name("capacitor", name)) as full:
            count = arg.whole(steps, "steps", 1, _MOST_STEPS)
            on = count if steps_closed is None else steps_closed
            on = arg.whole(on, "steps_closed", 0, count)
            size = arg.positive(kvar, "kvar") / count
            at, nodes, step = wiring.shunt(model, bus, phases, connection, kv, size)
        model.add(el.Shunt(full, at, nodes, (step,) * count, tuple(k < on for k in range(count))))

    def add_reactor(
        self,
        name: Name,
        bus: Name,
        kvar: float,
        *,
        phases: str | None = None,
        connection: str = "wye",
        kv: float | None = None,
    ) -> None:
        """Add `reactor.name`, a shunt that draws `kvar` at `kv`."""
        model = self._edit()
        with arg.naming(arg.full_name("reactor", name)) as full:
            size = -arg.positive(kvar, "kvar")
            at, nodes, matrix = wiring.shunt(model, bus, phases, connection, kv, size)
        model.add(el.Shunt(full, at, nodes, (matrix,)))

    def add_load(
        self,
        name: Name,
        bus: Name,
        p_kw: ArrayLike = 0.0,
        q_kvar: ArrayLike = 0.0,
        *,
        phases: str | None = None,
        connection: str = "wye",
        model: str = "power",
        kv: float | None = None,
    ) -> None:
        """Add `load.name`. Each power is a total, or a sequence with one for each phase.

        `model` is what stays constant in a power flow as the voltage leaves `kv`: "power",
        "current" or "impedance". An estimate takes a load's power from the readings alone.
        """
        store = self._edit()
        with arg.naming(arg.full_name("load", name)) as full:
            at, pairs = wiring.find_bus(store, bus), wiring.node_pairs(store, phases, connection)
            load = el.Injection(
                full,
                at.name,
                pairs,
                wiring.phase_powers(p_kw, q_kvar, len(pairs)),
                None if kv is None else wiring.rated_kv(store, at, pairs, kv),
                _LAWS[arg.choice(model, "model", _LAWS)],
            )
        store.add(load)

    def add_generator(
        self,
        name: Name,
        bus: Name,
        p_kw: ArrayLike = 0.0,
        q_kvar: ArrayLike = 0.0,
        *,
        phases: str | None = None,
        connection: str = "wye",
        vm_pu: float | None = None,
        q_min_kvar: float | None = None,
        q_max_kvar: float | None = None,
    ) -> None:
        """Add `generator.name`, a machine or solar plant, with the power it produces as positive.

        With `vm_pu`, a power flow sets its reactive power to hold that voltage.
        """
        model = self._edit()
        with arg.naming(arg.full_name("generator", name)) as full:
            at, pairs = wiring.find_bus(model, bus), wiring.node_pairs(model, phases, connection)
            low, high = _optional(q_min_kvar, "q_min_kvar"), _optional(q_max_kvar, "q_max_kvar")
            if low is not None and high is not None and low > high:
                raise InputError("q_min_kvar is above q_max_kvar")
            generator = el.Injection(
                full,
                at.name,
                pairs,
                tuple(-kva for kva in wiring.phase_powers(p_kw, q_kvar, len(pairs))),
                vm_set_pu=None if vm_pu is None else arg.positive(vm_pu, "vm_pu"),
                q_min_kvar=low,
                q_max_kvar=high,
            )
        model.add(generator)

    def add_source(
        self,
        name: Name,
        bus: Name,
        vm_pu: ArrayLike = 1.0,
        va_deg: ArrayLike = 0.0,
        *,
        z_ohm: ArrayLike = 0.0,
        z0_ohm: complex | None = None,
        phases: str | None = None,
    ) -> None:
        """Add `vsource.name`, a grounded supply behind an impedance given as a line's is.

        One `va_deg` is phase a's, with b 120 degrees behind it. Sequences give each phase's.
        """
        model = self._edit()
        with arg.naming(arg.full_name("vsource", name)) as full:
            at, nodes = wiring.find_bus(model, bus), wiring.conductors(model, phases)
            z = wiring.phase_matrix(model, nodes, z_ohm, z0_ohm, ("z_ohm", "z0_ohm"))
            magnitudes, angles = wiring.source_voltages(nodes, vm_pu, va_deg)
        model.add(el.Source(full, at.name, nodes, magnitudes, angles, z if any(z) else ()))


def _optional(value: object, what: str) -> float | None:
    return None if value is None else arg.number(value, what)


def _rating(amps: object) -> float | None:
    return None if amps is None else arg.positive(amps, "rating_a")
