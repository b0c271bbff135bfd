"""What a column's dates show of the order of their day, month and year."""

import re
from collections.abc import Collection, Sequence
from datetime import date

from gridlens._io.problems import quoted
from gridlens._io.tables.stamp import NumericDate, Order

_ISO_DATE = re.compile(r"\d{4}-(\d\d)-(\d\d)")


def shown_order(dates: Collection[NumericDate]) -> Order | None:
    """Whether the day or the month comes first, if the dates themselves settle it."""
    shown = [each.first > 12 for each in dates if (each.first > 12) != (each.second > 12)]
    if shown:
        lead = 2 * sum(shown) - len(shown)
        return "dmy" if lead > 0 or (lead == 0 and shown[0]) else "mdy"
    # No country writes the month first with dots.
    return "dmy" if dates and all(each.mark == "." for each in dates) else None


def may_begin_with_year(dates: Collection[NumericDate], order: Order | None) -> bool:
    """Whether short dates are as likely to have the year first.

    With hyphens it often is. With other marks it is last, unless that spreads the dates out.
    """
    year_first = _days(dates, "ymd")
    if not year_first:
        return False
    if any(each.mark == "-" for each in dates):
        return True
    orders: list[Order] = [order] if order else ["dmy", "mdy"]
    others = [days for each in orders if (days := _days(dates, each))]
    span = max(year_first) - min(year_first)
    return bool(others) and all(2 * span < max(days) - min(days) for days in others)


def year_note(dates: Collection[NumericDate], order: Order) -> list[str]:
    """A warning for dates such as 24/03/05, which would be more recent with the year first."""
    taken, other = _days(dates, order), _days(dates, "ymd")
    if not (taken and other and max(taken) < max(other) <= date.today()):
        return []
    if len(taken) > 1 or any(each.mark == "." for each in dates):
        return []
    return [
        f"the date is read as {taken[0]}, but with the year first it is {other[0]}; "
        "write the year in full, or give day_first"
    ]


def swap_note(texts: Sequence[str], dates: Collection[NumericDate]) -> list[str]:
    """A warning for a column in which a spreadsheet converted only the dates that it could swap."""
    if not dates or any(max(each.first, each.second) <= 12 for each in dates):
        return []
    converted = [found for found in map(_ISO_DATE.match, texts) if found]
    unlike = [found[0] for found in converted if found[1] != found[2]]
    if not unlike or any(int(found[2]) > 12 for found in converted):
        return []
    return [
        f"dates with a day above 12 are text and the others are not, so a spreadsheet may have "
        f"swapped the day and month of {quoted(unlike[0])} and its like; import them again as text"
    ]


def _days(dates: Collection[NumericDate], order: Order) -> list[date]:
    """The dates in that order, or nothing if any is then no date."""
    try:
        return [date(*each.fields(order)) for each in dates]
    except ValueError:
        return []
