"""Commits the broker's readings, closes windows, and notices silent meters."""

import time
from collections import Counter
from threading import Event
from zoneinfo import ZoneInfo

from gridlens._live.broker.batches import Batch, decode_batch
from gridlens._live.broker.link import Queue, empties_the_queue
from gridlens._live.clock import SECOND, floor_to, now_us, span_us
from gridlens._live.config import Config, FeederSettings
from gridlens._live.connections import Broker
from gridlens._live.stages.silence import check_silence
from gridlens._live.stages.sorting import Sorter
from gridlens._live.stages.stage import POLL_S, Stage
from gridlens._live.storage import schema
from gridlens._live.storage.database import Row
from gridlens._live.storage.registry import count_readings, register_feeders

_CHECK_INTERVAL_US = SECOND  # between looks for silent meters, and reminders to the workers
_STALL_US = 5 * SECOND


class Store(Stage):
    """Stores readings. Time without any counts only while this stage could receive them."""

    NAME = "store"

    def __init__(self, config: Config, broker: Broker) -> None:
        super().__init__(config, broker)
        self._sorter, self._zone = Sorter(config), ZoneInfo(config.broker.timezone)
        self._feeders = {feeder.name: feeder for feeder in config.feeders}

    def connect(self) -> None:
        self._database = self._open_database()
        register_feeders(self._database, self._config.feeders)
        self._link = self._open_link()
        self._emptied, self._checked_us = False, 0
        self._listen_from(_monotonic_us())

    def _listen_from(self, monotonic_us: int) -> None:
        self._listening_us = self._stepped_us = monotonic_us
        self._advanced: dict[str, tuple[int, int]] = {}  # a feeder's newest time, and since when

    def unfinished(self) -> bool:
        return not (self._link.DURABLE or self._emptied)

    def step(self, stop: Event) -> None:
        stopping = stop.is_set()
        bodies = self._link.receive(Queue.READINGS, POLL_S)
        monotonic_us, caught_up = _monotonic_us(), empties_the_queue(bodies)
        if monotonic_us - self._stepped_us > _STALL_US:
            self._listen_from(monotonic_us)
        self._stepped_us = monotonic_us
        ready = self._commit([decode_batch(body, self._zone) for body in bodies], caught_up)
        self._link.acknowledge()
        self._emptied = stopping and not bodies
        if monotonic_us - self._checked_us >= _CHECK_INTERVAL_US:
            self._checked_us = monotonic_us
            ready |= self._feeders_behind()
            for feeder in self._config.feeders if caught_up else ():
                check_silence(self._database, self._link, feeder, monotonic_us - self._listening_us)
        for name in sorted(ready):
            self._link.send(Queue.WINDOWS, name.encode())

    def _commit(self, batches: list[Batch], caught_up: bool) -> set[str]:
        """Gives the feeders that have newly closed windows.

        Readings and the closing of windows commit together, so a closed window never changes.
        """
        database, ready = self._database, set()
        with database.transaction():
            database.lock("readings")
            marks = database.query(
                "SELECT feeder, coalesce(newest_us, 0), coalesce(closed_us, 0) FROM feeders"
            )
            closed = {name: closed_us for name, _, closed_us in marks}
            found = self._sorter.sort(batches, closed, now_us())
            self._add_readings(found.readings)
            database.insert(schema.SET_ASIDE, found.set_aside)
            for name, before_us, closed_us in marks:
                newest_us = max(before_us, found.newest_us.get(name, 0))
                if name not in self._feeders or not newest_us:
                    continue
                quiet_us = self._quiet_us(name, newest_us) * caught_up
                closing_us = max(closed_us, _watermark(self._feeders[name], newest_us, quiet_us))
                if (newest_us, closing_us) != (before_us, closed_us):
                    sql = "UPDATE feeders SET newest_us = ?, closed_us = ? WHERE feeder = ?"
                    database.execute(sql, newest_us, closing_us, name)
                if closing_us > closed_us:
                    ready.add(name)
        return ready

    def _add_readings(self, rows: list[Row]) -> None:
        columns = "feeder", "meter", "time_us", "good", "late"
        added = self._database.insert(schema.READINGS, rows, columns)
        count_readings(self._database, Counter((row[0], row[2]) for row in rows), added)

    def _quiet_us(self, feeder: str, newest_us: int) -> int:
        if self._advanced.get(feeder, (0, 0))[0] != newest_us:
            self._advanced[feeder] = newest_us, self._stepped_us
        return self._stepped_us - self._advanced[feeder][1]

    def _feeders_behind(self) -> set[str]:
        """Feeders with closed windows still to estimate, in case a notification was lost."""
        rows = self._database.query(
            "SELECT feeder FROM feeders JOIN progress USING (feeder) "
            "WHERE closed_us > coalesce(done_us, 0)"
        )
        return {name for (name,) in rows} & self._feeders.keys()


def _watermark(feeder: FeederSettings, newest_us: int, quiet_us: int) -> int:
    """The end of the last window that may close.

    When readings stop, their clock is advanced by the idle time, but only far enough to close the
    windows already begun. Readings delayed by an outage are then not late when they arrive.
    """
    window_us = span_us(feeder.window_s)
    reached_us = min(newest_us + quiet_us - span_us(feeder.lateness_s), newest_us + window_us)
    return floor_to(reached_us, window_us)


def _monotonic_us() -> int:
    return time.monotonic_ns() // 1000
