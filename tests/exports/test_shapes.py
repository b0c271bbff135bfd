"""The shapes and headings of exports, and how a meter map's rows find their channels."""

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import gridlens as gl
from tests.exports.conftest import P_MAP, series

T1, T2 = "2024-03-05 10:00", "2024-03-05 10:15"
BY_ID = "id,kind,element,sigma\nm1.p,p_kw,load.19,2\nm1.q,q_kvar,load.19,2\nm2.p,p_kw,load.8,1\n"
BY_METER = "meter,column,kind,element,sigma\n" + BY_ID.partition("\n")[2].replace(".p,", ",p,")
BY_METER = BY_METER.replace(".q,", ",q,")
ROWS = [(T1, "m1", "p", 1), (T1, "m1", "q", 2), (T1, "m2", "p", 3)]
ROWS += [(T2, "m1", "p", 4), (T2, "m1", "q", 5), (T2, "m2", "p", 6)]
RIGHT = {(f"{meter}.{name}", pd.Timestamp(time)): value for time, meter, name, value in ROWS}


def found(table):
    return table.dropna(subset="value").set_index(["id", "time"])["value"].to_dict()


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize(
    "header",
    [
        "Tag,Timestamp,Value,Quality",
        "TagName,DateTime,Value,OPCQuality",
        "Point Name,Time Stamp,Reading,Status",
        "PIPoint,_time,val,quality_code",
        "Messpunkt,Zeitstempel,Messwert,Qualität",
        "what,when,how much,flag",
    ],
)
def test_a_historians_headings(read, header, delimiter):
    rows = [f"{meter}.{name},{time},{value},Good" for time, meter, name, value in ROWS]
    text = "\n".join(["Trend export", header, *rows, "m2.p,2024-03-05 10:30,0,Bad"])
    assert found(read(text.replace(",", delimiter), BY_ID)) == RIGHT
    assert "1 value flagged bad" in read.said


@pytest.mark.parametrize("meters", [BY_ID, BY_METER])
@pytest.mark.parametrize("heading", ["Meter ID", "MPAN", "device", "ID", "Kundennummer"])
def test_a_row_a_meter_and_time(read, heading, meters):
    if meters is BY_ID and heading == "Kundennummer":
        heading = "Serial No"
    text = f"{heading},Interval End,p,q\nm1,{T1},1,2\nm1,{T2},4,5\nm2,{T1},3,0\nm2,{T2},6,0\n"
    assert found(read(text + f"m3,{T1},7,8\n", meters)) == RIGHT
    assert "the meter map lacks" in read.said and "'m3'" in read.said


def test_a_row_a_meter_channel_and_time(read):
    rows = "".join(f"{meter},{name},{time},{value}\n" for time, meter, name, value in ROWS)
    assert found(read("Meter,Channel,Read Time,Value\n" + rows, BY_METER)) == RIGHT
    assert not read.said


@pytest.mark.parametrize("meters", [BY_ID, BY_METER])
def test_a_folder_with_a_file_a_meter(read, meters):
    read.write("day/m1.csv", f"time,p,q\n{T1},1,2\n{T2},4,5\n")
    read.write("day/m2.txt", f"time;p\n{T1};3\n{T2};6\n")
    read.write("day/m3.csv", f"time,p,q\n{T1},nan,nan\n")
    read.write("day/photo.png", "")
    read.write("day/.DS_Store", "")
    read.write("day/m4.csv", "")
    read.write("day/m2.csv", "time,p\n")
    assert found(read(read.folder / "day", read.write("day/map.csv", meters))) == RIGHT
    assert "'m3'" in read.said and "'photo.png'" in read.said and "DS_Store" not in read.said


def test_a_folder_with_a_file_a_tag(read):
    for (name, time), value in RIGHT.items():
        path = read.folder / "day" / f"{name}.csv"
        read.write(
            path, (path.read_text() if path.exists() else "time,value\n") + f"{time},{value}\n"
        )
    assert found(read(read.folder / "day", BY_ID)) == RIGHT


def test_a_list_of_files_frames_and_folders(read):
    read.write("first/m1.csv", f"time,p,q\n{T1},1,2\n")
    second = read.write("m1.csv", f"time,q,p\n{T2},5,4\n")
    frame = pd.DataFrame({"meter": "m2", "time": pd.to_datetime([T1, T2]), "p": [3.0, 6.0]})
    table = read([second, frame.set_index(["meter", "time"]), read.folder / "first"], BY_METER)
    assert found(table) == RIGHT and table["time"].is_monotonic_increasing and not read.said


def test_one_files_dates_settle_anothers(read):
    for day in (1, 13):
        read.write(f"days/{day}.csv", f"time,P\n{day:02}/02/2024 10:00,{day}\n")
    assert read(read.folder / "days")["time"].dt.strftime("%m-%d").tolist() == ["02-01", "02-13"]
    with pytest.raises(gl.InputError, match=r"1\.csv, row 2.*ambiguous"):
        read(read.folder / "days" / "1.csv")


def test_rows_with_one_id_are_added_after_their_scales(read):
    meters = "id,meter,column,kind,element,scale,sigma\n"
    meters += "net,007,in,p_kw,load.19,2,1\nnet,007,out,p_kw,load.19,-1,1\n"
    table = read(f"meter,time,in,out\n7,{T1},5,1\n7,{T2},5,\n", meters)
    assert table["id"].tolist() == ["net"] * 2 and table["sigma"].tolist() == [1, 1]
    assert table["value"][0] == 9 and pd.isna(table["value"][1])
    assert read.values(f"meter,time,in\n007,{T1},5\n", meters) == [None]
    assert "the readings lack the map's 'net'" in read.said
    # Readings that have the id are taken as they are.
    assert read.values(f"time,net,in,out\n{T1},3,5,1\n", meters) == [6]
    with pytest.raises(gl.InputError, match="row 3, column 'element': rows with one id are added"):
        read(series(1), meters.replace("out,p_kw,load.19", "out,p_kw,load.8"))
    with pytest.raises(gl.InputError, match="row 3, column 'id': an earlier meter has this id"):
        read(series(1), meters.replace(",out,", ",in,"))


def test_rows_of_ids_keep_their_order_and_their_own_columns(read):
    text = f"id,time,phase,value,sigma,note\nP,{T2},b,1,0.5,x\nP,{T1},a,2,0.25,y\nP,{T1},b,3,1,z\n"
    table = read(text, "id,kind,element\nP,p_kw,load.19\n")
    plain = pd.read_csv(read.folder / "data.csv").assign(kind="p_kw", element="load.19")
    assert_frame_equal(table, gl.read_measurements(plain).astype({"note": object}))
    with pytest.raises(gl.InputError, match="'sigma': the meter map has this column too"):
        read(text)
    with pytest.raises(gl.InputError, match=r"data\.csv, row 3, column 'sigma': -0\.25 is negat"):
        read(text.replace("0.25", "-0.25"), "id,kind,element\nP,p_kw,load.19\n")


def test_rows_with_no_times_are_one_snapshot(read):
    assert read.values("id,value\nP,1\nP,2\n") == [1, 2]
    assert "no column of times" in read.said
    assert len(read("id,time,value\n")) == len(read("time,P\n")) == 0


def test_an_exact_id_wins_over_one_without_its_unit(read):
    one = P_MAP.replace("P,", "Farm (kW),")
    rows = f"time,id,value\n{T1},Farm (kW),80\n{T1},Farm (kvar),25\n"
    assert read.values(rows, one) == [80] and "'Farm (kvar)'" in read.said
    assert read.values(rows, P_MAP.replace("P,", "Farm,")) == [80]
    assert read.values(series(80, heading="Farm"), one) == [80]
    both = one + "Farm (kvar),q_kvar,load.19,2\n"
    assert read.values(f"time,Farm (kvar),Farm (kW)\n{T1},25,80\n", both) == [80, 25]
    with pytest.raises(gl.InputError, match=r"nothing here is in the meter map.*'Farm \(MW\)'"):
        read(f"time,id,value\n{T1},Farm (MW),0.08\n", one)


@pytest.mark.parametrize("name", ["Total", "Sum", "Mean"])
def test_a_meter_may_have_a_footers_name(read, name):
    meters = P_MAP.replace("P,", f"{name},")
    assert read.values(f"time,id,value\n1,{name},80\n2,{name},81\n", meters) == [80, 81]
    assert read.values(f"time,{name}\n1,80\n2,81\n{name},161\n", meters) == [80, 81]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (f"P,{T2},1,2", r"row 3: it has 4 cells"),
        (f"P,{T2},1.2.3", r"row 3, column 'Value': '1\.2\.3' is not a number"),
        (f"P,{T2},12 kW", r"row 3, column 'Value': '12 kW' is not a number"),
        (f"P,{T2},inf", r"row 3, column 'Value': it is infinite"),
        ("P,2024-03-45 10:00,1", r"row 3, column 'Timestamp'"),
        (f",{T2},1", r"row 3, column 'Tag': it is empty"),
    ],
)
def test_a_broken_row_is_named(read, rows, message):
    with pytest.raises(gl.InputError, match=rf"data\.csv, {message}"):
        read(f"Tag,Timestamp,Value\nP,{T1},1\n{rows}\n")


def test_a_row_that_stops_short_is_named(read):
    assert read.values(f"tag,time,value,quality\nP,{T1},123,Good\nP,{T2},12") == [123, None]
    assert "may be cut" in read.said and "data.csv, row 3" in read.said


def test_what_the_map_does_not_take_cannot_fail(read):
    assert read.values(f"tag,time,value\nP,{T1},1\nother,never,1.2.3\n") == [1]


def test_sources_that_do_not_go_together(read):
    local = read.write("a.csv", series(1))
    with pytest.raises(gl.InputError, match=r"b\.csv: its times are dates in a zone.*time_zone="):
        read([local, read.write("b.csv", f"time,P\n{T2}Z,2\n")])
    assert read.values([local, read.folder / "b.csv"], time_zone="Europe/Paris") == [1, 2]
    with pytest.raises(gl.InputError, match=r"c\.csv, column 'time': this column is missing"):
        read([local, read.write("c.csv", "P\n2\n")])
    (read.folder / "empty").mkdir()
    with pytest.raises(gl.InputError, match="this folder has no"):
        read(read.folder / "empty")


def test_several_plain_tables_are_one(read, campus):
    table = gl.simulate(gl.power_flow(campus), gl.plans.scada(campus), seed=0)
    table[:9].to_csv(read.folder / "a.csv", index=False)
    both = [read.folder / "a.csv", table[9:]]
    assert (gl.estimate(campus, both).voltage == gl.estimate(campus, table).voltage).all()
    with pytest.raises(gl.InputError, match="table 2, row 1, column 'element'"):
        read([both[0], table[9:10].assign(element="bus.none")], None, campus)


@pytest.mark.parametrize(
    ("heading", "cell"), [("time_utc", T2), ("end", T2), ("name", "Q"), ("Element ID", "x")]
)
def test_the_columns_id_and_time_come_before_any_other(read, heading, cell):
    meters = P_MAP + "Q,q_kvar,load.19,2\n"
    table = read(f"id,time,value,{heading}\nP,{T1},1,{cell}\n", meters)
    assert found(table) == {("P", pd.Timestamp(T1)): 1} and table[heading].tolist() == [cell]


def test_no_carried_column_is_taken_for_one_of_the_tables_own(read):
    table = read(f"id,tag,time,value,Phase,Upper\n1,P,{T1},1,A,9\n")
    assert_frame_equal(table, read(series(1)))


def test_serial_numbers_that_were_saved_as_numbers(read):
    meters = "id,meter,column,kind,element,sigma\nP,417.0,kW,p_kw,load.19,2\n"
    for serial in ("00417", "417", "'00417"):
        assert read.values(f"Meter,Time,kW\n{serial},{T1},5\n", meters) == [5]


def test_a_heading_is_no_id_in_another_meters_file(read):
    meters = "id,meter,column,kind,element,sigma\nP,a,P,p_kw,load.19,2\nP2,b,P,p_kw,load.8,2\n"
    assert read.values(
        [read.write("a.csv", series(1)), read.write("b.csv", series(2))], meters
    ) == [1, 2]


def test_channels_that_would_be_taken_for_one_are_refused(read):
    rows = [f"m1,{time},{way},1\n" for time in (T1, T2) for way in ("Delivered", "Received")]
    with pytest.raises(gl.InputError, match="column 'Way': each meter has several rows a time"):
        read("Meter,Time,Way,p\n" + "".join(rows), BY_METER)
    with pytest.raises(gl.InputError, match="this column twice, with other times"):
        read(f"Time,P,Time,Q\n{T1},1,{T2},2\n")


def test_decimal_commas_in_quotes_under_unknown_headings(read):
    assert read.values(f'what,when,how much\nP,{T1},"0,5"\nP,{T2},"1,25"\n') == [0.5, 1.25]


def test_times_as_numbers(read):
    assert read("Interval End,P\n202403051000,1\n")["time"].tolist() == [pd.Timestamp(T1)]
    unix = read.write("a.csv", "time,P\n1709632800,1\n")
    table = read([unix, read.write("b.csv", f"time,P\n{T2},2\n")], time_zone="UTC")
    assert table["time"].tolist() == pd.to_datetime([T1, T2], utc=True).tolist()
