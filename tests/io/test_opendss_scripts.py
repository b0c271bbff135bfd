"""Scripts as people write them: from Windows, full of reports, or simply wrong."""

import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from opendssdirect import dss

from gridlens import GridlensWarning, InputError, read_network
from gridlens._io.formats.opendss import engine, read_opendss
from gridlens._io.formats.opendss.syntax import parameters
from tests.io.test_opendss_samples import HEAD, TAIL

REGULATED = """
new transformer.reg phases=1 buses=[m.1 r.1] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.1
new regcontrol.reg transformer=reg winding=2 vreg=125 band=1 ptratio=60
new generator.g bus1=m kv=12.47 kw=10
new energymeter.head element=line.main
new monitor.head element=line.main
"""


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def listing(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_windows_letter_case_and_backslashes(tmp_path):
    write(tmp_path / "Parts/Lines.DSS", r'redirect "..\SHARED\more codes.dss"')
    write(tmp_path / "shared/More Codes.dss", "new line.x bus1=m bus2=x\nRedirect LAST")
    write(tmp_path / "shared/last.dss", "new load.x bus1=x kv=12.47 kw=1")
    write(tmp_path / "Data/kvar.CSV", "1,70\n")
    write(tmp_path / "Data/Day.csv", "0.5\n1\n")
    (tmp_path / "Data/Day.DBL").write_bytes(struct.pack("2d", 0.5, 1))
    (tmp_path / "Data/XY.csv").write_text("M, 3.5, -4\r\n", encoding="utf-16")
    script = r"""
Redirect .\parts\lines.dss
new loadshape.a npts=2 mult=(File=data\DAY.csv)
new loadshape.b npts=2 csv="DATA\day.csv"
new loadshape.c npts=2 mult=[dblfile=data\day.dbl]
new capacitor.c bus1=m kv=10 kvar=(file=data\KVAR.csv, col=2)
"""
    model = read_opendss(write(tmp_path / "master.dss", HEAD + script + TAIL + r"BusC data\xy.CSV"))
    assert {"line.x", "load.x"} < set(model.elements)
    assert model.find("capacitor.c").steps_siemens[0][0] == pytest.approx(70e-3j / 10**2)
    assert (model.buses["m"].x, model.buses["m"].y) == (3.5, -4)
    assert model.buses["s"].x is None


def test_compile_and_datapath_move_the_folder_and_variables_name_files(tmp_path):
    write(tmp_path / "a/head.dss", HEAD)
    write(tmp_path / "a/one.dss", "new load.one bus1=m kv=12.47 kw=@size")
    write(tmp_path / "b/two.dss", "new load.two bus1=m kv=12.47")
    script = r"""
set datapath=C:\Users\nobody\reports
compile (A\head.dss)
var @first=one @size=30
redirect @first.dss
set datapath=..\B
redirect two.dss
"""
    model = read_opendss(write(tmp_path / "run.dss", script))
    assert model.find("load.one").kva[0].real == 10
    assert "load.two" in model.elements


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("Master.txt", "Master.txt"),
        ("master", "master"),
        ("feeder 7 (old) [2].dat", '"feeder 7 (old) [2].dat"'),
        ("it's! a=b,c", "(it's! a=b,c)"),
        ('the "new" one.dss', """file='the "new" one'"""),
        ("[São João]", "{[São João]}"),
        ("@home.m", "@home.m"),
    ],
)
def test_a_script_may_have_any_name(tmp_path, name, written):
    folder = tmp_path / "a \"b\" 'c' (d) [e] {f}"
    model = read_opendss(write(folder / name, HEAD))
    assert "load.base" in model.elements
    script = f"redirect {written}\ncompile {written}"
    assert read_opendss(write(folder / "outer", script)) == model


FIFTY = "set defaultbasefrequency=50\n"
BODY = HEAD.partition("frequency=60")[2]


def test_a_reader_warns_at_the_line_that_called_gridlens(tmp_path):
    with pytest.warns(GridlensWarning, match="move it to the top") as caught:
        read_network(write(tmp_path / "late.dss", f"clear\n{BODY}{FIFTY}{TAIL}solve"))
    assert {warning.filename for warning in caught} == {__file__}


def test_a_late_base_frequency_is_read_as_if_it_came_first(tmp_path):
    with pytest.warns(GridlensWarning, match="move it to the top"):
        late = read_opendss(write(tmp_path / "late.dss", f"clear\n{BODY}{FIFTY}{TAIL}solve"))
    assert late == read_opendss(write(tmp_path / "early.dss", FIFTY + BODY + TAIL))
    assert late.frequency_hz == 50


@pytest.mark.parametrize("script", [HEAD + FIFTY, HEAD + "set basefrequency=50"])
def test_a_frequency_that_leaves_the_source_dead_is_refused_with_its_remedy(tmp_path, script):
    with pytest.raises(InputError, match="put 'set defaultbasefrequency=50' before 'new circuit'"):
        read_opendss(write(tmp_path / "a.dss", script))


def test_names_that_differ_only_in_case_are_not_guessed_between(tmp_path):
    write(tmp_path / "loads.dss", "")
    write(tmp_path / "Loads.dss", "")
    if len(listing(tmp_path)) < 2:
        pytest.skip("this file system ignores letter case")
    with pytest.raises(InputError, match=r"could mean Loads\.dss or loads\.dss"):
        read_opendss(write(tmp_path / "master.dss", "redirect LOADS.dss"))


def test_reports_are_not_made_and_nothing_is_written(tmp_path, monkeypatch):
    for name in ("work", "temp", "out"):
        (tmp_path / name).mkdir()
    out = tmp_path / "out"
    plain = read_opendss(write(tmp_path / "plain.dss", HEAD + REGULATED + TAIL))
    noisy = f"""
set datapath="{out}" editor=touch
set demand=true diverbose=true overloadreport=yes voltexc=yes tracecontrol=yes
set log=yes recorder=yes querylog=yes showexport=yes casename=case
regcontrol.reg.debug=yes
edit generator.g dutystart=0 yes
new loadshape.day npts=2 mult=[1 1] action=dblsave
~ act=s
new tshape.day 2 1 [20 21] action=sngsave
solve
show voltages
sh currents
Plot circuit
exp voltages "{out}/v.csv"
var @verb=export
@verb currents "{out}/i.csv"
Sa circuit dir="{out}/saved"
dump
DOScmd touch "{out}/ran"
fileedit plain.dss
? load.base.kw
batchedit energymeter..* action=zonedump
select energymeter.head
action=save
cvrtloadshapes
distribute kw=10 file="{out}/generators.dss"
solve mode=daily number=2
closedi
solve mode=harmonics
solve mode=autoadd
quit
"""
    master = write(tmp_path / "circuit/master.dss", HEAD + REGULATED + TAIL + noisy)
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp"))
    monkeypatch.setenv("DSS_CAPI_ALLOW_DOSCMD", "1")
    scratch = set()

    class Watched(tempfile.TemporaryDirectory):
        def cleanup(self):
            scratch.update(path.name for path in Path(self.name).iterdir())
            super().cleanup()

    monkeypatch.setattr(engine, "TemporaryDirectory", Watched)
    before = listing(tmp_path)
    model = read_opendss(master)
    assert listing(tmp_path) == before
    assert scratch == {"log", "progress"}
    assert Path.cwd() == tmp_path / "work"
    assert model == plain


def test_the_callers_own_circuit_is_left_alone(tmp_path):
    dss("clear\nset defaultbasefrequency=60\nnew circuit.mine\nnew load.mine bus1=sourcebus")

    def state():
        basic = dss.Basic
        settings = basic.AllowChangeDir(), basic.AllowEditor(), basic.DataPath()
        return settings, dss.Circuit.AllElementNames(), dss.Solution.Frequency()

    before = state()
    european = write(tmp_path / "a.dss", "set defaultbasefrequency=50\nnew circuit.other")
    assert read_opendss(european).frequency_hz == 50
    assert state() == before
    assert read_opendss(write(tmp_path / "b.dss", "new circuit.next")).frequency_hz == 60


def test_importing_the_reader_does_not_load_the_engine():
    check = (
        "import sys, gridlens._io.formats.opendss; print([m for m in sys.modules if 'dss_' in m])"
    )
    done = subprocess.run([sys.executable, "-c", check], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[]"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_encodings(tmp_path, encoding):
    text = HEAD.lstrip() + "! 25 °C\nnew line.AÇÃO bus1=m bus2=SÃO_João\n" + TAIL
    (tmp_path / "a.dss").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    model = read_opendss(tmp_path / "a.dss")
    assert model.find("line.ação").to_bus == "são_joão"
    assert model.buses["são_joão"].base_kv == 12.47


def test_comments_continuations_and_stray_nuls(tmp_path):
    script = """
/* new load.a bus1=m
export voltages */
// new load.b bus1=m
new load.c bus1=m kv=12.47 kw=3\0
! between an object and its continuation
more kvar=6 // kvar=9
edit load.base kw=30 kvar=0
"""
    model = read_opendss(write(tmp_path / "a.dss", HEAD + script))
    loads = {name: load.kva[0] for name, load in model.elements.items() if "load" in name}
    assert loads == {"load.base": 10, "load.c": 1 + 2j}


@pytest.mark.parametrize(
    "line",
    [
        "a=1 b = 2,c=(1 2 +) d",
        "x='a b' , y=\"c ! d\" ! z=3",
        "a=[1, 2 | 3]b={4}\tc=5//6",
        "path=a/b.c,, lost=1",
        "a= b=2",
        "a=(1 2",
    ],
)
def test_lines_are_split_as_the_engine_splits_them(line):
    parser, theirs = dss.NewContext().Parser, []
    parser.AutoIncrement(False)
    parser.CmdString(line)
    while (parameter := (parser.NextParam(), parser.StrValue()))[1]:
        theirs.append(parameter)
    assert [(each.name, each.value) for each in parameters(line)] == theirs


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("new line.x bus1=m bus2=x linecode=missing", "missing"),
        ("new line.x bus1=m bus2=x colour=red", "colour"),
        ("new widget.x", "widget"),
        ("new load.base kw=1", "Duplicate"),
        ("frobnicate", "'frobnicate' is not an OpenDSS command"),
        ("rephase startline=line.main", "does not run the command 'rephase'"),
        ("redirect absent.dss", "no file 'absent.dss'"),
        ("redirect", "a file name is missing"),
        ("new loadshape.x npts=1 mult=(file=absent.csv)", "no file 'absent.csv'"),
        ("redirect MASTER.dss", "cycle"),
        ("new generator.G bus1=m userm=model.dll", "generator.g: .* does not load"),
    ],
)
def test_a_bad_line_is_named_by_file_and_row(tmp_path, line, message):
    inner = write(tmp_path / "inner.dss", f"! first\n\n{line}\n" + "new load.z bus1=m\n" * 5000)
    with pytest.raises(InputError, match=message) as caught:
        read_opendss(write(tmp_path / "master.dss", HEAD + "redirect inner.dss"))
    assert (caught.value.file, caught.value.row) == (str(inner), 3)


def test_a_crash_of_the_engine_is_an_error_at_its_line(tmp_path):
    script = HEAD + REGULATED + "regcontrol.reg.winding=0\n" + TAIL
    with pytest.raises(InputError, match="OpenDSS") as caught:
        read_opendss(write(tmp_path / "a.dss", script))
    assert caught.value.row == (HEAD + REGULATED).count("\n") + 1


@pytest.mark.parametrize("text", ["", "! nothing\n", "new circuit.a\nclear"])
def test_a_script_without_a_circuit(tmp_path, text):
    with pytest.raises(InputError, match="defines no circuit"):
        read_opendss(write(tmp_path / "a.dss", text))


def test_a_missing_script(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_opendss(tmp_path / "a.dss")
