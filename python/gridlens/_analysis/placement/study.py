"""A user's plan, checked against its network, and the accuracy that any part of a plan gives."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridlens import _core
from gridlens._arrays import Flags, Floats, Ints, Names
from gridlens._estimation.estimator import Estimator
from gridlens._estimation.power_flow import power_flow
from gridlens._estimation.result import Result
from gridlens._io.tables.cells import distinct_text
from gridlens._measurements.binding import Binding, bind
from gridlens._measurements.kinds import Kind
from gridlens._measurements.reading import Measurements
from gridlens._measurements.readings import Site
from gridlens._measurements.settings import apply_settings
from gridlens._measurements.table import Table, load_table
from gridlens._network.network import Network, circuit_of
from gridlens._network.phases import NEUTRAL
from gridlens._simulation.accuracy import ACCURACY, read_accuracy
from gridlens._simulation.simulator import simulate_table

_PLACE = ["kind", "element", "terminal", "phase"]


@dataclass(frozen=True)
class Plan:
    """A table of meters. Its values are not used, except for taps and switch states."""

    network: Network  # with those applied
    table: Table
    binding: Binding
    rows: pd.DataFrame  # the place, accuracy, sigma and limits of each meter; a setting's value

    @classmethod
    def read(
        cls, network: Network, source: Measurements | Table, decimal: str | None = None
    ) -> "Plan":
        circuit, table = circuit_of(network), load_table(source, plan=True)
        table.require_one_snapshot("the table holds {} snapshots; give each meter once")
        binding = bind(circuit, table)
        settings = binding.settings
        if len(settings):
            model = apply_settings(circuit.model, table, settings, table.value[settings])
            network = Network._of(model)
            binding = bind(network._circuit, table)
        kept = table.frame.columns.intersection(["id", *_PLACE, "sigma", "lower", "upper"])
        rows = table.frame[kept].assign(**{ACCURACY: read_accuracy(table, decimal)})
        if len(settings):
            is_setting = np.isin(np.arange(len(table)), settings)
            rows["value"] = np.where(is_setting, table.value, np.nan)
        return cls(network, table, binding, rows)

    @property
    def buses(self) -> Ints:
        """Of each row; negative for a tap, a switch state or the flow at an open end."""
        circuit, readings = self.network._circuit, self.binding.readings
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
        """Each row's, in lower case; "" where it has none."""
        column = self.table.user_column("device")
        if column is None:
            return np.full(len(self.table), "", dtype=object)
        codes, texts = distinct_text(column)
        return np.array([text.lower() for text in texts], dtype=object)[codes]

    @property
    def reporting(self) -> Flags:
        """An infinite sigma switches a row off."""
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

    def __init__(self, network: Network, rows: pd.DataFrame, base: Flags) -> None:
        circuit = network._circuit
        readings = _exact_readings(power_flow(network), rows)
        self._values: Floats = readings["value"].to_numpy(float)
        estimator = Estimator(network, readings)
        self._fit = estimator._fit(np.where(base, self._values, np.nan))
        usable = np.isfinite(self._values + readings["sigma"].to_numpy(float))
        self.sigmas: Floats = np.where(usable, readings["sigma"], 0)
        self.weights: Floats = np.divide(
            1, self.sigmas, out=np.zeros(len(rows)), where=self.sigmas > 0
        )
        """One over sigma; zero for a row that is exact or reads nothing."""
        count = circuit.conductor_count
        self.node_count = circuit.node_count
        self.nodes: Ints = np.flatnonzero(
            circuit.live[:count] & (circuit.node_conductor != NEUTRAL)
        )
        """Those whose voltages count."""

    @contextmanager
    def linearized(self, active: Flags) -> Iterator[_core.Linearized]:
        fit = self._fit
        snapshot = replace(fit.snapshot, values=np.where(active, self._values, np.nan))
        with fit.problem.linearized(snapshot, fit.solution) as model:
            yield model

    def variances(self, active: Flags) -> tuple[Floats, Floats, Floats]:
        """Of each of `nodes`: its voltage's magnitude, angle and phasor."""
        with self.linearized(active) as model:
            both = model.voltage_variances()[self.nodes]
        magnitude, angle = np.maximum(both.real, 0), np.maximum(both.imag, 0)
        size = np.abs(self._fit.solution.node_voltages()[self.nodes])
        return magnitude, angle, magnitude + size**2 * angle


def _exact_readings(truth: Result, rows: pd.DataFrame) -> pd.DataFrame:
    """A pair of limits with no reading is a forecast, with the sigma that the barrier gives it."""
    table = load_table(rows, plan=True)
    readings = simulate_table(truth, table, 0, False, 0)
    sigma = readings["sigma"].fillna(pd.Series((table.upper - table.lower) / 8**0.5))
    value = readings["value"].mask(readings["sigma"].isna() & sigma.notna(), readings["true_value"])
    return readings[_PLACE].assign(value=value, sigma=sigma)
