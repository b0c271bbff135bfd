"""A user's plan, checked against its network, and the accuracy that any part of a plan gives."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints, Names
from gridlens._engine.core import Linearized
from gridlens._engine.options import Options
from gridlens._errors import warn
from gridlens._estimation.fitter import Fitter
from gridlens._estimation.power_flow import FlowSolver
from gridlens._io.tables.cells import distinct_text
from gridlens._measurements.binding import Binding, bind
from gridlens._measurements.columns import ACCURACY, NAMING_COLUMNS
from gridlens._measurements.kinds import Kind
from gridlens._measurements.loading import load_table
from gridlens._measurements.reading import Measurements, table_for
from gridlens._measurements.readings import Site
from gridlens._measurements.settings import with_settings
from gridlens._measurements.table import Table
from gridlens._measurements.validity import read_accuracy
from gridlens._network.circuit import Circuit
from gridlens._simulation.simulator import exact_readings


@dataclass(frozen=True)
class Plan:
    """A table of meters. Its values are not used, except for taps and switch states."""

    circuit: Circuit  # with those applied
    table: Table
    binding: Binding
    rows: pd.DataFrame  # the place, accuracy, sigma and limits of each meter; a setting's value

    @classmethod
    def read(
        cls, circuit: Circuit, source: Measurements | Table, decimal: str | None = None
    ) -> "Plan":
        table = table_for(circuit, source, plan=True)
        table.require_one_snapshot("the table holds {} snapshots; give each meter once")
        binding = bind(circuit, table)
        settings = binding.settings
        if len(settings):
            circuit = with_settings(circuit, table, settings, table.value[settings])
            binding = bind(circuit, table)
        kept = table.frame.columns.intersection([*NAMING_COLUMNS, "sigma", "lower", "upper"])
        rows = table.frame[kept].assign(**{ACCURACY: read_accuracy(table, decimal)})
        if len(settings):
            rows["value"] = np.where(table.each(Kind.is_setting), table.value, np.nan)
        return cls(circuit, table, binding, rows)

    @property
    def buses(self) -> Ints:
        """Each row's bus; negative for a tap, a switch state or the flow at an open terminal."""
        circuit, readings = self.circuit, self.binding.readings
        buses = np.full(len(self.table), -1)
        for rows, bus_of_item in (
            (self.table.each(Kind.of_voltage) | readings.flows_at(Site.NODE), circuit.node_bus),
            (readings.flows_at(Site.TERMINAL), circuit.stamps.terminal_bus),
            (readings.flows_at(Site.LOAD), circuit.load_phases.bus),
        ):
            reading = np.flatnonzero(rows & (readings.sizes > 0))
            buses[reading] = bus_of_item[readings.items[readings.item_start[reading]]]
        return buses

    @property
    def devices(self) -> Names:
        """Each row's device, in lower case; "" where it has none."""
        column = self.table.user_column("device")
        if column is None:
            return np.full(len(self.table), "", dtype=object)
        codes, texts = distinct_text(column)
        return np.array([text.lower() for text in texts], dtype=object)[codes]

    @property
    def reporting(self) -> Flags:
        """The rows that are switched on, as all are but those with an infinite sigma."""
        return ~np.isinf(self.rows["sigma"].fillna(self.rows[ACCURACY]).to_numpy())

    def require_weights(self) -> None:
        rows = self.rows
        weightless = rows.filter([ACCURACY, "sigma", "lower", "upper"]).isna().all(axis=1)
        weightless.iloc[self.binding.settings] = False
        problem = f"a meter needs a sigma or an {ACCURACY}"
        self.table.refuse([(weightless.to_numpy(), "sigma", problem)])


class Study:
    """Every row's exact reading at the network's power flow, on one analysis.

    A row that is switched off is a missing reading, so it costs nothing but a place in the table.
    The `base` rows must be observable alone.
    """

    def __init__(self, circuit: Circuit, rows: pd.DataFrame, base: Flags) -> None:
        table = _exact_table(circuit, load_table(rows, plan=True))
        self._values = table.value
        self._fit = Fitter(circuit, table, Options()).fit(np.where(base, table.value, np.nan))
        self.sigmas: Floats = np.where(np.isfinite(table.value + table.sigma), table.sigma, 0)
        self.weights: Floats = 1 / np.where(self.sigmas > 0, self.sigmas, np.inf)
        """One over sigma; zero for a row that is exact or reads nothing."""
        self.node_count = circuit.node_count
        self.nodes: Ints = np.flatnonzero(circuit.live_phases)
        """The nodes whose voltages count."""

    @contextmanager
    def linearized(self, active: Flags) -> Iterator[Linearized]:
        fit = self._fit
        snapshot = replace(fit.snapshot, values=np.where(active, self._values, np.nan))
        with fit.problem.linearized(snapshot, fit.solution) as model:
            yield model

    def variances(self, active: Flags) -> tuple[Floats, Floats, Floats]:
        """For each of `nodes`, the variances of its voltage's magnitude, angle and phasor."""
        with self.linearized(active) as model:
            both = model.voltage_variances()[self.nodes]
        magnitude, angle = both.real, both.imag
        size = np.abs(self._fit.solution.node_voltages()[self.nodes])
        return magnitude, angle, magnitude + size**2 * angle


def _exact_table(circuit: Circuit, plan: Table) -> Table:
    """Each row's exact reading. Limits with no reading are a forecast with the barrier's sigma."""
    truth = FlowSolver(circuit).solve()
    warn(*truth.warnings())
    (true,), (sigma,) = exact_readings([truth], plan)
    sigma = np.where(np.isnan(sigma), (plan.upper - plan.lower) / 8**0.5, sigma)
    missing = (plan.each(Kind.is_analog) & np.isnan(sigma)) | (sigma == np.inf)
    no_limit = np.full(len(plan), np.nan)
    value = np.where(missing, np.nan, true)
    return replace(plan, value=value, sigma=sigma, lower=no_limit, upper=no_limit)
