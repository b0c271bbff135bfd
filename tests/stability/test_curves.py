from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pypower.idx_bus import PD, QD, VM
from pypower.idx_gen import PG

import gridlens as gl
from gridlens._analysis.stability.equations import Equations
from gridlens._analysis.stability.state import Solved
from tests.estimation import networks
from tests.peers import matpower, opendss
from tests.stability import studies


def curves_of(network, buses=None, *, reactive_limits=False, **options):
    flow = gl.power_flow(network, reactive_limits=reactive_limits)
    return gl.continuation_power_flow(flow, buses, reactive_limits=reactive_limits, **options)


def two_buses(balanced=True, q_kvar=0.0):
    """1 MW behind a reactance of 0.1 pu."""
    network = gl.Network(balanced=balanced)
    for bus in "12":
        network.add_bus(bus, 10)
    network.add_source("grid", "1")
    network.add_line("line", "1", "2", 10j)
    network.add_load("load", "2", 1000, q_kvar)
    return network


def test_the_noses_of_ieee30():
    network = gl.cases.load("ieee30")
    assert curves_of(network).max_loading == pytest.approx(2.952, abs=0.005)
    area = curves_of(network, studies.AREA_C)
    assert area.max_loading == pytest.approx(5.761, abs=0.005)
    assert list(area.modes().participation.index[:4]) == ["19", "20", "18", "21"]
    assert area.margin_kw == pytest.approx((area.max_loading - 1) * 46_800)


def test_both_halves_of_the_curve_against_the_closed_form(balanced):
    curves = curves_of(two_buses(balanced, 500))
    assert curves.max_loading == pytest.approx(5 / (0.5 + 1.25**0.5), rel=1e-9)
    rows = curves.voltages(["2"])
    p, v = 0.1 * rows.loading, rows.vm_pu
    assert (p**2 + (p / 2 + v**2) ** 2 - v**2).abs().max() < 1e-9
    assert (np.diff(curves.points.vm_pu) < 0).all()
    assert curves.points.loading.iloc[-1] <= 1
    assert curves.cause == "turn"


def test_the_smallest_eigenvalue_is_zero_at_the_nose_and_the_others_are_not_lost():
    network = gl.cases.load("ieee30")
    curves = curves_of(network)
    near = gl.modal_analysis(gl.power_flow(studies.loaded(network, curves.max_loading - 1e-4)))
    assert abs(curves.modes().eigenvalues[0]) < 1e-4
    assert curves.modes().eigenvalues[1:] == pytest.approx(near.eigenvalues[1:], rel=0.01)


def test_generators_share_the_load_as_in_pypower():
    curves = curves_of(gl.read_network(matpower.path("case118")), pickup="generators")

    def flow(loading):
        case = matpower.tables("case118")
        case["bus"][:, [PD, QD]] *= loading
        case["gen"][:, PG] *= loading
        return matpower.power_flow(case, PF_MAX_IT=30)["bus"][:, VM]

    rows = curves.voltages().query(f"point == {curves.nose - 2}")
    assert rows.vm_pu.to_numpy() == pytest.approx(flow(rows.loading.iloc[0]), abs=1e-8)
    flow(curves.max_loading - 1e-4)
    with pytest.raises(RuntimeError, match="does not converge"):
        flow(curves.max_loading + 1e-4)


@pytest.mark.parametrize("name", ["13Bus/IEEE13Nodeckt.dss", "37Bus/ieee37.dss"])
def test_feeders_against_opendss(name, feeders, tmp_path):
    curves = curves_of(gl.read_network(opendss.freeze(feeders / name, tmp_path / "base.dss")))
    ours = curves.voltages().query(f"point == {curves.nose - 3}")
    grown = f"set loadmult={float(ours.loading.iloc[0])!r}"
    theirs = opendss.solve(opendss.freeze(feeders / name, tmp_path / "grown.dss", after=grown))
    at = (theirs.vm_pu * np.exp(1j * np.deg2rad(theirs.va_deg))).set_axis(theirs.bus + theirs.phase)
    expected = [
        abs(at[bus + phase[0]] - at[bus + phase[1]]) / 3**0.5 if phase[1:] else abs(at[bus + phase])
        for bus, phase in zip(ours.bus, ours.phase, strict=True)
    ]
    assert ours.vm_pu.min() < 0.7
    assert ours.vm_pu.to_numpy() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["case_ieee30", "case118"])
def test_reactive_limits_follow_the_power_flow(name):
    """On case118, generators also leave their lower limits."""
    network = gl.read_network(matpower.path(name))
    curves = curves_of(network, reactive_limits=True)
    assert ("holding" in set(curves.events.state)) == (name == "case118")
    point = curves.nose - 2
    flow = gl.power_flow(
        studies.loaded(network, curves.points.loading[point]), reactive_limits=True
    )
    ours = curves.voltages().query(f"point == {point}").vm_pu
    assert ours.to_numpy() == pytest.approx(flow.buses.vm_pu.to_numpy(), abs=1e-6)


def test_a_limit_that_is_met_below_the_nose_ends_the_rise(balanced):
    """With both ends at 1 pu, the generator gives (1 - cos) / x, and the line carries sin / x."""
    network = two_buses(balanced)
    network.add_generator("condenser", "2", vm_pu=1.0, q_min_kvar=-7000, q_max_kvar=7000)
    curves = curves_of(network, reactive_limits=True)
    assert curves.cause == "reactive limit"
    assert curves.max_loading == pytest.approx(10 * (1 - 0.3**2) ** 0.5, rel=1e-7)
    assert curves.events.to_numpy().tolist() == [
        [curves.nose, curves.max_loading, "generator.condenser", "q_max"]
    ]
    assert curves.modes().limited_generators == ["generator.condenser"]
    assert curves_of(network).max_loading == pytest.approx(10)


@pytest.mark.parametrize(("unbalance", "within"), [(0, 1e-5), (1e-8, 1e-3), (1e-4, 0.01)])
def test_equal_coupled_phases_part_before_they_turn(unbalance, within):
    """The zero and negative sequences together are singular where P sqrt(x0 x2) = V squared."""
    network = networks.grid(False, "1", sources=[])
    network.add_source("grid", "1", z_ohm=0.1j * networks.KV**2, z0_ohm=0.3j * networks.KV**2)
    network.add_load("load", "1", np.array([1 + unbalance, 1, 1]) * 1000 / 3)
    curves = curves_of(network)
    assert curves.max_loading == pytest.approx(10 * 3**0.5 / 4, rel=within)
    assert curves.cause == ("turn" if unbalance else "branching")
    assert abs(curves.modes(1).eigenvalues[0]) < 0.01


def test_the_weakest_island_sets_the_margin(balanced):
    network = networks.grid(balanced, "abc12z", ["ab", "bc", "12"], "bc2z", "a1")
    alone = curves_of(networks.chain(balanced, "abc")).max_loading
    assert curves_of(network).max_loading == pytest.approx(alone)
    assert curves_of(network, [2]).max_loading > 2 * alone


def test_twin_islands_have_the_nose_of_one():
    network = two_buses()
    for bus in "34":
        network.add_bus(bus, 10)
    network.add_source("twin", "3")
    network.add_line("twin", "3", "4", 10j)
    network.add_load("twin", "4", 1000)
    assert curves_of(network).max_loading == pytest.approx(5)


def test_a_load_and_a_generator_under_one_meter_are_told_apart():
    network = studies.loaded(gl.cases.load("ieee30"), 1.2)
    table = gl.simulate(gl.power_flow(network), gl.plans.scada(network), noise=False)
    estimate = gl.estimate(gl.cases.load("ieee30"), table)
    assert estimate.loads.p_kw.isna().any()
    expected = curves_of(network).max_loading
    assert gl.continuation_power_flow(estimate).max_loading == pytest.approx(expected, rel=1e-4)


def test_a_state_on_the_lower_half_is_called_out():
    network, low = two_buses(), (0.5 - 0.24**0.5) ** 0.5
    rows = [("vm_pu", "bus.1", 1), ("va_deg", "bus.1", 0), ("vm_pu", "bus.2", low)]
    rows.append(("va_deg", "bus.2", -np.rad2deg(np.arccos(low))))
    table = pd.DataFrame(rows, columns=["kind", "element", "value"]).assign(sigma=1e-4)
    with pytest.warns(gl.GridlensWarning):
        estimate = gl.estimate(network, table)
    with pytest.warns(gl.GridlensWarning):
        modes, curves = gl.modal_analysis(estimate), gl.continuation_power_flow(estimate)
    assert modes.eigenvalues[0] < 0
    assert "past the nose" in modes.warnings[-1]
    assert "past the nose" in curves.warnings[-1]


def test_the_jacobian_against_finite_differences():
    network = networks.ring(False)
    networks.add_load(network, "3", connection="delta")
    network.add_generator("plant", "5", 200, connection="delta", vm_pu=1.01)
    solved = Solved(gl.power_flow(network))
    equations = Equations(solved, False, solved.state.power)
    q = equations.controls_at(equations.start)[0]
    holding = replace(equations.holding, side=np.array([0, -1, 1]), lowest=q, highest=q)
    random = np.random.default_rng(0)
    point, step = equations.start + 0.05 * random.normal(size=equations.size), 1e-6
    direction = random.normal(size=equations.size)
    up, down = (equations.residual(point + s * direction, holding)[0] for s in (step, -step))
    found = equations.jacobian(point, holding, 0) @ direction
    assert found == pytest.approx(np.append((up - down) / (2 * step), direction[0]), abs=1e-6)


def test_what_is_refused():
    network = networks.chain(True, loads="14")
    flow = gl.power_flow(network)
    for arguments, message in [
        ({"buses": ["9"]}, "no bus 9"),
        ({"buses": ["2"]}, "no live load to raise at those buses"),
        ({"buses": []}, "no live load"),
        ({"pickup": "slack"}, "pickup must be"),
    ]:
        with pytest.raises(gl.InputError, match=message):
            gl.continuation_power_flow(flow, **arguments)
    with pytest.raises(gl.InputError, match="not at the nose"):
        gl.continuation_power_flow(flow).modes().intervals()
    with pytest.raises(gl.ConvergenceError, match="no nose"):
        gl.continuation_power_flow(flow, ["1"])
    rising = two_buses()
    rising.add_load("capacitive", "2", -1000, -500)
    with pytest.raises(gl.ConvergenceError, match="no nose"):
        curves_of(rising)
