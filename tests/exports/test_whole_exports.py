"""From raw files to a tracked report, and to a draft of their map."""

import io
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens import _cli
from tests.conftest import shared
from tests.exports import reference
from tests.exports.conftest import series

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")


@pytest.fixture(scope="module")
def day(feeders, tmp_path_factory):
    shared("reference", "the reference cases")
    reference.write_day(folder := tmp_path_factory.mktemp("day"), seed=0)
    return folder


def test_a_day_of_two_exports_gives_the_voltages_of_opendss(day):
    errors = reference.voltage_errors(day)
    assert errors.mean() <= 0.001 and errors.max() <= 0.012


def test_real_telemetry_is_read_as_pandas_reads_it(send):
    folder, net = send / "telemetry" / "2022_9_16", gl.read_network(send / "network/as_built.dss")
    table = gl.read_measurements(folder, net, meter_map=send / "meter_map.csv")
    wide = table.pivot(index="time", columns="id", values="value")
    for row in pd.read_csv(send / "meter_map.csv").fillna({"scale": 1}).itertuples():
        raw = pd.read_csv(folder / f"{row.meter}.csv", usecols=[row.column])[row.column]
        np.testing.assert_allclose(wide[f"{row.meter}.{row.column}"], raw * row.scale, rtol=1e-14)
    assert wide.shape == (2880, 108) and (table.dropna(subset="value")["sigma"] > 0).all()


def test_the_draft_of_real_telemetry_is_near_its_map(send):
    folder, net = send / "telemetry" / "2022_7_15", gl.read_network(send / "network/as_built.dss")
    draft = gl.draft_meter_map(folder, net)
    right = pd.read_csv(send / "meter_map.csv").fillna({"phase": ""}).set_index(["meter", "column"])
    found = draft.set_index(["meter", "column"]).loc[right.index]
    assert found["kind"].equals(right["kind"])
    assert (found["phase"] == right["phase"]).mean() > 0.9
    assert found["element"].equals(right["element"])
    assert found.loc[("ss13_1", "p"), "scale"] == -1
    assert (draft["review"] != "").all()


def test_real_telemetry_gives_a_calibrated_report_in_three_commands(send, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inputs = [str(send / "network/as_built.dss"), str(send / "telemetry/2022_7_16")]
    read = [*inputs, "--meter-map", "map.csv", "--interval", "15min"]
    assert _cli.main(["map", *inputs, "--out", "map.csv"]) == 0
    assert _cli.main(["calibrate", *read, "--out", "calibration"]) == 0
    assert _cli.main(["track", *read, "--calibration", "calibration", "--out", "day"]) == 0
    findings = pd.read_csv("calibration/findings.csv")
    assert "transformer.xfmr_12" in set(findings.query("fault == 'ratio'")["element"])
    snapshots = pd.read_csv("day/snapshots.csv")
    assert snapshots["converged"].all() and snapshots["problem"].isna().mean() > 0.9
    assert "There was no overload." in (tmp_path / "day/report.html").read_text("utf-8")


def test_tracking_estimates_the_taps_that_the_calibration_saw_move(day, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    read = [reference.FEEDER, day / "scada.csv", day / "ami.csv", "--interval", "15min"]
    read = [*map(str, read), "--meter-map", str(day / "meter_map.csv")]
    assert _cli.main(["calibrate", *read, "--out", "calibration"]) == 0
    assert "No reading gives the tap of transformer.reg" in str(gl.read_calibration("calibration"))
    sound = {}
    for name, options in (("default", []), ("held", ["--taps", "hold"])):
        assert (
            _cli.main(["track", *read, "--calibration", "calibration", "--out", name, *options])
            == 0
        )
        sound[name] = pd.read_csv(f"{name}/snapshots.csv")["problem"].isna().mean()
    assert sound["held"] < 0.5 and sound["default"] > 0.8


def drafted(net, **channels):
    """The draft of steady channels, by name."""
    times = pd.date_range("2024-03-05", periods=6, freq="5min", name="Timestamp")
    frame = pd.DataFrame(channels, times).reset_index()
    return gl.draft_meter_map(frame, net).set_index("id")


def by_phase(**values):
    return {f"load_19.{name}{phase}": value for name, value in values.items() for phase in "abc"}


# 30 kW and 10 kvar a phase at 3,810 V are 8.3 A.
@pytest.mark.parametrize(
    ("channels", "reason"),
    [
        (by_phase(V=3810, I=8.3, P=30, Q=10), ""),
        (by_phase(V=3810, I=9.2, P=30, Q=10), "1.11 times"),
        (by_phase(I=9.2, P=30, Q=10), ""),
        (by_phase(I=16.6, P=30, Q=10), "2 times"),
        (by_phase(I=8.3) | {"load_19.P": 90, "load_19.Q": 30}, "ambiguous"),
        (by_phase(I=16.6, P=30), ""),
        (by_phase(I=0), "only zero"),
    ],
)
def test_currents_that_would_mislead_are_left_out(campus, channels, reason):
    draft = drafted(campus, **channels)
    currents = draft[draft["kind"] == "i_a"]
    assert currents["element"].tolist() == ["" if reason else "load.19"] * 3
    assert currents["review"].str.contains(reason).all()
    assert (draft.drop(currents.index)["element"] == "load.19").all()


def test_a_power_factor_is_kept_only_where_there_is_no_q(campus):
    channels = {"load_19.P": 90, "load_19.PF": 0.95}
    assert drafted(campus, **channels)["element"]["load_19.PF"] == "load.19"
    assert drafted(campus, **channels, **{"load_19.Q": 30})["element"]["load_19.PF"] == ""


def test_volts_and_amperes_settle_the_unit_of_a_small_load(campus):
    powers = by_phase(P=300, Q=100)  # in watts, which its rating would make kilowatts
    assert drafted(campus, **powers)["kind"]["load_19.Pa"] == "p_kw"
    draft = drafted(campus, **powers, **by_phase(I=0.083))
    assert draft["kind"][["load_19.Pa", "load_19.Qc"]].tolist() == ["p_w", "q_var"]
    assert (draft["element"] == "load.19").all()


def test_a_flow_named_for_a_bus_with_no_load_is_the_sources_or_else_not_guessed():
    net = gl.Network("chain")
    for bus in ("grid", "head", "joint", "end"):
        net.add_bus(bus, 11)
    net.add_source("grid", "grid")
    for near, far in pairwise(("grid", "head", "joint", "end")):
        net.add_line(f"to_{far}", near, far, 0.1 + 0.1j)
    net.add_load("shop", "end", 100, 30)
    draft = drafted(net, **{f"{bus}.kW": 100 for bus in ("grid", "head", "joint", "end")})
    assert draft["element"].tolist() == ["vsource.grid", "vsource.grid", "", "bus.end"]
    assert draft["scale"].fillna(1).tolist() == [-1, -1, 1, 1]


def test_the_draft_has_the_kinds_and_signs_of_the_reference_map(day):
    net = gl.read_network(reference.FEEDER)
    draft = gl.draft_meter_map([day / "scada.csv", day / "ami.csv"], net)
    right = pd.read_csv(day / "meter_map.csv", dtype=str).fillna("")
    tags = right[right["meter"] == ""].merge(draft, on="id")
    assert len(tags) == 37
    assert tags["kind_x"].equals(tags["kind_y"]) and tags["phase_x"].equals(tags["phase_y"])
    energies = right.query("kind == 'e_kwh'").merge(draft, on=["meter", "column", "kind"])
    assert energies["scale_y"].fillna(1).equals(energies["scale_x"].astype(float))
    assert 2 * energies["id_y"].nunique() == len(energies) == (right["kind"] == "e_kwh").sum()


@pytest.mark.parametrize(
    ("name", "value", "row"),
    [
        ("Load 19 Active Power (MW)", 0.1, ("p_mw", "load.19", "", 1)),
        ("load_19.Q", 30_000, ("q_var", "load.19", "", 1)),
        ("LOAD.19.kVARh Received", 3, ("e_kvarh", "load.19", "", -1)),
        ("load 19 MWh", 0.03, ("e_kwh", "load.19", "", 1000)),
        ("load 19 kWh total", None, ("register_kwh", "load.19", "", 1)),
        ("Load19.PowerFactor", 0.9, ("pf", "load.19", "", 1)),
        ("Load19.IB", 20, ("i_a", "load.19", "b", 1)),
        ("Bus 13 V_L1_L2", 6.5, ("vm_kv", "bus.13", "ab", 1)),
        ("Bus 13 U L2-N", 3800, ("vm_v", "bus.13", "b", 1)),
        ("Bus 13 Phase C Voltage", 119, ("vm_pu", "bus.13", "c", 1 / 120)),
        ("Bus 13 AvgVolts", 6600, ("vm_v", "bus.13", "mean", 3**-0.5)),
        ("Bus 13 VoltageAngleA", -3, ("va_deg", "bus.13", "a", 1)),
        ("Bus 13 Oil Temp (deg)", 50, ("", "", "", 1)),
        ("Elsewhere kW", 50, ("p_kw", "", "", 1)),
    ],
)
def test_guesses_from_a_name_and_the_values(campus, name, value, row):
    values = 1000 + np.arange(6) if value is None else value * np.array([1, 1.01, 0.99, 1, 1.02, 1])
    frame = pd.read_csv(io.StringIO(series(*values, heading=name)))
    (found,) = gl.draft_meter_map(frame, campus).fillna({"scale": 1}).itertuples()
    assert (found.kind, found.element, found.phase) == row[:3]
    assert found.scale == pytest.approx(row[3]) and found.id == name and found.review


def test_from_exports_to_a_report_on_the_command_line(campus, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("always", gl.GridlensWarning)
    flow = gl.power_flow(campus)
    volts = flow.buses.query("bus == '31'")["vm_pu"]
    head = flow.loads.query("element == 'vsource.source'")[["p_kw", "q_kvar"]].sum()
    tags = dict(zip(["bus31.Va", "bus31.Vb", "bus31.Vc"], volts, strict=True))
    tags |= {"source.kW": head["p_kw"], "source.kvar": head["q_kvar"], "oil.temp": 20}
    times = pd.date_range("2024-03-05 10:05", periods=6, freq="5min", name="Timestamp")
    (tmp_path / "raw").mkdir()
    for name, part in (("raw/a.csv", times[:3]), ("b.csv", times[3:])):
        pd.DataFrame(tags, part).melt(ignore_index=False, var_name="Tag").assign(Quality=0).to_csv(
            name
        )

    def run(words):
        status = _cli.main(words.split())
        return status, "".join(capsys.readouterr())

    assert run("map campus31 raw b.csv --out map.csv")[0] == 0
    assert "exists already" in run("map campus31 raw b.csv --out map.csv")[1]
    track = "track campus31 raw b.csv --meter-map map.csv --interval 15min --out"
    status, said = run(f"{track} results")
    assert status == 2 and "--good-quality '0'" in said
    assert "would mix results" in run(f"{track} raw --good-quality 0")[1]
    status, said = run(f"{track} results --good-quality 0")
    assert status == 0 and "2 snapshots, 0 failed" in said
    assert "still marked under `review`" in said and "no kind or element for 'oil.temp'" in said
    found = pd.read_csv("results/buses.csv")["vm_pu"].to_numpy().reshape(2, -1)
    np.testing.assert_allclose(found[1], flow.buses["vm_pu"], atol=2e-3)
    assert run("convert raw b.csv day.parquet --meter-map map.csv --good-quality 0")[0] == 0
    assert len(pd.read_parquet("day.parquet")) == 30
