"""The observable part of OpenDSS circuits, whose sources have an impedance."""

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from benchmarks.campaigns.feeders import Feeder, combined_options
from tests.peers import opendss

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


def errors(result, true_vm_pu):
    """Of the observable conductors."""
    buses = result.buses.set_index(["bus", "phase"])
    assert buses.vm_pu.isna().equals(~buses.observable)
    return (buses.vm_pu - true_vm_pu).dropna()


def test_only_the_source_is_read(tmp_path):
    (script := tmp_path / "feeder.dss").write_text(
        "new circuit.c basekv=12.47 bus1=s\nnew line.l bus1=s bus2=b\n"
        "new load.x bus1=b kv=12.47 kw=100\nset voltagebases=[12.47]\ncalcv\n"
    )
    rows = {"kind": "vm_pu", "element": "bus.s", "phase": list("abc"), "value": 1.01, "sigma": 2e-3}
    result = gl.estimate(gl.read_network(script), pd.DataFrame(rows), unobservable="mark")
    np.testing.assert_allclose(result.buses.vm_pu, [1.01] * 3 + [np.nan] * 3)


def partly_metered(feeders, folder, master):
    """The network, the true magnitudes, and exact readings without a third of the loads."""
    script = opendss.freeze(feeders / master, folder / "frozen.dss")
    truth = opendss.solve(script)
    table = opendss.measure(truth, load_share=0.02, voltage_share=0.05, flow_share=0.3)
    loads = table.element[table.element.str.startswith("load.")].unique()
    unread = np.random.default_rng(2).choice(loads, len(loads) // 3, replace=False)
    true_vm_pu = truth.set_index(["bus", "phase"]).vm_pu
    return gl.read_network(script), true_vm_pu, table[~table.element.isin(unread)]


@pytest.mark.parametrize("name", ["13Bus/IEEE13Nodeckt.dss", "123Bus/IEEE123Switches.dss"])
def test_the_observable_part_is_opendss_s(feeders, tmp_path, name):
    net, true_vm_pu, table = partly_metered(feeders, tmp_path, name)
    limited = table.element.str.startswith("load.") & (table.index % 3 == 0)
    reach = 0.3 * table.value.abs() + 0.1
    limits = table[limited].assign(
        lower=table.value - reach, upper=table.value + reach, value=np.nan, sigma=np.nan
    )
    switch = "line.671692" if name.startswith("13") else "line.sw2"
    status = pd.DataFrame([{"id": "status", "kind": "closed", "element": switch, "value": 1.0}])
    for parts, options in (
        ([table], {}),
        ([table], {"taps": "estimate"}),
        ([table[~limited], limits], {}),
        ([table, status], {}),
        ([table, status], {"status_sigma": 1e-4}),
        ([table, status.assign(value=np.nan)], {}),
    ):
        result = gl.estimate(net, pd.concat(parts), unobservable="mark", **options)
        found = errors(result, true_vm_pu)
        assert 0.3 < len(found) / len(true_vm_pu) < 0.9
        assert found.abs().max() < 1e-6


@pytest.mark.parametrize(("name", "limits"), [("34", False), ("123", False), ("123", True)])
def test_a_batch_with_gaps_is_marked_as_each_snapshot_alone(feeders, tmp_path, name, limits):
    problem = combined_options(Feeder(name, feeders, tmp_path), "lim", 0)
    table = problem.readings
    if not limits:
        middle, sigma = (table.lower + table.upper) / 2, (table.upper - table.lower) / 4
        table = table.fillna({"value": middle, "sigma": sigma}).drop(columns=["lower", "upper"])
    estimator = gl.Estimator(gl.read_network(problem.network), table, unobservable="mark")
    gaps = np.random.default_rng(0).random((4, len(table))) < (0.4 if limits else 0.15)
    rows = np.where(gaps, np.nan, table.value)
    batch = estimator.solve_batch(rows, threads=1)
    assert batch.converged.all()
    assert np.isnan(batch.voltage).any()
    for values, voltage in zip(rows, batch.voltage, strict=True):
        alone = estimator.solve(values)
        np.testing.assert_allclose(voltage, alone.voltage, atol=1e-6)
        sigmas = alone.uncertainty().set_index(["bus", "phase"]).vm_sigma_pu
        assert (errors(alone, problem.true_vm_pu) / sigmas).abs().max() < 6
