"""At its optimum, no step lowers the linearized sum of absolute residuals: HiGHS must find none."""

import numpy as np
import pytest
from pypower.api import ext2int, makeYbus
from scipy.optimize import linprog

import gridlens as gl
from tests.estimation import metering as m
from tests.peers import matpower


def model(name):
    """PYPOWER's values for the rows of `exact_readings`, from magnitudes and angles."""
    case, table = matpower.tables(name), matpower.exact_readings(name)
    names = case["bus"][:, 0].astype(int).tolist()
    case = ext2int(case)
    ybus, yfrom, _ = makeYbus(case["baseMVA"], case["bus"], case["branch"])
    start = case["branch"][:, 0].astype(int)
    metered = table.element[(table.kind == "p_mw") & table.element.str.startswith("bus")]
    fed = [names.index(int(element[4:])) for element in metered]
    bare = np.setdiff1d(np.arange(len(names)), fed)

    def read(state):
        """The readings, then the injections that must be zero."""
        magnitude, angle = state.reshape(2, -1)
        v = magnitude * np.exp(1j * angle)
        demand = -v * np.conj(ybus @ v) * case["baseMVA"]
        power = np.r_[demand[fed], v[start] * np.conj(yfrom @ v) * case["baseMVA"]]
        return np.r_[magnitude, power.real, power.imag, demand[bare].real, demand[bare].imag]

    return table, read


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("name", ["case14", "case30", "case118"])
@pytest.mark.parametrize("errors", [0, 5])
def test_the_objective_matches_highs(name, errors):
    table, read = model(name)
    table = m.noisy(table)
    rows = np.random.default_rng(0).choice(len(table), errors, replace=False)
    table.loc[rows, "value"] += 20 * table.sigma[rows]
    fit = gl.Estimator(gl.read_network(matpower.path(name)), table, method="lav")._inner.fit()
    voltage = fit.solution.node_voltages()[: (table.kind == "vm_pu").sum()]
    state, count = np.r_[np.abs(voltage), np.angle(voltage)], len(table)

    slopes = (
        np.array([read(state + d) - read(state - d) for d in 1e-6 * np.eye(len(state))]).T / 2e-6
    )
    residuals = -read(state)
    residuals[:count] += table.value
    parts = np.eye(len(residuals), count)
    optimum = linprog(
        np.r_[np.zeros(len(state) - 1), 1 / table.sigma, 1 / table.sigma],
        A_eq=np.c_[slopes[:, :-1], parts, -parts],  # the last angle is the reference
        b_eq=residuals,
        bounds=[(None, None)] * (len(state) - 1) + [(0, None)] * 2 * count,
        method="highs",
    )
    assert np.abs(residuals[count:]).max(initial=0) < 1e-6
    assert np.abs(residuals[:count] / table.sigma).sum() == pytest.approx(optimum.fun, rel=1e-6)
