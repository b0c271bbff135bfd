import json
import random
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from gridlens._live.inputs.json_messages import JsonStream, decode_json, encode_json
from gridlens._live.inputs.sample import Malformed, Sample
from tests.live.inputs.streams import check_contract, chunks, damaged, read

BRAZIL = ZoneInfo("America/Sao_Paulo")
TIME_US = int(datetime(2022, 10, 16, 14, 15, tzinfo=UTC).timestamp()) * 10**6


def message(**fields):
    usual = {"Meter": "lab", "Type": "SMART METER", "Time": "2022-10-16T14:15:00Z", "P_A": 1}
    return json.dumps(usual | fields).encode()


def test_the_fields_of_figure_10():
    fields = {"VA_MAG": 129.2554, "VA_PHI": 0, "IC_MAG": "98,2984", "IC_PHI": "-122", "P_A": None}
    assert decode_json(message(Type="PMU", Time="16/10/2022 11:15:00000", **fields), BRAZIL) == [
        Sample("lab", TIME_US, "v_a", 129.2554, 0),
        Sample("lab", TIME_US, "i_c", 98.2984, -122),
    ]


def test_the_fields_of_figure_11():
    raw = message(VRMS_B="128,7685", IRMS_A="111,576", P_A="13.268,11066", q_c="5.018", THD=3)
    assert {s.channel: (s.value, s.angle_deg) for s in decode_json(raw)} == {
        "v_b": (128.7685, None),
        "i_a": (111.576, None),
        "p_a": (13268.11066, None),
        "q_c": (5018, None),
    }


@pytest.mark.parametrize(
    ("time", "later_us"),
    [
        ("16/10/2022 11:15:00250", 250_000),
        ("16/10/2022 11:15:01,5", 1_500_000),
        ("2022-10-16 11:15:00.000001", 1),
        ("2022-10-16T16:15+02:00", 0),
        (TIME_US / 1e6 + 0.02, 20_000),
    ],
)
def test_times(time, later_us):
    assert decode_json(message(Time=time), BRAZIL)[0].time_us == TIME_US + later_us


@pytest.mark.parametrize("absent", [None, float("nan"), "", "N/A"])
def test_an_absent_magnitude_costs_its_own_phasor_alone(absent):
    assert [s.channel for s in decode_json(message(VA_MAG=absent, VA_PHI=0))] == ["p_a"]


def test_decimal_settles_an_ambiguous_number():
    assert [decode_json(message(P_A="1.234"), None, mark)[0].value for mark in ".,"] == [
        1.234,
        1234,
    ]


@pytest.mark.parametrize(
    ("raw", "reason"),
    [
        (b"{", "not JSON"),
        (b"\xff\xfe\xfd", "not JSON"),
        (b"[" * 60_000, "not JSON"),
        (b"[]", "not a JSON object"),
        (message(Version=2), "only Version 1"),
        (message(p_a=2), "a field twice"),
        (message(Meter=7), "needs a Meter"),
        (message(Meter="a\0"), "printable"),
        (message(Meter="\ud800"), "printable"),
        (message(Type="relay"), "Type must"),
        (message(Good="no"), "true or false"),
        (message(Time="2022-10-16"), "Time must"),
        (message(Time="10/16/2022 11:15:00"), "Time must"),
        (message(Time="16/10/2022 11:15:00"), "set the source's timezone"),
        (message(Time=TIME_US // 1000), "between 1970 and 2106"),
        (message(Time=float("nan")), "between 1970 and 2106"),
        (message(P_A="1.234"), "P_A: '1.234' is ambiguous"),
        (message(P_A="12 kW"), "not a number"),
        (message(P_A=True), "not a number"),
        (message(P_A=10**400), "beyond any meter"),
        (message(P_A=float("nan")), "no reading"),
        (message(VRMS_A=-1), "negative"),
        (message(VA_PHI=1), "without VA_MAG"),
        (message(VA_MAG=1, VRMS_A=1), "both"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(raw, reason):
    with pytest.raises(Malformed, match=reason):
        decode_json(raw)


def test_the_repeated_hour_needs_an_offset():
    with pytest.raises(Malformed, match="repeated"):
        decode_json(message(Time="2024-10-27 02:30"), ZoneInfo("Europe/Oslo"))


def test_samples_survive_encoding_exactly():
    rng, sent = random.Random(9), []
    for _ in range(50):
        head, good = ('<b>"é\\', rng.randrange(2**51)), rng.random() < 0.5
        phasor = Sample(*head, "i_b", rng.random(), rng.uniform(-180, 180), good)
        sent.append([phasor, Sample(*head, "q_c", rng.gauss(0, 1e6), None, good)])
    lines = b"\r\n\n".join(map(encode_json, sent))
    assert read(JsonStream(None, None), *chunks(rng, lines)) == (sent, [])


def test_an_endless_line_is_refused_and_the_next_is_read():
    messages, (reason,) = read(JsonStream(None, None), *[b"x" * 50_000] * 9, b"\n" + message())
    assert len(messages) == 1 and "longer than 64 KiB" in reason


def test_fuzz():
    rng, decoded = random.Random(10), 0
    for _ in range(3000):
        sound = message(VA_MAG=230.5, VA_PHI="-1,5", Time="16/10/2022 11:15:00000")
        messages, reasons = read(JsonStream(BRAZIL, None), damaged(rng, sound))
        assert all(map(str.isprintable, reasons))
        for samples in messages:
            check_contract(samples)
            decoded += 1
    assert decoded > 50


def test_a_name_may_hold_any_text():
    sent = [Sample("São\u00a0João \u200d", 0, "p_a", 1.0)]
    assert decode_json(encode_json(sent)) == sent
    with pytest.raises(Malformed, match="must be in UTF-8"):
        decode_json('{"Meter": "São João"}'.encode("latin-1"))
