"""A simulated feeder's readings, as a measurement table and as its meters would send them."""

import json
import sqlite3
from contextlib import ExitStack, closing
from threading import Event

import numpy as np
import pandas as pd

import gridlens as gl
from gridlens._live.broker.batches import Batch
from gridlens._live.broker.link import Queue
from gridlens._live.clock import SECOND
from gridlens._live.config import make_config
from gridlens._live.connections import make_broker, open_database
from gridlens._live.inputs.sample import Sample
from gridlens._live.monitor import Monitor
from gridlens._live.stages.estimate import Estimate
from gridlens._live.stages.retain import Retain
from gridlens._live.stages.store import Store
from gridlens._live.storage import schema
from gridlens._live.storage.totals import read_totals

# So long that no stall of the machine closes a window.
WINDOW = 900 * SECOND
START = int(pd.Timestamp("2025-01-01", tz="UTC").timestamp()) * SECOND
VOLTS, AMPS = 60, 40  # the transformers' ratios
CAMPUS = "vsource.source", "load.19", "load.20", "load.21", "load.27", "load.30"

_PMU = [("vm_v", 0.4), ("va_deg", 0.4), ("i_a", 0.8), ("ia_deg", 0.8)]
_SMART = [("vm_v", 1), ("p_w", 1), ("q_var", 1)]
_RATIOS = {"v": VOLTS, "i": AMPS, "p": VOLTS * AMPS, "q": VOLTS * AMPS}


def name_of(element):
    return "pmu" if element.startswith("vsource") else "m" + element.partition(".")[2]


def feeder_table(name="campus", network="campus31", elements=CAMPUS, **options):
    meters = [
        {"name": name_of(element), "element": element, "voltage_ratio": VOLTS}
        | {"current_ratio": AMPS, "type": "pmu" if name_of(element) == "pmu" else "smart"}
        for element in elements
    ]
    timing = {"window_s": WINDOW / SECOND, "lateness_s": 0}
    return {"name": name, "network": network, "meters": meters} | timing | options


def configure(folder, *feeders, **sections):
    document = {"version": 1, "feeders": list(feeders or [feeder_table()])} | sections
    return make_config(document, folder / "monitor.toml")


def simulated(steps, network=None, elements=CAMPUS, seed=0):
    """A table for `gl.track`, with each sigma as docs/guides/monitor.md gives it."""
    network = network or gl.cases.load("campus31")
    rows = [
        (name_of(element), kind, element, phase, percent)
        for element in elements
        for kind, percent in (_PMU if name_of(element) == "pmu" else _SMART)
        for phase in "abc"
    ]
    plan = pd.DataFrame(rows, columns=["meter", "kind", "element", "phase", "accuracy_percent"])
    curve = pd.Series(np.linspace(0.6, 1, steps), gl.profiles.daily(days=2).index[:steps])
    truth = gl.power_flow_series(network, gl.profiles.loads(network, curve, seed=seed))
    table = gl.simulate(truth, plan, seed)
    squares = table["value"] ** 2 * table["kind"].isin(["p_w", "q_var"])
    apparent = squares.groupby([table["time"], table["meter"], table["phase"]]).transform("sum")
    size = np.select(
        [table["kind"].str.endswith("_deg"), squares > 0],
        [180 / np.pi, apparent**0.5],
        table["value"],
    )
    return table.assign(
        sigma=table["accuracy_percent"] / 300 * size, step=pd.factorize(table["time"])[0]
    )


def messages(table):
    """Lists of samples, in order of time. The PMU's four a window average to the table's value."""
    found = []
    for (step, meter), rows in table.groupby(["step", "meter"]):
        time_us = START + int(step) * WINDOW
        values = dict(
            zip(zip(rows["kind"], rows["phase"], strict=True), rows["value"], strict=True)
        )
        wobbles = [(1.01, 2), (1.01, -2), (0.99, 2), (0.99, -2)] if meter == "pmu" else [(1, 0)]
        for number, (factor, turn) in enumerate(wobbles):
            samples = []
            for (kind, phase), value in values.items():
                if not kind.endswith("_deg"):
                    angle = values.get((f"{kind[0]}a_deg", phase))
                    reading = factor * value / _RATIOS[kind[0]], angle and angle + turn
                    at = time_us + number * WINDOW // 4
                    samples.append(Sample(meter, at, f"{kind[0]}_{phase}", *reading))
            found.append(samples)
    return sorted(found, key=lambda samples: samples[0].time_us)


def closer(step):
    """A reading that closes the windows before `step`, and is of no use to the estimate."""
    return [Sample("pmu", START + step * WINDOW, "v_pos", 1.0)]


def stored(database, table, where="TRUE"):
    rows = database.query(f"SELECT * FROM {table.name} WHERE {where}")
    frame = pd.DataFrame(rows, columns=list(table.columns))
    return frame.sort_values(list(table.key), ignore_index=True)


def dump(path):
    """All of an SQLite file, as statements."""
    with closing(sqlite3.connect(path)) as database:
        return set(database.iterdump())


def run_briefly(config, sources=(), stages=("ingest", "store", "estimate")):
    """Starts a monitor, and stops it at once."""
    stop = Event()
    stop.set()
    Monitor(config, stages, sources).run(stop)


class Burst:
    """A source that hands over all that it has as the monitor stops."""

    def __init__(self, sent):
        self._sent = sent

    def run(self, emit, reject, stop):
        stop.wait()
        for samples in self._sent:
            emit(samples)


def assert_tracked(database, series, feeder="campus", resumed=False):
    """Every stored voltage and power is that of `series`, to the solver's tolerance.

    A worker that has `resumed` starts cold. The tracker's rough solve, which places the limits,
    then ends elsewhere within its own tolerance of 1e-6 pu.
    """
    pu = 1e-6 if resumed else 1e-8
    pairs = [
        (schema.VOLTAGES, series.buses, {"vm_pu": pu, "va_deg": np.rad2deg(pu)}),
        (schema.LOADS, series.loads, {"p_kw": 1e5 * pu, "q_kvar": 1e5 * pu}),
    ]
    for table, tracked, tolerances in pairs:
        keys, ours = list(table.key)[1:], stored(database, table, f"feeder = '{feeder}'")
        times = (tracked["time"] - pd.Timestamp(0)) // pd.Timedelta(microseconds=1)
        tracked = tracked.assign(time_us=times).sort_values(keys, ignore_index=True)
        assert ours[keys].to_numpy().tolist() == tracked[keys].to_numpy().tolist()
        for column, tolerance in tolerances.items():
            np.testing.assert_allclose(ours[column], tracked[column], rtol=0, atol=tolerance)


class Bench(ExitStack):
    """The store and a worker on the internal broker, stepped by the test and not by threads."""

    def __init__(self, config):
        super().__init__()
        self.config, self.broker = config, make_broker(config.broker)
        self.link, self.store = self.broker(), self.started(Store)
        self.worker = self.started(Estimate)
        self.database = self.enter_context(open_database(config.database))

    def started(self, kind):
        stage = kind(self.config, self.broker)
        self.enter_context(stage._connections)
        stage.connect()
        return stage

    def send(self, *sent):
        """Each is a list of samples, a JSON document or bytes. They are committed together."""
        for body in sent:
            if not isinstance(body, bytes):
                body = (
                    json.dumps(body).encode() if isinstance(body, dict) else Batch(body).encoded()
                )
            self.link.send(Queue.READINGS, body)
        while self.link._queues.waiting[Queue.READINGS]:
            self.store.step(Event())

    def estimate(self):
        while self.link._queues.waiting[Queue.WINDOWS]:
            self.worker.step(Event())

    def feed(self, table, *others):
        self.send(*messages(table), *others, closer(int(table["step"].max()) + 1))
        self.estimate()

    def tidy(self):
        for _ in self.started(Retain).apply_retention():
            pass

    def totals(self):
        return read_totals(self.database)

    def read(self, table, where="TRUE"):
        return stored(self.database, table, where)
