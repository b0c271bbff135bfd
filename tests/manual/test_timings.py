"""Each timing stands on the performance page, which only the front pages may quote."""

import re

import pytest

from tests.manual.pages import MANUAL, prose_in, text_of

FRONT = {"README", "index"}

# Settings and limits are also given in seconds and megabytes, so those units alone prove nothing.
_TIMING = re.compile(
    r"\d ms\b|, (ms|s|MB|GB) \||\b(EPYC|Xeon|GHz)\b|\btimes (faster|slower|as fast)\b"
    r"|\b(takes?|took|needs?|peaks? at) (about |under |only )?[\d.,]+ (µs|s|seconds|MB|GB)\b"
)


def prose_of(page):
    return " ".join(prose_in(text_of(page)).split())


@pytest.mark.parametrize("page", sorted(MANUAL.keys() - FRONT - {"reference/performance"}))
def test_no_other_page_gives_a_timing(page):
    assert [found[0] for found in _TIMING.finditer(prose_of(page))] == []


@pytest.mark.parametrize("page", sorted(FRONT & MANUAL.keys()))
def test_a_quoted_time_is_on_the_performance_page(page):
    """It may be rounded, and in seconds where the page has milliseconds."""
    numbers = re.findall(r"\d+(?:\.\d+)?", prose_of("reference/performance").replace(",", ""))
    for quoted, unit in re.findall(r"(\d+(?:\.\d+)?) (ms|s)\b", prose_of(page)):
        digits = len(quoted.partition(".")[2])
        rounded = {f"{float(number) / 1000:.{digits}f}" for number in numbers if unit == "s"}
        assert quoted in {*numbers, *rounded}
