"""The shared campaigns of households and of model errors, whose truth is OpenDSS's."""

import importlib
import sys
import warnings
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd

import gridlens as gl
from tests.conftest import SHARED

ERRORS = ["none", "badV", "phase", "z20", "cable", "ct", "theft", "sig/3"]


def script(name):
    """A module of ../shared/campaigns."""
    folder = SHARED / "campaigns"
    if not folder.is_dir():
        raise FileNotFoundError(f"the campaigns and their feeders are not in {folder}")
    sys.path.insert(0, str(folder))
    try:
        with warnings.catch_warnings():  # which the scripts turn off
            return importlib.import_module(name)
    finally:
        sys.path.remove(str(folder))


def open_feeder(name):
    feeder = script("feeder_truth").Feeder(name)
    return feeder, gl.read_network(feeder.script)


@dataclass(frozen=True)
class Score:
    held: float  # the share of true voltages within their 95% intervals
    sigmas: float  # the largest error, in its sigmas
    error_pu: float
    warned: bool

    @classmethod
    def of(cls, result, true_vm):
        buses = result.buses
        true = true_vm.reindex(pd.MultiIndex.from_frame(buses[["bus", "phase"]])).to_numpy()
        live = true > 0.3
        error = np.abs(buses["vm_pu"].to_numpy() - true)[live]
        sigmas = error / result.uncertainty()["vm_sigma_pu"].to_numpy()[live]
        return cls((sigmas < 1.96).mean(), sigmas.max(), error.max(), bool(result.warnings))


def households(feeder, net, minutes, seed, share):
    """The scores of a day of the European LV feeder, with a share of its homes metered."""
    table, truth = script("households").day(feeder, minutes, seed, share)
    tracker = gl.Tracker(net)
    results = (tracker.update(rows) for _, rows in table.groupby("time"))
    return pd.DataFrame(map(Score.of, results, truth))


def household_day(feeder, net, minutes, seed, share, solar_kw=0):
    """The same day in the form of `studies.simulated`, with the true magnitudes alone."""
    table, truth = script("households").day(feeder, minutes, seed, share, solar_kw)
    nodes = pd.MultiIndex.from_frame(gl.power_flow(net).buses[["bus", "phase"]])
    voltage = np.array([true_vm.reindex(nodes) for true_vm in truth])
    return SimpleNamespace(net=net, meas=table, truth=SimpleNamespace(voltage=voltage))


def model_error(feeder, error, seed):
    """The head, the source's voltage and a fifth of the loads, as in tracked_model_errors.py."""
    campaign = script("model_errors")
    table, cause = campaign.make(feeder, error, seed)["ami"]
    rng = np.random.default_rng(seed)
    metered = list(rng.choice(feeder.names, len(feeder.names) // 5, replace=False))
    metered += [name.removeprefix("load.") for name in cause if error == "ct"]
    source = "bus." + feeder.src
    powers = table["element"].isin([*("load." + name for name in metered), feeder.head, source])
    volts = table["id"].isin([f"vm_pu:{row[1]}:{row[3]}" for row in feeder.load_volts(metered)])
    table = table[powers | volts].copy()
    if error == "badV":
        voltmeters = table.index[(table["kind"] == "vm_pu") & (table["element"] != source)]
        table.loc[rng.choice(voltmeters), "value"] -= 0.05
    return table[campaign.COLS]
