"""Transformers whose ratio is not that of their record."""

from collections.abc import Iterator

import numpy as np

from gridlens._analysis.calibration.effects import Effects
from gridlens._analysis.calibration.hypotheses import (
    Claim,
    Finding,
    Offer,
    Uncertainty,
    cost_of_one_in,
)
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._arrays import Flags, Ints
from gridlens._engine.disturbances import At, Wanted
from gridlens._engine.sensitivity import lines_and_transformers
from gridlens._measurements.kinds import Kind
from gridlens._measurements.table import Table
from gridlens._network import elements as el
from gridlens._network.circuit import Circuit
from gridlens._network.edits import with_ratio
from gridlens._network.model import Model
from gridlens._network.settings import tap_range, usual_winding

_SPREAD = 0.05
_LEAST = 0.002  # under the finest of tap steps
_STILL = 0.3  # in steps: a tap whose estimates scatter less, beyond their noise, has not moved


def places_of(circuit: Circuit, elements: Ints, terminals: Flags) -> tuple[Ints, Ints]:
    """The series branches of some elements and these of their terminals, and whose each is."""
    stamps = circuit.stamps
    number = np.full(len(circuit.model.elements), -1)
    number[elements] = np.arange(len(elements))
    owner = number[stamps.terminal_element]
    branches, entries = np.unique(stamps.entry_branch, return_index=True)
    of_branch, chosen = (
        owner[stamps.entry_terminal[entries]],
        np.flatnonzero(terminals & (owner >= 0)),
    )
    places = np.append(
        At.BRANCH.of(branches[of_branch >= 0].astype(np.int64)), At.TERMINAL.of(chosen)
    )
    return places, np.append(of_branch[of_branch >= 0], owner[chosen])


def _position(winding: el.CoilSet, factor: float) -> str:
    """Where its tap would be with this factor, as the end of a sentence."""
    tap = winding.tap * factor
    margin = winding.tap_step / 2 if winding.tap_step else _LEAST
    if not winding.tap_min - margin <= tap <= winding.tap_max + margin:
        return ", which is outside its recorded range"
    return (
        f", nearest to position {round((tap - 1) / winding.tap_step):+d}"
        if winding.tap_step
        else ""
    )


class Ratios:
    """Each hypothesis is the factor of one transformer's tap.

    A tap that is reported, or that a regulator is seen to move, belongs to each snapshot instead.
    """

    most = 150

    def __init__(self, circuit: Circuit, meters: Table, has_values: Flags) -> None:
        model = circuit.model
        self._elements = lines_and_transformers(circuit)[1]
        self._names: list[str] = circuit.element_names[self._elements].tolist()
        self._records = [model.find(name) for name in self._names]
        regulators = model.all_of(el.Regulator)
        tapped = {r.transformer.lower(): r.tap_winding for r in reversed(regulators)}
        self._windings = np.array(
            [
                tapped.get(r.name.lower(), usual_winding(r)) if isinstance(r, el.Transformer) else 1
                for r in self._records
            ],
            dtype=np.int64,
        )
        rows = np.flatnonzero(meters.each(Kind.is_tap) & has_values).tolist()
        self._reported = {meters.element_of(row) for row in rows}
        acting = {r.transformer.lower() for r in regulators if r.in_service}
        self.moving = [
            record.name
            for record, winding in zip(self._records, self._windings, strict=True)
            if record.name.lower() in acting | self._reported
            and isinstance(record, el.Transformer)
            and np.diff(tap_range(record.windings[winding - 1])) > 0
        ]
        self.believed: dict[int, float] = {}

    def hold_still_taps(self, sweep: Sweep) -> bool:
        """Makes a record of each regulator's tap that stayed where it was. True if one did."""
        if sweep.taps is None:
            return False
        first, before = len(sweep.setting.table), len(self.moving)
        scatter = sweep.tables.estimates[:, first:].var(axis=0)
        moved = scatter > 1.5 * sweep.covariance.estimate_variances[first:] + _STILL**2
        names = zip((device.name for device in sweep.taps.devices), moved, strict=True)
        self.moving = [name for name, moves in names if moves or name.lower() in self._reported]
        return len(self.moving) < before

    @property
    def unreported(self) -> tuple[str, ...]:
        """The regulators that move with no reading of their tap."""
        return tuple(name for name in self.moving if name.lower() not in self._reported)

    def parameters(self) -> tuple[Ints, Ints]:
        """The transformers whose tap is a record, and the winding that it is on."""
        held = self._held()
        return self._elements[held], self._windings[held]

    def edit(self, model: Model) -> None:
        for k, amount in self.believed.items():
            element = model.elements[key := self._names[k].lower()]
            assert isinstance(element, el.Transformer | el.PiBranch)
            model.elements[key] = with_ratio(element, int(self._windings[k]), np.exp(amount))

    def wanted(self, circuit: Circuit) -> Wanted:
        return Wanted(self._places(circuit)[0])

    def offer(self, sweep: Sweep) -> Offer:
        """A ratio changes a voltage and a current, whose effects on power cancel.

        In the covariance they cancel only at the typical snapshot's current, so that is taken.
        """
        (places, owner), count = self._places(sweep.circuit), len(self._names)
        sizes = np.tile(sweep.derivatives(places)[sweep.typical], (len(sweep.converged), 1))
        return Offer(
            Effects.owned(places, sizes, owner, count),
            cost=np.full(count, cost_of_one_in(count)),
            target=np.arange(count),
            spread=_SPREAD,
            least=_LEAST,
            believed=self.believed,
        )

    def adopt(self, chosen: dict[int, float]) -> None:
        self.believed = chosen

    def describe(self, hypothesis: int) -> str:
        return f"the ratio of {self._names[hypothesis]}"

    def claims(self, sweep: Sweep, uncertainty: Uncertainty) -> Iterator[Claim]:
        for k, amount in self.believed.items():
            record, factor = self._records[k], float(np.exp(amount))
            if isinstance(record, el.Transformer):
                winding = record.windings[self._windings[k] - 1]
                tap, bus, position = winding.tap, winding.bus, _position(winding, factor)
            else:
                assert isinstance(record, el.PiBranch)
                tap, bus, position = record.ratio, record.from_bus, ""
            found, sigma = tap * factor, tap * factor * uncertainty.sigma(k)
            sentence = (
                f"The voltages on the two sides of {record.name} fit a tap of "
                f"{found:.4f}{position}, and not of {tap:.4f}"
            )
            yield Claim(k, [Finding("ratio", record.name, bus, tap, found, sentence, sigma)])

    def _held(self) -> Ints:
        varying = self._reported | {name.lower() for name in self.moving}
        return np.flatnonzero([name.lower() not in varying for name in self._names])

    def _places(self, circuit: Circuit) -> tuple[Ints, Ints]:
        held, stamps = self._held(), circuit.stamps
        winding = np.zeros(len(circuit.model.elements), dtype=np.int64)
        winding[self._elements] = self._windings
        tapped = stamps.terminal_number == winding[stamps.terminal_element]
        places, owner = places_of(
            circuit, self._elements[held], tapped & (circuit.terminal_node >= 0)
        )
        return places, held[owner]
