import subprocess
import sys

import pytest

from gridlens import InputError, cases
from gridlens._cli import main
from gridlens._io.networks import read_network, write_network
from tests.peers import matpower

TINY = (
    "new circuit.tiny bus1=a basekv=11\nnew line.ab bus1=a bus2=b\nset voltagebases=[11]\ncalcv\n"
)


def test_suffix_in_any_case(tmp_path):
    (tmp_path / "CASE9.M").write_bytes(matpower.path("case9").read_bytes())
    network = read_network(str(tmp_path / "CASE9.M"))
    write_network(network, str(tmp_path / "CASE9.JSON"))
    assert read_network(tmp_path / "CASE9.JSON") == network == read_network(matpower.path("case9"))


def test_opendss_script(tmp_path):
    (tmp_path / "TINY.DSS").write_text(TINY)
    assert read_network(tmp_path / "TINY.DSS").bus_names == ["a", "b"]


@pytest.mark.parametrize("name", ["Master.txt", "master"])
def test_a_script_of_any_name(tmp_path, name):
    (tmp_path / name).write_text(TINY)
    assert read_network(tmp_path / name).bus_names == ["a", "b"]
    assert main(["convert", str(tmp_path / name), str(tmp_path / "net.json")]) == 0
    assert read_network(tmp_path / "net.json") == read_network(tmp_path / name)


def test_a_format_overrules_the_name(tmp_path):
    (tmp_path / "script.m").write_text(TINY)
    assert read_network(tmp_path / "script.m", "OpenDSS").bus_names == ["a", "b"]
    (tmp_path / "case.txt").write_bytes(matpower.path("case9").read_bytes())
    assert len(read_network(tmp_path / "case.txt", format="matpower").bus_names) == 9
    with pytest.raises(InputError, match="for another name give its format"):
        read_network(tmp_path / "case.txt")
    with pytest.raises(InputError, match="format must be one of opendss, matpower"):
        read_network(tmp_path / "case.txt", "mat")


def test_other_formats_do_not_load_the_opendss_engine():
    code = (
        "import sys; from gridlens._io.networks import read_network; read_network(sys.argv[1]);"
        "sys.exit('opendssdirect' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, matpower.path("case9")]).returncode == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_case_saved_on_windows(encoding, tmp_path):
    text = matpower.path("case33bw").read_text() + "% São João\n"
    (tmp_path / "case.m").write_text(text, encoding, newline="\r\n")
    assert read_network(tmp_path / "case.m") == read_network(matpower.path("case33bw"))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("absent.m", None, "no such file"),
        ("absent.json", None, "no such file"),
        ("absent.dss", None, "no such file"),
        ("case.mat", "", "ends in one of .dss, .m, .json"),
        ("empty.m", "", "not a MATPOWER case"),
        ("empty.json", "", "not valid JSON"),
        ("list.json", "[1]", "not a gridlens network"),
        ("other.json", '{"format": "other", "version": 1}', "not a gridlens network"),
    ],
)
def test_errors_name_the_file_once(name, content, message, tmp_path):
    if content is not None:
        (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message) as caught:
        read_network(tmp_path / name)
    assert str(caught.value).count(name) == 1


def test_writing_never_replaces_a_file_of_another_format(tmp_path):
    (tmp_path / "case.m").write_text("mine")
    with pytest.raises(InputError, match=r"must end in \.json"):
        write_network(cases.load("ieee30"), tmp_path / "case.m")
    assert (tmp_path / "case.m").read_text() == "mine"


def test_writing_with_the_arguments_swapped(tmp_path):
    with pytest.raises(InputError, match="expected a Network"):
        write_network(tmp_path / "net.json", cases.load("ieee30"))
