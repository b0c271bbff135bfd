"""`loading_percent` against OpenDSS's `export capacity` and `export overloads`."""

import numpy as np
import pandas as pd
import pytest
from opendssdirect import dss

import gridlens as gl
from tests.peers import opendss as peer

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")

HEAD = """
new circuit.c basekv=12.47 bus1=a
new load.b bus1=b kv=12.47 kw=2000
new wiredata.w gmr=0.03 diam=0.7 rac=0.3 runits=mi gmrunits=ft radunits=in normamps=530
new linespacing.s nconds=3 nphases=3 x=[-1 0 1] h=[9 9 9] units=m
"""
CABLE = "gmrac=0.2 diam=0.57 rac=0.41 runits=mi gmrunits=in radunits=in"
CABLE += " epsr=2.3 inslayer=0.22 diains=1.06 diacable=1.29"
TO_B = "bus1=a bus2=b"


def export(name, folder):
    dss(f'export {name} "{folder / name}.csv"')
    table = pd.read_csv(f"{folder / name}.csv", usecols=range(3), skipinitialspace=True)
    return table.set_axis(table.iloc[:, 0].str.strip().str.lower())


def both(master, folder):
    """Our rows, OpenDSS's percent of each normal rating, and the elements it finds overloaded."""
    script = folder / "settled.dss"
    script.write_text(
        f'clear\nset defaultbasefrequency=60\nredirect "{master}"\n'
        "set mode=snap maxiterations=500 maxcontroliter=200\nsolve\n"
        "set controlmode=off tolerance=1e-9\n"
    )
    peer.solve(script)
    branches = gl.power_flow(gl.read_network(script)).branches
    return branches, export("capacity", folder)["%normal"], set(export("overloads", folder).index)


def of_text(text, folder):
    (folder / "master.dss").write_text(f"{text}\ncalcvoltagebases\n")
    return both(folder / "master.dss", folder)


def worst(branches):
    return branches.groupby("element")["loading_percent"].max()


def overloaded(branches):
    return set(branches["element"][branches["loading_percent"] > 100])


def assert_same_reports(branches, capacity, overloads):
    """OpenDSS looks at terminal 1 alone, and for an overload at only the first of two phases."""
    first = branches[branches["terminal"] == 1]
    in_series = capacity[~capacity.index.str.startswith("capacitor.")]
    np.testing.assert_allclose(worst(first)[in_series.index], in_series, rtol=2e-3, atol=0.05)
    conductors = first.groupby("element")
    seen = (conductors["phase"].transform("size") != 2) | (conductors.cumcount() == 0)
    assert overloaded(first[seen]) == overloads


@pytest.mark.parametrize("name", peer.CIRCUITS)
def test_the_public_feeders(feeders, tmp_path, name):
    branches, capacity, overloads = both(feeders / name, tmp_path)
    assert_same_reports(branches, capacity, overloads)
    assert branches["loading_percent"][branches["element"].str.match("capacitor")].isna().all()
    more = overloaded(branches) - overloads
    assert len(more) == (13 if name.endswith("Master-unbal.dss") else 0)
    assert (capacity[list(more)] > 100).all()  # second legs of triplex services


def test_an_overload_on_a_secondary_counts_too(send, tmp_path):
    branches, capacity, overloads = both(send / "network/as_built.dss", tmp_path)
    assert_same_reports(branches, capacity, overloads)
    assert overloaded(branches) - overloads == {f"transformer.xfmr_{k}" for k in (4, 13, 14, 28)}


def geometry(kind, name):
    places = (
        f"cond={k} {kind}={name} x={k / 5} h={9 if kind == 'wire' else -1}" for k in (1, 2, 3)
    )
    return f"new linegeometry.g nconds=3 nphases=3 {' units=m '.join(places)} units=m\n"


@pytest.mark.parametrize(
    ("text", "amperes"),
    [
        (f"new line.x {TO_B}", 400),
        (f"new line.x {TO_B} switch=yes normamps=630", 630),
        (f"new linecode.c r1=0.1 x1=0.2 normamps=80\nnew line.x {TO_B} linecode=c", 80),
        (geometry("wire", "w") + f"new line.x {TO_B} geometry=g units=m", 530),
        (f"new line.x {TO_B} spacing=s wires=[w w w] units=m", 530),
        (
            f"new cndata.cn {CABLE} k=13 diastrand=0.064 gmrstrand=0.025 rstrand=15 normamps=260\n"
            + geometry("cncable", "cn")
            + f"new line.x {TO_B} geometry=g units=m",
            260,
        ),
        (
            f"new tsdata.ts {CABLE} diashield=1.2 tapelayer=0.005 tapelap=20 normamps=165\n"
            + geometry("tscable", "ts")
            + f"new line.x {TO_B} geometry=g units=m",
            165,
        ),
        (f"new reactor.x {TO_B} r=0.1 x=1 normamps=70", 70),
        (f"new reactor.x {TO_B} z1=[0.1 1] z2=[0.1 0.5] z0=[0.1 2] normamps=70", 70),
        (f"new reactor.x {TO_B} kvar=50 kv=0.3", 50 / 0.3 / 3**0.5),
        (f"new capacitor.x {TO_B} kvar=100 kv=0.5", 1.35 * 100 / 0.5 / 3**0.5),
        (f"new capacitor.x {TO_B} cuf=900 normamps=70", 70),
    ],
)
def test_each_source_of_normal_amps(tmp_path, text, amperes):
    branches, capacity, _ = of_text(HEAD + text, tmp_path)
    np.testing.assert_allclose(100 * branches["i_a"] / branches["loading_percent"], amperes)
    assert worst(branches).item() == pytest.approx(capacity.item(), abs=0.05)


@pytest.mark.parametrize(
    "text",
    [
        f"new line.x {TO_B} normamps=0",
        f"new reactor.x {TO_B} r=0.1 x=1",  # OpenDSS rates it at 4.6 A,
        f"new capacitor.x {TO_B} cuf=900",  # and this at 0.001 A
        *(
            f"new line.feed {TO_B}\nnew {shunt}"
            for shunt in (
                "reactor.x bus1=b kvar=300 kv=12.47",
                "reactor.x bus1=b bus2=star.4.4.4 kvar=300 kv=12.47",
                "reactor.x bus1=b z1=[100 900] z2=[100 500] z0=[100 800] normamps=5",
                "capacitor.x bus1=b kvar=300 kv=12.47",
                "capacitor.x bus1=b bus2=star.4.4.4 kvar=300 kv=12.47",
            )
        ),
    ],
)
def test_shunts_and_unrated_branches_have_no_loading(tmp_path, text):
    branches = of_text(HEAD + text, tmp_path)[0].query("element.str.endswith('.x')")
    assert branches["i_a"].min() > 1
    assert branches["loading_percent"].isna().all()


@pytest.mark.parametrize(
    ("transformer", "loads", "percent"),
    [
        (
            "buses=[a b] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500] normhkva=400",
            ["bus1=b kv=0.48 kw=300"],
            [75, 75],
        ),
        (
            "windings=3 buses=[a b c] conns=[wye wye delta] kvs=[12.47 4.16 0.48]"
            " kvas=[1000 800 200]",
            ["bus1=b kv=4.16 kw=440", "bus1=c kv=0.48 kw=330 conn=delta"],
            [70, 50, 150],
        ),
        (
            "phases=1 windings=3 buses=[a.1 b.1.0 b.0.2] kvs=[7.2 0.12 0.12] kvas=[50 25 25]",
            ["bus1=b.1 phases=1 kv=0.12 kw=33", "bus1=b.2 phases=1 kv=0.12 kw=11"],
            [80, 120, 40],
        ),
        (
            "phases=2 buses=[a.1.2.3 b.1.2.3] conns=[delta delta] kvs=[12.47 0.48] kvas=[200 200]",
            [f"bus1=b.{pair} phases=1 conn=delta kv=0.48 kw=99" for pair in ("1.2", "2.3")],
            [90, 90],
        ),
    ],
)
def test_each_winding_has_its_share_of_normhkva(tmp_path, transformer, loads, percent):
    text = "new circuit.c basekv=12.47 bus1=a\n"
    text += f"new transformer.x {transformer} xhl=0.1 xht=0.1 xlt=0.1 %loadloss=0.01\n"
    text += "\n".join(f"new load.l{k} {load} pf=1" for k, load in enumerate(loads))
    branches, capacity, _ = of_text(text, tmp_path)
    loading = branches["loading_percent"].groupby(branches["terminal"])
    np.testing.assert_allclose([loading.min(), loading.max()], [percent] * 2, rtol=5e-3)
    assert loading.max()[1] == pytest.approx(capacity.item(), rel=5e-3)


def test_an_autotransformers_kva_is_what_passes_through_it(tmp_path):
    """OpenDSS takes it as the series winding's own, so that its loading is lower."""
    branches, capacity, _ = of_text(
        "new circuit.c basekv=115 bus1=a mvasc3=1e6 mvasc1=1e6\n"
        "new autotrans.x buses=[a b] kvs=[115 69] kvas=[30000 30000] xhx=0.1 %loadloss=0.01\n"
        "new load.b bus1=b kv=69 kw=26400 pf=1",
        tmp_path,
    )
    np.testing.assert_allclose(branches["loading_percent"], 80, rtol=1e-3)
    assert capacity.item() == pytest.approx(80 * (115 - 69) / 115, rel=1e-3)
