"""One feeder's pending windows: the new ones in order, and then those that had late readings."""

import logging
import time
from hashlib import sha256
from typing import Any

import numpy as np

from gridlens._live.alarms import Alarm, Watch
from gridlens._live.broker.link import Link
from gridlens._live.clock import as_datetime, span_us
from gridlens._live.config import FeederSettings
from gridlens._live.estimation.assessment import Assessment, Assessor
from gridlens._live.estimation.calibrated import CalibratedFeeder
from gridlens._live.estimation.channels import ChannelMap
from gridlens._live.estimation.outcome import Outcome
from gridlens._live.estimation.turn import Turn
from gridlens._live.estimation.windows import Averager, Window
from gridlens._live.storage.checkpoints import packed, unpacked
from gridlens._live.storage.database import Database, Row
from gridlens._network.network import circuit_of

_log = logging.getLogger(__name__)

_TURN_S = 0.5  # of estimating, after which the work is committed and other feeders get a turn
_COLUMNS = "r.meter, r.channel, r.time_us, r.value, r.angle_deg"


class Follower:
    """Each window starts from the checkpoint of the one before, whichever worker left it."""

    def __init__(self, feeder: FeederSettings) -> None:
        self._feeder, self._window_us = feeder, span_us(feeder.window_s)
        self._calibrated = CalibratedFeeder(feeder)
        self._averager = Averager(ChannelMap(feeder, circuit_of(self._calibrated.recorded)))
        self._assessor = Assessor(feeder, self._calibrated.network)
        self._checkpoint: bytes | None = None  # the one that this object's memory is at, if any
        self._warned = False

    def advance(self, database: Database, link: Link) -> bool:
        """Estimates some windows, and says whether more may be waiting.

        They are published before they are committed, so a crash may repeat one but never skips it.
        """
        sql = "SELECT window_us FROM feeders WHERE feeder = ? AND closed_us IS NOT NULL"
        if (lengths := database.query(sql, self._feeder.name)) != [(self._window_us,)]:
            if lengths and not self._warned:
                _log.warning("%s: waiting for a store with the same window_s", self._feeder.name)
                self._warned = True
            return False
        more = False
        for revising in (False, True):
            turn = Turn(database, self._feeder, revising=revising)
            if turn.times:
                self._work(database, link, turn)
            if not (more := turn.commit()):
                break
        return more

    def _work(self, database: Database, link: Link, turn: Turn) -> None:
        if (checkpoint := turn.first_checkpoint()) is None:
            return
        if checkpoint != self._checkpoint:
            self._resume(checkpoint, list(turn.alarms.raised.values()))
        topic = f"{'revisions' if turn.revising else 'estimates'}.{self._feeder.name}"
        settings, deadline = self._late_settings(database), time.monotonic() + _TURN_S
        for time_us in turn.times:
            self._checkpoint = None
            if (window := self._window(database, time_us, settings)) is None:
                self._checkpoint = checkpoint
                turn.pass_over(time_us)
                continue
            if turn.settles_at(time_us, digest := _digest(window)):
                return
            outcome = self._estimate(window)
            link.announce(topic, outcome.document())
            self._watch.update(time_us, *outcome.findings())
            if time_us >= turn.newest_us:
                turn.alarms.follow(self._watch, time_us, link)
            self._checkpoint = checkpoint = self._saved(outcome)
            turn.add(outcome, digest, checkpoint)
            if time.monotonic() > deadline:
                return

    def _window(self, database: Database, time_us: int, settings: list[Row]) -> Window | None:
        """None if it has no reading to use."""
        end_us = time_us + self._window_us
        readings = database.query(
            f"SELECT {_COLUMNS} FROM readings r "
            "WHERE feeder = ? AND time_us >= ? AND time_us < ? AND good",
            *(self._feeder.name, time_us, end_us),
        )
        earlier = [row for row in settings if row[2] < time_us]
        return self._averager.average(time_us, readings + earlier) if readings else None

    def _late_settings(self, database: Database) -> list[Row]:
        """A switch or a tap may never report again, so its newest reading counts however late."""
        if not (setters := self._feeder.setters):
            return []
        rows = database.query(
            f"SELECT {_COLUMNS} FROM meters m JOIN readings r ON r.feeder = m.feeder "
            "AND r.time_us = m.newest_us AND r.meter = m.meter "
            "WHERE m.feeder = ? AND m.late > 0 AND r.late AND r.good",
            self._feeder.name,
        )
        return [row for row in rows if row[0] in setters]

    def _estimate(self, window: Window) -> Outcome:
        try:
            assessment = self._assessor.assess(self._calibrated.corrected(window))
            return Outcome(self._feeder, window, assessment)
        except Exception as error:  # a restart would meet the same window, and never get past it
            _log.exception("%s: the window at %s", self._feeder.name, as_datetime(window.time_us))
            notes = [f"gridlens failed: {error!r}"]
            failure = Assessment(None, [""] * len(window.rows), notes=notes)
            return Outcome(self._feeder, window, failure)

    def _resume(self, checkpoint: bytes, open_alarms: list[Alarm]) -> None:
        """A checkpoint of schema version 1 has no alarms, which are then the open ones."""
        blank: dict[str, Any] = {"channels": [], "tracker": None, "streaks": [], "alarms": []}
        state = unpacked(checkpoint) or blank
        self._averager.restore(state["channels"])
        self._assessor.tracker.restore(state["tracker"])
        raised = map(Alarm._make, state.get("alarms", open_alarms))
        streaks = {(kind, subject): count for kind, subject, count in state["streaks"]}
        self._watch = Watch(self._feeder.name, self._feeder.alarm_windows, raised, streaks)

    def _saved(self, outcome: Outcome) -> bytes:
        state = {
            "channels": self._averager.state(),
            "tracker": self._assessor.tracker.state(),
            "streaks": [[*key, count] for key, count in self._watch.streaks.items()],
            "alarms": list(self._watch.raised.values()),
            "summary": outcome.summary,
        }
        return packed(state)


def _digest(window: Window) -> str:
    """The same for the same measurements, in any order and to single precision."""
    present = np.flatnonzero(~np.isnan(window.values))
    ids = window.rows["id"].to_numpy(str)[present]
    order = np.argsort(ids)
    numbers = np.array([window.values, window.sigmas, window.samples], dtype=np.float32)
    return sha256("\n".join(ids[order]).encode() + numbers[:, present[order]].tobytes()).hexdigest()
