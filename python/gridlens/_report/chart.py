"""The frame and the lines of a chart, as inline SVG."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from gridlens._arrays import Floats

WIDTH = 900
_LEFT, _TOP = 76, 30


class Size(NamedTuple):
    """In pixels: a chart's own, and the right and bottom edges of its axes."""

    width: int
    height: int
    right: int
    bottom: int


FULL = Size(WIDTH, 360, 840, 314)
SMALL = Size(420, 220, 380, 174)  # which is legible whole on a phone


def ticks(low: float, high: float, least_step: float) -> Floats:
    """Round numbers that enclose the range."""
    rough = max((high - low) / 8, least_step)
    steps = 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10])
    step = steps[np.argmax(steps >= rough)]
    marks: Floats = step * np.arange(np.floor(low / step), np.ceil(high / step) + 1)
    return marks


def tick_texts(marks: Floats) -> list[str]:
    """The ticks' labels, with as many decimals as their even spacing needs."""
    decimals = max(0, -int(np.floor(np.log10(marks[1] - marks[0]) + 1e-6)))
    return [f"{mark:z,.{decimals}f}" for mark in marks]


def clipped(name: str, most: int) -> str:
    return name if len(name) <= most else name[: most - 1] + "…"


def label(x: float, y: float, text: str, anchor: str = "middle", size: int = 13) -> str:
    style = f"text-anchor:{anchor};font-size:{size}px"
    return f'<text x="{x:.0f}" y="{y:.0f}" style="{style}">{escape(text)}</text>'


def frame(height: int, description: str, parts: Iterable[str], width: int = WIDTH) -> str:
    return (
        f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{escape(description)}">'
        f"{''.join(parts)}</svg>"
    )


class Chart:
    """Axes that span the ticks `across`, named by `labels`, and the evenly spaced ticks `up`."""

    def __init__(
        self, across: Floats, labels: Sequence[str], up: Floats, size: Size = FULL
    ) -> None:
        self._across, self._up, self._size, self._keys = across, up, size, 0
        self._parts = [
            f'<text x="{x:.0f}" y="{self._size.bottom + 20}">{escape(text)}</text>'
            for text, x in zip(labels, self._x(across), strict=True)
        ]
        for text, y in zip(tick_texts(up), self._y(up), strict=True):
            self._parts += [
                f'<path class="grid" d="M{_LEFT} {y:.0f}H{self._size.right}"/>',
                label(_LEFT - 8, y + 4, text, "end", 13 if len(text) < 8 else 10),
            ]

    @classmethod
    def numbered(cls, across: Floats, up: Floats) -> "Chart":
        return cls(across, tick_texts(across), up)

    def _x(self, values: Floats) -> Floats:
        return np.asarray(np.interp(values, self._across[[0, -1]], [_LEFT, self._size.right]))

    def _y(self, values: Floats) -> Floats:
        return np.asarray(np.interp(values, self._up[[0, -1]], [self._size.bottom, _TOP]))

    def segments(self, css_class: str, x: Floats, y: Floats, to_x: Floats, to_y: Floats) -> None:
        """Draws each segment once, in whole pixels, to keep the page small. NaN is a break."""
        pixels = np.rint([self._x(x), self._y(y), self._x(to_x), self._y(to_y)]).T
        whole = np.unique(pixels[np.isfinite(pixels).all(axis=1)].astype(np.int64), axis=0)
        path = "".join(f"M{a} {b}l{c - a} {d - b}" for a, b, c, d in whole.tolist())
        self._parts.append(f'<path class="series {css_class}" d="{path}"/>')

    def level(self, css_class: str, y: float) -> None:
        """A dashed line right across."""
        height = np.array([y], dtype=float)
        self.segments(f"limit {css_class}", self._across[:1], height, self._across[-1:], height)

    def steps(self, css_class: str, heights: Floats) -> None:
        """The area under a step of unit width for each height, from 0."""
        x, y = np.rint(self._x(np.arange(len(heights) + 1.0))), np.rint(self._y(heights))
        last = np.flatnonzero(np.diff(y, append=np.inf))
        path = "".join(f"V{y[k]:.0f}H{x[k + 1]:.0f}" for k in last)
        outline = f"M{x[0]:.0f} {self._size.bottom}{path}V{self._size.bottom}z"
        self._parts.append(f'<path class="area {css_class}" d="{outline}"/>')

    def key(self, css_class: str, label: str) -> None:
        x = _LEFT + self._keys
        self._parts.append(f'<text class="key {css_class}" x="{x}" y="16">{escape(label)}</text>')
        self._keys += 24 + 8 * len(label)

    def svg(self, across: str, up: str) -> str:
        """The finished chart, with these titles on its axes."""
        middle, centre = (_TOP + self._size.bottom) // 2, (_LEFT + self._size.right) // 2
        titles = [
            label(centre, self._size.height - 6, across),
            f'<text transform="translate(12 {middle}) rotate(-90)">{escape(up)}</text>',
        ]
        return frame(
            self._size.height, f"{up} against {across}", [*titles, *self._parts], self._size.width
        )
