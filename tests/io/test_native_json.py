"""The samples in data/ are files that users hold. They may gain keys, but never change one."""

import json
import math
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

from gridlens import InputError, Network, cases
from gridlens._io.formats import native_json
from gridlens._io.networks import read_network, write_network
from gridlens._network import elements as el
from gridlens._network.network import circuit_of
from tests.peers import matpower

DATA = Path(__file__).parent / "data"
UNBALANCED, BALANCED = DATA / "unbalanced_v1.json", DATA / "balanced_v1.json"


# Every field is given, in order, so that a changed default shows as a changed meaning.
def winding(bus, coils, kv):
    return el.CoilSet(bus, coils, kv, 50, 0, 1, 0.9, 1.1, 32, 0, 0, 0, None, (), 0)


def law(v_max):
    return el.VoltageLaw(0, 0, 0, 0, 0, 0, 0, 0, v_max)


PRIMARY, WYE = winding("007", ((1, 2),), 11), ((1, 0), (2, 0))
FULL_WINDING = el.CoilSet(
    "7", ((2, 4),), 0.23, 40, 0.5, 1.025, 0.95, 1.05, 4, 5, -1e-9j, 0.2, 170, (2,), -0.3j
)
FULL_LAW = el.VoltageLaw(0.1, 0.2, 0.8, 0.3, 0.4, 3, 0.5, 0.9, None)
COUPLED = (0.3 + 0.6j, 0.1 + 0.2j, 0.1 + 0.2j, 0.4 + 0.7j)
# fmt: off
EXPECTED = {
    UNBALANCED: [
        ("São João", False, 2, 50),
        el.Bus("Head", 11, None, None, None, None),
        el.Bus("007", 11, 1.5, -2.5, None, None),
        el.Bus("7", 0.4, None, None, None, None),
        el.Source("vsource.plain", "Head", (1, 2, 3), (1, 1.01, 1.02), (0, -120, 120), (), True),
        el.Source("vsource.full", "007", (1,), (1.03,), (30,), (0.1 + 0.9j,), False),
        el.Line("line.plain", "Head", "007", (1, 2), (1, 2), COUPLED, (), None, False, (), (),
                True),
        el.Line("line.full", "Head", "007", (3,), (2,), (0,), (1e-6j,), 400, True, (3,), (2,),
                False),
        el.Transformer("transformer.plain", (PRIMARY, winding("7", WYE[:1], 0.23)), (4,), 0, True),
        el.Transformer("transformer.full", (PRIMARY, FULL_WINDING), (3,), 0.2 - 1j, False),
        el.Transformer("transformer.bank", (winding("007", WYE, 6.35), winding("7", WYE, 0.23)),
                       (4,), 0, True),
        el.Regulator("regcontrol.plain", "transformer.plain", 115, 2, 2.5, 2, 2, 1, 300, 0, None,
                     True),
        el.Regulator("regcontrol.full", "transformer.bank", 120, 3, 53, 1, 1, 2, 700, 3 + 9j,
                     "Head", False),
        el.Shunt("capacitor.plain", "007", (1,), ((0.001j,),), (True,), True),
        el.Shunt("capacitor.full", "007", (2,), ((0.001j,), (0.002j,)), (True, False), False),
        el.Injection("load.plain", "7", WYE[:1], (5 + 1j,), None, law(None), None, None, None,
                     True),
        el.Injection("load.limited", "7", WYE[:1], (2 + 0.5j,), None, law(1.05), None, None, None,
                     True),
        el.Injection("generator.full", "007", ((1, 2),), (-20 - 3j,), 11.5, FULL_LAW, 1.02, -8, 9,
                     False),
    ],
    BALANCED: [
        ("pair", True, 100, 60),
        el.Bus("1", 0, None, None, None, None),
        el.Bus("2", 132, None, None, 0.98, -4.5),
        el.Source("generator.1", "1", (1,), (1.06,), (0,), (), True),
        el.PiBranch("branch.1", "1", "2", 0.01 + 0.1j, 0, 1, 0, None, True),
        el.PiBranch("branch.2", "2", "1", 0.02 + 0.2j, 0.05j, 0.97, 10, 250, False),
    ],
    DATA / "open_ends.json": [
        ("ends", True, 100, 50),
        el.Bus("1", 132, None, None, None, None),
        el.Bus("2", 132, None, None, None, None),
        el.PiBranch("branch.1", "1", "2", 0.1j, 0, 1, 0, None, True, True, False),
        el.PiBranch("branch.2", "1", "2", 0.1j, 0, 1, 0, None, True, False, True),
    ],
    DATA / "tap_tables_v3.json": [
        ("tables", True, 100, 50),
        el.Bus("a", 400, None, None, None, None),
        el.Bus("b", 220, None, None, None, None),
        el.Source("generator.1", "a", (1,), (1,), (0,)),
        el.Transformer("transformer.1", (
            el.CoilSet("a", ((1, 0),), 400, 1e5, 1, 1, 1, 1, 0, shunt_percent=0.1 - 0.4j),
            el.CoilSet("b", ((1, 0),), 220, 1e5, 0, 1, 1, 1, 0, table_position=1, tap_table=(
                el.TapStep(0, 1, 0, 1, 1, 1, 1), el.TapStep(1, 1.05, 4, 1.5, 1.2, 2, 0.5))),
        ), (10,)),
        el.Shunt("shunt.1", "b", (1,), ((0.001,),)),
        el.Injection("generator.2", "b", ((1, 0),), (0,), backup_slack=True),
    ],
    DATA / "shares_v3.json": [
        ("shares", True, 100, 50),
        el.Bus("1", 132, None, None, None, None),
        el.Source("generator.1", "1", (1,), (1,), (0,), (), True, True, -10, 20),
        el.Injection("generator.2", "1", ((1, 0),), (-5,), None, el.VoltageLaw(), 1, None, None,
                     True, True),
    ],
    DATA / "lines_v2.json": [
        ("spur", False, 1, 50),
        el.Bus("a", 11, None, None, None, None),
        el.Bus("b", 11, None, None, None, None),
        el.Line("line.typed", "a", "b", (1,), (1,), (0.3 + 0.1j,), (), None, False, (), (), True,
                "007", 12.5),
    ],
    DATA / "admittances_v3.json": [
        ("matrices", False, 1, 50),
        el.Bus("a", 11, None, None, None, None),
        el.Bus("b", 11, None, None, None, None),
        el.Admittance("admittance.plain", (el.Terminal("a", (1, 2), (), None),), (0.1j, 0, 0, 0.2j),
                      True),
        el.Admittance("impedance.full",
                      (el.Terminal("a", (1,), (), None), el.Terminal("b", (2,), (2,), 80)),
                      (1 - 2j, -1 + 2j, -1.5 + 3j, 1.5 - 3j), False),
    ],
}
# fmt: on


@pytest.mark.parametrize("sample", EXPECTED, ids=lambda path: path.stem)
def test_each_version_opens_and_is_written_as_it_was(sample, tmp_path):
    network = read_network(sample)
    model = circuit_of(network).model
    header = model.name, model.balanced, model.base_mva, model.frequency_hz
    assert [header, *model.buses.values(), *model.elements.values()] == EXPECTED[sample]
    write_network(network, tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text("utf-8") == sample.read_text("utf-8")


def test_samples_cover_every_record_and_field():
    def given(value):
        if isinstance(value, tuple | list):
            for item in value:
                yield from given(item)
        elif is_dataclass(value):
            for field in fields(value):
                if getattr(value, field.name) != field.default:
                    yield type(value), field.name
                    yield from given(getattr(value, field.name))

    records = [kind for kind in vars(el).values() if is_dataclass(kind)]
    every = {(kind, field.name) for kind in records for field in fields(kind)}
    assert set(given(list(EXPECTED.values()))) == every
    assert set(native_json.TYPES.values()) == set(get_args(el.Element))


def assert_round_trip(network, folder):
    write_network(network, folder / "network.json")
    again = read_network(folder / "network.json")
    assert again == network
    assert (again.bus_names, again.element_names) == (network.bus_names, network.element_names)


@pytest.mark.parametrize("name", cases.names())
def test_built_in_cases_round_trip(name, tmp_path):
    assert_round_trip(cases.load(name), tmp_path)


@pytest.mark.parametrize("name", ["case14", "case141", "case300", "case1354pegase"])
def test_matpower_cases_round_trip(name, tmp_path):
    assert_round_trip(read_network(matpower.path(name)), tmp_path)


@pytest.mark.parametrize(
    "script",
    [
        "4Bus/4bus-OYOD-UnBal.dss",
        "13Bus/IEEE13Nodeckt.dss",
        "37Bus/ieee37.dss",
        "123Bus/IEEE123Master.dss",
        "LVTestCase/Master.dss",
    ],
)
def test_opendss_circuits_round_trip(script, feeders, tmp_path):
    assert_round_trip(read_network(feeders / script), tmp_path)


def test_empty_network_round_trips(tmp_path):
    assert_round_trip(Network(), tmp_path)


def test_odd_names_and_numpy_numbers_round_trip(tmp_path):
    network = read_network(BALANCED)
    name = 'a"\\\n\r\0\x1a\ufeff\u2028\U0001f50cz'
    network._edit().add_bus(el.Bus(name, np.float32(0.1), np.int64(3), 5e-324))
    network._edit().add(el.Shunt("shunt.x", name, (np.int64(1),), ((2.0,),), (np.False_,)))
    assert_round_trip(network, tmp_path)


def test_a_number_json_cannot_hold_leaves_the_old_file(tmp_path):
    network, path = read_network(BALANCED), tmp_path / "network.json"
    network._edit().put(replace(circuit_of(network).model.find("branch.2"), rating_mva=math.inf))
    path.write_text("old")
    with pytest.raises(InputError, match=r"branch\.2: rating_mva: expected a finite number"):
        write_network(network, path)
    assert path.read_text() == "old"


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    path = tmp_path / "legacy.json"
    path.write_text(BALANCED.read_text().replace("pair", "Київ"), "cp1251")
    with pytest.raises(InputError, match="line 4: this is not UTF-8"):
        read_network(path)


def test_layout_and_key_order_do_not_matter(tmp_path):
    path = tmp_path / "sorted.json"
    text = json.dumps(json.loads(UNBALANCED.read_bytes()), sort_keys=True, indent="\t")
    path.write_text(text.replace("11.0", "11").replace('"coil": 2', '"coil": 2.0'), "utf-16")
    assert read_network(path) == read_network(UNBALANCED)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 4, "new": 0', "format version 4.*upgrade gridlens"),
        ('"version": 1', '"version": 0', "no format version 0"),
        ('"version": 1', '"version": true', "version: expected a whole number"),
        ('"version": 1,', "", "'version' is missing"),
        ('"version": 1', '"version": 1, "note": 0', "unknown key 'note'"),
        ('"version": 1', '"version": 1, "buses": []', "'buses' is repeated"),
        ('"base_mva": 2.0', '"base_mva": 0', "base power"),
        ('"base_kv": 0.4', '"base_kv": "0.4"', 'bus 7: base_kv: expected a finite .* "0.4"'),
        ('"name": "7"', '"name": 7', "the bus at position 3: name: expected text"),
        ('"name": "7"', '"name": "\\ud800"', "the bus at position 3: name: expected text"),
        ('"name": "7"', '"name": "HEAD"', "bus HEAD is defined twice"),
        ('"elements": [', '"elements": [null,', "element at position 1: expected an object"),
        ('"type": "line"', '"type": "cable"', 'line.plain: expected a .type. out of .*"cable"'),
        ('"type": "line"', '"type": []', "line.plain: expected a 'type'"),
        ('"switch"', '"swich"', "line.full: unknown key 'swich'; the keys are name, from_bus"),
        ('"switch": true', '"switch": 1', "line.full: switch: expected true or false, found 1"),
        ('"switch": true', '"switch": true, "switch": false', "line.full: .*'switch' is repeated"),
        ('"v_low": 0.5', '"v_low": 0.5, "v_low": 0', "generator.full: law: .*'v_low' is repeated"),
        ('"band_v": 2.0, ', "", "regcontrol.plain: the key 'band_v' is missing"),
        ('"band_v": 2.0', '"band_v": null', "regcontrol.plain: band_v: .* found null"),
        ("400.0", "NaN", "line.full: rating_a: expected a finite number"),
        ("400.0", "1e999", "line.full: rating_a: expected a finite number"),
        ("400.0", "true", "line.full: rating_a: expected a finite number"),
        ("400.0", "9" * 5000, "line.full: rating_a: expected a finite number"),
        ("400.0", "[" * 100 + "]" * 100, "line.full: rating_a: .* found a list"),
        ("400.0", "[" * 100_000 + "]" * 100_000, "line 17: .*nested too deeply"),
        ("400.0", "400.0,", r"line 17, column \d+: this is not valid JSON"),
        ('"tap_steps": 4', '"tap_steps": 4.5', "transformer.full: windings.tap_steps: .* whole"),
        ('"open": [2]', '"open": [' + "9" * 30 + "]", "transformer.full: windings.open: .* whole"),
        ("[[2, 4]]", "[[2, 4, 0]]", "transformer.full: windings.coils: expected a list of 2"),
        ("[[5.0, 1.0]]", "[5.0, 1.0]", r"load.plain: kva: expected \[real, imaginary\]"),
        ('"to_bus": "007"', '"to_bus": "8"', "line.plain: the network has no bus 8"),
        ("[0.1, 0.2], [0.4", "[0.2, 0.2], [0.4", "line.plain: a matrix is not symmetric"),
    ],
    ids=lambda text: text[:25],
)
def test_faults_are_named(old, new, message, tmp_path):
    path = tmp_path / "faulty.json"
    path.write_text(UNBALANCED.read_text("utf-8").replace(old, new, 1), "utf-8")
    with pytest.raises(InputError, match=message) as caught:
        read_network(path)
    assert caught.value.file == str(path)
