"""Case files against PYPOWER's reading of them, and MATPOWER's rules on small edits of case9."""

import re

import numpy as np
import pytest
from pypower.api import makeSbus, makeYbus
from pypower.bustypes import bustypes
from scipy.sparse import coo_array, diags_array

from gridlens import GridlensWarning, InputError
from gridlens._io.formats.matpower import fields
from gridlens._io.networks import read_network
from gridlens._network import elements as el
from gridlens._network.network import circuit_of
from tests.peers import matpower


def admittance(circuit):
    """The bus admittance matrix of a balanced circuit's elements in service."""
    stamps, count = circuit.stamps, circuit.node_count
    node = circuit.terminal_node
    entries = stamps.entry_weight, (stamps.entry_branch, node[stamps.entry_terminal])
    drive = coo_array(entries, shape=(len(stamps.impedance), count))
    shunts = stamps.shunt_value, (node[stamps.shunt_row], node[stamps.shunt_column])
    whole = drive.conj().T @ diags_array(1 / stamps.impedance) @ drive
    whole += coo_array(shunts, shape=(count, count))
    return whole.tocsr()[: circuit.conductor_count, : circuit.conductor_count]


def renumbered(case):
    """PYPOWER's building blocks want buses numbered by row from 0."""
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    row = np.vectorize({number: k for k, number in enumerate(bus[:, 0])}.get)
    bus[:, 0], gen[:, 0], branch[:, :2] = row(bus[:, 0]), row(gen[:, 0]), row(branch[:, :2])
    return case["baseMVA"], bus, gen, branch


@pytest.mark.filterwarnings("error::gridlens.GridlensWarning")
@pytest.mark.parametrize("name", matpower.CASES)
def test_case_matches_pypower(name):
    network, case = read_network(matpower.path(name)), matpower.tables(name)
    model, circuit = circuit_of(network).model, circuit_of(network)
    assert network.balanced
    assert network.bus_names == [f"{number:.0f}" for number in case["bus"][:, 0]]
    base_mva, bus, gen, branch = renumbered(case)
    assert model.base_mva == base_mva
    stored = [(b.vm_start_pu, b.va_start_deg, b.base_kv) for b in model.buses.values()]
    np.testing.assert_allclose(stored, bus[:, 7:10], rtol=1e-15)
    assert [model.find(f"branch.{k + 1}").in_service for k in range(len(branch))] == [
        *(branch[:, 10] == 1)
    ]

    theirs = makeYbus(base_mva, bus, branch)[0]
    error = abs(admittance(circuit) - theirs).max(axis=1).toarray().ravel()
    assert (error <= 1e-12 * abs(theirs).max(axis=1).toarray().ravel()).all()

    reference, pv, _ = bustypes(bus, gen)
    phases = circuit.load_phases
    drawn = np.zeros(len(bus), dtype=complex)
    np.add.at(drawn, phases.bus, phases.power * phases.in_service)
    free = np.setdiff1d(np.arange(len(bus)), reference)
    np.testing.assert_allclose(-drawn[free], makeSbus(base_mva, bus, gen)[free], atol=1e-12, rtol=0)

    row = circuit.bases.bus_number
    set_point = {int(g[0]): g[5] for g in gen if g[7] > 0}
    sources = {row[s.bus]: (*s.vm_pu, *s.va_deg) for s in model.all_of(el.Source)}
    assert sources == {k: (set_point[k], bus[k, 8]) for k in reference}
    holding = [i for i in model.all_of(el.Injection) if i.in_service and i.vm_set_pu]
    held = {(row[i.bus], i.vm_set_pu) for i in holding if row[i.bus] not in sources}
    assert held == {(k, set_point[k]) for k in pv}


def test_case33bw_has_its_published_losses():
    circuit, bus = (
        circuit_of(read_network(matpower.path("case33bw"))),
        matpower.solved("case33bw")["bus"],
    )
    voltage = bus[:, 7] * np.exp(1j * np.deg2rad(bus[:, 8]))
    loss = np.vdot(voltage, admittance(circuit) @ voltage).real
    assert loss * circuit.bases.kva == pytest.approx(202.68, abs=0.01)
    assert circuit.load_phases.power.sum() * circuit.bases.kva == pytest.approx(3715 + 2300j)


@pytest.mark.parametrize("name", ["case14", "case33bw", "case89pegase"])
def test_exact_readings_balance_the_network(name):
    circuit, table = circuit_of(read_network(matpower.path(name))), matpower.exact_readings(name)
    bus = matpower.solved(name)["bus"]
    voltage = bus[:, 7] * np.exp(1j * np.deg2rad(bus[:, 8]))
    drawn = -voltage * np.conj(admittance(circuit) @ voltage) * circuit.model.base_mva
    values = table.pivot(index="element", columns="kind", values="value").fillna(0)
    values = values.loc["bus." + circuit.bus_names]
    np.testing.assert_allclose(values.p_mw + 1j * values.q_mvar, drawn, atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("lib/t/t_case3p_a.m", "three-phase extension tables"),
        ("data/contab_ACTIVSg200.m", "contingencies or scenarios, not a case"),
        ("data/scenarios_ACTIVSg200.m", "contingencies or scenarios, not a case"),
        ("lib/runpf.m", r"line \d+: "),
    ],
)
def test_refused_by_name(file, message):
    with pytest.raises(InputError, match=message) as caught:
        read_network(matpower.ROOT / file)
    assert caught.value.file == str(matpower.ROOT / file)


def test_version_1_equals_version_2():
    old, new = (
        circuit_of(read_network(matpower.ROOT / f"lib/t/t_case9_pf{v}.m")).model for v in ("", "v2")
    )
    assert (old.buses, old.elements) == (new.buses, new.elements)


@pytest.fixture
def edited(tmp_path):
    """case9 with more statements. Generators 1 to 3 are leaves at buses 1 to 3; 1 is the slack."""

    def read(statements):
        path = tmp_path / "case9.m"
        path.write_text(f"{matpower.path('case9').read_text()}\ndefine_constants;\n{statements}")
        return read_network(path)

    return read


def sources(network):
    return [source.name for source in circuit_of(network).model.all_of(el.Source)]


def test_records(edited):
    model = circuit_of(
        edited(
            "mpc.bus(1, VA) = 12; mpc.bus([5 7], [GS BS]) = [2 19; 0 -5]; mpc.bus(7, BASE_KV) = 0;"
            "mpc.branch(2, [TAP SHIFT]) = [0.97 -3]; mpc.branch(3, [RATE_A BR_STATUS]) = 0;"
            "mpc.gen(3, [QMIN QMAX]) = [-Inf 40]; mpc.freq = 50;"
        )
    ).model
    assert (model.name, model.frequency_hz) == ("case9", 50)
    assert model.buses["7"].base_kv == 0
    assert [i.name for i in model.all_of(el.Injection)][:3] == ["load.5", "load.7", "load.9"]
    for record in [
        el.Source("generator.1", "1", (1,), (1.04,), (12,)),
        el.Injection(
            "generator.3", "3", ((1, 0),), (-85e3 + 10950j,), vm_set_pu=1.025, q_max_kvar=40e3
        ),
        el.Injection("load.5", "5", ((1, 0),), (90e3 + 30e3j,)),
        el.PiBranch("branch.2", "4", "5", 0.017 + 0.092j, 0.158j, 0.97, -3, 250),
        el.PiBranch("branch.3", "5", "6", 0.039 + 0.17j, 0.358j, in_service=False),
        el.Shunt("shunt.7", "7", (1,), ((-5j,),)),
    ]:
        assert model.find(record.name) == record
    assert model.find("shunt.5").steps_siemens[0][0] == pytest.approx((2 + 19j) / 345**2)


def test_isolated_bus_takes_its_elements_out_of_service(edited):
    network = edited("mpc.bus([3 5], BUS_TYPE) = NONE; mpc.bus(5, BS) = 1;")
    off = {e.name for e in circuit_of(network).model.elements.values() if not e.in_service}
    assert off == {"branch.2", "branch.3", "branch.4", "load.5", "shunt.5", "generator.3"}
    assert np.flatnonzero(~circuit_of(network).live[:9]).tolist() == [2, 4]


def test_generator_on_a_pq_bus_is_fixed(edited):
    record = circuit_of(edited("mpc.bus(2, BUS_TYPE) = PQ;")).model.find("generator.2")
    assert record == el.Injection("generator.2", "2", ((1, 0),), (-163e3 - 6540j,))


@pytest.mark.parametrize("status", [0, -1])
def test_pv_bus_without_a_running_generator_holds_no_voltage(edited, status):
    record = circuit_of(edited(f"mpc.gen(2, [VG GEN_STATUS]) = [0 {status}];")).model.find(
        "generator.2"
    )
    assert (record.in_service, record.vm_set_pu) == (False, None)


def test_first_pv_bus_replaces_a_reference_without_a_generator(edited):
    network = edited("mpc.gen(1, GEN_STATUS) = 0; mpc.gen = mpc.gen([1 3 2], :);")
    assert sources(network) == ["generator.3"]
    assert circuit_of(network).model.find("generator.3").bus == "2"


def test_last_running_generator_sets_the_voltage_and_the_first_is_the_source(edited):
    network = edited(
        "mpc.gen = mpc.gen([1 1 1 1 2 2], :); mpc.gen([1 4], GEN_STATUS) = 0;"
        "mpc.gen(:, VG) = [1.01 1.02 1.03 1.04 1.05 1.06];"
    )
    assert sources(network) == ["generator.2"]
    assert circuit_of(network).model.find("generator.2").vm_pu == (1.03,)
    held = [circuit_of(network).model.find(f"generator.{k}").vm_set_pu for k in (3, 5, 6)]
    assert held == [1.03, 1.06, 1.06]


def test_each_island_with_a_generator_has_a_reference(edited):
    network = edited("mpc.branch([2 3 9], BR_STATUS) = 0;")
    assert sources(network) == ["generator.1", "generator.2"]
    assert circuit_of(network).island[:9].tolist() == [0, 1, 1, 0, -1, 1, 1, 1, 1]


def test_two_reference_buses_in_one_island(edited):
    assert sources(edited("mpc.bus(3, BUS_TYPE) = REF;")) == ["generator.1", "generator.3"]


@pytest.mark.filterwarnings("error")
def test_unused_tables_change_nothing(edited):
    assert edited("mpc.dcline = [4 5 0 10 9]; mpc.bus3p = []; mpc.reserves.req = 5;") == edited("")


def test_an_unknown_table_is_named_and_a_label_is_not(edited):
    with pytest.warns(GridlensWarning, match=r"not know mpc\.svc, mpc\.facts, and") as caught:
        network = edited("mpc.svc = [5 1]; mpc.facts.q = 2; mpc.note = 'a'; mpc.tags = {'b'};")
    assert len(caught) == 1
    assert network == edited("")


def test_every_field_that_matpower_asks_a_case_for_is_known():
    text = "".join(file.read_text("latin-1") for file in matpower.ROOT.glob("lib/**/*.m"))
    asked = set(re.findall(r"isfield\(mpc, '(\w+)'", text))
    assert len(asked) > 20
    assert asked - fields.KNOWN == {"order"}  # which only a case in memory has


def test_one_bus_and_no_branch(edited):
    network = edited("mpc.bus = mpc.bus(1, :); mpc.gen = mpc.gen(1, :); mpc.branch = [];")
    assert (network.bus_names, network.element_names) == (["1"], ["generator.1"])


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        ("mpc.bus(4, BUS_I) = 3", "mpc.bus, row 4: BUS_I is 3; expected a number that no earlier"),
        ("mpc.bus(4, BUS_I) = 4.5", "row 4: BUS_I is 4.5; expected a whole number"),
        ("mpc.bus(4, BUS_I) = 1e30", "row 4: BUS_I .* expected a whole number"),
        ("mpc.bus(4, BUS_TYPE) = 5", "row 4: BUS_TYPE is 5"),
        ("mpc.bus(4, PD) = NaN", "mpc.bus, row 4: PD is nan"),
        ("mpc.bus(4, PD) = 1e307", "load.4: .* not finite"),
        ("mpc.bus(4, BASE_KV) = -1", "bus 4: its base voltage"),
        ("mpc.gen(2, GEN_BUS) = 10", "mpc.gen, row 2: GEN_BUS is 10; expected the number of a bus"),
        ("mpc.gen(2, VG) = 0", "generator.2: .* set point must be positive"),
        ("mpc.gen(:, GEN_STATUS) = 0", "no reference or PV bus has a generator in service"),
        ("mpc.bus = []; mpc.gen = []; mpc.branch = []", "no reference or PV bus"),
        ("mpc.branch(7, T_BUS) = 0", "mpc.branch, row 7: T_BUS is 0"),
        ("mpc.branch(7, BR_X) = 1/0", "row 7: BR_X is inf"),
        ("mpc.branch(7, TAP) = -1", "branch.7: its ratio must be positive"),
        ("mpc.branch(7, BR_STATUS) = 2", "row 7: BR_STATUS is 2"),
        ("mpc.branch = mpc.branch(:, 1:10)", "mpc.branch has 10 columns and needs at least 11"),
        ("mpc.gen = 'none'", "mpc.gen must be a matrix"),
        ("mpc.baseMVA = 0", "mpc.baseMVA must be one positive number"),
        ("mpc.version = '3'", "versions 1 and 2"),
        ("mpc = 1", "not a MATPOWER case"),
        ("mpc.convdc = [1 2]", r"DC grids \(mpc.convdc\)"),
        ("mpc.storage = [1 2]", r"storage units \(mpc.storage\)"),
        ("mpc.userfcn.status.dcline = 1", r"callbacks \(mpc.userfcn\)"),
        ("mpc.dcline = [4 5 1 10 9]", "mpc.dcline has 5 columns and needs at least 17"),
        ("mpc.dcline = [4 50 1 (1:14)]", "mpc.dcline, row 1: T_BUS is 50"),
        ("mpc.dcline = [4 5 1 NaN (1:13)]", "mpc.dcline, row 1: PF is nan"),
        ("mpc.dcline = [4 5 1 0*(1:14)]", "dcline_from.1: .* set point must be positive"),
        ("mpc.dcline = [4 5 1 1e300*(1:14)]", "dcline_to.1: .* not finite"),
        ("mpc.sys_wide_zip_loads.pw = [1 1 0]", "zip_loads.pw must be 3 shares that add up to 1"),
        ("mpc.sys_wide_zip_loads = 1", "zip_loads.pw must be 3 shares"),
    ],
)
def test_bad_tables(edited, statements, message):
    with pytest.raises(InputError, match=message):
        edited(statements)
