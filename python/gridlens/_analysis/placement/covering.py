"""The fewest PMUs that make a network observable, as an integer program.

A PMU gives the voltages of its bus and, through each current, of the node at the branch's far end.
A zero injection is one more equation, which can give any one of the voltages in it. So is a current
with several nodes at the far end, as in a delta winding, if its bus has a PMU. With x marking the
buses that get one, and y[e, n] handing equation e to node n:

    minimize sum(x)   with   sum(x that see n) + sum(y[:, n]) >= 1,   sum(y[e, :]) <= 1 or its x.

For whole x the rest is a matching, so y need not be whole. Counting equations cannot see that some
depend on others. So the exact test of observability checks each answer, and what it leaves unseen
adds constraints that every observable answer meets.
"""

import time

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import block_array, csr_array, vstack
from scipy.sparse.csgraph import connected_components

from gridlens._analysis.observability import observe
from gridlens._analysis.placement import devices as dev
from gridlens._arrays import Ints
from gridlens._errors import GridlensError, NotObservableError, warn
from gridlens._measurements.columns import ACCURACY
from gridlens._measurements.loading import load_table
from gridlens._network.circuit import NO_NODE
from gridlens._network.sites import Sites

_QUICK_GAP = 0.1


def fewest_buses(
    sites: Sites, allowed: Ints, installed: Ints, zero_injections: bool, seconds: float
) -> Ints:
    """The buses with a PMU, `installed` among them."""
    deadline = time.monotonic() + seconds
    # A row at a bare bus declares an injection there, and with no reading leaves it unknown.
    bare = sites.nodes[~sites.nodes["loaded"] & (not zero_injections)]
    declared = dev.rows("", bare, dev.POWER, np.inf)

    def unseen_from(buses: Ints) -> Ints:
        table = dev.plan_of("pmu", [dev.pmus(sites, buses), declared])
        table["sigma"] = table[ACCURACY]
        found = observe(sites.circuit, load_table(table, plan=True), plan=True)
        return sites.circuit.bus_numbers(found.unobservable_buses)

    allowed = np.intersect1d(np.union1d(allowed, installed), sites.nodes["bus"])
    if len(unobservable := unseen_from(allowed)):
        advice = "That is with a PMU at every bus allowed."
        raise NotObservableError(list(sites.circuit.bus_names[unobservable]), advice)
    program, chosen = _Program(sites, allowed, zero_injections), installed
    while True:
        left = deadline - time.monotonic()
        best = program.solve(installed, left) if left > 0 else None
        if best is None or len(best) > program.lower_bound:  # out of time: the last may be nearer
            completed = program.complete(chosen)
            best = completed if best is None or len(completed) < len(best) else best
        chosen = best
        if not len(unseen := unseen_from(chosen)):
            break
        program.add_cuts(unseen, chosen)
    if (least := program.lower_bound) < len(chosen):
        text = f"time ran out: {len(chosen)} PMUs give observability, but as few as {least} might"
        warn(text)
    return chosen


def _ones_at(rows: Ints, columns: Ints, shape: tuple[int, int]) -> csr_array:
    """Ones at these places, but for those at ground or past the last column."""
    kept = (columns != NO_NODE) & (columns < shape[1])
    return csr_array((np.ones(kept.sum()), (rows[kept], columns[kept])), shape=shape)


def _owners(owner: Ints, count: int) -> csr_array:
    return _ones_at(np.arange(len(owner)), owner, (len(owner), count))


class _Program:
    def __init__(self, sites: Sites, allowed: Ints, zero_injections: bool) -> None:
        circuit, nodes = sites.circuit, sites.nodes.index.to_numpy()
        stamps, count, buses = circuit.stamps, circuit.conductor_count, len(circuit.bus_names)
        self._allowed = allowed
        self.lower_bound = 1
        """A lower bound on the number of PMUs."""
        shape = len(circuit.terminal_node), int(stamps.impedance_block_size.sum())
        branches = _ones_at(stamps.entry_terminal, stamps.entry_branch, shape)
        at_node, at_bus = _owners(circuit.terminal_node, count), _owners(circuit.node_bus, buses)
        currents = branches @ (branches.T @ at_node)  # the nodes in each terminal's current
        balances = (at_node.T @ currents).tocsr()
        self._neighbours = (at_bus.T @ (balances @ at_bus + at_bus)).tocsr()

        terminals = sites.terminals.index.to_numpy()
        terminal, node = currents[terminals][:, nodes].nonzero()
        is_far = circuit.node_bus[nodes[node]] != stamps.terminal_bus[terminals[terminal]]
        far = _ones_at(terminal[is_far], node[is_far], (len(terminals), len(nodes)))
        several, reader = far.sum(axis=1) > 1, _owners(stamps.terminal_bus[terminals], buses)
        self._sees = (at_bus[nodes] + far[~several].T @ reader[~several] > 0).astype(float)

        loaded = circuit.load_nodes[circuit.load_live]
        bare = np.setdiff1d(np.flatnonzero(circuit.live[:count]), loaded)
        bare = bare if zero_injections else np.setdiff1d(bare, nodes)  # neutrals keep theirs
        equations = vstack([balances[bare][:, nodes], far[several]])
        equation, served = equations.nonzero()
        self._serves = _owners(served, len(nodes)).T.tocsr()
        self._uses = _owners(equation, equations.shape[0]).T
        self._grants = vstack([csr_array((len(bare), buses)), reader[several]])
        self._given = np.arange(equations.shape[0]) < len(bare)

    def add_cuts(self, unseen: Ints, chosen: Ints) -> None:
        """Adds cuts: each group of unseen buses needs a new PMU at or beside one of them.

        Buses over two branches apart share no equation, so their groups move independently.
        """
        around = self._neighbours[unseen]
        groups, group = connected_components(around @ around.T, directed=False)
        unchosen = ~np.isin(np.arange(around.shape[1]), chosen)
        cuts = (_owners(group, groups).T @ around).multiply(unchosen)
        self._sees = vstack([self._sees, (cuts > 0).astype(float)], format="csr")
        self._serves.resize(self._sees.shape[0], self._serves.shape[1])

    def solve(self, installed: Ints, seconds: float) -> Ints | None:
        """The best choice found in that time, if any is."""
        chosen, bound = self._run(installed, {"time_limit": seconds, "mip_rel_gap": 0})
        self.lower_bound = max(self.lower_bound, int(np.ceil(max(bound, 0) - 1e-6)))
        return chosen

    def complete(self, chosen: Ints) -> Ints:
        """A choice that includes `chosen`, with no search for the best."""
        whole, _ = self._run(chosen, {"mip_rel_gap": _QUICK_GAP})
        if whole is None:
            raise GridlensError("no choice of the buses allowed gives an equation for each voltage")
        return whole

    def _run(self, fixed: Ints, options: dict[str, float]) -> tuple[Ints | None, float]:
        matrix = block_array([[self._sees, self._serves], [self._grants, -self._uses]])
        lower_bound = np.append(np.ones(self._sees.shape[0]), -1.0 * self._given)
        column = np.arange(matrix.shape[1])
        is_bus = column < self._sees.shape[1]
        free = ~is_bus | np.isin(column, self._allowed)
        found = milp(
            is_bus.astype(float),
            integrality=is_bus,
            bounds=Bounds(free & np.isin(column, fixed), free),
            constraints=LinearConstraint(matrix, lower_bound),
            options=options,
        )
        if found.x is None:
            return None, 0
        return np.flatnonzero(found.x[is_bus] > 0.5), found.mip_dual_bound
