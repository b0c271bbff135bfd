import pytest

from gridlens._io.formats.opendss_text import looks_like_opendss
from tests.peers.opendss import CIRCUITS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("! São João\r\nClear\r\nNew Circuit.x basekv=11", True),
        ("/* old\n" + "words\n" * 99 + "*/\n// more\rnew object=circuit.x", True),
        ('cd "C:\\feeders"\ncompile (my feeder.txt)', True),
        ("Set DefaultBaseFrequency=50", True),
        ("clear\n! new circuit.x\n/*\nnew circuit.x\n*/", False),
        ("function mpc = case9\nclear\nnew = 1;\ncompile = 2;", False),
        ("name,base_kv\nnew york,11", False),
        ('{"format": "gridlens-network"}', False),
        ("words\n" * 99 + "new circuit.x", False),
        ("", False),
    ],
)
def test_a_script_is_told_by_its_first_commands(text, expected, encoding, tmp_path):
    (tmp_path / "file").write_bytes(text.encode(encoding))
    assert looks_like_opendss(tmp_path / "file") is expected


def test_what_is_no_file_is_no_script(tmp_path):
    assert not looks_like_opendss(tmp_path)
    assert not looks_like_opendss(tmp_path / "missing")


def test_the_public_feeders_are_recognised(feeders):
    assert all(looks_like_opendss(feeders / name) for name in CIRCUITS)
