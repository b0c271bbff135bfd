import numpy as np
import pandas as pd
import pytest

import gridlens as gl
from tests.report.pages import Page, estimate, readings
from tests.simulation.networks import two_buses, village


def test_the_verdict_comes_first_and_the_tables_lead_with_the_worst():
    net = village()
    with pytest.warns(gl.GridlensWarning):
        result = estimate(net, gross_errors={"full-5": 25})
    page = Page(result)
    (plain,) = page.after("This result is doubtful.", 1)
    assert plain.startswith("The readings do not fit the network. The worst are full-5 ")
    assert page.texts.index(result.warnings[0]) > page.texts.index("Statistics")
    assert page.html.index("This result is doubtful.") < page.html.index("<svg")
    assert page.after("va_deg", 2) == ["street", "b"]  # neither the dead bus nor the neutral
    assert page.after("loading_percent", 1) == ["transformer.service"]
    assert page.after("residual_sigmas", 1) == ["full-5"]


def test_a_power_flow_has_no_residuals_and_unrated_branches_go_by_size():
    page = Page(gl.power_flow(gl.cases.load("ieee30")))
    assert "The power flow converged." in page.texts
    assert "Largest residuals" not in page.texts
    assert "Largest flows" in page.texts
    assert page.after("i_a", 1) == ["branch.1"]


def test_an_estimate_that_nothing_checks_is_not_called_a_fit():
    net = two_buses()
    table = gl.simulate(gl.power_flow(net), gl.plans.pseudo_loads(net))
    result = gl.estimate(net, table[table["element"] != "vsource.grid"])
    assert "No reading is redundant, so a wrong one would not show." in Page(result).texts


def test_users_text_stays_text_and_nothing_is_loaded():
    odd = "<script src=x>&amp;\"'</title>"
    net = two_buses(odd, odd, odd)
    table = gl.simulate(gl.power_flow(net), gl.plans.full(net), gross_errors=1).assign(id=odd)
    with pytest.warns(gl.GridlensWarning):
        page = Page(gl.estimate(net, table))
    assert {f"State estimate of {odd}", odd} <= set(page.texts)
    assert not [tag for tag, a in page.tags if tag == "script" or {"src", "href"} & set(a)]


def test_the_profile_follows_the_feeder_from_its_source():
    truth = gl.power_flow(gl.cases.load("feeder33"))
    page = Page(truth)
    segments = page.segments("b")
    x, y, back, up = segments.T
    assert len(segments) == 33
    assert len(set(x)) == 18  # bus 17 is 17 lines from the source
    assert set(zip(x + back, y + up, strict=True)) <= set(zip(x, y, strict=True))
    drop = np.sort(1 - truth.buses.query("phase == 'b'")["vm_pu"])
    np.testing.assert_allclose((np.sort(y) - y.min()) / np.ptp(y), drop / drop.max(), atol=0.005)


def test_a_lone_bus_has_a_profile():
    net = gl.Network()
    net.add_bus("s", 10)
    net.add_source("grid", "s")
    assert len(Page(gl.power_flow(net)).segments("a")) == 1


def test_each_bar_of_the_profile_reaches_two_sigma_either_way():
    net = two_buses()
    result = estimate(net, gl.plans.pseudo_loads)
    page = Page(result)
    pixels_per_pu = np.ptp(page.segments("a")[:, 1]) / np.ptp(result.buses["vm_pu"])
    bars = -page.segments("spread a")[:, 3] / pixels_per_pu
    np.testing.assert_allclose(bars, 4 * result.uncertainty()["vm_sigma_pu"], rtol=0.03)


def test_a_split_phase_service_is_drawn_apart_from_the_phases():
    assert len(Page(gl.power_flow(village())).segments("secondary")) == 2


def test_an_error_that_passes_the_chi_square_test_is_still_a_suspect():
    result = estimate(gl.cases.load("feeder33"), gross_errors={"full-20": 7})
    assert not result.warnings
    page = Page(result)
    assert "The estimate fits as a whole, but some readings stand out." in page.texts
    assert page.after("normalized_residual", 1) == ["full-20"]
    assert "bus 7: reading full-20, vm_pu" in page.texts


def test_a_diagnosis_names_its_errors_first_and_marks_their_terminals():
    net = gl.cases.load("feeder33")
    table = readings(net)
    (wrong,) = table.query(
        "element == 'line.5_25' and terminal == 2 and phase == 'b' and kind == 'p_kw'"
    )["id"]
    page = Page(gl.diagnose(net, readings(net, gross_errors={wrong: 30})))
    assert page.html.index(
        f"Check reading {wrong} (p_kw of line.5_25 phase b), which is wrong."
    ) < page.html.index("<svg")
    assert page.html.index("cosine") > page.html.index("<h2>Statistics")
    assert page.after("identified", 1) == [wrong]
    assert f"bus 25: reading {wrong}, p_kw" in page.texts
    assert len(page.segments("flagged b")) == 1


def test_a_misfit_that_no_reading_explains_is_rejected():
    net = gl.cases.load("ieee30")
    with pytest.warns(gl.GridlensWarning):
        found = gl.diagnose(net, readings(net, gross_errors=8), max_errors=1)
    assert ("div", {"class": "verdict rejected"}) in Page(found).tags


def test_taps_open_switches_and_overloads_are_shown():
    net = village()
    net.add_load("kiln", "r", 2000, 0)
    page = Page(gl.power_flow(net))
    assert page.after("position", 2) == ["transformer.reg", "5"]
    assert page.after("across_pu", 3) == ["line.tie", "a", "open"]
    assert "bus s: line.main is overloaded" in page.texts


def test_a_partial_estimate_marks_what_is_unseen():
    net = gl.cases.load("ieee30")
    table = readings(net, lambda net: gl.plans.pmu(net, [1, 2, 6]))
    with pytest.warns(gl.GridlensWarning):
        result = gl.estimate(net, table, unobservable="mark")
    page = Page(result)
    unseen = result.buses["bus"][~result.buses["observable"]]
    marked = [text for text in page.texts if text.endswith(": not observable")]
    assert marked == [f"bus {bus}: not observable" for bus in unseen]
    assert "nan" not in page.html


def test_an_estimate_by_subsystems_has_a_report_without_sigmas():
    net = gl.cases.load("feeder33")
    report = gl.report(gl.SubsystemEstimator(net, readings(net, gl.plans.junctions)).solve())
    assert list(report.plots) == ["map", "profile", "loading", "residuals"]
    assert "series spread" not in report.html


def test_a_notebook_gets_the_verdict_and_tables_and_no_plots():
    net = two_buses("<b>")
    table = readings(net)
    timed = pd.concat([table.assign(time=0), table.assign(time=1)])
    for subject, headline in (
        (gl.estimate(net, table), "The estimate fits the readings."),
        (gl.diagnose(net, table), "No bad reading was detected."),
        (gl.track(net, timed), "Every snapshot fits its readings."),
    ):
        page = Page(subject._repr_html_())
        assert page.texts[1].startswith("There ")  # after the styles
        assert page.after("How far to trust it", 1) == [headline]
        assert "Lowest voltages" in page.texts
        assert not {"svg", "b"} & {tag for tag, _ in page.tags}
