"""Small networks that read the same balanced or three-phase, where they are coupled and uneven."""

from itertools import pairwise

import numpy as np

import gridlens as gl

KV = 12.47


def add_line(net, start, end, km=1.0, name=None):
    coupling = {} if net.balanced else {"z0_ohm": (0.7 + 1.8j) * km, "c0_nf": 5 * km}
    net.add_line(name or f"{start}_{end}", start, end, (0.3 + 0.6j) * km, c_nf=10 * km, **coupling)


def add_load(net, bus, kw=600.0, name=None, **options):
    share = 1.0 if net.balanced else np.array([0.25, 0.35, 0.4])
    net.add_load(name or bus, bus, kw * share, 0.4 * kw * share, **options)


def grid(balanced, buses, lines=(), loads=(), sources=None):
    """Sources and loads take their bus's name, and lines `start_end`. The first bus is fed."""
    net = gl.Network(balanced=balanced)
    for bus in buses:
        net.add_bus(bus, KV)
    for bus in [buses[0]] if sources is None else sources:
        net.add_source(bus, bus, vm_pu=1.02)
    for start, end in lines:
        add_line(net, start, end)
    for k, bus in enumerate(loads):
        add_load(net, bus, 600 + 150 * (k % 5))
    return net


def chain(balanced, buses="1234", loads=None):
    return grid(balanced, buses, pairwise(buses), buses[1:] if loads is None else loads)


def ring(balanced):
    """A loop of 2, 3 and 4 behind bus 1, with nothing at bus 3 and a spur to bus 5."""
    return grid(balanced, "12345", ["12", "23", "34", "24", "45"], "245")


def sparse_feeder(seed, loops=0, count=70):
    """Long unloaded chains and stubs, one-phase laterals, and a part behind `line.tie`."""
    rng, net, phases = np.random.default_rng(seed), gl.Network(), ["abc"]
    net.add_bus(0, KV)
    net.add_source("grid", 0, vm_pu=1.03)
    for bus in range(1, count):
        parent = bus - 1 if rng.random() < 0.75 else int(rng.integers(bus))
        lateral = len(phases[parent]) == 3 and bus > 20 and rng.random() < 0.1
        phases.append(rng.choice(list("abc")) if lateral else phases[parent])
        net.add_bus(bus, KV)
        if bus == 15:
            net.add_switch("tie", parent, bus)
            continue
        size, km = len(phases[bus]), rng.uniform(0.05, 0.6)
        mutual = rng.uniform(0.1, 0.2, (size, size)) * (0.3 + 1j)
        z = km * (mutual + mutual.T + np.eye(size) * (0.3 + 0.4j))
        nf = km * 10 * (bus % 3) * (1.3 * np.eye(size) - 0.3)
        ends = (parent, bus) if rng.random() < 0.8 else (bus, parent)
        net.add_line(bus, *ends, z, c_nf=nf, phases=phases[bus])
        if rng.random() < 0.25:
            kw = rng.uniform(10, 60, size)
            net.add_load(bus, bus, kw, 0.3 * kw, phases=phases[bus])
    for k in range(loops):
        add_line(net, *map(int, rng.choice(21, 2, replace=False)), km=1, name=f"loop{k}")
    return net
