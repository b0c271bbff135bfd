"""Every case of the `matpower` package, against MATPOWER's own power flow under Octave.

python -m benchmarks.matpower_catalogue [FILE.m ...]    (`octave-cli` must be on the path)
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import gridlens as gl
from tests.peers import matpower

# The default core of MATPOWER 8.1 breaks a bus's balance of Q where no generator there has a range.
SCRIPT = """
warning('off', 'all'); mpc = loadcase('{case}');
if isfield(mpc, 'dcline')
  % A terminal takes the set point of a generator that holds its bus.
  holding = mpc.gen(mpc.gen(:, 8) > 0 & ismember(mpc.gen(:, 1), mpc.bus(mpc.bus(:, 2) > 1, 1)), :);
  for k = 1:rows(holding); for side = 1:2
    mpc.dcline(mpc.dcline(:, side) == holding(k, 1), 7 + side) = holding(k, 6);
  end; end
  mpc = toggle_dcline(mpc, 'on');
end
options = mpoption('verbose', 0, 'out.all', 0, 'exp.use_legacy_core', 1, 'pf.tol', {tolerance});
solved = runpf(mpc, options); assert(solved.success == 1);
bus = solved.bus; gen = solved.gen; dcline = zeros(0, 7);
if isfield(solved, 'dcline'); dcline = solved.dcline; end
save('-v6', '{out}', 'bus', 'gen', 'dcline');
"""


def solved_by_matpower(case):
    folders = ("lib", "mips/lib", "mp-opt-model/lib", "mptest/lib")
    paths = [f"--path={matpower.ROOT / folder}" for folder in folders]
    tolerance = max(matpower.LOOSER_TOLERANCE.get(case.stem, 0), 1e-9)
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "solved.mat")
        script = SCRIPT.format(case=case.resolve(), tolerance=tolerance, out=out)
        subprocess.run(["octave-cli", "-q", *paths, "--eval", script], check=True)
        return loadmat(out)


def gaps(case):
    """The largest difference of a complex voltage in per unit, and of an output in MVA."""
    ours, theirs = gl.power_flow(gl.read_network(case)), solved_by_matpower(case)
    bus, gen, line = theirs["bus"], theirs["gen"], theirs["dcline"]
    outputs = {
        "generator": (gen[:, 1] + 1j * gen[:, 2]) * (gen[:, 7] > 0),
        "dcline_from": (1j * line[:, 5] - line[:, 3]) * (line[:, 2] > 0),
        "dcline_to": (1j * line[:, 6] + line[:, 4]) * (line[:, 2] > 0),
    }
    missed = [matpower.outputs(ours, kind) - mva for kind, mva in outputs.items()]
    voltage = bus[:, 7] * np.exp(1j * np.deg2rad(bus[:, 8])) * (bus[:, 1] != 4)
    return np.abs(ours.voltage - voltage).max(), np.abs(np.concatenate(missed)).max()


if __name__ == "__main__":
    found = []
    for case in list(map(Path, sys.argv[1:])) or sorted(matpower.ROOT.glob("data/case*.m")):
        found.append(gaps(case))
        print("{}: {:.0e} pu, {:.0e} MVA".format(case.stem, *found[-1]), flush=True)
    print("worst of {}: {:.0e} pu, {:.0e} MVA".format(len(found), *np.max(found, axis=0)))
