"""Each estimator as two steps: load its input, then set up a call that estimates.

A call returns per-unit voltages, complex or as magnitudes. The input is the library's own, already
in memory, so reading a file is no part of the set-up. Beside a peer, gridlens's first answer starts
from that peer's input.
"""

from functools import partial

import gridlens as gl
from tests.peers import pandapower as peer

TOLERANCE = 1e-8


def gridlens(name, work):
    network, values = gl.read_network(work.network), work.measurements.value.to_numpy()

    def set_up():
        estimator = gl.Estimator(network, work.measurements, tolerance=TOLERANCE)
        return lambda: estimator.solve(values).voltage

    return set_up


def gridlens_from(data):
    read_network, estimate = gl.read_network, gl.estimate  # which imports them
    return lambda: lambda: estimate(read_network(data), data, tolerance=TOLERANCE).voltage


def reader_for(peer_name):
    return "gridlens from pandapower" if peer_name == "pandapower" else "gridlens from arrays"


def power_grid_model(method, name, work):
    return lambda: work.peer(method, error_tolerance=TOLERANCE, threading=-1)


def pandapower(name, work):
    net = peer.network(name, work.measurements)
    return lambda: partial(peer.estimate, net, TOLERANCE)


CONTENDERS = {
    "gridlens": gridlens,
    "gridlens from arrays": lambda name, work: gridlens_from(work.peer_input),
    "gridlens from pandapower": lambda name, work: gridlens_from(
        peer.network(name, work.measurements)
    ),
    "newton_raphson": partial(power_grid_model, "newton_raphson"),
    "iterative_linear": partial(power_grid_model, "iterative_linear"),
    "pandapower": pandapower,
}
