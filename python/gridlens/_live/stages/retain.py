"""Summarizes each finished hour, and removes what is older than the retention."""

import logging
from collections.abc import Iterator
from threading import Event

from gridlens._live.clock import DAY, HOUR, as_datetime, floor_to, now_us
from gridlens._live.stages.stage import Stage
from gridlens._live.storage import schema
from gridlens._live.storage.schema import Table

_log = logging.getLogger(__name__)

_INTERVAL_S = 60
_MOST_SET_ASIDE = 100_000
_NOT_REJECTED = (
    "NOT EXISTS (SELECT 1 FROM windows w WHERE w.feeder = raw.feeder "
    "AND w.time_us = raw.time_us AND w.verdict = 'rejected')"
)
# For each series: its hourly table, the column that is summarized, and the rows that count.
_SUMMARIES = {
    schema.READINGS.name: (schema.HOURLY_READINGS, "value", "good"),
    schema.VOLTAGES.name: (schema.HOURLY_VOLTAGES, "vm_pu", _NOT_REJECTED),
    schema.LOADS.name: (schema.HOURLY_LOADS, "p_kw", _NOT_REJECTED),
}


class Retain(Stage):
    """Applies retention. Ages count from the newest closed window, so replayed data is kept."""

    NAME = "retain"

    def connect(self) -> None:
        self._database = self._open_database()

    def step(self, stop: Event) -> None:
        for _ in self.apply_retention():
            if stop.is_set():
                return
        stop.wait(_INTERVAL_S)

    def apply_retention(self) -> Iterator[None]:
        """Summarizes and removes old rows, and yields between steps so that it can be stopped."""
        names, kept = {feeder.name for feeder in self._config.feeders}, self._config.retention
        rows = self._database.query(
            "SELECT feeder, newest_us, closed_us, coalesce(done_us, 0) "
            "FROM feeders JOIN progress USING (feeder) WHERE newest_us IS NOT NULL"
        )
        self._trim_set_aside(now_us() - kept.readings_days * DAY)
        if not rows:
            return
        for feeder, _, _, done_us in rows:
            for name in _SUMMARIES:
                yield from self._summarize_new_hours(name, feeder, done_us)
        front_us = max(closed_us for _, _, closed_us, _ in rows)
        needed = [done for feeder, newest, _, done in rows if feeder in names and done <= newest]
        horizon_us = min([front_us - kept.readings_days * DAY, *needed])
        yield from self._remove(schema.READINGS, horizon_us)
        horizon_us = front_us - kept.estimates_days * DAY
        for table in (schema.MEASUREMENTS, schema.VOLTAGES, schema.LOADS, schema.WINDOWS):
            yield from self._remove(table, horizon_us)
        self._database.execute("DELETE FROM alarms WHERE cleared_us < ?", horizon_us)

    def _trim_set_aside(self, horizon_us: int) -> None:
        sql = "SELECT received_us FROM set_aside ORDER BY 1 DESC LIMIT 1 OFFSET ?"
        for (surplus_us,) in self._database.query(sql, _MOST_SET_ASIDE):
            horizon_us = max(horizon_us, surplus_us)
        self._database.execute("DELETE FROM set_aside WHERE received_us <= ?", horizon_us)

    def _summarize_new_hours(self, name: str, feeder: str, done_us: int) -> Iterator[None]:
        summary, _, _ = _SUMMARIES[name]
        sql = f"SELECT max(time_us) FROM {summary.name} WHERE feeder = ?"
        ((last_us,),) = self._database.query(sql, feeder)
        start_us, end_us = 0 if last_us is None else last_us + HOUR, floor_to(done_us, HOUR)
        while (first_us := self._database.first_time(name, feeder, start_us, end_us)) is not None:
            hour_us = floor_to(first_us, HOUR)
            start_us = hour_us + HOUR
            self._summarize(name, hour_us, start_us, feeder)
            yield

    def _remove(self, table: Table, horizon_us: int) -> Iterator[None]:
        database = self._database
        while (span := database.oldest_span(table)) and span[1] <= horizon_us:
            if table.name in _SUMMARIES:  # once more, since late readings may have come
                self._summarize(table.name, *span)
            with database.transaction():
                database.drop_span(table, *span)
            _log.info("removed the %s before %s", table.name, as_datetime(span[1]))
            yield

    def _summarize(self, name: str, start_us: int, end_us: int, *feeder: str) -> None:
        """Write hourly summaries. Only one of more rows replaces another, so this is idempotent."""
        table, column, condition = _SUMMARIES[name]
        key = ", ".join(table.key).replace("time_us", f"time_us / {HOUR} * {HOUR}")
        rows = self._database.query(
            f"SELECT {key}, count(*), min({column}), avg({column}), max({column}) FROM {name} raw "
            f"WHERE time_us >= ? AND time_us < ? AND {column} IS NOT NULL AND {condition} "
            f"{'AND feeder = ?' if feeder else ''} GROUP BY {key}",
            *(start_us, end_us, *feeder),
        )
        fuller = f"{table.replacing(*table.others)} WHERE excluded.samples > {table.name}.samples"
        with self._database.transaction():
            self._database.insert(table, rows, conflict=fuller)
