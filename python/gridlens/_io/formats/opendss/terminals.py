"""An element's terminals: the nodes they meet, and which conductors are open."""

from gridlens._errors import InputError
from gridlens._io.formats.opendss.engine import Facts
from gridlens._network import elements as el
from gridlens._network.phases import GROUND


def terminal_nodes(facts: Facts) -> list[el.Nodes]:
    nodes = facts["nodes"]
    size = len(nodes) // len(facts["buses"])
    return [nodes[first : first + size] for first in range(0, len(nodes), size)]


def undetermined_nodes(facts: Facts, terminal: int) -> el.Nodes:
    """Records open conductors by node, which cannot part one from ground or from its twin."""
    if not facts["open"]:
        return ()
    nodes = terminal_nodes(facts)[terminal]
    opened = {k for at, k in facts["open"] if at == terminal}
    parted = {nodes[k] for k in opened}
    held = {node for k, node in enumerate(nodes) if k not in opened}
    if parted & (held | {GROUND}):
        raise InputError(
            f"{facts['name']}: an open conductor cannot be on ground"
            " or share its node with a closed one"
        )
    return tuple(sorted(parted))


def wholly_open(facts: Facts) -> bool:
    """For a load or source, which is either connected or not."""
    if not facts["open"]:
        return False
    if not {(0, k) for k in range(facts["phases"])} <= set(facts["open"]):
        raise InputError(f"{facts['name']}: it must be open on all of its phases or on none")
    return True


def phase_kv(kv: float, phases: int, connection: str) -> float:
    """Across one coil or leg. A rating is line to line for two or three phases."""
    return kv / 3**0.5 if connection == "wye" and phases in (2, 3) else kv
