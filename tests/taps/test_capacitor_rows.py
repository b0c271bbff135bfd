"""A `tap` row on a shunt, which says how many of its steps are in service."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridlens as gl
from gridlens._estimation.result import fit_of
from tests.estimation import metering as m
from tests.peers import opendss
from tests.peers import pandapower_examples as peer
from tests.taps.networks import BANK, FIRST, cascade, metered, tap_row, unequal, with_spur

pytestmark = pytest.mark.filterwarnings("error::gridlens.GridlensWarning")

held_or_estimated = pytest.mark.parametrize("capacitors", ["hold", "estimate"])


def status_row(element, closed):
    return "closed", element, None, "", closed, None


def readings(net, *rows):
    return m.table(metered(gl.power_flow(net), 1, 3, 6), *rows)


@held_or_estimated
@pytest.mark.parametrize("connection", ["wye", "delta"])
@pytest.mark.parametrize("was", [0, 2])
def test_a_bank_moves_in_a_loop_and_in_a_batch(balanced, connection, was, capacitors):
    moves = [(was, 0), (4, 0), (0, 3), (1, -2), (0, -2), (3, 1)]
    nets = [with_spur(cascade(balanced, tap, steps=n, connection=connection)) for n, tap in moves]
    tables = [
        readings(net, status_row("line.tie", 1), tap_row(BANK, n), tap_row(FIRST, tap))
        for net, (n, tap) in zip(nets, moves, strict=True)
    ]
    estimator = gl.Estimator(nets[0], tables[0], capacitors=capacitors)
    batch = estimator.solve_batch([table.value for table in tables])
    for net, table, voltage in zip(nets, tables, batch.voltage, strict=True):
        result, truth = estimator.solve(table.value), gl.power_flow(net)
        m.assert_same_state(result, truth)
        assert m.gap(truth, voltage) < 1e-7
        assert result.measurements.estimate.iloc[-2] == pytest.approx(
            table.value.iloc[-2], abs=1e-6
        )
        fresh = gl.estimate(net, table[:-3]).uncertainty("branches")
        pd.testing.assert_frame_equal(result.uncertainty("branches"), fresh, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_a_move_keeps_the_analysis(connection):
    net = cascade(False, steps=0, connection=connection)
    table = readings(net, tap_row(BANK, 0))
    estimator, moved = gl.Estimator(net, table), cascade(False, steps=3, connection=connection)
    first, second = estimator.solve(), estimator.solve(readings(moved, tap_row(BANK, 3)).value)
    assert fit_of(first).problem.core_input[1] is fit_of(second).problem.core_input[1]


@held_or_estimated
def test_a_bank_with_its_own_meters(balanced, capacitors):
    def table(steps):
        truth = gl.power_flow(cascade(balanced, steps=steps))
        return m.table(metered(truth, 1), m.flows(truth, BANK), tap_row(BANK, steps)), truth

    estimator = gl.Estimator(cascade(balanced, steps=0), table(0)[0], capacitors=capacitors)
    for rows, truth in map(table, (0, 3, 0, 1)):
        m.assert_same_state(estimator.solve(rows.value), truth)


@held_or_estimated
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("in_service", [True, False])
@pytest.mark.parametrize(
    ("closed", "tap", "steps"), [(1, 3, 3), (0, 3, 0), (1, 0, 0), (None, 3, 3)]
)
def test_beside_a_closed_row(closed, tap, steps, in_service, order, capacitors):
    net, true = cascade(False), cascade(False, steps=steps)
    net.set_closed(BANK, in_service)
    rows = [tap_row(BANK, tap), *([] if closed is None else [status_row(BANK, closed)])]
    result = gl.estimate(net, readings(true, *rows[::order]), capacitors=capacitors)
    assert m.gap(result, gl.power_flow(true)) < 1e-8
    if capacitors == "estimate":
        assert result.capacitors[["position", "status"]].values.tolist() == [[steps, "given"]]


@held_or_estimated
def test_unequal_steps_count_as_the_result_counts_them(capacitors):
    net, true = unequal(False, False, True), unequal(True, False, True)
    assert gl.estimate(net, readings(true), capacitors="estimate").capacitors.position[0] == 2
    result = gl.estimate(net, readings(true, tap_row(BANK, 2)), capacitors=capacitors)
    m.assert_same_state(result, gl.power_flow(true))


def test_a_row_with_a_sigma_or_no_value_leaves_an_estimated_bank_to_the_readings(balanced):
    net, true = cascade(balanced), cascade(balanced, steps=3)
    table = readings(true, status_row(BANK, 1), tap_row(BANK, 4, sigma=1.0))
    estimator = gl.Estimator(net, table, capacitors="estimate")
    result = estimator.solve()
    assert result.capacitors[["position", "status"]].values.tolist() == [[3, "estimated"]]
    assert result.measurements.residual.iloc[-1] == pytest.approx(1)
    assert estimator.solve([*table.value[:-1], None]).capacitors.position[0] == 3


def test_a_held_bank_with_no_value_is_doubtful():
    net = cascade(True)
    with pytest.warns(gl.GridlensWarning, match=r"no value for .*tap capacitor\.bank"):
        gl.estimate(net, readings(net, tap_row(BANK, np.nan)))


@held_or_estimated
@pytest.mark.parametrize("position", [-1, 5, 1.5])
def test_a_position_that_the_bank_lacks_is_refused_by_row(position, capacitors):
    net = cascade(True)
    table = readings(net, tap_row(BANK, 2))
    values, message = [*table.value[:-1], position], f"row {len(table)}.*steps from 0 to 4"
    with pytest.raises(gl.InputError, match=message):
        gl.estimate(net, table.assign(value=values), capacitors=capacitors)
    estimator = gl.Estimator(net, table, capacitors=capacitors)
    with pytest.raises(gl.InputError, match=message):
        estimator.solve(values)
    assert estimator.solve_batch([values, table.value]).status.tolist() == [
        "bad input",
        "converged",
    ]


@held_or_estimated
def test_two_rows_must_agree(capacitors):
    net = cascade(True)
    table = readings(net, tap_row(BANK, 2), ("tap", BANK, 1, "", 3, None))
    with pytest.raises(gl.InputError, match="an earlier row sets"):
        gl.estimate(net, table, capacitors=capacitors)


def test_simulate_track_and_diagnose(balanced):
    net, tables, truths = cascade(balanced), [], []
    plan = pd.concat([gl.plans.full(net), pd.DataFrame({"kind": ["tap"], "element": BANK})])
    for time, steps in enumerate([2, 4, 4, 0, 1]):
        moved = net.copy()
        moved.set_tap(BANK, steps)
        truths.append(gl.power_flow(moved))
        m.assert_same_state(truths[-1], gl.power_flow(cascade(balanced, steps=steps)))
        tables.append(gl.simulate(truths[-1], plan, noise=False).assign(time=time))
        assert tables[-1].value.iloc[-1] == steps
    series = gl.track(net, pd.concat(tables))
    expected = pd.concat([truth.buses for truth in truths]).vm_pu
    assert series.buses.vm_pu.to_numpy() == pytest.approx(expected, abs=1e-7)

    wrong = tables[1].drop(columns="time")
    row = wrong.index[wrong.kind == "vm_pu"][1]
    wrong.loc[row, "value"] += 0.1
    found = gl.diagnose(net, wrong)
    assert found.bad_measurements == [wrong.id[row]]
    assert m.gap(found.result, truths[1]) < 1e-7


@held_or_estimated
@pytest.mark.parametrize("wiring", ["conn=wye", "conn=delta", "bus2=b.4.4.4"])
def test_against_opendss(tmp_path, wiring, capacitors):
    def script(steps, wiring=wiring):
        states = " ".join(str(int(k < steps)) for k in range(3))
        (path := tmp_path / f"{steps}.dss").write_text(
            "clear\nnew circuit.c basekv=12.47 bus1=a\n"
            "new line.l bus1=a bus2=b length=5 units=km r1=0.3 x1=0.4 r0=0.6 x0=1.2\n"
            "new load.d bus1=b.1 phases=1 kv=7.2 kw=500 kvar=300 vminpu=0.5\n"
            f"new capacitor.c bus1=b {wiring} kv=12.47 numsteps=3 kvar=[300 600 150]\n"
            f"capacitor.c.states=[{states}]\n"
            "set voltagebases=[12.47]\ncalcvoltagebases\nset tolerance=1e-11\n"
        )
        return path

    net = gl.read_network(script(1))
    plan = m.table(m.pmus(gl.power_flow(net), "a"), m.loads(gl.power_flow(net)))
    estimator = gl.Estimator(net, m.table(plan, tap_row("capacitor.c", 1)), capacitors=capacitors)
    for steps in (3, 0, 2, 1):
        # OpenDSS cannot solve a star point that nothing is connected to.
        true = opendss.solve(script(steps) if steps else script(0, "conn=wye")).query(
            "phase != 'n'"
        )
        result = estimator.solve([*true.vm_pu[:3], *true.va_deg[:3], 500, 300, steps])
        found = result.buses.query("phase != 'n'")
        assert found.vm_pu.to_numpy() == pytest.approx(true.vm_pu, abs=1e-7)


def pandapower_feeder(tabled=False, **shunt):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 8, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_load(net, 1, 4, 2)
    link = {"step_dependency_table": True, "id_characteristic_table": 0} if tabled else {}
    pp.create_shunt(net, 1, -0.6, 0.01, vn_kv=21, **link, **shunt)
    steps = {"step": range(4), "q_mvar": [0, -0.5, -1.5, -1.8], "p_mw": [0, 0.01, 0.02, 0.04]}
    net["shunt_characteristic_table"] = pd.DataFrame({"id_characteristic": 0, **steps})
    return net


@pytest.mark.parametrize("tabled", [False, True])
@pytest.mark.parametrize("was", [0, 2])
def test_against_pandapower(was, tabled):
    net = pandapower_feeder(tabled, step=was, max_step=3)
    network = gl.read_network(net)
    table = m.table(
        m.voltmeters(gl.power_flow(network), 0),
        m.loads(gl.power_flow(network), "load.0"),
        tap_row("shunt.0", was),
    )
    estimator = gl.Estimator(network, table)
    for step in (was, 3, 0, 1):
        net.shunt["step"] = step
        result = estimator.solve([*table.value[:-1], step])
        assert m.gap(result, peer.voltages(peer.solved(net).res_bus)) < 1e-8
    with pytest.raises(gl.InputError, match="from 0 to 3"):
        estimator.solve([*table.value[:-1], 4])


@pytest.mark.parametrize("step", [1.5, -1, 5, 10**6])
def test_a_pandapower_step_that_is_not_within_its_range_keeps_its_size(step):
    net = pandapower_feeder(max_step=3)
    net.shunt[["step", "q_mvar", "p_mw"]] = [[step, -1 / abs(step), 0]]
    result = gl.power_flow(gl.read_network(net))
    assert m.gap(result, peer.voltages(peer.solved(net).res_bus)) < 1e-8
