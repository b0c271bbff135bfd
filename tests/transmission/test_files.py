"""The forms that CGMES and PSS/E files come in, and those that are refused."""

import io
import json
import pickle
import re
import subprocess
import sys
import zipfile

import pytest

import gridlens as gl
from gridlens._cli import main
from gridlens._io.formats.powsybl import cgmes_files
from tests.peers import powsybl as peer


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def write_zip(path, files):
    path.write_bytes(zipped(files))
    return path


def having(files, pattern):
    return {name: content for name, content in files.items() if re.search(pattern, name)}


def lacking(files, pattern):
    return {name: content for name, content in files.items() if not re.search(pattern, name)}


def voltages(net):
    return gl.power_flow(net).buses.set_index("bus")["vm_pu"].sort_index().round(9).to_dict()


@pytest.fixture(scope="module")
def micro(grids):
    return members(grids / "cgmes/MicroGrid.zip")


def test_a_model_is_the_same_however_its_files_are_packed(grids, micro, tmp_path):
    expected = voltages(gl.read_network(grids / "cgmes/MicroGrid.zip"))
    loose, packed = tmp_path / "loose", tmp_path / "packed"
    loose.mkdir(), packed.mkdir()
    each = {name.replace(".xml", ".zip"): zipped({name: text}) for name, text in micro.items()}
    for folder, files in ((loose, micro), (packed, each)):
        for name, content in files.items():
            (folder / name).write_bytes(content)
    (loose / "README.txt").write_text("notes")
    within = {f"model/é {name}": text for name, text in micro.items()} | {"__MACOSX/._a.xml": b"\0"}
    belgium = write_zip(tmp_path / "be.zip", lacking(micro, "_NL_"))
    netherlands = write_zip(tmp_path / "nl.ZIP", lacking(micro, "_BE_"))
    for source in (
        loose,
        packed,
        sorted(loose.glob("*.xml")),
        write_zip(tmp_path / "nested.zip", each),
        write_zip(tmp_path / "within.zip", within),
        (str(belgium), netherlands),
    ):
        net = gl.read_network(source)
        assert voltages(net) == expected
    assert len(gl.read_measurements(packed, net)) == len(
        gl.read_measurements([belgium, netherlands])
    )
    assert voltages(gl.read_network(write_zip(tmp_path / "model.bin", micro), "CGMES")) == expected


@pytest.mark.parametrize("name", ["MicroGrid", "MicroGrid3", "MiniGrid", "SmallGrid"])
def test_a_model_needs_its_boundary_set(grids, tmp_path, name):
    files = members(grids / f"cgmes/{name}.zip")
    model = write_zip(tmp_path / "model.zip", lacking(files, "_BD"))
    with pytest.raises(gl.InputError, match=r"model\.zip: .*lacks its boundary set.*Add the EQ_BD"):
        gl.read_network(model)
    assert gl.read_network([model, write_zip(tmp_path / "bd.zip", having(files, "_BD"))]).balanced


@pytest.mark.parametrize(
    ("dropped", "message"),
    [
        ("TP_BD", "lacks its boundary set"),
        ("_TP|_SV", "add the model's topology profile"),
        ("_EQ", r"no equipment profile \(EQ\)"),
        ("NL_TP", "add the model's topology profile"),
        ("NL_EQ", r"add .* equipment profile \(EQ\)"),
    ],
)
def test_a_missing_profile_is_named(micro, tmp_path, dropped, message):
    with pytest.raises(gl.InputError, match=message):
        gl.read_network(write_zip(tmp_path / "model.zip", lacking(micro, dropped)))


def test_a_model_with_no_hypothesis_or_state_says_so(grids, tmp_path):
    files = lacking(members(grids / "cgmes/MiniGrid.zip"), "_SSH|_SV")
    path = write_zip(tmp_path / "model.zip", files)
    with pytest.warns(gl.GridlensWarning, match=r"no steady-state hypothesis \(SSH\)"):
        net = gl.read_network(path)
    with pytest.raises(gl.InputError, match=r"model\.zip: it has no solved state"):
        gl.read_measurements(path, net)


def edited(files, pattern, old, new, count=-1):
    (name,) = having(files, pattern)
    assert old in files[name]
    return files | {name: files[name].replace(old, new, count)}


def test_equipment_of_an_unknown_class_is_refused_by_name(micro, tmp_path):
    files = edited(micro, "NL_EQ", b"cim:EnergyConsumer ", b"cim:PowerElectronicsConnection ")
    files = edited(files, "NL_EQ", b"cim:EnergyConsumer>", b"cim:PowerElectronicsConnection>")
    with pytest.raises(gl.InputError, match=r"PowerElectronicsConnection \S+.*has no model"):
        gl.read_network(write_zip(tmp_path / "model.zip", files))


def test_equipment_that_pypowsybl_passes_over_is_named(micro, tmp_path):
    (name,) = having(micro, "BE_EQ")
    line = re.search(
        rb'<cim:ACLineSegment rdf:ID="_b58bf21a.*?</cim:ACLineSegment>', micro[name], re.S
    )[0]
    files = edited(micro, "BE_EQ", line, re.sub(rb"<cim:ACLineSegment\.[rx]>.*?>", b"", line))
    with pytest.warns(gl.GridlensWarning, match="lacks ACLineSegment b58bf21a"):
        gl.read_network(write_zip(tmp_path / "model.zip", files))


def test_a_zip_that_unpacks_past_the_limits_is_refused_unread(micro, tmp_path, monkeypatch):
    bomb = write_zip(tmp_path / "bomb.zip", {"EQ.xml": b" " * 70_000_000})
    for path in (bomb, write_zip(tmp_path / "outer.zip", {"bomb.zip": bomb.read_bytes()})):
        with pytest.raises(gl.InputError, match=r"bomb\.zip: .*size limit.*give the folder"):
            gl.read_network(path)
    monkeypatch.setattr(cgmes_files, "MAX_BYTES", 2**18)
    with pytest.raises(gl.InputError, match=r"size limit .* leave out"):
        gl.read_network(write_zip(tmp_path / "model.zip", micro))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not the XML of a CGMES profile"),
        (b"PK\x03\x04 cut short", "damaged"),
        (zipped({"case.raw": "0, 100"}), "no .xml file"),
        (zipped({"a.xml": "<a>\n<b></a>"}), r"bad\.zip/a\.xml, row 2: this is not the XML"),
        (zipped({"a.xml": "<a/>"}), "no equipment profile"),
        (zipped({"a.xml": '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'}), "entities are not read"),
        (zipped({"a.xml": '<!DOCTYPE a SYSTEM "a.dtd"><a/>'}), "entities are not read"),
        (zipped({"a.zip": zipped({"b.zip": zipped({"c.zip": zipped({"d.xml": ""})})})}), "nested"),
    ],
    ids=range(8),
)
def test_a_broken_zip_is_refused(tmp_path, content, message):
    (tmp_path / "bad.zip").write_bytes(content)
    with pytest.raises(gl.InputError, match=message):
        gl.read_network(tmp_path / "bad.zip")


@pytest.fixture(scope="module")
def raw(grids):
    return (grids / "psse/IEEE_14_bus_nodeBreaker_rev35.raw").read_text()


def with_records(text, section, records):
    start = re.search(f"BEGIN {section} DATA\n", text).end()
    return text[:start] + records + "\n" + text[start:]


def test_a_raw_file_of_any_name_and_encoding(raw, tmp_path):
    text = raw.replace("Bus 3       ", "Évora").replace("60.00", "50.00", 1)
    (tmp_path / "case.m").write_text("not this one")
    for name, encoding, options in (
        ("case.RAW", "cp1252", {}),
        ("case.txt", "utf-16", {"format": "psse"}),
    ):
        (tmp_path / name).write_text(text, encoding, newline="\r\n")
        net = gl.read_network(tmp_path / name, **options)
        assert net.labels["bus.B3"] == "Évora"
    gl.write_network(net, tmp_path / "net.json")
    assert json.loads((tmp_path / "net.json").read_text("utf-8"))["frequency_hz"] == 50


FACTS = "'F',4,{},{},0,0,1,9999,9999,0.9,1.1,1,0,0.05,100,1,0,0,0,0,0,''"
MACHINE = "4,'1',{},1,1,1,1,1,1,1,1,0,1,1,1,1,1,1,1,0,0,2.5,0,0,0,0,0,0,1,0,1.2,0,1"
SWITCH = "4,5,'1',0.0001" + ",0" * 12 + ",{},1,1,2,'S'"


@pytest.mark.parametrize(
    ("section", "record", "what"),
    [
        ("FACTS CONTROL DEVICE", FACTS.format(5, 1), "a series FACTS device"),
        ("INDUCTION MACHINE", MACHINE.format(1), "an induction machine"),
        ("SYSTEM SWITCHING DEVICE", SWITCH.format(1), "a system switching device"),
    ],
    ids=["facts", "machine", "switch"],
)
def test_devices_that_pypowsybl_would_drop_are_refused(raw, tmp_path, section, record, what):
    text = with_records(raw, section, record)
    (tmp_path / "case.raw").write_text(text)
    row = text.split("\n").index(record) + 1
    with pytest.raises(gl.InputError, match=rf"case\.raw, row {row}: .*no model of {what}"):
        gl.read_network(tmp_path / "case.raw")
    assert len(peer.load(tmp_path / "case.raw").get_identifiables()) == len(
        peer.pb.network.load_from_string("case.raw", raw).get_identifiables()
    )


def test_idle_devices_are_no_obstacle_and_a_statcom_is_an_injection(raw, tmp_path):
    text = with_records(raw, "FACTS CONTROL DEVICE", FACTS.format(0, 1))
    text = with_records(text, "INDUCTION MACHINE", MACHINE.format(0))
    (tmp_path / "case.raw").write_text(
        with_records(text, "SYSTEM SWITCHING DEVICE", SWITCH.format(0))
    )
    assert any(
        name.startswith("svc.") for name in gl.read_network(tmp_path / "case.raw").element_names
    )


def test_a_rawx_is_checked_too(grids, tmp_path):
    text = (grids / "psse/IEEE_14_bus_rev35.rawx").read_text()
    document = json.loads(text.replace("Bus 3  ", "Évora"))
    (tmp_path / "case.rawx").write_text(json.dumps(document, ensure_ascii=False), "utf-8")
    assert gl.read_network(tmp_path / "case.rawx").labels["bus.B3"] == "Évora"
    document["network"]["indmach"] = {"fields": ["ibus", "imid", "stat"], "data": [[4, "1", 1]]}
    (tmp_path / "case.rawx").write_text(json.dumps(document))
    with pytest.raises(gl.InputError, match=r"indmach, record 1: .*induction machine"):
        gl.read_network(tmp_path / "case.rawx")


def test_data_that_pypowsybl_does_not_apply_gets_a_warning(raw, tmp_path):
    text = with_records(raw, "IMPEDANCE CORRECTION", "1,0.9,1.1,0,1.1,0.9,0,0,0,0")
    (tmp_path / "case.raw").write_text(with_records(text, "LOAD", "4,'2',1,1,1,1,0,5,1,0,0,1,1"))
    with pytest.warns(gl.GridlensWarning) as caught:
        gl.read_network(tmp_path / "case.raw")
    first, second = (str(each.message) for each in caught)
    assert "impedance correction tables" in first
    assert "constant-current" in second
    assert "of 1 load " in second


@pytest.mark.parametrize(("binit", "warns"), [(20, False), (13, True)])
def test_a_switched_shunt_between_steps_gets_a_warning(raw, grids, tmp_path, recwarn, binit, warns):
    old = (grids / "psse/IEEE_14_bus.raw").read_text()
    for text, record in (
        (raw, f"4,'1 ',1,0,1,1.05,1,0,0,100,' ',{binit},1,3,10"),
        (old, f"4,1,0,1,1.05,1,0,100,' ',{binit},3,10"),
    ):
        (tmp_path / "case.raw").write_text(with_records(text, "SWITCHED SHUNT", record))
        assert "shunt.B4-SwSH1" in gl.read_network(tmp_path / "case.raw").element_names
    assert ["B4-SwSH1 at the step" in str(each.message) for each in recwarn] == [True] * 2 * warns


def test_a_branch_from_a_bus_to_itself_is_reported(grids):
    with pytest.warns(gl.GridlensWarning, match=r"line\.L-3-3-1: both ends are on one bus"):
        gl.read_network(grids / "psse/ExampleVersion32.raw")


@pytest.mark.parametrize(
    "text", ["", "hello", "{", "0, 100, 29\n\n\n1,'A',138\n0\nQ", '{"network": 1}']
)
def test_a_broken_raw_file_is_refused(tmp_path, text):
    (tmp_path / "bad.raw").write_text(text)
    with pytest.raises(gl.InputError, match=r"bad\.raw"):
        gl.read_network(tmp_path / "bad.raw")


def test_the_extra_is_named_when_it_is_missing_and_not_imported_until_needed(grids):
    code = f"""
import sys, gridlens as gl
gl.power_flow(gl.cases.load("ieee30"))
assert not [name for name in sys.modules if name.startswith("pypowsybl") or "powsybl." in name]
sys.modules["pypowsybl"] = None
gl.read_network({str(grids / "psse/IEEE_14_bus.raw")!r})
"""
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert re.search(
        r'InputError: .*IEEE_14_bus\.raw: .*pip install "gridlens\[transmission\]"', said
    )


@pytest.mark.parametrize("name", ["net.json", "net.xlsx", "tables"])
def test_tap_tables_and_labels_are_stored_whole(tmp_path, name):
    net = gl.read_network(peer.random_grid(0))
    gl.write_network(net, tmp_path / name)
    assert gl.read_network(tmp_path / name) == net == pickle.loads(pickle.dumps(net))
    assert net.labels["bus.A"] == "bus a"


def test_the_command_line_estimates_from_a_files_own_state(grids, tmp_path):
    path = str(grids / "cgmes/MiniGrid.zip")
    assert main(["estimate", path, path, "--out", str(tmp_path)]) == 0
    assert "label" in (tmp_path / "buses.csv").read_text("utf-8").partition("\n")[0]
