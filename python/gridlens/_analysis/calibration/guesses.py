"""Pseudo-measurements: of the powers that no meter reads, and for the gaps of those that do."""

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints, spread
from gridlens._engine.problem import Formulation, Problem, Snapshot
from gridlens._engine.tracking import IDLE, household_variance
from gridlens._estimation.unmetered.coverage import ratings_for
from gridlens._estimation.unmetered.groups import ratio, total
from gridlens._estimation.unmetered.injections import Injections
from gridlens._measurements.binding import Binding
from gridlens._measurements.kinds import Kind
from gridlens._measurements.readings import Part, Readings, Site
from gridlens._measurements.rows import columns_of, make_table
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit

_OFTEN = 0.2  # of the snapshots: a power that is read in fewer counts as unmetered
_SPREAD = 0.5  # the sigma of a load's guess, as a share of its size
_FORECAST = 0.05  # a reading whose sigma is above this share of its size is itself a guess


class Guesses:
    """Each unmetered load follows the metered ones through time, at a level that the head shows.

    The phases of a load whose total is metered follow that reading, which is their *leader*.
    """

    def __init__(
        self, circuit: Circuit, meters: Table, binding: Binding, values: Floats, sigmas: Floats
    ) -> None:
        """It fills the gaps of metered powers in `values`, and widens their `sigmas` to match."""
        readings, injections = binding.readings, Injections(circuit, binding.declared)
        present = np.isfinite(values)
        often = (present.mean(axis=0) >= _OFTEN) & meters.each(Kind.is_analog)
        means = np.where(
            often, np.sum(values, 0, where=present) / np.fmax(present.sum(0), 1), np.nan
        )
        problem = Problem(circuit, meters, binding, Formulation(reduce=False))
        ratings, nothing = ratings_for(problem, injections), np.full(len(meters.limited), np.nan)
        gaps = ratings.gaps(Snapshot(means, np.ones_like(means), nothing, nothing))
        sizes = Snapshot(np.abs(means), np.ones_like(means), nothing, nothing)
        level = np.nan_to_num(ratings.metered_level(sizes), nan=1)

        row, injection = _injections_read(readings, injections, meters.each(Kind.is_p_or_q) & often)
        self.load_readings: Ints = np.unique(row[injections.is_load[injection]])
        """The readings of P or Q at a load."""
        self.consumer_readings: Ints = np.setdiff1d(
            self.load_readings, row[injections.rated[0, injection] < 0]
        )
        """Those at a load whose rated P is not below zero."""
        active = self.load_readings[readings.part[self.load_readings] == Part.REAL]
        drawn = np.where(present[:, active], values[:, active], means[active])
        drawn = np.abs(drawn) @ readings.scale[active]
        self._shape = drawn / drawn.mean() if drawn.any() else np.ones(len(values))
        at_node = readings.flows_at(Site.NODE) & meters.each(Kind.is_p_or_q) & often
        self._fill_gaps(values, sigmas, np.union1d(row, np.flatnonzero(at_node)))

        part, self._injection = which = np.nonzero(gaps.unmetered & ~np.isnan(injections.size))
        self._injections, self._part = injections, part
        rows = part * injections.count + self._injection
        columns = columns_of(injections.table(), rows)
        self.table = make_table(
            None, **{k: x for k, x in columns.items() if k not in ("lower", "upper")}
        )
        leader = np.full((2, injections.count), -1)
        leader[readings.part[row], injection] = row
        self.leader: Ints = leader[which]
        size = injections.size[self._injection]
        to_kw = readings.scale[self.leader] * circuit.bases.kva
        self._share = to_kw * ratio(size, total(size, self.leader + 1))
        self._is_load: Flags = injections.is_load[self._injection] & (self.leader < 0)
        self._group = gaps.group[which]
        self.pools: Ints = gaps.pool[which]
        """The guesses whose total one meter reads."""
        self._scaled: Flags = self._is_load & gaps.headed[which]
        self._weight = np.maximum(np.abs(injections.rated[which]), IDLE**2 * size) * self._scaled
        middle = (injections.least + injections.most)[which] / 2
        self._mean = np.where(self._is_load, (injections.rated * level)[which], middle)
        self._mean = np.where(self.leader < 0, self._mean, self._share * means[self.leader])
        wide = sigmas[active] > _FORECAST * np.abs(means[active])
        wide &= sigmas[active] * readings.scale[
            active
        ] * circuit.bases.kva > _FORECAST * IDLE * np.nanmedian(injections.size)
        self.unmetered_size = float(size[(self.leader < 0) & (part == 0)].sum() / circuit.bases.kva)
        """The rating of what no meter reads, in per unit."""
        self.are_rough = bool((self.leader < 0).any() or wide.any())
        """Whether some load is guessed with no reading of its own."""

    def __len__(self) -> int:
        return len(self.leader)

    def values(self, snapshots: Ints, read: Floats) -> Floats:
        """From the meters' corrected values in these snapshots."""
        own = self._mean * np.where(self._is_load, self._shape[snapshots, None], 1)
        return np.where(self.leader < 0, own, self._share * read[:, self.leader])

    def sigmas(self) -> Floats:
        injections, which = self._injections, (self._part, self._injection)
        size = np.sqrt(np.bincount(self._injection, self._mean**2, injections.count))
        size = np.maximum(size, np.where(size > 0, IDLE, 1) * IDLE * injections.size)
        of_loads = np.where(injections.is_household, np.sqrt(household_variance(size)), 0)
        of_loads = np.maximum(of_loads, _SPREAD * size)[self._injection]
        reach = np.maximum(
            (injections.most - injections.least)[which], IDLE * injections.size[self._injection]
        )
        return np.where(self._is_load | (self.leader >= 0), of_loads, reach / 8**0.5)

    def slow_shapes(self, snapshots: Ints) -> Floats:
        """A constant, and the shape that a guess of the wrong size is wrong by."""
        shapes = np.ones((len(snapshots), 1))
        if self.are_rough:
            shapes = np.column_stack([shapes, self._shape[snapshots]])
        left, sizes, _ = np.linalg.svd(shapes, full_matrices=False)
        return np.asarray(left[:, sizes > 1e-3 * sizes[0]])

    def scale_to(self, estimates: Floats) -> None:
        """Gives the loads behind each metered flow the total of these mean estimates."""
        miss = total((estimates - self._mean) * self._scaled, self._group)
        self._mean = self._mean + miss * ratio(self._weight, total(self._weight, self._group))

    def _fill_gaps(self, values: Floats, sigmas: Floats, rows: Ints) -> None:
        """By each reading's regression on the loads' shape."""
        rows = rows[np.isnan(values[:, rows]).any(axis=0)]
        read = pd.DataFrame(values[:, rows])
        shape = read * 0 + self._shape[:, None]
        centred = shape - shape.mean()
        slope = ((centred * read).sum() / (centred**2).sum().clip(lower=1e-9)).to_numpy()
        fitted = read.mean().to_numpy() + slope * (self._shape[:, None] - shape.mean().to_numpy())
        added = read.isna().mean() * ((read - fitted) ** 2).mean()
        sigmas[rows] = np.sqrt(sigmas[rows] ** 2 + added.to_numpy())
        values[:, rows] = np.where(read.isna(), fitted, read)


def _injections_read(readings: Readings, injections: Injections, among: Flags) -> tuple[Ints, Ints]:
    """Each pair of a reading at a load or generator, and an injection that it includes."""
    row, _ = spread(readings.sizes)
    chosen = (readings.flows_at(Site.LOAD) & among)[row]
    row, injection = row[chosen], injections.of_load[readings.items[chosen]]
    return row[injection >= 0], injection[injection >= 0]
