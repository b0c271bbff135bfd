import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared(name, what):
    """A folder of public data or reference cases, which are not part of this repository."""
    if not (SHARED / name).is_dir():
        pytest.skip(f"{what} are not in ../shared/{name}")
    return SHARED / name


@pytest.fixture(scope="session")
def feeders():
    return shared("feeders", "the public test feeders")


@pytest.fixture(scope="session")
def grids():
    return shared("grids", "the public CGMES and PSS/E cases")


@pytest.fixture(scope="session")
def send():
    return shared("send", "the telemetry and network of Keele's campus")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_a_skip_in_ci((yield))


def _fail_a_skip_in_ci(report):
    """CI has all that the tests need, so a skip there is a check that was lost.

    A hosted runner has no ../shared at all, and may skip what needs it.
    """
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("CI") == "true":
        file, line, reason = report.longrepr
        if "../shared" in reason and not os.path.lexists(SHARED):
            return report
        report.outcome = "failed"
        report.longrepr = f"{file}:{line}: no test may be skipped when CI=true. {reason}"
    return report
