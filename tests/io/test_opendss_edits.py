"""A script of edits, run by the engine after the circuit's own, gives the corrected network."""

from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pytest

import gridlens as gl
from gridlens._analysis.calibration.changes import changes, opendss_edits
from gridlens._io.formats.opendss import read_opendss
from gridlens._network import elements as el
from gridlens._network.edits import lengthened, rephased, with_ratio
from gridlens._network.network import model_of, network_of
from tests.peers import opendss as peer

CIRCUIT = """
clear
set defaultbasefrequency=60
new circuit.edits basekv=12.47 bus1=grid
new reactor.supply bus1=grid bus2=head r=0.1 x=0.5 rp=900 basefreq=50
new linecode.Trunk nphases=3 r1=0.2 x1=0.4 r0=0.6 x0=1.2 c1=9 c0=4 units=km
new linecode.spur nphases=1 rmatrix=[0.9] xmatrix=[0.5] cmatrix=[8] units=mi
new wiredata.W rac=0.3 gmrac=0.01 radius=0.02 runits=km gmrunits=ft radunits=ft normamps=200
new cndata.cn rac=0.3 gmrac=0.2 radius=0.3 runits=km gmrunits=in radunits=in k=13 diastrand=0.06
~ gmrstrand=0.025 rstrand=9 inslayer=0.2 diains=1.06 diacable=1.3 normamps=150
new linespacing.pole nconds=2 nphases=1 x=[0 1] h=[30 25] units=ft
new linespacing.duct nconds=1 nphases=1 x=[0] h=[-4] units=ft
new linegeometry.Arm nconds=2 nphases=2 cond=1 wire=w x=0 h=30 units=ft cond=2 wire=w x=1 h=25
new line.trunk bus1=head bus2=m linecode=trunk length=2500 units=ft
new line.spur bus1=m.1 bus2=spur.1 linecode=spur length=800 units=m
new line.backwards bus1=back.2 bus2=m.2 linecode=spur length=0.4
new line.own bus1=m.3 bus2=own.3 linecode=spur length=2 units=km rmatrix=[0.7]
new line.sequence bus1=m bus2=sequence r1=0.3 x1=0.3 length=300 units=m
new line.arm bus1=m.1.4 bus2=arm.1.4 geometry=arm length=900 units=m normamps=123
new line.pole bus1=m.2 bus2=pole.2 spacing=pole wires=[w w] length=1 units=km
new line.duct bus1=m.3 bus2=duct.3 spacing=duct cncables=[cn] length=3 units=kft
new line.spare bus1=m.3 bus2=duct.3 spacing=duct cncables=[cn] length=4 units=kft enabled=no
new line.tie bus1=m.1 bus2=spur.1 switch=yes linecode=spur
new "line.a b!c//d=é" bus1=m.1 bus2='x"y z.1' linecode=spur length=0.2
new reactor.earth phases=1 bus1=m.4 r=2 x=0
new transformer.bank buses=[m low] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300] xhl=4
new transformer.split phases=1 windings=3 buses=[m.1.4 home.1.0 home.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50] taps=[1 1.01 1.02]
new transformer.across phases=1 buses=[shed.1 m.2.3] conns=[wye delta] kvs=[0.24 12.47] kvas=[25 25]
new load.low bus1=low kv=0.48 kw=100
new load.single bus1=low.1 phases=1 kv=0.277 kw=20
new load.delta bus1=low.2.3 phases=1 conn=delta kv=0.48 kw=15
new load.neutral bus1=m.2.4 phases=1 kv=7.2 kw=30
new load.home bus1=home.1.2 phases=1 kv=0.24 kw=20
new load.shed bus1=shed.1 phases=1 kv=0.24 kw=10
new load.spur bus1=spur.1 phases=1 kv=7.2 kw=90
new load.back bus1=back.2 phases=1 kv=7.2 kw=80
new load.own bus1=own.3 phases=1 kv=7.2 kw=70
new load.arm bus1=arm.1.4 phases=1 kv=7.2 kw=60
new load.pole bus1=pole.2 phases=1 kv=7.2 kw=50
new load.duct bus1=duct.3 phases=1 kv=7.2 kw=40
new generator.roof bus1=low.3 phases=1 kv=0.277 kw=8 pf=1
new pvsystem.roof bus1=low.1 phases=1 kv=0.277 pmpp=6 kva=7
open line.tie 2
set voltagebases=[12.47 0.48 0.208 0.416]
calcvoltagebases
"""


def script(path, *commands):
    path.write_text("\n".join(commands) + "\n", "utf-8")
    return path


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    return script(tmp_path_factory.mktemp("edits") / "master.dss", CIRCUIT)


@pytest.fixture(scope="module")
def recorded(master):
    return read_opendss(master)


def edited(model, *elements):
    model = model.copy()
    for element in elements:
        model.put(element)
    return model


def terminals(element):
    """Each terminal's number, bus and phases."""
    if isinstance(element, el.Line):
        ends = [(1, element.from_nodes), (2, element.to_nodes)]
    elif isinstance(element, el.Transformer):
        ends = [(k, sum(winding.coils, ())) for k, winding in enumerate(element.windings, 1)]
    else:
        ends = [(0, sum(element.legs, ()))] if isinstance(element, el.Injection) else []
    for (number, nodes), bus in zip(ends, el.buses_of(element), strict=False):
        yield number, bus, set(nodes) & {1, 2, 3}


def randomly_edited(model, seed, share):
    rng, three_phase = np.random.default_rng(seed), set()
    for element in model.elements.values():
        three_phase |= {bus for _, bus, phases in terminals(element) if len(phases) == 3}
    model = model.copy()
    for element in list(model.elements.values()):
        if isinstance(element, el.Line) and not element.switch and rng.random() < share:
            element = lengthened(element, rng.uniform(0.7, 1.3))
        if isinstance(element, el.Transformer):
            winding = rng.integers(len(element.windings)) + 1
            element = with_ratio(element, winding, rng.uniform(0.98, 1.02))
        meeting = [(k, phases) for k, bus, phases in terminals(element) if bus in three_phase]
        if len(meeting) == 1 and len(meeting[0][1]) < 3 and rng.random() < share:
            (number, phases), turn = meeting[0], rng.integers(2)
            element = rephased(element, number, {k: (k + turn) % 3 + 1 for k in phases})
        model.put(element)
    return model


def assert_near(ours, theirs, name):
    if isinstance(ours, el.Line):  # the shunt admittance is read as a difference of large numbers
        size, noise = len(ours.z_ohm), 1e-13 / np.abs(ours.z_ohm).max()
        z, y = np.array(ours.z_ohm), np.array(ours.y_siemens or [0] * size)
        assert np.abs(z - theirs.z_ohm).max() <= 1e-10 * np.abs(z).max(), name
        assert np.allclose(y, theirs.y_siemens or 0, rtol=1e-10, atol=noise), name
        theirs = replace(theirs, z_ohm=ours.z_ohm, y_siemens=ours.y_siemens)
    if is_dataclass(ours):
        for field in fields(ours):
            assert_near(getattr(ours, field.name), getattr(theirs, field.name), (name, field.name))
    elif isinstance(ours, tuple):
        for one, other in zip(ours, theirs, strict=True):
            assert_near(one, other, name)
    else:
        assert ours == theirs or ours == pytest.approx(theirs, rel=1e-8, abs=0), name


def assert_edits_give(corrected, recorded, master, folder):
    """The edits run twice, which must do no harm."""
    edits = script(folder / "edits.dss", opendss_edits(recorded, corrected))
    both = script(folder / "both.dss", f'redirect "{master}"', *[f'redirect "{edits}"'] * 2)
    again = read_opendss(both)
    assert again.buses == corrected.buses and list(again.elements) == list(corrected.elements)
    for name, element in corrected.elements.items():
        assert_near(element, again.elements[name], name)
    theirs = peer.solve(both).set_index(["bus", "phase"])
    ours = gl.power_flow(network_of(corrected)).buses.set_index(["bus", "phase"]).loc[theirs.index]
    ours, theirs = (t.vm_pu * np.exp(1j * np.deg2rad(t.va_deg)) for t in (ours, theirs))
    assert (ours - theirs).abs().max() < 1e-6


def test_lines_have_the_cable_type_and_length_of_their_script(recorded):
    assert {x.name: (x.cable_type, x.opendss_length) for x in recorded.all_of(el.Line)} == {
        "line.trunk": ("linecode.trunk", 2500),
        "line.spur": ("linecode.spur", 800),
        "line.backwards": ("linecode.spur", 0.4),
        "line.own": ("", 2),
        "line.sequence": ("", 300),
        "line.arm": ("linegeometry.arm", 900),
        "line.pole": ("linespacing.pole [w, w]", 1),
        "line.duct": ("linespacing.duct [cn]", 3),
        "line.spare": ("linespacing.duct [cn]", 4),
        "line.tie": ("", 0.001),
        "line.a b!c//d=é": ("linecode.spur", 0.2),
        "reactor.supply": ("", None),
    }


def test_every_kind_of_element_takes_its_edits(master, tmp_path):
    frozen = peer.freeze(master, tmp_path / "frozen.dss")
    recorded = read_opendss(frozen)
    corrected = randomly_edited(recorded, 0, share=1)
    corrected.put(with_ratio(corrected.find("transformer.bank"), 2, 1.13))  # beyond its range
    corrected.put(with_ratio(corrected.find("transformer.split"), 1, 0.87))
    kinds = {"phase", "length", "length_factor", "winding_1_tap", "winding_2_tap"}
    assert set(changes(recorded, corrected)["property"]) >= kinds
    assert_edits_give(corrected, recorded, frozen, tmp_path)


@pytest.mark.parametrize(
    "name",
    [
        "feeders/13Bus/IEEE13Nodeckt.dss",
        "feeders/34Bus/ieee34Mod1.dss",
        "feeders/123Bus/IEEE123Master.dss",
        "feeders/LVTestCase/Master.dss",
        "send/network/as_built.dss",
    ],
)
def test_public_circuits_take_random_edits(name, request, tmp_path):
    folder, _, file = name.partition("/")
    frozen = peer.freeze(request.getfixturevalue(folder) / file, tmp_path / "frozen.dss")
    recorded = read_opendss(frozen)
    assert_edits_give(randomly_edited(recorded, 1, share=0.4), recorded, frozen, tmp_path)


def test_the_table_lists_each_change_in_the_records_own_terms(recorded):
    find = recorded.find
    corrected = edited(
        recorded,
        lengthened(rephased(find("line.spur"), 1, {1: 3}), 1.1),
        lengthened(find("reactor.supply"), 0.8),
        rephased(find("transformer.across"), 2, {2: 3, 3: 1}),
        with_ratio(find("transformer.split"), 3, 1.025),
        rephased(find("load.neutral"), 0, {2: 1}),
    )
    table = changes(recorded, corrected)
    assert list(table) == ["element", "property", "recorded", "corrected"]
    assert table.to_numpy().tolist() == [
        ["line.spur", "phase", "a", "c"],
        ["line.spur", "length", 800, 880],
        ["reactor.supply", "length_factor", 1, 0.8],
        ["transformer.split", "winding_3_tap", 1.02, 1.0455],
        ["transformer.across", "phase", "bc", "ca"],
        ["load.neutral", "phase", "b", "a"],
    ]


def test_right_records_give_no_rows_and_no_commands(recorded):
    assert changes(recorded, recorded.copy()).shape == (0, 4)
    assert all(line.startswith("!") for line in opendss_edits(recorded, recorded).splitlines())


def test_a_network_from_elsewhere_has_a_table_and_no_script():
    recorded = model_of(gl.read_network(Path(__file__).parent / "data/balanced_v1.json"))
    corrected = edited(recorded, lengthened(with_ratio(recorded.find("branch.2"), 1, 1.01), 2))
    assert opendss_edits(recorded, corrected) is None
    assert changes(recorded, corrected).to_numpy().tolist() == [
        ["branch.2", "ratio", 0.97, 0.9797],
        ["branch.2", "length_factor", 1, 2],
    ]


@pytest.mark.parametrize("name", ["network.json", "tables"])
def test_a_saved_network_gives_the_same_script(recorded, name, tmp_path):
    gl.write_network(network_of(recorded), tmp_path / name)
    again = model_of(gl.read_network(tmp_path / name))
    scripts = [opendss_edits(each, randomly_edited(each, 2, share=1)) for each in (recorded, again)]
    assert scripts[0] == scripts[1] and "length=" in scripts[0]


@pytest.mark.parametrize("name", ["line.a\nclear", "line.a\rclear", "line.\"')]} enabled=no"])
def test_a_name_that_cannot_be_quoted_is_left_to_the_user(recorded, name):
    line = replace(recorded.find("line.spur"), name=name)
    recorded = edited(recorded, line)
    _, note = opendss_edits(recorded, edited(recorded, lengthened(line, 2))).splitlines()
    assert note.startswith(f"! NOT APPLIED to {name!a}")


def test_an_impedance_with_no_length_is_left_to_the_user(recorded):
    line = replace(recorded.find("line.spur"), name="capacitor.series", opendss_length=None)
    recorded = edited(recorded, line)
    _, note = opendss_edits(recorded, edited(recorded, lengthened(line, 1.5))).splitlines()
    assert note.startswith("! NOT APPLIED to 'capacitor.series'") and note.endswith("by 1.5")


def test_the_fields_of_version_2_do_not_change_a_streams_digest(recorded, tmp_path):
    """Release 0.1.0 read the same script without them, and its folders must resume."""
    bare = [replace(x, cable_type="", opendss_length=None) for x in recorded.all_of(el.Line)]
    old, new = network_of(edited(recorded, *bare)), network_of(recorded)
    meas = gl.simulate(gl.power_flow(new), gl.plans.full(new), seed=0)
    rows = np.tile(meas["value"].to_numpy(), (2, 1))
    gl.stream(gl.Estimator(old, meas), rows, tmp_path / "out", threads=1)
    assert gl.stream(gl.Estimator(new, meas), rows, tmp_path / "out", threads=1)["resumed"] == 2
