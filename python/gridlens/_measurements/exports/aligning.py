"""From samples to one value for each reading in each snapshot.

Channels are taken some at a time, so the work stays in the cache whatever the export's size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridlens._arrays import Flags, Floats, Ints, group_starts
from gridlens._io.problems import Fault, any_of, first_faults, refuse_faults
from gridlens._measurements.exports.account import Account
from gridlens._measurements.exports.cells import Cells, Grid, sorted_by
from gridlens._measurements.exports.registers import rises
from gridlens._measurements.exports.samples import Chunk, Samples
from gridlens._measurements.exports.stamps import Stamps, step_of
from gridlens._measurements.exports.steps import gaps_before, periods
from gridlens._measurements.kinds import Energy, Kind, by_kind
from gridlens._measurements.power_factor import from_angle, to_angle
from gridlens._measurements.validity import invalid_values
from gridlens._threads import mapped

_REPEATED = "{} given twice: read once"
_CORRECTED = "{} corrected by a later row: replaced"
_UNORDERED = "{} given otherwise by another row, in a file that runs newest first: missing"
_OFF_SCHEDULE = "{} of energy off the meter's schedule: missing"
_BROKEN = "{} after a register's rollover, reset or jump: missing"
_LONG = "{} of energy over more than the interval: only in the snapshot where it ends"


@dataclass(frozen=True)
class Channels:
    """Arrays with an item a channel, in order of reading."""

    reading: Ints
    kind: Ints
    energy: Ints
    scale: Floats
    parts: Ints  # how many channels are added to make its reading
    headings: list[str]  # for messages


class _Outcome(NamedTuple):
    """Of some channels."""

    cells: Cells | None  # unless they went into a grid
    passed: dict[str, Ints]  # the rows that were passed over, by reason
    faults: list[Fault]
    fault_count: int


class Aligner:
    def __init__(
        self,
        samples: Samples,
        channels: Channels,
        stamps: Stamps,
        newest_first: Flags,
        *,
        with_hours: bool,
    ) -> None:
        """`newest_first` has an item a file. The hours of energies are kept only if asked for."""
        self._samples, self._channels, self._stamps = samples, channels, stamps
        self._newest_first = newest_first
        self._with_hours = with_hours and bool(channels.energy.any())
        runs = np.flatnonzero(channels.energy[samples.runs.channel])
        step = step_of(samples, runs, stamps.seconds[stamps.tick]) if len(runs) else np.nan
        self._energy_step = (stamps.interval or np.nan) if np.isnan(step) else step

    def align(self, account: Account, *, in_file_order: bool) -> Cells:
        """In order of snapshot, or else of the files' rows, and then of reading."""
        samples, reading = self._samples, self._channels.reading
        shape = int(reading.max(initial=0)) + 1, len(self._stamps.ends)
        is_full = 0 < shape[0] * shape[1] <= 2 * samples.runs.length.sum() and not in_file_order
        grid = Grid(*shape, with_hours=self._with_hours) if is_full else None
        outcomes = list(mapped(lambda runs: self._batch(runs, grid), samples.batches(reading)))
        faults = [fault for outcome in outcomes for fault in outcome.faults]
        faults.sort(key=lambda fault: (str(fault.place), fault.row))
        refuse_faults(faults, sum(outcome.fault_count for outcome in outcomes))
        for what, rows in (item for outcome in outcomes for item in outcome.passed.items()):
            if len(rows):
                account.count(what, len(rows), samples.lines.where(rows.min()))
        if grid is not None:
            return grid.cells()
        parts = (outcome.cells for outcome in outcomes if outcome.cells)
        if in_file_order:
            return sorted_by(parts, "row", shape[0], len(samples.instant))
        return sorted_by(parts, "snapshot", *shape)

    def _batch(self, runs: Ints, grid: Grid | None) -> _Outcome:
        stamps, channels = self._stamps, self._channels
        passed: dict[str, Ints] = {}
        chunk = self._samples.of_runs(runs)
        chunk = self._in_order(chunk._replace(instant=stamps.tick[chunk.instant]), passed)
        channel, row, tick, value, _ = chunk
        used = np.unique(self._samples.runs.channel[runs])
        hours = np.ones(len(value))
        with np.errstate(all="ignore"):
            infinite = np.flatnonzero(np.isinf(value))
            if channels.energy[used].any():
                self._as_powers(chunk, hours, passed)
            if (channels.scale[used] != 1).any():
                value *= channels.scale[channel]
            value[infinite] = np.inf
            wrong = self._invalid(chunk, used)
            snapshot = stamps.snapshot[tick]
            if len(stamps.ends) < len(stamps.seconds):
                start = np.flatnonzero(group_starts(channel * len(stamps.ends) + snapshot))
                value, last = self._means(chunk, start, hours)
                channel, snapshot, row, hours = (
                    channel[last],
                    snapshot[last],
                    row[last],
                    hours[last],
                )
            cells = Cells(channels.reading[channel], snapshot, value, row, hours)
            if (channels.parts[used] > 1).any():
                cells = self._sums(cells, channels.parts[channel])
        cells = cells if self._with_hours else cells._replace(hours=None)
        if grid is not None:
            grid.put(cells)
        return _Outcome(None if grid else cells, passed, *wrong)

    def _in_order(self, chunk: Chunk, passed: dict[str, Ints]) -> Chunk:
        """By time, with one sample a time: the last that is not an empty cell."""
        key = chunk.channel * len(self._stamps.seconds) + chunk.instant
        if (key[1:] > key[:-1]).all():
            return chunk
        order = np.argsort(2 * key + chunk.given, kind="stable")
        key, chunk = key[order], chunk.taken(order)
        kept = np.append(key[1:] != key[:-1], True)
        earlier = np.flatnonzero(~kept & chunk.given)
        old, new = chunk.value[earlier], chunk.value[earlier + 1]
        same = (old == new) | (np.isnan(old) & np.isnan(new))
        source, other = (self._samples.lines.source(chunk.row[earlier + k]) for k in (0, 1))
        unordered = ~same & (source == other) & self._newest_first[source]
        chunk.value[np.isin(key, key[earlier[unordered]])] = np.nan
        passed[_REPEATED] = chunk.row[earlier[same] + 1]
        passed[_CORRECTED] = chunk.row[earlier[~same & ~unordered]]
        passed[_UNORDERED] = chunk.row[earlier[unordered]]
        return chunk.taken(kept)

    def _as_powers(self, chunk: Chunk, hours: Floats, passed: dict[str, Ints]) -> None:
        """Turns energies and registers into mean powers, in place, and fills in their `hours`."""
        stamps, energy = self._stamps, self._channels.energy[chunk.channel]
        at = np.flatnonzero((energy != Energy.NONE) & chunk.given)
        channel, seconds, value = (
            chunk.channel[at],
            stamps.seconds[chunk.instant[at]],
            chunk.value[at],
        )
        period, on_schedule = periods(gaps_before(channel, seconds), self._energy_step)
        if self._samples.period is not None:
            stated = self._samples.period[chunk.row[at]]
            period, on_schedule = np.where(stated > 0, stated, period), on_schedule | (stated > 0)
        good, is_register = ~np.isnan(value), energy[at] == Energy.REGISTER
        if (lone := good & ~is_register & on_schedule & np.isnan(period)).any():
            place, line = self._samples.lines.locate(chunk.row[at[lone.argmax()]])
            problem = "nothing shows how long this energy took; give interval='15min' or whichever"
            raise place.error(problem, line, self._channels.headings[channel[lone.argmax()]])
        off = ~on_schedule & good & ~is_register
        value[off], passed[_OFF_SCHEDULE] = np.nan, chunk.row[at[off]]
        if len(reads := np.flatnonzero(good & is_register)):
            rise, broken = rises(channel[reads], value[reads])
            span = gaps_before(channel[reads], seconds[reads])
            # The mean since a read that is further back is not the power of this snapshot.
            recent = span < 1.5 * period[reads]
            if stamps.interval is not None:
                ends = stamps.ends[stamps.snapshot[chunk.instant[at[reads]]]]
                recent |= seconds[reads] - span >= ends - stamps.interval - 1e-6
            value[reads], period[reads] = np.where(recent & ~broken, rise, np.nan), span
            passed[_BROKEN] = chunk.row[at[reads[broken]]]
        if stamps.interval is not None:
            passed[_LONG] = chunk.row[at[(period > 1.5 * stamps.interval) & ~np.isnan(value)]]
        period /= 3600
        chunk.value[at], hours[at] = value / period, period

    def _invalid(self, chunk: Chunk, used: Ints) -> tuple[list[Fault], int]:
        kind, lines = self._channels.kind, self._samples.lines
        suspect = np.isinf(chunk.value)
        if by_kind(Kind.has_range)[kind[used]].any():
            suspect |= by_kind(Kind.has_range)[kind][chunk.channel]
        at = np.flatnonzero(suspect)
        problems = invalid_values(kind[chunk.channel[at]], chunk.value[at])
        if not any_of(problems).any():
            return [], 0
        faults, total = first_faults(problems, lines.places[0], at)
        for number, fault in enumerate(faults):
            sample = fault.row or 0
            heading = self._channels.headings[chunk.channel[sample]]
            faults[number] = Fault(*lines.locate(chunk.row[sample]), heading, fault.text)
        return faults, total

    def _means(self, chunk: Chunk, start: Ints, hours: Floats) -> tuple[Floats, Ints]:
        """The mean of the good values in each group, and the last of them or else the last."""
        value, of_group = chunk.value, self._channels.kind[chunk.channel[start]]
        good = ~np.isnan(value)
        last = np.maximum.reduceat(np.where(good, np.arange(len(value)), -1), start)
        last = np.where(last < 0, np.append(start[1:], len(value)) - 1, last)
        weight = np.where(good, hours, 0.0)
        total = np.add.reduceat(weight, start)

        def mean(numbers: np.ndarray) -> np.ndarray:
            sums = np.add.reduceat(np.where(good, numbers * weight, 0), start)
            return np.asarray(sums / total)

        means = mean(value)
        if (is_angle := by_kind(Kind.is_angle)[of_group]).any():
            means[is_angle] = np.angle(mean(np.exp(1j * np.deg2rad(value))), deg=True)[is_angle]
        if (is_factor := by_kind(Kind.is_power_factor)[of_group]).any():
            doubled = mean(np.exp(2j * to_angle(value)))  # since its angle is modulo half a turn
            means[is_factor] = from_angle(np.angle(doubled) / 2)[is_factor]
        alone = total == weight[last]
        return np.where(alone | by_kind(Kind.is_setting)[of_group], value[last], means), last

    def _sums(self, cells: Cells, parts: Ints) -> Cells:
        """A sum that lacks one of its parts is missing."""
        key = cells.reading * len(self._stamps.ends) + cells.snapshot
        order = np.argsort(key, kind="stable")
        start = np.flatnonzero(group_starts(key[order]))
        first = order[start]
        sums = np.add.reduceat(cells.value[order], start)
        sums[np.diff(start, append=len(key)) < parts[first]] = np.nan
        hours = None if cells.hours is None else cells.hours[first]
        return Cells(cells.reading[first], cells.snapshot[first], sums, cells.row[first], hours)
