"""Reports as headless Chromium lays them out."""

import json
import re
import shutil
import subprocess
from html import escape
from pathlib import Path
from urllib.parse import quote, unquote

import pytest

import gridlens as gl
from tests.peers import matpower
from tests.report.pages import day, estimate, quietly, readings

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


@pytest.fixture
def render(tmp_path):
    """Gives the measurements of measure.js for each (html, width in pixels)."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not installed (on Debian: apt install chromium)")

    def render(*pages):
        script = Path(__file__).with_name("measure.js").read_text("utf-8")
        frames = (
            f'<iframe width="{w}" height="800" srcdoc="{escape(h)}"></iframe>' for h, w in pages
        )
        host = tmp_path / "host.html"
        head = f'<!doctype html><meta charset="utf-8"><script>{script}</script>'
        host.write_text(head + "".join(frames), "utf-8")
        flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", *OFFLINE]
        command = [
            browser,
            *flags,
            f"--user-data-dir={tmp_path}/profile",
            "--dump-dom",
            host.as_uri(),
        ]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=True)
        return json.loads(unquote(re.search("<body>(.*)</body>", done.stdout)[1]))

    return render


def assert_well_drawn(seen, report):
    assert (seen["clipped"], seen["unpainted"], seen["requests"]) == ([], 0, 0)
    assert seen["overflow"] <= 0
    assert len(seen["plots"]) == len(report.plots)
    for name, plot in zip(report.plots, seen["plots"], strict=True):
        assert plot["height"] > (50 if name == "violations" else 80)  # that one may have few rows
    assert seen["elements"] < 2000


def test_each_kind_of_report_on_a_desk_and_on_a_phone(render):
    feeder = gl.cases.load("feeder33")
    net, truth, table = day()
    reports = [
        gl.report(estimate(feeder), low_pu=0.8),
        gl.report(gl.diagnose(feeder, readings(feeder, gross_errors={"full-20": 25})), low_pu=0.8),
        gl.report(quietly(gl.track, net, table), truth=truth),
        gl.plans.report(feeder, gl.plans.for_budget(feeder, 4)),
    ]
    found = render(*((report.html, width) for width in (1200, 380) for report in reports))
    for seen, report in zip(found, 2 * reports, strict=True):
        assert_well_drawn(seen, report)
    sound, doubtful, tracked, placed = found[:4]
    assert sound["verdict"]["top"] < min(200, sound["plots"][0]["top"])
    assert sound["verdict"]["colour"] != doubtful["verdict"]["colour"]
    assert doubtful["headings"][:6] == [
        *("How far to trust it", "What to check first", "Network"),
        *("Statistics", "Readings left out", "Voltage profile"),
    ]
    assert {"Residuals", "Voltage errors", "Load errors"} < set(tracked["headings"])
    assert placed["headings"][:2] == ["Meters on the network", "Cost against accuracy"]


def test_large_networks_stay_light(render, feeders):
    paths = feeders / "8500-Node/Master.dss", matpower.path("case1354pegase")
    reports = [gl.report(estimate(gl.read_network(path), gl.plans.scada)) for path in paths]
    for seen, report in zip(render(*((r.html, 1200) for r in reports)), reports, strict=True):
        assert_well_drawn(seen, report)
        assert len(report.html) < 500_000


def test_the_first_screen_of_an_overloaded_feeder_fits_a_laptop_and_a_phone(render, feeders):
    html = gl.report(
        estimate(gl.read_network(feeders / "8500-Node/Master.dss"), gl.plans.scada)
    ).html
    laptop, phone = render((html, 1280), (html, 390))
    assert laptop["firstScreenEnd"] < 700 and phone["firstScreenEnd"] < 844
    assert phone["overflow"] <= 0
    unfolded = html.replace("<details>", "<details open>")
    assert render((unfolded, 390))[0]["overflow"] <= 0


def test_in_a_notebook_the_styles_stay_inside_and_plots_load_as_images(render):
    result = estimate(gl.cases.load("campus31"))
    report = gl.report(result)
    outsiders = '<p class="outsider a"></p><table><tr><th class="outsider"></th></tr></table>'
    images = (
        f'<img src="data:image/svg+xml,{quote(p._repr_svg_())}">' for p in report.plots.values()
    )
    (seen,) = render(
        (outsiders + result._repr_html_() + report._repr_html_() + "".join(images), 1200)
    )
    assert seen["outsiders"] == ["rgb(0, 0, 0)"] * 2
    assert seen["images"] == [900] * 4
    assert seen["verdict"]["colour"] == "rgb(252, 235, 236)"  # its lowest voltage is 0.945 pu
    assert (seen["clipped"], seen["unpainted"]) == ([], 0)
