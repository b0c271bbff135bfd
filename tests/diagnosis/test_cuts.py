"""Cuts from loop labels, against trying every way to part the sections."""

from itertools import combinations

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridlens._analysis.diagnosis.cuts import NodeGroup


def sides(edges, without, count):
    kept = np.delete(edges, without, axis=0)
    graph = coo_array((np.ones(len(kept)), kept.T), shape=(count, count))
    return connected_components(graph, directed=False)[1]


@pytest.mark.parametrize("seed", range(6))
def test_every_small_cut_is_found_once_with_its_directions(seed):
    rng, count = np.random.default_rng(seed), 7
    tree = [(rng.integers(k), k) for k in range(1, count)]
    extra = [rng.choice(count, 2, replace=False) for _ in range(1 + seed % 4)]
    edges = rng.permuted(rng.permutation(np.array(tree + extra)), axis=1)
    expected = {}
    for size in range(1, 5):
        for cut in combinations(range(len(edges)), size):
            side = sides(edges, cut, count)
            start, end = side[edges[list(cut)]].T
            if side.max() == 1 and (start != end).all():
                expected[cut] = np.where(start == side[edges[0, 0]], 1, -1).tolist()
    group = NodeGroup(edges.tolist())
    assert group.in_loops() == [edge for edge in range(len(edges)) if (edge,) not in expected]
    assert sorted(group.cuts()) == sorted(cut for cut in expected if len(cut) > 1)
    assert all(group.directions(cut) == expected[cut] for cut in group.cuts())
