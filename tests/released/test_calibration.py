"""The folder `calibration` is in version 1 of its format. Never write it again."""

from pathlib import Path

import numpy as np
import pandas as pd

import gridlens as gl

FOLDER = Path(__file__).with_name("calibration")


def test_a_stored_calibration_has_its_findings_its_network_and_its_report():
    found = gl.read_calibration(FOLDER)
    assert list(found.findings["found"][:4]) == ["b", "a", 1.025, -1.0]
    assert list(found.findings["id"][2:5]) == [None, "007", 7]
    loads = gl.power_flow(found.network).loads
    assert list(loads.loc[loads["element"] == "load.shop", "phase"]) == ["a"]
    assert "2024-03-31 21:00:00+01:00" in gl.report(found).html


def test_it_corrects_readings():
    rows = [
        ("p_kw", "load.mill", None, "a", -15.0),
        ("vm_v", "bus.lv", None, "a", 231.0),
        ("p_kw", "load.shop", None, "c", 7.0),
        ("vm_v", "bus.tee", None, "a", 230.1),
        ("i_a", "line.main", 2, "c", 0.0),
    ]
    meas = pd.DataFrame(rows, columns=["kind", "element", "terminal", "phase", "value"])
    fixed = gl.read_calibration(FOLDER).correct(meas.assign(sigma=0.33))
    assert list(fixed["phase"]) == ["a", "b", "a", "a", "c"]
    np.testing.assert_allclose(fixed["value"], [15, 231, 7, np.nan, np.nan])
    np.testing.assert_allclose(fixed["sigma"][:3], [0.33, 0.33, 0.55])
