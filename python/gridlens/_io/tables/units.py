"""Units that people write in a table's header, or in a row beneath it."""

import math
import re
from collections.abc import Sequence

# By quantity, and spelt as the ends of our own names for kinds and columns are.
_QUANTITIES = (
    {"w", "kw", "mw", "gw", "wh", "kwh", "mwh"},
    {"var", "kvar", "mvar", "varh", "kvarh", "mvarh"},
    {"va", "kva", "mva"},
    {"v", "kv", "pu"},
    {"a", "ka", "ma"},
    {"deg", "rad"},
    {"ohm", "mohm"},
    {"siemens", "us"},
    {"nf", "uf"},
    {"hz"},
    {"percent"},
)
_KNOWN = frozenset().union(*_QUANTITIES)
_SPELLINGS = {"%": "percent", "°": "deg", "degree": "deg", "degrees": "deg", "\u03c9": "ohm"}
_SPELLINGS |= {"ohms": "ohm", "volts": "v", "amps": "a", "µs": "us", "µf": "uf"}
_SPELLINGS |= {"volt": "v", "amp": "a", "ampere": "a", "amperes": "a", "watt": "w", "watts": "w"}
_SPELLINGS |= {"vars": "var", "kvars": "kvar", "mvars": "mvar", "kvr": "kvar", "mvr": "mvar"}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
# Each unit that differs from another by a factor alone, as that other and the factor.
_MULTIPLES = {
    prefix + base: (base, size)
    for base in ("w", "wh", "var", "varh", "va", "v", "a")
    for prefix, size in _PREFIXES.items()
    if prefix + base in _KNOWN
} | {"ma": ("a", 1e-3), "deg": ("deg", 1.0), "rad": ("deg", 180 / math.pi), "pu": ("pu", 1.0)}
_PHASED = ("va", "ma", "gw", "rad")  # in a name, these are likelier a phase's voltage or a place
_BRACKETED = re.compile(r"([^(\[]*)[(\[]([^()\[\]]*)[)\]]")
_NO_UNIT = re.compile(r"[-\u2013\u2014]*|units?:?|text|s|min|h|utc|[ymdhs]{2,4}[-/.:][-/.: ymdhs]+")


def unit_of(text: str) -> str:
    """The electrical unit that `text` names, or "" if it names none."""
    word = text.strip("()[] ").lower().replace(".", "")
    unit, slash, per = word.partition("/")
    unit = _SPELLINGS.get(unit, unit)
    # A rate such as ohm/km is kept whole, so that it equals no unit of ours. kW/kvar is a choice.
    return unit + slash + per if unit in _KNOWN and per not in _KNOWN else ""


def split_unit(heading: str) -> tuple[str, str]:
    """`value (kW)` as `value` and `kw`. Any other heading is left whole."""
    parts = _BRACKETED.fullmatch(heading)
    unit = unit_of(parts[2]) if parts else ""
    return (parts[1].strip(), unit) if parts and unit else (heading, "")


def is_unit_row(cells: Sequence[object]) -> bool:
    texts = [str(cell).strip() for cell in cells]
    units = [
        bool(unit_of(text)) or (text[:1] in ("(", "[") and not re.search(r"\d", text))
        for text in texts
    ]
    rest = [text.lower() for text, unit in zip(texts, units, strict=True) if not unit]
    return any(texts) and all(map(_NO_UNIT.fullmatch, rest))


def conversion(unit: str, wanted: str) -> float:
    """The factor that turns a value in one unit into another, or NaN if there is none."""
    (base, size), (other, per) = (_MULTIPLES.get(name, (name, 1.0)) for name in (unit, wanted))
    return size / per if base == other else math.nan


def unit_in_name(name: str) -> str:
    """The unit that a name such as `FDR1.MW_A` or `kWh Delivered` plainly states, or ""."""
    placeless = re.sub(r"(?i)\d ?k?v\b", "", name)  # 11 kV is a place, not a unit
    words = re.findall(r"(?<![^\W_])[^\W\d_]{2,}", placeless)
    units = {unit for unit in map(unit_of, words) if unit in _MULTIPLES and unit not in _PHASED}
    return split_unit(name)[1] or (units.pop() if len(units) == 1 else "")


def contradicts(unit: str, name: str, *, shared: bool = False) -> bool:
    """Whether a stated unit is not the one that ends a name such as `p_kw`.

    A `shared` unit heads a column of several quantities, and applies only to its own quantity.
    """
    ours = name.rpartition("_")[2]
    if not unit or unit == ours or ours not in _KNOWN:
        return False
    return not shared or unit == "percent" or any({unit, ours} <= units for units in _QUANTITIES)
