"""The pieces of a page. Whatever takes text escapes it, and whatever is returned is HTML."""

from collections.abc import Iterable
from html import escape
from importlib.resources import files

from gridlens._report.highlights import Listing
from gridlens._report.verdict import Verdict

FORMAT_VERSION = 1
_LONGEST_LINE = 60  # characters in a cell; more may wrap


def tag(name: str, text: str, css_class: str = "") -> str:
    attribute = f' class="{css_class}"' if css_class else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"


def bullets(texts: Iterable[str], name: str = "ul") -> str:
    items = "".join(tag("li", text) for text in texts)
    return f"<{name}>{items}</{name}>" if items else ""


def section(title: str, html: str) -> str:
    return f"<section>{tag('h2', title)}{html}</section>"


def verdict_box(verdict: Verdict, remarks: Iterable[str], css_class: str = "verdict") -> str:
    body = tag("strong", verdict.headline) + bullets(remarks)
    return f'<div class="{css_class} {verdict.grade}">{body}</div>'


def table(listing: Listing) -> str:
    """A section of its own, or nothing if there are no rows."""
    return "" if listing.cells.empty else section(listing.title, _cells(listing))


def folded(listing: Listing) -> str:
    """A table that shows when its title is clicked."""
    return f"<details>{tag('summary', listing.title)}<section>{_cells(listing)}</section></details>"


def _cells(listing: Listing) -> str:
    def row(cell: str, texts: Iterable[str]) -> str:
        pairs = zip(texts, listing.numeric, strict=True)
        cells = (
            tag(cell, text, "number" if numeric else "prose" * (len(text) > _LONGEST_LINE))
            for text, numeric in pairs
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "\n".join(row("td", texts) for texts in listing.cells.to_numpy())
    head = row("th", listing.cells.columns)
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def style() -> str:
    rules = files("gridlens._report").joinpath("style.css").read_text("utf-8")
    return f"<style>\n{rules}</style>"


def fragment(parts: Iterable[str]) -> str:
    """A piece for another's page, such as a notebook."""
    return f'<div class="gridlens">{style()}{"".join(parts)}</div>'


def document(title: str, parts: Iterable[str]) -> str:
    """A whole page, which loads nothing and runs nothing."""
    lines = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta name="gridlens-report" content="{FORMAT_VERSION}">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">",
        tag("title", title),
        f'{style()}\n</head>\n<body class="gridlens">',
        tag("h1", title),
        *filter(None, parts),
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)
