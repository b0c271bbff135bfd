import warnings

import pytest

import gridlens as gl

pytest.register_assert_rewrite("tests.released.program")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    """Each test writes its files into a working folder of its own."""
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("ignore", gl.GridlensWarning)
