"""Every entry point reads apparent powers and means over phases rightly, or refuses the row."""

import pickle

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._network.network import model_of
from gridlens._network.settings import set_pole

pytestmark = pytest.mark.filterwarnings(
    "error::gridlens.GridlensWarning", "ignore:The behavior of DataFrame concat:FutureWarning"
)

DERIVED = pd.DataFrame(
    [
        ("s_kva", "line.ab", 1, ""),
        ("s_kva", "line.bc", 1, "a"),
        ("s_kva", "line.bc", 1, "mean"),
        ("s_kva", "load.c", None, ""),
        ("s_kva", "bus.d", None, "mean"),
        ("i_a", "line.ab", 1, "mean"),
        ("i_a", "line.bd", 1, "mean"),
        ("i_a", "load.d", None, "mean"),
        ("vm_pu", "bus.b", None, "mean"),
        ("vm_kv", "load.c", None, "mean"),
    ],
    columns=["kind", "element", "terminal", "phase"],
).assign(id=lambda rows: "derived-" + rows.index.astype(str), accuracy_percent=1.0)


def fork(last_phases: str = "abc") -> gl.Network:
    """A source at a feeds b, which feeds unbalanced loads at c and d."""
    net = gl.Network("fork")
    for bus in "abcd":
        net.add_bus(bus, 11)
    net.add_source("grid", "a")
    for name in ("ab", "bc", "bd"):
        net.add_line(name, name[0], name[1], 0.5 + 1j)
    net.add_load("c", "c", [300, 200, 100], [90, 20, 60])
    net.add_load("d", "d", 400, 150, phases=last_phases)
    return net


def exact(net: gl.Network, plan: pd.DataFrame) -> tuple[gl.Result, pd.DataFrame]:
    truth = gl.power_flow(net)
    return truth, gl.simulate(truth, pd.concat([plan, DERIVED]), noise=False)


def assert_fits(result: gl.Result, truth: gl.Result, atol: float = 1e-8) -> None:
    np.testing.assert_allclose(result.voltage, truth.voltage, atol=atol)
    rows = result.measurements[result.measurements["id"].isin(DERIVED["id"])]
    assert len(rows) == len(DERIVED)
    assert (rows["residual"].abs() < 1e4 * atol * rows["sigma"]).all()


def test_a_pickled_estimator_reads_them() -> None:
    net = fork()
    truth, table = exact(net, gl.plans.junctions(net))
    for estimator in (gl.Estimator(net, table), gl.SubsystemEstimator(net, table)):
        assert_fits(estimator.solve(), truth)
        assert_fits(pickle.loads(pickle.dumps(estimator)).solve(), truth)


@pytest.mark.parametrize("rule", ["scaled", "previous"])
def test_tracking_reads_them_and_still_limits_the_loads(rule: str) -> None:
    net = fork()
    truth = gl.power_flow_series(net, gl.profiles.daily(24)[:3])
    plan = pd.concat([gl.plans.hybrid(net, 0, forecasts=False), DERIVED])
    table = gl.simulate(truth, plan, noise=False)
    series = gl.track(net, table, rule=rule)
    np.testing.assert_allclose(series.voltage, truth.voltage, atol=1e-3)
    assert "<svg" in gl.report(series, truth=truth).html
    result = gl.Tracker(net, rule=rule).update(table[table["time"] == truth.times[0]])
    assert_fits(result, truth[0], 1e-4)
    assert len(result.limits) == 12  # a magnitude gives neither the P nor the Q of a load phase


@pytest.mark.parametrize("row", [3, 7])
def test_they_are_refused_as_forecasts(row: int) -> None:
    with pytest.raises(gl.InputError, match=r"row 1.*a forecast is of the P or Q"):
        gl.Tracker(fork(), forecasts=DERIVED.iloc[[row]].assign(value=1.0))


def test_they_are_refused_behind_a_service_transformer_and_pass_elsewhere() -> None:
    net = fork()
    table = exact(net, DERIVED[:0])[1]
    ratings = {"kva": 800, "primary_kv": 11, "secondary_v": 400, "r_percent": 1, "x_percent": 4}
    plates = pd.DataFrame([{"element": "load.c", "connection": "wye_wye", **ratings}])
    with pytest.raises(gl.InputError, match=r"(?s)row 4, column 'kind'.*row 10, column 'phase'"):
        gl.refer_meters(net, table, plates)
    others = table[table["element"] != "load.c"]
    pd.testing.assert_frame_equal(
        gl.refer_meters(net, others, plates), gl.read_measurements(others)
    )


def test_subsystems_count_an_open_phase_at_a_cut_as_zero() -> None:
    net = fork("ab")
    set_pole(model_of(net), "line.bd", 3, closed=False)
    truth, table = exact(net, gl.plans.junctions(net))
    assert_fits(gl.SubsystemEstimator(net, table).solve(), truth)


def test_subsystems_refuse_a_mean_over_a_phase_that_only_the_next_subsystem_has() -> None:
    net = gl.Network("spur")
    for bus in "abc":
        net.add_bus(bus, 11)
    net.add_source("grid", "a")
    net.add_line("ab", "a", "b", 0.5 + 1j, phases="ab")
    net.add_line("bc", "b", "c", 0.5 + 1j)
    net.add_load("c", "c", 400, 150, phases="ab")
    plan = pd.concat([DERIVED.iloc[[8]], gl.plans.pmu(net, ["a", "b", "c"])])
    table = gl.simulate(gl.power_flow(net), plan, noise=False)
    with pytest.raises(gl.InputError, match=r"row 1, column 'phase'.*dead phase"):
        gl.SubsystemEstimator(net, table, ["b"])


def test_observability_takes_a_mean_as_one_reading() -> None:
    net = fork()
    plan = gl.plans.pseudo_loads(net)
    assert gl.observability(net, exact(net, plan)[1]).observable
    unread = exact(net, plan[plan["kind"] != "vm_pu"])[1]
    one_mean = unread[~unread["id"].isin(DERIVED["id"].drop(8))]
    assert not gl.observability(net, one_mean).observable


def test_reports_and_plans_take_them() -> None:
    net = fork()
    plan = gl.plans.hybrid(net, 0)
    assert "<svg" in gl.report(gl.estimate(net, exact(net, plan)[1])).html
    both = pd.concat([plan, DERIVED.assign(device="existing")])
    assert "<svg" in gl.plans.report(net, both).html
    with_them, without = (gl.plans.cost_curve(net, p).filter(like="sigma") for p in (both, plan))
    assert (with_them <= without).all(axis=None) and (with_them < without).any(axis=None)
