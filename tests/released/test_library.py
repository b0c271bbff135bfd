"""A user's program for release 0.1.0: each name in docs/api.md."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import gridlens as gl
from tests.released.program import (
    BRANCHES,
    BUSES,
    LIMITS,
    LOADS,
    PLAN,
    READINGS,
    SNAPSHOTS,
    STREAMED,
    attributes,
    columns,
    near,
    raises,
    readings,
    short_day,
    village,
    with_limits,
)


def test_a_built_network_and_its_readings_are_written_and_read():
    assert {"feeder33", "campus31", "ieee30", "ieee30_substation"} <= set(gl.cases.names())
    net = village()
    truth, meas = readings(net)
    for target in ("village.json", "village.xlsx", "village"):
        gl.write_network(net, target)
        near(gl.power_flow(gl.read_network(target)).voltage, truth.voltage, 1e-9)
    net.set_closed("line.tie", False)
    assert not gl.power_flow(net).buses.query("bus == 'street'")["energized"].any()
    meas.to_csv("village.csv", index=False)
    columns(gl.read_measurements("village.csv", net), READINGS)


def test_opendss_and_matpower_files_are_read():
    Path("two.dss").write_text(
        "New Circuit.two basekv=12.47 bus1=a\nNew Line.ab bus1=a bus2=b length=1\n"
        "New Load.b bus1=b kv=12.47 kw=500\nSet voltagebases=[12.47]\nCalcVoltageBases\n"
    )
    Path("two.m").write_text(
        "function mpc = two\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 10 2 0 0 1 1 0 110 1 1.1 0.9];\n"
        "mpc.gen = [1 0 0 99 -99 1 100 1 99 0];\n"
        "mpc.branch = [1 2 0.01 0.05 0 0 0 0 0 0 1 -360 360];\n"
    )
    for path in ("two.dss", "two.m"):
        assert gl.power_flow(gl.read_network(path)).buses["vm_pu"].between(0.95, 1.01).all()


def test_buses_expand_into_substations():
    for layout in ("ring", "double_bus", "breaker_and_a_half"):
        switches = gl.power_flow(gl.expand_buses(gl.cases.load("ieee30"), [12], layout)).switches
        columns(switches, "element phase status p_kw q_kvar i_a across_pu")


def test_low_voltage_meters_are_referred():
    unit = {
        "element": "load.19",
        "connection": "delta_wye",
        "clock": 1,
        "kva": 500,
        "primary_kv": 6.6,
    }
    unit |= {"secondary_v": 220, "r_percent": 1.1, "x_percent": 4.4}
    values = [("vm_v", 122.4), ("p_kw", 118), ("q_kvar", 52)]
    low = pd.DataFrame(
        [(kind, "load.19", phase, value, 0.4) for phase in "abc" for kind, value in values],
        columns=["kind", "element", "phase", "value", "sigma"],
    )
    high = gl.refer_meters(gl.cases.load("campus31"), low, pd.DataFrame([unit]))
    assert len(high) == 9 and high.query("kind == 'vm_kv'")["value"].between(6, 7).all()


def test_power_grid_model_data_is_read():
    line = {"id": 3, "from_node": 1, "to_node": 2, "from_status": 1, "to_status": 1}
    sensor = {"id": 7, "measured_object": 5, "measured_terminal_type": 4}
    data = {
        "node": [{"id": 1, "u_rated": 10_500}, {"id": 2, "u_rated": 10_500}],
        "line": [line | {"r1": 0.25, "x1": 0.2, "c1": 1e-6, "tan1": 0}],
        "source": [{"id": 4, "node": 1, "status": 1}],
        "sym_load": [{"id": 5, "node": 2, "status": 1, "type": 0}],
        "sym_voltage_sensor": [
            {"id": 6, "measured_object": 1, "u_measured": 10_600, "u_sigma": 20}
        ],
        "sym_power_sensor": [sensor | {"p_measured": 2e6, "q_measured": 5e5, "power_sigma": 3e4}],
    }
    net = gl.read_network(data)
    assert (
        gl.estimate(net, gl.read_measurements(data, net)).buses["vm_pu"].between(0.98, 1.02).all()
    )


def test_an_estimate_has_its_tables_by_each_method():
    net = gl.cases.load("ieee30")
    truth, meas = readings(net, seed=0)
    result = gl.estimate(net, meas, tolerance=1e-8, max_iterations=50)
    assert isinstance(result, gl.Result) and result.converged and result.iterations > 0
    assert 0.5 < result.objective / result.degrees_of_freedom < 2
    assert result.warnings == [] and result.base_angle_deg is None and result.summary()
    attributes(result, "taps capacitors limits")
    columns(result.buses, BUSES)
    columns(result.branches, BRANCHES)
    columns(result.loads, LOADS)
    columns(result.measurements, READINGS + " estimate residual")
    columns(result.uncertainty(), "bus phase vm_sigma_pu va_sigma_deg")
    columns(
        result.uncertainty("branches"), "element terminal phase p_sigma_kw q_sigma_kvar i_sigma_a"
    )
    columns(result.uncertainty("loads"), "element phase p_sigma_kw q_sigma_kvar")
    columns(
        result.normalized_residuals(),
        "id kind element terminal phase residual role normalized_residual critical",
    )
    assert result.loads.set_index("element")["p_kw"]["load.30"] > 0 > result.loads["p_kw"].min()
    for method in ("wls", "decoupled", "lav", "huber"):
        near(gl.estimate(net, meas, method=method).voltage, truth.voltage)


def test_an_estimator_solves_again_and_in_batches_and_streams():
    net = gl.cases.load("ieee30")
    truth, meas = readings(net, seed=0)
    result = gl.estimate(net, meas, tolerance=1e-8, max_iterations=50)
    estimator = gl.Estimator(net, meas)
    rows = np.random.default_rng(0).normal(meas["true_value"], meas["sigma"], (6, len(meas)))
    near(
        estimator.copy().solve(rows[0], sigmas=meas["sigma"], start="previous").voltage,
        truth.voltage,
    )
    near(pickle.loads(pickle.dumps(estimator)).solve().voltage, result.voltage, 1e-7)
    rows[5] = np.nan
    batch = estimator.solve_batch(rows, threads=1)
    assert isinstance(batch, gl.Batch) and list(batch.status) == ["converged"] * 5 + [
        "not observable"
    ]
    attributes(batch, "doubtful iterations objective degrees_of_freedom taps")
    columns(batch.conductors, "bus phase")
    near(batch.voltage[batch.converged], truth.voltage)
    counts = gl.stream(estimator, rows, "streamed", chunk=3, threads=1)
    counts = (
        counts if isinstance(counts, dict) else getattr(counts, "_asdict", lambda: vars(counts))()
    )
    columns(counts, "snapshots failed doubtful resumed")
    assert (counts["snapshots"], counts["failed"]) == (6, 1)
    columns(pd.read_parquet("streamed"), STREAMED)


def test_a_fleet_is_estimated():
    net = gl.cases.load("ieee30")
    meas = readings(net, seed=0)[1]
    fleet = gl.estimate_fleet({"good": (net, meas), "blind": (net, meas.head(2))})
    assert isinstance(fleet, gl.Fleet) and list(fleet.feeders["status"]) == [
        "converged",
        "not observable",
    ]
    columns(fleet.feeders, "feeder status doubtful iterations objective degrees_of_freedom message")
    for table, names in [(fleet.buses, BUSES), (fleet.branches, BRANCHES), (fleet.loads, LOADS)]:
        columns(table, "feeder " + names)


def test_a_feeder_is_estimated_with_limits_in_currents_and_in_parts():
    net = gl.cases.load("feeder33")
    truth, meas = readings(net, gl.plans.hybrid)
    barrier = gl.Barrier(held=1.0, initial=5.0, final=1e-8, centring=0.2)
    attributes(barrier, "initial_margin margin_shrink final_margin")
    for options in (
        {"limits": "centred", "barrier": barrier, "relax_limits": True},
        {"limits": "exact"},
    ):
        result = gl.estimate(net, with_limits(meas), **options)
        columns(result.limits, LIMITS)
        near(result.voltage, truth.voltage, 0.05)
    near(gl.estimate(net, meas, state="currents").voltage, truth.voltage)
    parts = gl.SubsystemEstimator(net, readings(net, gl.plans.junctions)[1], threads=1)
    assert len(parts.subsystems) == 33
    near(parts.solve().voltage, truth.voltage)


def test_taps_and_capacitors_are_estimated_and_diagnosed():
    net = village()
    meas = readings(net, noise=False)[1]
    net.set_tap("transformer.reg", -4)
    result = gl.estimate(net, meas, taps="estimate", capacitors="estimate")
    columns(result.taps, "element phase position ratio sigma confidence status")
    columns(result.capacitors, "element position ratio sigma confidence status")
    assert list(result.taps["position"]) == [2] and list(result.capacitors["position"]) == [1]
    found = gl.diagnose(net, meas)
    assert found.wrong_taps == ["transformer.reg"]
    columns(found.tap_errors, "element phase reported position identified")


def test_a_day_is_simulated_and_tracked():
    net = gl.cases.load("campus31")
    truth, meas = short_day(net, gl.plans.hybrid(net, [19, 20, 21, 27, 30], forecasts=False))
    assert isinstance(truth, gl.FlowSeries) and len(truth) == len(truth.times) == 4
    assert isinstance(truth[0], gl.Result)
    for table in (truth.buses, truth.branches, truth.loads, truth.taps):
        columns(table, "time")
    series = gl.track(net, meas, rule="scaled", spread=0.3, relax_limits=True, progress=False)
    assert isinstance(series, gl.Series) and series.converged.all()
    near(series.voltage, truth.voltage)
    columns(series.buses, "time " + BUSES)
    columns(series.loads, "time " + LOADS)
    columns(series.snapshots, SNAPSHOTS)
    attributes(series, "limits taps capacitors")
    tracker = gl.Tracker(net)
    near(
        np.array([tracker.update(rows).voltage for _, rows in meas.groupby("time")]),
        series.voltage,
        1e-5,
    )
    columns(
        gl.report(series, truth=truth).plots,
        "map voltage supply residuals voltage_errors load_errors",
    )
    assert len(gl.profiles.daily()) == 96 and len(gl.profiles.loads(net)) == 96
    sun = gl.profiles.solar(steps=24, days=1, cloudiness=0.3, seed=1)
    assert sun.iloc[0] == 0 and 0 < sun.max() <= 1


def test_unobservable_buses_are_named():
    net = gl.cases.load("feeder33")
    meas = readings(net, gl.plans.pseudo_loads)[1]
    meas = meas[~meas["element"].isin(["load.16", "load.17"])]
    check = gl.observability(net, meas)
    assert isinstance(check, gl.Observability) and not check.observable and check.summary()
    assert check.unobservable_buses == ["17"]
    attributes(check, "islands critical critical_sets degrees_of_freedom")
    columns(check.buses, "bus phase energized observable island")
    assert gl.estimate(net, pd.concat([meas, check.pseudo_measurements])).converged
    marked = gl.estimate(net, meas, unobservable="mark").buses
    assert set(marked.loc[~marked["observable"], "bus"]) == {"17"}
    assert "17" in raises(gl.NotObservableError, gl.estimate, net, meas).buses


def test_a_bad_reading_and_a_wrong_switch_are_diagnosed_and_reported():
    net = gl.cases.load("ieee30_substation")
    truth, meas = readings(net, noise=False, gross_errors={"full-3": 30})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert gl.estimate(net, meas).warnings
    assert any(issubclass(warning.category, gl.GridlensWarning) for warning in caught)
    net.set_closed("line.12_d9", False)
    found = gl.diagnose(net, meas)
    assert isinstance(found, gl.Diagnosis) and found.detected and found.explained
    assert found.bad_measurements == ["full-3"] and found.wrong_switches == ["line.12_d9"]
    attributes(found, "ambiguous uncheckable cosine threshold")
    columns(found.errors, "error error_sigma cosine_without identified")
    columns(found.switch_errors, "element phase reported status identified")
    columns(found.measurements, "estimate residual diagnosis")
    near(found.result.voltage, truth.voltage)

    report = gl.report(found)
    assert isinstance(report, gl.Report) and "<html" in report.html
    columns(report.plots, "map profile loading residuals")
    assert isinstance(report.plots["map"], gl.Plot) and "<svg" in report.plots["map"].svg
    report.save("report.html")
    report.plots["map"].save("map.svg")
    assert Path("report.html").stat().st_size and Path("map.svg").stat().st_size


def test_voltage_stability_is_analysed():
    net = gl.cases.load("ieee30")
    result = gl.estimate(net, readings(net, gl.plans.scada)[1])
    modes = gl.modal_analysis(result, modes=3, reactive_limits=False)
    assert isinstance(modes, gl.Modes) and modes.eigenvalues[0] > 0 and "30" in modes.critical_buses
    attributes(modes, "participation limited_generators warnings")
    columns(modes.factors, "bus phase mode_1")
    columns(modes.sensitivities(["30"]), "bus phase vq_pu_per_mvar")
    columns(modes.intervals(3, seed=0, confidence=0.9), "bus participation lower upper sigma")
    curves = gl.continuation_power_flow(result, pickup="sources")
    assert isinstance(curves, gl.PVCurves) and 2 < curves.max_loading < 4 and curves.margin_kw > 0
    assert curves.cause in ("turn", "reactive limit", "branching") and curves.nose > 0
    for table in (curves.points, curves.voltages(["30"])):
        columns(table, "point loading load_kw bus phase vm_pu")
    columns(curves.events, "point loading element state")
    assert isinstance(curves.modes(2), gl.Modes)


def test_errors_say_where_the_trouble_is():
    net = gl.cases.load("ieee30")
    result = gl.estimate(net, readings(net, gl.plans.scada)[1])
    error = raises(gl.InputError, gl.estimate, net, result.measurements.assign(kind="p_kv"))
    assert error.column == "kind" and error.row == 1
    attributes(error, "file")
    error = raises(gl.ConvergenceError, gl.estimate, net, result.measurements, max_iterations=1)
    attributes(error, "iterations voltage residuals")


def test_meters_are_planned_costed_and_studied():
    net, plans = gl.cases.load("campus31"), gl.plans
    truth = gl.power_flow(
        net, reactive_limits=False, regulators=False, tolerance=1e-10, max_iterations=50
    )
    assert 0.93 < truth.buses["vm_pu"].min() < 0.96
    usual = (plans.full, plans.scada, plans.pmu, plans.hybrid, plans.pseudo_loads)
    for make in (*usual, plans.junctions, plans.largest_loads, plans.fewest_pmus):
        plan = make(net)
        columns(plan, PLAN)
        assert gl.observability(net, plan).observable
    plan = plans.for_budget(net, 2)
    columns(gl.simulate(truth, plan, 1), READINGS + " step true_value gross_error_sigmas")
    bill = plans.bill(net, plan)
    columns(bill, "step bus device cost")
    assert np.isclose(plans.cost(net, plan), bill["cost"].sum())
    assert plans.cost(net, plan, {"pmu": 0, "smart_meter": 1}) >= 2
    curve = plans.cost_curve(net, plan)
    columns(curve, "step meters cost voltage_sigma_pu vm_sigma_pu va_sigma_deg worst_vm_sigma_pu")
    assert curve["voltage_sigma_pu"].is_monotonic_decreasing
    columns(plans.report(net, plan).plots, "map cost")
    study = gl.monte_carlo(truth, plan, 8, seed=0, threads=1)
    assert isinstance(study, gl.MonteCarlo) and study.buses["vm_rmse_pu"].max() < 0.02
    columns(study.trials, "trial status doubtful iterations objective vm_worst_pu va_worst_deg")
    columns(study.buses, "bus phase vm_bias_pu va_bias_deg vm_rmse_pu va_rmse_deg")
