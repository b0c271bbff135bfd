"""Small circuits with the features that the public feeders lack."""

import numpy as np
import pytest

import gridlens as gl
from tests.peers import opendss as peer

HEAD = """
clear
set defaultbasefrequency=60
new circuit.sample bus1=s basekv=12.47 pu=1.02 mvasc3=400 mvasc1=300
new linecode.c r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=11 c0=5 units=km normamps=300
new line.main bus1=s bus2=m linecode=c length=2 units=km
new load.base bus1=m kv=12.47 kw=900 kvar=300
"""
TAIL = "set voltagebases=[12.47 4.16 0.48 0.208]\ncalcv\n"


def _loads():
    """Every model, with limits that put it within, below, far below and above its band."""
    bands = {"in": "", "low": "vminpu=1.1 vmaxpu=1.2", "high": "vminpu=0.8 vmaxpu=0.9"}
    bands["lowest"] = "vlowpu=1.1 vminpu=1.2 vmaxpu=1.3"
    models = ["1", "2", "3", "4 cvrwatts=0.7 cvrvars=2.6", "5", "8 zipv=[.2 .3 .5 1.4 -1 .6 0]"]
    lines = [
        f"new load.{band}{model[0]} bus1=m kv=12.47 kw=50 kvar=20 model={model} {limits}"
        for band, limits in bands.items()
        for model in models
    ]
    return "\n".join(lines)


def _transformers():
    lines = []
    for k, (conns, kvs, extra) in enumerate(
        [
            ("delta wye", "12.47 4.16", "leadlag=lead %noloadloss=0.3 %imag=1.1"),
            ("delta wye", "12.47 4.16", "taps=[1.025 0.95] kvas=[500 400] %rs=[0.6 0.9]"),
            ("wye delta", "12.47 4.16", "leadlag=lead ppm=3"),
            ("wye delta", "12.47 4.16", "%imag=2 basefreq=50"),
            ("delta delta", "12.47 0.48", "basefreq=50 xrconst=yes"),
        ]
    ):
        low = kvs.split()[1]
        lines += [
            f"new transformer.t{k} buses=[m b{k}] conns=[{conns}] kvs=[{kvs}] xhl=5 {extra}",
            f"new load.t{k} bus1=b{k} kv={low} conn=delta kw=120 pf=0.9",
        ]
    return "\n".join(lines)


SAMPLES = {
    "load models": _loads()
    + """
new load.fixed_q bus1=m kv=12.47 kw=50 kvar=20 model=6
new load.fixed_x bus1=m kv=12.47 kw=50 kvar=20 model=7 vmaxpu=0.9 vminpu=0.8
new load.fixed_x_low bus1=m kv=12.47 kw=50 kvar=20 model=7 vmaxpu=1.3 vminpu=1.2
new load.zip_short bus1=m kv=12.47 kw=50 kvar=20 model=8 zipv=[.2 .3 .4 0 0 0 .6]
new load.two_wye bus1=m.3.1 phases=2 kv=12.47 kw=40 pf=-0.9
new load.open_delta bus1=m.1.2.3 phases=2 conn=delta kv=12.47 kw=40 kvar=9
new load.across bus1=m.3.2 phases=1 kv=12.47 kw=40 kvar=9
new load.closed bus1=m.2.1.3 conn=delta kv=12.47 kw=40 kvar=9 model=5
new load.vars bus1=m.1 phases=1 kv=7.2 kw=0 kvar=9
new load.nothing bus1=m.1 phases=1 kv=7.2 kw=0 kvar=0
new load.allocated bus1=m.2 phases=1 kv=7.2 xfkva=50 allocationfactor=0.7 pf=0.95
new load.billed bus1=m.3 phases=1 kv=7.2 kwh=9000 pf=0.95
new load.fixed bus1=m kv=12.47 kw=50 kvar=20 status=fixed
new load.exempt bus1=m kv=12.47 kw=50 kvar=20 status=exempt
new load.off bus1=m kv=12.47 kw=50 kvar=20 enabled=no
solve
set loadmult=0.8 year=3 %growth=4
""",
    "generation": """
new generator.pq bus1=m kv=12.47 kw=200 pf=0.95
new generator.z bus1=m kv=12.47 kw=100 kvar=30 model=2 conn=delta
new generator.fixed_q bus1=m.2 phases=1 kv=7.2 kw=30 kvar=10 model=4
new generator.fixed_x bus1=m kv=12.47 kw=30 kvar=10 model=5
new generator.limited bus1=m kv=12.47 kw=30 kvar=10 model=7
new generator.high bus1=m kv=12.47 kw=60 kvar=10 vmaxpu=0.95 conn=delta
new generator.low bus1=m kv=12.47 kw=60 kvar=10 vminpu=1.1 vmaxpu=1.2
new generator.off bus1=m kv=12.47 kw=60 kvar=10 enabled=no
new line.far bus1=m bus2=f linecode=c length=4 units=km
new generator.pv bus1=f kv=12.47 kw=500 model=3 vpu=1.02 maxkvar=900 minkvar=-900
new load.uneven bus1=f.1 phases=1 kv=7.2 kw=300 kvar=90
new pvsystem.roof bus1=f.1 phases=1 kv=7.2 pmpp=80 kva=70 irradiance=0.95 pf=0.97
new pvsystem.field bus1=f kv=12.47 pmpp=300 kva=330 irradiance=0.6 conn=delta balanced=yes
new pvsystem.off bus1=f kv=12.47 pmpp=300 kva=330 irradiance=0.5 enabled=no
new storage.out bus1=m kv=12.47 kwrated=100 kva=100 kwhrated=400 state=discharging %discharge=60
new storage.in bus1=m kv=12.47 kwrated=100 kva=100 kwhrated=400 %stored=50 state=charging
new storage.idle bus1=m kv=12.47 kwrated=100 kva=100 kwhrated=400
set genmult=0.9
""",
    "transformers": _transformers()
    + """
new transformer.up buses=[b0 h] conns=[wye delta] kvs=[4.16 12.47] xhl=4
new transformer.up_delta buses=[b0 h2] conns=[delta wye] kvs=[4.16 12.47] xhl=4
new transformer.three windings=3 buses=[m x y] conns=[wye wye delta] kvs=[12.47 4.16 0.48]
~ kvas=[900 600 300] %rs=[0.4 0.5 0.7] xhl=6 xht=9 xlt=4 %noloadloss=0.2 %imag=0.5
new load.x bus1=x.2 phases=1 kv=2.4 kw=90 pf=0.9
new transformer.earthed buses=[m e.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48]
~ wdg=2 rneut=0.2 xneut=0.1
new load.e bus1=e.1.4 phases=1 kv=0.277 kw=20 pf=0.9
new load.e_ground bus1=e.2 phases=1 kv=0.277 kw=10 pf=0.9
new transformer.solid buses=[m g.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] wdg=2 rneut=0
new transformer.two phases=2 buses=[m.1.2 v.1.2.3] conns=[wye delta] kvs=[12.47 4.16]
new transformer.centre phases=1 windings=3 buses=[m.3 c.1.0 c.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50] %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36 %noloadloss=0.2 %imag=0.5
new load.c bus1=c.1.2 phases=1 kv=0.24 kw=12 pf=0.9
new transformer.off buses=[m spare] kvs=[12.47 4.16] enabled=no
""",
    "shunts": """
new capacitor.steps bus1=m kv=12.47 numsteps=3 kvar=[100 200 300] states=[1 0 1]
new capacitor.delta bus1=m kv=12.47 kvar=150 conn=delta
new capacitor.delta_steps bus1=m kv=12.47 kvar=300 numsteps=3 conn=delta states=[0 1 1]
new capacitor.floating bus1=m bus2=m.4.4.4 kv=12.47 kvar=150
new capacitor.across bus1=m.1 bus2=m.2 phases=1 kv=12.47 kvar=50
new capacitor.filter bus1=m kv=12.47 kvar=150 r=2 xl=40
new capacitor.out bus1=m kv=12.47 kvar=150 states=[0]
new capacitor.opened bus1=m kv=12.47 kvar=150
open capacitor.opened 1
new capacitor.blown bus1=m kv=12.47 kvar=150 conn=delta
open capacitor.blown 1 2
new capacitor.off bus1=m kv=12.47 kvar=150 enabled=no
new capacitor.switched bus1=m kv=12.47 kvar=150
new capcontrol.switched capacitor=switched element=line.main type=voltage ptratio=60 on=100 off=110
new reactor.wye bus1=m kv=12.47 kvar=80 rp=90000
new reactor.delta bus1=m kv=12.47 kvar=80 conn=delta
new reactor.elsewhere bus1=m.2 bus2=earth.0 phases=1 r=500 x=2000
new reactor.series bus1=m bus2=r z1=[0.1 1.2] z0=[0.3 2]
new capacitor.series bus1=r bus2=k cuf=900
new load.k bus1=k kv=12.47 kw=400 pf=0.9
new fault.tree bus1=k.1 phases=1 r=900
""",
    "lines": """
new wiredata.w runits=mi rac=0.306 gmrunits=ft gmrac=0.0244 radunits=in diam=0.721
new linegeometry.g nconds=4 nphases=4 units=ft
~ cond=1 wire=w x=-4 h=28
~ cond=2 wire=w x=-1.5 h=28
~ cond=3 wire=w x=3 h=28
~ cond=4 wire=w x=0 h=24
new line.four bus1=m.1.2.3.0 bus2=n.1.2.3.4 geometry=g length=1 units=mi
new line.on bus1=n.1.2.3.4 bus2=o.1.2.3.4 geometry=g length=0.5 units=mi
new reactor.rod bus1=o.4 phases=1 r=25 x=0
new load.n bus1=o.1.4 phases=1 kv=7.2 kw=200 pf=0.9
new line.switch bus1=m bus2=p switch=yes r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0
new load.p bus1=p kv=12.47 kw=100 pf=0.9
new line.rolled bus1=p.1.3 bus2=q.3.1 phases=2 r1=0.2 x1=0.4 r0=0.5 x0=1 basefreq=50
new line.tie bus1=p bus2=s switch=yes
open line.tie 2
new line.broken bus1=s bus2=p linecode=c length=3 units=km
open line.broken 1 2
new line.off bus1=p bus2=gone linecode=c enabled=no
new line.controlled bus1=p bus2=dark switch=yes
new swtcontrol.controlled switchedobj=line.controlled switchedterm=1 state=open action=open
new load.dark bus1=dark kv=12.47 kw=100
""",
    "sources": """
new line.far bus1=m bus2=f linecode=c length=4 units=km
new vsource.second bus1=f basekv=12.6 pu=1 angle=-1 z1=[1 4] z0=[2 9]
new vsource.reverse bus1=r basekv=4.16 sequence=negative angle=170
new load.r bus1=r kv=4.16 kw=100
new vsource.single bus1=one.2 phases=1 basekv=2.4 angle=-120 r1=0.1 x1=0.3 r0=0.1 x0=0.3
new load.one bus1=one.2 phases=1 kv=2.4 kw=100
new vsource.ideal bus1=i basekv=0.48 model=ideal
new load.i bus1=i kv=0.48 kw=100
new vsource.off bus1=m basekv=12.47 enabled=no
""",
}


def write_sample(name, folder):
    path = folder / "sample.dss"
    path.write_text(HEAD + SAMPLES[name] + TAIL)
    return path


def solve_in_engine(master, folder):
    """Solve in the engine's global context, with the circuit's own load models."""
    script = peer.freeze(master, folder / "settled.dss")
    script.write_text(script.read_text().partition("batchedit")[0])
    # With a grid-forming inverter the engine reads memory that it has not set. After other circuits
    # in one process that is now and then NaN, and loading the script again finds other memory.
    for _ in range(5):
        if (truth := peer.solve(script))["vm_pu"].notna().all():
            break
    return truth


@pytest.mark.parametrize("name", SAMPLES)
def test_power_flow_agrees_with_the_engine(name, tmp_path):
    master = write_sample(name, tmp_path)
    theirs = solve_in_engine(master, tmp_path).set_index(["bus", "phase"])
    ours = (
        gl.power_flow(gl.read_network(master)).buses.set_index(["bus", "phase"]).loc[theirs.index]
    )
    ours, theirs = (t.vm_pu * np.exp(1j * np.deg2rad(t.va_deg)) for t in (ours, theirs))
    error = (ours - theirs).abs()
    assert (error < 1e-6).all(), error.nlargest(5)
