"""What the API reads from the database, in SQL that SQLite and PostgreSQL share."""

from collections.abc import Sequence

from gridlens._live.alarms import Kind
from gridlens._live.clock import SECOND, floor_to, now_us, span_us
from gridlens._live.config import FeederSettings
from gridlens._live.storage.database import Database
from gridlens._live.web.records import Record, records

MOST_POINTS = 240  # of a curve
MOST_LISTED = 100  # of cleared alarms, or of messages set aside
STALE_MARGIN_US = 10 * SECOND


def _select(database: Database, columns: str, rest: str, *parameters: object) -> list[Record]:
    return records(columns, database.query(f"SELECT {columns} FROM {rest}", *parameters))


def _window(database: Database, feeder: str, until_us: int | None) -> Record | None:
    """The last stored window at or before `until_us`."""
    if until_us is None:
        return None
    found = _select(
        database,
        "time_us, verdict, problem, iterations, objective, degrees_of_freedom, stored_us",
        "windows WHERE feeder = ? AND time_us <= ? ORDER BY time_us DESC LIMIT 1",
        feeder,
        until_us,
    )
    return found[0] if found else None


def _progress(database: Database, feeder: str) -> tuple[int | None, int | None]:
    """The last instant of the closed windows, and the time of the last that has an estimate."""
    sql = (
        "SELECT closed_us - 1, latest_us FROM feeders JOIN progress USING (feeder) WHERE feeder = ?"
    )
    found = database.query(sql, feeder)
    return (found[0][0], found[0][1]) if found else (None, None)


def _age_us(window: Record, feeder: FeederSettings) -> int:
    """By both clocks, so that neither a backlog nor a meter that runs fast looks current."""
    return now_us() - int(min(window["time_us"] + span_us(feeder.window_s), window["stored_us"]))


def estimate_age_s(database: Database, feeder: FeederSettings) -> float | None:
    window = _window(database, feeder.name, _progress(database, feeder.name)[1])
    return None if window is None else _age_us(window, feeder) / SECOND


def status(database: Database, feeder: FeederSettings) -> Record:
    until_us, latest_us = _progress(database, feeder.name)
    window = _window(database, feeder.name, until_us)
    state, age_us, window_us = "waiting", None, span_us(feeder.window_s)
    if window:
        age_us = _age_us(window, feeder)  # negative if the clock has gone back since
        if abs(age_us) > span_us(feeder.lateness_s) + 2 * window_us + STALE_MARGIN_US:
            state = "stale"
        else:
            state = "live" if window["time_us"] == latest_us else "failing"
    sql = "SELECT kind, count(*) FROM alarms WHERE feeder = ? AND cleared_us IS NULL GROUP BY 1"
    by_kind = dict.fromkeys(map(str, Kind), 0) | dict(database.query(sql, feeder.name))
    return {
        "feeder": feeder.name,
        "state": state,
        "age_s": None if age_us is None else age_us / SECOND,
        "window": window,
        "estimate_us": latest_us,
        "open_alarms": sum(by_kind.values()),
        "alarms_by_kind": by_kind,
        **feeder.model_dump(include={"window_s", "low_pu", "high_pu", "max_loading_percent"}),
    }


def estimate(database: Database, feeder: str) -> Record:
    _, time_us = _progress(database, feeder)
    then = "WHERE feeder = ? AND time_us = ? ORDER BY 1, 2"
    columns = "bus, phase, vm_pu, va_deg, vm_sigma_pu, va_sigma_deg, energized"
    voltages = _select(database, columns, f"voltages {then}", feeder, time_us)
    for row in voltages:
        row["energized"] = bool(row["energized"])  # SQLite gives a number
    columns = "element, phase, p_kw, q_kvar, p_sigma_kw, q_sigma_kvar"
    loads = _select(database, columns, f"loads {then}", feeder, time_us)
    return {"window": _window(database, feeder, time_us), "voltages": voltages, "loads": loads}


def curve(
    database: Database, feeder: FeederSettings, elements: Sequence[str], span_s: float
) -> Record:
    """The elements' power together, by phase, in the last usable window of each step of the span.

    Only those windows' rows are read, so a long span costs little more than a short one.
    """
    window_us = span_us(feeder.window_s)
    step_us = window_us * max(1, -(-span_us(span_s) // (MOST_POINTS * window_us)))
    last = _window(database, feeder.name, _progress(database, feeder.name)[0])
    if last is None or not elements:
        return {"step_us": step_us, "points": []}
    start_us = floor_to(last["time_us"] - span_us(span_s), step_us) + step_us
    chosen = database.query(
        "SELECT max(time_us) FROM windows WHERE feeder = ? AND time_us BETWEEN ? AND ? "
        "AND verdict NOT IN ('failed', 'rejected') GROUP BY time_us / ?",
        *(feeder.name, min(start_us, last["time_us"]), last["time_us"], step_us),
    )
    times = [time_us for (time_us,) in chosen] or [None]  # an empty list is not SQL
    rows = database.query(
        "SELECT time_us, phase, sum(p_kw), sum(q_kvar) FROM loads WHERE feeder = ? "
        f"AND time_us IN ({_marks(times)}) AND element IN ({_marks(elements)}) "
        "GROUP BY 1, 2 ORDER BY 1, 2",
        *(feeder.name, *times, *elements),
    )
    return {"step_us": step_us, "points": records("time_us, phase, p_kw, q_kvar", rows)}


def _marks(values: Sequence[object]) -> str:
    return ", ".join("?" * len(values))


def meters(database: Database, feeder: str) -> list[Record]:
    return _select(
        database,
        "meter, element, state, newest_us, heard_us, readings, late, doubted, repeated",
        "meter_health WHERE feeder = ? ORDER BY state = 'ok', state, meter",
        feeder,
    )


def alarms(database: Database, feeder: FeederSettings, per_kind: int | None) -> list[Record]:
    """Those that are open, or the oldest `per_kind` of each kind, and then the newest cleared."""
    order = "ORDER BY raised_us DESC, kind, subject"
    if per_kind is None:
        found = _alarms(database, feeder, f"cleared_us IS NULL {order}")
    else:
        found = [one for kind in Kind for one in open_alarms(database, feeder, kind, per_kind)]
        found.sort(key=lambda one: -one["raised_us"])
    return found + _alarms(database, feeder, f"cleared_us IS NOT NULL {order} LIMIT ?", MOST_LISTED)


def open_alarms(database: Database, feeder: FeederSettings, kind: str, most: int) -> list[Record]:
    rest = "cleared_us IS NULL AND kind = ? ORDER BY raised_us, subject LIMIT ?"
    return _alarms(database, feeder, rest, str(kind), most)


def open_alarm(
    database: Database, feeder: FeederSettings, kind: str, subject: str
) -> Record | None:
    rest = "cleared_us IS NULL AND kind = ? AND subject = ?"
    return next(iter(_alarms(database, feeder, rest, str(kind), subject)), None)


def _alarms(
    database: Database, feeder: FeederSettings, rest: str, *parameters: object
) -> list[Record]:
    """An open alarm lasts to the end of the last window that showed it, and a silence to now."""
    columns = "kind, subject, message, raised_us, seen_us, cleared_us"
    rest = f"alarms WHERE feeder = ? AND {rest}"
    found = _select(database, columns, rest, feeder.name, *parameters)
    for one in found:
        seen_us = one["seen_us"] + span_us(feeder.window_s)
        end_us = one["cleared_us"] or (now_us() if one["kind"] == Kind.SILENT else seen_us)
        one["duration_s"] = max(end_us - one["raised_us"], 0) / SECOND
    return found


def set_aside(database: Database) -> list[Record]:
    rest = "set_aside ORDER BY received_us DESC LIMIT ?"
    return _select(database, "digest, received_us, reason", rest, MOST_LISTED)
