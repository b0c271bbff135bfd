"""Each class of element beyond the usual ones, solved and estimated against the engine."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from opendssdirect import dss

import gridlens as gl
from gridlens._io.formats.opendss.driver import snapshot
from gridlens._network import elements as el
from gridlens._network.network import model_of
from tests.io.test_opendss_samples import HEAD, solve_in_engine
from tests.peers import opendss as peer

pytestmark = pytest.mark.filterwarnings("ignore:some voltages are below half")  # a source in series

UNEVEN = "new load.uneven bus1=m.1 phases=1 kv=7.2 kw=400 pf=0.9\n"
TAIL = "\nset voltagebases=[12.47 11 7.2 4.16 0.48]\ncalcv\n"
FOUR_WIRES = """
new linecode.w nphases=4 cmatrix=[9 | -1 9 | -1 -1 9 | -1 -1 -1 9]
~ rmatrix=[.3 | .05 .3 | .05 .05 .3 | .05 .05 .05 .3] xmatrix=[.7 | .4 .7 | .4 .4 .7 | .4 .4 .4 .7]
"""


def loads(bus, kv, kw=300, conn="wye"):
    """A three-phase load, and a smaller one on a single phase."""
    one = f"{bus}.2 kv={kv / 3**0.5}" if conn == "wye" else f"{bus}.2.3 kv={kv}"
    return (
        f"new load.{bus} bus1={bus} kv={kv} kw={kw} conn={conn}\n"
        f"new load.{bus}_one phases=1 conn={conn} bus1={one} kw={kw / 5}\n"
    )


# Each script, and the warning that reading it gives.
CIRCUITS = {
    "autotransformers": (
        f"""
new autotrans.plain buses=[m a] kvs=[12.47 7.2] kvas=[2000 2000] xhx=5 %imag=0.5 %noloadloss=0.2
{loads("a", 7.2)}
new autotrans.tapped buses=[m b] kvs=[12.47 11] taps=[1.05 0.975] xhx=2 basefreq=50 xrconst=yes
{loads("b", 11)}
new autotrans.tertiary windings=3 buses=[m c t] conns=[s w d] kvs=[12.47 7.2 4.16]
~ kvas=[3000 3000 800] xhx=6 xht=12 xxt=8 taps=[1 1.025 0.95]
{loads("c", 7.2)}{loads("t", 4.16, 100, "delta")}
new autotrans.buried windings=3 buses=[m d u] conns=[s w d] kvs=[12.47 7.2 4.16] xhx=6 xht=12 xxt=8
{loads("d", 7.2)}
new autotrans.wyes windings=3 buses=[m e v] conns=[s w w] kvs=[12.47 7.2 0.48] xhx=6 xht=12 xxt=8
{loads("e", 7.2)}{loads("v", 0.48, 50)}
new autotrans.off buses=[m a] kvs=[12.47 7.2] enabled=no
""",
        None,
    ),
    "autotransformer_connections": (
        f"""
new autotrans.earthed buses=[m a.1.2.3.4] kvs=[12.47 7.2] xhx=5
new reactor.earth phases=1 bus1=a.4 r=8 x=2
{loads("a", 7.2)}
new autotrans.single phases=1 buses=[m.3 b.3] kvs=[7.2 2.4] xhx=3
new load.b phases=1 bus1=b.3 kv=2.4 kw=80
new autotrans.two phases=2 buses=[m.1.2 c.1.2] kvs=[12.47 7.2] xhx=3
new load.c phases=1 bus1=c.1 kv=4.16 kw=80
new autotrans.isolated buses=[m d] conns=[d w] kvs=[12.47 4.16] xhx=1
{loads("d", 4.16, 100)}
new transformer.down buses=[m e] kvs=[12.47 7.2] kvas=[3000 3000]
new autotrans.up buses=[f e] kvs=[11 7.2] xhx=4
{loads("f", 11)}
new autotrans.opened buses=[m e] kvs=[12.47 7.2] xhx=9
open autotrans.opened 1 2
""",
        None,
    ),
    "regulated_autotransformer": (
        f"""
new autotrans.t buses=[m a] kvs=[12.47 7.2] kvas=[2000 2000] xhx=5
new regcontrol.r transformer=t winding=2 vreg=124 band=1 ptratio=34.64
{loads("a", 7.2, 900)}
""",
        "regcontrol.r: an autotransformer's tap stays",
    ),
    "currents": (
        f"""
new line.on bus1=m bus2=a linecode=c length=3 units=km
{loads("a", 12.47)}
new isource.plain bus1=a amps=20 angle=-15
new isource.reverse bus1=a amps=3 angle=40 sequence=negative
new isource.single bus1=a.2 phases=1 amps=6 angle=-110
new isource.across bus1=a.1 bus2=a.3 phases=1 amps=5
new isource.between bus1=a bus2=m amps=8 angle=70
new isource.harmonic bus1=a amps=50 frequency=300
new vccs.three bus1=a phases=3 prated=300000 vrated=12470 ppct=80
new vccs.one bus1=a.3 phases=1 prated=50000 vrated=7200
new vccs.opened bus1=a phases=3 prated=300000 vrated=12470
open vccs.opened 1
new indmach012.delta bus1=a kv=12.47 kw=300 kva=400
new indmach012.wye bus1=m kv=12.47 kw=-200 kva=300 conn=wye slip=-0.007
new indmach012.opened bus1=a kv=12.47 kw=300 kva=400
open indmach012.opened 1
""",
        None,
    ),
    "negative_sequence": (
        f"""
edit vsource.source z1=[0.1 0.4] z2=[0.3 0.9] z0=[0.3 1.2]
new reactor.series bus1=m bus2=a z1=[1 3] z2=[2 5] z0=[3 8]
{loads("a", 12.47)}
new reactor.shunt bus1=a z1=[900 400] z2=[30 120] z0=[500 900]
new reactor.star bus1=m bus2=m.4.4.4 z1=[900 400] z2=[30 120] z0=[500 900]
new reactor.earth phases=1 bus1=m.4 r=5 x=0
new reactor.off bus1=s bus2=a z1=[4 9] z2=[6 12] z0=[3 8] enabled=no
new vsource.second bus1=a basekv=12.47 angle=-1 z1=[5 20] z0=[9 30]
open vsource.second 1 2
""",
        None,
    ),
    "geomagnetic": (
        f"""
new gicline.l bus1=m bus2=a r=2 x=1 volts=100
{loads("a", 12.47)}
new gictransformer.gsu bush=a type=gsu r1=2000
new gictransformer.yy bush=a busx=m type=yy r1=3000 r2=5000
new gictransformer.auto bush=m busx=b type=auto r1=100 r2=4000
""",
        None,
    ),
    "sources_off_ground": (
        f"""{FOUR_WIRES}
new vsource.star bus1=a bus2=a.4.4.4 basekv=4.16 pu=1.01 angle=20 z1=[0.1 0.4] z0=[0.2 0.9]
new reactor.earth phases=1 bus1=a.4 r=2 x=0
new line.w bus1=a.1.2.3.4 bus2=b.1.2.3.4 linecode=w
new load.wye phases=1 bus1=b.1.4 kv=2.4 kw=100
{loads("b", 4.16, 100)}
new vsource.across phases=1 bus1=c.1 bus2=c.2 basekv=4.16 z1=[0.1 0.4] z0=[0.1 0.4]
new capacitor.c phases=2 bus1=c.1.2 kv=4.16 kvar=50
new load.c phases=1 bus1=c.1.2 kv=4.16 kw=100
""",
        None,
    ),
    "source_in_series": (
        f"""
new vsource.boost bus1=a bus2=m basekv=0.3 angle=30 z1=[0.1 0.4] z0=[0.2 0.9]
{loads("a", 12.47)}
""",
        "vsource.boost: a flat start lacks",
    ),
    "harmonic_source": (
        "new vsource.fifth bus1=m basekv=1 frequency=300 z1=[300 200] z0=[500 400]",
        "vsource.fifth: a source at another frequency",
    ),
    "grid_forming": (
        f"""
new storage.island bus1=a kv=4.16 kva=800 kwrated=800 kwhrated=900 state=discharging controlmode=gfm
new line.a bus1=a bus2=b linecode=c length=1 units=km
{loads("b", 4.16)}
new pvsystem.island bus1=c kv=0.48 kva=800 pmpp=800 conn=delta controlmode=gfm
{loads("c", 0.48)}
new storage.tied bus1=m kv=12.47 kva=800 kwrated=800 kwhrated=900 state=discharging controlmode=gfm
new storage.idle bus1=m kv=12.47 kva=800 kwrated=800 kwhrated=900 state=idling controlmode=gfm
""",
        None,
    ),
    "upfc": (
        """
new xycurve.loss npts=3 xarray=[0.9 1 1.1] yarray=[1.0143 1.008 1.0143]
new transformer.t phases=1 buses=[m.1 a.1] kvs=[7.2 0.277] kvas=[50 50] xhl=2
new upfc.u phases=1 bus1=a.1 bus2=b.1 refkv=0.282 mode=1 losscurve=loss
~ tol1=0.001 xs=0.02 vhlimit=330
new upfccontrol.c
new load.b phases=1 bus1=b.1 kv=0.277 kw=20
""",
        "upfc.u: a UPFC draws the snapshot's power",
    ),
    "rneut": (
        f"""{FOUR_WIRES}
new line.w bus1=m.1.2.3.0 bus2=a.1.2.3.4 linecode=w
new load.wye phases=1 bus1=a.1.4 kv=7.2 kw=300 rneut=5 xneut=1
""",
        "load.wye: rneut and xneut have no effect",
    ),
    "rneut_of_admittances": (
        f"""{FOUR_WIRES}
new line.w bus1=m.1.2.3.0 bus2=a.1.2.3.4 linecode=w
new load.wye phases=1 bus1=a.1.4 kv=7.2 kw=300 rneut=2 xneut=1
set loadmodel=admittance
""",
        None,
    ),
    "loads_beyond_their_laws": (
        """
new load.six bus1=m kv=13.8 model=6 kw=200
new load.seven bus1=m kv=13.8 model=7 kw=200 vlowpu=0.94 conn=delta
new load.eight bus1=m kv=13.3 model=8 kw=200 zipv=[.2 .3 .5 .5 .3 .2 0.94] vminpu=0.7
""",
        "load.six, load.seven.* load.eight: gridlens cannot follow",
    ),
    "wire_on_ground_at_both_ends": (
        f"{FOUR_WIRES}new line.w bus1=m.1.2.3.0 bus2=a.1.2.3.0 linecode=w\n{loads('a', 12.47)}",
        None,
    ),
    "open_on_ground": (
        f"""{FOUR_WIRES}
new line.w bus1=m.1.2.3.0 bus2=a.1.2.3.0 linecode=w
{loads("a", 12.47)}
new line.tie bus1=s.1.2.3.0 bus2=a.1.2.3.0 linecode=w
open line.tie 2
new transformer.t buses=[m b] conns=[wye delta] kvs=[12.47 4.16]
open transformer.t 1 4
{loads("b", 4.16, conn="delta")}
""",
        "line.tie.* transformer.t: an open conductor",
    ),
}


@pytest.fixture(scope="module", params=CIRCUITS)
def solved(request, tmp_path_factory):
    """The network, and the engine's voltages. The engine's global context keeps the circuit."""
    folder, (script, warning) = tmp_path_factory.mktemp("circuit"), CIRCUITS[request.param]
    (folder / "a.dss").write_text(HEAD + UNEVEN + script + TAIL)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        network = gl.read_network(folder / "a.dss")
    assert len(caught) == bool(warning), [str(each.message) for each in caught]
    assert not warning or re.search(warning, str(caught[0].message))
    truth = solve_in_engine(folder / "a.dss", folder)
    # The engine's own bases are wrong behind an inverter, and arbitrary with a GICTransformer.
    base_kv = [model_of(network).buses[bus].base_kv for bus in truth.bus]
    truth["vm_pu"] = np.array(dss.Circuit.AllBusVMag()) * 3**0.5 / 1e3 / base_kv
    assert truth.groupby("bus").vm_pu.max().between(0.8, 1.1).all()  # so each base is its level
    return network, truth


def assert_same_voltages(result, truth):
    theirs = truth.set_index(["bus", "phase"])
    ours = result.buses.set_index(["bus", "phase"]).loc[theirs.index]
    ours, theirs = (t.vm_pu * np.exp(1j * np.deg2rad(t.va_deg)) for t in (ours, theirs))
    error = (ours - theirs).abs()
    assert (error < 1e-6).all(), error.nlargest(5)


def test_a_power_flow_is_the_engines(solved):
    network, truth = solved
    assert_same_voltages(gl.power_flow(network), truth)


def engine_flows(network):
    """P and Q on each phase of each terminal of every branch, as the engine reports them."""
    rows, element = [], dss.CktElement
    plan = gl.plans.full(network)
    sites = plan[(plan.kind == "p_kw") & plan.terminal.notna()]
    for name, terminal, phase in zip(sites.element, sites.terminal, sites.phase, strict=True):
        dss.Circuit.SetActiveElement(name)
        if terminal <= element.NumTerminals():
            own = slice(
                (terminal - 1) * element.NumConductors(), terminal * element.NumConductors()
            )
            kva = np.array(element.Powers()).view(complex)[own]
            labels = [peer.label(node) for node in element.NodeOrder()[own]]
            rows += peer.power_rows(name, terminal, phase, kva[labels.index(phase)], 0.01)
    return rows


def test_an_estimate_from_the_engines_flows_has_its_voltages(solved):
    """Voltages are read only at sources, and loads only where they are on a neutral."""
    network, truth = solved
    rows = engine_flows(network)
    for name in set(network.element_names) & {"load.wye"}:
        dss.Circuit.SetActiveElement(name)
        rows += peer.load_rows(name, 0.01)
    model = model_of(network)
    held = [model.find(source.name.removesuffix("_emf")) for source in model.all_of(el.Source)]
    buses = {bus for element in held for bus in el.buses_of(element)}
    for node in truth[truth.bus.isin(buses) & (truth.vm_pu > 0.3)].itertuples():
        at = (f"bus.{node.bus}", None, node.phase)
        rows += [("vm_pu", *at, node.vm_pu, 0.001), ("va_deg", *at, node.va_deg, 0.05)]
    table = pd.DataFrame(rows, columns=peer.COLUMNS).astype({"terminal": "Int64"})
    result = gl.estimate(network, table)
    assert_same_voltages(result, truth)
    assert result.objective < 1e-3


def test_it_is_written_and_read_back_whole(solved, tmp_path):
    network, _ = solved
    for name in ("net.json", "tables"):
        gl.write_network(network, tmp_path / name)
        assert gl.read_network(tmp_path / name) == network


def read(folder, script):
    (folder / "a.dss").write_text(script)
    return gl.read_network(folder / "a.dss")


def test_an_autotransformer_has_its_ratings_and_gives_its_buses_their_bases(tmp_path):
    script = """
new autotrans.t windings=3 buses=[m a b] conns=[s w d] kvs=[12.47 7.2 4.16] kvas=[900 900 300]
new autotrans.one phases=1 buses=[m.2 c.2] kvs=[7.2 2.4]
"""
    model = model_of(read(tmp_path, HEAD + script))
    assert [model.buses[bus].base_kv for bus in "abc"] == [7.2, 4.16, 4.16]
    terminals = model.find("autotrans.t").terminals
    assert [(each.bus, each.nodes) for each in terminals] == [(bus, (1, 2, 3)) for bus in "mab"]
    amperes = 1.1 * np.array([900 / 12.47, 900 / 7.2, 300 / 4.16]) / 3**0.5
    assert [each.rating_a for each in terminals] == pytest.approx(amperes)


def test_a_current_source_keeps_its_amperes_at_another_voltage(tmp_path):
    network = read(tmp_path, f"{HEAD}{UNEVEN}new isource.i bus1=m amps=20{TAIL}")
    network.set_closed("load.uneven", False)
    result = gl.power_flow(network)
    own = result.loads[result.loads.element == "isource.i"]
    kv = result.buses.vm_pu[result.buses.bus == "m"].to_numpy() * 12.47 / 3**0.5
    np.testing.assert_allclose(np.hypot(own.p_kw, own.q_kvar) / kv, 20)


def test_wires_that_only_capacitance_feeds_are_dead(tmp_path):
    script = """
new line.spur phases=1 bus1=m.1 bus2=tap.1
new line.wires bus1=tap bus2=end linecode=c length=2 units=km
new load.farm phases=1 bus1=end.1 kv=7.2 kw=200
"""
    buses = gl.power_flow(read(tmp_path, HEAD + script + TAIL)).buses
    ours, theirs = (
        t[t.bus == "end"] for t in (buses, solve_in_engine(tmp_path / "a.dss", tmp_path))
    )
    assert list(ours.energized) == [True, False, False]
    assert (theirs.vm_pu[1:] > 0.2).all()
    assert ours.vm_pu.iloc[0] == pytest.approx(theirs.vm_pu.iloc[0], abs=1e-5)


def test_the_manual_and_the_reader_list_every_class_of_the_engine():
    manual = (Path(__file__).parents[2] / "docs/guides/opendss.md").read_text("utf-8")
    table = manual.partition("| class |")[2].partition("\n\n")[0].lower()
    cells = [row.split("|")[1] for row in table.splitlines()[2:]]
    theirs = sorted(map(str.lower, dss.Basic.Classes()))
    assert sorted(name.strip() for cell in cells for name in cell.split(",")) == theirs
    assert sorted((*snapshot._LISTED, *snapshot._WITHOUT_CURRENT, "vsconverter")) == theirs


def test_a_class_of_a_later_engine_is_refused_by_name(monkeypatch):
    dss(f"{HEAD}new monitor.new element=line.main")
    known = tuple(kind for kind in snapshot._WITHOUT_CURRENT if kind != "monitor")
    monkeypatch.setattr(snapshot, "_WITHOUT_CURRENT", known)
    assert snapshot.describe()["refused"][0] == ["monitor.new"]
