"""Estimated capacitor steps."""

import numpy as np
import pytest

import gridlens as gl
from tests.estimation import metering as m
from tests.peers import opendss
from tests.taps.networks import BANK, cascade, metered, unequal

BOTH = {"taps": "estimate", "capacitors": "estimate"}


@pytest.mark.parametrize(("was", "steps"), [(4, 0), (0, 3), (1, 4)])
@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_steps_are_found_beside_taps(balanced, connection, was, steps):
    truth = gl.power_flow(cascade(balanced, 5, -2, steps, connection=connection))
    stale = cascade(balanced, steps=was, connection=connection)
    result = gl.estimate(stale, metered(truth, 1, 3, 6), **BOTH)
    (bank,) = result.capacitors.itertuples()
    assert (bank.element, bank.position, bank.status) == (BANK, steps, "estimated")
    assert bank.ratio == pytest.approx(steps / 4, abs=1e-4)
    assert bank.confidence > 0.999
    assert result.taps.position.tolist() == [5, -2]
    m.assert_same_state(result, truth)


def test_a_bank_that_the_network_has_switched_out_is_found_on(balanced):
    truth, stale = gl.power_flow(cascade(balanced, steps=3)), cascade(balanced)
    stale.set_closed(BANK, False)
    result = gl.estimate(stale, metered(truth, 1), capacitors=[BANK])
    assert result.capacitors.position.tolist() == [3]
    assert result.taps.status.tolist() == ["held", "held"]
    m.assert_same_state(result, truth)


def test_unequal_steps_close_in_order():
    truth = gl.power_flow(unequal(True, True, False))
    result = gl.estimate(unequal(False, False, False), metered(truth, 1), capacitors="estimate")
    assert result.capacitors.position.tolist() == [2]
    m.assert_same_state(result, truth)


def test_with_no_flow_read_a_bank_stays(balanced):
    truth = gl.power_flow(cascade(balanced, steps=4))
    readings = m.table(m.voltmeters(truth, 1), m.loads(truth))
    with pytest.warns(gl.GridlensWarning, match=BANK):
        result = gl.estimate(cascade(balanced, steps=1), readings, capacitors="estimate")
    (bank,) = result.capacitors.itertuples()
    assert (bank.position, bank.status) == (1, "undetermined")
    assert bank.confidence == pytest.approx(1 / 5, abs=0.01)


def test_a_closed_row_decides_and_an_empty_one_leaves_it_to_the_readings(balanced):
    truth = gl.power_flow(cascade(balanced, steps=0))
    readings = m.table(metered(truth, 1), ("closed", BANK, None, "", 0, None))
    estimator = gl.Estimator(cascade(balanced), readings, capacitors="estimate")
    for value, status in ((0, "given"), (np.nan, "estimated")):
        result = estimator.solve(np.append(readings.value[:-1], value))
        assert result.capacitors.status.tolist() == [status]
        m.assert_same_state(result, truth)
    with pytest.raises(gl.InputError, match="1 or 0"):
        estimator.solve(np.append(readings.value[:-1], 0.5))


@pytest.mark.parametrize("state", [0, 1])
def test_an_ungrounded_bank_against_opendss(tmp_path, state):
    (master := tmp_path / "master.dss").write_text(
        "new circuit.c basekv=12.47\nnew line.l bus1=sourcebus bus2=b length=3\n"
        "new load.a bus1=b.1 phases=1 kv=7.2 kw=500 kvar=300\n"
        "new capacitor.c bus1=b bus2=b.4.4.4 kv=12.47 kvar=600\n"
        "set voltagebases=[12.47]\ncalcv\n"
    )
    stale = opendss.freeze(master, tmp_path / "stale.dss", f"capacitor.c.states=[{1 - state}]")
    true = opendss.freeze(master, tmp_path / "true.dss", "" if state else "disable capacitor.c")
    truth = opendss.solve(true).query("phase != 'n'")
    readings = opendss.measure(truth, load_share=0.03)
    result = gl.estimate(gl.read_network(stale), readings, capacitors="estimate")
    assert result.capacitors.position.tolist() == [state]
    np.testing.assert_allclose(result.buses.query("phase != 'n'").vm_pu, truth.vm_pu, atol=1e-7)
