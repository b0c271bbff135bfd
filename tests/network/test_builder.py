import numpy as np
import pytest

from gridlens import InputError, Network, Winding
from tests.network.admittance import assert_same_admittance, ours

Z = np.array(
    [
        [0.40 + 1.41j, 0.10 + 0.85j, 0.09 + 0.73j, 0.11 + 0.75j],
        [0.10 + 0.85j, 0.41 + 1.39j, 0.08 + 0.78j, 0.12 + 0.79j],
        [0.09 + 0.73j, 0.08 + 0.78j, 0.42 + 1.40j, 0.07 + 0.77j],
        [0.11 + 0.75j, 0.12 + 0.79j, 0.07 + 0.77j, 0.69 + 1.55j],
    ]
)
C = np.array([[15, -5, -2, -1], [-5, 16, -3, -2], [-2, -3, 14, -1], [-1, -2, -1, 13]]) * 1e3


def two_buses(**options):
    net = Network(base_mva=3, **options)
    net.add_bus("p", 12.47)
    net.add_bus("q", 12.47)
    return net


def lower_triangle(matrix):
    rows = (" ".join(map(str, row[: k + 1])) for k, row in enumerate(matrix))
    return f"[{' | '.join(rows)}]"


@pytest.mark.parametrize(
    ("size", "phases", "buses"),
    [
        (1, {"phases": "b"}, "bus1=p.2 bus2=q.2"),
        (2, {"phases": "ca"}, "bus1=p.3.1 bus2=q.3.1"),
        (3, {}, "bus1=p bus2=q"),
        (3, {"to_phases": "bca"}, "bus1=p bus2=q.2.3.1"),
        (4, {}, "bus1=p.1.2.3.4 bus2=q.1.2.3.4"),
        (4, {"phases": "abcg", "to_phases": "abcn"}, "bus1=p.1.2.3.0 bus2=q.1.2.3.4"),
        (2, {"phases": "1.7"}, "bus1=p.1.7 bus2=q.1.7"),
    ],
)
def test_a_line_from_matrices_matches_opendss(size, phases, buses):
    z, c = Z[:size, :size], C[:size, :size]
    net = two_buses()
    net.add_line("l", "p", "q", z, c_nf=c.tolist(), **phases)
    assert_same_admittance(
        net,
        f"line.l phases={size} {buses} rmatrix={lower_triangle(z.real)} "
        f"xmatrix={lower_triangle(z.imag)} cmatrix={lower_triangle(c)}",
    )


@pytest.mark.parametrize(
    ("zero_sequence", "definition"),
    [({}, "r0=0.3 x0=0.6 c0=900"), ({"z0_ohm": 0.7 + 2j, "c0_nf": 400}, "r0=0.7 x0=2 c0=400")],
)
def test_a_line_from_sequence_values_matches_opendss(zero_sequence, definition):
    net = two_buses()
    net.add_line("l", "p", "q", 0.3 + 0.6j, c_nf=900, **zero_sequence)
    assert_same_admittance(net, f"line.l bus1=p bus2=q r1=0.3 x1=0.6 c1=900 {definition}")


def test_a_list_of_impedances_is_a_diagonal():
    listed, full = two_buses(), two_buses()
    listed.add_line("l", "p", "q", [1j, 2j, 3j, 4j])
    full.add_line("l", "p", "q", np.diag([1j, 2j, 3j, 4j]), phases="abcn")
    assert listed == full


def test_a_line_to_ground_earths_a_neutral():
    net = two_buses()
    net.add_line("rod", "p", "p", 25, phases="n", to_phases="g")
    assert_same_admittance(net, "reactor.rod phases=1 bus1=p.4 bus2=p.0 r=25 x=0")


@pytest.mark.parametrize("kind", ["capacitor", "reactor"])
@pytest.mark.parametrize(
    ("options", "definition"),
    [
        ({}, "bus1=p kv=12.47"),
        ({"kv": 13.2}, "bus1=p kv=13.2"),
        ({"connection": "delta"}, "bus1=p kv=12.47 conn=delta"),
        ({"phases": "c", "kv": 7.2}, "bus1=p.3 phases=1 kv=7.2"),
        ({"phases": "ac"}, "bus1=p.1.3 phases=2 kv=12.47"),
        ({"phases": "bc", "connection": "delta"}, "bus1=p.2 bus2=p.3 phases=1 kv=12.47"),
        ({"phases": "abcn"}, "bus1=p bus2=p.4.4.4 kv=12.47"),
    ],
)
def test_shunts_match_opendss(kind, options, definition):
    net = two_buses()
    getattr(net, f"add_{kind}")("s", "p", 600, **options)
    assert_same_admittance(net, f"{kind}.s kvar=600 {definition}")


def test_only_closed_steps_of_a_capacitor_count():
    net = two_buses()
    net.add_capacitor("s", "p", 900, steps=3, steps_closed=2)
    assert_same_admittance(
        net, "capacitor.s bus1=p kv=12.47 numsteps=3 kvar=[300 300 300] states=[1 1 0]"
    )


@pytest.mark.parametrize(
    "add",
    [
        lambda net: net.add_line("l", "p", "q", 1 + 2j, z0_ohm=3 + 7j, c_nf=900, c0_nf=400),
        lambda net: net.add_capacitor("c", "p", 600, connection="delta"),
        lambda net: net.add_reactor("r", "q", 600, kv=13.2),
        lambda net: net.add_transformer(
            "t",
            [Winding("p", 13.2, "delta"), Winding("q", 12.47, tap_position=3)],
            kva=500,
            x_percent=6,
            r_percent=1,
            no_load_loss_percent=0.5,
        ),
    ],
    ids=["line", "capacitor", "reactor", "transformer"],
)
def test_a_balanced_element_is_the_positive_sequence_of_the_full_one(add):
    full, balanced = two_buses(frequency_hz=50), two_buses(frequency_hz=50, balanced=True)
    add(full)
    add(balanced)
    y, expected = ours(full)[0], ours(balanced)[0]
    sequence = np.kron(np.eye(len(expected)), np.exp(-2j * np.pi / 3 * np.arange(3))).T
    np.testing.assert_allclose(sequence.conj().T @ y @ sequence / 3, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "labels", "kva"),
    [
        ({"p_kw": 90, "q_kvar": 30}, ["a", "b", "c"], [30 + 10j] * 3),
        ({"p_kw": [1, 2, 3], "q_kvar": 3}, ["a", "b", "c"], [1 + 1j, 2 + 1j, 3 + 1j]),
        ({"p_kw": [1, 2, 3], "connection": "Delta"}, ["ab", "bc", "ca"], [1, 2, 3]),
        ({"p_kw": 8, "connection": "delta", "phases": "CB"}, ["cb"], [8]),
        ({"p_kw": 8, "phases": "cb"}, ["c", "b"], [4, 4]),
        ({"phases": "b"}, ["b"], [0]),
    ],
)
@pytest.mark.parametrize(("kind", "sign"), [("load", 1), ("generator", -1)])
def test_power_is_shared_among_phases(options, labels, kva, kind, sign):
    net = two_buses()
    getattr(net, f"add_{kind}")("x", "p", **options)
    assert net._inner.circuit.load_labels.tolist() == labels
    np.testing.assert_allclose(net._inner.circuit.load_phases.power * 3000, sign * np.array(kva))


def test_one_source_angle_is_phase_a_s():
    net = two_buses()
    net.add_source("s", "p", 1.02, 10, phases="cb")
    expected = 1.02 * np.exp(1j * np.deg2rad([130, -110]))
    np.testing.assert_allclose(net._inner.circuit.load_phases.source_voltage, expected)


def test_an_open_switch_feeds_nothing_until_it_is_closed():
    net = two_buses()
    net.add_source("s", "p")
    net.add_switch("tie", "p", "q", closed=False)
    assert net._inner.circuit.live[:6].tolist() == [True] * 3 + [False] * 3
    net.set_closed("line.tie", True)
    assert net._inner.circuit.live.all()


def test_names_get_their_class_and_keep_their_case():
    net = Network()
    net.add_bus(np.int64(7), 12.47)
    net.add_bus("007", 12.47)
    net.add_switch(1, 7, "007")
    net.add_load("Load.Mill", "7")
    net.add_source(" Grid ", 7)
    assert net.bus_names == ["7", "007"]
    assert net.element_names == ["line.1", "Load.Mill", "vsource.Grid"]


def regulated():
    net = two_buses()
    windings = [Winding("p", 12.47), Winding("q", 12.47)]
    net.add_transformer("t", windings, kva=5000, x_percent=1)
    return net


def test_a_regulator_reads_its_rated_voltage_as_120_volts():
    net = regulated()
    net.add_regulator("r", "t", phase="c")
    regulator = net._model.find("regcontrol.r")
    assert regulator.coil == 3
    assert regulator.pt_ratio == pytest.approx(12470 / 3**0.5 / 120)
    assert regulator.ct_primary_a == pytest.approx(5000 / 12.47 / 3**0.5)


@pytest.mark.parametrize(
    ("method", "arguments", "options", "message"),
    [
        ("bus", ("P", 1), {}, "bus P is defined twice"),
        ("bus", ("x", -1), {}, "bus x: kv must be positive"),
        ("bus", ("x", "12.47"), {}, "bus x: kv must be real numbers"),
        ("bus", (None, 1), {}, "a name is text or a whole number"),
        ("line", ("x", "p", "r", 1j), {}, "line.x: the network has no bus r"),
        ("line", ("x", "p", "P", 1j), {}, "line.x: both ends"),
        ("line", ("x", "p", "q", np.nan), {}, "line.x: z_ohm must be finite"),
        ("line", ("x", "p", "q", None), {}, "line.x: z_ohm must be numbers"),
        ("line", ("x", "p", "q", [[1], [1, 2]]), {}, "line.x: z_ohm has rows of different"),
        ("line", ("x", "p", "q", Z[:2, :2]), {}, "line.x: z_ohm has size 2 by 2"),
        ("line", ("x", "p", "q", np.tril(Z)), {}, "line.x: z_ohm is not symmetric"),
        ("line", ("x", "p", "q", Z), {"z0_ohm": 1}, "line.x: with z0_ohm"),
        ("line", ("x", "p", "q", 1j), {"z0_ohm": 1, "phases": "an"}, "line.x: sequence values"),
        ("line", ("x", "p", "q", 1j), {"c_nf": 1j}, "line.x: c_nf must be real"),
        ("line", ("x", "p", "q", 1j), {"phases": "aa"}, "line.x: phases 'aa'"),
        ("line", ("x", "p", "q", 1j), {"phases": "rst"}, "line.x: 'rst' is not a list of phases"),
        ("line", ("x", "p", "q", 1j), {"phases": 3}, "line.x: phases must be text"),
        ("line", ("x", "p", "q", 1j), {"to_phases": "a"}, "line.x: its two ends"),
        ("line", ("x", "p", "q", 1j), {"rating_a": 0}, "line.x: rating_a must be positive"),
        ("switch", ("x", "p", "q"), {"closed": "open"}, "line.x: closed must be True or False"),
        ("capacitor", ("x", "p", -5), {}, "capacitor.x: kvar must be positive"),
        ("capacitor", ("x", "p", 5), {"steps_closed": 2}, "capacitor.x: steps_closed"),
        ("reactor", ("x", "p", 5), {"kv": 7.2}, "reactor.x: kv=7.2 does not suit bus p"),
        ("load", ("x", "p", [1, 2]), {}, "load.x: p_kw needs one number for each phase: 3"),
        ("load", ("x", "p", 1 + 1j), {}, "load.x: p_kw must be real"),
        ("load", ("x", "p"), {"model": "zip"}, "load.x: model must be one of"),
        ("load", ("x", "p"), {"phases": "na"}, "load.x: a wye needs its phases first"),
        ("load", ("x", "p"), {"phases": "a", "connection": "delta"}, "load.x: a delta needs"),
        ("generator", ("x", "p"), {"vm_pu": 0}, "generator.x: vm_pu must be positive"),
        ("generator", ("x", "p"), {"q_min_kvar": 2, "q_max_kvar": 1}, "generator.x: q_min_kvar"),
        ("source", ("x", "p", [1, 1]), {}, "vsource.x: vm_pu needs one number for each phase"),
        ("source", ("x", "p", 0), {}, "vsource.x: its voltage must be positive"),
        ("source", ("x", "p"), {"phases": "abcn"}, "vsource.x: a source drives phases"),
        ("regulator", ("x", "u"), {}, "regcontrol.x: the network has no element transformer.u"),
        ("regulator", ("x", "t"), {"winding": 3}, "regcontrol.x: winding must be"),
        ("regulator", ("x", "t"), {"phase": "ab"}, "regcontrol.x: the winding has no coil"),
    ],
)
def test_a_wrong_argument_is_named_and_changes_nothing(method, arguments, options, message):
    net = regulated()
    with pytest.raises(InputError) as caught:
        getattr(net, f"add_{method}")(*arguments, **options)
    assert str(caught.value).startswith(message)
    assert net == regulated()


def test_compensation_on_a_reversed_winding_is_refused():
    net = two_buses()
    windings = [Winding("p", 12.47), Winding("q", 12.47, shift_deg=180)]
    net.add_transformer("t", windings, kva=5000, x_percent=1)
    with pytest.raises(InputError, match="reversed polarity"):
        net.add_regulator("r", "t", winding=1, compensation_v=3 + 9j)


def test_a_balanced_network_takes_no_phases():
    with pytest.raises(InputError, match=r"load\.x: a balanced network"):
        two_buses(balanced=True).add_load("x", "p", 1, phases="a")
