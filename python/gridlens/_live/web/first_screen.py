"""The top of the page: what is out of range, how far to trust that, and what to check first.

Alarms lag by some windows. So it speaks of the last usable window, from the summary in that
window's checkpoint, and takes from the alarms only since when each cause has stood.
"""

from functools import lru_cache

from gridlens._errors import counted
from gridlens._estimation.violations import KINDS
from gridlens._live.alarms import Kind
from gridlens._live.config import FeederSettings
from gridlens._live.storage.checkpoints import unpacked
from gridlens._live.storage.database import Database
from gridlens._live.storage.versions import stored_version
from gridlens._live.web import queries
from gridlens._live.web.records import Record
from gridlens._report.verdict import SEE_DOUBTS, SETTLE_DOUBTS

_MOST_FAULTS = 3
_CHECKS = {  # the gravest first
    Kind.NO_ESTIMATE: "Find why windows have had no usable estimate.",
    Kind.SWITCH: "Check {}: the readings have contradicted its status.",
    Kind.BAD: "Check meter {}, which has disagreed with the others.",
    Kind.MISFIT: "Check the meters and the network's records: the readings have not fitted.",
    Kind.SILENT: "Check meter {}, which is silent.",
}
_NO_SUMMARY: Record = {
    "grade": "unchecked",
    "headline": "No check of overloads and voltages is stored for this estimate.",
    "counts": {},
    **{key: [] for key in ("violations", "overloaded", "notes", "trust", "faults", "steps")},
}


def first_screen(database: Database, feeder: FeederSettings) -> Record:
    status = queries.status(database, feeder)
    summary = _stored_summary(database, feeder.name, status["estimate_us"]) or _NO_SUMMARY
    open_alarms, notes = status["alarms_by_kind"], list(summary["notes"])
    if lagging := sum(open_alarms[kind] for kind in KINDS if not summary["counts"].get(kind)):
        notes.append(f"Still open from earlier windows: {counted(lagging, 'alarm')}.")

    def timed(kind: str | None, subject: str | None, message: str) -> Record:
        alarm = queries.open_alarm(database, feeder, kind, subject) if kind and subject else None
        times = {key: alarm and alarm[key] for key in ("raised_us", "duration_s")}
        return {"kind": kind, "subject": subject, "message": message} | times

    steps = _faults(database, feeder, status, summary)
    steps += [(None, None, text) for text in summary["steps"]]
    return {
        "estimate_us": status["estimate_us"],
        **_answer(status, summary),
        "counts": summary["counts"],
        "violations": [timed(*one) for one in summary["violations"]],
        "overloaded": summary["overloaded"],
        "notes": notes,
        "trust": summary["trust"],
        "steps": [timed(*one) for one in steps],
    }


def _is_doubtful(status: Record) -> bool:
    return bool(status["state"] == "live" and status["window"]["verdict"] != "sound")


def _answer(status: Record, summary: Record) -> Record:
    """It is sound only for a live, sound estimate with nothing out of range and no open alarm."""
    grade, headline = summary["grade"], summary["headline"]
    if status["estimate_us"] is None:
        headline = "There is no estimate, so nothing has been checked."
    elif status["state"] != "live" and summary is not _NO_SUMMARY:
        headline = f"The present state is not known. In the last usable estimate: {headline}"
    elif _is_doubtful(status) and grade != "violated":
        headline += f" {SEE_DOUBTS}"
    if grade != "violated" and (_is_doubtful(status) or status["open_alarms"]):
        grade = "doubtful"
    elif grade == "sound" and status["state"] != "live":
        grade = "unchecked"
    return {"grade": grade, "headline": headline}


def _faults(
    database: Database, feeder: FeederSettings, status: Record, summary: Record
) -> list[tuple[str | None, str | None, str]]:
    """What to check about the readings: what the window shows, and then what has an alarm."""
    shown = [tuple(key) for key in summary["faults"]]
    shown += [(Kind.NO_ESTIMATE, feeder.name)] * (status["state"] == "failing")
    for kind in filter(status["alarms_by_kind"].get, _CHECKS):
        alarms = queries.open_alarms(database, feeder, kind, _MOST_FAULTS)
        shown += [(kind, alarm["subject"]) for alarm in alarms]
    gravest = sorted(dict.fromkeys(shown), key=lambda key: list(_CHECKS).index(key[0]))
    steps: list[tuple[str | None, str | None, str]] = [
        (kind, subject, _CHECKS[kind].format(subject)) for kind, subject in gravest[:_MOST_FAULTS]
    ]
    if status["state"] in ("waiting", "stale"):
        steps.insert(0, (None, None, "Check that readings arrive, and that every stage runs."))
    elif _is_doubtful(status) and not steps:
        steps.append((None, None, SETTLE_DOUBTS))
    return steps


def _stored_summary(database: Database, feeder: str, time_us: int | None) -> Record | None:
    """None for a window that an earlier release estimated, or whose checkpoint has been removed."""
    if time_us is None or stored_version(database) == 1:
        return None
    sql = "SELECT state FROM window_checkpoints WHERE feeder = ? AND time_us = ?"
    found = database.query(sql, feeder, time_us)
    return _summary_in(bytes(found[0][0])) if found else None


@lru_cache(maxsize=16)  # each viewer asks once a second
def _summary_in(checkpoint: bytes) -> Record | None:
    return unpacked(checkpoint).get("summary")
