"""The files around the package: its citation, and the rules that CI holds itself to."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import gridlens as gl

ROOT = Path(__file__).parents[1]


def copy_into(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)


def test_the_citation_names_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == gl.__version__


@pytest.mark.parametrize(
    ("added", "refusal"),
    [
        ("", ""),
        ("python3 -m venv env", "nothing runs"),
        ("python3 -m venv env && env/bin/pip install . -v", "just one command"),
    ],
)
def test_ci_refuses_an_install_command_that_it_would_not_run(added, refusal, tmp_path):
    copy_into(tmp_path, ".ci/documented", "README.md", "docs/guides/install.md")
    with (tmp_path / "docs/guides/install.md").open("a", encoding="utf-8") as page:
        page.write(f"```sh\n{added}\n```\n")
    command = ["bash", tmp_path / ".ci/documented", "git"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert refusal in done.stderr
    assert (done.returncode == 0) == ("git+file:" in done.stdout) == (not refusal)


@pytest.mark.parametrize(
    ("has_shared", "counts"), [(True, "2 failed"), (False, "1 failed, 1 skipped")]
)
def test_ci_allows_a_skip_only_for_data_where_it_has_none(has_shared, counts, tmp_path):
    project = tmp_path / "project"
    copy_into(project, "tests/conftest.py")
    (project / "tests/test_skips.py").write_text(
        "import pytest\n"
        "def test_data(request): request.getfixturevalue('feeders')\n"
        "def test_program(): pytest.skip('it is not installed')\n",
        encoding="utf-8",
    )
    if has_shared:
        (tmp_path / "shared").mkdir()
    environment = os.environ | {"CI": "true", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "-q"]
    done = subprocess.run(command, cwd=project, env=environment, capture_output=True, text=True)
    assert done.stdout.splitlines()[-1].startswith(f"{counts} in ")
