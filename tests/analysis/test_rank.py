"""Observability against the rank of a dense Jacobian, on random networks and plans.

The Jacobian is at no load, with random admittances and no shunts or mutual couplings. Its unknowns
are the changes of the conductors' voltages and of the load phases' currents.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space

import gridlens as gl
from tests.estimation.networks import KV, add_line

ZERO = 1e-8


class Random:
    """A network with laterals, loops and delta loads, and the slopes of all it could meter."""

    def __init__(self, balanced, seed):
        self.rng = rng = np.random.default_rng([seed, balanced])
        self.net, count = gl.Network(balanced=balanced), rng.integers(3, 13 if balanced else 7)
        phases, lines = [[""] if balanced else list("abc")], []
        for bus in range(1, count):
            above = phases[parent := rng.integers(bus)]
            phases.append(above if rng.random() < 0.7 else [str(rng.choice(above))])
            lines.append((parent, bus, phases[bus]))
        for _ in range(rng.integers(3)):
            pair = rng.choice(count, 2, replace=False)
            if shared := [phase for phase in phases[pair[0]] if phase in phases[pair[1]]]:
                lines.append((*pair, shared))
        for bus in range(count):
            self.net.add_bus(bus, KV)
        self.net.add_source("grid", 0)
        loads = [("vsource.grid", 0, phase) for phase in phases[0]]
        for bus in np.flatnonzero(rng.random(count) < 0.7):
            delta = len(phases[bus]) == 3 and rng.random() < 0.3
            wiring = {
                "phases": "".join(phases[bus]) or None,
                "connection": "delta" if delta else "wye",
            }
            self.net.add_load(bus, bus, 90, 30, **wiring)
            loads += [
                (f"load.{bus}", bus, p) for p in (["ab", "bc", "ca"] if delta else phases[bus])
            ]
        for k, (start, end, wires) in enumerate(lines):
            if wires == phases[0]:
                add_line(self.net, start, end, name=f"{k}")
            else:
                self.net.add_line(k, start, end, 0.3 + 0.6j, c_nf=10, phases=wires[0])
        self.nodes = [(bus, phase) for bus in range(count) for phase in phases[bus]]
        self._linearize(lines, loads)

    def _linearize(self, lines, loads):
        unit = np.eye(len(self.nodes) + len(loads))
        unit = np.c_[unit, 1j * unit]
        change = dict(zip(self.nodes, unit, strict=False))
        phasor = {phase: self._generic() for phase in ("", "a", "b", "c")}
        drawn = dict.fromkeys(self.nodes, 0 * unit[0])
        sent, powers = dict(drawn), {}

        def meter(element, terminal, phase, power):
            for name in {phase, ""}:
                powers[element, terminal, name] = powers.get((element, terminal, name), 0) + power

        for k, (start, end, wires) in enumerate(lines):
            for phase in wires:
                current = self._generic() * (change[start, phase] - change[end, phase])
                for terminal, bus, into in ((1, start, current), (2, end, -current)):
                    sent[bus, phase] = sent[bus, phase] + into
                    meter(f"line.{k}", terminal, phase, phasor[phase] * into.conj())
        for (element, bus, name), current in zip(loads, unit[len(self.nodes) :], strict=True):
            for phase, sign in zip(name or [""], (1, -1), strict=False):
                drawn[bus, phase] = drawn[bus, phase] + sign * current
                meter(element, None, name, sign * phasor[phase] * current.conj())
                meter(f"bus.{bus}", None, phase, sign * phasor[phase] * current.conj())
        balances = np.array([sent[node] + drawn[node] for node in self.nodes])
        self.laws, self.voltages = np.r_[balances.real, balances.imag], unit[: len(self.nodes)]
        self.slopes = {("p_kw", *at): power.real for at, power in powers.items()}
        self.slopes |= {("q_kvar", *at): power.imag for at, power in powers.items()}
        for bus, phase in self.nodes:
            relative = change[bus, phase] / phasor[phase]
            self.slopes["vm_pu", f"bus.{bus}", None, phase] = relative.real
            self.slopes["va_deg", f"bus.{bus}", None, phase] = relative.imag

    def _generic(self):
        return self.rng.uniform(0.7, 1.4) * np.exp(2j * np.pi * self.rng.random())

    def plan(self):
        """P and Q come mostly in pairs, and one plan in three has angles."""
        rng, keys = self.rng, sorted(self.slopes, key=str)
        share = rng.uniform(0.1, 0.6)
        places = {key[1:]: rng.random() < share for key in keys}
        chance = {"vm_pu": rng.uniform(0.1, 0.6), "va_deg": 0.3 * (rng.random() < 1 / 3)}
        chosen = [key for key in keys if rng.random() < chance.get(key[0], 0.9 * places[key[1:]])]
        return chosen or keys[:1]

    def moved(self, rows):
        """How the voltages can move unseen: a row for each conductor."""
        return self.voltages @ null_space(np.array([*self.laws, *rows]), rcond=ZERO)

    def references(self, keys):
        """With no angle read, the source's are held. With too few, their spacing is."""
        source = [k for k, (bus, _) in enumerate(self.nodes) if bus == 0]
        held = [self.slopes["va_deg", "bus.0", None, self.nodes[k][1]] for k in source]
        if all(key[0] != "va_deg" for key in keys):
            return held
        free = np.abs(self.moved([self.slopes[key] for key in keys])[source]) > ZERO
        return [angle - held[0] for angle in held[1:]] if free.any() else []


def checks(case, keys):
    """For each reading, its weights in the dependences among the rows."""
    rows = np.array([*(case.slopes[key] for key in keys), *case.references(keys), *case.laws])
    return null_space(rows.T, rcond=ZERO)[: len(keys)]


def critical_sets(weights):
    """Two readings are in a set if losing one makes the other critical: their rows are parallel."""
    sizes = np.linalg.norm(weights, axis=1)
    ids = np.flatnonzero(sizes > ZERO)
    units = weights[ids] / sizes[ids, None]
    apart = np.linalg.norm(units[:, None] - (units @ units.T)[:, :, None] * units, axis=2)
    return {frozenset((ids[row] + 1).tolist()) for row in apart < 1e-7 if row.sum() > 1}


@pytest.mark.parametrize("first", range(0, 250, 50))
def test_observability_agrees_with_the_rank(balanced, first):
    observable = with_critical = with_sets = 0
    for seed in range(first, first + 50):
        case = Random(balanced, seed)
        keys = case.plan()
        plan = pd.DataFrame(keys, columns=["kind", "element", "terminal", "phase"])
        check = gl.observability(case.net, plan)

        moved = case.moved([*(case.slopes[key] for key in keys), *case.references(keys)])
        seen = np.linalg.norm(moved, axis=1) < ZERO
        assert check.buses.observable.tolist() == seen.tolist(), seed
        assert check.observable == seen.all(), seed
        unseen = {str(bus) for (bus, _), fine in zip(case.nodes, seen, strict=True) if not fine}
        assert set(check.unobservable_buses) == unseen, seed

        weights = checks(case, keys)
        alone = np.flatnonzero(np.linalg.norm(weights, axis=1) < ZERO) + 1
        assert check.critical == alone.tolist(), seed
        assert set(map(frozenset, check.critical_sets)) == critical_sets(weights), seed

        # One reading takes away at most one of the ways in which the voltages can move.
        guesses = check.pseudo_measurements
        ways = np.linalg.svd(np.r_[moved.real, moved.imag], compute_uv=False) > ZERO
        assert len(guesses) == ways.sum(), seed
        keys += [(row.kind, row.element, None, row.phase) for row in guesses.itertuples()]
        moved = case.moved([*(case.slopes[key] for key in keys), *case.references(keys)])
        assert np.linalg.norm(moved) < ZERO, seed

        observable += check.observable
        with_critical += bool(check.critical)
        with_sets += bool(check.critical_sets)
    assert 10 <= observable <= 40
    assert min(with_critical, with_sets) >= 10
