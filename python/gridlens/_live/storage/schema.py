"""The tables of docs/reference/monitor-database.md. A change needs a new VERSION."""

from dataclasses import dataclass

VERSION = 2

TEXT, INTEGER, REAL, FLAG, BYTES = "text", "bigint", "double precision", "boolean", "bytea"


@dataclass(frozen=True)
class Table:
    name: str
    key: dict[str, str]
    others: dict[str, str]
    daily: bool = False  # kept by the day of its time_us

    @property
    def columns(self) -> dict[str, str]:
        return self.key | self.others

    def updating(self, *assignments: str) -> str:
        """What an insert is to do with a row whose key is taken. The new row is `excluded`."""
        return f"({', '.join(self.key)}) DO UPDATE SET {', '.join(assignments)}"

    def replacing(self, *columns: str) -> str:
        return self.updating(*(f"{name} = excluded.{name}" for name in columns))


def _series(name: str, key: list[str], **others: str) -> Table:
    keys = {"feeder": TEXT, "time_us": INTEGER} | dict.fromkeys(key, TEXT)
    return Table(name, keys, others, daily=True)


def _hourly(name: str, of: Table) -> Table:
    return Table(name, of.key, {"samples": INTEGER, "least": REAL, "mean": REAL, "most": REAL})


FEEDERS = Table(
    "feeders",
    {"feeder": TEXT},
    {
        "window_us": INTEGER,
        "low_pu": REAL,
        "high_pu": REAL,
        "newest_us": INTEGER,
        "closed_us": INTEGER,
    },
)
# Apart from FEEDERS, so that the store waits for a worker only when readings are late.
PROGRESS = Table(
    "progress", {"feeder": TEXT}, {"done_us": INTEGER, "latest_us": INTEGER, "checkpoint": BYTES}
)
METERS = Table(
    "meters",
    {"feeder": TEXT, "meter": TEXT},
    {
        "element": TEXT,
        "added_us": INTEGER,
        "newest_us": INTEGER,
        "heard_us": INTEGER,
        "readings": INTEGER,
        "late": INTEGER,
        "doubted": INTEGER,
        "repeated": INTEGER,
    },
)
READINGS = _series(
    "readings", ["meter", "channel"], value=REAL, angle_deg=REAL, good=FLAG, late=FLAG
)
WINDOWS = _series(
    "windows",
    [],
    verdict=TEXT,
    problem=TEXT,
    iterations=INTEGER,
    objective=REAL,
    degrees_of_freedom=INTEGER,
    stored_us=INTEGER,
)
MEASUREMENTS = _series(
    "measurements",
    ["meter", "channel", "kind"],
    element=TEXT,
    terminal=INTEGER,
    phase=TEXT,
    value=REAL,
    sigma=REAL,
    samples=INTEGER,
    diagnosis=TEXT,
)
VOLTAGES = _series(
    "voltages",
    ["bus", "phase"],
    vm_pu=REAL,
    va_deg=REAL,
    vm_sigma_pu=REAL,
    va_sigma_deg=REAL,
    energized=FLAG,
)
LOADS = _series(
    "loads", ["element", "phase"], p_kw=REAL, q_kvar=REAL, p_sigma_kw=REAL, q_sigma_kvar=REAL
)
ALARMS = Table(
    "alarms",
    {"feeder": TEXT, "kind": TEXT, "subject": TEXT, "raised_us": INTEGER},
    {"seen_us": INTEGER, "cleared_us": INTEGER, "message": TEXT},
)
SET_ASIDE = Table(
    "set_aside", {"digest": TEXT}, {"received_us": INTEGER, "reason": TEXT, "body": BYTES}
)
HOURLY_READINGS = _hourly("hourly_readings", READINGS)
HOURLY_VOLTAGES = _hourly("hourly_voltages", VOLTAGES)
HOURLY_LOADS = _hourly("hourly_loads", LOADS)

PENDING = Table("pending_windows", {"feeder": TEXT, "time_us": INTEGER}, {"revision": INTEGER})
CHECKPOINTS = Table(
    "window_checkpoints", {"feeder": TEXT, "time_us": INTEGER}, {"digest": TEXT, "state": BYTES}
)
TOTALS = Table("reading_totals", {"outcome": TEXT}, {"readings": INTEGER})
SENDERS = Table("ingest_runs", {"sender": TEXT}, {"sent": INTEGER})
GAPS = Table("ingest_gaps", {"sender": TEXT, "start": INTEGER}, {"stop": INTEGER})
RUNS = Table("store_runs", {"started_us": INTEGER}, {"ended_us": INTEGER, "lag_us": INTEGER})

ESTIMATES = MEASUREMENTS, VOLTAGES, LOADS, WINDOWS
SUMMARIES = HOURLY_READINGS, HOURLY_VOLTAGES, HOURLY_LOADS
SINCE_VERSION_2 = PENDING, CHECKPOINTS, TOTALS, SENDERS, GAPS, RUNS
TABLES = (
    *(FEEDERS, PROGRESS, METERS, READINGS, ALARMS, SET_ASIDE),
    *(*ESTIMATES, *SUMMARIES, *SINCE_VERSION_2),
)

AFTER_TABLES = (
    "CREATE INDEX open_alarms ON alarms (feeder, kind, subject) WHERE cleared_us IS NULL",
    "CREATE INDEX alarms_by_time ON alarms (raised_us)",
    "CREATE INDEX set_aside_by_time ON set_aside (received_us)",
    """
    CREATE VIEW meter_health AS
    SELECT m.*, CASE
        WHEN silent.kind IS NOT NULL THEN 'silent'
        WHEN bad.kind IS NOT NULL THEN 'bad'
        WHEN m.heard_us IS NULL THEN 'waiting'
        ELSE 'ok' END AS state
    FROM meters m
    LEFT JOIN alarms silent ON silent.feeder = m.feeder AND silent.subject = m.meter
        AND silent.kind = 'silent_meter' AND silent.cleared_us IS NULL
    LEFT JOIN alarms bad ON bad.feeder = m.feeder AND bad.subject = m.meter
        AND bad.kind = 'bad_meter' AND bad.cleared_us IS NULL
    """,
)
