"""Time and memory a bus, from 10,000 to 1,000,000 three-phase buses. It also draws the plot.

python -m benchmarks.scaling [PLOT.svg [BUSES ...]]
"""

import json
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.footprint import resident_mb

SIZES = [10_000, 100_000, 1_000_000]


def seconds(call):
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def make(folder, buses):
    """Writes the workload, and times the peer on it."""
    from tests.peers import workloads

    work = workloads.feeder(int(buses), folder, pmus=True)
    (folder / "input").write_bytes(pickle.dumps(work.peer_input))
    set_up, peer = seconds(lambda: work.peer("iterative_linear", error_tolerance=1e-8))
    first, answer = seconds(peer)
    np.save(folder / "peer.npy", answer)
    return {"peer_first_s": set_up + first, "peer_s": min(seconds(peer)[0] for _ in range(2))}


def estimate(folder, buses):
    """The network comes from the peer's arrays, since OpenDSS would need 17 GB for the largest."""
    from gridlens import Estimator, read_measurements, read_network

    data = pickle.loads((folder / "input").read_bytes())
    read, network = seconds(lambda: read_network(data))
    read_table, table = seconds(lambda: read_measurements(data, network))
    values, data = table.value.to_numpy(), None
    loaded = resident_mb("VmRSS")
    set_up, estimator = seconds(lambda: Estimator(network, table))
    first, result = seconds(lambda: estimator.solve(values))
    solve = np.median([seconds(lambda: estimator.solve(values))[0] for _ in range(5)])
    found = np.abs(result.voltage).reshape(-1, 3)[np.argsort(np.array(network.bus_names, int))]
    assert np.abs(found - np.load(folder / "peer.npy")).max() < 1e-4
    times = {"read_s": read + read_table, "first_s": read + read_table + set_up + first}
    times["solve_s"] = solve
    memory = {"input_mb": loaded, "peak_mb": resident_mb("VmHWM")}
    later = estimator.solve(values)._inner.solution
    return times | memory | {"iterations": later.iterations, "factorizations": later.factorizations}


def in_a_new_process(step, folder, buses):
    command = [sys.executable, "-m", "benchmarks.scaling", "--step", step, folder, str(buses)]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def plot(rows):
    """Microseconds a bus against buses, which is level where the time is linear."""
    lines = {
        "first_s": ("gridlens, arrays to first answer", "#b35c00"),
        "peer_s": ("power-grid-model, iterative linear solve", "#666666"),
        "solve_s": ("gridlens, solve", "#0b62a4"),
    }
    buses = np.array([row["buses"] for row in rows])
    times = {key: np.array([row[key] for row in rows]) * 1e6 / buses for key in lines}
    top = 5 * np.ceil(max(map(max, times.values())) / 5)
    x = 70 + 300 * np.log(buses / buses[0]) / np.log(buses[-1] / buses[0])
    parts = ['<rect width="660" height="270" fill="white"/><text x="20" y="20">µs a bus</text>']
    for level in np.linspace(0, top, 6):
        y = 230 - 190 * level / top
        parts += [f'<path d="M60 {y:.0f}H380" stroke="#ddd"/>']
        parts += [f'<text x="52" y="{y + 4:.0f}" text-anchor="end">{level:g}</text>']
    for at, count in zip(x, buses, strict=True):
        parts += [f'<text x="{at:.0f}" y="252" text-anchor="middle">{count:,} buses</text>']
    for key, (label, colour) in lines.items():
        y = 230 - 190 * times[key] / top
        points = " ".join(f"{a:.0f},{b:.0f}" for a, b in zip(x, y, strict=True))
        parts += [f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>']
        parts += [f'<text x="388" y="{y[-1] + 4:.0f}" fill="{colour}">{label}</text>']
    head = 'xmlns="http://www.w3.org/2000/svg" width="660" height="270"'
    return (
        f'<svg {head} font-family="sans-serif" font-size="13">\n' + "\n".join(parts) + "\n</svg>\n"
    )


def main(file=None, *sizes):
    rows = []
    for buses in map(int, sizes or SIZES):
        with tempfile.TemporaryDirectory() as folder:
            row = {"buses": buses} | in_a_new_process("make", folder, buses)
            rows.append(row | in_a_new_process("estimate", folder, buses))
        print(json.dumps(rows[-1]), flush=True)
    if file:
        Path(file).write_text(plot(rows), encoding="utf-8")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--step"]:
        step = {"make": make, "estimate": estimate}[sys.argv[2]]
        print(json.dumps(step(Path(sys.argv[3]), sys.argv[4])))
    else:
        main(*sys.argv[1:])
