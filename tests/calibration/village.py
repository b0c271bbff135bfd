"""A low-voltage village, and a day of its smart meters."""

import numpy as np
import pandas as pd

import gridlens as gl


def village(tap=0, main=1.0, **phases):
    """Twelve homes along two streets, which are on the phases in turn unless those are given."""
    net = gl.Network("village", frequency_hz=50)
    net.add_bus("station", 11)
    net.add_bus("lv", 0.4)
    net.add_source("grid", "station")
    windings = [gl.Winding("station", 11, "delta"), gl.Winding("lv", 0.4, tap_position=tap)]
    net.add_transformer("t1", windings, kva=400, x_percent=4, r_percent=1)
    for k in range(12):
        net.add_bus(f"pole{k}", 0.4)
        start, factor = ("lv" if k % 6 == 0 else f"pole{k - 1}"), (main if k == 0 else 1)
        net.add_line(f"span{k}", start, f"pole{k}", (0.03 + 0.01j) * factor)
        net.add_load(f"home{k}", f"pole{k}", 9, 2, phases=phases.get(f"home{k}", "abc"[k % 3]))
    return net


def readings(real, seed=0, days=1, unread=()):
    """Of every home, and at both sides of the transformer."""
    head = [
        {"kind": kind, "element": "transformer.t1", "terminal": 2, "phase": phase}
        for kind in ("vm_v", "p_kw", "q_kvar")
        for phase in "abc"
    ]
    head += [{"kind": "vm_v", "element": "bus.station", "phase": phase} for phase in "abc"]
    homes = [
        {"kind": kind, "element": f"load.home{k}", "phase": ""}
        for k in range(12)
        for kind in ("vm_v", "p_kw", "q_kvar")
        if k not in unread
    ]
    plan = pd.DataFrame(head + homes).astype({"terminal": "Int64"})
    plan["id"] = (plan["element"] + " " + plan["kind"] + " " + plan["phase"]).str.strip()
    plan["accuracy_percent"] = np.where(plan["kind"] == "vm_v", 0.3, 1.0)
    factors = gl.profiles.loads(real, gl.profiles.daily(96, days), spread=0.9, seed=seed)
    truth = gl.power_flow_series(real, factors)
    return gl.simulate(truth, plan, seed=seed), truth
