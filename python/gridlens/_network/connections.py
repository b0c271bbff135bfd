"""From phase letters, connections and ratings to nodes, load phases and matrices."""

import numpy as np

from gridlens._errors import InputError
from gridlens._network import arguments as arg
from gridlens._network import elements as el
from gridlens._network.model import Model
from gridlens._network.phases import GROUND, NEUTRAL, parse_nodes

PHASE_NODES = (1, 2, 3)


def find_bus(model: Model, name: object) -> el.Bus:
    try:
        return model.buses[arg.label(name).lower()]
    except KeyError:
        raise InputError(f"the network has no bus {name}") from None


def conductors(model: Model, phases: object, usual: str = "abc") -> el.Nodes:
    if model.balanced:
        if phases is not None:
            raise InputError("a balanced network has one conductor a bus, so it takes no phases")
        return (1,)
    if not isinstance(phases, str | None):
        raise InputError(f"phases must be text such as 'abc', not {phases!r}")
    nodes = parse_nodes(usual if phases is None else phases)
    wires = [node for node in nodes if node != GROUND]
    if not nodes or len(set(wires)) < len(wires):
        raise InputError(f"phases '{phases}' must name each of its conductors once")
    return nodes


def node_pairs(model: Model, phases: object, connection: object) -> el.Pairs:
    """The node pairs of a wye, to ground or to a neutral that is named last, or of a delta."""
    is_delta = arg.choice(connection, "connection", ("wye", "delta")) == "delta"
    nodes = conductors(model, phases)
    if model.balanced:
        return ((1, GROUND),)
    if is_delta:
        if len(nodes) not in (2, 3) or {GROUND, NEUTRAL} & set(nodes):
            raise InputError("a delta needs three phases, or two for a single leg between them")
        ring = tuple(zip(nodes, nodes[1:] + nodes[:1], strict=True))
        return ring if len(nodes) == 3 else ring[:1]
    has_star = len(nodes) > 1 and nodes[-1] not in PHASE_NODES
    live, star = (nodes[:-1], nodes[-1]) if has_star else (nodes, GROUND)
    if {GROUND, NEUTRAL} & set(live):
        raise InputError("a wye needs its phases first, and then its neutral if it has one")
    return tuple((node, star) for node in live)


def _joins_phases(pair: tuple[int, int]) -> bool:
    return pair[1] in PHASE_NODES


def nominal_kv(model: Model, bus: el.Bus, pairs: el.Pairs) -> float:
    """The voltage across a load phase or coil when its bus is at its base."""
    return bus.base_kv / (1 if model.balanced or _joins_phases(pairs[0]) else 3**0.5)


def suits(rated: float, nominal: float) -> bool:
    """Wide enough for any real rating, and narrow enough to catch a wrong square root of three."""
    return not nominal or 1 / 1.5 < rated / nominal < 1.5


def rated_kv(model: Model, bus: el.Bus, pairs: el.Pairs, kv: object) -> float:
    """The voltage across each pair, from a rating that is line to line unless there is one."""
    nominal = nominal_kv(model, bus, pairs)
    if kv is None:
        if not nominal:
            raise InputError(f"bus {bus.name} has no base voltage, so kv is needed")
        return nominal
    given = arg.positive(kv, "kv")
    across = given / 3**0.5 if len(pairs) > 1 and not _joins_phases(pairs[0]) else given
    if not suits(across, nominal):
        expected = nominal * given / across
        raise InputError(
            f"kv={given:g} does not suit bus {bus.name}, where about {expected:.4g} is expected: "
            "kv is line to line, or across the winding of a single-phase unit"
        )
    return across


def phase_powers(p_kw: object, q_kvar: object, count: int) -> tuple[complex, ...]:
    """A single number is the total, shared equally; a sequence has each phase's own."""
    p, q = (
        [arg.number(power, what) / count] * count
        if arg.is_single(power, what)
        else arg.one_each(power, what, count, "phase")
        for power, what in ((p_kw, "p_kw"), (q_kvar, "q_kvar"))
    )
    return tuple(map(complex, p, q))


def shunt(
    model: Model, bus: object, phases: object, connection: object, kv: object, kvar: float
) -> tuple[str, el.Nodes, el.Matrix]:
    """The bus, nodes and nodal admittance matrix of equal phases that together produce `kvar`."""
    at, pairs = find_bus(model, bus), node_pairs(model, phases, connection)
    across = rated_kv(model, at, pairs, kv)
    siemens = 1j * kvar / len(pairs) / across / across / 1e3
    nodes = tuple(dict.fromkeys(node for pair in pairs for node in pair if node != GROUND))
    incidence = np.array([[(node == a) - (node == b) for node in nodes] for a, b in pairs])
    return at.name, nodes, tuple((siemens * incidence.T @ incidence).ravel().tolist())


def phase_matrix(
    model: Model,
    nodes: el.Nodes,
    value: object,
    zero_sequence: object,
    names: tuple[str, str],
    *,
    real: bool = False,
) -> el.Matrix:
    """A matrix over `nodes` from itself, its diagonal, one number, or two sequence values."""
    size, (what, zero_what) = len(nodes), names
    given = arg.numbers(value, what, real=real)
    if zero_sequence is not None:
        zero = arg.complex_number(zero_sequence, zero_what, real=real)
        if given.ndim:
            raise InputError(f"with {zero_what}, {what} is one number: the positive sequence's")
        if not set(nodes) <= set(PHASE_NODES):
            raise InputError(f"sequence values do not describe a neutral; give {what} as a matrix")
        mutual = 0 if model.balanced else (zero - given) / 3
        matrix = given * np.eye(size) + mutual
    elif given.shape in ((), (size,)):
        matrix = given * np.eye(size)
    elif given.shape == (size, size):
        if np.abs(given - given.T).max() > 1e-9 * np.abs(given).sum():
            raise InputError(f"{what} is not symmetric")
        matrix = given
    else:
        shape = " by ".join(map(str, given.shape))
        raise InputError(f"{what} has size {shape}, but the number of conductors is {size}")
    return tuple(matrix.ravel().tolist())


def line_terminals(
    model: Model, buses: tuple[object, object], phases: tuple[object, object], usual: str = "abc"
) -> tuple[str, str, el.Nodes, el.Nodes]:
    near, far = (find_bus(model, bus).name for bus in buses)
    from_nodes = conductors(model, phases[0], usual)
    to_nodes = from_nodes if phases[1] is None else conductors(model, phases[1])
    if len(to_nodes) != len(from_nodes):
        raise InputError("its two ends have different numbers of conductors")
    if any(
        a == b and (near == far or a == GROUND) for a, b in zip(from_nodes, to_nodes, strict=True)
    ):
        raise InputError("both ends of a conductor are at the same place")
    return near, far, from_nodes, to_nodes


def source_voltages(
    nodes: el.Nodes, vm_pu: object, va_deg: object
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Each phase's magnitude and angle. One angle is phase a's, with b and c following it."""
    if arg.is_single(vm_pu, "vm_pu"):
        vm_pu = [vm_pu] * len(nodes)
    if arg.is_single(va_deg, "va_deg"):
        if not set(nodes) <= set(PHASE_NODES):
            raise InputError("a source drives phases a, b and c, each against ground")
        va_deg = [arg.number(va_deg, "va_deg") + (0, -120, 120)[node - 1] for node in nodes]
    return (
        tuple(arg.one_each(vm_pu, "vm_pu", len(nodes), "phase")),
        tuple(arg.one_each(va_deg, "va_deg", len(nodes), "phase")),
    )
