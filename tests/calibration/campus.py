"""Keele University's campus network and its telemetry, in ../shared/send.

Both are by M. Deakin et al., under CC BY 4.0: doi.org/10.25405/data.ncl.21618273 and
doi.org/10.25405/data.ncl.21618342.
"""

import numpy as np
import pandas as pd

import gridlens as gl
from tests.conftest import SHARED

FOLDER = SHARED / "send"


def network():
    return gl.read_network(FOLDER / "network/as_built.dss")


def readings(day):
    folder, meter_map = FOLDER / "telemetry" / day, FOLDER / "meter_map.csv"
    return gl.read_measurements(folder, network(), meter_map=meter_map)


def every(table, step):
    times = table["time"].drop_duplicates().sort_values()
    return table[table["time"].isin(times[::step])].reset_index(drop=True)


def low_voltage_meters(table):
    """For each row that is a low-voltage meter's voltage, that meter."""
    volts = (table["kind"] == "vm_v") & (table["value"].groupby(table["id"]).transform("max") < 1e3)
    return table["id"].str.partition(".")[0].where(volts)


def withheld(net, table, meters):
    """A row for each of `meters` that has voltages, as the others predict them."""
    rows = {}
    for meter in meters[table["value"] > 0].dropna().unique():
        own = (meters == meter).to_numpy()
        series = gl.track(net, table.assign(value=table["value"].mask(own)))
        found, read = series.measurements[own], table["value"][own]
        found, read = found[read > 0], read[read > 0]
        miss = (found["estimate"] - read).abs()
        rows[meter] = {
            "error": 100 * np.sqrt(np.mean((miss / read) ** 2)),
            "held": (miss <= 1.96 * np.hypot(found["estimate_sigma"], found["sigma"])).mean(),
            "doubtful": (series.snapshots["problem"].fillna("") != "").mean(),
        }
    return pd.DataFrame.from_dict(rows, orient="index")
