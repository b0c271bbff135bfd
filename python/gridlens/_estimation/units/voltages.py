"""Wrong units of voltages. A voltage is never far from nominal, so its size tells its unit."""

from collections.abc import Iterator

import numpy as np

from gridlens._arrays import Flags, Floats
from gridlens._estimation.units.mistakes import CHECK_UNIT, Mistake, subject
from gridlens._estimation.units.plausible import USUAL_PU, within
from gridlens._estimation.units.rated import RatedReadings
from gridlens._measurements.kinds import Kind
from gridlens._measurements.table import Table

_NEAR_NOMINAL = np.log(1.2)
_RULE = "on a three-phase network, one phase means line to neutral, and two mean line to line"


def voltage_mistake(table: Table, values: Floats, rated: RatedReadings) -> Mistake | None:
    """The unit in which the voltmeters that are far from nominal would be nearest to it."""
    nominal = rated.size
    read = table.each(Kind.is_voltmeter) & (values > 0) & (nominal > 0)
    odd = read & ~within(values / nominal, USUAL_PU)
    if not odd.any():
        return None

    def explained(expected: Floats | float) -> tuple[Flags, float]:
        miss = np.abs(np.log(values / expected))
        rows = read & (miss < np.minimum(_NEAR_NOMINAL, np.abs(np.log(values / nominal))))
        return rows, float(np.where(rows, miss, 1)[odd].mean().round(2))

    units = _units(table.kind_of(int(odd.argmax())), rated)
    expected, change, advice = min(units, key=lambda unit: explained(unit[0])[1])
    if not (rows := explained(expected)[0])[odd].any():
        return None
    change = f"{subject(table, rows, read, 'voltages')} were {change}"
    advice = f"{CHECK_UNIT}, such as {advice}"
    return Mistake(rows, nominal / expected, change, advice, int(rows.sum()))


def _units(kind: Kind, rated: RatedReadings) -> Iterator[tuple[Floats | float, str, str]]:
    """What a nominal voltage reads in each wrong unit, what puts it right, and its name."""
    own = "pu" if kind.in_per_unit() else "V" if kind.unit < 1 else "kV"
    root = 3**0.5
    yield rated.size * root, "divided by √3", f"a line voltage given as a phase voltage ({_RULE})"
    yield rated.size / root, "multiplied by √3", f"a phase voltage given as a line one ({_RULE})"
    volts = {"kV": rated.kv, "V": 1e3 * rated.kv}
    sizes: dict[str, Floats | float] = {
        **volts,
        "pu": 1.0,
        "volts on a 120 V base": 120.0,
        "percent": 100.0,
    }
    for name, size in volts.items():
        sizes |= {f"line-to-line {name}": size * root, f"line-to-neutral {name}": size / root}
    for name, expected in sizes.items():
        yield expected, f"converted to {own}", f"{name} given as {own}"
