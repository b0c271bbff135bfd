"""The network and the readings, as they are believed to be at some point of the search."""

from collections.abc import Callable
from copy import deepcopy

import numpy as np

from gridlens._analysis.calibration.channels import Channels
from gridlens._analysis.calibration.effects import Weighting
from gridlens._analysis.calibration.gains import Gains
from gridlens._analysis.calibration.hypotheses import Kind
from gridlens._analysis.calibration.impedances import Impedances
from gridlens._analysis.calibration.meter_corrections import phases_after
from gridlens._analysis.calibration.noise import Noise
from gridlens._analysis.calibration.orders import Orders
from gridlens._analysis.calibration.phases import Phases
from gridlens._analysis.calibration.ratios import Ratios
from gridlens._analysis.calibration.series import MeterSeries
from gridlens._analysis.calibration.signs import Signs
from gridlens._analysis.calibration.sweep import Setting, Sweep, Unsolved
from gridlens._analysis.calibration.unmetered import UnmeteredLoads
from gridlens._arrays import Floats, Ints
from gridlens._engine.disturbances import Wanted, shared_parameter
from gridlens._measurements.rows import columns_of, join_tables, make_table
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit
from gridlens._network.model import Model


class Belief:
    """Its readings are the meters, then the guesses, and then any unmetered loads'."""

    def __init__(self, circuit: Circuit, series: MeterSeries, tell: Callable[[str], None]) -> None:
        self.recorded, self.series, self._tell = circuit, series, tell
        self.channels = channels = Channels(circuit, series)
        self.noise = Noise(len(series), series.is_voltmeter, series.guesses.pools)
        self.phases, self.orders = Phases(circuit, series), Orders(channels, self.noise)
        self.signs, self.gains = Signs(channels), Gains(channels)
        self.ratios = Ratios(circuit, series.meters, series.share > 0)
        self.impedances = Impedances(circuit)
        self.unmetered = UnmeteredLoads(circuit, series)

    @property
    def wiring(self) -> list[Kind]:
        draws: list[Kind] = [self.unmetered] if self.unmetered.draws else []
        return [self.phases, self.orders, self.signs, *draws]

    @property
    def kinds(self) -> list[Kind]:
        return [self.impedances, self.ratios, self.gains, *self.wiring]

    def model(self) -> Model:
        """The corrected records."""
        model = self.recorded.model.copy()
        for kind in (self.phases, self.ratios, self.impedances):
            kind.edit(model)
        return model

    def factors(self) -> Floats:
        """Each meter's reading over the truth, but for its offset."""
        return self.signs.sign * self.gains.factors()

    def sigmas(self, *, widened: bool = True) -> Floats:
        """Of the meters' corrected values, and of the guesses."""
        stated = np.append(self.series.sigma / self.gains.factors(), self.series.guesses.sigmas())
        return np.asarray(stated * np.sqrt(self.noise.widening if widened else 1))

    def saved(self) -> Callable[[], None]:
        """What brings back the present faults, offsets and sigmas."""
        parts = [
            (self.phases, "turns"),
            (self.orders, "order"),
            (self.signs, "sign"),
            (self.gains, "believed"),
            (self.ratios, "believed"),
            (self.impedances, "believed"),
            (self.impedances, "usual"),
            (self.unmetered, "draws"),
            (self.noise, "offsets"),
            (self.noise, "widening"),
        ]
        values = [deepcopy(getattr(*part)) for part in parts]

        def restore() -> None:
            for part, value in zip(parts, values, strict=True):
                setattr(*part, value)

        return restore

    def learn(self, sweep: Sweep) -> float:
        """The guesses' level and the noise. Returns the most by which a variance changed."""
        guessed = sweep.estimates[:, len(self.series.meters) : sweep.setting.reading_count]
        self.series.guesses.scale_to(guessed.mean(axis=0))
        return self.noise.learn(sweep)

    def weighting(self, sweep: Sweep, *, with_slow: bool) -> Weighting:
        shapes = self.series.guesses.slow_shapes(sweep.setting.snapshots)
        return self.noise.weighting(shapes, with_slow=with_slow)

    def sweep(
        self, snapshots: Ints, kinds: list[Kind], what: str, *, widened: bool = True
    ) -> Sweep:
        """With what the hypotheses of these `kinds` need. `what` is told as progress."""
        self._tell(what)
        series, noise, model = self.series, self.noise, self.model()
        self.unmetered.edit(model)
        circuit = Circuit(model)
        read = series.values[snapshots] / self.factors()
        draws, means, wide = self.unmetered.guesses()
        values = np.hstack(
            [read, series.guesses.values(snapshots, read), np.tile(means, (len(read), 1))]
        )
        sigmas = self.sigmas(widened=widened)
        added = 0, len(draws)
        setting = Setting(
            circuit,
            join_tables(self._table(), draws),
            snapshots,
            values,
            np.append(sigmas, wide),
            np.pad(noise.offsets, added),
            np.pad(noise.left_out[snapshots] & widened, ((0, 0), added)),
            len(sigmas),
            self.ratios.moving,
        )
        wanted = Wanted()
        for kind in kinds:
            wanted |= kind.wanted(circuit)
        lines, (transformers, windings) = self.impedances.parameters(), self.ratios.parameters()
        some = slice(None if self.impedances in kinds else 0)
        parameters = shared_parameter(circuit, lines[some], transformers[some], windings[some])
        return Sweep(setting, parameters, wanted)

    def plain_sweep(self, snapshots: Ints) -> Sweep | None:
        """With the stated sigmas, or None if those leave too few snapshots with an estimate."""
        try:
            return self.sweep(snapshots, [], "looking for unmetered load", widened=False)
        except Unsolved:
            return None

    def _table(self) -> Table:
        series = self.series
        columns = columns_of(series.meters)
        columns["phase"] = self.orders.labels()
        table = join_tables(make_table(None, **columns), series.guesses.table)
        columns = columns_of(table)
        columns["phase"] = phases_after(self.phases.moved(), table, columns["phase"])
        return make_table(None, **columns)
