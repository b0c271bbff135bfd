"""Finds values that a channel repeated while what it measures went on changing.

Sound channels repeat too: they have a deadband or a coarse resolution, or their quantity is
constant. So a run of equal values is judged by the channel's other runs, or by its peers' if it has
too few, and a voltmeter's also by how far the other voltmeters moved meanwhile.
"""

import numpy as np
import pandas as pd

from gridlens._analysis.calibration.repeats import SHORTEST, Runs, is_round, may_repeat, same
from gridlens._arrays import Flags, Floats, Ints
from gridlens._measurements.kinds import Kind
from gridlens._measurements.table import Table

_PEERS = 64  # of each kind, which is enough for their medians
_FEWEST_RUNS = 5  # from which a channel's own habits are taken
_WIDE = 0.05  # a sigma of this share of the size is a forecast's


def stuck_values(meters: Table, values: Floats, sigmas: Floats) -> Flags:
    """The arrays have a row for each snapshot in order of time, and a column for each meter."""
    stuck = np.zeros(values.shape, dtype=bool)
    if len(values) < SHORTEST:
        return stuck
    analog = meters.each(Kind.is_analog)
    suspects = np.flatnonzero(may_repeat(values) & analog)
    if not len(suspects):
        return stuck
    kinds = np.unique(meters.kind[analog])
    peers = np.concatenate([_some(np.flatnonzero(meters.kind == kind), _PEERS) for kind in kinds])
    columns = np.union1d(suspects, peers)
    columns = columns[~np.isnan(values[:, columns]).all(axis=0)]
    if len(columns):
        series = meters.taken(columns), values[:, columns], sigmas[:, columns]
        snapshot, channel = _stuck_cells(*series, np.isin(columns, peers))
        stuck[snapshot, columns[channel]] = ~np.isnan(values[snapshot, columns[channel]])
    return stuck


def _some(items: Ints, most: int) -> Ints:
    return items[:: max(1, -(-len(items) // most))]


def _stuck_cells(meters: Table, values: Floats, sigmas: Floats, peer: Flags) -> tuple[Ints, Ints]:
    runs = Runs.of(values)
    habits = runs.habits(len(meters))
    moves = habits["runs"].to_numpy() >= _FEWEST_RUNS
    long = np.flatnonzero((runs.length >= SHORTEST) & (runs.value != 0))
    channel, length, size = runs.channel[long], runs.length[long], np.abs(runs.value[long])
    sigma = sigmas[runs.first[long], channel]

    # An exact value or a forecast is no reading, and an angle or a power factor may well be fixed.
    typical = _sizes(meters, values, sigmas, moves)[channel]
    read = (sigma > 0) & (sigma < _WIDE * np.maximum(size, typical))
    unity = meters.each(Kind.is_power_factor)[channel] & same(size, np.ones(1))
    read = np.where(meters.each(Kind.is_direction)[channel], (sigma > 0) & moves[channel], read)
    read &= ~unity

    share, usual, resolution = _expected(meters, habits, moves, peer)[channel].T
    count, step = habits[["runs", "step"]].to_numpy()[channel].T
    # Runs under a deadband have a heavy tail, so each doubling of one is given the same chance.
    chance = share ** np.log2(length) * np.where(moves[channel], count, 0.1)
    unlikely = (chance < 1e-3) & (resolution < 2e-4 * size) & (~moves[channel] | (length >= 8))
    # A coarser channel may truly stand still, so only a run far beyond its usual ones counts.
    overlong = (length > np.where(count > 1, 15, 6) * usual) & (length >= 48)
    overlong &= resolution < 5e-3 * size

    # Voltages move together, so the other voltmeters show what this one should have done.
    voltmeter = meters.each(Kind.is_voltmeter)
    swing = size * _swings(values[:, voltmeter & moves], runs.first[long], runs.last[long])
    swing[~voltmeter[channel]] = np.nan
    unseen = np.maximum(3 * resolution, np.where(count > 2, 2 * step, 0))  # within its deadband
    left_behind = (swing > np.maximum(6 * sigma, unseen)) & (length > 3 * usual)
    overlong &= ~(swing < np.maximum(1.5 * sigma, unseen))
    found = long[read & (unlikely | overlong | left_behind)]

    if len(found) and not (
        _has_meter_habits(values[:, voltmeter], moves[voltmeter])
        or _has_noise(values[:, moves], sigmas[:, moves])
    ):
        found = found[:0]  # a simulation without noise, whose constants are true
    return runs.cells(found)


def _sizes(meters: Table, values: Floats, sigmas: Floats, moves: Flags) -> Floats:
    """Each channel's mean size, or that of a larger power that is metered at its place.

    A meter's sigma for Q is a share of the apparent power. But a Q that stands still with its
    sigma, beside a P that moves, may be a forecast, and keeps its own size.
    """
    unit, power = meters.each(Kind.unit_size), meters.each(Kind.is_power)
    size, least = np.nanmean(np.abs(values), axis=0), np.fmin.reduce(sigmas)
    metered = size * unit * (power & (least < _WIDE * size))
    place = [meters.element, meters.terminal, meters.phase]
    both = pd.DataFrame({"any": metered, "still": metered * ~moves}).groupby(place).transform("max")
    larger = np.where(moves | ~same(np.fmax.reduce(sigmas), least), both["any"], both["still"])
    return np.asarray(np.maximum(size, power * larger / unit))


def _expected(meters: Table, habits: pd.DataFrame, moves: Flags, peer: Flags) -> Floats:
    """By channel: the share of its other runs that are held, its usual run, and its resolution.

    One that hardly moves has the medians of its peers, or NaN if few of them move either.
    """
    runs, held = habits["runs"].to_numpy(), habits["held"].to_numpy()
    unit = meters.each(Kind.unit_size)
    own = np.column_stack(
        [np.maximum(held - 0.75, 0.25) / np.maximum(runs, 1), habits["usual"], habits["resolution"]]
    )
    scale = np.column_stack([np.ones((len(unit), 2)), unit])
    # Peers measure the same thing in any unit, except that per unit converts to no other.
    family = meters.each(_family)
    medians = pd.DataFrame(own * scale)[peer & moves].groupby(family[peer & moves]).median()
    moving = pd.Series(moves[peer & (runs > 0)]).groupby(family[peer & (runs > 0)]).mean()
    theirs = medians[moving.reindex(medians.index) >= 0.25].reindex(family).to_numpy() / scale
    theirs[:, 0] = np.maximum(theirs[:, 0], (held - 1) / np.maximum(runs, 1))
    return np.where(moves[:, None], own, theirs)


def _family(kind: Kind) -> str:
    return f"{kind.measure.name} {kind.part.name} {kind.per_unit}"


def _swings(volts: Floats, first: Ints, last: Ints) -> Floats:
    """The share by which these voltmeters all moved between each pair of snapshots, or NaN."""
    if not volts.size:
        return np.full(len(first), np.nan)
    read = pd.DataFrame(np.where(volts > 0, volts, np.nan))
    relative = read / read.median()
    relative = relative.where((relative - 1).abs() < 0.2)
    common = relative.median(axis="columns")
    # A bus near the source moves less than the median one, and the suspect may be such a bus.
    spreads = relative.std()
    spreads = spreads[spreads > 0]
    steadiest = spreads.quantile(0.02) / spreads.median() if len(spreads) else np.nan
    ends, level = np.column_stack([first, last + 1]).ravel(), np.append(common, np.nan)
    swing = np.fmax.reduceat(level, ends) - np.fmin.reduceat(level, ends)
    return np.asarray(steadiest * swing[::2])


def _has_meter_habits(volts: Floats, moves: Flags) -> bool:
    """Whether voltmeters round their values, or hold one that is no set point while most change."""
    volts = np.where(volts > 0, volts, np.nan)
    rounded, held = is_round(volts), same(volts[1:], volts[:-1])
    if 2 * rounded[:, moves].sum() > np.isfinite(volts[:, moves]).sum():
        return True
    if (held & rounded[1:])[:, ~moves].any():  # behind a stiff source, a feeder may stand still
        held &= moves
    most_change = 2 * held[:, moves].sum(axis=1) < moves.sum()
    return bool((held & ~rounded[1:])[most_change].sum() >= SHORTEST - 1)


def _has_noise(values: Floats, sigmas: Floats) -> bool:
    """Without noise, some of the steadiest channels follow from the others almost exactly."""
    weighed = pd.DataFrame(values).ffill().diff() / pd.DataFrame(sigmas).where(sigmas > 0).median()
    steps = weighed.fillna(0).to_numpy()
    spreads = np.where(steps.any(axis=0), steps.std(axis=0), np.inf)
    steps = steps[steps.any(axis=1)]
    count = min(np.isfinite(spreads).sum(), len(steps) // 2, _PEERS)
    if not count:
        return False
    least = np.linalg.svd(steps[:, np.argsort(spreads)[:count]], compute_uv=False)[-1]
    return bool(least > 0.03 * len(steps) ** 0.5)
