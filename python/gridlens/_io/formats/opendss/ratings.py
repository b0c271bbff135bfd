"""Which of the engine's normal currents are ratings of a branch.

The engine has one for every line, reactor and capacitor. A line's default of 400 A counts, as it
does in OpenDSS's own reports.
"""

import math

from gridlens._io.formats.opendss.engine import Properties
from gridlens._io.formats.opendss.terminals import terminal_nodes, ungrounded_buses

# A reactor that is given by its impedance keeps the current of the default 100 kvar at 12.47 kV.
_DEFAULT_REACTOR_AMPS = 100 / 12.47 / 3**0.5


def normal_amps(props: Properties) -> float | None:
    amps: float = props.get("normamps", 0.0)
    if not 0 < amps < math.inf:
        return None
    if props["name"].startswith("reactor."):
        return None if _is_shunt(props) or math.isclose(amps, _DEFAULT_REACTOR_AMPS) else amps
    if props["name"].startswith("capacitor."):
        return None if _is_shunt(props) or not _is_rated_capacitor(props["stated"]) else amps
    return amps


def _is_shunt(props: Properties) -> bool:
    """A bank's star point may be a bus of its own."""
    starred = props["phases"] > 1 and len(set(terminal_nodes(props)[-1])) == 1
    return starred or len(ungrounded_buses(props)) < 2


def _is_rated_capacitor(stated: list[str]) -> bool:
    """From `cuf`, the engine derives a rating of milliamperes."""
    sizes = [name for name in stated if name in ("kvar", "cuf")]
    return "normamps" in stated or sizes[-1:] == ["kvar"]
