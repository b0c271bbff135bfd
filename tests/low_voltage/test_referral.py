import numpy as np
import pandas as pd
import pytest
from opendssdirect import dss

import gridlens as gl
from tests.simulation.networks import two_buses

PLATE = {"element": "load.t", "kva": 150, "r_percent": 1.6, "x_percent": 4.2}
PLATE |= {"no_load_kw": 0.6, "magnetizing_percent": 1.5}
THREE = {"primary_kv": 13.2, "secondary_v": 400}
DYN1, DYN11 = ({"connection": "delta_wye", "clock": clock, **THREE} for clock in (1, 11))
STAR = "phases=3 buses=[m lv] kvs=[13.2 0.4] conns="
# The nameplate, the same unit in OpenDSS, and the phases of the load that stands for it.
UNITS = {
    "wye-wye": ({"connection": "wye-wye", **THREE}, STAR + "[wye wye]", "abc", "wye"),
    "dyn1": (DYN1, STAR + "[delta wye]", "abc", "delta"),
    "dyn11": (DYN11, STAR + "[delta wye] leadlag=lead", "abc", "delta"),
    "dyn1 as a wye": (DYN1, STAR + "[delta wye]", "abc", "wye"),
    "dyn11 as a wye": (DYN11, STAR + "[delta wye] leadlag=lead", "abc", "wye"),
    "to ground": (
        {"connection": "single_phase", "primary_kv": 7.62, "secondary_v": 240},
        "phases=1 buses=[m.2 lv.1] kvs=[7.62 0.24]",
        "b",
        "wye",
    ),
    "between phases": (
        {"connection": "single phase", "primary_kv": 13.2, "secondary_v": 240},
        "phases=1 buses=[m.3.1 lv.1] kvs=[13.2 0.24]",
        "ca",
        "delta",
    ),
}
COLUMNS = ["kind", "element", "phase", "value", "sigma"]


def phasors(values):
    return np.array(values).view(complex)


def opendss(name):
    """The secondary's readings and the primary's true volts and kVA, with the unit modelled."""
    _, unit, phases, _ = UNITS[name]
    demands = [55 + 20j, 20 - 6j, -30 + 12j] if phases == "abc" else [120 + 45j]
    loads = "\n".join(
        f"new load.{k} phases=1 bus1=lv.{k} kv=0.23 kw={s.real} kvar={s.imag} vminpu=0.5 vmaxpu=2"
        for k, s in enumerate(demands, 1)
    )
    dss(f"""clear
        new circuit.c bus1=s basekv=13.8 r1=0 x1=1e-4 r0=0 x0=1e-4
        new line.l bus1=s bus2=m r1=3 x1=5 r0=7 x0=14 c1=0 c0=0
        new load.other phases=1 bus1=m.1.2 kv=13.8 kw=600 kvar=200 vminpu=0.5
        new transformer.t {unit} kvas=[150 150] %rs=[0.8 0.8] xhl=4.2 %noloadloss=0.4 %imag=1.5
        ~ ppm=0
        {loads}
        set tolerance=1e-12 maxiterations=200
        solve""")
    assert dss.Solution.Converged()
    dss.Circuit.SetActiveBus("lv")
    rows = []
    for phase, volts, kva in zip("abc", phasors(dss.Bus.Voltages()), demands, strict=False):
        at = ("load.t", phase if len(demands) == 3 else "")
        rows += [("vm_v", *at, abs(volts), 0.8), ("p_kw", *at, kva.real, 0.2)]
        rows.append(("q_var", *at, kva.imag * 1e3, 200))
    dss.Circuit.SetActiveElement("transformer.t")
    entering = phasors(dss.CktElement.Powers())[: dss.CktElement.NumConductors()]
    dss.Circuit.SetActiveBus("m")
    return pd.DataFrame(rows, columns=COLUMNS), phasors(dss.Bus.Voltages()), entering


def medium_voltage(name):
    plate, _, phases, connection = UNITS[name]
    net = gl.Network()
    net.add_bus("s", 13.8)
    net.add_bus("m", 13.8)
    net.add_source("grid", "s")
    net.add_line("l", "s", "m", 3 + 5j, z0_ohm=7 + 14j)
    net.add_load("other", "m", 600, 200, phases="ab", connection="delta")
    net.add_load("t", "m", 100, phases=phases, connection=connection)
    return net, pd.DataFrame([PLATE | plate])


@pytest.mark.parametrize("name", UNITS)
def test_referred_readings_are_what_opendss_has_on_the_primary(name):
    readings, volts, entering = opendss(name)
    net, plates = medium_voltage(name)
    referred = gl.refer_meters(net, readings, plates)
    for row in referred[referred["kind"] == "vm_kv"].itertuples():
        first, *second = (volts["abc".index(phase)] for phase in row.phase)
        assert row.element == "bus.m"
        assert row.value * 1e3 == pytest.approx(abs(first - sum(second)), rel=1e-7)
    kva = referred["value"][1::3].to_numpy() + 1e-3j * referred["value"][2::3].to_numpy()
    assert kva.sum() == pytest.approx(entering.sum(), abs=1e-4)

    # The powers of the load phases, as the estimator places them, must draw the same line currents.
    head = pd.DataFrame({"kind": ["p_kw", "q_kvar"], "element": "load.other", "value": [600, 200]})
    dss.Circuit.SetActiveBus("s")
    supply = phasors(dss.Bus.Voltages())
    values = [*abs(supply), *np.angle(supply, deg=True)]
    source = pd.DataFrame({"kind": np.repeat(["vm_v", "va_deg"], 3), "value": values})
    source = source.assign(element="bus.s", phase=list("abcabc"))
    result = gl.estimate(net, pd.concat([referred, head.assign(sigma=0), source.assign(sigma=0)]))
    np.testing.assert_allclose(result.voltage[3:] * 13.8e3 / 3**0.5, volts, rtol=3e-7)
    dss.Circuit.SetActiveElement("line.l")
    line = result.branches[:3]
    expected = phasors(dss.CktElement.Powers())[:3]
    np.testing.assert_allclose(line["p_kw"] + 1j * line["q_kvar"], expected, atol=1e-3)


def repeated(readings, times):
    return pd.concat([readings] * times, keys=range(times), names=["time"]).reset_index("time")


@pytest.mark.parametrize("name", ["wye-wye", "dyn11", "dyn1 as a wye", "between phases"])
def test_sigmas_are_the_scatter_of_noisy_readings(name):
    readings, (net, plates) = opendss(name)[0], medium_voltage(name)
    readings["sigma"] *= 4  # well above the allowance for zero-sequence voltage
    noisy = repeated(readings, 4000)
    noisy["value"] += noisy["sigma"] * np.random.default_rng(0).normal(size=len(noisy))
    scatter = gl.refer_meters(net, noisy, plates)["value"].to_numpy().reshape(4000, -1).std(axis=0)
    np.testing.assert_allclose(gl.refer_meters(net, readings, plates)["sigma"], scatter, rtol=0.06)


def test_a_doubtful_impedance_widens_the_sigmas():
    readings, (net, plates) = opendss("wye-wye")[0].assign(sigma=0), medium_voltage("wye-wye")
    exact = gl.refer_meters(net, readings, plates)
    doubted = gl.refer_meters(net, readings, plates.assign(z_accuracy_percent=9))
    off = gl.refer_meters(net, readings, plates.assign(r_percent=1.6 * 1.03, x_percent=4.2 * 1.03))
    assert (exact["sigma"] == 0).all()
    np.testing.assert_allclose(doubted["sigma"], abs(off["value"] - exact["value"]), rtol=0.01)


@pytest.mark.parametrize("name", ["dyn1", "dyn1 as a wye"])
@pytest.mark.parametrize("lost", range(9))
def test_a_missing_reading_stays_missing_and_widens_what_leans_on_it(name, lost):
    readings, (net, plates) = opendss(name)[0], medium_voltage(name)
    table = repeated(readings, 2).reset_index(drop=True)
    table.loc[lost, "value"] = np.nan
    referred = gl.refer_meters(net, table, plates)
    partial, whole = referred[:9], referred[9:].reset_index(drop=True)
    gone = partial["value"].isna()
    assert gone[lost]
    assert gone.sum() == (4 if "wye" in name and lost % 3 else 1)
    assert (abs(partial["value"] - whole["value"]) < 3 * partial["sigma"])[~gone].all()
    assert (partial["sigma"] > whole["sigma"]).any()
    absent = gl.refer_meters(net, readings.drop(lost), plates)
    np.testing.assert_array_equal(absent["value"], partial["value"].drop(lost))


def test_a_balanced_network_takes_totals_and_leaves_other_rows(tmp_path):
    rows = [("vm_v", "Load.D", "", 400, 1), ("p_mw", "load.d", "", 0.3, 0.001)]
    rows += [("q_kvar", "load.d", "", 400, 1), ("vm_pu", "bus.s", "", 1.01, 0.002)]
    path = tmp_path / "plates.csv"
    path.write_text(
        "Element;Connection;kVA;primary_kv;secondary_v;r_percent;x_percent\n"
        "load.d;delta_wye;500;10,5;400;3;4\n"
    )
    referred = gl.refer_meters(two_buses(), pd.DataFrame(rows, columns=COLUMNS), path)
    # Rated current at the impedance's own angle: 5% more voltage and power.
    assert list(referred["value"]) == pytest.approx([10.5 * 1.05, 0.315, 420, 1.01])
    assert list(referred["element"]) == ["bus.end", "load.d", "load.d", "bus.s"]


def test_a_total_of_three_phases_gets_the_whole_loss():
    net, plates = medium_voltage("dyn11 as a wye")
    rows = [("p_kw", "load.t", "", 150, 1), ("q_kvar", "load.t", "", 0, 1)]
    plates = plates.assign(no_load_kw=None, magnetizing_percent=0)
    referred = gl.refer_meters(net, pd.DataFrame(rows, columns=COLUMNS), plates)
    assert list(referred["value"]) == pytest.approx([150 * 1.016, 150 * 0.042])
    assert list(referred["phase"]) == ["", ""]


@pytest.mark.parametrize(
    ("plate", "reading", "message"),
    [
        ({"element": "line.l"}, {}, "row 1, column 'element': .* no load or generator 'line.l'"),
        ({"connection": "zigzag"}, {}, "expected single_phase, wye_wye, delta_wye"),
        ({"connection": "single_phase"}, {}, "has 3 of 3 phases"),
        ({"connection": "wye_wye"}, {}, "is a delta"),
        ({"clock": None}, {}, "needs its clock number"),
        ({"kva": 0}, {}, "'kva': expected a number above 0"),
        ({"x_percent": None}, {}, "'x_percent': expected a number from 0"),
        ({"no_load_kw": 600}, {}, "is it in watts"),
        ({"primary_kv": 7.62}, {}, "7.62 kV is far from the 13.8 kV"),
        ({}, {"kind": "i_a"}, "only a voltage magnitude, P or Q"),
        ({}, {"phase": "ab"}, "each to neutral"),
        ({}, {"phase": ""}, "several voltages"),
        ({}, {"phase": "a"}, "row 4.*earlier row reads the same"),
        ({}, {"kind": "p_kw", "lower": 0}, "limits cannot be referred"),
    ],
)
def test_mistakes_are_named(plate, reading, message):
    net, plates = medium_voltage("dyn1")
    with pytest.raises(gl.InputError, match=message):
        gl.refer_meters(net, opendss("dyn1")[0].assign(**reading), plates.assign(**plate))


def test_an_empty_table_of_transformers_is_refused():
    net, plates = medium_voltage("dyn1")
    with pytest.raises(gl.InputError, match="has no rows"):
        gl.refer_meters(net, opendss("dyn1")[0], plates[:0])
