"""Planted errors of 20 sigma, and how many of them a diagnosis names."""

import warnings
from collections import Counter
from itertools import combinations

import numpy as np
import pandas as pd

import gridlens as gl
from gridlens._analysis.diagnosis.linearization import geometry_of, whitened
from gridlens._engine.sensitivity import sensitivity_to
from gridlens._estimation.uncertainty import bare_conductors
from tests.peers import matpower

PATTERNS = ("scattered", "neighbouring", "consistent")
SIGMAS = 20
# An error is identifiable if, with no noise, every set of as many readings that lacks it leaves
# this much of the objective: six standard deviations of the noise. A set may hold a load in place
# of a reading, since errors that mimic an unmetered load give the very same readings.
DISTINCT = 36
NEIGHBOURS = 6
POOL = 20  # those sets are drawn from the planted readings, the largest residuals and neighbours


def network(name):
    if name in gl.cases.names():
        return gl.cases.load(name)
    return gl.read_network(matpower.path(name) if str(name).startswith("case") else name)


class Study:
    """A network with every voltage, injection and branch end metered."""

    def __init__(self, name):
        self.net = network(name)
        self.exact = gl.simulate(gl.power_flow(self.net), gl.plans.full(self.net), noise=False)
        self._inner = gl.Estimator(self.net, self.exact)._inner.fit()
        self._critical = self._inner.problem.criticality(self._inner.snapshot).critical_set() == 0

    def plant(self, pattern, count, rng):
        """Rows, their errors in sigmas, and which of them are identifiable."""
        sigma = self.exact.sigma.to_numpy()
        with self._inner.linearized() as model:
            geometry, unit = geometry_of(model, self._inner, self._critical)
            column, testable = geometry.column, np.flatnonzero(unit > 0)
            rows = rng.choice(testable, count if pattern == "scattered" else 1, replace=False)
            signs = rng.choice([-1, 1], count)
            if pattern != "scattered":
                near = np.argsort(-np.abs(column(rows[0])))
                near = near[near != rows[0]]
                if pattern == "neighbouring":
                    near = rng.permutation(near[:NEIGHBOURS])
                rows = np.r_[rows, near[: count - 1]]
            if pattern == "consistent":  # each error hides the first one's residual
                signs[1:] = -signs[0] * np.sign(column(rows[0])[rows[1:]])
            sizes = SIGMAS * signs * sigma[rows] / unit[rows]
            load = self._likeliest_load(model, rows, sizes * unit[rows]) * unit
            return rows, SIGMAS * signs, _identifiable(column, rows, sizes, load)

    def _likeliest_load(self, model, rows, errors):
        """The change of the scores for one sigma of the load that the errors most resemble."""
        fit, weights = self._inner, np.zeros(len(self.exact))
        weights[rows] = errors
        sensitivity = sensitivity_to(model, fit.circuit, np.empty(0, int))
        nodes, (sigmas, _) = np.flatnonzero(bare_conductors(fit)), whitened(model, fit)
        currents = 1 / fit.solution.node_voltages()[nodes].conj()
        slopes = (sensitivity.gradient(weights)[1][nodes] * currents.conj()).real
        best, found = 0, np.zeros(len(weights))
        for k in np.argsort(slopes)[:NEIGHBOURS]:
            scores = sensitivity.scores(None, currents[k] * (np.arange(nodes[k] + 1) == nodes[k]))
            length = np.linalg.norm(scores * sigmas)
            if -slopes[k] > best * length:
                best, found = -slopes[k] / length, scores[: len(weights)] / length
        return found

    def diagnose(self, rng, rows=(), sigmas=(), **options):
        """The rows named, and those in ambiguous groups."""
        errors = rng.normal(size=len(self.exact))
        errors[list(rows)] += sigmas
        table = self.exact.assign(
            id=np.arange(len(errors)), value=self.exact.value + self.exact.sigma * errors
        )
        with warnings.catch_warnings(action="ignore", category=gl.GridlensWarning):
            found = gl.diagnose(self.net, table, **options)
        return set(found.bad_measurements), {row for group in found.ambiguous for row in group}

    def count(self, pattern, runs, **options):
        """Totals over runs of one to five errors, or two to five if they are to interact."""
        rng, total = np.random.default_rng(PATTERNS.index(pattern)), Counter()
        for run in range(runs):
            count = 1 + run % 5 if pattern == "scattered" else 2 + run % 4
            rows, sigmas, identifiable = self.plant(pattern, count, rng)
            named, ambiguous = self.diagnose(rng, rows, sigmas, **options)
            total.update(
                planted=count,
                identifiable=int(identifiable.sum()),
                named=len(named.intersection(rows[identifiable])),
                flagged=len((named | ambiguous).intersection(rows)),
                good_named=len(named.difference(rows)),
            )
        return total

    def false_accusations(self, runs, **options):
        rng = np.random.default_rng(len(PATTERNS))
        return sum(any(self.diagnose(rng, **options)) for _ in range(runs))


def _identifiable(column, rows, sizes, load):
    """By trying every set, on a dense matrix of the neighbourhood."""
    columns = np.array([column(row) for row in rows])
    largest, nearest = np.argsort(-np.abs(sizes @ columns)), np.argsort(-np.abs(columns).max(0))
    pool = pd.unique(np.r_[rows, largest[:5], nearest])[:POOL]
    gram = np.array([column(row)[pool] for row in pool])
    gram = np.block([[gram, load[pool, None]], [load[pool], 1]])
    scores = sizes @ gram[: len(rows)]
    sets = np.array(list(combinations(range(POOL + 1), len(rows))))
    blocks = gram[sets[:, :, None], sets[:, None, :]] + 1e-7 * np.eye(len(rows))
    explained = (scores[sets] * np.linalg.solve(blocks, scores[sets][..., None])[..., 0]).sum(1)
    left = sizes @ scores[: len(rows)] - explained
    return np.array([left[(sets != k).all(1)].min() >= DISTINCT for k in range(len(rows))])
