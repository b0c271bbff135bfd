"""The public IEEE and EPRI circuits, against OpenDSS."""

from types import SimpleNamespace

import numpy as np
import pytest
from opendssdirect import dss

import gridlens as gl
from tests.estimation import metering as m
from tests.peers import opendss
from tests.peers.opendss_meters import conductors


def solved(script):
    truth = opendss.solve(script)
    found = SimpleNamespace(truth=truth, conductors=conductors(), table=opendss.measure(truth))
    found.net = gl.read_network(script)
    return found


@pytest.fixture(scope="module", params=opendss.CIRCUITS)
def frozen(request, feeders, tmp_path_factory):
    script = tmp_path_factory.mktemp("frozen") / "frozen.dss"
    return solved(opendss.freeze(feeders / request.param, script))


def voltage_gap(result, truth):
    """OpenDSS omits conductors that only disabled elements reach, so those must be dead."""
    ours = result.buses.assign(voltage=result.voltage).set_index(["bus", "phase"]).voltage
    truth = truth.set_index(["bus", "phase"])
    theirs = truth.vm_pu * np.exp(1j * np.deg2rad(truth.va_deg))
    return ours.sub(theirs, fill_value=0).abs().max(skipna=False)


def assert_flows_match(result, theirs):
    """To a millionth of the largest, or to OpenDSS's rounding in a switch of no impedance."""
    key = ["element", "terminal", "phase"]
    terminals = theirs[theirs.passive & (theirs.phase != "")].groupby(key)[["kva", "amps"]].sum()
    ours = result.branches.set_index(key)
    assert not ours.drop(terminals.index).i_a.any()
    ours, most = ours.loc[terminals.index], terminals.abs().max()
    assert np.abs(m.kva(ours) - terminals.kva.to_numpy()).max() < 1e-5 * most.kva
    assert np.abs(ours.i_a - terminals.amps.abs()).max(skipna=False) < 1e-5 * most.amps
    drawing = theirs[~theirs.passive]
    totals = result.loads.assign(kva=m.kva(result.loads)).groupby("element").kva.sum()
    expected = drawing.groupby("element").kva.sum()
    np.testing.assert_allclose(totals[expected.index], expected, rtol=1e-5, atol=1e-4)
    buses = result.buses.set_index(["bus", "phase"])
    expected = drawing.groupby(["bus", "phase"]).kva.sum().reindex(buses.index, fill_value=0)
    np.testing.assert_allclose(m.kva(buses), expected, rtol=1e-5, atol=1e-4)


def test_exact_readings_give_the_voltages_and_flows(frozen):
    result = gl.estimate(frozen.net, frozen.table)
    assert voltage_gap(result, frozen.truth) < 1e-6
    assert_flows_match(result, frozen.conductors)


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
def test_twenty_noisy_snapshots_fit_as_chi_square_says(frozen):
    estimator = gl.Estimator(frozen.net, frozen.table)
    results = [estimator.solve(m.noisy(frozen.table, seed).value) for seed in range(20)]
    freedom = sum(result.degrees_of_freedom for result in results)
    ratio = sum(result.objective for result in results) / freedom
    assert ratio == pytest.approx(1, abs=3.5 * (2 / freedom) ** 0.5)
    assert sum(bool(result.warnings) for result in results) <= 1


@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
def test_noisy_snapshots_with_no_angle_converge(frozen):
    table = frozen.table.query("kind != 'va_deg'")
    estimator = gl.Estimator(frozen.net, table)
    for seed in range(3):
        result = estimator.solve(m.noisy(table, seed).value)
        assert result.objective < 30 + 2 * result.degrees_of_freedom


def test_power_flow_with_constant_power(frozen):
    result = gl.power_flow(frozen.net)
    assert voltage_gap(result, frozen.truth) < 1e-5
    assert_flows_match(result, frozen.conductors)


def own_models(master, folder, after=""):
    script = opendss.freeze(master, folder / "own.dss", after=after)
    lines = script.read_text().splitlines(keepends=True)
    script.write_text("".join(line for line in lines if not line.startswith("batchedit load")))
    return script


@pytest.mark.parametrize("circuit", opendss.CIRCUITS)
def test_power_flow_with_the_circuits_own_load_models(feeders, circuit, tmp_path):
    script = own_models(feeders / circuit, tmp_path)
    truth, theirs = opendss.solve(script), conductors()
    result = gl.power_flow(gl.read_network(script))
    assert voltage_gap(result, truth) < 1e-5
    assert_flows_match(result, theirs)


def regulators():
    """Each regulator's transformer and tap, in the active OpenDSS circuit."""
    return {f"transformer.{r.Transformer()}": r.TapNumber() for r in dss.RegControls}


@pytest.mark.parametrize("circuit", [*opendss.CIRCUITS[5:9], "8500-Node/Master.dss"])
def test_regulators_end_within_their_bands_from_neutral_taps(feeders, circuit, tmp_path):
    """Bands hold several taps, so OpenDSS is asked whether it would move any of ours."""
    script = own_models(feeders / circuit, tmp_path, after="batchedit capcontrol..* enabled=no")
    net = gl.read_network(script)
    opendss.solve(script)
    settled = regulators()
    for name in settled:
        net.set_tap(name, 0)
    result = gl.power_flow(net, regulators=True)
    ours = dict(zip(result.taps.element, result.taps.position, strict=True))
    assert any(ours.values())
    assert not gl.power_flow(net).taps.position.any()

    for regulator in dss.RegControls:
        regulator.TapNumber(int(ours[f"transformer.{regulator.Transformer()}"]))
    script.write_text("set controlmode=static\n")
    truth = opendss.solve(script)
    assert regulators() == ours
    assert voltage_gap(result, truth) < 1e-5
