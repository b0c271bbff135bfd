"""The estimator that solves a feeder's subsystems side by side."""

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from gridlens._analysis.subsystems.cutting import Cutting
from gridlens._analysis.subsystems.joining import IndexMap, Joined
from gridlens._analysis.subsystems.tree import Tree
from gridlens._arguments import require_choice, require_count
from gridlens._arrays import Floats
from gridlens._engine.options import EstimatorOptions, Options
from gridlens._engine.switching import lost_settings
from gridlens._errors import InputError, warn
from gridlens._estimation import pickling
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.fitter import Fitter, lost_warnings
from gridlens._estimation.result import Result
from gridlens._measurements.binding import bind
from gridlens._measurements.given_numbers import NumberReader, Numbers
from gridlens._measurements.reading import Measurements, table_for
from gridlens._measurements.settings import with_settings
from gridlens._network.circuit import Circuit
from gridlens._network.network import Network, circuit_of


class SubsystemEstimator:
    """A radial network, cut at buses with PMUs into subsystems that are estimated in parallel.

    `cuts` are bus names, by default every junction, and each branch that leaves one starts a
    subsystem. `threads` defaults to the number of processors. Other options are Estimator's.
    Raises InputError if the network is not radial or a cut has no PMU.
    """

    def __init__(
        self,
        network: Network,
        measurements: Measurements,
        cuts: Iterable[str | int] | None = None,
        *,
        threads: int | None = None,
        **options: Unpack[EstimatorOptions],
    ) -> None:
        if threads is not None:
            require_count("threads", threads, 1)
        if any(str(options.get(name, "hold")) != "hold" for name in ("taps", "capacitors")):
            raise InputError("subsystems hold their taps and capacitors; use `estimate`")
        if str(options.get("unmetered")) == "ratings":
            raise InputError("subsystems take no ratings for unmetered loads; use `estimate`")
        self._threads, self._options = threads or os.cpu_count() or 1, Options(**options)
        self._given = circuit_of(network)
        self._table = table_for(self._given, measurements)
        self._table.require_one_snapshot(
            "the table holds several snapshots; give one, and pass the others to solve"
        )
        self._cuts = None if cuts is None else self._given.bus_numbers(cuts)
        self._prepare()

    def __getstate__(self) -> dict[str, Any]:
        cuts = None if self._cuts is None else self._cuts.tolist()
        state = pickling.pack(self._given, self._table, self._options)
        return state | {"cuts": cuts, "threads": self._threads}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._given, self._table, self._options = pickling.unpack(state)
        self._cuts = None if state["cuts"] is None else np.array(state["cuts"], dtype=np.int64)
        self._threads = state["threads"]
        self._prepare()

    def _prepare(self) -> None:
        self._reader = NumberReader(self._table)
        self._settings = bind(self._given, self._table).settings
        self._analyse(self._table.value, self._table.sigma)

    def _analyse(self, values: Floats, sigmas: Floats) -> None:
        """Cut the network as the taps and switch states among `values` leave it."""
        table, rows = self._table, self._settings
        circuit = with_settings(self._given, table, rows, values[rows])
        tree = Tree(circuit)
        cuts = tree.junctions if self._cuts is None else self._cuts
        cutting = Cutting(circuit, tree, cuts, table, bind(circuit, table).readings)
        cutting.require_pmus(values, sigmas)
        fitters, index_maps = [], []
        for subsystem in cutting.subsystems:
            part = Circuit(subsystem.model)
            fitters.append(Fitter(part, cutting.table_of(subsystem), self._options))
            cutting.require_whole_means(subsystem, fitters[-1].switching.binding.readings)
            index_maps.append(IndexMap(circuit, part, subsystem))
        self._circuit, self._cutting, self._in_force = circuit, cutting, values[rows].tobytes()
        self._fitters, self._index_maps = fitters, index_maps

    @property
    def subsystems(self) -> pd.DataFrame:
        """A row for each bus, with the number of the subsystem that estimates it."""
        names = self._circuit.bus_names
        return pd.DataFrame({"bus": names, "subsystem": self._cutting.owner[: len(names)]})

    def solve(
        self,
        values: Numbers | None = None,
        *,
        sigmas: Numbers | None = None,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        start: Literal["flat", "previous"] = "flat",
    ) -> Result:
        """As Estimator.solve, with the whole table's arrays and the whole network's result.

        It cannot start from a result.
        """
        require_choice("start", start, "flat", "previous")
        table, given = self._table, (values, sigmas, lower, upper)
        numbers, spreads, low, high = (
            getattr(table, name) if each is None else self._reader.snapshot(each, name)
            for each, name in zip(given, ("value", "sigma", "lower", "upper"), strict=True)
        )
        if numbers[self._settings].tobytes() != self._in_force:
            self._analyse(numbers, spreads)
        self._cutting.require_pmus(numbers, spreads)
        subsystems = self._cutting.subsystems

        def fit(number: int) -> EstimateFit:
            rows = subsystems[number].all_rows
            columns = numbers[rows], spreads[rows], low[rows], high[rows]
            return self._fitters[number].fit(*columns, start)

        with ThreadPoolExecutor(self._threads) as pool:
            fits = list(pool.map(fit, range(len(subsystems))))
        doubts = lost_warnings(table, lost_settings(table, self._settings, numbers))
        if doubts or any(each.doubtful for each in fits):
            warn("a subsystem's estimate is doubtful: see the result's `warnings`")
        parts = subsystems, self._index_maps, fits
        return Result(Joined(self._circuit, table, numbers, spreads, *parts, doubts))
