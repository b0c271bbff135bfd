"""Which readings belong to one meter, and so may share a fault."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack

from gridlens._analysis.calibration.effects import Effects, Sizes, column_dots, memberships
from gridlens._analysis.calibration.hypotheses import Finding
from gridlens._analysis.calibration.series import MeterSeries
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._arrays import Flags, Floats, Ints, ranks
from gridlens._engine.disturbances import At
from gridlens._errors import shortlist
from gridlens._estimation.unmetered.groups import ratio
from gridlens._measurements.placing import Placer
from gridlens._network.circuit import Circuit


def numbered(*columns: Ints) -> Ints:
    """A number from 0 for each distinct row."""
    return np.asarray(pd.MultiIndex.from_arrays(columns).factorize()[0], dtype=np.int64)


def noise_shares(effects: Effects, sigmas: Floats, sweep: Sweep) -> Floats:
    """How much of each hypothesis's effects on readings is noise, of these sigmas."""
    weights = np.nan_to_num(sweep.covariance.score_variances[effects.places // len(At)])
    energy = column_dots(effects.sizes, effects.sizes) / len(effects.sizes)
    noise, whole = (weights * np.array([np.fmin(sigmas**2, energy), energy])) @ effects.shares
    return ratio(noise, whole)


class Channels:
    """A *meter* here is all the readings at one terminal of an element."""

    def __init__(self, circuit: Circuit, series: MeterSeries) -> None:
        self.series, meters = series, series.meters
        self.meter = numbered(meters.element, np.maximum(meters.terminal, 1))
        bus = Placer(circuit, meters).bus
        self._buses, self.kv = circuit.bus_names[bus], circuit.bases.kv[bus]
        names = np.append(circuit.element_names, "bus." + circuit.bus_names)
        self._elements = names[circuit.targets(meters.element_names)[meters.element]]

    def with_followers(self, effects: Effects, sweep: Sweep, factor: float) -> Effects:
        """Guesses that follow a reading change with it, by `factor` times themselves."""
        leader, count = self.series.guesses.leader, len(self.meter)
        follower = np.flatnonzero(np.isin(At.READING.of(leader), effects.places))
        if not len(follower):
            return effects
        shares = effects.shares[np.searchsorted(effects.places, At.READING.of(leader[follower]))]
        sizes = factor * sweep.setting.values[:, count + follower].astype(np.float32)
        return Effects(
            np.append(effects.places, At.READING.of(count + follower)),
            np.hstack([effects.sizes, np.nan_to_num(sizes)]),
            csr_array(vstack([effects.shares, shares])),
        )

    def element(self, row: int) -> str:
        return str(self._elements[row])

    def bus(self, row: int) -> str:
        return str(self._buses[row])

    def named(self, rows: Ints | list[int]) -> str:
        """For a sentence."""
        meters = self.series.meters
        kinds = dict.fromkeys(
            f"{meters.kind_of(row).name} {meters.phase_of(row)}".strip() for row in map(int, rows)
        )
        return f"{shortlist(kinds)} at {self.element(rows[0])}"

    def finding(
        self,
        fault: str,
        row: int,
        recorded: float,
        found: float,
        sentence: str,
        sigma: float = np.nan,
    ) -> Finding:
        return Finding(
            fault, self.element(row), self.bus(row), recorded, found, sentence, sigma, row
        )


class Groups:
    """Some readings alone, and in the groups that each of several labellings makes of them."""

    def __init__(self, channels: Channels, among: Flags, *labellings: Ints) -> None:
        self.rows = rows = np.flatnonzero(among)
        each = np.arange(len(rows))
        member, group = [each], [each]
        seen = pd.MultiIndex.from_arrays([each, each, np.ones_like(each)])
        for labels in labellings:
            own = pd.Series(each).groupby(label := numbered(channels.meter[rows], labels[rows]))
            spans = pd.MultiIndex.from_frame(own.agg(["min", "max", "size"]))
            new = ~spans.isin(seen)
            member.append(each[new[label]])
            group.append(len(seen) + ranks(new)[label[new[label]]])
            seen = seen.append(spans[new])
        self.shares: csr_array = memberships(
            np.concatenate(member), np.concatenate(group), (len(rows), len(seen))
        )
        """A row for each of `rows`, and a column for each group."""
        self._by_group = self.shares.tocsc()
        self.first: Ints = rows[seen.get_level_values(0).to_numpy(np.int64)]
        self.sizes: Ints = np.diff(self._by_group.indptr)

    def __len__(self) -> int:
        return len(self.first)

    def members(self, group: int) -> Ints:
        start, end = self._by_group.indptr[group : group + 2]
        return np.asarray(self.rows[self._by_group.indices[start:end]])

    def effects(self, sizes: Sizes) -> Effects:
        """From the change of each of `rows`."""
        return Effects(At.READING.of(self.rows), sizes.astype(np.float32, copy=False), self.shares)
