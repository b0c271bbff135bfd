"""What the tests of a user's program for release 0.1.0 share.

Every later release must still run that program. It checks documented attributes, columns and exit
statuses, and loose physics. It checks no wording, and allows added columns. It uses only public
names. Add to these tests, but do not change them to suit a change of gridlens.
"""

import numpy as np
import pandas as pd

import gridlens as gl

BUSES = "bus phase vm_pu va_deg p_kw q_kvar energized"
BRANCHES = "element terminal phase p_kw q_kvar i_a loading_percent"
LOADS = "element phase p_kw q_kvar"
READINGS = "id kind element terminal phase value sigma"
LIMITS = "id kind element terminal phase lower upper estimate active moved lower_given upper_given"
PLAN = "id kind element terminal phase accuracy_percent device"
SNAPSHOTS = "time converged iterations objective degrees_of_freedom problem"
STREAMED = "snapshot bus phase vm_pu va_deg status doubtful iterations objective degrees_of_freedom"
FIT = "verdict iterations objective degrees_of_freedom"
RESULT_FILES = "buses.csv branches.csv loads.csv measurements.csv report.html"


def columns(table, names):
    missing = set(names.split()) - set(table)
    assert not missing, f"missing {sorted(missing)}"


def attributes(thing, names):
    for name in names.split():
        getattr(thing, name)


def near(voltage, truth, within=0.02):
    assert np.abs(voltage - truth).max() < within


def raises(error, call, *args, **options):
    try:
        call(*args, **options)
    except error as caught:
        assert isinstance(caught, gl.GridlensError)
        return caught
    raise AssertionError(f"no {error.__name__}")


def village():
    """A small network with one of each element."""
    net = gl.Network("village", frequency_hz=50)
    for name in ("station", "pole", "regulated", "end"):
        net.add_bus(name, 20)
    net.add_bus("street", 0.4, x=1, y=2)
    net.add_source("grid", "station", vm_pu=1.02)
    net.add_line("feeder", "station", "pole", 1.2 + 0.8j, z0_ohm=2 + 3.1j, c_nf=400, rating_a=250)
    net.add_transformer(
        "reg", [gl.Winding("pole", 20), gl.Winding("regulated", 20)], kva=5000, x_percent=0.1
    )
    net.add_regulator("reg", "reg", set_point_v=122, band_v=2)
    net.add_switch("tie", "regulated", "end")
    windings = [gl.Winding("end", 20, "delta"), gl.Winding("street", 0.4, "wye", shift_deg=150)]
    net.add_transformer("t1", windings, kva=400, x_percent=3.8, r_percent=1.1)
    net.add_capacitor("bank", "pole", kvar=300, steps=2, steps_closed=1)
    net.add_reactor("coil", "pole", kvar=20)
    net.add_load("works", "end", p_kw=600, q_kvar=200, model="impedance")
    net.add_load("houses", "street", p_kw=[60, 45, 52], q_kvar=40)
    net.add_generator("roof", "street", p_kw=8, phases="b")
    net.set_tap("transformer.reg", 2)
    return net


def readings(net, plan=gl.plans.full, **options):
    truth = gl.power_flow(net)
    return truth, gl.simulate(truth, plan(net), **options)


def with_limits(meas):
    rated = meas["true_value"].where(meas["accuracy_percent"] == 30)
    bounds = pd.concat([0.7 * rated, 1.3 * rated], axis=1)
    return meas.assign(
        value=meas["value"].mask(rated.notna()), lower=bounds.min(axis=1), upper=bounds.max(axis=1)
    )


def short_day(net, plan):
    factors = gl.profiles.loads(net, gl.profiles.daily(steps=4, days=1), spread=0.1, seed=1)
    truth = gl.power_flow_series(net, factors)
    return truth, gl.simulate(truth, plan)
