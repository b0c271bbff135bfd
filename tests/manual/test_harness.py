"""A page that is wrong fails."""

import subprocess
from pathlib import Path

import pytest


def fenced(opening, code):
    return f"```{opening}\n{code}\n```\n\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (fenced("", "x = 1"), "language is ''"),
        (fenced("py", "x = 1"), "language is 'py'"),
        (fenced("mermaid", "graph LR"), "language is 'mermaid'"),
        (fenced("cmake", '--8<-- "examples/cpp/absent.txt"'), "language is 'cmake'"),
        (fenced("csv", "a,b"), "needs title"),
        (fenced('csv title="a.csv"', "a,b") + fenced("sh", "ls data.csv"), "no later block"),
        (fenced("sh", "ls a.csv") + fenced('csv title="a.csv"', "a,b"), "no later block"),
        (fenced("text", "gridlens demo"), "this is code"),
        (fenced("text", "result = gl.estimate(net, meas)"), "this is code"),
        (fenced("sh", "pip install ."), "nothing runs"),
        (fenced("sh", "ls && cmake --version"), "nothing runs"),
        (fenced("sh", "python3 -m venv .venv"), "nothing runs"),
        ("So:\n\n    x = 1\n", "closed fence"),
        ("```python\nx = 1\n", "closed fence"),
        (fenced("sh", "gridlens powerflow absent.json"), "exited with 2"),
        (fenced("sh", "gridlens demo --absent"), "exited with 2"),
    ],
)
def test_code_that_does_not_run_fails(text, message, run_page):
    with pytest.raises(AssertionError, match=message):
        run_page("sample", text)


def test_a_block_inside_a_list_runs(run_page):
    with pytest.raises(ZeroDivisionError):
        run_page("sample", "- So:\n\n    ```python\n    1 / 0\n    ```\n")


def test_a_guarded_block_runs(run_page):
    with pytest.raises(subprocess.CalledProcessError):
        run_page("sample", fenced("python", 'if __name__ == "__main__":\n    1 / 0'))


def test_blocks_share_their_names_and_files(run_page):
    done = run_page(
        "sample",
        fenced('csv title="in/a.csv"', "a,b")
        + fenced("python", "x = 2")
        + fenced("sh", "cat in/a.csv | head -c 1\ngridlens --version \\\n  > version.txt  # kept")
        + fenced("python", "print(x + 1)")
        + fenced("text", "z = h(x) + e"),
    )
    assert (done.names["x"], done.python, done.commands[0]) == (2, ["", "3\n"], "a")
    assert Path("version.txt").read_text().startswith("gridlens ")


def test_the_monitor_starts_and_stops(run_page):
    config = """version = 1
inputs = [{protocol = "c37.118", host = "127.0.0.1"}, {protocol = "dlms"}]
feeders = [{name = "a", network = "campus31", meters = [{name = "m", element = "load.19"}]}]"""
    text = fenced('toml title="a.toml"', config) + fenced("sh", "gridlens monitor a.toml")
    assert "the page is at" in run_page("sample", text).commands[0]
