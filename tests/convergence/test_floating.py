"""Ungrounded sections, whose common voltage only tiny shunts hold."""

import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.estimation import metering as m
from tests.network.test_bonds import shuffled

HERE = Path(__file__).parent
CIRCUITS = ["switches_above_a_loop", "floating_secondary_voltmeter"]


def by_conductor(result, values):
    return pd.Series(np.asarray(values), [result.buses.bus, result.buses.phase]).sort_index()


def with_elements_shuffled(name, folder, seed):
    script = (HERE / f"{name}.dss").read_text().replace("\n~", " ").splitlines()
    places = [
        k for k, line in enumerate(script) if line.startswith(("new line.", "new tr", "new lo"))
    ]
    lines = [script[k] for k in places]
    random.Random(seed).shuffle(lines)
    for k, line in zip(places, lines, strict=True):
        script[k] = line
    (path := folder / "shuffled.dss").write_text("\n".join(script))
    return gl.read_network(path)


@pytest.mark.parametrize("name", CIRCUITS)
def test_the_state_and_its_sigmas_are_the_same_in_a_hundred_orders(name, tmp_path):
    """The readings are OpenDSS's, whose own common voltage is good to about 2e-6 pu."""
    net, readings = gl.read_network(HERE / f"{name}.dss"), pd.read_csv(HERE / f"{name}.csv")
    flow, first = gl.power_flow(net), gl.estimate(net, readings)
    truth, sigmas = (
        by_conductor(flow, flow.voltage),
        by_conductor(first, first.uncertainty().vm_sigma_pu),
    )
    for order in range(4):
        network = with_elements_shuffled(name, tmp_path, order)
        for seed in range(25):
            result = gl.estimate(shuffled(network, seed), readings)
            assert not result.warnings
            np.testing.assert_allclose(by_conductor(result, result.voltage), truth, atol=2e-6)
            found = by_conductor(result, result.uncertainty().vm_sigma_pu)
            np.testing.assert_allclose(found, sigmas, rtol=0.01)


@pytest.mark.parametrize("name", CIRCUITS)
def test_the_sigmas_are_the_scatter_under_noise(name):
    net, readings = gl.read_network(HERE / f"{name}.dss"), pd.read_csv(HERE / f"{name}.csv")
    estimator = gl.Estimator(net, readings)
    batch = estimator.solve_batch([m.noisy(readings, seed).value for seed in range(300)])
    assert batch.converged.all()
    sigmas = estimator.solve().uncertainty().vm_sigma_pu
    np.testing.assert_allclose(np.abs(batch.voltage).std(axis=0), sigmas, rtol=0.15)
