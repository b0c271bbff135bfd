"""Numbered marks for a map. Each stands beside its place, clear of the others, and is a link."""

from collections.abc import Mapping
from html import escape

import numpy as np

from gridlens._arrays import Complexes
from gridlens._report.chart import WIDTH

_COLOUR, _RADIUS = "#c0156f", 10
_GRID = 4  # pixels between the spots that are tried
_BELOW = 18j  # a bus's name is above it
_ON_A_PLACE, _ON_A_MARK = 100, 10_000  # each costs as much as being this many pixels away
NUMBERED_SAMPLE = f'<circle r="7" fill="{_COLOUR}"/>'


def numbered_marks(places: Mapping[int, tuple[complex, str]], name: str, height: int) -> str:
    """`places` has each number's point, and the text that shows when it is pointed at."""
    points = np.array([point for point, _ in places.values()])
    leaders, marks = [], []
    for (number, (point, note)), spot in zip(places.items(), _spots(points, height), strict=True):
        x, y = f"{spot.real:.0f}", f"{spot.imag:.0f}"
        leaders.append(f"M{point.real:.1f} {point.imag:.1f}L{x} {y}")
        marks.append(
            f'<a id="mark-{name}-{number}" href="#{name}-{number}"><title>{escape(note)}</title>'
            f'<circle cx="{x}" cy="{y}" r="{_RADIUS}"/>'
            f'<text x="{x}" y="{y}" dy="4">{number}</text></a>'
        )
    dots = "".join(f"M{point.real:.1f} {point.imag:.1f}h0" for point in points)
    return (
        f'<g class="numbered" fill="{_COLOUR}"><g stroke="{_COLOUR}" stroke-linecap="round">'
        f'<path d="{"".join(leaders)}"/><path d="{dots}" stroke-width="7"/></g>{"".join(marks)}</g>'
    )


def _spots(points: Complexes, height: int) -> list[complex]:
    """For each point in turn, the nearest spot that hides no point, name or earlier mark."""
    edge = _RADIUS + 2
    across, down = (np.arange(edge, side - edge + 1, _GRID) for side in (WIDTH, height))
    grid = (across[:, None] + 1j * down).ravel()
    hides = np.zeros(len(grid), dtype=bool)
    for point in points:
        away = grid - point
        hides |= np.abs(away) < _RADIUS + 5
        hides |= (np.abs(away.real) < 40) & (np.abs(away.imag + 16) < _RADIUS + 6)
    cost, spots = _ON_A_PLACE * hides.astype(float), []
    for point in points:
        spots.append(complex(grid[np.argmin(cost + np.abs(grid - point - _BELOW))]))
        cost[np.abs(grid - spots[-1]) < 2 * _RADIUS + 1] += _ON_A_MARK
    return spots
