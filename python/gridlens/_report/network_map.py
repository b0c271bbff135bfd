"""A drawing of a network, as inline SVG, on which a report can colour and mark buses.

Branches of one colour are one path, so a large network stays a small page.
"""

from collections.abc import Iterable, Iterator, Sequence
from html import escape

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes, Flags, Floats, Ints, Names
from gridlens._network.circuit import Circuit
from gridlens._report.chart import WIDTH, clipped, frame, label
from gridlens._report.document import Plot
from gridlens._report.graph_layout import bus_places, graph_of
from gridlens._report.numbered_marks import NUMBERED_SAMPLE, numbered_marks
from gridlens._report.scale import Scale

_TALLEST, _MARGIN, _KEY_ROW, _LEGEND = 720, 28, 24, 36
_FEW_BUSES, _TALLEST_FOR_FEW = 60, 440
_MOST_NAMES = 150  # of buses; beyond this they would hide the branches
_MOST_NAMED_MARKS = 10  # of one kind, on a larger network
_MOST_DOTS = 600
_MOST_TITLES = 500  # of one kind of mark
_PLAIN = "#8a94a3"
# Each kind of mark has its own shape too, so that none rests on colour. They are drawn in units of
# their radius, from their centre.
SYMBOLS = {
    "circle": ("#d81b8c", "m-{r} 0a{r} {r} 0 1 0 {d} 0a{r} {r} 0 1 0 -{d} 0z"),
    "square": ("#009e73", "m-{r} -{r}h{d}v{d}h-{d}z"),
    "diamond": ("#00a6d6", "m0 -{r}l{r} {r}l-{r} {r}l-{r} -{r}z"),
    "up": ("#7a5c00", "m0 -{r}l{r} {d}h-{d}z"),
    "down": ("#1c2430", "m0 {r}l{r} -{d}h-{d}z"),
    "right": ("#6b7280", "m{r} 0l-{d} {r}v-{d}z"),
}


class NetworkMap:
    """Buses are at their coordinates if at least half have them, and are otherwise laid out.

    Open and dead branches are dashed, and each source has a ring.
    """

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._first, self._second, self._live = _branches(circuit)
        graph = graph_of(len(circuit.bus_names), self._first, self._second)
        points, self._geographic = bus_places(circuit, graph)
        self._points, self._height = _fitted(points)
        self._values: Floats = np.full(len(points), np.nan)
        self._scale: Scale | None = None
        self._marks, self._marked = list[str](), list[int]()
        self._keys = [(_ring(0j), "source")]

    def shade(self, values: Floats, scale: Scale) -> None:
        """Colour each bus by its value, and each branch by the mean of its ends. NaN stays grey."""
        self._values, self._scale = values, scale

    def buses_of(self, elements: Iterable[str], terminals: "pd.Series[int] | None" = None) -> Ints:
        """Where each element, or `bus.name`, is: at that terminal, or else at its first."""
        return buses_of(self._circuit, elements, terminals)

    def mark(
        self, buses: Ints, symbol: str, meaning: str, notes: Sequence[str] | None = None
    ) -> None:
        """Put one of SYMBOLS on these buses. Pointing at one shows its bus and its note."""
        if not len(buses):
            return
        colour, outline = SYMBOLS[symbol]
        radius = 7 if len(buses) <= 40 else 4 if len(buses) <= _MOST_TITLES else 2
        shape = outline.format(r=radius, d=2 * radius)
        notes = [meaning] * len(buses) if notes is None else notes
        points, names = self._points[buses].tolist(), self._circuit.bus_names[buses]
        shown = [
            (f"M{point.real:.1f} {point.imag:.1f}{shape}", f"bus {name}: {note}")
            for point, name, note in zip(points, names, notes, strict=True)
            if not np.isnan(point)
        ]
        if len(shown) <= _MOST_TITLES:
            body = "".join(f'<path d="{d}"><title>{escape(tip)}</title></path>' for d, tip in shown)
        else:
            body = f'<path d="{"".join(d for d, _ in shown)}"/>'
        style = f'fill="{colour}" stroke="#fff" stroke-width="{radius / 6:.1f}"'
        self._marks.append(f"<g {style}>{body}</g>")
        sample = f'<path fill="{colour}" d="M0 0{outline.format(r=6, d=12)}"/>'
        self._keys.append((sample, meaning))
        self._marked += buses.tolist() if len(set(buses)) <= _MOST_NAMED_MARKS else []

    def number(self, buses: Ints, notes: Sequence[str], meaning: str) -> list[bool]:
        """Numbers these buses from 1, and says which have a place. A bus may be -1, for none.

        Mark N has the id `mark-meaning-N`, and is a link to the id `meaning-N`.
        """
        points = np.append(self._points, np.nan)[buses]
        placed = ~np.isnan(points)
        if placed.any():
            numbers = np.flatnonzero(placed).tolist()
            named = {k + 1: (points[k], notes[k]) for k in numbers}
            self._marks.append(numbered_marks(named, meaning, self._height))
            self._keys.append((NUMBERED_SAMPLE, meaning))
            self._marked += buses[placed].tolist()[:_MOST_NAMED_MARKS]
        return list(map(bool, placed))

    def plot(self, title: str, caption: str = "") -> Plot:
        circuit, top = self._circuit, _LEGEND if self._scale else 0
        sources = np.unique(circuit.load_phases.bus[circuit.live_sources])
        rings = [_ring(point) for point in self._points[sources].tolist() if not np.isnan(point)]
        key, key_height = self._key(top + self._height)
        parts = [
            self._scale.legend() if self._scale else "",
            f'<g transform="translate(0 {top})">',
            f'<g fill="none" stroke-linecap="round">{self._lines()}</g>',
            *self._dots(),
            *rings,
            *reversed(self._marks),  # the first is on top
            f'<g class="named">{self._names()}</g></g>',
            key,
        ]
        drawing = frame(top + self._height + key_height, f"map of {circuit.model.name}", parts)
        lost = int(np.isnan(self._points).sum())
        notes = [
            caption,
            "Dashed branches are open or dead." * (not self._live.all()),
            "The drawing shows connections, and is not to scale." * (not self._geographic),
            f"Left out, with no coordinates and no branch to any: {lost} buses." * (lost > 0),
        ]
        return Plot("map", title, drawing, " ".join(filter(None, notes)))

    def _colours(self, values: Floats) -> Names:
        if self._scale is None:
            return np.full(len(values), _PLAIN, dtype=object)
        return np.array([*self._scale.colours, _PLAIN], dtype=object)[self._scale.levels(values)]

    def _lines(self) -> str:
        first, second = self._points[self._first], self._points[self._second]
        colours = self._colours((self._values[self._first] + self._values[self._second]) / 2)
        width = 2.5 if len(self._points) <= _MOST_DOTS else 1.4
        dashes = f'stroke="{_PLAIN}" stroke-dasharray="2 4"'
        parts = [_path(first[~self._live], second[~self._live], dashes)]
        for colour in np.unique(colours):
            own = self._live & (colours == colour)
            style = f'stroke="{colour}" stroke-width="{width}"'
            parts.append(_path(first[own], second[own], style))
        return "".join(parts)

    def _dots(self) -> Iterator[str]:
        """A dot for each bus of a small network. Pointing at one shows its name and its value."""
        if len(self._points) > _MOST_DOTS:
            return
        colours, radius = self._colours(self._values), 4 if len(self._points) <= _MOST_NAMES else 3
        for bus in np.flatnonzero(~np.isnan(self._points)):
            point, value = self._points[bus], self._values[bus]
            figure = f": {value:.4g}" if np.isfinite(value) else ""
            tip = f"bus {self._circuit.bus_names[bus]}{figure}"
            yield (
                f'<circle cx="{point.real:.1f}" cy="{point.imag:.1f}" r="{radius}" '
                f'fill="{colours[bus]}"><title>{escape(tip)}</title></circle>'
            )

    def _names(self) -> str:
        """Labels the marked buses, or all in a small network, leaving out any that overlap."""
        everyone = range(len(self._points) if len(self._points) <= _MOST_NAMES else 0)
        buses = np.array(list(dict.fromkeys([*self._marked, *everyone])), dtype=np.int64)
        buses = buses[~np.isnan(self._points[buses])]
        names = [clipped(name, 18) for name in self._circuit.bus_names[buses]]
        half = np.array([3.4 * len(name) + 1 for name in names])
        spot = self._points[buses] - 12j
        spot.real = np.clip(spot.real, half, WIDTH - half)
        apart = spot[:, None] - spot
        clash = (np.abs(apart.real) < half[:, None] + half) & (np.abs(apart.imag) < 11)
        clear = np.flatnonzero(~np.tril(clash, -1).any(axis=1))
        return "".join(label(spot[k].real, spot[k].imag, names[k], size=11) for k in clear)

    def _key(self, top: int) -> tuple[str, int]:
        parts, x, y = [], _MARGIN, top + _KEY_ROW // 2
        for sample, meaning in self._keys:
            width = 44 + 7 * len(meaning)
            if x > _MARGIN and x + width > WIDTH:
                x, y = _MARGIN, y + _KEY_ROW
            text = label(15, 4, meaning, "start")
            parts.append(f'<g transform="translate({x} {y})">{sample}{text}</g>')
            x += width
        return "".join(parts), y - top + _KEY_ROW // 2 + 2


def _branches(circuit: Circuit) -> tuple[Ints, Ints, Flags]:
    """Each pair of buses that an element joins, and whether any such element conducts."""
    stamps = circuit.stamps
    live = stamps.terminal_closed & np.append(circuit.live, False)[circuit.terminal_node]
    columns = {"element": stamps.terminal_element, "bus": stamps.terminal_bus, "live": live}
    touches = pd.DataFrame(columns).groupby(["element", "bus"], as_index=False)[["live"]].any()
    pairs = touches.drop_duplicates("element").merge(touches, on="element")
    pairs = pairs.assign(live=pairs["live_x"] & pairs["live_y"])[pairs["bus_x"] != pairs["bus_y"]]
    spans = pairs.groupby(["bus_x", "bus_y"], as_index=False)[["live"]].any()
    return spans["bus_x"].to_numpy(), spans["bus_y"].to_numpy(), spans["live"].to_numpy(bool)


def _fitted(points: Complexes) -> tuple[Complexes, int]:
    """The points in pixels, with north up and one scale both ways, and their height."""
    if np.isnan(points).all():
        return points, 2 * _MARGIN
    points = points / (np.nanmax(np.abs(points.view(float))) or 1)  # so no difference overflows
    placed = points[~np.isnan(points)]
    tallest = _TALLEST_FOR_FEW if len(placed) <= _FEW_BUSES else _TALLEST
    wide, high = np.ptp(placed.real), np.ptp(placed.imag)
    unit = max(wide / (WIDTH - 2 * _MARGIN), high / (tallest - 2 * _MARGIN)) or 1.0
    height = int(np.ceil(high / unit)) + 2 * _MARGIN
    centre = complex(placed.real.min() + wide / 2, placed.imag.min() + high / 2)
    return np.asarray(np.conj(points - centre) / unit + complex(WIDTH, height) / 2), height


def _path(start: Complexes, stop: Complexes, attributes: str) -> str:
    """An SVG path with each segment once, rounded to halves of a pixel."""
    corners = np.rint(2 * np.array([start.real, start.imag, stop.real, stop.imag]).T) / 2
    whole = np.unique(corners[np.isfinite(corners).all(axis=1)], axis=0).tolist()
    path = "".join(f"M{a:g} {b:g}l{c - a:g} {d - b:g}" for a, b, c, d in whole)
    return f'<path {attributes} d="{path}"/>' if path else ""


def _ring(at: complex) -> str:
    centre = f'cx="{at.real:.1f}" cy="{at.imag:.1f}"'
    return f'<circle {centre} r="10" fill="none" stroke="#1c2430" stroke-width="1.5"/>'


def buses_of(circuit: Circuit, elements: Iterable[str], terminals: "pd.Series[int] | None") -> Ints:
    stamps, loads, count = circuit.stamps, circuit.load_phases, len(circuit.element_names)
    number = circuit.targets(name.strip().lower() for name in elements)
    terminal = 1 if terminals is None else terminals.fillna(1).to_numpy(np.int64)
    most_terminals = stamps.terminal_number.max(initial=1)
    bus = np.zeros((count + len(circuit.bus_names), most_terminals + 1), int)
    bus[count:] = np.arange(len(circuit.bus_names))[:, None]
    bus[loads.element] = loads.bus[:, None]
    bus[stamps.terminal_element, stamps.terminal_number] = stamps.terminal_bus
    return np.asarray(bus[number, np.minimum(terminal, bus.shape[1] - 1)])
