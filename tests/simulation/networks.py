"""Small networks with the features that make meters awkward to place."""

import numpy as np

import gridlens as gl
from gridlens import Winding


def village():
    """Delta loads, split phase, a neutral wire, a regulator, two islands and a dead spur."""
    net = gl.Network("village")
    for name in ("s", "m", "r", "pole", "stub", "cut", "empty", "s2", "far"):
        net.add_bus(name, 12.47)
    for name, kv in {"house": 0.208, "box": 0.4, "street": 0.4}.items():
        net.add_bus(name, kv)
    net.add_source("grid", "s", 1.03, 5, z_ohm=0.1 + 0.6j, z0_ohm=0.3 + 1.1j)
    net.add_line("main", "s", "m", 0.9 + 1.8j, z0_ohm=2.1 + 5.4j, c_nf=60, rating_a=100)
    windings = [Winding("m", 12.47), Winding("r", 12.47, tap_position=5)]
    net.add_transformer("reg", windings, kva=5000, x_percent=1)
    net.add_regulator("reg", "reg")
    net.add_load("mill", "r", [300, 200, 100], [90, 40, 30], connection="delta")
    net.add_load("farm", "r", [50, 80, 20], 30)
    net.add_generator("solar", "m", 150, 10)
    net.add_capacitor("bank", "r", 150)
    net.add_switch("spare", "r", "stub")
    net.add_switch("tie", "r", "cut", closed=False)
    net.add_load("dark", "cut", 40, 10)

    net.add_line("lateral", "m", "pole", 1.3 + 1.4j, phases="c")
    service = [Winding("pole", 7.2, phases="c"), Winding("house", 0.24, "center_tap")]
    net.add_transformer("service", service, kva=25, x_percent=1.7, r_percent=1.2)
    net.add_load("lights", "house", [3, 5], [1, 1], phases="ab")
    net.add_load("oven", "house", 9, phases="ab", connection="delta", kv=0.24)

    dyn11 = [Winding("m", 12.47, "delta"), Winding("box", 0.4, shift_deg=330)]
    net.add_transformer("box", dyn11, kva=250, x_percent=4, r_percent=1)
    z = np.eye(4) * (0.04 + 0.02j) + 0.01j
    net.add_line("street", "box", "street", z, phases="abcg", to_phases="abcn")
    net.add_line("rod", "street", "street", 10, phases="n", to_phases="g")
    net.add_load("shop", "street", 30, 8, phases="bn")

    net.add_source("other", "s2", 1.0, -20)
    net.add_line("other", "s2", "far", 1 + 2j, z0_ohm=3 + 5j)
    net.add_load("pump", "far", 600, 200)
    net.add_load("idle", "far", 0, 0, phases="a")
    return net


def two_buses(name="two", bus="end", load="d"):
    """A balanced 10 kV line that feeds 300 kW and 400 kvar."""
    net = gl.Network(name, balanced=True)
    net.add_bus("s", 10)
    net.add_bus(bus, 10)
    net.add_source("grid", "s")
    net.add_line("l", "s", bus, 2 + 3j, rating_a=50)
    net.add_load(load, bus, 300, 400)
    return net
