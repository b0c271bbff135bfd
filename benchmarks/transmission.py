"""Large CGMES and PSS/E models: the error of a flat-start estimate, and the time to read them.

python -m benchmarks.transmission [CASE or PATH ...]

pypowsybl writes each of MATPOWER's cases in both formats. A path is taken as it is.
"""

import sys
import tempfile
import time
from pathlib import Path

import pypowsybl as pb
from scipy.io import savemat

import gridlens as gl
from tests.peers import matpower, powsybl

CASES = ("case1354pegase", "case6515rte", "case9241pegase")
EXPORTS = {
    "2.4.15.zip": ("CGMES", {"iidm.export.cgmes.cim-version": "16"}),
    "3.0.zip": ("CGMES", {"iidm.export.cgmes.cim-version": "100"}),
    "35.raw": ("PSS/E", {"psse.export.update": "false", "psse.export.raw-format": "true"}),
}


def exported(case, folder):
    savemat(folder / f"{case}.mat", {"mpc": matpower.tables(case)})
    network = pb.network.load(
        folder / f"{case}.mat", {"matpower.import.ignore-base-voltage": "false"}
    )
    for ending, (name, options) in EXPORTS.items():
        path = folder / f"{case}_{ending}"
        network.save(path, name, options)
        yield path


def timed(read, path):
    began = time.perf_counter()
    return read(path), time.perf_counter() - began


def compare(path):
    (network, theirs), (net, ours) = timed(powsybl.load, path), timed(gl.read_network, path)
    try:
        powsybl.solve(network, voltage_init_mode=pb.loadflow.VoltageInitMode.DC_VALUES)
    except AssertionError:
        print(f"{path.name}: pypowsybl finds no solution", flush=True)
        return
    result = gl.estimate(net, powsybl.flows_and_injections(network))
    magnitude, degrees = powsybl.voltage_errors(result, network)
    print(
        f"{path.name}: {len(net.bus_names):,} buses, {magnitude:.0e} pu, {degrees:.0e} degrees; "
        f"read in {ours:.1f} s, {ours / theirs:.1f} times pypowsybl's own load",
        flush=True,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or CASES:
            for path in [Path(name)] if Path(name).exists() else exported(name, Path(folder)):
                compare(path)
