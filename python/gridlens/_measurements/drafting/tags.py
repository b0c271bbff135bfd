"""What a tag or a heading says of its quantity, phase and direction."""

import re
from typing import NamedTuple

_WORD = re.compile(
    r"k?[VW]A?[Rr]?h\b|[kM](?:VA[Rr]?|[VWA])(?![a-z])|[A-Z]?[a-z]+\d*|[^\W_a-z]+(?![a-z])|[^\W_]+"
)
# In order of precedence, since `reactive power` has the word of P and `voltage angle` that of V.
_QUANTITIES = {
    "other": r"temp\w*|freq\w*|hz|thd\w*|min|max|minimum|maximum|peak|setpoint|limit|alarm",
    "pf": r"pf[abc123]?|cos|cosphi|factor",
    "tap": r"taps?|tappos|o?ltc",
    "closed": r"status|state|closed|sts",
    "angle": r"ang|angle|deg|winkel",
    "q": r"q(tot|total|l?[abc123])?|reactive|blind\w*|[km]?vars?h?",
    "s": r"apparent|[km]va|s(tot)?",
    "p": r"p(tot|total|l?[abc123])?|active|real|power|demand|wirk\w*|[km]?wh?|watts?",
    "energy": r"energy|consumption|usage",
    "i": r"i(rms|avg|l?[abcn123])?|current|curr?|amps?|amperes?|ka|strom",
    "v": r"[vu](rms|avg|m|l?[abc123](n|l?[abc123])?)?|volts?|voltage|spannung|kv|pu",
}
_PHASE = re.compile(
    r"(?:(?:[pqsivu]|pf|ph|phase|[km]?w|[km]?var|kv|amps?|volts?|current|voltage)l?|l)?"
    r"(?P<first>[abc123n])(?:n|l?(?P<second>[abc123]))?"
)
_LETTERS = dict(zip("123", "abc", strict=True))
_INWARD = {"delivered", "del", "import", "imported", "imp", "consumed", "forward", "fwd"}
_OUTWARD = {"received", "rec", "export", "exported", "exp", "generated", "reverse", "rev"}


class Tag(NamedTuple):
    quantity: str  # a key of _QUANTITIES, or "" if the name shows none
    phase: str
    direction: int  # 1 for power to the customer, -1 for power from them, and else 0
    stem: str  # its words but for the direction


def words_of(name: str) -> list[str]:
    """`FDR1.MW_A` as fdr1, mw, a, and `AvgVolts` as avg, volts."""
    plain = re.sub(r"(?i)([km]?)(var|w)h", lambda unit: f" {unit[0].lower()} ", name)
    return [word.lower() for word in _WORD.findall(plain)]


def read_tag(name: str) -> Tag:
    words = words_of(name)
    # The last part of a dotted tag is the quantity's, and the earlier ones name the place.
    last = words_of(re.split(r"[.:/\\]", name)[-1])
    quantity = next((q for q in map(_quantity, (last, words)) if q is not None), "")
    if quantity == "angle":
        quantity = (
            "ia" if _quantity([w for w in words if _quantity([w]) != "angle"]) == "i" else "va"
        )
    inward, outward = bool(_INWARD & set(words)), bool(_OUTWARD & set(words))
    stem = " ".join(word for word in words if word not in _INWARD | _OUTWARD)
    return Tag(quantity, _phase(words), inward - outward, stem)


def _quantity(words: list[str]) -> str | None:
    for quantity, pattern in _QUANTITIES.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return quantity
    return None


def _phase(words: list[str]) -> str:
    words = re.sub(r"\b(\w?l[123]) (l[123]|n)\b", r"\1\2", " ".join(words)).split()
    for before, word in reversed(list(zip(["", *words], words, strict=False))[-3:]):
        found = _PHASE.fullmatch(word)
        if found and (not word.isdecimal() or before in ("phase", "ph", "l")):
            return "".join(_LETTERS.get(part, part) for part in found.groups(""))
    return ""
