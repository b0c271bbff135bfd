"""A day of the IEEE 123-node feeder as its historian and smart meters export it, from OpenDSS."""

import subprocess
import sys

import pandas as pd

import gridlens as gl
from tests.conftest import SHARED

FEEDER = SHARED / "feeders" / "123Bus" / "IEEE123Master.dss"


def write_day(folder, seed):
    script = SHARED / "reference" / "export_cases.py"
    subprocess.run([sys.executable, "-B", script, folder, str(seed)], check=True)


def voltage_errors(folder):
    """In per unit, by time and conductor. Bus 610 floats, and is left out."""
    net, files = gl.read_network(FEEDER), [folder / "scada.csv", folder / "ami.csv"]
    table = gl.read_measurements(files, net, meter_map=folder / "meter_map.csv", interval="15min")
    keys = ["time", "bus", "phase"]
    truth = pd.read_csv(folder / "truth.csv", dtype={"bus": str}, parse_dates=["time"])
    truth = truth.query("bus != '610'").set_index(keys)["vm_pu"]
    found = gl.track(net, table, taps="estimate").buses.set_index(keys)["vm_pu"]
    return (found.reindex(truth.index) - truth).abs().to_numpy()
