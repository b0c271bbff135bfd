"""A small feeder with two regulators in cascade and a switched bank."""

import warnings
from dataclasses import replace

import numpy as np

import gridlens as gl
from tests.estimation import metering as m
from tests.estimation.networks import KV, add_line, add_load, grid

FIRST, SECOND, BANK = "transformer.first", "transformer.second", "capacitor.bank"


def cascade(balanced, first=0, second=0, steps=2, set_point_v=122, **bank):
    """1 - 2 (first) 3 - 4 (second) 5 - 6, with the bank at 4. Each regulator is ganged."""
    net = grid(balanced, "123456", loads="246")
    for start, end in ("12", "34", "56"):
        add_line(net, start, end, km=4)
    for name, start, end, tap in (("first", 2, 3, first), ("second", 4, 5, second)):
        windings = [gl.Winding(start, KV), gl.Winding(end, KV, tap_position=tap)]
        net.add_transformer(name, windings, kva=5000, x_percent=1, no_load_loss_percent=0.3)
        net.add_regulator(name, name, set_point_v=set_point_v, band_v=1, compensation_v=3 + 6j)
    net.add_capacitor("bank", 4, 1200, steps=4, steps_closed=steps, **bank)
    return net


def unequal(*closed):
    """The balanced cascade, with three steps of unequal size in its bank."""
    net = cascade(True)
    bank = net._model.find(BANK)
    steps = tuple(tuple(size * np.array(bank.steps_siemens[0])) for size in (2, 0.5, 1))
    net._edit().put(replace(bank, steps_siemens=steps, closed=closed))
    return net


def with_spur(net):
    """Adds a load behind `line.tie`, a switch at bus 6."""
    net.add_bus(7, KV)
    net.add_switch("tie", 6, 7)
    add_load(net, 7, 200)
    return net


def metered(truth, *buses, sigma=0.001):
    """Every load, the flow at the head, and the voltages at `buses`."""
    return m.table(
        m.voltmeters(truth, *buses, sigma=sigma), m.loads(truth), m.flows(truth, "line.1_2")
    )


def tap_row(element, position, sigma=None):
    return "tap", element, None, "", position, sigma


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=gl.GridlensWarning):
        return function(*arguments, **options)
