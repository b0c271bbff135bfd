"""Quality flags, as words and as OPC's codes.

Where a row is one meter's, a column of such words counts under any heading. In a wide table,
`P quality` is of `P` alone. A code of 0 is good in OPC UA and bad in OPC DA, so it is refused
unless the export's other codes, or `good_quality`, settle it.
"""

import re
from collections.abc import Collection, Sequence
from enum import IntEnum

from gridlens._io.tables.cells import EMPTY_WORDS
from gridlens._io.tables.sheet import plain_heading


class Quality(IntEnum):
    GOOD = 0
    BAD = 1
    UNCERTAIN = 2
    ESTIMATED = 3
    UNKNOWN = 4


_WORDS = {
    Quality.GOOD: r"(good|gut\b|ok\b|valid(ated)?\b|actual|normal|measured|real\b).*|[gav]",
    Quality.BAD: r"(bad|schlecht|invalid|.*fail|err|missing|comms?\b|offline|stale|no.?data|not.?"
    r"(good|valid|connected)|i/?o.timeout).*|b",
    Quality.UNCERTAIN: r"(uncertain|unsicher|questionable|suspect|doubtful|old\b).*|[uq]",
    Quality.ESTIMATED: r"(estimat|substitut|interpolat|manual|edited).*|[es]|est",
}
_PLAINLY = re.compile(r"(good|bad|uncertain|questionable|estimated|substituted|actual)(?![a-z])")
_TRUE, _FALSE = ("true", "yes", "y", "t"), ("false", "no", "n", "f")
# Headings of a flag that is true or false, and what a value is when it is true.
_FLAGS = {
    "good": Quality.GOOD,
    "valid": Quality.GOOD,
    "bad": Quality.BAD,
    "invalid": Quality.BAD,
    "questionable": Quality.UNCERTAIN,
    "substituted": Quality.ESTIMATED,
    "estimated": Quality.ESTIMATED,
}
_SURELY = r"quality|qualit[aä]e?t|qualit[eé]|qualidade|calidad|validity|qlty"
_HEADING = re.compile(
    rf"(?:opc(?:da|ua)?|data|read(?:ing)?|value|interval|tag|point)?(?P<before>.*?)"
    rf"(?:{_SURELY}|qual|status|flags?)(?:codes?|flags?|text|string|\d+)?(?P<after>.*)"
)
_OPC_UA = 2**30  # its top two bits are 00 if good, 01 if uncertain and 10 if bad
_DA_GOOD = (192, 216)  # but for two bits of limits, and a vendor's high byte
_DA_CODES = {str(code) for code in (*range(0, 36, 4), *range(64, 92, 4), *_DA_GOOD)}
_OPC_DA = {3: Quality.GOOD, 1: Quality.UNCERTAIN}  # by the top two bits of the low byte


def quality_columns(headings: Sequence[object], taken: Collection[int]) -> dict[int, list[int]]:
    """The columns of qualities, each with those that it is of; with none if it is of all."""
    keys = list(map(plain_heading, headings))
    stems = [key.rstrip("0123456789") for key in keys]
    found: dict[int, list[int]] = {}
    for at, key in enumerate(keys):
        parts = None if at in taken else _HEADING.fullmatch(key)
        if at not in taken and key.removeprefix("is") in _FLAGS:
            found[at] = []
        elif parts and (name := parts["before"] + parts["after"]):
            whole = re.sub(rf"{_SURELY}|qual|status|flags?|code", "", key)
            same = [k for k, other in enumerate(keys) if other in (name, whole)]
            if is_surely_quality(headings[at]):
                same = same or [k for k, other in enumerate(keys) if k != at and name in other]
            if same or is_surely_quality(headings[at]):
                found[at] = same
        elif parts:  # where the heading recurs, each is of the column before it
            found[at] = [at - 1] if stems.count(stems[at]) > 1 else []
    return found


def is_surely_quality(heading: object) -> bool:
    """A column headed `status` or `flag` may be about something else."""
    return re.search(_SURELY, plain_heading(heading)) is not None


def good_flags(option: object) -> set[str]:
    """The option `good_quality`, which is one flag or several."""
    flags = option if isinstance(option, list | tuple | set) else [] if option is None else [option]
    return {str(flag).strip().lower() for flag in flags}


def meanings(texts: Collection[str], heading: object, good: Collection[str]) -> dict[str, Quality]:
    """What each of an export's flags means. `good` settles those that do not say themselves."""
    codes = {text: code for text in texts if (code := _code(text)) is not None}
    is_ua = any(abs(code) >= _OPC_UA or len(text) == 10 for text, code in codes.items())
    is_da = any(0 < code < 2**16 and code & 0xFC in _DA_GOOD for code in codes.values())
    flagged = _FLAGS.get(plain_heading(heading).removeprefix("is"))

    def meaning(text: str) -> Quality:
        word = text.lower()
        if word in EMPTY_WORDS or (word in good and codes.get(text) != 0):
            return Quality.GOOD
        if text in codes and is_ua:
            return (Quality.GOOD, Quality.UNCERTAIN, Quality.BAD, Quality.BAD)[
                codes[text] >> 30 & 3
            ]
        if text in codes and is_da:
            return _OPC_DA.get(codes[text] >> 6 & 3, Quality.BAD)
        if str(codes.get(text)) in good:
            return Quality.GOOD
        if flagged is not None and word in (*_TRUE, "1"):
            return flagged
        if flagged is not None and word in (*_FALSE, "0"):
            return Quality.GOOD if flagged else Quality.BAD
        known = _word(word)
        return Quality.BAD if good and known is Quality.UNKNOWN else known

    return {text: meaning(text) for text in texts}


def are_flags(texts: Collection[str]) -> bool:
    """Whether a column's distinct cells show it to be of qualities, whatever its heading."""
    filled = [text.lower() for text in texts if text.lower() not in EMPTY_WORDS]
    plain = sum(bool(_PLAINLY.match(word)) for word in filled)
    return 0 < len(filled) <= 2 * plain or ("192" in filled and set(filled) <= _DA_CODES)


def _word(word: str) -> Quality:
    return next((q for q, words in _WORDS.items() if re.fullmatch(words, word)), Quality.UNKNOWN)


def _code(text: str) -> int | None:
    found = re.fullmatch(r"(0x[0-9a-f]{1,8})|(-?\d{1,10})(\.0*)?", text.lower(), re.ASCII)
    return None if not found else int(found[1], 16) if found[1] else int(found[2])
