"""The API reference."""

import re

import gridlens as gl
from tests.manual.pages import text_of


def test_the_api_page_lists_exactly_the_public_names():
    public = {f"gl.{name}" for name in gl.__all__} - {"gl.cases", "gl.plans", "gl.profiles"}
    for module in ("cases", "plans", "profiles"):
        public |= {f"gl.{module}.{name}" for name in getattr(gl, module).__all__}
    assert set(re.findall(r"`(gl\.[\w.]+)", text_of("reference/api"))) == public
