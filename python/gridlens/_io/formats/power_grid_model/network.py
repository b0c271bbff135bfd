"""A dataset's nodes, lines and appliances as a model, balanced or by phase."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, compress, starmap

import numpy as np

from gridlens._arrays import Complexes, by_row
from gridlens._io.formats.components import Components, ratings
from gridlens._io.formats.equivalents import line_amperes, per_unit_branches
from gridlens._io.formats.power_grid_model.dataset import GENERATORS, LOADS, Dataset
from gridlens._io.formats.power_grid_model.regulators import tap_regulators, voltage_holders
from gridlens._io.formats.power_grid_model.transformers import transformers
from gridlens._io.formats.wiring import three_phase_link
from gridlens._network import elements as el
from gridlens._network.blocks import BusBlock, InjectionBlock, LineBlock, line_records
from gridlens._network.connections import PHASE_NODES
from gridlens._network.model import Model

_LAWS = (
    el.VoltageLaw(),
    el.VoltageLaw(p_impedance=1.0, q_impedance=1.0),
    el.VoltageLaw(p_current=1.0, q_current=1.0),
)


@np.errstate(all="ignore")
def model_of(data: Dataset, balanced: bool, frequency_hz: float) -> Model:
    model = Model("power-grid-model", balanced, 1.0, frequency_hz)
    grid = _Grid(data, balanced, 2 * np.pi * frequency_hz)
    model.buses.add_block(grid.buses)
    model.elements.add_block(grid.lines())
    model.elements.add_block(grid.asymmetric_lines())
    model.extend(chain(grid.links(), transformers(data, balanced), grid.generic_branches()))
    model.extend(chain(grid.sources(), grid.shunts()))
    for kind in (*LOADS, *GENERATORS):
        model.elements.add_block(grid.injections(kind))
    for holder in voltage_holders(data, model):
        model.put(holder)
    model.extend(tap_regulators(data, model))
    data.warn_of_unknown(sensors=False)
    return model


class _Grid:
    def __init__(self, data: Dataset, balanced: bool, omega: float) -> None:
        self._data, self._balanced, self._omega = data, balanced, omega
        self.buses = BusBlock("", data["node"].ids, data.volts / 1e3)
        self._bus_names = data["node"].labels_at
        self._nodes = (1,) if balanced else PHASE_NODES
        self._sequences = "1" if balanced else "10"

    def _matrices(self, positive: Complexes, zero: Complexes | None = None) -> Complexes:
        """Each component's matrix over the phases, from its sequence values."""
        mutual = 0 * positive if zero is None else (zero - positive) / 3
        size = len(self._nodes)
        cells = np.repeat(mutual, size**2).reshape(-1, size**2)
        cells[:, :: size + 1] = (positive + mutual)[:, None]
        return cells

    def _series(self, kind: str, z: Complexes, y: Complexes) -> LineBlock:
        table, (ends, closed) = self._data[kind], self._data.ends(kind)
        near_volts, far_volts = self._data.volts[ends].T
        table.require(abs(near_volts - far_volts) < 1e-6, "its nodes have different rated voltages")
        for matrices in (z, y):
            table.require(
                np.isfinite(matrices.view(float)), "its impedance or admittance is not finite"
            )
        amperes = table.given("i_n")
        rating = np.where(np.isfinite(amperes) & (amperes > 0), amperes, np.nan)
        return LineBlock(f"{kind}.", table.ids, self.buses, ends, closed, self._nodes, z, y, rating)

    def lines(self) -> LineBlock:
        line = self._data["line"]
        z = [line.numbers(f"r{s}") + 1j * line.numbers(f"x{s}") for s in self._sequences]
        y = [
            self._omega * line.numbers(f"c{s}") * (line.numbers(f"tan{s}") + 1j)
            for s in self._sequences
        ]
        return self._series("line", self._matrices(*z), self._matrices(*y))

    def asymmetric_lines(self) -> LineBlock:
        line = self._data["asym_line"]
        z = _symmetric(line, "r", "abcn") + 1j * _symmetric(line, "x", "abcn")
        neutral = ~np.isnan(line.given("r_na")) | ~np.isnan(line.given("x_na"))
        through = z[:, :3, 3:] * z[:, 3:, :3] / z[:, 3:, 3:]  # the neutral is earthed throughout
        z = z[:, :3, :3] - np.where(neutral[:, None, None], through, 0)
        line.require(np.isfinite(z), "its r and x matrices are not complete")
        c1, c0 = (line.given(name)[:, None, None] for name in ("c1", "c0"))
        c = np.where(
            np.isnan(c0 + c1), _symmetric(line, "c", "abc"), c1 * np.eye(3) + (c0 - c1) / 3
        )
        line.require(np.isfinite(c), "it needs c0 and c1, or a complete c matrix")
        y = 1j * self._omega * c
        if self._balanced:
            line.require(abs(np.linalg.det(z)) > 0, "its impedance matrix is singular")
            z, y = 1 / _positive_sequence(np.linalg.inv(z).astype(complex)), _positive_sequence(y)
        size = len(self._nodes) ** 2
        return self._series(
            "asym_line", *(np.ascontiguousarray(x.reshape(-1, size)) for x in (z, y))
        )

    def links(self) -> Iterator[el.Element]:
        """A link has a ratio of 1 in per unit, whatever its nodes' rated voltages."""
        link, (ends, closed) = self._data["link"], self._data.ends("link")
        zero, kv = np.zeros(len(link), dtype=complex), self._data.volts[ends] / 1e3
        ideal, bus = self._matrices(zero), self._bus_names(ends)
        numbers = ideal, ideal, link.given("i_n")
        switches = line_records(link.names, bus, closed, *numbers, self._nodes, switch=True)
        unequal = kv[:, 0] != kv[:, 1]
        yield from compress(switches, ~unequal)
        columns = link.names, bus, closed, kv, np.ones(len(link)), zero, 0j * kv
        for branch in per_unit_branches(*(column[unequal] for column in columns)):
            yield branch if self._balanced else three_phase_link(branch)

    def generic_branches(self) -> Iterator[el.Element]:
        table, (ends, closed) = self._data["generic_branch"], self._data.ends("generic_branch")
        table.require(np.full(len(table), self._balanced), "it has no model by phase")
        kv, ratio = self._data.volts[ends] / 1e3, table.positive("k", 1)
        z = (table.numbers("r1") + 1j * table.numbers("x1")) / kv[:, 1] ** 2
        y = (table.numbers("g1") + 1j * table.numbers("b1")) * kv[:, 1] ** 2
        shift, mva = np.rad2deg(table.numbers("theta", 0)), table.given("sn") / 1e6
        half_open = closed[:, 0] != closed[:, 1]  # a per-unit branch cannot be open at one end
        columns = (
            table.names,
            *self._bus_names(ends).T,
            z,
            y,
            ratio,
            shift,
            ratings(mva),
            closed[:, 0],
        )
        yield from starmap(el.PiBranch, by_row(*(column[~half_open] for column in columns)))
        amperes = line_amperes(mva[:, None], kv)
        kv[:, 0] *= ratio
        shunts = np.stack([y, y], axis=1) / 2
        parts = (
            table.names,
            self._bus_names(ends),
            closed,
            kv,
            np.ones(len(table)),
            z,
            shunts,
            amperes,
        )
        branches = per_unit_branches(*(part[half_open] for part in parts))
        for branch, lag in zip(branches, shift[half_open].tolist(), strict=True):
            first, second = branch.windings
            yield replace(branch, windings=(first, replace(second, shift_deg=lag)))

    def sources(self) -> Iterator[el.Source]:
        source, (node, on), nodes = self._data["source"], self._data.sites("source"), self._nodes
        rx = source.numbers("rx_ratio", 0.1)
        power = np.where(np.isnan(source.given("sk")), 1e10, source.given("sk"))
        source.require(power > 0, "sk must be positive")
        z = (self._data.volts[node] ** 2 / power / np.hypot(rx, 1)).astype(complex) * (rx + 1j)
        ohms = self._matrices(z, None if self._balanced else z * source.positive("z01_ratio", 1))
        angle = np.rad2deg(source.numbers("u_ref_angle", 0))[:, None] + [0, -120, 120][: len(nodes)]
        columns = (
            source.names,
            self._bus_names(node),
            source.positive("u_ref", 1),
            angle,
            ohms,
            on,
        )
        for name, bus, vm, va, matrix, used in by_row(*columns):
            yield el.Source(name, bus, nodes, (vm,) * len(nodes), tuple(va), tuple(matrix), used)

    def shunts(self) -> Iterator[el.Shunt]:
        shunt, (node, on) = self._data["shunt"], self._data.sites("shunt")
        y = [shunt.numbers(f"g{s}") + 1j * shunt.numbers(f"b{s}") for s in self._sequences]
        for name, bus, step, used in by_row(
            shunt.names, self._bus_names(node), self._matrices(*y), on
        ):
            yield el.Shunt(name, bus, self._nodes, (tuple(step),), in_service=used)

    def injections(self, kind: str) -> InjectionBlock:
        pairs = tuple((node, 0) for node in self._nodes)
        table, (node, on) = self._data[kind], self._data.sites(kind)
        width = 3 if kind.startswith("asym") else 0
        p, q = (table.numbers(f"{power}_specified", 0, width) for power in "pq")
        kva = np.asarray(0j + (p + 1j * q) / (1e3 if kind in LOADS else -1e3), complex)
        kva = kva.reshape(-1, width or 1)
        if kva.shape[1] != len(pairs):
            kva = kva.sum(axis=1, keepdims=True) * np.ones(len(pairs)) / len(pairs)
        types = table.given("type")  # its estimator takes any, and its own samples have a 4
        laws = np.where((types == 1) | (types == 2), types, 0).astype(np.int64)
        return InjectionBlock(f"{kind}.", table.ids, self.buses, node, pairs, kva, _LAWS, laws, on)


def _symmetric(line: Components, letter: str, conductors: str) -> Complexes:
    """Matrices from attributes such as r_ba, which give the lower triangle."""
    rows = [
        [line.given(f"{letter}_{max(a, b)}{min(a, b)}") for b in conductors] for a in conductors
    ]
    return np.array(rows, dtype=complex).transpose(2, 0, 1)


def _positive_sequence(matrices: Complexes) -> Complexes:
    return np.asarray(np.trace(matrices, axis1=1, axis2=2) / 2 - matrices.sum(axis=(1, 2)) / 6)
