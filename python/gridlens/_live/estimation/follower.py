"""One feeder's windows, estimated in order, from wherever any worker left them."""

import json
import logging
import time
from collections.abc import Iterator

from gridlens._live.alarms import Alarm, Kind, Watch, announce, open_alarms, save_alarms
from gridlens._live.broker.link import Link
from gridlens._live.clock import as_datetime, floor_to, now_us, span_us
from gridlens._live.config import FeederSettings
from gridlens._live.estimation.assessment import Assessment, Assessor
from gridlens._live.estimation.calibrated import CalibratedFeeder
from gridlens._live.estimation.channels import ChannelMap
from gridlens._live.estimation.outcome import Outcome
from gridlens._live.estimation.windows import Averager, Window
from gridlens._live.storage import schema
from gridlens._live.storage.database import Database, Row
from gridlens._network.network import circuit_of

_log = logging.getLogger(__name__)

_TURN_S = 0.5  # of estimating, after which the work is committed and other feeders get a turn
_CHECKPOINT_VERSION = 1
_COLUMNS = "r.meter, r.channel, r.time_us, r.value, r.angle_deg"


class Follower:
    def __init__(self, feeder: FeederSettings) -> None:
        self._feeder, self._window_us = feeder, span_us(feeder.window_s)
        self._calibrated = CalibratedFeeder(feeder)
        self._averager = Averager(ChannelMap(feeder, circuit_of(self._calibrated.recorded)))
        self._assessor = Assessor(feeder, self._calibrated.network)
        self._setters = {meter.name for meter in feeder.meters if meter.type in ("switch", "tap")}
        self._done_us: int | None = None  # where this object's memory stands, if it is committed

    def advance(self, database: Database, link: Link) -> bool:
        """Estimates some closed windows, and says whether more may be waiting.

        They are published before they are committed, so a crash may repeat one but never skips it.
        """
        marks = database.query(
            "SELECT coalesce(closed_us, 0), coalesce(done_us, 0) "
            "FROM feeders JOIN progress USING (feeder) WHERE feeder = ?",
            self._feeder.name,
        )
        closed_us, done_us = map(int, marks[0] if marks else (0, 0))
        if closed_us <= done_us:
            return False
        if self._done_us != done_us:
            self._resume(database)
        self._done_us = None
        outcomes, alarms = list[Outcome](), list[Alarm]()
        reached_us, deadline = floor_to(closed_us, self._window_us), time.monotonic() + _TURN_S
        for window in self._windows(database, done_us, reached_us):
            outcomes.append(outcome := self._estimate(window))
            link.announce(f"estimates.{self._feeder.name}", outcome.document())
            for alarm in self._watch.update(window.time_us, *outcome.findings()):
                announce(link, alarm)
                alarms += [] if alarm.cleared_us is None else [alarm]
            if time.monotonic() > deadline:
                reached_us = window.time_us + self._window_us
                break
        if reached_us > done_us and self._commit(database, done_us, reached_us, outcomes, alarms):
            self._done_us = reached_us
        return done_us < reached_us < closed_us

    def _windows(self, database: Database, start_us: int, end_us: int) -> Iterator[Window]:
        """The windows in this span that have a reading to use."""
        name, window_us = self._feeder.name, self._window_us
        start_us = -floor_to(-start_us, window_us)  # up, in case the windows' length has changed
        settings = self._late_settings(database)
        while (first_us := database.first_time("readings", name, start_us, end_us)) is not None:
            time_us = floor_to(first_us, window_us)
            start_us = time_us + window_us
            readings = database.query(
                f"SELECT {_COLUMNS} FROM readings r "
                "WHERE feeder = ? AND time_us >= ? AND time_us < ? AND good AND NOT late",
                *(name, time_us, start_us),
            )
            earlier = [row for row in settings if row[2] < start_us]
            if readings and (window := self._averager.average(time_us, readings + earlier)):
                yield window

    def _late_settings(self, database: Database) -> list[Row]:
        """A switch or a tap may never report again, so its newest reading counts even if late."""
        if not self._setters:
            return []
        rows = database.query(
            f"SELECT {_COLUMNS} FROM meters m JOIN readings r ON r.feeder = m.feeder "
            "AND r.time_us = m.newest_us AND r.meter = m.meter "
            "WHERE m.feeder = ? AND m.late > 0 AND r.late AND r.good",
            self._feeder.name,
        )
        return [row for row in rows if row[0] in self._setters]

    def _estimate(self, window: Window) -> Outcome:
        try:
            assessment = self._assessor.assess(self._calibrated.corrected(window))
            return Outcome(self._feeder, window, assessment)
        except Exception as error:  # a restart would meet the same window, and never get past it
            _log.exception("%s: the window at %s", self._feeder.name, as_datetime(window.time_us))
            notes = [f"gridlens failed: {error!r}"]
            failure = Assessment(None, [""] * len(window.rows), notes=notes)
            return Outcome(self._feeder, window, failure)

    def _resume(self, database: Database) -> None:
        feeder = self._feeder
        sql = "SELECT checkpoint FROM progress WHERE feeder = ?"
        ((saved,),) = database.query(sql, feeder.name)
        state = json.loads(saved or "{}")
        if state.get("version") != _CHECKPOINT_VERSION:
            state = {"channels": [], "tracker": None, "streaks": []}
        self._averager.restore(state["channels"])
        self._assessor.tracker.restore(state["tracker"])
        raised = [one for one in open_alarms(database, feeder.name) if one.kind != Kind.SILENT]
        streaks = {(kind, subject): count for kind, subject, count in state["streaks"]}
        self._watch = Watch(feeder.name, feeder.alarm_windows, raised, streaks)

    def _checkpoint(self) -> bytes:
        state = {
            "version": _CHECKPOINT_VERSION,
            "channels": self._averager.state(),
            "tracker": self._assessor.tracker.state(),
            "streaks": [[*key, count] for key, count in self._watch.streaks.items()],
        }
        return json.dumps(state).encode()

    def _commit(
        self,
        database: Database,
        done_us: int,
        reached_us: int,
        outcomes: list[Outcome],
        cleared: list[Alarm],
    ) -> bool:
        """Stores the outcomes. False if another worker has committed these windows meanwhile."""
        usable = [one.time_us for one in outcomes if one.usable]
        checkpoint = self._checkpoint()
        with database.transaction():
            if not database.execute(
                "UPDATE progress SET done_us = ?, latest_us = coalesce(?, latest_us), "
                "checkpoint = ? WHERE feeder = ? AND coalesce(done_us, 0) = ?",
                *(reached_us, max(usable, default=None), checkpoint, self._feeder.name, done_us),
            ):
                return False
            for table in (schema.MEASUREMENTS, schema.VOLTAGES, schema.LOADS):
                database.insert(table, [row for one in outcomes for row in one.rows[table.name]])
            save_alarms(database, [*cleared, *self._watch.raised.values()])
            database.insert(schema.WINDOWS, [one.window_row(now_us()) for one in outcomes])
        return True
