"""A report and its plots, as a user holds them."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, cast

from gridlens._errors import InputError, shortlist
from gridlens._io.atomic import write_text
from gridlens._report import markup
from gridlens._shells import unwrap

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class _Figure(NamedTuple):
    name: str
    title: str
    drawing: str
    caption: str

    def body(self) -> str:
        return self.drawing + (self.caption and markup.tag("p", self.caption, "caption"))

    def section(self) -> str:
        return markup.section(self.title, self.body())


class Plot:
    """One drawing of a report. A notebook shows it."""

    def __init__(self, name: str, title: str, drawing: str, caption: str = "") -> None:
        self._inner = _Figure(name, title, drawing, caption)

    @property
    def svg(self) -> str:
        """The text of an SVG file, which needs no other."""
        start_tag, _, rest = self._inner.drawing.partition(">")
        _, _, width, height = start_tag.split('"')[1].split()
        size = f'width="{width}" height="{height}"'
        return _NOT_IN_XML.sub(
            "\ufffd",
            f'{start_tag} xmlns="http://www.w3.org/2000/svg" class="gridlens" {size}>'
            f'{markup.style()}<rect {size} fill="#fff"/>{rest}',
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as an `.svg` file."""
        _save(path, self.svg, ".svg")

    def __getstate__(self) -> dict[str, str]:
        return {f"_{name}": text for name, text in self._inner._asdict().items()}

    def __setstate__(self, state: dict[str, str]) -> None:
        self._inner = _Figure(*(state[f"_{name}"] for name in _Figure._fields))

    def _repr_svg_(self) -> str:
        return self.svg

    def __repr__(self) -> str:
        return f"<Plot {self._inner.name}: {self._inner.title}>"


class Report:
    """One page of HTML, which loads nothing and runs nothing. A notebook shows it."""

    def __init__(
        self, title: str, parts: Iterable[str | Plot], within: Iterable[Plot] = ()
    ) -> None:
        """The plots `within` are those that its parts of HTML hold already."""
        listed = list(parts)
        self._title = title
        self._parts = [
            _figure_of(part).section() if isinstance(part, Plot) else part for part in listed
        ]
        plots = [part for part in (*listed, *within) if isinstance(part, Plot)]
        self.plots = {_figure_of(plot).name: plot for plot in plots}
        """Its drawings by name, in the page's order."""

    @property
    def html(self) -> str:
        """The text of the page."""
        return markup.document(self._title, self._parts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as an `.html` file."""
        _save(path, self.html, ".html", ".htm")

    def _repr_html_(self) -> str:
        return markup.fragment([markup.tag("h1", self._title), *self._parts])

    def __repr__(self) -> str:
        return f"<Report: {self._title}; plots: {shortlist(self.plots) or 'none'}>"


def figure_html(plot: Plot) -> str:
    """Its drawing and caption, without its title."""
    return _figure_of(plot).body()


def _figure_of(plot: Plot) -> _Figure:
    return cast(_Figure, unwrap(plot))


def _save(path: str | os.PathLike[str], text: str, *endings: str) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected a file's path, not {type(path).__name__}")
    if Path(path).suffix.lower() not in endings:
        kind = endings[0][1:].upper()
        raise InputError(f"this is written as {kind}, so end its name in {endings[0]}", file=path)
    write_text(path, text)
