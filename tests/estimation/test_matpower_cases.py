"""Every MATPOWER case, against PYPOWER."""

from functools import cache

import numpy as np
import pytest
from pypower.idx_brch import BR_STATUS, F_BUS, PF, PT, QF, QT, T_BUS
from pypower.idx_bus import BASE_KV, BS, BUS_I, BUS_TYPE, PD, QD, REF, VA, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, QG

import gridlens as gl
from tests.estimation import metering as m
from tests.peers import matpower


@cache
def network(name):
    return gl.read_network(matpower.path(name))


def voltages(case):
    return case["bus"][:, VM] * np.exp(1j * np.deg2rad(case["bus"][:, VA]))


def assert_matches(result, case):
    assert result.buses.bus.tolist() == [str(int(number)) for number in case["bus"][:, BUS_I]]
    assert m.gap(result, voltages(case)) < 1e-6
    terminals = result.branches[result.branches.element.str.startswith("branch.")]
    branch = case["branch"]
    expected = (branch[:, [PF, PT]] + 1j * branch[:, [QF, QT]]) * branch[:, [BR_STATUS]]
    assert np.abs(m.kva(terminals) / 1e3 - expected.ravel()).max() < 1e-6 * case["baseMVA"]


@pytest.mark.parametrize("name", matpower.CASES)
def test_exact_readings_give_the_power_flow_from_a_flat_start(name):
    result = gl.estimate(network(name), matpower.exact_readings(name))
    assert_matches(result, matpower.solved(name))
    assert result.objective < 1e-6


@pytest.mark.parametrize("name", matpower.CASES)
def test_power_flow(name):
    result, case = gl.power_flow(network(name)), matpower.solved(name)
    assert_matches(result, case)
    gen, bus = case["gen"], case["bus"]
    at_slack = np.isin(gen[:, GEN_BUS], bus[bus[:, BUS_TYPE] == REF, BUS_I])
    rows = np.flatnonzero(at_slack & (gen[:, GEN_STATUS] > 0))
    given = -result.loads.set_index("element").p_kw[[f"generator.{row + 1}" for row in rows]]
    assert given.sum() / 1e3 == pytest.approx(gen[rows, PG].sum(), abs=1e-6 * case["baseMVA"])


@pytest.mark.parametrize(
    "name", ["case89pegase", "case300", "case1888rte", "case3375wp", "case141"]
)
@pytest.mark.parametrize("without", ["branch", "bus powers", "all but one voltmeter"])
def test_sparser_readings_from_a_flat_start(name, without):
    readings = matpower.exact_readings(name)
    at_bus, volts = readings.element.str.startswith("bus."), readings.kind == "vm_pu"
    keep = {
        "branch": at_bus,
        "bus powers": volts | ~at_bus,
        "all but one voltmeter": ~volts | (readings.index == 0),
    }[without]
    assert m.gap(gl.estimate(network(name), readings[keep]), voltages(matpower.solved(name))) < 1e-6


@pytest.mark.parametrize(
    "name", ["case89pegase", "case300", "case1888rte", "case3375wp", "case141"]
)
def test_noisy_readings_fit_as_chi_square_says(name):
    readings = matpower.exact_readings(name)
    estimator = gl.Estimator(network(name), readings)
    results = [estimator.solve(m.noisy(readings, seed).value) for seed in range(10)]
    freedom = sum(result.degrees_of_freedom for result in results)
    ratio = sum(result.objective for result in results) / freedom
    assert ratio == pytest.approx(1, abs=4 * (2 / freedom) ** 0.5)


def phasor_rows(element, terminal, volts, mva):
    """Every reading at one place, from its line-to-line voltage and three-phase power."""
    amps = np.conj(mva * 1e6 / volts) / 3**0.5
    values = {"vm_v": abs(volts), "vm_kv": abs(volts) / 1e3, "va_deg": np.angle(volts, deg=True)}
    values |= {"p_w": mva.real * 1e6, "p_kw": mva.real * 1e3, "q_mvar": mva.imag}
    if abs(amps) > 1e-3:
        values |= {"i_a": abs(amps), "ia_deg": np.angle(amps, deg=True)}
    sigmas = {"p_w": 1e6, "p_kw": 1e3, "q_mvar": 1, "va_deg": 0.1, "ia_deg": 0.5, "i_a": 1}
    return [(k, element, terminal, "", z, sigmas.get(k, z / 300)) for k, z in values.items()]


@pytest.mark.parametrize("kinds", [None, "vm_kv i_a ia_deg", "vm_v va_deg", "vm_v p_w q_mvar i_a"])
def test_every_reading_of_a_balanced_network(kinds):
    case = matpower.solved("case_ieee30")
    bus, rows = case["bus"], []
    volts = dict(enumerate(voltages(case) * bus[:, BASE_KV] * 1e3, 1))
    for k, row in enumerate(case["branch"], 1):
        rows += phasor_rows(f"branch.{k}", 1, volts[row[F_BUS]], complex(row[PF], row[QF]))
        rows += phasor_rows(f"branch.{k}", 2, volts[row[T_BUS]], complex(row[PT], row[QT]))
    total = dict(enumerate(bus[:, PD] + 1j * bus[:, QD], 1))
    shunts = dict(enumerate(-1j * bus[:, BS] * bus[:, VM] ** 2, 1))
    for kind, drawn in (("load", total), ("shunt", shunts)):
        for k in filter(drawn.get, drawn):
            rows += phasor_rows(f"{kind}.{k}", None, volts[k], drawn[k])
    for k, (at, p, q) in enumerate(case["gen"][:, [GEN_BUS, PG, QG]], 1):
        rows += phasor_rows(f"generator.{k}", None, volts[at], -complex(p, q))
        total[at] -= complex(p, q)
    rows += [row for k in total for row in phasor_rows(f"bus.{k}", None, volts[k], total[k])]
    readings = m.table(*(row for row in rows if kinds is None or row[0] in kinds.split()))
    result = gl.estimate(network("case_ieee30"), readings)
    assert m.gap(result, voltages(case)) < 1e-8
    assert (result.measurements.residual / readings.sigma).abs().max(skipna=False) < 1e-4
    noisy = gl.estimate(network("case_ieee30"), m.noisy(readings))
    freedom = noisy.degrees_of_freedom
    assert noisy.objective == pytest.approx(freedom, abs=3 * (2 * freedom) ** 0.5)


@pytest.mark.parametrize(
    ("name", "bus", "vm"), [("feeder33", "17", 0.86868), ("campus31", "13", 0.94541)]
)
def test_published_lowest_voltage(name, bus, vm):
    net = gl.cases.load(name)
    truth = gl.power_flow(net)
    for result in (truth, gl.estimate(net, m.table(m.voltmeters(truth, bus), m.loads(truth)))):
        lowest = result.buses.nsmallest(3, "vm_pu")
        assert set(lowest.bus) == {bus}
        assert lowest.vm_pu.tolist() == pytest.approx([vm] * 3, abs=5e-6)


def test_the_built_in_ieee30_solves_as_matpowers():
    assert_matches(gl.power_flow(gl.cases.load("ieee30")), matpower.solved("case_ieee30"))
