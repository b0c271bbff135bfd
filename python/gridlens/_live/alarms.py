"""Alarms: raising and clearing them, storing them and publishing them."""

import logging
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from enum import StrEnum
from typing import NamedTuple

from gridlens._live.broker.link import Link
from gridlens._live.storage import schema
from gridlens._live.storage.database import Database

_log = logging.getLogger(__name__)

_MOST_LOGGED = 10  # of a kind at once, since thousands of buses can cross a limit together


class Kind(StrEnum):
    OVERLOAD = "overload"
    LOW = "low_voltage"
    HIGH = "high_voltage"
    BAD = "bad_meter"
    SWITCH = "wrong_switch"
    SILENT = "silent_meter"
    MISFIT = "misfit"
    NO_ESTIMATE = "no_estimate"


Key = tuple[str, str]  # a kind and a subject


class Alarm(NamedTuple):
    """A row of the table."""

    feeder: str
    kind: str
    subject: str
    raised_us: int
    seen_us: int
    cleared_us: int | None
    message: str


def open_alarms(database: Database, feeder: str) -> list[Alarm]:
    sql = "SELECT * FROM alarms WHERE feeder = ? AND cleared_us IS NULL"
    return [Alarm(*row) for row in database.query(sql, feeder)]


def save_alarms(database: Database, alarms: Iterable[Alarm]) -> None:
    rows = [tuple(alarm._replace(kind=str(alarm.kind))) for alarm in alarms]
    database.insert(schema.ALARMS, rows, conflict=schema.ALARMS.replacing(*schema.ALARMS.others))


def announce(link: Link, alarms: Iterable[Alarm]) -> None:
    """Publishes each alarm that has just been raised or cleared, and logs the first of a kind."""
    counts = Counter[tuple[str, str, bool]]()
    for alarm in alarms:
        link.announce(f"alarms.{alarm.feeder}", alarm._asdict())
        group = alarm.feeder, alarm.kind, alarm.cleared_us is None
        counts[group] += 1
        if counts[group] > _MOST_LOGGED:
            continue
        if alarm.cleared_us is None:
            _log.warning("%s: %s", alarm.feeder, alarm.message)
        else:
            _log.info("%s: %s of %s has cleared", alarm.feeder, alarm.kind, alarm.subject)
    for (feeder, kind, raised), count in counts.items():
        if count > _MOST_LOGGED:
            level, change = (logging.WARNING, "raised") if raised else (logging.INFO, "cleared")
            _log.log(level, "%s: %d %s alarms in all were %s", feeder, count, kind, change)


class Watch:
    """Raises an alarm once it is found in `windows` more windows than not, and clears it alike."""

    def __init__(
        self, feeder: str, windows: int, raised: Iterable[Alarm], streaks: Mapping[Key, int]
    ) -> None:
        self._feeder, self._windows = feeder, windows
        self.raised = {(alarm.kind, alarm.subject): alarm for alarm in raised}
        self.streaks = dict(streaks)
        """By how many windows those at odds with an alarm's state outnumber the others."""

    def update(self, time_us: int, found: Mapping[Key, str], judged: Collection[str]) -> None:
        """Takes in a window's findings. It can raise or clear only the `judged` kinds."""
        for key in {**found, **self.raised, **self.streaks}:  # in order, so the gravest is first
            if key[0] not in judged:
                continue
            alarm, streak = self.raised.get(key), self.streaks.pop(key, 0) + 1
            if (alarm is not None) == (key in found):
                if streak > 2:
                    self.streaks[key] = streak - 2
                if alarm is not None:
                    self.raised[key] = alarm._replace(seen_us=time_us, message=found[key])
            elif streak < self._windows:
                self.streaks[key] = streak
            elif alarm is not None:
                del self.raised[key]
            else:
                self.raised[key] = Alarm(self._feeder, *key, time_us, time_us, None, found[key])


class OpenAlarms:
    """A feeder's stored alarms, which follow the watch of its newest window."""

    def __init__(self, database: Database, feeder: str) -> None:
        stored = open_alarms(database, feeder)
        self.raised = {(one.kind, one.subject): one for one in stored if one.kind != Kind.SILENT}
        self._cleared: list[Alarm] = []

    def follow(self, watch: Watch, time_us: int, link: Link) -> None:
        changed = []
        for key in self.raised | watch.raised:
            if key not in watch.raised:
                self._cleared.append(self.raised.pop(key)._replace(cleared_us=time_us))
                changed.append(self._cleared[-1])
            elif key in self.raised:
                self.raised[key] = watch.raised[key]._replace(raised_us=self.raised[key].raised_us)
            else:
                self.raised[key] = watch.raised[key]
                changed.append(self.raised[key])
        announce(link, changed)

    def save(self, database: Database) -> None:
        # Windows that are estimated again may raise the very alarm that has just been cleared.
        by_key = {alarm[:4]: alarm for alarm in (*self._cleared, *self.raised.values())}
        save_alarms(database, by_key.values())
