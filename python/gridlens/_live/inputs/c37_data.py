"""A PMU's data frames, read by a layout that is compiled once for each configuration."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from struct import Struct

from gridlens._live.inputs.c37_configuration import (
    FLOAT_ANALOGS,
    FLOAT_FREQUENCY,
    FLOAT_PHASORS,
    POLAR,
    Configuration,
    Phasor,
    Station,
)
from gridlens._live.inputs.c37_frames import Frame
from gridlens._live.inputs.sample import Malformed, Sample

# STAT: a data error in two bits, lost synchronism, and a time stamp made up on arrival.
_DO_NOT_USE = 0xF000
_CONFIGURATION_CHANGE = 0x0400
# The codes for a clock within 10 microseconds. The next allow 100, which is 2 degrees at 60 Hz.
_WORST_PMU_CLOCK, _WORST_MESSAGE_CLOCK = 3, 5
_ABSENT = -0x8000

_PHASES = {
    **{phase: phase for phase in ("a", "b", "c", "n", "ab", "bc", "ca", "pos", "neg", "zero")},
    **{"an": "a", "bn": "b", "cn": "c", "l1": "a", "l2": "b", "l3": "c"},
    **{"0": "zero", "1": "pos", "2": "neg", "+": "pos", "-": "neg"},
}
_LABEL = re.compile(r"([vui])[ _]?(.+?)(?:pm)?")


class DataLayout:
    """`names` renames meters, by IDCODE or station name, and `channels` renames phasors."""

    def __init__(
        self, configuration: Configuration, names: Mapping[str, str], channels: Mapping[str, str]
    ) -> None:
        stations = configuration.stations
        self._time_base = configuration.time_base
        self._struct = Struct(">" + "".join(map(_block_format, stations)))
        self.size = self._struct.size
        self._blocks = [
            (meter, station, _channels(station, channels))
            for meter, station in zip(_meters(stations, names), stations, strict=True)
        ]

    def decode(self, frame: Frame) -> tuple[list[Sample], list[str]]:
        """The samples, and the meters that flag a change of their configuration."""
        body = frame.body
        if len(body) != self.size:
            raise Malformed(
                f"the frame has {len(body)} bytes of data, and its configuration {self.size}"
            )
        if frame.fraction >= self._time_base:
            raise Malformed("the frame's fraction of a second is a second or more")
        time_us = frame.second * 10**6 + round(frame.fraction * 10**6 / self._time_base)
        clock_good = frame.time_quality <= _WORST_MESSAGE_CLOCK
        fields = iter(self._struct.unpack(body))
        samples, changes = [], []
        for meter, station, channels in self._blocks:
            status = next(fields)
            if status & _CONFIGURATION_CHANGE:
                changes.append(meter)
            good = clock_good and not status & _DO_NOT_USE and status >> 6 & 7 <= _WORST_PMU_CLOCK
            for channel, phasor in zip(channels, station.phasors, strict=True):
                size, angle = _polar(next(fields), next(fields), station.format, phasor)
                if math.isfinite(size) and math.isfinite(angle):
                    # A scale of zero or a negative magnitude can only be a device's fault.
                    valid = good and phasor.scale > 0 and size >= 0
                    degrees = math.remainder(math.degrees(angle), 360)
                    samples.append(Sample(meter, time_us, channel, size, degrees, valid))
        return samples, changes


def _polar(first: float, second: float, form: int, phasor: Phasor) -> tuple[float, float]:
    if not form & FLOAT_PHASORS:
        if _ABSENT in (first, second):
            return math.nan, math.nan
        if form & POLAR:
            second /= 1e4
    if not form & POLAR:
        first, second = math.hypot(first, second), math.atan2(second, first)
    return first * phasor.scale, second - phasor.offset_rad


def _block_format(station: Station) -> str:
    """The struct format of a PMU's block: STAT and the phasors, with the rest as padding."""
    form = station.format
    phasor = "ff" if form & FLOAT_PHASORS else "Hh" if form & POLAR else "hh"
    frequency = 8 if form & FLOAT_FREQUENCY else 4
    analogs = station.analogs * (4 if form & FLOAT_ANALOGS else 2)
    return f"H{phasor * len(station.phasors)}{frequency + analogs + 2 * station.digital_words}x"


def _meters(stations: tuple[Station, ...], names: Mapping[str, str]) -> list[str]:
    """Each station's meter name. One whose name is blank or shared is named by its IDCODE."""
    uses = Counter(station.name for station in stations)
    meters = []
    for station in stations:
        code = str(station.idcode)
        own = station.name if station.name and uses[station.name] == 1 else code
        meters.append(names.get(code) or names.get(own, own))
    ((meter, count),) = Counter(meters).most_common(1)
    if count > 1:
        raise Malformed(f"{count} PMUs of the configuration go by the name {meter!r}")
    return meters


def _channels(station: Station, given: Mapping[str, str]) -> list[str]:
    """Each phasor's channel. Those that would share one, as on two feeders, keep their labels."""
    phasors = station.phasors
    wanted = [given.get(one.label) or _named_channel(one.label) or one.channel for one in phasors]
    uses = Counter(wanted)
    chosen = [
        channel if channel and (uses[channel] == 1 or one.label in given) else one.label
        for channel, one in zip(wanted, phasors, strict=True)
    ]
    uses = Counter(chosen)
    return [name if name and uses[name] == 1 else f"{name}#{k}" for k, name in enumerate(chosen, 1)]


def _named_channel(label: str) -> str | None:
    parts = _LABEL.fullmatch(label.lower())
    if not parts or parts[2] not in _PHASES:
        return None
    return f"{'i' if parts[1] == 'i' else 'v'}_{_PHASES[parts[2]]}"
