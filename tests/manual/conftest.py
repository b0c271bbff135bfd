import warnings

import pytest

import gridlens as gl
from tests.manual import running
from tests.manual.pages import text_of


@pytest.fixture
def run_page(tmp_path, monkeypatch):
    """Runs a page, such as "guides/tracking", in an empty folder, and returns a `running.Run`."""
    monkeypatch.chdir(tmp_path)

    def run(page, text=None):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gl.GridlensWarning)
            return running.run(page, text_of(page) if text is None else text)

    return run
