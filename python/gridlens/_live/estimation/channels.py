"""Where in the network each channel of each meter reads, and how well."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridlens._errors import InputError
from gridlens._io.problems import quoted
from gridlens._live.config import FeederSettings, MeterSettings
from gridlens._measurements.accuracy import FLOOR, LOAD_IF_NONE
from gridlens._measurements.binding import bind
from gridlens._measurements.kinds import KINDS, Kind
from gridlens._measurements.loading import load_table
from gridlens._measurements.settings import apply_settings
from gridlens._network.circuit import Circuit

_log = logging.getLogger(__name__)

Source = tuple[str, str]  # a meter's name, and its own name for a channel

_KINDS = {kind.channel: kind for kind in KINDS if kind.channel}
_MEANING = re.compile(rf"({'|'.join(_KINDS)})(?:_(a|b|c|n|ab|bc|ca))?")
_USUAL_PERCENT = {("pmu", "v"): 0.4, ("pmu", "i"): 0.8}  # as in gl.plans; any other is 1


class Channel(NamedTuple):
    meter: str
    channel: str
    kind: str
    element: str
    terminal: int | None
    phase: str
    ratio: float  # from the meter's value to the network's
    error: float  # sigma, as a share of the size
    fill_s: float
    floor: float = 0.0  # the least size, so that a reading of nothing is not exact


class ChannelMap:
    """Maps channels to the network: those configured at once, and others when first heard."""

    def __init__(self, feeder: FeederSettings, circuit: Circuit) -> None:
        self._feeder, self._circuit = feeder, circuit
        self._entries: dict[str, list[MeterSettings]] = defaultdict(list)
        sizes = np.abs(circuit.load_phases.power[~circuit.load_phases.is_source])
        self._load = float(np.median(sizes[sizes > 0])) if sizes.any() else LOAD_IF_NONE
        stated = []
        for meter in feeder.meters:
            self._entries[meter.name].append(meter)
            usual = {"switch": "closed", "tap": "tap"}.get(meter.type, "p")
            for name, meaning in (meter.channels or {usual: usual}).items():
                if (channel := self._describe(meter, name, meaning)) is None:
                    problem = f"{quoted(meaning)} is not a channel such as v_a, i_b, p or closed"
                    raise self._fault(meter.name, problem)
                stated.append(channel)
        try:
            self._bound(stated)
        except InputError as error:
            raise self._fault(stated[(error.row or 1) - 1].meter, _first_line(error)) from None

    def place(self, sources: Iterable[Source]) -> list[Channel]:
        """The channels that the network has a place for. The others are logged."""
        channels = []
        for meter, name in sources:
            for entry in self._entries.get(meter, ()):
                if meaning := entry.meaning_of(name):
                    if channel := self._describe(entry, name, meaning):
                        channels.append(channel)
                    else:
                        self._log_unused(meter, name, "the estimator has no such quantity")
        while channels:
            try:
                return self._bound(channels)
            except InputError as error:
                self._log_unused(*channels.pop((error.row or 1) - 1)[:2], _first_line(error))
        return []

    def _describe(self, meter: MeterSettings, name: str, meaning: str) -> Channel | None:
        if not (parts := _MEANING.fullmatch(meaning)):
            return None
        kind = _KINDS[quantity := parts[1]]
        percent = meter.voltage_accuracy_percent if kind.of_voltage() else None
        percent = percent or meter.accuracy_percent or _USUAL_PERCENT.get((meter.type, quantity), 1)
        return Channel(
            *(meter.name, name, kind.name, meter.element, meter.terminal, parts[2] or ""),
            ratio=_ratio(meter, kind),
            error=percent / 300,
            fill_s=np.inf if kind.is_setting() else self._feeder.fill_s_of(meter),
        )

    def _bound(self, channels: Sequence[Channel]) -> list[Channel]:
        """Binds channels and sets their floors. Raises InputError at the first with no place."""
        frame = pd.DataFrame(channels)
        table = load_table(frame[["kind", "element", "terminal", "phase"]], plan=True)
        binding = bind(self._circuit, table)
        if len(binding.settings):
            rows = binding.settings
            apply_settings(self._circuit.model, table, rows, table.value[rows])
        sizes = np.where(table.each(Kind.of_voltage), 1, self._load)
        floors = FLOOR * sizes / binding.readings.scale
        return [one._replace(floor=x) for one, x in zip(channels, floors.tolist(), strict=True)]

    def _fault(self, meter: str, problem: str) -> InputError:
        return InputError(f"feeder {self._feeder.name}, meter {quoted(meter)}: {problem}")

    def _log_unused(self, meter: str, name: str, reason: str) -> None:
        text = "%s: channel %s of meter %s is stored but not used: %s"
        _log.warning(text, self._feeder.name, quoted(name), quoted(meter), reason)


def _ratio(meter: MeterSettings, kind: Kind) -> float:
    """From a meter's volts, amperes or volt-amperes to the network's, in the kind's unit."""
    if kind.is_setting():
        return 1.0
    if kind.of_current():
        return meter.current_ratio / kind.unit
    current_ratio = meter.current_ratio if kind.of_power() else 1
    return meter.voltage_ratio * current_ratio * (1e-3 / kind.unit)


def _first_line(error: InputError) -> str:
    return error.problem.partition("\n")[0]
