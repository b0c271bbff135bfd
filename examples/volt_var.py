"""Volt/VAR control from an estimate, in a closed loop with OpenDSS: python examples/volt_var.py

OpenDSS is the plant. Each quarter of an hour a tracker estimates its state from the meters at the
substation and at two solar plants. No load is metered, and their ratings are wrong. The controller
then chooses a tap, a capacitor's steps and each inverter's Q from the estimate's sensitivities, and
checks its choice with `what_if`. The same day is also run with no control, and with control from
the true state.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from opendssdirect import dss
from scipy.optimize import Bounds, LinearConstraint, milp

import gridlens as gl

Floats = NDArray[np.float64]
CIRCUIT = Path(__file__).resolve().with_name("valley.dss")
STEPS, LOW_PU, HIGH_PU = 96, 0.95, 1.05
MARGIN_PU = 0.005  # for the errors of the estimate and of a linear model
PLANTS = {"ridge": 2200, "lake": 1600}  # kW

# A generator's Q is positive where it absorbs. The cost is that of a move of one unit.
CONTROLS = pd.DataFrame(
    [
        ("tap", "transformer.station", -16, 16, 1.0),
        ("tap", "capacitor.bank", 0, 3, 1.5),
        ("q_kvar", "generator.ridge", -700, 700, 0.003),
        ("q_kvar", "generator.lake", -500, 500, 0.003),
    ],
    columns=["kind", "element", "lowest", "highest", "cost"],
)
NAMES = list(zip(CONTROLS["kind"], CONTROLS["element"], strict=True))


def choose(result: gl.Result, now: Floats) -> Floats:
    """The cheapest new settings that bring every voltage within the band, or nearest to it."""
    voltage = np.abs(result.voltage)
    if np.abs(voltage - 1).max() < HIGH_PU - 1 - MARGIN_PU:
        return now
    slopes = result.sensitivities(NAMES).to_numpy()
    settings = now
    for _ in range(2):  # the second pass allows for what the slopes missed
        settings = now + cheapest_moves(voltage - slopes @ (settings - now), slopes, now)
        after = result.what_if([(*name, x) for name, x in zip(NAMES, settings, strict=True)])
        voltage = np.abs(after.voltage)
        if np.abs(voltage - 1).max() < HIGH_PU - 1 - MARGIN_PU / 2:
            break
    return settings


def cheapest_moves(voltage: Floats, slopes: Floats, now: Floats) -> Floats:
    """The variables are each control's move up, its move down, and the largest violation."""
    lowest, highest, cost = CONTROLS[["lowest", "highest", "cost"]].to_numpy(float).T
    stepped, moves = (CONTROLS["kind"] == "tap").to_numpy(), np.hstack([slopes, -slopes])
    ones = np.ones((len(voltage), 1))
    found = milp(
        np.r_[cost, cost, 1e4],
        integrality=np.r_[stepped, stepped, False],
        bounds=Bounds(0, np.r_[highest - now, now - lowest, np.inf].clip(0)),
        constraints=[
            LinearConstraint(np.hstack([moves, ones]), lb=LOW_PU + MARGIN_PU - voltage),
            LinearConstraint(np.hstack([moves, -ones]), ub=HIGH_PU - MARGIN_PU - voltage),
        ],
    )
    up, down = found.x[:-1].reshape(2, -1)
    return np.where(stepped, np.round(up - down), up - down)


class Plant:
    """The feeder in OpenDSS, on a day of its own."""

    def __init__(self, seed: int) -> None:
        dss(f'redirect "{CIRCUIT}"')
        day, hour = np.random.default_rng(seed), np.arange(STEPS) * 24 / STEPS
        rated = np.array([(load.kW(), load.kvar()) for load in dss.Loads])
        use = np.interp(hour, [0, 4, 8, 13, 19, 24], [0.5, 0.35, 0.7, 0.4, 1.15, 0.5])
        factors = day.uniform(0.7, 1.3, len(rated)) * day.normal(1, 0.05, (STEPS, len(rated)))
        self.loads = (use[:, None] * factors)[:, :, None] * rated
        self.sun = np.cos((hour - 12.5) * np.pi / 12).clip(0) ** 1.5 * day.uniform(0.85, 1, STEPS)
        self.supply = 1.01 + np.cumsum(day.normal(0, 0.001, STEPS))
        self.settings = np.array([0.0, 1.0, 0.0, 0.0])

    def solve(self, step: int) -> None:
        tap, steps, *absorbed = self.settings
        dss(f"vsource.source.pu={self.supply[step]}")
        dss(f"edit transformer.station wdg=2 tap={1 + 0.00625 * tap}")
        dss(f"capacitor.bank.states={[int(k < steps) for k in range(3)]}")
        for name, (kw, kvar) in zip(dss.Loads.AllNames(), self.loads[step], strict=True):
            dss(f"edit load.{name} kw={kw} kvar={kvar}")
        for (name, kw), kvar in zip(PLANTS.items(), absorbed, strict=True):
            dss(f"edit generator.{name} kw={max(kw * self.sun[step], 1)} kvar={-kvar}")
        dss.Solution.Solve()

    def meters(self, *, everything: bool) -> pd.DataFrame:
        """Exact readings. OpenDSS's powers flow into the element, as gridlens's do."""
        rows = [(*NAMES[k], None, "", self.settings[k], 0.0) for k in range(2)]
        for bus in ("head", *PLANTS):
            dss.Circuit.SetActiveBus(bus)
            for phase, vm in zip("abc", dss.Bus.puVmagAngle()[::2], strict=True):
                rows.append(("vm_pu", f"bus.{bus}", None, phase, vm, 0.002))
        metered = ["line.trunk", *(f"generator.{name}" for name in PLANTS)]
        for element in metered + [f"load.{x}" for x in dss.Loads.AllNames() if everything]:
            dss.Circuit.SetActiveElement(element)
            powers, nodes = dss.CktElement.Powers(), dss.CktElement.NodeOrder()
            for k in range(dss.CktElement.NumPhases()):
                place = element, 1 if element == "line.trunk" else None, "abc"[nodes[k] - 1]
                rows.append(("p_kw", *place, powers[2 * k], 5.0))
                rows.append(("q_kvar", *place, powers[2 * k + 1], 5.0))
        columns = ["kind", "element", "terminal", "phase", "value", "sigma"]
        return pd.DataFrame(rows, columns=columns)


def run_day(control: str, seed: int = 0) -> pd.DataFrame:
    """A row for each step, after any action. `control` is "none", "true state" or "estimate"."""
    network, plant = gl.read_network(CIRCUIT), Plant(seed)
    tracker, noise, log = gl.Tracker(network, memory=True), np.random.default_rng([seed, 1]), []
    for step in range(STEPS):
        plant.solve(step)
        if control == "true state":
            plant.settings = choose(
                gl.estimate(network, plant.meters(everything=True)), plant.settings
            )
        elif control == "estimate":
            meters = plant.meters(everything=False)
            result = tracker.update(
                meters.assign(value=noise.normal(meters["value"], meters["sigma"]))
            )
            plant.settings = choose(result, plant.settings)
        plant.solve(step)
        true = np.array(dss.Circuit.AllBusMagPu())
        violations = np.count_nonzero((true < LOW_PU) | (true > HIGH_PU))
        log.append((violations, true.min(), true.max(), *plant.settings[:2]))
    return pd.DataFrame(log, columns=["violations", "lowest_pu", "highest_pu", "tap", "steps"])


def compare(seed: int = 0) -> pd.DataFrame:
    """A violation is one conductor outside the band for one step."""
    days = {control: run_day(control, seed) for control in ("none", "true state", "estimate")}
    figures = {
        control: {
            "violations": day["violations"].sum(),
            "lowest_pu": day["lowest_pu"].min(),
            "highest_pu": day["highest_pu"].max(),
            "steps moved": int(day[["tap", "steps"]].diff().abs().sum().sum()),
        }
        for control, day in days.items()
    }
    return pd.DataFrame.from_dict(figures, orient="index").rename_axis("control")


if __name__ == "__main__":
    table = compare()
    print(table.to_string(float_format="%.4f"))
    removed = table["violations"]["none"] - table["violations"]
    share = removed["estimate"] / removed["true state"]
    print(f"the estimate removes {share:.1%} of the violations that the true state removes")
