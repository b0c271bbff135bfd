"""Quality flags, status text, units and accuracy."""

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.exports.conftest import P_MAP, series


def flagged(*flags, heading="quality"):
    return series(*(f"{k},{flag}" for k, flag in enumerate(flags, 1)), heading=f"P,{heading}")


@pytest.mark.parametrize(
    ("good", "bad", "uncertain"),
    [
        ("Good", "Bad", "Uncertain"),
        ("GOOD_LocalOverride", "BadNotConnected", "Questionable"),
        ("", "Comm Fail", "suspect"),
        (192, 0, 64),  # OPC DA
        (216, 24, 0x1044),
        (0, 0x80050000, 0x40000000),  # OPC UA
        ("0x00000000", "0x80000000", "0x408F0000"),
        (0, -2147483648, 1073741824),
    ],
)
def test_words_and_opc_codes(read, good, bad, uncertain):
    assert read.values(flagged(good, bad, uncertain, bad, "Estimated")) == [1, *[None] * 4]
    assert "2 values flagged bad: missing (first at " in read.said
    assert "1 value flagged uncertain" in read.said and "1 value flagged as estimated" in read.said


@pytest.mark.parametrize("flags", [(0, 1), (0, 0), (0, 255), ("Good", "X7")])
def test_a_flag_that_may_mean_either_is_asked_about(read, flags):
    with pytest.raises(gl.InputError, match=r"row \d, column 'quality'.*good or bad.*good_quality"):
        read(flagged(*flags))


def test_the_answer_settles_only_what_was_open(read):
    assert read.values(flagged(0, 1), good_quality=0) == [1, None]
    assert read.values(flagged(0, 1), good_quality="1") == [None, 2]
    assert read.values(flagged(0, 255), good_quality=0) == [1, None]
    assert read.values(flagged(192, 0), good_quality=0) == [1, None]
    assert read.values(flagged("Bad", "Estimated"), good_quality=["estimated"]) == [None, 2]


def test_files_of_one_export_settle_each_others_codes(read):
    read.write("days/1.csv", flagged(0, 0))
    read.write("days/2.csv", flagged(192, 0).replace("03-05", "03-06"))
    assert read.values(read.folder / "days") == [None, None, 1, None]


@pytest.mark.parametrize(
    ("heading", "flags"),
    [
        ("State", ("Good", "Validation failed")),
        ("Read Type", ("Actual", "Estimated")),
        ("Q", (192, 0)),
    ],
)
def test_flags_show_themselves_under_any_heading(read, heading, flags):
    rows = [f"P,{k},{flag}" for k, flag in enumerate(flags, 1)]
    assert read.values(series(*rows, heading=f"tag,value,{heading}")) == [1, None]


def test_other_words_are_no_flags(read):
    rows = ["P,1,Commercial,Badger Lane"] * 2
    assert read.values(series(*rows, heading="tag,value,Class,Street")) == [1, 1]


def test_a_column_of_flags_may_be_empty_in_the_first_file(read):
    days = [
        series(f"P,1,{flag}", heading="tag,value,State", start=f"2024-03-0{day}")
        for day, flag in ((1, ""), (2, "Bad"))
    ]
    files = [read.write(f"{k}.csv", text) for k, text in enumerate([*days, "tag,time,value\n"])]
    assert read.values(files) == [1, None]


def test_other_columns_of_flags(read):
    assert read.values(flagged("False", "True", heading="Questionable")) == [1, None]
    assert read.values(flagged("True", "False", heading="IsGood")) == [1, None]
    assert read.values(flagged("in service", "1", heading="Status")) == [1, 2]
    assert "'Status' is not read" in read.said


@pytest.mark.parametrize(
    "heading", ["P,P quality,Q,Q quality", "P,P.Status,Q,Q.Status", "P,Quality,Q,Quality"]
)
def test_a_quality_for_each_column(read, heading):
    text = series("1,Good,2,Bad", "3,Bad,4,Good", heading=heading)
    assert read.values(text, P_MAP + "Q,q_kvar,load.19,2\n") == [1, None, None, 4]


def test_without_a_map_a_quality_is_only_carried(read):
    assert read.values("kind,element,value,sigma,quality\np_kw,load.1,0,1,Bad\n", None) == [0]


@pytest.mark.parametrize(
    "text", ["I/O Timeout", "No Data", "[-11059] No Good Data", "#DIV/0!", "???", "Closed"]
)
def test_status_text_is_missing(read, text):
    assert read.values(series(1.5, text, 2)) == [1.5, None, 2]
    assert "1 value of status text" in read.said and "data.csv, row 3" in read.said


def test_a_switch_has_words_of_its_own(read):
    meters = "id,kind,element\nP,closed,line.sw\n"
    assert read.values(series("CLOSED", "Open", "Comm Fail", 1), meters) == [1, 0, None, 1]
    with pytest.raises(gl.InputError, match="row 3, column 'P': a switch state is 1 or 0"):
        read(series(1, 2), meters, interval="1h")


def test_a_bad_row_may_hold_anything(read):
    assert read.values(series("1.2.3,Bad", "inf,Bad", "1,Good", heading="P,quality"))[2] == 1


def test_a_column_of_units_converts(read):
    def rows(*cells):
        return series(*(f"P,{cell}" for cell in cells), heading="tag,value,Eng Units")

    assert read.values(rows("0.08,MW", "80,kW", "8e4,W", "80,")) == [80] * 4
    assert "Eng Units" not in read(rows("0.08,MW"))  # or a second reading would convert again
    scaled = "id,kind,element,sigma,scale\nP,p_kw,load.19,2,1000\n"
    assert read.values(rows("0.08,MW"), scaled) == [80]
    for cell, meters, message in [
        ("1,hp", P_MAP, "'hp' is not a known unit"),
        ("1,kvar", P_MAP, "'kvar' is not a unit of p_kw"),
        ("1,kW", scaled, "the unit changes here"),
    ]:
        with pytest.raises(
            gl.InputError, match=rf"data\.csv, row 3, column 'Eng Units': {message}"
        ):
            read(rows("0.08,MW", cell), meters)


def test_a_name_that_states_another_unit_is_remarked(read):
    read(series(1, heading="FDR.MW_A"), P_MAP.replace("P,", "FDR.MW_A,"))
    assert "'FDR.MW_A' state another unit" in read.said
    read(series("P,1", heading="Tag,Value_MW"))
    assert "'Value_MW' state another unit" in read.said
    read(series(1, heading="Bus 11 kV"), "id,kind,element,sigma\nBus 11 kV,vm_pu,bus.1,1\n")
    assert not read.said


@pytest.mark.parametrize(
    "name", ["multiplier", "Scale factor", "ct_ratio", "phases", "unit", "UTC Offset"]
)
def test_a_column_that_seems_to_change_the_value_is_remarked(read, name):
    cell = {"phases": "a", "unit": "MW"}.get(name, 40)
    read(series(2), f"id,kind,element,sigma,{name}\nP,p_kw,load.19,2,{cell}\n")
    assert "map.csv" in read.said and f"column '{name}'" in read.said
    read(f"kind,element,value,sigma,{name}\np_kw,load.19,2,2,{cell}\n", None)
    assert "data.csv" in read.said and f"column '{name}'" in read.said


def test_columns_that_change_nothing_are_not(read):
    read("kind,element,value,sigma,multiplier,unit,power_factor\np_kw,load.19,2,2,1,kW,0.9\n", None)
    assert not read.said


ACCURATE = pd.DataFrame(
    [
        ("p_kw", "load.19", "", 3000.0, 3, 50),  # a share of the apparent power
        ("q_mvar", "load.19", "", -4.0, 6, 0.1),
        ("p_kw", "load.8", "", 3000.0, 3, 30),  # with no Q, of the value
        ("vm_pu", "bus.1", "a", 1.05, 0.6, 0.0021),
        ("vm_pu", "bus.2", "a", 0.0, 3, 0.001),
        ("va_deg", "bus.1", "a", 0.0, 3, np.rad2deg(0.01)),
    ],
    columns=["kind", "element", "phase", "value", "Accuracy Percent", "right"],
)


@pytest.mark.parametrize("on_network", [True, False])
def test_an_accuracy_gives_the_sigma(read, campus, on_network):
    network = campus if on_network else None
    np.testing.assert_allclose(read(ACCURATE, None, network)["sigma"], ACCURATE["right"])
    meters = ACCURATE.assign(id=list("uvwxyz")).drop(columns=["value", "right"])
    wide = pd.DataFrame([ACCURATE["value"].tolist()] * 2, columns=meters["id"]).assign(time=[1, 2])
    wide.loc[1, "v"] = np.nan
    sigma = read(wide, meters, network)["sigma"]
    np.testing.assert_allclose(sigma[:8], [*ACCURATE["right"], 30, np.nan])
    given = read(ACCURATE.assign(sigma=[7, *[None] * 5]), None, network)["sigma"]
    np.testing.assert_allclose(given, [7, *ACCURATE["right"][1:]])


def test_a_zero_has_a_floor_from_the_median_rated_load(read):
    net = gl.Network("three")
    net.add_bus("a", kv=0.4)
    net.add_source("grid", "a")
    for name, kw in zip("xyz", (2, 6, 50), strict=True):
        net.add_load(name, "a", p_kw=kw, q_kvar=0, phases="a")
    table = "kind,element,value,accuracy_percent\np_kw,load.z,0,3%\np_w,load.y,10,3\n"
    np.testing.assert_allclose(read(table, None, net)["sigma"], [0.006, 6])


def test_accuracies_serve_every_entry(campus):
    exact = gl.simulate(gl.power_flow(campus), gl.plans.full(campus), noise=False)
    table, truth = exact.drop(columns="sigma"), gl.power_flow(campus).voltage
    for result in (gl.estimate(campus, table), gl.Tracker(campus).update(table)):
        np.testing.assert_allclose(result.voltage, truth, atol=1e-7)
    plan = gl.plans.full(campus).rename(columns={"accuracy_percent": "Accuracy Percent"})
    assert gl.simulate(gl.power_flow(campus), plan)["sigma"].equals(exact["sigma"])


@pytest.mark.parametrize(
    ("cell", "message"), [("", "'sigma': a value needs"), ("-1", "negative"), ("x", "not a number")]
)
def test_a_wrong_accuracy_is_blamed_on_the_map(read, cell, message):
    with pytest.raises(gl.InputError, match=rf"map\.csv, row 2, .*{message}"):
        read(series(1, 2), f"id,kind,element,accuracy_percent\nP,p_kw,load.19,{cell}\n")
