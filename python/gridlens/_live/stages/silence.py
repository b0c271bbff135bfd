"""The alarm for a meter that has stopped giving readings that can be used."""

from gridlens._live.alarms import Alarm, Kind, announce, open_alarms, save_alarms
from gridlens._live.broker.link import Link
from gridlens._live.clock import now_us, span_us
from gridlens._live.config import FeederSettings
from gridlens._live.storage.database import Database


def check_silence(database: Database, link: Link, feeder: FeederSettings, listened_us: int) -> None:
    """Raise and clear the alarms. Only silence within the last `listened_us` counts."""
    now = now_us()
    sql = "SELECT meter, heard_us FROM meters WHERE feeder = ?"
    heard: dict[str, int | None] = dict(database.query(sql, feeder.name))
    before = _raised(database, feeder.name)
    raised, changed = dict(before), []
    for name, limit_s in {m.name: feeder.silent_s_of(m) for m in feeder.meters}.items():
        silent = 0 < span_us(limit_s) < abs(now - (heard.get(name) or 0))  # clocks go back too
        if name in raised:
            alarm = raised.pop(name)
            changed += [] if silent else [alarm._replace(seen_us=now, cleared_us=now)]
        elif silent and listened_us > span_us(limit_s):
            text = f"meter {name} has sent no good reading on time for {limit_s:g} s"
            changed.append(Alarm(feeder.name, Kind.SILENT, name, now, now, None, text))
    # What is left is about meters that the configuration no longer has.
    changed += [alarm._replace(cleared_us=now) for alarm in raised.values()]
    announce(link, changed)
    if changed:
        with database.transaction():
            database.lock("silence")
            if _raised(database, feeder.name) == before:  # or else another store was quicker
                save_alarms(database, changed)


def _raised(database: Database, feeder: str) -> dict[str, Alarm]:
    return {one.subject: one for one in open_alarms(database, feeder) if one.kind == Kind.SILENT}
