"""Runs stages as the threads of one process, and stops them in the order that loses nothing."""

import logging
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from threading import Event, Thread

from gridlens._errors import GridlensWarning, InputError
from gridlens._live.config import Config
from gridlens._live.connections import make_broker
from gridlens._live.estimation.calibrated import CalibratedFeeder
from gridlens._live.inputs.sample import Source
from gridlens._live.inputs.sources import open_source
from gridlens._live.stages.estimate import Estimate
from gridlens._live.stages.ingest import Ingest
from gridlens._live.stages.retain import Retain
from gridlens._live.stages.store import Store

_log = logging.getLogger(__name__)

Job = Callable[[Event], None]
"""Works until the event is set."""

_ON_THE_BROKER = {Ingest.NAME, Store.NAME, Estimate.NAME}


def open_sources(config: Config) -> list[Source]:
    sources = []
    for number, table in enumerate(config.inputs, 1):
        try:
            sources.append(open_source(table))
        except InputError as error:
            raise InputError(f"inputs[{number}]: {error}") from None
    return sources


class Monitor:
    """A server that cannot be used at the start is an error. Later, an outage is waited out.

    `sources` stand in for the configuration's inputs.
    """

    def __init__(
        self, config: Config, stages: Collection[str], sources: Sequence[Source] | None = None
    ) -> None:
        apart = _ON_THE_BROKER - set(stages)
        if config.broker.kind == "internal" and apart and apart != _ON_THE_BROKER:
            raise InputError(
                "with the internal broker, ingest, store and estimate must share a process; "
                "to run them apart, use RabbitMQ"
            )
        self._config, self._serves = config, "web" in stages
        if self._serves:
            config.web.token()
        if self._serves and Estimate.NAME not in stages:
            for feeder in config.feeders:
                if feeder.calibration is not None:
                    CalibratedFeeder(feeder)  # refused before another stage opens the database
        file, writes = config.database.path, set(stages) - {Ingest.NAME, "web"}
        if writes and config.database.kind == "sqlite" and not file.parent.is_dir():
            raise InputError("its folder does not exist", file=file)
        broker = make_broker(config.broker)
        kinds = Retain, Estimate, Store, Ingest  # each outlasts those that feed it
        self._stages = [kind(config, broker) for kind in kinds if kind.NAME in stages]
        for stage in self._stages:
            stage.check()
        self._sources: Sequence[Source] = []
        if Ingest.NAME in stages:
            self._sources = open_sources(config) if sources is None else sources
        self._failures: list[BaseException] = []

    def run(self, stop: Event, *others: Job) -> None:
        """Runs until `stop` is set or a thread fails. `others` run too, and stop first."""
        # What a diagnosis warns of is stored with its window.
        warnings.filterwarnings("ignore", category=GridlensWarning)
        running = partial(self._running, stop)
        with ExitStack() as stack:
            if self._serves:
                from gridlens._live.web.server import serve

                stack.enter_context(running(partial(serve, self._config)))
            for stage in self._stages:
                stack.enter_context(running(stage.run))
                if isinstance(stage, Ingest):
                    reads = (partial(one.run, stage.emit, stage.reject) for one in self._sources)
                    stack.enter_context(running(*reads))
                    stack.callback(stage.release_sources)
            stack.enter_context(running(*others))
            names = [stage.NAME for stage in reversed(self._stages)] + ["web"] * self._serves
            _log.info("running %s", ", ".join(names))
            stop.wait()
        if self._failures:
            raise self._failures[0]

    @contextmanager
    def _running(self, stop_all: Event, *jobs: Job) -> Iterator[None]:
        def guarded(job: Job) -> None:
            try:
                job(stop)
            except BaseException as error:
                self._failures.append(error)
                stop_all.set()

        stop = Event()
        threads = [Thread(target=guarded, args=(job,), daemon=True) for job in jobs]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            stop.set()
            for thread in threads:
                thread.join()
