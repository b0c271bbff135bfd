"""The studies of tap estimation in Zoche (2020, chapter 4), beside its own figures.

    python examples/tap_estimation.py FEEDERS [STEPS]

FEEDERS is a folder with the IEEE test cases that come with OpenDSS, among them 34Bus and 123Bus.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import gridlens as gl

SCRIPTS = {"IEEE 34": "34Bus/ieee34Mod1.dss", "IEEE 123": "123Bus/IEEE123Master.dss"}

# The thesis's worst errors of a day, in per unit, with taps held and with taps estimated.
THESIS = {
    ("IEEE 34", "exact"): (0.1167, 0.0074),
    ("IEEE 34", "noisy"): (0.15, 0.0149),
    ("IEEE 123", "noisy"): (0.05, 0.0062),
}
# Its table 4.4: the shares of buses with currents, powers and voltages read, and the worst error.
MIXES = {
    1: (0.2, 1, 0.2, 0.0003),
    2: (1, 0, 0, 0.0075),
    3: (0, 1, 0, 0.0150),
    4: (0, 0, 1, 0.0020),
    5: (0, 1, 0.2, 0.0002),
    6: (1, 1, 0, 0.0226),
    7: (1, 0, 1, 0.0012),
    8: (0, 1, 1, 0.0007),
}
# Three sigma, in percent.
AMMETER, POWER_METER, VOLTMETER = 1, 9, 0.3

NOTES = """
Errors are the largest of any voltage magnitude, in per unit. Held taps stay as the script leaves
them at full load, and estimated ones start from neutral. The thesis starts from its nominal taps,
and from neutral reaches 0.0206 with exact readings. Its load curve is not published, so ours is
gl.profiles.daily(). A day has loads known to 3%, a PMU at the source, and voltmeters of sigma
0.1% at each regulated bus and at a fifth of all buses.

The mixes are one snapshot of IEEE 34 at full load, with the set points as evidence, as in the
thesis. A share of buses always includes the source. Those marked as not observable have no
estimate. In mixes 2 and 3 the level of the voltages shows only through charging and losses. In mix
4 nothing fixes the angles: the thesis gives each magnitude the angle of its last iterate, which
adds no information. Mix 6 is a borderline case. There a voltage follows only as a load's power over
its current, no better than that power is known, and gridlens does not count this as seeing it.
"""


def meters(places: pd.DataFrame, kinds: list[str], accuracy: float) -> pd.DataFrame:
    return pd.concat(
        places[["element", "phase"]].assign(kind=kind, accuracy_percent=accuracy) for kind in kinds
    )


class Feeder:
    def __init__(self, script: Path) -> None:
        self.nominal = gl.read_network(script)
        self.full_load = flow = gl.power_flow(self.nominal)
        self.neutral = self.nominal.copy()
        for element in flow.taps["element"]:
            self.neutral.set_tap(element, 0)
        self.nodes = flow.buses.assign(element="bus." + flow.buses["bus"])
        self.loaded = self.nodes[np.hypot(self.nodes["p_kw"], self.nodes["q_kvar"]) > 1e-6]
        self.source = self.nodes["bus"][self.nodes["p_kw"].idxmin()]

    def some(self, places: pd.DataFrame, share: float) -> pd.DataFrame:
        buses = places["bus"].unique()
        chosen = np.random.default_rng(0).permutation(buses)[: round(share * len(buses))]
        return places[places["bus"].isin([*chosen, self.source] if share else [])]

    def day_plan(self) -> pd.DataFrame:
        loads, flows, taps = self.full_load.loads, self.full_load.branches, self.full_load.taps
        regulated = flows[flows["element"].isin(taps["element"]) & (flows["terminal"] == 2)]
        loads = loads[loads["element"].str.startswith("load.")]
        return pd.concat(
            [
                meters(loads, ["p_kw", "q_kvar"], POWER_METER),
                meters(self.some(self.nodes, 0.2), ["vm_pu"], VOLTMETER),
                meters(self.nodes[self.nodes["bus"] == self.source], ["va_deg"], VOLTMETER),
                meters(regulated, ["vm_pu"], VOLTMETER).assign(terminal=2),
            ]
        )

    def mix_plan(self, currents: float, powers: float, voltages: float) -> pd.DataFrame:
        return pd.concat(
            [
                meters(self.some(self.loaded, currents), ["i_a", "ia_deg"], AMMETER),
                meters(self.some(self.loaded, powers), ["p_kw", "q_kvar"], POWER_METER),
                meters(self.some(self.nodes, voltages), ["vm_pu"], VOLTMETER),
            ]
        )


def worst(estimated: np.ndarray, true: np.ndarray) -> float:
    return float(np.abs(np.abs(estimated) - np.abs(true)).max())


def days(name: str, feeder: Feeder, steps: int) -> dict:
    truth = gl.power_flow_series(feeder.nominal, gl.profiles.daily(steps), regulators=True)
    true_taps, rows = truth.taps["position"].to_numpy().reshape(steps, -1), {}
    for kind in ("exact", "noisy"):
        table = gl.simulate(truth, feeder.day_plan(), noise=kind == "noisy")
        first = table[table["time"] == table["time"].iloc[0]]
        values, sigmas = (
            table[column].to_numpy().reshape(steps, -1) for column in ("value", "sigma")
        )
        held = gl.Estimator(feeder.nominal, first).solve_batch(values, sigmas=sigmas)
        free = gl.Estimator(feeder.neutral, first, taps="estimate").solve_batch(
            values, sigmas=sigmas
        )
        thesis = THESIS.get((name, kind), (np.nan, np.nan))
        rows[name, kind] = {
            "held": worst(held.voltage, truth.voltage),
            "thesis held": thesis[0],
            "estimated": worst(free.voltage, truth.voltage),
            "thesis estimated": thesis[1],
            "taps right": (free.taps == true_taps).mean(),
        }
    return rows


def mixes(feeder: Feeder) -> pd.DataFrame:
    rows = {}
    for number, (*shares, thesis) in MIXES.items():
        table = gl.simulate(feeder.full_load, feeder.mix_plan(*shares))
        row = dict(zip(("currents", "powers", "voltages"), shares, strict=True))
        row |= {"observable": gl.observability(feeder.neutral, table).observable}
        row |= {"error": np.nan, "thesis": thesis}
        if row["observable"]:
            result = gl.estimate(feeder.neutral, table, taps="estimate", set_points=True)
            row["error"] = worst(result.voltage, feeder.full_load.voltage)
        rows[f"mix {number}"] = row
    return pd.DataFrame.from_dict(rows, orient="index")


def main(folder: str, steps: str = "96") -> None:
    warnings.simplefilter("ignore", gl.GridlensWarning)  # held taps seldom fit the readings
    feeders = {name: Feeder(Path(folder) / script) for name, script in SCRIPTS.items()}
    rows = {}
    for name, feeder in feeders.items():
        rows |= days(name, feeder, int(steps))
    for table in (pd.DataFrame.from_dict(rows, orient="index"), mixes(feeders["IEEE 34"])):
        print(table.to_string(na_rep="-", float_format="{:.3g}".format), end="\n\n")
    print(NOTES.strip())


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
