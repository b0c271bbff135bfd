"""A line of 100 A that feeds one load, with a current that can be worked out by hand."""

import numpy as np

import gridlens as gl
from gridlens._live.inputs.sample import Sample
from tests.live import feeding
from tests.live.feeding import WINDOW, configure

VOLTS, OHMS, RATING_A = 11_000 / np.sqrt(3), 1.0, 100  # to neutral at the source; of a phase
LINE = "line.<b>main"


def rated_config(folder, rating_a=RATING_A, sections=(), **options):
    network = gl.Network("rated")
    for bus in ("head", "end"):
        network.add_bus(bus, 11)
    network.add_source("grid", "head")
    network.add_line(LINE.removeprefix("line."), "head", "end", OHMS + 0j, rating_a=rating_a)
    network.add_load("works", "end", 1000)
    gl.write_network(network, folder / "rated.json")
    meters = [{"name": "head", "element": "vsource.grid"}, {"name": "end", "element": "load.works"}]
    feeder = {"name": "works", "network": "rated.json", "meters": meters, "silent_s": 0}
    feeder |= {"window_s": WINDOW / 1e6, "lateness_s": 0, "alarm_windows": 2} | options
    return configure(folder, feeder, web={"port": 0}, **dict(sections))


def carry(bench, step, amps, *, start_us=feeding.START, misread=1.0):
    """Estimates a window in which each phase carries `amps` at unity power factor."""
    time_us, far = start_us + step * WINDOW, VOLTS - OHMS * amps
    readings = {
        "head": {"v": VOLTS, "p": -VOLTS * amps, "q": 0},
        "end": {"v": far, "p": far * amps * misread, "q": 0},
    }
    samples = [
        Sample(meter, time_us, f"{quantity}_{phase}", float(value))
        for meter, values in readings.items()
        for quantity, value in values.items()
        for phase in "abc"
    ]
    bench.send(samples, [Sample("head", time_us + WINDOW, "v_pos", 1.0)])  # which closes it
    bench.estimate()
