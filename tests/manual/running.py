"""Runs a page's code blocks in order, in the current folder."""

import io
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path

from gridlens import _cli
from tests.conftest import shared
from tests.manual import monitoring, rules
from tests.manual.pages import ROOT, blocks_in
from tests.peers import matpower

_SHELL_SETUP = f"""set -eo pipefail
python() {{ {shlex.quote(sys.executable)} "$@"; }}
gridlens() {{ python -m gridlens "$@"; }}
"""


@dataclass
class Run:
    names: dict = field(default_factory=dict)  # which the Python blocks share
    commands: list[str] = field(default_factory=list)  # what each shell command printed
    python: list[str] = field(default_factory=list)  # what each Python block printed


def run(page, text):
    problems = rules.code_that_nothing_runs(page, text)
    assert not problems, "\n".join(problems)
    blocks, done = blocks_in(text), Run()
    _provide_public_files(blocks)
    for block in blocks:
        if block.language == "python":
            done.python.append(_python(page, block, done.names))
        elif block.language == "sh":
            ours = [line for line in block.commands if not rules.is_run_by_ci(page, line)]
            done.commands += map(_shell, ours)
        elif block.language in rules.DATA:
            Path(block.title).parent.mkdir(parents=True, exist_ok=True)
            Path(block.title).write_text(block.code, encoding="utf-8")
    return done


def _provide_public_files(blocks):
    code = "\n".join(block.code for block in blocks if block.language != "text")
    code = re.sub(r"(?m)(^|\s)#.*", "", code)
    named = set(re.findall(r"[\w-]+\.\w+", code)) - {block.title for block in blocks}
    if "feeder.dss" in named:
        shutil.copytree(ROOT / "examples/street", ".", dirs_exist_ok=True)
        named.remove("feeder.dss")
    for script in (name for name in named if name.lower().endswith(".dss")):
        # Two feeders have a Master.dss, and the first is the 8500-node one.
        for found in sorted(shared("feeders", "the public test feeders").glob(f"*/{script}"))[:1]:
            Path(script).write_text(f'redirect "{found}"\n')
    if "case118.m" in named:
        shutil.copy(matpower.path("case118"), ".")
    if "MiniGrid.zip" in named:
        shutil.copy(shared("grids", "the public CGMES and PSS/E cases") / "cgmes/MiniGrid.zip", ".")


def _python(page, block, names):
    """A block with a `__main__` guard is a whole program, which its workers import again."""
    # With no dashboard, Dask listens on no fixed port.
    code = re.sub(
        r"\bClient\((?!.*dashboard_address)", "Client(dashboard_address=None, ", block.code
    )
    if "__main__" in code:
        Path("example.py").write_text(code, encoding="utf-8")
        return _shell("python example.py")
    with redirect_stdout(io.StringIO()) as printed:
        exec(compile("\n" * block.line + code, f"{page}.md", "exec"), names)
    return printed.getvalue()


def _shell(command):
    """A plain gridlens command runs in this process, which has already imported the library."""
    words = shlex.split(command, comments=True)
    if words[:2] == ["gridlens", "monitor"] and "--help" not in words:
        return monitoring.start_and_stop(words[1:])
    target = words[-1] if words[-2:-1] == [">"] else None
    plain = words[:-2] if target else words
    if plain[0] != "gridlens" or re.search(r"[|&;<>$*]", " ".join(plain)):
        return subprocess.check_output(["bash", "-c", _SHELL_SETUP + command], text=True)
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)) as stream:
        try:
            status = _cli.main(plain[1:])
        except SystemExit as stop:
            status = stop.code
    printed = stream.buffer.getvalue()
    assert status == 0, f"`{command}` exited with {status}:\n{printed.decode()}"
    if target:
        Path(target).write_bytes(printed)
    return printed.decode()
