"""How the monitor itself is doing: as JSON for /health, and in Prometheus's format for /metrics."""

from collections.abc import Iterator, Sequence

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gridlens._live.clock import SECOND, now_us
from gridlens._live.config import FeederSettings
from gridlens._live.storage.database import Database
from gridlens._live.storage.runs import store_lag_us
from gridlens._live.storage.totals import read_totals
from gridlens._live.storage.versions import stored_version
from gridlens._live.web import queries
from gridlens._live.web.records import Record

_OUTCOMES = {
    "received": "Readings that the broker took: those stored, repeated, set aside and lost.",
    "stored": "Readings that were stored.",
    "late": "Readings that were stored after their window had closed.",
    "repeated": "Readings that had come before.",
    "set_aside": "Readings, and messages that cannot be read, that were set aside.",
    "lost": "Readings that the broker confirmed and never delivered.",
}
_BY_FEEDER = {
    "estimate_age_s": ("estimate_age_seconds", "The age of the last usable estimate."),
    "windows_waiting": ("windows_waiting", "Closed windows that wait for an estimate."),
}


def health(database: Database, feeders: Sequence[FeederSettings]) -> Record:
    """What a database of schema version 1 does not record is left empty."""
    statuses = {one.name: queries.status(database, one) for one in feeders}
    states = {name: status["state"] for name, status in statuses.items()}
    readings, lag_us, waiting = {}, None, {}
    if stored_version(database) != 1:
        totals, lag_us = read_totals(database), store_lag_us(database, now_us())
        readings = {"received": totals.received, **totals._asdict()}
        sql = (
            "SELECT count(*) FROM pending_windows JOIN feeders USING (feeder) "
            "WHERE feeder = ? AND time_us < closed_us"
        )
        waiting = {name: database.query(sql, name)[0][0] for name in states}
    healthy = set(states.values()) == {"live"} and (lag_us or 0) <= queries.STALE_MARGIN_US
    return {
        "status": "ok" if healthy else "degraded",
        "feeders": states,
        "readings": readings,
        "lag_s": None if lag_us is None else lag_us / SECOND,
        "estimate_age_s": {one.name: queries.estimate_age_s(database, one) for one in feeders},
        "windows_waiting": waiting,
        "alarms_open": {name: status["alarms_by_kind"] for name, status in statuses.items()},
    }


def exposition(found: Record | None) -> bytes:
    """`found` is what `health` gives, or None while the database cannot be read."""
    registry = CollectorRegistry()
    registry.register(_Metrics(found))
    return generate_latest(registry)


class _Metrics(Collector):
    def __init__(self, found: Record | None) -> None:
        self._found = found

    def collect(self) -> Iterator[Metric]:
        found = self._found
        yield GaugeMetricFamily("gridlens_database_up", "Whether it can be read.", bool(found))
        if found is None:
            return
        for outcome, count in found["readings"].items():
            yield CounterMetricFamily(f"gridlens_readings_{outcome}", _OUTCOMES[outcome], count)
        if found["lag_s"] is not None:
            text = "How long readings wait to be stored."
            yield GaugeMetricFamily("gridlens_lag_seconds", text, found["lag_s"])
        for key, (name, text) in _BY_FEEDER.items():
            family = GaugeMetricFamily(f"gridlens_{name}", text, labels=["feeder"])
            for feeder, value in found[key].items():
                if value is not None:
                    family.add_metric([feeder], value)
            yield family
        family = GaugeMetricFamily(
            "gridlens_alarms_open", "Open alarms.", labels=["feeder", "kind"]
        )
        for feeder, counts in found["alarms_open"].items():
            for kind, count in counts.items():
                family.add_metric([feeder, kind], count)
        yield family
