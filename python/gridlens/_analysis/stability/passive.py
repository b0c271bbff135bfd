"""The passive network and its sources as one sparse matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridlens._arrays import Complexes, Flags, Ints, offsets, spread
from gridlens._network import elements as el
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._network.phases import NEUTRAL
from gridlens._network.stamps import flatten

_LOW_IMPEDANCE = 1e-4  # per unit; an impedance block with less keeps its currents as variables
_ADDED_IMPEDANCE = 1e-11j  # on each such branch, to determine the current round a loop of switches
_LEAK_MVA = 1e-7  # to ground from every node, in the search for those that float


class Passive:
    """`matrix` takes the live nodes' voltages and then the branch-current variables.

    It gives the current that each node sends into the network, and then N V - Z I for each of those
    branches. A source is one to ground, so its row gives the voltage behind its impedance.
    """

    def __init__(self, circuit: Circuit) -> None:
        self.circuit, stamps = circuit, circuit.stamps
        self.nodes: Ints = np.flatnonzero(circuit.live)
        self.place: Ints = np.full(circuit.node_count + 1, NO_NODE)
        """Each node's variable. Ground, which is last, and dead nodes have none."""
        self.place[self.nodes] = np.arange(len(self.nodes))

        sources, source_size, source_impedance = _sources(circuit)
        sizes = np.append(stamps.impedance_block_size, source_size)
        first = stamps.impedance_block_size.sum()
        at = np.where(circuit.load_live[sources], circuit.load_nodes[sources, 0], NO_NODE)
        weights = _entries(
            np.append(stamps.entry_weight, np.ones(len(sources))),
            np.append(stamps.entry_branch, first + np.arange(len(sources))),
            self.place[np.append(circuit.terminal_node[stamps.entry_terminal], at)],
            (sizes.sum(), len(self.nodes)),
        )
        admittance, impedance, has_variable = _split_blocks(
            sizes,
            np.append(stamps.impedance, source_impedance),
            live=np.diff(weights.indptr) > 0,
            forced=np.arange(len(sizes)) >= len(stamps.impedance_block_size),
        )
        explicit = np.flatnonzero(has_variable)
        self._series = sparse.block_array(
            [
                [weights.T.conj() @ admittance @ weights, weights[explicit].T.conj()],
                [weights[explicit], -impedance[explicit][:, explicit]],
            ],
            format="csr",
        )
        self.size: int = self._series.shape[0]
        self.matrix = self._series + self._shunts(np.ones(len(stamps.shunt_row), dtype=bool))
        self.ideal_source: Flags = np.zeros(len(circuit.load_nodes), dtype=bool)
        """The load phases of live sources that have no impedance."""
        ideal = np.abs(impedance.diagonal()[first:]) <= abs(_ADDED_IMPEDANCE)
        self.ideal_source[sources] = ideal & circuit.load_live[sources]

    def _shunts(self, chosen: Flags) -> sparse.csr_array:
        stamps, place = self.circuit.stamps, self.place[self.circuit.terminal_node]
        rows, columns = place[stamps.shunt_row[chosen]], place[stamps.shunt_column[chosen]]
        return _entries(stamps.shunt_value[chosen], rows, columns, (self.size, self.size))

    def incidence(self, pairs: Ints) -> sparse.csr_array:
        """A row for each pair of nodes, which takes the voltage of the first less the second."""
        count = len(pairs)
        signs, rows = np.tile([1.0, -1.0], count), np.repeat(np.arange(count), 2)
        return _entries(signs, rows, self.place[pairs].ravel(), (count, self.size))

    def floating(self) -> Flags:
        """By node: whether only charging and leakage tie it to ground, as in a delta system."""
        circuit, stamps = self.circuit, self.circuit.stamps
        leak = _LEAK_MVA / circuit.model.base_mva * (np.arange(self.size) < len(self.nodes))
        on_neutral = stamps.terminal_conductor[stamps.shunt_row] >= NEUTRAL
        earthing = on_neutral & (np.abs(stamps.shunt_value) > 1e4 * leak[0])
        earthed = self._series + self._shunts(earthing) + sparse.diags_array(leak)
        factors = splu(earthed.tocsc())
        # Inverse iteration: what is left is the part of a common voltage that drives no current.
        common = factors.solve(leak * factors.solve(leak + 0j))
        found = np.zeros(circuit.node_count, dtype=bool)
        found[self.nodes] = np.abs(common[: len(self.nodes)]) > 0.1
        return found


def real_form(matrix: sparse.sparray) -> sparse.csr_array:
    """The real matrix that does the same to a complex vector viewed as pairs of reals."""
    turn = np.array([[0.0, -1.0], [1.0, 0.0]])
    return sparse.kron(matrix.real, np.eye(2), "csr") + sparse.kron(matrix.imag, turn, "csr")


def _entries(
    values: Complexes, rows: Ints, columns: Ints, shape: tuple[int, int]
) -> sparse.csr_array:
    kept = (rows != NO_NODE) & (columns != NO_NODE)
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=shape)


def _sources(circuit: Circuit) -> tuple[Ints, Ints, Complexes]:
    """The sources' load phases, how many each has, and their impedance matrices, flattened."""
    sources = circuit.model.all_of(el.Source)
    sizes = np.array([len(source.nodes) for source in sources], dtype=np.int64)
    z_ohm = flatten((s.z_ohm or (0j,) * len(s.nodes) ** 2 for s in sources), complex)
    ohm = circuit.bases.ohm[circuit.bases.buses(source.bus for source in sources)]
    count = len(circuit.load_nodes)
    return np.arange(count - sizes.sum(), count), sizes, z_ohm / np.repeat(ohm, sizes**2)


def _split_blocks(
    sizes: Ints, impedance: Complexes, live: Flags, forced: Flags
) -> tuple[sparse.csr_array, sparse.csr_array, Flags]:
    """Over all series branches: the admittances, the impedances, and which keep their currents."""
    owner, place = spread(sizes**2)
    row, column = offsets(sizes)[owner] + np.divmod(place, sizes[owner])
    impedance = np.where(live[row] & live[column], impedance, row == column)
    admittance, stiff = np.zeros_like(impedance), forced.copy()
    for size in np.unique(sizes[sizes > 0]):
        blocks = impedance[sizes[owner] == size].reshape(-1, size, size)
        stiff[sizes == size] |= np.linalg.svd(blocks, compute_uv=False)[:, -1] < _LOW_IMPEDANCE
        ordinary = ((sizes == size) & ~stiff)[owner]
        admittance[ordinary] = np.linalg.inv(impedance[ordinary].reshape(-1, size, size)).ravel()
    shape = len(live), len(live)
    return (
        _entries(admittance, row, column, shape),
        _entries(impedance + _ADDED_IMPEDANCE * (row == column), row, column, shape),
        np.repeat(stiff, sizes) & live,
    )
