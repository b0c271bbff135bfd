"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gridlens as gl
from gridlens import _cli
from tests.live import feeding
from tests.peers import matpower

ROOT = Path(__file__).parents[1]
PAGES = {page.stem: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL))


def commands(page):
    for line in blocks(page, "sh").splitlines():
        words, _, target = line.partition(" > ")
        if words.startswith("gridlens "):
            yield shlex.split(words, comments=True)[1:], target


def run_commands(page, capsys):
    printed = []
    for words, target in commands(page):
        assert _cli.main(words) == 0
        printed.append(capsys.readouterr().out)
        if target:
            Path(target).write_text(printed[-1], encoding="utf-8")
    return printed


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def provide_files(page, code, request):
    for script in re.findall(r'"(\w+\.dss)"', code):
        (found,) = request.getfixturevalue("feeders").glob(f"*/{script}")
        Path(script).write_text(f'redirect "{found}"\n')
    if page == "matpower":
        shutil.copy(matpower.path("case118"), "case118.m")
    if page == "transmission":
        shutil.copy(request.getfixturevalue("grids") / "cgmes/MiniGrid.zip", "MiniGrid.zip")
    if page == "spreadsheets":
        net = gl.read_network("IEEE13Nodeckt.dss")
        meas = gl.simulate(gl.power_flow(net), gl.plans.full(net), noise=False)
        meas.to_excel("meters.xlsx", index=False)
    if page == "exports":
        tables = re.findall(r"```csv\n(.*?)```", text_of(page), re.DOTALL)
        for name, table in zip(("scada.csv", "ami.csv", "map.csv"), tables, strict=True):
            Path(name).write_text(table)
    if page == "monitor-storage":
        config = feeding.configure(Path.cwd(), database={"path": "monitor.sqlite"})
        with feeding.Bench(config) as bench:
            bench.feed(feeding.simulated(3))


# These have their own tests.
APART = {"README", "tutorial", "calibration", "cluster", "pandapower", "power-grid-model"}


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python") and p not in APART])
@pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")
def test_the_python_of_each_page_runs(page, request):
    code, names = blocks(page, "python"), {}
    provide_files(page, code, request)
    exec(compile(code, PAGES[page].name, "exec"), names)
    assert any(type(item).__module__.startswith("gridlens") for item in names.values())


def test_the_cluster_page_runs_as_a_script():
    # With no dashboard, so that the test listens on no fixed port.
    code = blocks("cluster", "python").replace("Client(", "Client(dashboard_address=None, ")
    Path("example.py").write_text(code)
    assert "converged" in subprocess.check_output([sys.executable, "example.py"], text=True)


def test_the_tutorial_goes_as_it_says(capsys):
    _, observed, first, cleaned, _, template = run_commands("tutorial", capsys)
    names = {}
    exec(blocks("tutorial", "python"), names)
    planted = names["meas"].query("gross_error_sigmas.astype('float') != 0")["id"].tolist()
    assert observed.startswith("feeder33 is observable")
    assert first.startswith("This result is doubtful")
    assert len(planted) == 2
    assert names["found"].bad_measurements == planted
    assert all(name in cleaned for name in planted)
    assert template.startswith("The estimate fits")
    assert Path("cleaned/report.html").is_file()


def test_the_calibration_tutorial_finds_what_it_planted(capsys):
    exec(blocks("calibration", "python"), names := {})
    assert names["found"].findings[["fault", "element"]].drop_duplicates().to_numpy().tolist() == [
        ["reversed", "load.19"],
        ["phase", "load.workshop"],
        ["stuck", "load.8"],
        ["gain", "load.27"],
    ]
    calibrated, tracked = run_commands("calibration", capsys)
    assert "Found 4 faults" in calibrated
    assert tracked.startswith("Every snapshot fits")
    assert Path("calibration/report.html").is_file()


def test_the_command_line_page_runs(capsys):
    assert run_commands("command-line", capsys)[-1].startswith("The estimate fits")


def test_every_command_parses():
    lines = [words for page in PAGES for words, _ in commands(page)]
    assert len(lines) > 20
    assert all(_cli._parser().parse_args(words).command == words[0] for words in lines)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```", "", text_of(page), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_lists_exactly_the_public_names():
    public = {f"gl.{name}" for name in gl.__all__} - {"gl.cases", "gl.plans", "gl.profiles"}
    for module in ("cases", "plans", "profiles"):
        public |= {f"gl.{module}.{name}" for name in getattr(gl, module).__all__}
    assert set(re.findall(r"`(gl\.[\w.]+)", text_of("api"))) == public
