"""The tutorials find what they planted."""

from pathlib import Path

from tests.manual.pages import blocks_in, text_of


def test_the_first_estimate_goes_as_it_says(run_page):
    done = run_page("tutorials/first-estimate")
    _, observed, first, cleaned, _, template = done.commands
    planted = done.names["meas"].query("gross_error_sigmas.astype('float') != 0")["id"].tolist()
    assert observed.startswith("feeder33 is observable")
    assert first.startswith("This result is doubtful")
    assert len(planted) == 2
    assert done.names["found"].bad_measurements == planted
    assert all(name in cleaned for name in planted)
    assert template.startswith("The estimate fits")
    assert Path("cleaned/report.html").is_file()


def test_your_own_feeder_goes_as_it_says(run_page):
    done = run_page("tutorials/your-own-feeder")
    findings = done.names["found"].findings
    assert findings[["fault", "element"]].to_numpy().tolist() == [
        ["ratio", "transformer.kiosk"],
        ["phase", "load.home8"],
        ["gain", "load.home5"],
    ]
    _, calibrated, tracked = done.commands
    assert calibrated.startswith("Found 3 faults")
    (shown,) = (
        b.code for b in blocks_in(text_of("tutorials/your-own-feeder")) if b.language == "text"
    )
    assert " ".join(tracked.split()).startswith(" ".join(shown.split()))


def test_the_readme_gives_a_calibrated_report_in_three_commands(run_page):
    done = run_page("README")
    assert len(done.commands) == 3
    page = Path("day/report.html").read_text("utf-8")
    assert "line.span1 was overloaded" in page and "Every snapshot fits its readings." in page
    assert "line.span1" in set(done.names["series"].violations()["element"])


def test_the_command_line_example_ends_in_an_estimate_that_fits(run_page):
    assert run_page("reference/command-line").commands[-1].startswith("The estimate fits")
