"""An element's terminals: the nodes they meet, and which conductors are open."""

from gridlens._errors import InputError
from gridlens._io.formats.opendss.engine import Properties
from gridlens._network import elements as el
from gridlens._network.phases import GROUND, NEUTRAL


def terminal_nodes(props: Properties) -> list[el.Nodes]:
    nodes = props["nodes"]
    size = len(nodes) // len(props["buses"])
    return [nodes[first : first + size] for first in range(0, len(nodes), size)]


def terminal_conductors(props: Properties) -> list[tuple[int, int]]:
    """The terminal, from 0, and the node of each conductor."""
    return [(at, node) for at, nodes in enumerate(terminal_nodes(props)) for node in nodes]


def ungrounded_buses(props: Properties) -> set[str]:
    """The buses at which the element meets anything but ground."""
    return {
        bus for bus, nodes in zip(props["buses"], terminal_nodes(props), strict=True) if any(nodes)
    }


def detach_open_conductors(group: list[Properties], elements: Properties) -> None:
    """Move to a spare node each open conductor that its own node does not tell apart."""
    highest: dict[str, int] = {}
    for props in group:
        for terminal, k in props["open"]:
            nodes, bus = terminal_nodes(props)[terminal], props["buses"][terminal]
            closed = [node for j, node in enumerate(nodes) if (terminal, j) not in props["open"]]
            if nodes[k] in (*closed, GROUND):
                highest = highest or _highest_nodes(elements)
                highest[bus] += 1
                moved = list(props["nodes"])
                moved[terminal * len(nodes) + k] = highest[bus]
                props.update(nodes=tuple(moved), detached=True)


def _highest_nodes(elements: Properties) -> dict[str, int]:
    highest: dict[str, int] = {}
    for props in (each for group in elements.values() for each in group if "nodes" in each):
        for bus, nodes in zip(props["buses"], terminal_nodes(props), strict=True):
            highest[bus] = max(highest.get(bus, NEUTRAL), *nodes)
    return highest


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
    """Whether a load or converter is disconnected. One with only some phases open is refused."""
    if not props["open"]:
        return False
    if not {(0, k) for k in range(props["phases"])} <= set(props["open"]):
        raise InputError(f"{props['name']}: it must be open on all of its phases or on none")
    return True


def phase_kv(kv: float, phases: int, connection: str) -> float:
    """The kV across one coil or load phase. Two- and three-phase ratings are line to line."""
    return kv / 3**0.5 if connection == "wye" and phases in (2, 3) else kv
