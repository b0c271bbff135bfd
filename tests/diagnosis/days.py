"""Days of readings with faults planted in them, and how a diagnosis did."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import gridlens as gl

ERROR = 20  # in sigmas
_SHOWS = 8  # the normalized residual that a planted fault must give


def simulated(net, plan, seed, steps=96):
    factors = gl.profiles.loads(net, gl.profiles.daily(steps), seed=seed)
    return gl.simulate(gl.power_flow_series(net, factors), plan, seed=seed)


def from_opendss(points, seed):
    """The points of a `tests.taps.days.Day`, with a report of each regulator's tap."""
    rng, parts = np.random.default_rng(seed), []
    for time, point in zip(gl.profiles.daily(len(points)).index, points, strict=True):
        taps = {"kind": "tap", "element": list(point.taps), "value": list(point.taps.values())}
        rows = pd.concat([point.exact.assign(value=point.noisy(rng)), pd.DataFrame(taps)])
        parts.append(rows.assign(id=[f"m{k}" for k in range(len(rows))], time=time))
    return pd.concat(parts, ignore_index=True)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gl.GridlensWarning)
        return function(*arguments, **options)


@dataclass
class Day:
    net: gl.Network
    table: pd.DataFrame
    planted: dict = field(default_factory=dict)  # by id or element, the times when it is wrong

    def __post_init__(self):
        self._clean, self.table = self.table, self.table.copy()
        self.times = pd.Index(self.table["time"].unique())

    def spoil(self, name, snapshots, sigmas=ERROR):
        rows = self._plant(name, "id", snapshots)
        self.table.loc[rows, "value"] += sigmas * self.table["sigma"][rows]

    def misreport(self, element, snapshots, change):
        """Changes the `tap` or `closed` row of an element."""
        rows = self._plant(element, "element", snapshots)
        rows &= self.table["kind"].isin(["tap", "closed"])
        self.table.loc[rows, "value"] = change(self.table["value"][rows])

    def _plant(self, name, column, snapshots):
        self.planted[name] = self.times[snapshots]
        return (self.table[column] == name) & self.table["time"].isin(self.planted[name])

    def plant_at_random(self, kind, snapshots, rng):
        """A fault that shows in the first of the snapshots. False if there is none."""
        first = self._clean[self._clean["time"] == self.times[snapshots][0]]
        if kind == "meter":
            names = first["id"][~first["kind"].isin(["tap", "closed"])]
        else:
            names = first["element"][first["kind"] == kind]
        for name in rng.permutation(sorted(set(names) - set(self.planted))).tolist():
            sign = rng.choice([-1, 1])
            trial = Day(self.net, first)
            trial._plant_one(kind, name, slice(None), sign)
            if trial._shows():
                self._plant_one(kind, name, snapshots, sign)
                return True
        return False

    def _plant_one(self, kind, name, snapshots, sign):
        if kind == "meter":
            self.spoil(name, snapshots, sign * ERROR)
        elif kind == "tap":
            self.misreport(name, snapshots, lambda taps: taps - np.copysign(3, taps))
        else:
            self.misreport(name, snapshots, lambda closed: 1 - closed)

    def _shows(self):
        try:
            result = quietly(gl.estimate, self.net, self.table, unmetered="ratings")
        except gl.ConvergenceError:
            return True
        except gl.NotObservableError:
            return False
        return result.normalized_residuals()["normalized_residual"].abs().max() > _SHOWS

    def diagnose(self, **options):
        return quietly(gl.diagnose, self.net, self.table, **options)

    def score(self, found):
        named = {*found.bad_measurements, *found.wrong_switches, *found.wrong_taps}
        named = {name.lower() for name in (*named, *found.unmetered_loads, *found.wrong_impedances)}
        grouped = {name.lower() for group in found.ambiguous for name in group} - named
        marked = found.measurements.query("diagnosis in ('bad', 'ambiguous')")
        names = marked["id"].mask(marked["kind"].isin(["tap", "closed"]), marked["element"])
        planted = {name.lower() for name in self.planted}
        times = [(set(marked["time"][names == k]), set(v)) for k, v in self.planted.items()]
        return {
            "faults": len(planted),
            "named": len(planted & named),
            "grouped": len(planted & grouped),
            "good named": len(named - planted),
            "wrong snapshots": sum(len(true) for _, true in times),
            "marked": sum(len(ours & true) for ours, true in times),
            "marked amiss": sum(len(ours - true) for ours, true in times),
            "detected": found.detected,
            "explained": found.explained,
        }


def with_statuses(net, table):
    """The table with a true report of every switch at each time."""
    switches = gl.power_flow(net).switches.drop_duplicates("element")
    reports = pd.DataFrame({"id": switches["element"], "element": switches["element"]})
    reports = reports.assign(kind="closed", value=(switches["status"] == "closed") * 1.0)
    reports = table[["time"]].drop_duplicates().merge(reports, how="cross")
    return pd.concat([table, reports], ignore_index=True)
