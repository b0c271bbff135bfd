"""Which of a table's columns hold its times, and what their headings say of them.

Of several columns, an end is preferred to a start, UTC to local time, and any to a time such as
`Received` or `Modified`. A heading may state a zone, as in `time (UTC)`, which overrules
`time_zone`, and the order of a date, as in `(dd/mm/yyyy)`. With no known heading, the one column
whose cells are dates is taken.
"""

import re
import unicodedata
from collections.abc import Collection
from datetime import UTC, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import product
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from gridlens._io.tables.sheet import Sheet
from gridlens._io.tables.stamp import Order, read_stamp
from gridlens._io.tables.time_parts import CLOCK, texts_of
from gridlens._io.tables.time_ranges import is_range
from gridlens._io.tables.times import NUMBER

Form = Literal["stamp", "date", "clock", "number", "other"]


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# A heading that has one of these names a time, whatever its cells look like.
_TIME = _words(
    "time timestamp stamp datetime date ts tstamp epoch unixtime zeit zeitstempel zeitpunkt datum "
    "uhrzeit horodatage horodate fecha fechahora datahora tijdstip"
)
# These do only if the cells agree.
_DAY = _words("date day datum data fecha dia jour")
_HOUR = _words("hour hr he hhmm hora horario heure ora stunde tijd period interval")
_END = _words("end ending ends to until stop he ende bis fin fim final")
_START = _words("start starting begin beginning from beginn von debut inicio")
_FILLER = _words(
    "iso local utc gmt unix read reading readings sample measurement measured meter event source "
    "record log logged usage settlement trading delivery operating of and at the de da du et y e "
    "und lokal locale lectura leitura s ms"
)
_VOCABULARY = _TIME | _DAY | _HOUR | _END | _START | _FILLER
_FIELDS = ("year", "month", "day", "hour", "minute", "second")
# Times that are not the reading's.
_ASIDE = re.compile(
    r"receiv|arriv|modif|updat|chang|creat|insert|ingest|upload|export|import|process|server|"
    r"install|calibrat|commission|expir|bill|(run|up|down)[ _]?time|duration"
)
_OFFSET = re.compile(r"(?:utc|gmt) ?([-+\u2212]) ?(\d\d?)(?::?([0-5]\d))?(?!\d)")
_PATTERN = re.compile(r"\b(d+|m+|y+|j+|t+|a+)[-/.](d+|m+)[-/.](d+|y+|j+|a+)\b")
_SAMPLED = 9

_USUAL = (
    "time, time stamp, date time, date/time, date / time, date, iso datetime, local time, ts, "
    "interval end, interval ending, interval start, interval end time, interval start time, "
    "end time, start time, end date, start date, period end, period start, read date, read time, "
    "reading date, reading time, sample time, hour ending, day, hour, zeitstempel, zeit, datum, "
    "uhrzeit, data/hora, hora, horodatage, horodate, fecha"
)
TIME_HEADINGS = tuple(
    dict.fromkeys(
        ["_time"]
        + [
            name.replace(" ", space) + zone
            for zone, name, space in product(
                ("", "_utc", "utc", "_(utc)", "_[utc]", "_local", "_(local)"),
                _USUAL.split(", "),
                ("_", ""),
            )
        ]
    )
)


class Heading(NamedTuple):
    words: frozenset[str]  # those outside brackets
    edge: int  # 1 if its times end periods, -1 if they start them, or else 0
    zone: tzinfo | None
    order: Order | None
    unix: bool
    aside: bool

    @property
    def known(self) -> bool:
        return self.words <= _VOCABULARY and bool(self.words - _FILLER) and not self.aside

    @property
    def names_time(self) -> bool:
        return self.known and bool(self.words & _TIME)

    @property
    def is_index(self) -> bool:
        """Whether the first column had no heading, as pandas writes its index."""
        return self.words == {"column", "1"}

    @property
    def field(self) -> str:
        """`year`, `minute` and so on, for a column that holds one field of the time."""
        return next((name for name in _FIELDS if self.words == {name}), "")

    @property
    def rank(self) -> tuple[bool, bool, int, bool, bool]:
        """Greater for a heading that is to be preferred."""
        return not self.aside, self.known, self.edge, self.zone is not None, self.words == {"time"}


@lru_cache(maxsize=2**12)
def read_heading(name: str) -> Heading:
    plain = unicodedata.normalize("NFKD", name[:200]).encode("ascii", "ignore").decode()
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z])", " ", plain).lower()
    outside = _OFFSET.sub("", re.sub(r"[(\[].*", "", spaced))
    words = frozenset(_compound(re.findall(r"[a-z]+|\d+", outside)))
    every = words | frozenset(re.findall(r"[a-z]+", spaced))
    edge = bool(every & _END) - bool(every & _START)
    pattern = _PATTERN.search(plain.lower())
    orders: dict[str, Order] = {"d": "dmy", "t": "dmy", "m": "mdy", "y": "ymd"}
    order = orders.get(pattern[1][0]) if pattern and len(pattern[1]) < 4 else None
    unix = bool(every & {"unix", "epoch", "unixtime"})
    return Heading(words, edge, _zone(name, every), order, unix, bool(_ASIDE.search(spaced)))


def _compound(words: list[str]) -> list[str]:
    """`endtime` as `end` and `time`, where a word is wholly made of known ones."""
    parts = "|".join(sorted((w for w in _VOCABULARY if len(w) > 2), key=len, reverse=True))
    return [
        part
        for word in words
        for part in (
            re.findall(parts, word)
            if word not in _VOCABULARY and re.fullmatch(f"(?:{parts}){{2,4}}", word)
            else [word]
        )
    ]


def _zone(name: str, words: frozenset[str]) -> tzinfo | None:
    """An abbreviation such as CET is not taken, since headings keep it through the summer."""
    if (offset := _OFFSET.search(name.lower())) and int(offset[2]) < 15:
        east = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(east if offset[1] == "+" else -east)
    if region := re.search(r"\b[A-Z][a-z]+(/[A-Z][A-Za-z_-]+){1,2}", name[:200]):
        try:
            return ZoneInfo(region[0])
        except (KeyError, OSError):  # Date/Time
            pass
    return UTC if words & {"utc", "gmt"} and not words & {"bst", "local"} else None


def form_of(column: pd.Series) -> Form:
    """What most of a few cells, from all over the column, look like."""
    if column.dtype.kind in "fiu":
        return "number"
    places = np.linspace(0, len(column) - 1, min(len(column), _SAMPLED)).astype(int)
    forms = [_form(text) for text in texts_of(column.iloc[places])[1] if text]
    if "stamp" in forms:  # midnight is often written as a date alone
        forms = ["stamp" if form == "date" else form for form in forms]
    return max(sorted(forms, key=lambda form: form == "other"), key=forms.count, default="other")


def _form(text: str) -> Form:
    if NUMBER.fullmatch(text):
        return "number"
    stamps = [read_stamp(text, order) for order in ("dmy", "mdy")] if len(text) < 100 else []
    read = [stamp for stamp in stamps if not stamp.fault or "zone" in stamp.fault]
    if read and not is_range(text):
        midnight = re.search(r"[ T]00:00(:00)?([-+Z]|$)", text)
        return "date" if midnight or (not read[0].fault and not read[0][0] % 86_400e6) else "stamp"
    if CLOCK.fullmatch(text):
        return "clock"
    return "stamp" if is_range(text) else "other"


def time_columns(sheet: Sheet, taken: Collection[int] = ()) -> list[int]:
    """The places of the columns that hold the rows' times. `taken` ones hold something else.

    Several are a date or its fields, and then a time of day, its fields, or a start and an end.
    """
    frame, taken = sheet.cells, set(taken)
    spare = {at: read_heading(str(name)) for at, name in enumerate(frame) if at not in taken}
    ranked = sorted(spare, key=lambda at: spare[at].rank, reverse=True)
    fields = {spare[at].field: at for at in reversed(ranked)}
    forms = {at: form_of(frame.iloc[:, at]) for at in ranked if spare[at].known}
    found = _choose(spare, forms, fields)
    if not found or [forms.get(at) for at in found] in (["date"], ["clock"]):
        # The time, or its other half, may be under a heading that is not known.
        forms = {at: forms.get(at) or form_of(frame.iloc[:, at]) for at in ranked}
        plain = {at: form for at, form in forms.items() if not spare[at].aside}
        dated = [at for at, form in plain.items() if form == "stamp"]
        if len(dated) < 2 or len({spare[at].rank for at in dated[:2]}) == 2:
            found = _choose(spare, plain, fields)
    named = [at for at in ranked if spare[at].names_time]
    index = [at for at in spare if spare[at].is_index]
    stamped = [at for at, form in forms.items() if form == "stamp"]
    return found or named[:1] or index[:1] or stamped[: len(stamped) == 1]


def _choose(
    headings: dict[int, Heading], forms: dict[int, Form], fields: dict[str, int]
) -> list[int]:
    """The best of the columns in `forms`, which has them in the order of their headings' rank."""
    stamps = [at for at in forms if forms[at] == "stamp"]
    days = [at for at in forms if forms[at] == "date"]
    numbers = [at for at in forms if forms[at] == "number" and headings[at].known]
    dated = {at for at in forms if headings[at].known and headings[at].words & _DAY - {"data"}}
    clocks = [
        at
        for at in forms
        if forms[at] == "clock"
        or (at in numbers and at not in dated and _counts_hours(headings[at]))
    ]
    clock = clocks[:1]
    if clock and headings[clock[0]].field == "hour":
        clock += [fields[name] for name in ("minute", "second") if name in fields]
    if all(name in fields for name in _FIELDS[:3]) and not stamps and not days:
        return [*(fields[name] for name in _FIELDS[:3]), *clock]
    # A column that is headed as a date is one, and its cells are refused if they are not.
    days = days or [at for at in forms if at in dated and at not in stamps and at not in clocks]
    if (
        clock
        and days
        and not (stamps and headings[stamps[0]].rank[:3] >= headings[clock[0]].rank[:3])
    ):
        edge = headings[clock[0]].edge
        day = max(days, key=lambda at: headings[at].edge == edge)
        # A last period that ends at 00:00 has the date of its start, so the start is needed too.
        starts = [at for at in clocks if headings[at].edge < 0 < edge and headings[day].edge < 1]
        return [day, *starts[:1], *clock]
    alone = [at for at in numbers if headings[at].names_time or headings[at].edge]
    timed = [at for at in forms if forms[at] == "clock" and headings[at].known]
    return (stamps or timed or alone or [at for at in days if forms[at] == "date"])[:1]


def _counts_hours(heading: Heading) -> bool:
    """Whether numbers under it may be times of day. Those of `Interval` are often its length."""
    return bool(heading.words & (_TIME | _HOUR)) and heading.words != {"interval"}


def date_column(frame: pd.DataFrame) -> pd.Series | None:
    """The column that is headed as the rows' dates."""
    headings = [read_heading(str(name)) for name in frame]
    dated = [at for at, each in enumerate(headings) if each.known and each.words & _DAY]
    best = max(dated, key=lambda at: headings[at].words == {"date"}, default=None)
    return None if best is None else frame.iloc[:, best]
