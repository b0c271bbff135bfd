"""The pages of the manual, as prose and code blocks."""

import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"

# By name, such as "guides/tracking".
MANUAL = {"README": ROOT / "README.md"} | {
    page.relative_to(DOCS).with_suffix("").as_posix(): page for page in sorted(DOCS.rglob("*.md"))
}
PAGES = MANUAL | {page.stem: page for page in ROOT.glob("CONTRIBUTING.md")}

_FENCED = re.compile(r"^([ >]*)(`{3,}|~{3,}) *([^\n]*)\n(.*?)^\1\2$", re.M | re.S)


@dataclass(frozen=True)
class Block:
    language: str
    title: str
    code: str
    line: int  # of the opening fence

    @property
    def commands(self):
        """The lines of a shell block, with those that end in a backslash joined to the next."""
        lines = map(str.strip, self.code.replace("\\\n", " ").splitlines())
        return [line for line in lines if line and not line.startswith("#")]


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks_in(text):
    blocks = []
    for found in _FENCED.finditer(text):
        language, _, options = found[3].partition(" ")
        title = re.search(r'title="([^"]*)"', options)
        line = text.count("\n", 0, found.start()) + 1
        blocks.append(Block(language, title[1] if title else "", textwrap.dedent(found[4]), line))
    return blocks


def prose_in(text):
    """The text with its code blocks blanked, so that the lines keep their numbers."""
    return _FENCED.sub(lambda found: "\n" * found[0].count("\n"), text)


def inline_code_in(text):
    return [" ".join(code.split()) for code in re.findall(r"`([^`]+)`", prose_in(text))]
