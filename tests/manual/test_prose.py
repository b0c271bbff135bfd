"""What the pages say outside their code blocks: links, commands and length."""

import re
from pathlib import Path

import pytest

from gridlens import _cli
from tests.manual.pages import DOCS, MANUAL, PAGES, ROOT, inline_code_in, prose_in, text_of

MOST_WORDS = 40_700


def anchors_of(file):
    headings = re.findall(r"^#+ (.*)", prose_in(file.read_text(encoding="utf-8")), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files_and_headings(page):
    source, broken = PAGES[page], []
    prose = re.sub(r"`[^`]+`", "", prose_in(text_of(page)))
    for link in re.findall(r'(?:\]\(|^\[[^\]]+\]: |(?:src|href)=")([^)"\s]+)', prose, re.M):
        if link.startswith(("http:", "https:")):
            continue
        file, _, anchor = link.partition("#")
        target = (source.parent / file if file else source).resolve()
        # The site holds nothing but docs/.
        within = target.is_relative_to((DOCS if DOCS in source.parents else ROOT).resolve())
        if not (within and target.exists()) or (anchor and anchor not in anchors_of(target)):
            broken.append(link)
    assert broken == []


def options_of(command):
    parser = _cli._parser()
    if command in _cli._COMMANDS:
        parser = parser._subparsers._group_actions[0].choices[command]
    return set(parser._option_string_actions)


@pytest.mark.parametrize("page", PAGES)
def test_inline_commands_name_real_subcommands_and_flags(page):
    for code in inline_code_in(text_of(page)):
        if found := re.match(r"(?:\S*/)?gridlens ([a-z]+\b)?", code):
            assert found[1] in {None, *_cli._COMMANDS}, code
            assert set(re.findall(r"(?<![\w-])--[\w-]+", code)) <= options_of(found[1]), code


@pytest.mark.parametrize("page", PAGES)
def test_inline_code_names_real_modules_and_files(page):
    """The benchmarks take too long to run here, so their commands are inline code."""
    code = " ".join(inline_code_in(text_of(page)))
    modules = re.findall(r"-m ((?:benchmarks|tests)[\w.]*)", code)
    programs = [ROOT / Path(*module.split(".")) for module in modules]
    files = [
        program / "__main__.py" if program.is_dir() else program.with_suffix(".py")
        for program in programs
    ]
    folders = "benchmarks|tests|examples|grafana|python|cpp|bindings|docs|\\.ci"
    for path in re.findall(rf"(?<![\w/.])(?:{folders})/[\w./{{}},-]*", code):
        start, choices, end = re.fullmatch(r"([^{]*)\{?([^}]*)\}?(.*)", path).groups()
        files += [ROOT / f"{start}{choice}{end}" for choice in choices.split(",")]
    assert [file for file in files if not file.exists()] == []


def test_the_manual_stays_short():
    assert sum(len(text_of(page).split()) for page in MANUAL) < MOST_WORDS
