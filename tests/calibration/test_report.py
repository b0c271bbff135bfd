from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from gridlens._analysis.calibration.outcome import Evidence
from gridlens._network import elements as el
from gridlens._network.network import model_of
from tests.calibration.by_hand import NAN, ROWS, TIMES, calibration
from tests.report.pages import Page
from tests.report.test_browser import assert_well_drawn, render

__all__ = ["render"]  # a fixture


def test_the_verdict_counts_faults_and_each_says_what_to_do():
    page = Page(calibration())
    assert any(t.startswith("Found 11 faults: 2 wrong phases, 1 wrong ratio, ") for t in page.texts)
    entries = page.html.split("<article")[1:]
    for entry, words in zip(
        entries,
        [
            ["1. Wrong phase: line.spur", "phase b, not a", "over 99%", "Check on site", "bus tee"],
            ["The voltage at end fits better so. Confidence: 97%. Alternatives: phase b."],
            ["Its ratio is 1.0250 (sigma 0.0011), not 1.", "tap position"],
            [
                "Reading 007 has the wrong sign. Reading 7 has the wrong sign. The",
                "which way round",
            ],
            ["412 kWh (sigma 13)", "bypassed"],
            ["1.300 (sigma 0.033) times", "corroded joint"],
            ["linecode.al95", "this cable type"],
            ["in the order bca, not abc"],
            [f"Reading {2**62 + 1} is 1.0200"],
            ["for 25% of the time"],
            ["a sigma of 0.450 (sigma 0.020), not 0.1"],
        ],
        strict=True,
    ):
        assert [word for word in words if word not in entry] == []
    assert page.texts[-1].startswith("No voltmeter is behind line.tail")


@pytest.mark.parametrize(
    ("rows", "misfit", "grade", "words"),
    [
        ([], 1.0, "sound", "the records and the meters fit"),
        ([], 4.0, "doubtful", "more is wrong than was found"),
        ([], NAN, "doubtful", "No reading is redundant"),
        (ROWS[:1], 1.0, "doubtful", "Found 1 fault: 1 wrong phase."),
        (ROWS[:1], 30.0, "rejected", "Do not use this calibration"),
    ],
)
def test_the_verdict_is_green_only_if_all_fits(rows, misfit, grade, words):
    found = calibration(rows, misfit_after=misfit)
    for html in (gl.report(found).html, found._repr_html_()):
        assert f'class="verdict {grade}"' in html and words in html
    assert words in str(found)


def test_marks_and_entries_lead_to_each_other_and_no_mark_hides_another():
    page = Page(calibration(ROWS[:1] * 36))  # all at one bus
    ids = [tag["id"] for _, tag in page.tags if "id" in tag]
    assert len(set(ids)) == 72
    assert sorted(ids) == sorted(tag["href"][1:] for _, tag in page.tags if "href" in tag)
    circles = [
        page.tags[k + 2][1] for k, (_, a) in enumerate(page.tags) if "mark" in a.get("id", "")
    ]
    spots = [complex(float(circle["cx"]), float(circle["cy"])) for circle in circles]
    assert min(abs(one - other) for one, other in combinations(spots, 2)) > 20


def test_a_mark_is_beside_its_bus():
    drawing = ElementTree.fromstring(gl.report(calibration(ROWS[5:6])).plots["map"].svg)
    (bus,) = drawing.findall(".//{*}circle[{*}title='bus farm']")
    (mark,) = drawing.findall(".//{*}a/{*}circle")
    assert all(abs(float(bus.get(axis)) - float(mark.get(axis))) < 22 for axis in ("cx", "cy"))


def test_a_plot_has_the_residuals_before_and_after():
    shown = Evidence("tee", "V", "kW", np.full(len(TIMES), 40.0), np.zeros(len(TIMES)))
    page = Page(gl.report(calibration(ROWS[:1], evidence=[shown])).plots["fault_1"].svg)
    heights = {text: int(tag["y"]) - 4 for text, tag in labels_of(page) if text in ("0", "40")}
    assert set(page.segments("a")[:, 1]) == {heights["0"]}
    assert set(page.segments("b")[:, 1]) == {heights["40"]}
    assert {("as corrected", "key a"), ("as recorded", "key b"), ("residual (kW)", None)} <= {
        (text, tag.get("class")) for text, tag in labels_of(page)
    }


def labels_of(page):
    found = ElementTree.fromstring(page.html).findall("{*}text")
    return [(label.text, label.attrib) for label in found]


@pytest.mark.parametrize("value", [NAN, np.inf, 0.0])
def test_evidence_with_no_place_and_no_figures_still_has_its_entry(value):
    flat = np.full(3, value)
    evidence = [Evidence("nowhere", "V", "", flat, flat)]
    report = gl.report(calibration(ROWS[:1], evidence=evidence, times=pd.Index([1, 2, 3])))
    assert "1. Wrong phase: line.spur" in report.html and "href" not in report.html
    assert ("fault_1" in report.plots) == (value == 0)


def test_users_text_stays_text():
    text = '"><script>&'
    row = ("gain", text, text, 1.0, 1.1, NAN, 1.0, text, "end")
    flat = np.ones(len(TIMES))
    evidence = [
        Evidence(bus, text, text, flat, flat) for bus in ["end", *(text * k for k in range(40))]
    ]
    found = calibration([row] * 41, evidence=evidence, notes=(text,))
    for html in (gl.report(found).html, found._repr_html_()):
        assert "script" not in {name for name, _ in Page(html).tags}
        assert any(text in shown for shown in Page(html).texts)


def test_on_a_desk_and_on_a_phone(render):
    report = gl.report(calibration())
    for seen in render((report.html, 1200), (report.html, 380)):
        assert_well_drawn(seen, report)
        assert seen["headings"] == ["Network", "Faults", "Notes"]


def test_hundreds_of_findings_stay_light(feeders):
    model = model_of(gl.read_network(feeders / "ckt5/Master_ckt5.dss"))
    loads = model.all_of(el.Injection)[:1200:4]
    rows = [("phase", load.name, *ROWS[0][2:-1], load.bus) for load in loads]
    times = pd.date_range("2024-01-01", periods=200, freq="h")
    report = gl.report(calibration(rows, recorded=model, corrected=model, times=times))
    assert len(report.plots) == 37 and len(report.html) < 500_000
    assert all(f"Wrong phase: {load.name}<" in report.html for load in loads)  # on the map
    assert report.html.count("It is on phase b") == 300
