"""Noiseless readings against OpenDSS, PYPOWER and the estimator's own meters."""

import numpy as np
import pandas as pd
import pytest
from opendssdirect import dss

import gridlens as gl
from tests.peers import matpower, opendss
from tests.simulation.networks import village


def plan_of(*rows):
    plan = pd.DataFrame(rows, columns=["kind", "element", "terminal", "phase"])
    return plan.astype({"terminal": "Int64"}).assign(sigma=1.0)


@pytest.mark.parametrize("name", ["case14", "case89pegase"])
def test_matpower_readings_are_pypowers(name):
    theirs = matpower.exact_readings(name)
    truth = gl.power_flow(gl.read_network(matpower.path(name)))
    ours = gl.simulate(truth, theirs.drop(columns="value"), noise=False)
    np.testing.assert_allclose(ours["value"], theirs["value"], rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", ["13Bus/IEEE13Nodeckt.dss", "37Bus/ieee37.dss"])
def test_feeder_readings_are_opendsss(feeders, tmp_path, name):
    script = opendss.freeze(feeders / name, tmp_path / "frozen.dss")
    parts = [opendss.measure(opendss.solve(script), voltage_share=1, flow_share=1)]
    for element in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(element)
        wye = dss.CktElement.NodeOrder()[1:] == [0]
        if element.startswith("Line.") or (element.startswith("Load.") and wye):
            amps, degrees = dss.CktElement.CurrentsMagAng()[:2]
            at = (element, 1, opendss.label(dss.CktElement.NodeOrder()[0]))
            rows = [("i_a", *at, amps, 1), ("ia_deg", *at, degrees, 1)]
            parts += [pd.DataFrame(rows, columns=opendss.COLUMNS)] * int(amps > 1)
    theirs = pd.concat(parts, ignore_index=True)
    assert set(theirs["kind"]) == {"vm_pu", "va_deg", "p_kw", "q_kvar", "i_a", "ia_deg"}
    truth = gl.power_flow(gl.read_network(script))
    ours = gl.simulate(truth, theirs.drop(columns="value"), noise=False)
    assert np.max(np.abs(ours["value"] - theirs["value"]) / theirs["sigma"]) < 0.01


def every_kind():
    voltages = [("bus.r", None, p) for p in ("a", "ab", "ba", "ca")]
    voltages += [("bus.street", None, "n"), ("bus.street", None, "bn"), ("bus.house", None, "ab")]
    voltages += [("load.shop", None, ""), ("load.mill", None, "cb"), ("line.main", 2, "b")]
    currents = [("load.mill", None, p) for p in ("ab", "ba")] + [("bus.r", None, "c")]
    currents += [("line.street", 2, "n"), ("bus.street", None, "n"), ("load.oven", None, "")]
    currents += [("vsource.grid", None, "b"), ("capacitor.bank", None, "a")]
    currents += [("transformer.service", 3, "b"), ("generator.solar", None, "a")]
    totals = [("bus.r", None, ""), ("load.mill", None, ""), ("line.street", 2, "")]
    totals += [("load.dark", None, "a"), ("line.tie", 1, "a")]
    powers = ("p_w", "p_kw", "p_mw", "q_var", "q_kvar", "q_mvar")
    return plan_of(
        *[(kind, *at) for kind in ("vm_pu", "vm_kv", "vm_v", "va_deg") for at in voltages],
        *[(kind, *at) for kind in ("i_a", "ia_deg") for at in currents],
        *[(kind, *at) for kind in powers for at in currents + totals],
    )


def test_the_estimator_reads_every_kind_the_same_way():
    net = village()
    plan = pd.concat([gl.plans.full(net), every_kind()])
    result = gl.estimate(net, gl.simulate(gl.power_flow(net), plan, noise=False))
    table = result.measurements
    assert table["residual"].notna().all()
    assert (table["residual"].abs() < 1e-6 * (table["value"].abs() + table["sigma"])).all()


def test_an_estimate_serves_as_the_truth():
    net = village()
    result = gl.estimate(net, gl.simulate(gl.power_flow(net), gl.plans.full(net)))
    again = gl.simulate(result, result.measurements, noise=False)
    np.testing.assert_allclose(again["value"], result.measurements["estimate"], atol=1e-6)
    assert "residual" not in again


def test_a_flow_that_the_truth_does_not_determine_is_a_missing_reading():
    net = village()
    result = gl.estimate(net, gl.simulate(gl.power_flow(net), gl.plans.scada(net)))
    plan = plan_of(("p_kw", "load.farm", None, "a"), ("p_kw", "bus.r", None, "a"))
    assert gl.simulate(result, plan)["value"].isna().tolist() == [True, False]


def test_taps_and_switch_states_are_the_truths_and_get_no_noise():
    plan = plan_of(
        ("tap", "transformer.reg", None, ""),
        ("tap", "transformer.reg", 1, ""),
        ("closed", "line.spare", None, ""),
        ("closed", "line.tie", None, ""),
        ("closed", "line.tie", None, "b"),
        ("closed", "capacitor.bank", None, ""),
        ("closed", "transformer.box", None, ""),
        ("closed", "load.farm", None, ""),
    )
    net = village()
    net.set_closed("load.farm", False)
    assert gl.simulate(gl.power_flow(net), plan)["value"].tolist() == [5, 0, 1, 0, 0, 1, 1, 0]


def test_settings_carry_the_truth_to_an_estimate_on_a_stale_network():
    stale, actual = village(), village()
    actual.set_closed("line.tie", True)
    truth = gl.power_flow(actual, regulators=True)
    assert truth.taps["position"][0] != 5
    settings = plan_of(("tap", "transformer.reg", None, ""), ("closed", "line.tie", None, ""))
    readings = gl.simulate(truth, pd.concat([gl.plans.full(actual), settings]), noise=False)
    np.testing.assert_allclose(gl.estimate(stale, readings).voltage, truth.voltage, atol=1e-7)


def test_a_switch_with_one_pole_open_has_a_state_only_by_phase():
    net = village()
    pole = plan_of(("closed", "line.spare", None, "b")).assign(value=0)
    readings = gl.simulate(gl.power_flow(net), gl.plans.pseudo_loads(net))
    truth = gl.estimate(net, pd.concat([readings, pole]))
    plan = plan_of(*[("closed", "line.spare", None, phase) for phase in ("a", "b", "")])
    np.testing.assert_array_equal(gl.simulate(truth, plan)["value"], [1, 0, np.nan])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("tap", "line.main", None, ""), "no tap changer"),
        (("tap", "transformer.reg", 3, ""), "no winding 3"),
        (("closed", "line.lateral", None, "a"), "no such pole"),
        (("closed", "bus.m", None, ""), "bus.m has no tap and cannot be switched"),
        (("p_kw", "load.mil", None, ""), "did you mean load.mill"),
    ],
)
def test_a_row_that_names_nothing_is_refused(row, message):
    with pytest.raises(gl.InputError, match=f"row 1.*{message}"):
        gl.simulate(gl.power_flow(village()), plan_of(row))
