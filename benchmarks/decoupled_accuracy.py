"""How the decoupled estimate differs from full least squares on MATPOWER's cases.

python -m benchmarks.decoupled_accuracy

The objective's excess for each unknown is also the share by which the estimate's variance grows,
on average.
"""

import warnings

import numpy as np
import pandas as pd

import gridlens as gl
from tests.peers import matpower


def beside_least_squares(network, table):
    full = gl.estimate(network, table)
    try:
        result = gl.estimate(network, table, method="decoupled")
    except gl.ConvergenceError:
        return {}
    return {
        "base_angle_deg": result.base_angle_deg,
        "iterations": result.iterations,
        "largest_gap_pu": np.abs(result.voltage - full.voltage).max(),
        "excess_percent": 100 * (result.objective - full.objective) / (2 * len(full.voltage) - 1),
    }


def main():
    warnings.simplefilter("ignore", gl.GridlensWarning)
    rows = {}
    for name in matpower.CASES:
        network = gl.read_network(matpower.path(name))
        table = gl.simulate(gl.power_flow(network), gl.plans.scada(network), seed=0)
        rows[name] = beside_least_squares(network, table)
    found = pd.DataFrame(rows).T
    print(found.to_string(), found.describe(percentiles=[0.5, 0.9]), sep="\n\n")


if __name__ == "__main__":
    main()
