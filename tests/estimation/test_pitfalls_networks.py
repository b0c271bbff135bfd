"""Networks that break other estimators: shifts, tiny impedances, dead parts and several sources."""

from functools import cache

import numpy as np
import pytest

import gridlens as gl
from tests.estimation import metering as m
from tests.estimation.networks import KV, add_line, add_load, chain, grid, ring
from tests.peers import opendss


def source_and_loads(truth, *buses):
    return m.table(m.voltmeters(truth, *(buses or "1")), m.loads(truth))


def stepped_down(balanced, high, low, shift):
    net = chain(balanced, "12")
    net.add_bus(3, 0.4)
    net.add_bus(4, 0.4)
    windings = [gl.Winding(2, KV, high), gl.Winding(3, 0.4, low, shift_deg=shift)]
    net.add_transformer("t", windings, kva=630, x_percent=4, r_percent=1)
    net.add_line("3_4", 3, 4, 0.01 + 0.005j)
    add_load(net, 4, 300, connection="delta" if low == "delta" and not balanced else "wye")
    return net


@pytest.mark.parametrize(
    ("high", "low", "shift"),
    [
        *(("delta", "wye", shift) for shift in (30, 150, 210, 330)),
        ("wye", "delta", 150),
        ("wye", "wye", 180),
        ("delta", "delta", 120),
    ],
)
@pytest.mark.parametrize("meters", ["least", "redundant", "pmu behind it"])
def test_a_transformer_of_any_clock_number_needs_no_start(balanced, high, low, shift, meters):
    net = stepped_down(balanced, high, low, shift)
    truth = gl.power_flow(net)
    behind = truth.voltage[truth.buses.bus == "3"][0]
    assert np.angle(behind * np.exp(1j * np.deg2rad(shift)), deg=True) == pytest.approx(0, abs=3)
    readings = {
        "least": source_and_loads(truth),
        "redundant": m.redundant(truth),
        "pmu behind it": m.table(m.pmus(truth, 1, 4), m.loads(truth)),
    }[meters]
    m.assert_same_state(gl.estimate(net, readings), truth, pu=1e-7)


@pytest.mark.parametrize("shift", [10, -10, 30])
@pytest.mark.parametrize("metered", [source_and_loads, m.redundant])
def test_a_phase_shifter_inside_a_loop_needs_no_start(balanced, shift, metered):
    net = chain(balanced)
    windings = [gl.Winding(2, KV), gl.Winding(4, KV, shift_deg=shift)]
    net.add_transformer("shifter", windings, kva=10_000, x_percent=10, r_percent=0.5)
    truth = gl.power_flow(net)
    through = truth.branches.query("element == 'transformer.shifter' and terminal == 1").p_kw.sum()
    assert through * np.sign(shift) < -5000  # the shift drives more round the loop than any load
    m.assert_same_state(gl.estimate(net, metered(truth)), truth)


@pytest.mark.parametrize("loaded", ["3", "23"], ids=["bare bus", "idle load"])
def test_a_zero_reading_tends_smoothly_to_an_exact_one(balanced, loaded):
    bare, net = chain(balanced, "123", "3"), chain(balanced, "123", loaded)
    truth = gl.power_flow(bare)
    others = m.noisy(m.redundant(truth))
    limit = gl.estimate(bare, others)
    gaps = []
    for sigma in [*10.0 ** -np.arange(0, 13), 1e-30, 1e-200, 0]:
        zero = m.injections(truth, 2, sigma=sigma).assign(value=0.0)
        result = gl.estimate(net, m.table(others, zero))
        gaps.append(m.gap(result, limit))
        assert np.abs(m.kva(result.buses.query("bus == '2'"))).max() < sigma**2 + 1e-6
        assert result.degrees_of_freedom == limit.degrees_of_freedom
    assert gaps[1] == pytest.approx(gaps[0] / 100, rel=0.1)
    assert max(gaps[3:]) < 1e-9
    assert result.objective == pytest.approx(limit.objective, rel=1e-6)


@pytest.mark.parametrize("line", ["line.3_4", "line.2_3", "line.1_2"])
@pytest.mark.parametrize("terminal", [1, 2])
def test_an_unmetered_leaf_is_found_from_a_flow_upstream(balanced, line, terminal):
    net = chain(balanced)
    truth = gl.power_flow(net)
    flow = m.flows(truth, line, terminal=terminal)
    readings = m.table(m.voltmeters(truth, 1), m.loads(truth, "load.2", "load.3"), flow)
    result = gl.estimate(net, readings)
    m.assert_same_state(result, truth)
    assert result.degrees_of_freedom == 0


@pytest.mark.parametrize("ohm", [1e-3, 1e-6, 1e-9, 1e-9j, 1e-12, 0])
@pytest.mark.parametrize("metered", [source_and_loads, m.redundant])
def test_a_mesh_behind_a_tiny_impedance(balanced, ohm, metered):
    net = grid(balanced, "12345", ["23", "34", "24", "45"], "245")
    net.add_line("link", 1, 2, ohm)
    truth = gl.power_flow(net)
    direct = grid(balanced, "2345", ["23", "34", "24", "45"], "245")
    beyond = truth.voltage[truth.buses.bus != "1"]
    assert m.gap(gl.power_flow(direct), beyond) < 1e-9 + 0.03 * abs(ohm)
    m.assert_same_state(gl.estimate(net, metered(truth)), truth)


def test_tiny_impedances_in_a_loop_share_the_flow_by_their_size(balanced):
    net = grid(balanced, "1234", ["12"], "3")
    net.add_line("short", 2, 3, 1e-9)
    net.add_line("out", 2, 4, 1e-9)
    net.add_line("back", 4, 3, 2e-9)
    result = gl.estimate(net, source_and_loads(gl.power_flow(net)))
    entering = result.branches.query("terminal == 1").groupby("element").p_kw.sum()
    assert entering[["line.short", "line.out"]].tolist() == pytest.approx([450, 150], abs=1e-3)


def switched_pair(balanced):
    net = grid(balanced, "123", ["12"], "23")
    net.add_switch("s", 2, 3)
    return net, gl.power_flow(net)


@pytest.mark.parametrize("meter", [m.loads, m.injections])
@pytest.mark.parametrize("metered", ["23", "2", "3"])
def test_loads_on_either_side_of_an_ideal_switch_are_kept_apart(balanced, meter, metered):
    net, truth = switched_pair(balanced)
    names = [f"load.{bus}" for bus in metered] if meter is m.loads else metered
    readings = m.table(m.voltmeters(truth, 1), m.flows(truth, "line.1_2"), meter(truth, *names))
    result = gl.estimate(net, readings)
    assert m.drawn(result, "load.2").sum() == pytest.approx(600 + 240j, abs=1e-3)
    assert m.drawn(result, "load.3").sum() == pytest.approx(750 + 300j, abs=1e-3)
    through = result.branches.query("element == 'line.s' and terminal == 1")
    assert m.kva(through).sum() == pytest.approx(750 + 300j, abs=1e-3)


def test_unmetered_loads_on_either_side_of_an_ideal_switch_are_undetermined(balanced):
    net, truth = switched_pair(balanced)
    result = gl.estimate(net, m.table(m.voltmeters(truth, 1), m.flows(truth, "line.1_2")))
    assert m.gap(result, truth) < 1e-8
    assert result.loads.query("element != 'vsource.1'").p_kw.isna().all()
    assert result.branches.query("element == 'line.s'").p_kw.isna().all()
    assert m.drawn(result, "vsource.1") == pytest.approx(m.drawn(truth, "vsource.1"), abs=1e-3)


def test_a_dead_part_is_at_zero_and_marked(balanced):
    net = chain(balanced, "12345")
    net.set_closed("line.3_4", False)
    truth = gl.power_flow(net)
    readings = m.table(m.voltmeters(truth, *"12345"), m.loads(truth), m.flows(truth))
    for result in (truth, gl.estimate(net, readings)):
        dead = result.buses.bus.isin(["4", "5"])
        assert (result.buses.energized == ~dead).all()
        assert not result.voltage[dead].any()
        assert not m.drawn(result, "load.5").any()
        assert m.gap(gl.power_flow(chain(balanced, "123")), result.voltage[~dead]) < 1e-8


def test_a_live_reading_in_a_dead_part_is_doubted(balanced):
    net = chain(balanced)
    stale = gl.power_flow(net)
    net.set_closed("line.3_4", False)
    truth = gl.power_flow(net)
    for wrong in (m.voltmeters(stale, 4), m.loads(stale, "load.4"), m.flows(stale, "line.3_4")):
        readings = m.table(m.voltmeters(truth, 1), m.loads(truth, "load.2", "load.3"), wrong)
        with pytest.warns(gl.GridlensWarning, match=wrong.element[0]):
            assert m.gap(gl.estimate(net, readings), truth) < 1e-8


def test_a_branch_out_of_service_does_not_move_later_readings(balanced):
    net, lean = grid(balanced, "1234", ["14", "12", "23", "34"], "234"), chain(balanced)
    net.set_closed("line.1_4", False)
    truth = gl.power_flow(lean)
    result = gl.estimate(net, m.table(m.voltmeters(truth, 1), m.flows(truth)))
    assert m.gap(result, truth) < 1e-8
    assert not m.kva(result.branches.query("element == 'line.1_4'")).any()
    live = result.branches.query("element != 'line.1_4'")
    assert m.kva(live) == pytest.approx(m.kva(truth.branches), abs=1e-3)


def test_gaps_in_bus_numbers_an_empty_bus_and_an_isolated_one(balanced):
    net = grid(balanced, [900, 77, 5, 1, 3], [(900, 5), (5, 1)], [1, 77])
    truth = gl.power_flow(chain(balanced, [900, 5, 1], [1]))
    result = gl.estimate(net, source_and_loads(truth, 900))
    live = result.buses.energized
    assert list(result.buses.bus[live].unique()) == ["900", "5", "1"]
    assert set(result.buses.bus[~live]) == {"77", "3"}
    assert m.gap(truth, result.voltage[live]) < 1e-8


def test_names_that_are_the_same_number_are_kept_apart(balanced, tmp_path):
    net = chain(balanced, ["1", "007", "7", "7.0"])
    truth = gl.power_flow(net)
    m.table(m.voltmeters(truth), m.injections(truth)).to_csv(tmp_path / "m.csv", index=False)
    result = gl.estimate(net, tmp_path / "m.csv")
    totals = result.buses.groupby("bus").p_kw.sum()
    assert totals[["007", "7", "7.0"]].tolist() == pytest.approx([600, 750, 900], abs=1e-3)


@pytest.mark.parametrize("meters", ["pmus", "flows", "everything"])
def test_two_sources_in_one_island(balanced, meters):
    net = chain(balanced, "1234", "23")
    net.add_source(4, 4, vm_pu=1.01, va_deg=-1)
    truth = gl.power_flow(net)
    assert truth.buses.query("bus == '4'").va_deg.iloc[0] == pytest.approx(-1)
    readings = {
        "pmus": m.table(m.pmus(truth, 1, 4), m.loads(truth)),
        "flows": m.table(source_and_loads(truth), m.flows(truth, "line.3_4", terminal=2)),
        "everything": m.redundant(truth),
    }[meters]
    m.assert_same_state(gl.estimate(net, readings), truth)


@pytest.mark.parametrize("with_pmu", ["", "1", "3", "13"])
def test_two_islands_each_have_their_reference(balanced, with_pmu):
    net = grid(balanced, "1234", ["12", "34"], "24", sources="1")
    net.add_source(3, 3, vm_pu=0.99, va_deg=40)
    truth = gl.power_flow(net)
    angles = [m.pmus(truth, bus) for bus in with_pmu]
    m.assert_same_state(gl.estimate(net, m.table(source_and_loads(truth, 1, 3), *angles)), truth)


@pytest.mark.parametrize("kind", ["to a spur", "in a loop", "between sources"])
@pytest.mark.parametrize("ideal", [True, False], ids=["switch", "line"])
def test_warm_starts_follow_a_switch(balanced, kind, ideal):
    net = ring(balanced)
    net.add_bus(6, KV)
    add_load(net, 6)
    if ideal:
        net.add_switch("s", 5, 6)
    else:
        add_line(net, 5, 6, name="s")
    if kind == "in a loop":
        add_line(net, 3, 6)
    elif kind == "between sources":
        net.add_source(6, 6, z_ohm=1 + 3j)

    @cache
    def snapshot(closed):
        changed = net.copy()
        changed.set_closed("line.s", closed)
        truth = gl.power_flow(changed)
        meters = m.table(m.pmus(truth, 1), m.voltmeters(truth, *"246"), m.loads(truth))
        return changed, m.table(meters, m.flows(truth))

    estimator = gl.Estimator(net, m.table(snapshot(1)[1], ("closed", "line.s", None, "", 1, None)))
    for seed, closed in enumerate([1, 0, 1, 1, 0, 0, 1]):
        changed, readings = snapshot(closed)
        readings = m.noisy(readings, seed)
        warm = estimator.solve([*readings.value, closed], start="previous")
        cold = gl.estimate(changed, readings)
        m.assert_same_state(warm, cold, pu=1e-7, kw=0.01)
        assert warm.buses.energized.all() == bool(closed or kind != "to a spur")
        assert warm.degrees_of_freedom == cold.degrees_of_freedom


CABLES = """
new circuit.cables bus1=1 basekv=12.47 mvasc3=1e5 mvasc1=1e5
new linecode.c r1=0.3 x1=0.2 r0=0.7 x0=0.9 c1=300 c0=300 units=km
new line.first bus1=1 bus2=2 linecode=c length=2 units=km
new line.leaf bus1=2 bus2=3 linecode=c length=5 units=km
new line.last bus1=2 bus2=4 linecode=c length=1 units=km
new load.3 bus1=3 kv=12.47 kw=300
new load.4 bus1=4 kv=12.47 kw=500
set voltagebases=[12.47]
calcv
"""


@pytest.mark.parametrize("opened", [1, 2])
def test_a_leaf_line_open_at_one_end(opened, tmp_path):
    """Open at its far end, the cable still draws its charging current."""
    (tmp_path / "cables.dss").write_text(f"{CABLES}open line.leaf {opened}\n")
    script = opendss.freeze(tmp_path / "cables.dss", tmp_path / "frozen.dss")
    truth = opendss.solve(script)
    readings = m.table(opendss.measure(truth, flow_share=1), *opendss.flow_rows("line.leaf"))
    charging = readings.query("element == 'line.leaf' and kind == 'q_kvar'").value.iloc[-3:].sum()
    assert charging == pytest.approx(0 if opened == 1 else -87, abs=1)
    result = gl.estimate(gl.read_network(script), readings)
    assert m.gap(result, truth.vm_pu * np.exp(1j * np.deg2rad(truth.va_deg))) < 1e-8
    assert (result.buses.energized == (result.buses.bus != "3")).all()
    assert result.measurements.residual.abs().max(skipna=False) < 1e-4
    leaf = result.branches.query("element == 'line.leaf'")
    assert leaf.q_kvar.sum() == pytest.approx(charging, abs=1e-4)
    assert not leaf.query("terminal == @opened").i_a.any()
