"""Every code block of the manual runs."""

import pytest

from tests.manual.pages import MANUAL


@pytest.mark.parametrize("page", MANUAL)
def test_the_code_runs(page, run_page):
    run_page(page)
