"""Runs stages as the threads of one process, and stops them in the order that loses nothing."""

import logging
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from threading import Event, Thread
from typing import TYPE_CHECKING

from gridlens._errors import GridlensError, GridlensWarning, InputError
from gridlens._live.closing import Closing
from gridlens._live.config import Config
from gridlens._live.connections import make_broker, open_database
from gridlens._live.inputs.sample import Source
from gridlens._live.inputs.sources import open_source
from gridlens._live.services import DatabaseSettings
from gridlens._live.stages.estimate import Estimate
from gridlens._live.stages.ingest import Ingest
from gridlens._live.stages.retain import Retain
from gridlens._live.stages.store import Store
from gridlens._live.storage.versions import stored_version

if TYPE_CHECKING:
    from gridlens._live.web.server import Page

_log = logging.getLogger(__name__)

Job = Callable[[Event], None]
"""Works until the event is set."""

_ON_THE_BROKER = {Ingest.NAME, Store.NAME, Estimate.NAME}


class Monitor(Closing):
    """A server that cannot be used at the start is an error. Later, an outage is waited out.

    A start that fails changes nothing: the files are read, the ports bound and the servers reached
    before the database is written. `sources` stand in for the configuration's inputs.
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
        broker = make_broker(config.broker)
        kinds = Retain, Estimate, Store, Ingest  # each outlasts those that feed it
        self._stages = [kind(config, broker) for kind in kinds if kind.NAME in stages]
        self._failures: list[BaseException] = []
        with ExitStack() as ports:
            self._page = ports.enter_context(_open_page(config)) if "web" in stages else None
            self._sources: Sequence[Source] = []
            if Ingest.NAME in stages:
                self._sources = _open_sources(config, ports) if sources is None else sources
            if set(stages) - {Ingest.NAME, "web"}:
                _reach_database(config.database)
            if apart != _ON_THE_BROKER:
                broker().close()
            for stage in self._stages:
                stage.check()
            if self._page:
                self._page.check()
            self._ports = ports.pop_all()

    def close(self) -> None:
        self._ports.close()

    def run(self, stop: Event, *others: Job) -> None:
        """Runs until `stop` is set or a thread fails. `others` run too, and stop first.

        Raises GridlensError at the end if readings were lost.
        """
        # What a diagnosis warns of is stored with its window.
        warnings.filterwarnings("ignore", category=GridlensWarning)
        running = partial(self._running, stop)
        with self, ExitStack() as stack:
            if self._page:
                stack.enter_context(running(self._page.run))
            for stage in self._stages:
                stack.enter_context(running(stage.run))
                if isinstance(stage, Ingest):
                    reads = (partial(one.run, stage.emit, stage.reject) for one in self._sources)
                    stack.enter_context(running(*reads))
                    stack.callback(stage.release_sources)
            stack.enter_context(running(*others))
            names = [stage.NAME for stage in reversed(self._stages)] + ["web"] * bool(self._page)
            _log.info("running %s", ", ".join(names))
            while not stop.wait(1):  # on Windows, Ctrl-C cannot interrupt an endless wait
                pass
        losses = [loss for stage in self._stages for loss in stage.losses() if loss[0]]
        if losses:
            text = "; ".join(f"{count} readings are lost: {how}" for count, how in losses)
            if not self._failures:
                raise GridlensError(text)
            _log.error("%s", text)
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


def _open_page(config: Config) -> "Page":
    from gridlens._live.web.server import Page

    return Page(config)


def _open_sources(config: Config, ports: ExitStack) -> list[Source]:
    sources = []
    for number, table in enumerate(config.inputs, 1):
        try:
            sources.append(source := open_source(table))
        except InputError as error:
            raise InputError(f"inputs[{number}]: {error}") from None
        if isinstance(source, Closing):
            ports.enter_context(source)
    return sources


def _reach_database(settings: DatabaseSettings) -> None:
    """Raises if it cannot be used. It makes no file and no table."""
    if settings.kind == "sqlite" and not settings.path.parent.is_dir():
        raise InputError("its folder does not exist", file=settings.path)
    if settings.kind != "sqlite" or settings.path.exists():
        with open_database(settings) as database:
            stored_version(database)
