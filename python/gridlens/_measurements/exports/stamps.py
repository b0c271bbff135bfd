"""From the times of an export's rows to the stamps of its snapshots.

With an `interval`, times that are plain numbers count seconds, or Unix time in any of its units.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints
from gridlens._errors import InputError
from gridlens._io.problems import Place, quoted
from gridlens._measurements.exports.samples import Samples
from gridlens._measurements.exports.steps import usual_step
from gridlens._threads import mapped

JITTER = 0.01  # of the usual step
_LENGTH = re.compile(r"(\d+\.?\d*)? ?(ms|s|sec(ond)?s?|t|m|min(ute)?s?|h|hr|hours?|d|days?)")
_SECONDS = {"s": 1, "t": 60, "m": 60, "h": 3600, "d": 86_400}
_LONGEST = 366 * 86_400
_EPOCH_SECONDS = (5e8, 5e9)  # the years 1985 to 2128


def interval_seconds(interval: object) -> float | None:
    if interval is None:
        return None
    seconds = np.nan
    if isinstance(interval, str) and (
        parts := _LENGTH.fullmatch(re.sub("M$", "month", interval.strip()).lower())
    ):
        unit = 1e-3 if parts[2] == "ms" else _SECONDS[parts[2][0]]
        seconds = float(parts[1] or 1) * unit
    elif isinstance(interval, timedelta | np.timedelta64 | pd.offsets.Tick):
        with suppress(ValueError, OverflowError):  # a month has no one length
            seconds = pd.Timedelta(interval).total_seconds()
    if not 1e-3 <= seconds <= _LONGEST:
        raise InputError(f"interval is a length of time such as '15min', not {quoted(interval)}")
    return seconds


class Timeline:
    """The distinct times of each file, one list after another, as seconds from a midnight."""

    def __init__(self, times: Sequence[pd.Index], places: Sequence[Place], zone: str | None):
        filled = [(each, place) for each, place in zip(times, places, strict=True) if len(each)]
        for each, place in filled:
            if _nature(each) != _nature(filled[0][0]):
                remedy = "; give time_zone='UTC' or whichever it is" * (each.dtype.kind == "M")
                problem = f"its times are {_nature(each)}, unlike those of {filled[0][1].file}"
                raise place.error(problem + remedy)
        lists = [each for each, _ in filled] or [times[0]]
        if len({each.dtype for each in lists}) > 1 and _nature(lists[0]) == "dates in a zone":
            lists = [pd.DatetimeIndex(each).tz_convert("UTC") for each in lists]
        self.labels: pd.Index = lists[0].append(lists[1:]) if len(lists) > 1 else lists[0]
        self.are_dates = self.labels.dtype.kind == "M" and len(self.labels) > 0
        self.doubts: list[str] = []
        """To be said if anything rests on how long the times are apart."""
        if self.are_dates:
            first = self.labels.min()
            local = first.tz_convert(zone) if zone and first.tz else first
            self._origin = first - (local.tz_localize(None) - local.tz_localize(None).normalize())
            self.seconds: Floats = np.asarray((self.labels - self._origin) / np.timedelta64(1, "s"))
            return
        numbers = self.labels.to_numpy(float) if len(self.labels) else np.empty(0)
        ticks = [n for n in (1, 1e3, 1e6, 1e9) if _are_epoch_seconds(numbers / n)]
        self._ticks = ticks[0] if ticks else 1
        self.doubts += [] if ticks else ["the times are plain numbers, and are taken as seconds"]
        self.seconds = numbers / self._ticks

    def labelled(self, seconds: Floats) -> pd.Index:
        """Distinct stamps in order, as times of the export's own type."""
        place = pd.Index(self.seconds).drop_duplicates().get_indexer(pd.Index(seconds))
        if (place >= 0).all():
            return self.labels.take(np.flatnonzero(~pd.Index(self.seconds).duplicated())[place])
        if self.are_dates:
            since = pd.to_timedelta(np.rint(seconds * 1e6).astype("timedelta64[us]"))
            stamps = pd.DatetimeIndex(self._origin + since)
            return stamps.as_unit(pd.DatetimeIndex(self.labels).unit) if _whole(seconds) else stamps
        numbers = seconds * self._ticks
        labels: pd.Index = pd.Index(numbers).astype(self.labels.dtype if _whole(numbers) else float)
        return labels


def _nature(times: pd.Index) -> str:
    if times.dtype.kind != "M":
        return "plain numbers"
    return "dates in a zone" if isinstance(times.dtype, pd.DatetimeTZDtype) else "local dates"


def _are_epoch_seconds(numbers: Floats) -> bool:
    return bool(((numbers > _EPOCH_SECONDS[0]) & (numbers < _EPOCH_SECONDS[1])).all())


def _whole(numbers: Floats) -> bool:
    return bool((numbers == np.rint(numbers)).all())


def step_of(samples: Samples, runs: Ints, seconds: Floats) -> float:
    """The usual step of the channels of these runs, or NaN."""
    some = samples.some_of(runs)
    return usual_step(some.channel[some.given], seconds[some.instant[some.given]])


def without_jitter(
    samples: Samples,
    runs: Ints,
    instants: Ints,
    seconds: Floats,
    step: float,
    interval: float | None,
) -> Floats:
    """`seconds`, with one stamp for those `instants` that are close, if no meter repeats in them.

    The stamp is the multiple of the step that they are about, or else the last of them.
    A scan that has one stamp is moved only where seconds of jitter would empty its `interval`.
    """
    times, place = np.unique(seconds[instants], return_inverse=True)
    tolerance = JITTER * step * (1 + 1e-9)
    opens = ~(np.diff(times, prepend=-np.inf) <= tolerance)
    late = times - np.rint(times / step) * step
    strays = interval is not None and step >= interval and late.min() <= 0 < late.max()
    if opens.all() and not strays:
        return seconds
    cluster = np.cumsum(opens) - 1
    first, last = times[opens], times[np.append(opens[1:], True)]
    # A scan is within the tolerance either side of its time, so a longer chain is not one scan.
    merged = last - first <= 2 * tolerance
    of_instant = np.full(len(seconds), -1)
    joined = np.where(merged & (last > first), np.arange(len(first)), -1)
    of_instant[instants] = joined[cluster[place]]
    if (of_instant >= 0).any():
        merged &= ~_repeats(samples, runs, of_instant, seconds, len(first))
    if not strays and not (merged & (last > first)).any():
        return seconds
    round_time = np.rint((first + last) / 2 / step) * step
    near = (round_time >= first - tolerance) & (round_time <= last + tolerance)
    stamps = np.where(merged[cluster], np.where(near, round_time, last)[cluster], times)
    seconds = seconds.copy()
    seconds[instants] = stamps[place]
    return seconds


def _repeats(samples: Samples, runs: Ints, cluster: Ints, seconds: Floats, count: int) -> Flags:
    """Whether each cluster has a channel at two different times."""

    def repeated(batch: Ints) -> Ints:
        chunk = samples.of_runs(batch)
        among = chunk.given & (cluster[chunk.instant] >= 0)
        instant = chunk.instant[among]
        key = chunk.channel[among] * count + cluster[instant]
        order = np.argsort(key, kind="stable")
        again = (np.diff(key[order]) == 0) & (np.diff(seconds[instant[order]]) != 0)
        return np.asarray(key[order][1:][again] % count)

    channels = np.arange(samples.runs.channel.max() + 1)
    found = np.zeros(count, dtype=bool)
    for clusters in mapped(repeated, samples.batches(channels, runs)):
        found[clusters] = True
    return found


class Stamps:
    """Each instant's `tick`, which is its place in `seconds`, and each tick's snapshot."""

    def __init__(self, seconds: Floats, interval: float | None) -> None:
        self.interval = interval
        self.seconds, self.tick = np.unique(seconds, return_inverse=True)
        ends = self.seconds
        if interval is not None:
            ends = np.ceil(np.round(ends / interval, 9)) * interval
        self.ends, self.snapshot = np.unique(ends, return_inverse=True)
