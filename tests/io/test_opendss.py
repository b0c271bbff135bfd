"""What a circuit's records hold, and what is refused."""

import pytest
from opendssdirect import dss

from gridlens import GridlensWarning, InputError
from gridlens._io.formats.opendss import read_opendss
from gridlens._network import elements as el
from tests.io.test_opendss_samples import HEAD, SAMPLES, TAIL
from tests.peers import opendss as peer

REGULATOR = "new transformer.reg buses=[m r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1\n"
HUNTING = """
new capacitor.c bus1=m kv=12.47 kvar=900
new capcontrol.c capacitor=c element=line.main type=kvar onsetting=100 offsetting=-100 deadtime=0
"""


@pytest.fixture
def read(tmp_path):
    def read(script, tail=TAIL):
        (tmp_path / "a.dss").write_text(f"{HEAD}{script}\n{tail}")
        return read_opendss(tmp_path / "a.dss")

    return read


def test_switches_and_open_conductors(read):
    model = read(SAMPLES["lines"])
    lines = {line.name: line for line in model.all_of(el.Line)}
    assert {name for name in lines if lines[name].switch} == {
        "line.switch",
        "line.tie",
        "line.controlled",
    }
    assert lines["line.switch"].z_ohm == pytest.approx([1e-7, 0, 0, 0] * 2 + [1e-7], abs=1e-22)
    assert lines["line.switch"].y_siemens == ()
    assert (lines["line.tie"].from_open, lines["line.tie"].to_open) == ((), (1, 2, 3))
    assert lines["line.controlled"].from_open == (1, 2, 3)
    assert lines["line.broken"].from_open == (2,)
    own = (2 * (0.3 + 0.6j) + (0.7 + 1.8j)) / 3
    assert lines["line.broken"].z_ohm[4] == pytest.approx(3 * own, rel=1e-13)
    assert lines["line.off"].z_ohm[4] == pytest.approx(own, rel=1e-13)
    assert lines["line.off"].rating_a == 300
    assert model.buses["gone"].base_kv == model.buses["dark"].base_kv == 12.47


def test_banks_keep_their_steps_and_ground_is_no_bus(read):
    model = read(SAMPLES["shunts"])
    closed = {shunt.name: shunt.closed for shunt in model.all_of(el.Shunt)}
    assert closed["capacitor.steps"] == (True, False, True)
    for name in ("capacitor.out", "capacitor.opened", "capacitor.switched"):
        assert closed[name] == (False,)
        assert model.find(name).steps_siemens[0][0] == pytest.approx(0.15j / 12.47**2)
    assert "reactor.elsewhere" in closed
    assert "earth" not in model.buses
    assert model.find("capacitor.floating").nodes == (1, 2, 3, 4)


def test_disabled_and_opened_injections_keep_their_rating(read):
    model = read(SAMPLES["generation"] + "open load.base 1\nset loadmult=0.5 genmult=1")
    for name, kva in {
        "generator.off": -60 - 10j,
        "pvsystem.off": -150,
        "load.base": 450 + 150j,
    }.items():
        assert not model.find(name).in_service
        assert sum(model.find(name).kva) == pytest.approx(kva)


def test_loads_solved_as_admittances(read):
    law = read("set loadmodel=admittance").find("load.base").law
    assert law == el.VoltageLaw(p_impedance=1, q_impedance=1)


def test_a_regulator_and_the_tap_it_settles_on(read, tmp_path):
    control = "new regcontrol.Up transformer=Reg winding=2 vreg=126 band=1 ptratio=60 ctprim=200"
    model = read(
        f"{REGULATOR}{control} r=2 x=3 ptphase=2 maxtapchange=1\nset maxcontroliter=2",
        TAIL + "solve",
    )
    assert model.find("regcontrol.up") == el.Regulator(
        "regcontrol.up",
        "transformer.reg",
        126,
        1,
        60,
        coil=2,
        ct_primary_a=200,
        compensation_v=2 + 3j,
    )
    low_side = model.find("transformer.reg").windings[1]
    assert low_side.rating_a == pytest.approx(1.1 * 5000 / 12.47 / 3**0.5)
    script = tmp_path / "a.dss"
    script.write_text(script.read_text().removesuffix("solve"))
    peer.solve(peer.freeze(script, tmp_path / "frozen.dss"))
    dss.Transformers.Name("reg")
    dss.Transformers.Wdg(2)
    assert low_side.tap == dss.Transformers.Tap() > 1.02


@pytest.mark.parametrize("name", ["13Bus/IEEE13Nodeckt.dss", "8500-Node/Master.dss"])
def test_a_frozen_script_reads_as_its_master(feeders, tmp_path, name):
    master = read_opendss(feeders / name)
    frozen = read_opendss(peer.freeze(feeders / name, tmp_path / "frozen.dss"))
    assert frozen.buses == master.buses
    for kind in (el.Line, el.Transformer, el.Shunt, el.Regulator):
        assert frozen.all_of(kind) == master.all_of(kind)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (HUNTING, "do not settle"),
        ("load.base.kw=1e6 vminpu=0 vlowpu=0", "does not converge"),
        (f"{REGULATOR}new regcontrol.r transformer=reg winding=2 reversible=yes", "regcontrol.r"),
        (
            "new isource.i bus1=x amps=5\nnew load.x bus1=x kv=12.47 model=2",
            "isource.i: no voltage",
        ),
        ("new autotrans.t buses=[m x] kvs=[12.47 7.2]\nopen autotrans.t 2", "common winding"),
        ("new reactor.r bus1=s bus2=m z1=[1 2] z2=[1 3] z0=[1 2]\nopen reactor.r 1", "reactor.r"),
    ],
)
def test_where_the_model_may_differ_there_is_a_warning(read, script, message):
    with pytest.warns(GridlensWarning, match=message):
        read(script)


def test_bases_follow_the_ratings_where_the_script_sets_none(read):
    stated, inferred = (read(SAMPLES["transformers"], tail).buses for tail in (TAIL, ""))
    assert list(inferred) == list(stated)
    for name, bus in stated.items():
        assert inferred[name].base_kv == pytest.approx(bus.base_kv, rel=1e-3), name


def test_bases_reach_buses_that_were_dead_or_added_later(read):
    script = """
new transformer.t buses=[m low] kvs=[12.47 0.48]
new line.open bus1=low bus2=dead switch=yes
open line.open 1
"""
    buses = read(script, TAIL + "new line.late bus1=low bus2=late").buses
    assert buses["dead"].base_kv == buses["late"].base_kv == 0.48


@pytest.mark.parametrize(
    "element",
    [
        "isource.odd bus1=m amps=nan",
        "indmach012.odd bus1=m.1 phases=1 kv=7.2 kw=100",
        "vsconverter.odd bus1=m.1.2.3.4 phases=4 ndc=1",
        "gicline.odd bus1=m bus2=x volts=100 frequency=60",
        "line.odd bus1=m bus2=x r1=0 x1=0 r0=0 x0=0",
        "autotrans.odd buses=[m x] kvs=[12.47 7.2]\nopen autotrans.odd 2 4",
        "load.odd bus1=m kv=12.47\nopen load.odd 1 2",
        "load.odd bus1=m kv=12.47 model=8 zipv=[1 -1 0 1 0 0 0]",
        "transformer.odd buses=[m x] kvs=[0 0]",
        "vsource.odd bus1=x pu=nan",
        "storage.odd bus1=x.1.2 phases=1 conn=delta kv=12.47 state=discharging controlmode=gfm",
    ],
)
def test_what_the_model_cannot_hold_is_named(read, element):
    with pytest.raises(InputError, match=rf"(?i){element.split('.')[0]}\W+odd\b") as caught:
        read(f"new {element}")
    assert caught.value.file.endswith("a.dss")


def test_a_disabled_converter_is_left_out(read):
    assert read("new isource.odd bus1=m amps=5 enabled=no") == read("")
