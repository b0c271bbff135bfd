"""Every sample of an export, found by its channel."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gridlens._arrays import Flags, Floats, Ints, offsets
from gridlens._io.problems import Place

CHUNK = 2**17  # samples, whose arrays fit in the cache


class Chunk(NamedTuple):
    """Arrays with an item a sample, by channel and then in the order of the files."""

    channel: Ints
    row: Ints
    instant: Ints
    value: Floats
    given: Flags

    def taken(self, at: Ints | Flags) -> "Chunk":
        return Chunk(
            self.channel[at], self.row[at], self.instant[at], self.value[at], self.given[at]
        )


@dataclass(frozen=True)
class Lines:
    """The rows of all files, counted on from one file to the next."""

    places: list[Place]
    starts: Ints
    numbers: Ints  # each row's line in its file

    @property
    def label(self) -> str | None:
        """What messages call the whole."""
        first, others = self.places[0].file, len(self.places) - 1
        return f"{first} and {others} more" if others else first

    def source(self, rows: Ints) -> Ints:
        return np.asarray(np.searchsorted(self.starts, rows, "right") - 1)

    def locate(self, row: int) -> tuple[Place, int]:
        return self.places[int(self.source(np.asarray(row)))], int(self.numbers[row])

    def where(self, row: int) -> str:
        place, line = self.locate(row)
        return place.where(line)


@dataclass(frozen=True)
class Runs:
    """A run is one channel's samples in one file. They are in order of channel, and then file."""

    channel: Ints
    first: Ints  # a place in `Samples.order`
    length: Ints
    base: Ints  # added to a row, it gives the place of the run's value in that row


@dataclass(frozen=True)
class Samples:
    lines: Lines
    instant: Ints  # each row's place in a list of times
    order: Ints  # the rows, with those of each key together
    runs: Runs
    value: Floats
    given: Flags  # whether there is anything in the cell, good or bad
    period: Floats | None = None  # by row, in seconds, where files state when it started

    def of_runs(self, runs: Ints) -> Chunk:
        length = self.runs.length[runs]
        place = np.repeat(self.runs.first[runs] - offsets(length)[:-1], length)
        place += np.arange(len(place))
        row = self.order[place].astype(np.int64)
        cell = np.repeat(self.runs.base[runs], length) + row
        channel = np.repeat(self.runs.channel[runs], length)
        instant = self.instant[row].astype(np.int64)
        return Chunk(channel, row, instant, self.value[cell], self.given[cell])

    def batches(self, group: Ints, runs: Ints | None = None) -> list[Ints]:
        """The runs in lists of about CHUNK samples, which keep each `group` of channels whole."""
        runs = np.arange(len(self.runs.length)) if runs is None else runs
        of_run = group[self.runs.channel[runs]]
        before = offsets(self.runs.length[runs])[np.searchsorted(of_run, of_run)]
        cuts = np.flatnonzero(np.diff(before // CHUNK)) + 1
        return [runs[start:end] for start, end in pairwise([0, *cuts, len(runs)])]

    def some_of(self, runs: Ints) -> Chunk:
        """Whole channels from all through these runs, with about CHUNK samples in all."""
        channels = np.unique(self.runs.channel[runs])
        wanted = max(3, len(channels) * CHUNK // max(self.runs.length[runs].sum(), 1))
        picked = np.random.default_rng(0).permutation(channels)[:wanted]
        return self.of_runs(runs[np.isin(self.runs.channel[runs], picked)])


def rows_by_key(key: Ints, count: int, kept: Flags | None = None) -> tuple[Ints, Ints]:
    """The kept rows with those of each key together and in order, and where each key's start."""
    rows = np.arange(len(key)) if kept is None else np.flatnonzero(kept)
    key = key if len(rows) == len(key) else key[rows]
    if (key[1:] < key[:-1]).any():  # NumPy sorts 16 bits or fewer by radix
        rows = rows[np.argsort(key.astype(np.min_scalar_type(count)), kind="stable")]
    return rows, offsets(np.bincount(key, minlength=count))
