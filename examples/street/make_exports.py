"""Makes up the raw exports beside this file: a day of the street, as OpenDSS solves it.

The records in feeder.dss are wrong twice. Home 8 is on phase a, and the transformer's tap is one
step off. Home 5's voltmeter reads 2% high. In the evening three homes on phase a charge a car.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from opendssdirect import dss

HERE = Path(__file__).resolve().parent
TIMES = pd.date_range("2024-01-15 00:30", periods=48, freq="30min")
CHARGING = {"home4": (17.5, 21), "home8": (18, 22), "home10": (18.5, 23)}  # from and to, in hours


def solve_day(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    dss.Basic.AllowChangeDir(False)
    dss(f'redirect "{HERE / "feeder.dss"}"')
    dss("edit load.home8 bus1=pole3.1\nedit transformer.kiosk wdg=1 tap=0.975\nset tolerance=1e-8")
    scada, meters = [], []
    for time, hour in zip(TIMES, np.arange(1, 49) / 2, strict=True):
        level = 0.6 + 1.6 * np.exp(-(((hour - 19) / 3) ** 2))
        for load in dss.Loads:
            start, end = CHARGING.get(load.Name(), (0, 0))
            load.kW(level * rng.lognormal(0, 0.6) + 7 * (start < hour <= end))
        dss("solve")
        dss.Circuit.SetActiveElement("line.span1")
        powers = np.reshape(dss.CktElement.Powers(), (-1, 2))
        for name, values in zip(("kW", "kvar"), powers[:3].T, strict=True):
            noisy = values * rng.normal(1, 0.005, 3)
            scada += [(f"SPAN1.{name}_{p}", time, x) for p, x in zip("ABC", noisy, strict=True)]
        dss.Circuit.SetActiveBus("grid")
        kv = np.array(dss.Bus.VMagAngle()[::2]) / 1e3 * rng.normal(1, 0.001, 3)
        scada += [(f"GRID.kV_{p}", time, x) for p, x in zip("ABC", kv, strict=True)]
        for load in dss.Loads:
            energy = np.array(dss.CktElement.Powers()[:2]) / 2 * rng.normal(1, 0.005, 2)
            volts = dss.CktElement.VoltagesMagAng()[0] * rng.normal(1, 0.001)
            meters.append((load.Name(), time, *energy, volts))
    return (
        pd.DataFrame(scada, columns=["Tag", "Timestamp", "Value"]),
        pd.DataFrame(meters, columns=["Meter", "Interval End", "kWh", "kvarh", "Volts"]),
    )


def main(folder: Path) -> None:
    scada, meters = solve_day(np.random.default_rng(0))
    meters.loc[meters["Meter"] == "home5", "Volts"] *= 1.02
    scada = scada.round({"Value": 3}).assign(Quality="Good")
    scada.loc[100, ["Value", "Quality"]] = 0, "Bad"
    scada.to_csv(folder / "scada.csv", index=False, date_format="%d-%b-%y %H:%M")
    meters = meters.round({"kWh": 3, "kvarh": 3, "Volts": 1})
    meters.to_csv(folder / "meters.csv", index=False, date_format="%Y-%m-%d %H:%M")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else HERE / "exports")
