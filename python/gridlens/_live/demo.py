"""Simulated meters on campus31, which send real frames to a monitor in the same process."""

import time
from contextlib import suppress
from pathlib import Path
from threading import Event

import numpy as np
import pandas as pd

from gridlens import cases, profiles
from gridlens._live.clock import SECOND, floor_to, now_us
from gridlens._live.config import Config, make_config
from gridlens._live.inputs.listeners import LOOPBACK, DlmsListener, JsonListener
from gridlens._live.inputs.pmu_client import PmuClient
from gridlens._live.inputs.sample import Sample, Source
from gridlens._live.inputs.simulated import SimulatedDlmsMeters, SimulatedJsonMeters, SimulatedPmu
from gridlens._measurements.kinds import Kind, each_named
from gridlens._simulation.flow_series import power_flow_series
from gridlens._simulation.simulator import simulate

_CASE = "campus31"
_PMU, _PMU_RATE = "substation", 10
_DLMS_BUSES, _JSON_BUSES = ("19", "20", "21"), ("27", "30")
_VOLTAGE_RATIO, _CURRENT_RATIO = 60, 40
_DAY_S, _START_S = 240, 150  # a day's length, and the time of day at the start
# One meter's voltage reads 4% high for a while, and another is silent.
_FAULTY, _FAULTY_S, _SILENT, _SILENT_S = "meter-21", range(10, 30), "meter-30", range(15, 45)


def demo_config(folder: Path) -> Config:
    ratios = {"voltage_ratio": _VOLTAGE_RATIO, "current_ratio": _CURRENT_RATIO}
    # The PMU's current flows out of the source.
    pmu = {"name": _PMU, "type": "pmu", "element": "vsource.source"}
    meters = [pmu | ratios | {"current_ratio": -_CURRENT_RATIO}]
    for bus in _DLMS_BUSES + _JSON_BUSES:
        meters.append({"name": f"meter-{bus}", "element": f"load.{bus}"} | ratios)
    feeder = {"name": _CASE, "network": _CASE, "lateness_s": 0.5, "meters": meters}
    retention = {"readings_days": 1, "estimates_days": 1}
    document = {"version": 1, "retention": retention, "feeders": [feeder]}
    return make_config(document, folder / "demo.toml")


def _plan() -> pd.DataFrame:
    """Each row has the meter, the channel, and the ratio between the network and the meter."""
    volts, amps, watts = _VOLTAGE_RATIO, _CURRENT_RATIO, _VOLTAGE_RATIO * _CURRENT_RATIO
    pmu = [("vm_v", "v", 0.4, volts), ("i_a", "i", 0.8, amps)]
    pmu += [("va_deg", "v", 0.4, 1), ("ia_deg", "i", 0.8, 1)]
    smart = [("vm_v", "v", 1.0, volts), ("p_w", "p", 1.0, watts), ("q_var", "q", 1.0, watts)]
    meters = [(_PMU, "vsource.source", pmu)]
    meters += [(f"meter-{bus}", f"load.{bus}", smart) for bus in _DLMS_BUSES + _JSON_BUSES]
    rows = [
        (meter, f"{quantity}_{phase}", kind, element, phase, percent, ratio)
        for meter, element, reads in meters
        for kind, quantity, percent, ratio in reads
        for phase in "abc"
    ]
    columns = ["meter", "channel", "kind", "element", "phase", "accuracy_percent", "ratio"]
    return pd.DataFrame(rows, columns=columns)


class DemoMeters:
    """A PMU by C37.118, and smart meters by DLMS and JSON. Give `sources` to the monitor."""

    def __init__(self) -> None:
        network, plan = cases.load(_CASE), _plan()
        truth = power_flow_series(network, profiles.loads(network, profiles.daily(_DAY_S)))
        day = simulate(truth, plan, noise=False)
        day.loc[day["kind"] == "ia_deg", "value"] += 180
        self._values, self._sigmas = (
            (day[name] / day["ratio"]).to_numpy().reshape(_DAY_S, -1) for name in ("value", "sigma")
        )
        self._names = list(zip(plan["meter"], plan["channel"], strict=True))
        self._is_angle = each_named(plan["kind"], Kind.is_angle)
        self._faulty = ((plan["meter"] == _FAULTY) & (plan["channel"] == "v_b")).to_numpy()
        self._random = np.random.default_rng(0)
        channels = plan["channel"][self._is_angle].tolist()
        self._pmu = SimulatedPmu({_PMU: channels}, rate=_PMU_RATE)
        dlms, json = DlmsListener(port=0), JsonListener(port=0)
        self._dlms, self._json = SimulatedDlmsMeters(dlms.port), SimulatedJsonMeters(json.port)
        self.sources: list[Source] = [PmuClient(LOOPBACK, self._pmu.port), dlms, json]

    def run(self, stop: Event) -> None:
        period_us = SECOND // _PMU_RATE
        began_us = time_us = floor_to(now_us(), SECOND) + SECOND
        with self._dlms, self._json:
            while not stop.wait(max(time_us / SECOND - time.time(), 0)):
                samples = self._read(time_us, (time_us - began_us) // SECOND % _DAY_S)
                self._pmu.send([sample for sample in samples if sample.meter == _PMU])
                if time_us % SECOND == 0:
                    for sender, buses in ((self._dlms, _DLMS_BUSES), (self._json, _JSON_BUSES)):
                        with suppress(OSError):
                            sender.send([s for s in samples if s.meter.partition("-")[2] in buses])
                # After the machine has slept, the meters go on from the present.
                time_us = max(time_us + period_us, floor_to(now_us(), SECOND) - 5 * SECOND)

    def close(self) -> None:
        self._pmu.close()

    def _read(self, time_us: int, second: int) -> list[Sample]:
        step = (second + _START_S) % _DAY_S
        values = self._random.normal(self._values[step], self._sigmas[step])
        values[self._faulty] *= 1.04 if second in _FAULTY_S else 1
        sizes, angles = dict[tuple[str, str], float](), dict[tuple[str, str], float]()
        for name, value, is_angle in zip(self._names, values.tolist(), self._is_angle, strict=True):
            (angles if is_angle else sizes)[name] = (value + 180) % 360 - 180 if is_angle else value
        return [
            Sample(meter, time_us, channel, size, angles.get((meter, channel)))
            for (meter, channel), size in sizes.items()
            if not (meter == _SILENT and second in _SILENT_S)
        ]
