"""The tutorials find what they planted."""

from pathlib import Path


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


def test_the_calibration_example_finds_what_it_planted(run_page):
    done = run_page("guides/calibration")
    findings = done.names["found"].findings
    assert findings[["fault", "element"]].drop_duplicates().to_numpy().tolist() == [
        ["reversed", "load.19"],
        ["phase", "load.workshop"],
        ["stuck", "load.8"],
        ["gain", "load.27"],
    ]
    calibrated, tracked = done.commands
    assert "Found 4 faults" in calibrated
    assert tracked.startswith("Every snapshot fits")
    assert Path("calibration/report.html").is_file()


def test_the_command_line_example_ends_in_an_estimate_that_fits(run_page):
    assert run_page("reference/command-line").commands[-1].startswith("The estimate fits")
