"""Each public object that release 0.1.0 could pickle still loads and works.

That release wrote the files in `pickles`, with pandas 2.2.2 and NumPy 2.0.1, since those libraries
read older pickles but not always newer ones. Never write them again. Most hold the objects of
`objects.py`. They name the private modules and fields of that release.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest

import gridlens as gl
from tests.released import program
from tests.released.program import columns, near, readings, short_day, village


@pytest.fixture(params=["as stored", "pickled again"])
def load(request):
    def load(name):
        thing = pickle.loads((Path(__file__).parent / f"pickles/{name}.pickle").read_bytes())
        if request.param == "pickled again":
            thing = pickle.loads(pickle.dumps(thing))
        assert type(thing) is getattr(gl, name.partition("_")[0])
        return thing

    return load


@pytest.mark.parametrize("name", ["Network", "Network_unsolved"])
def test_a_network_is_solved_changed_and_written(load, name):
    net, fresh = load(name), village()
    assert (net.name, net.balanced) == ("village", False)
    assert list(net.bus_names) == list(fresh.bus_names)
    assert list(net.element_names) == list(fresh.element_names)
    truth, meas = readings(fresh, noise=False)
    near(gl.power_flow(net).voltage, truth.voltage, 1e-9)
    near(gl.estimate(net, meas, taps="estimate").voltage, truth.voltage, 1e-6)
    for one in (net, fresh):
        one.set_tap("transformer.reg", -3)
        one.add_load("pump", "pole", p_kw=90)
    near(gl.power_flow(net).voltage, gl.power_flow(fresh).voltage, 1e-9)
    gl.write_network(net, "loaded.json")
    near(gl.power_flow(gl.read_network("loaded.json")).voltage, gl.power_flow(fresh).voltage, 1e-9)


@pytest.mark.parametrize(
    ("name", "mean_pu"),
    [("Network_opendss", 0.9459058467288), ("Network_matpower", 0.9989921969995)],
)
def test_a_network_from_another_format_gives_the_released_voltages(load, name, mean_pu):
    assert gl.power_flow(load(name)).buses["vm_pu"].mean() == pytest.approx(mean_pu, abs=1e-9)


def test_a_winding_builds_a_transformer(load):
    winding = load("Winding")
    assert winding == gl.Winding("street", 0.4, "wye", shift_deg=150)
    net = village()
    net.add_transformer("t2", [gl.Winding("end", 20, "delta"), winding], kva=400, x_percent=3.8)
    near(gl.power_flow(net).voltage, gl.power_flow(village()).voltage)


def test_a_barrier_sets_an_estimate(load):
    barrier = load("Barrier")
    assert barrier == gl.Barrier(held=2.0, centring=0.3)
    net = gl.cases.load("feeder33")
    truth, meas = readings(net, gl.plans.hybrid)
    near(gl.estimate(net, program.with_limits(meas), barrier=barrier).voltage, truth.voltage, 0.05)


@pytest.mark.parametrize(("name", "taps"), [("Batch", None), ("Batch_taps", [[2], [2]])])
def test_a_batch_has_its_arrays(load, name, taps):
    batch, truth = load(name), gl.power_flow(village())
    assert len(batch) == 2 and list(batch.status) == ["converged"] * 2 and batch.converged.all()
    assert not batch.doubtful.any() and (batch.iterations > 0).all()
    assert (batch.objective < 2 * batch.degrees_of_freedom).all()
    assert np.array_equal(batch.taps, taps)
    near(batch.voltage, truth.voltage, 0.005)
    for column in ("bus", "phase"):
        assert list(batch.conductors[column]) == list(truth.buses[column])


@pytest.mark.parametrize(("name", "estimated"), [("Series", 0), ("Series_taps", 4)])
def test_a_series_has_its_tables_and_report(load, name, estimated):
    series, net = load(name), village()
    truth = short_day(net, gl.plans.full(net))[0]
    assert series.converged.all() and list(series.snapshots["time"]) == list(truth.times)
    near(series.voltage, truth.voltage, 0.005)
    columns(series.snapshots, program.SNAPSHOTS)
    columns(series.limits, program.LIMITS)
    for table, true in [(series.buses, truth.buses), (series.loads, truth.loads)]:
        assert list(table) == list(true) and list(table["phase"]) == list(true["phase"])
        near(table["p_kw"].to_numpy(), true["p_kw"].to_numpy(), 5)
    assert list(series.taps["position"]) == [2] * estimated
    assert list(series.capacitors["position"]) == [1] * estimated
    assert "<svg" in gl.report(series, truth=truth).html


def test_a_subsystem_estimator_solves(load):
    """A source at a feeds b, which feeds loads at c and d. The readings have no noise."""
    parts = load("SubsystemEstimator")
    assert list(parts.subsystems["subsystem"]) == [0, 0, 1, 2]
    result = parts.solve()
    near(result.buses["vm_pu"], [1, 0.994414, 0.992648, 0.990621], 1e-6)
    near(parts.solve(result.measurements["value"], start="previous").voltage, result.voltage, 1e-8)


def test_a_fleet_has_its_tables(load):
    fleet = load("Fleet")
    assert list(fleet.feeders["status"]) == ["converged", "not observable"]
    near(fleet.buses["vm_pu"].to_numpy(), np.abs(gl.power_flow(village()).voltage), 0.005)
    columns(fleet.branches, "feeder " + program.BRANCHES)
    columns(fleet.loads, "feeder " + program.LOADS)


def test_a_monte_carlo_study_has_its_tables(load):
    study = load("MonteCarlo")
    assert list(study.trials["status"]) == ["converged"] * 4
    assert 0 < study.buses["vm_rmse_pu"].max() < 0.005


def test_a_report_and_a_plot_are_saved(load):
    report, plot = load("Report"), load("Plot")
    assert list(report.plots) == ["map", "profile", "loading", "residuals"]
    assert "<svg" in plot.svg and plot.svg == report.plots["map"].svg
    report.save("report.html")
    plot.save("map.svg")
    assert "village" in report.html
    assert Path("report.html").read_text(encoding="utf-8") == report.html
    assert "<svg" in Path("map.svg").read_text(encoding="utf-8")


def test_errors_keep_their_message_and_attributes(load):
    assert str(load("GridlensError")) == str(load("GridlensWarning")) == "a message"
    error = load("InputError")
    assert (error.file, error.row, error.column) == (None, 1, "kind")
    assert "p_kv" in error.problem and error.problem in str(error)
    assert load("NotObservableError").buses == list(village().bus_names)
    error = load("ConvergenceError")
    assert error.iterations == 1 and len(error.voltage) == 15
    columns(error.residuals, "id kind element")
