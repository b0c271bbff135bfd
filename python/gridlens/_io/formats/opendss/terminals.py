"""An element's terminals: the nodes they meet, and which conductors are open."""

from gridlens._errors import InputError
from gridlens._io.formats.opendss.engine import Properties
from gridlens._network import elements as el
from gridlens._network.phases import GROUND


def terminal_nodes(props: Properties) -> list[el.Nodes]:
    nodes = props["nodes"]
    size = len(nodes) // len(props["buses"])
    return [nodes[first : first + size] for first in range(0, len(nodes), size)]


def open_nodes(props: Properties, terminal: int) -> el.Nodes:
    """The nodes of a terminal's open conductors, since records list them by node."""
    if not props["open"]:
        return ()
    nodes = terminal_nodes(props)[terminal]
    opened = {k for at, k in props["open"] if at == terminal}
    disconnected = {nodes[k] for k in opened}
    connected = {node for k, node in enumerate(nodes) if k not in opened}
    if disconnected & (connected | {GROUND}):
        raise InputError(
            f"{props['name']}: an open conductor cannot be on ground"
            " or share its node with a closed one"
        )
    return tuple(sorted(disconnected))


def wholly_open(props: Properties) -> bool:
    """Whether a load or source is disconnected. One with only some phases open is refused."""
    if not props["open"]:
        return False
    if not {(0, k) for k in range(props["phases"])} <= set(props["open"]):
        raise InputError(f"{props['name']}: it must be open on all of its phases or on none")
    return True


def phase_kv(kv: float, phases: int, connection: str) -> float:
    """The kV across one coil or load phase. Two- and three-phase ratings are line to line."""
    return kv / 3**0.5 if connection == "wye" and phases in (2, 3) else kv
