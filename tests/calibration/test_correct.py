import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gridlens as gl
from gridlens._analysis.calibration.meter_corrections import (
    METER_COLUMNS,
    MeterCorrections,
    corrected,
)
from gridlens._measurements.reading import table_for
from gridlens._network.network import circuit_of

pytestmark = pytest.mark.filterwarnings("error")

SCRIPT = """
new circuit.street basekv=0.4 bus1=head
new line.main bus1=head bus2=mid length=0.1 units=km
new line.spur phases=1 bus1=mid.1 bus2=end.1 length=0.1 units=km
new load.home phases=1 bus1=mid.1 kv=0.23 kw=3
new load.far phases=1 bus1=end.1 kv=0.23 kw=2
new load.shop bus1=mid kv=0.4 kw=9
set voltagebases=[0.4]
calcvoltagebases
"""
SHOP = {"kind": "p_kw", "element": "load.shop"}


@pytest.fixture(scope="module")
def correct(tmp_path_factory):
    path = tmp_path_factory.mktemp("street") / "street.dss"
    path.write_text(SCRIPT)
    circuit = circuit_of(gl.read_network(path))

    def correct(rows, *meters, moved=None):
        known = [METER_COLUMNS | {"true_phase": one.get("phase", "")} | one for one in meters]
        found = MeterCorrections(*([pd.DataFrame(known)] if known else []), moved=moved or {})
        frame = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(rows)
        before = frame.copy()
        result = corrected(found, circuit, table_for(circuit, frame, plan=True))
        pd.testing.assert_frame_equal(frame, before)
        assert frame.attrs == before.attrs
        return result

    return correct


def test_rows_keep_their_order_ids_times_and_other_columns(correct):
    times = pd.to_datetime(["2026-01-02", "2026-01-01", "2026-01-01"]).tz_localize("Europe/London")
    rows = {"id": ["s", "h", "s"], "time": times, "kind": "p_kw", "crew": ["x", "y", "z"]}
    rows |= {"element": ["Load.Shop", "load.home", "load.shop"], "value": [8, 3, 10], "sigma": 0.6}
    result = correct(rows, SHOP | {"gain": -2.0, "added_sigma": 0.4})
    assert_allclose(result[["value", "sigma"]].T, [[-4, 3, -5], [0.5, 0.6, 0.5]])
    for name in ("id", "time", "element", "crew"):
        assert list(result[name]) == list(rows[name])


def test_a_meter_is_known_in_any_unit_and_spelling(correct):
    home, volts = {"element": "load.home"}, {"element": "bus.mid", "kind": "vm_v", "phase": "ab"}
    rows = [
        home | {"kind": "p_w", "terminal": 1, "phase": "a", "value": 3000, "sigma": 0},
        home | {"kind": "q_mvar", "value": 0.0007, "sigma": 1e-5},
        volts | {"kind": "vm_pu", "phase": "ba", "value": 1.1, "sigma": 0},
        volts | {"phase": "bc", "value": 400, "sigma": 1},
    ]
    result = correct(
        rows,
        home | {"kind": "p_kw", "gain": 1.5, "added_sigma": 0.1},
        home | {"kind": "q_kvar", "stuck_value": 0.7},
        volts | {"gain": 1.1, "added_sigma": 4.0},
    )
    assert_allclose(result["value"], [2000, np.nan, 1, 400])
    assert_allclose(result["sigma"], [100, 1e-5, 0.01, 1])
    assert list(result["phase"]) == ["a", "", "ba", "bc"]


def test_limits_turn_with_the_sign_and_plans_and_settings_pass(correct):
    rows = [
        SHOP | {"upper": 10},
        {"kind": "closed", "element": "line.main", "value": 1},
        {"kind": "q_kvar", "element": "load.shop", "sigma": 1},
    ]
    result = correct(rows, SHOP | {"gain": -2.0}, SHOP | {"kind": "q_kvar", "gain": 2.0})
    nan = np.nan
    expected = [[nan, nan, -5, nan], [1, nan, nan, nan], [nan, 0.5, nan, nan]]
    assert_allclose(result[["value", "sigma", "lower", "upper"]], expected)


def test_a_reversed_angle_turns_by_half_a_circle(correct):
    angle = {"kind": "ia_deg", "element": "line.main", "terminal": 1, "phase": "a"}
    rows = angle | {"time": [0, 1], "value": [150, -20], "sigma": 0.5}
    result = correct(rows, angle | {"gain": -1.0})
    assert_allclose(result[["value", "sigma"]].T, [[-30, 160], [0.5, 0.5]])


def test_phases_follow_the_meter_and_then_the_element(correct):
    places = [
        ("load.home", None, "a", "c"),
        ("load.home", None, "", ""),
        ("line.spur", 1, "a", "b"),
        ("line.spur", 2, "a", "a"),
        ("load.far", None, "a", "a"),
        ("bus.mid", None, "a", "b"),
    ]
    rows = pd.DataFrame(places, columns=["element", "terminal", "phase", "wanted"])
    result = correct(
        rows.assign(kind="vm_v", value=230, sigma=1),
        {"kind": "vm_v", "element": "bus.mid", "phase": "a", "true_phase": "b"},
        moved={"load.home": (0, {1: 3}), "line.spur": (1, {1: 2})},
    )
    assert list(result["phase"]) == list(rows["wanted"])


def test_meters_at_one_place_are_told_apart_by_id_or_else_by_order(correct):
    known = SHOP | {"id": "1", "gain": 2.0}, SHOP | {"id": "2", "gain": 4.0}
    rows = SHOP | {"time": [0, 0, 1, 1], "value": 8, "sigma": 1}
    assert list(correct(rows | {"id": [2, 1, 2, 3]}, *known)["value"]) == [2, 4, 2, 8]
    assert list(correct(rows | {"id": [2, 1, 2, 1]}, known[0])["value"]) == [8, 4, 8, 4]
    assert list(correct(rows | {"id": [1, 2, 3, 4]}, *known)["value"]) == [4, 2, 4, 2]
    assert list(correct(rows, *known)["value"]) == [4, 2, 4, 2]
    with pytest.warns(gl.GridlensWarning, match="load.shop keep their values"):
        assert list(correct(rows | {"time": range(4)}, *known)["value"]) == [8] * 4


def test_known_and_new_stuck_values_are_emptied_and_a_moving_channel_is_used(correct):
    values = np.random.default_rng(0).uniform(5, 9, 60)
    values[:2], values[30:45] = 7.25, values[30]
    rows = pd.DataFrame(SHOP | {"time": range(60), "value": values, "sigma": 0.05})
    result = correct(rows.iloc[::-1], SHOP | {"stuck_value": 7.25})
    assert list(result["time"][result["value"].isna()]) == [*range(44, 29, -1), 1, 0]
    assert (result["sigma"] == 0.05).all()


def test_an_unusable_meter_is_left_out_with_a_warning_once_it_moves(correct):
    known = SHOP | {"stuck_value": 7.25, "unusable": True}
    rows = SHOP | {"id": "shop p", "time": range(3), "sigma": 0.05}
    assert correct(rows | {"value": [7.25, 0, 7.25]}, known)["value"].isna().all()
    with pytest.warns(gl.GridlensWarning, match="of shop p are left out.*calibrate again") as said:
        assert correct(rows | {"value": [7.25, 8, 9]}, known)["value"].isna().all()
    assert len(said) == 1


def test_a_table_is_not_corrected_twice_but_may_pass_a_second_calibration(correct):
    reversal = SHOP | {"gain": -1.0}
    once = correct([SHOP | {"value": -8, "sigma": 1}], reversal)
    with pytest.warns(gl.GridlensWarning, match="already"):
        assert list(correct(once[once["value"] > 0], reversal)["value"]) == [8]
    assert list(correct(once, SHOP | {"gain": 2.0})["value"]) == [4]


def test_no_corrections_a_removed_element_and_no_rows_are_no_trouble(correct):
    rows = pd.DataFrame([SHOP | {"value": 8.0, "sigma": 1.0}])
    assert list(correct(rows)["value"]) == [8]
    assert list(correct(rows, SHOP | {"element": "load.gone"}, SHOP | {"gain": 2.0})["value"]) == [
        4
    ]
    assert correct(rows.iloc[:0], SHOP).empty


def test_a_row_that_the_network_lacks_is_named(correct):
    rows = [SHOP | {"value": 8, "sigma": 1}, SHOP | {"element": "load.x", "value": 1, "sigma": 1}]
    with pytest.raises(gl.InputError, match=r"row 2.*load\.x"):
        correct(rows, SHOP)
