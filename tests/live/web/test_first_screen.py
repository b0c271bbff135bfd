"""The top of the page, from windows that a worker has estimated."""

import pytest

from gridlens._live.clock import floor_to, now_us
from gridlens._live.inputs.sample import Sample
from tests.live.feeding import WINDOW, Bench
from tests.live.rated import LINE, carry, rated_config
from tests.live.web.browser import CHROMIUM, DRIVER, Browser
from tests.live.web.stored import ask, serving
from tests.live.web.test_health import metrics

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")

HEALTHY = "There is no overload. Every voltage is between 0.95 and 1.05 pu."
OVERLOADED = "1 branch is overloaded. Every voltage is between 0.95 and 1.05 pu."


@pytest.fixture
def start_us(monkeypatch):
    """Windows from then on are past, and still count as live."""
    monkeypatch.setattr("gridlens._live.web.queries.STALE_MARGIN_US", 20 * WINDOW)
    return floor_to(now_us(), WINDOW) - 10 * WINDOW


def summary(address):
    status, found = ask(address, "/api/v1/feeders/works/summary")
    assert status == 200
    return found


def answer(address):
    found = summary(address)
    return found["grade"], found["headline"]


def test_it_speaks_of_the_newest_window_while_the_alarms_lag(tmp_path, either_database, start_us):
    config = rated_config(tmp_path, sections={"database": either_database})
    with Bench(config) as bench, serving(config) as address:
        assert answer(address) == (
            "unchecked",
            "There is no estimate, so nothing has been checked.",
        )
        carry(bench, 0, 80, start_us=start_us)
        assert answer(address) == ("sound", HEALTHY) and summary(address)["steps"] == []

        carry(bench, 1, 120, start_us=start_us)
        found = summary(address)
        assert answer(address) == ("violated", OVERLOADED)
        assert (found["overloaded"], found["violations"][0]["raised_us"]) == ([LINE], None)
        assert found["trust"][0] == "The estimate fits the readings."
        assert f"{LINE} is rated 100 A" in found["steps"][0]["message"]
        assert metrics(address)["gridlens_alarms_open works overload"] == 0

        for step in (2, 3):
            carry(bench, step, 120, start_us=start_us)
        (item,) = summary(address)["violations"]
        assert (item["raised_us"], item["duration_s"]) == (start_us + 2 * WINDOW, 2 * WINDOW / 1e6)
        assert item["message"] == ask(address, "/api/v1/feeders/works/alarms")[1][0]["message"]
        assert metrics(address)["gridlens_alarms_open works overload"] == 1

        carry(bench, 4, 80, start_us=start_us)
        assert answer(address) == ("doubtful", HEALTHY)
        assert summary(address)["notes"][-1] == "Still open from earlier windows: 1 alarm."
        carry(bench, 5, 80, start_us=start_us)
        assert answer(address) == ("sound", HEALTHY)


@pytest.mark.parametrize(
    ("options", "amps", "misread", "grade", "words"),
    [
        ({"rating_a": None}, 120, 1, "unchecked", "no branch has a rating"),
        ({}, 99.8, 1, "doubtful", "1 branch may be overloaded"),
        ({"low_pu": 0.99}, 80, 1, "violated", "1 bus has a low voltage. There is no overload."),
        ({}, 80, 1.03, "doubtful", "But see the doubts below."),
    ],
)
def test_what_is_not_sound(tmp_path, start_us, options, amps, misread, grade, words):
    config = rated_config(tmp_path, **options)
    with Bench(config) as bench, serving(config) as address:
        carry(bench, 0, amps, start_us=start_us, misread=misread)
        found = summary(address)
    assert found["grade"] == grade and words in found["headline"]


def test_an_old_estimate_is_not_given_as_the_present(tmp_path, start_us, monkeypatch):
    config = rated_config(tmp_path, fill_s=0)
    old = "unchecked", f"The present state is not known. In the last usable estimate: {HEALTHY}"
    with Bench(config) as bench, serving(config) as address:
        carry(bench, 0, 80, start_us=start_us)
        bench.send([Sample("end", start_us + k * WINDOW, "p_a", 1.0) for k in (1, 2)])
        bench.estimate()
        assert answer(address) == old
        assert summary(address)["steps"][0]["kind"] == "no_estimate"
        carry(bench, 2, 80, start_us=start_us)
        assert answer(address) == ("sound", HEALTHY)
        monkeypatch.undo()
        assert answer(address) == old
        assert "readings arrive" in summary(address)["steps"][0]["message"]


def test_meters_and_switches_are_to_be_checked_first(store, address):
    store.window(0)
    store.troubles()
    found = ask(address, "/api/v1/feeders/campus/summary")[1]
    assert [step["kind"] for step in found["steps"]] == ["bad_meter", "silent_meter"]
    assert found["grade"] == "doubtful" and found["headline"].startswith("No check")


@pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="chromium is not installed")
@pytest.mark.parametrize(("width", "height"), [(1280, 720), (390, 664)])
def test_the_page_marks_an_overload_and_is_green_only_without(tmp_path, start_us, width, height):
    def green():
        colours = browser.each("#status, #answer", "getComputedStyle(node).backgroundColor")
        return "rgb(226, 243, 233)" in colours

    config = rated_config(tmp_path, alarm_windows=1)
    with Bench(config) as bench, Browser() as browser:
        screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 500}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        with serving(config) as address:
            carry(bench, 0, 120, start_us=start_us)
            browser.get(address)
            browser.wait_for("#status", "Live, with an alarm.")
            assert browser.each("#answer strong") == [OVERLOADED] and not green()
            (line,) = browser.each("#answer li")
            assert line.startswith(f"{LINE} is overloaded: 120.0%") and line.endswith("for 15 min.")
            assert browser.each("#map .overload", "node.getTotalLength()")[0] > 100
            bottoms = browser.each("#answer, #trust, #steps", "node.getBoundingClientRect().bottom")
            assert bottoms == sorted(bottoms) and bottoms[-1] < height
            assert browser.each("html", "node.scrollWidth")[0] <= width
            assert browser.each("b") == [] and browser.get_log("browser") == []

            carry(bench, 1, 80, start_us=start_us)
            browser.wait_for("#status", "Live.")
            assert browser.each("#answer strong") == [HEALTHY] and green()
            assert browser.each("#map .overload", "node.getTotalLength()")[0] == 0
        browser.wait_for("#status", "Not updating.")
        assert not green()
