"""Colours for ranges of a figure, and their legend."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Floats, Ints
from gridlens._report.chart import WIDTH, label, tick_texts, ticks

# Each is ordered by lightness, so that it reads in grey too.
_BLUES = ("#b5cde3", "#5a80c0", "#3f1670")
_REDS = ("#f2c56b", "#e0701a", "#8c1010")
_HEAT = ("#f1f4f8", "#f6d68a", "#e0701a", "#7a0c1c")
_SWATCH = 46
_FULL_DEVIATION = 0.05  # pu; a voltage nearer to 1 never gets the darkest colour


@dataclass(frozen=True)
class Scale:
    title: str
    edges: Floats  # one more than the colours
    colours: Sequence[str]
    open_ended: bool = False

    @classmethod
    def rising(cls, title: str, values: Floats, least_step: float = 1e-7) -> "Scale":
        edges = _edges(values, least_step)
        return cls(title, edges, _blend(_BLUES, np.linspace(0, 1, len(edges) - 1)))

    @classmethod
    def about_nominal(cls, title: str, values: Floats) -> "Scale":
        """Red below 1 pu and blue above, and darker further away."""
        edges = _edges(values, 1e-3)
        away = (edges[1:] + edges[:-1]) / 2 - 1
        depth = np.abs(away) / max(np.abs(away).max(), _FULL_DEVIATION)
        colours = np.where(away < 0, _blend(_REDS, depth), _blend(_BLUES, depth))
        return cls(title, edges, colours.tolist())

    @classmethod
    def heat(cls, title: str, top: float) -> "Scale":
        """From nothing to `top`, with a last colour for all that is above."""
        edges = _edges(np.array([0, top]), 1e-7)
        edges = np.append(edges, 2 * edges[-1] - edges[-2])
        return cls(title, edges, _blend(_HEAT, np.linspace(0, 1, len(edges) - 1)), True)

    @classmethod
    def percent(cls, title: str) -> "Scale":
        """Of a probability, with narrow classes for the all but impossible and certain."""
        return cls(title, np.array([0.0, 5, 50, 95, 100]), _HEAT)

    def levels(self, values: Floats) -> Ints:
        """Each value's place among the colours, or -1 for NaN."""
        return np.where(np.isnan(values), -1, np.searchsorted(self.edges[1:-1], values, "right"))

    def legend(self) -> str:
        """It takes the top 36 pixels of a drawing, on the right."""
        left = WIDTH - 36 - _SWATCH * len(self.colours)
        texts = tick_texts(self.edges)[: -1 if self.open_ended else None]
        every = 1 + max(map(len, texts)) // 7
        parts = [label(left - 10, 14, self.title, "end")]
        for k, colour in enumerate(self.colours):
            swatch = f"M{left + _SWATCH * k} 4h{_SWATCH}v12h-{_SWATCH}z"
            parts.append(f'<path fill="{colour}" d="{swatch}"/>')
        for k in range(0, len(texts), every):
            parts.append(label(left + _SWATCH * k, 30, texts[k], size=11))
        return "".join(parts)


def _edges(values: Floats, least_step: float) -> Floats:
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if len(known) else (1.0, 1.0)
    return ticks(low, max(high, low + least_step), least_step)


def _blend(stops: Sequence[str], shares: Floats) -> list[str]:
    channels = np.array([list(bytes.fromhex(stop[1:])) for stop in stops]).T
    places = np.linspace(0, 1, len(stops))
    mixed = np.rint([np.interp(shares, places, channel) for channel in channels]).astype(np.uint8)
    return ["#" + bytes(colour.tolist()).hex() for colour in mixed.T]
