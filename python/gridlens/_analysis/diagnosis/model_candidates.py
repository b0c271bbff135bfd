"""Which unmetered loads and wrong impedances are worth trying."""

from collections.abc import Collection, Iterator
from itertools import chain

import numpy as np

from gridlens._analysis.diagnosis.hypotheses import Candidates, Evidence
from gridlens._analysis.diagnosis.model_faults import (
    ALL_LINES,
    FACTORS,
    UnmeteredLoad,
    WrongImpedance,
    factor_surcharge,
    model_faults,
)
from gridlens._analysis.diagnosis.screening import Family, Screen, Sized
from gridlens._analysis.diagnosis.search import TOO_CLOSE
from gridlens._arrays import Floats, Ints
from gridlens._engine.sensitivity import lines_and_transformers, sensitivity_to
from gridlens._estimation.chi_square import chi_square_limit
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.uncertainty import bare_conductors
from gridlens._network.circuit import Circuit

_MOST_FAULTS = 4  # a model with more takes a series to put right
# The ways to connect a load: each is a list of alternatives, as pairs of conductors. Two phases of
# a delta can draw any currents that three can.
_CONNECTIONS = (
    [((1, 0),), ((2, 0),), ((3, 0),)],
    [((1, 2),), ((2, 3),), ((3, 1),)],
    [((1, 2), (2, 3))],
    [((1, 0), (2, 0), (3, 0))],
)
_AS_GOOD = 0.98  # of a gain: allows for the linear model
_USUAL_SHARE = 0.2  # of the network's load: an unmetered load is seldom larger
_LEAST_POWER_FACTOR = 0.45  # with less it is no usual load, and counts as two errors

_Offers = Iterator[tuple[WrongImpedance | UnmeteredLoad, Sized]]


class ModelCandidates:
    """A hypothesis source. The transformers `tapped` may be blamed for their taps too."""

    def __init__(self, circuit: Circuit, tapped: Collection[str]) -> None:
        # No correction changes the numbers of these elements.
        self._branches, self._tapped = lines_and_transformers(circuit), tapped

    def __call__(self, evidence: Evidence) -> Candidates:
        """The best of each family.

        One that falls just short is offered too, so that what beats it is known to be ambiguous.
        """
        fit, assumed = evidence.fit, model_faults(evidence.faults)
        if fit is None or fit.solution.collapsed or len(assumed) >= _MOST_FAULTS:
            return {}
        if evidence.explained or fit.objective <= max(evidence.floor - TOO_CLOSE, 0):
            return {}
        faults = _ModelFaults(evidence, *self._branches)
        return {
            frozenset([fault]): sized.net_gain + sized.surcharge + TOO_CLOSE
            for fault, sized in (*faults.impedances(self._tapped), *faults.loads())
            if fault not in assumed and _stands_out(sized.gain, fit, evidence.threshold)
        }


def _stands_out(gain: float, fit: EstimateFit, threshold: float) -> bool:
    """Whether a gain is significant even against the whole misfit, or a few like it would end that.

    Where every reading misfits, some fault always gains much by chance.
    """
    freedom = max(fit.degrees_of_freedom, 1)
    significant = gain > threshold**2 * fit.objective / freedom
    return significant or fit.objective - _MOST_FAULTS * gain < 2 * chi_square_limit(freedom)


class _ModelFaults:
    def __init__(self, evidence: Evidence, lines: Ints, transformers: Ints) -> None:
        assert evidence.fit is not None
        assert evidence.model is not None
        self._fit, self._circuit = evidence.fit, evidence.fit.circuit
        self._threshold = evidence.threshold
        self._lines, self._branches = lines, np.append(lines, transformers)
        self._sensitivity = sensitivity_to(evidence.model, self._circuit, self._branches)
        floor = max(evidence.floor - TOO_CLOSE, 1)
        self._screen = Screen(self._fit, evidence.model, self._sensitivity, floor)

    def impedances(self, tapped: Collection[str]) -> _Offers:
        """Of one line or transformer, and of all the lines together."""
        gradients, names = self._screen.by_parameter, self._circuit.element_names[self._branches]
        each, lines = np.arange(len(names)), len(self._lines)

        def leaders(rows: Floats, common: bool) -> list[Sized]:
            def columns(place: int) -> Floats:
                direction = each < lines if common else each == place
                return self._sensitivity.scores(direction.astype(float), None)[None]

            bounds = FACTORS[0] - 1, FACTORS[1] - 1
            family = Family(rows[:, None], columns, bounds, _impedance_surcharge)
            return self._screen.leaders(family)

        def suspect(sized: Sized) -> str:
            name = str(names[sized.place])
            return f"impedance of {name}" if name in tapped else name

        if found := leaders(gradients, False):
            best, alike = found[0], tuple(suspect(f) for f in found[1:] if f.rivals(found[0]))
            branch, factor = (names[best.place],), 1 + float(best.size[0])
            yield WrongImpedance(suspect(best), best.surcharge, alike, branch, factor), best
        for best in leaders(gradients[None, :lines].sum(axis=1), True) if lines > 1 else ():
            factor = 1 + float(best.size[0])
            yield WrongImpedance(ALL_LINES, best.surcharge, (), tuple(names[:lines]), factor), best

    def loads(self) -> _Offers:
        """On conductors that have none. Beside a known load, one is an error in its readings."""
        circuit, bare = self._circuit, np.append(bare_conductors(self._fit), False)
        found: list[list[tuple[Sized, str, Ints]]] = []
        for connections in map(np.array, _CONNECTIONS):
            buses = np.arange(len(circuit.bus_names))[:, None, None, None]
            nodes = circuit.find_nodes(buses, connections)
            bus, way = np.nonzero((bare[nodes] | (connections == 0)).all(axis=(2, 3)))
            leaders = self._screen.leaders(self._loads_across(nodes[bus, way])) if len(bus) else []
            found.append(
                [(f, circuit.bus_names[bus[f.place]], connections[way[f.place]]) for f in leaders]
            )
        ranked = sorted(chain(*found), key=lambda load: -load[0].net_gain)
        # A reversed meter looks like twice its load, and has no size to fit, so it wins a tie.
        if ranked and self._screen.reversal_gain() > _AS_GOOD * ranked[0][0].gain - TOO_CLOSE:
            return
        for best, name, pairs in (leaders[0] for leaders in found if leaders):
            others = (f"bus.{at}" for load, at, _ in ranked if at != name and load.rivals(best))
            alike, phases = tuple(dict.fromkeys(others)), tuple(map(tuple, pairs.tolist()))
            yield UnmeteredLoad(f"bus.{name}", best.surcharge, alike, name, phases), best

    def _loads_across(self, nodes: Ints) -> Family:
        """`nodes` is by load, load phase and end. The unknowns are each phase's P and Q."""
        voltages = np.append(self._fit.solution.node_voltages(), 0)[nodes]
        across = voltages[..., 0] - voltages[..., 1]
        per_power = np.divide(1, across.conj(), out=np.zeros_like(across), where=abs(across) > 0.1)
        currents = per_power[..., None] * [1, -1j]  # by load, load phase, and P or Q
        by_node = np.pad(self._screen.by_current, ((0, 1), (0, 0)))
        by_phase = by_node[nodes[..., 0]] - by_node[nodes[..., 1]]
        gradients = (currents[..., None].conj() * by_phase[:, :, None]).real
        supplied = max(float(np.nansum(np.abs(self._fit.solution.load_powers()))) / 2, 1e-9)

        def columns(place: int) -> Floats:
            found = []
            for ends, parts in zip(nodes[place], currents[place], strict=True):
                drawn = np.zeros(len(by_node), dtype=complex)  # the last is ground
                drawn[ends] = 1, -1
                found += [self._sensitivity.scores(None, part * drawn[:-1]) for part in parts]
            return np.array(found)

        def surcharge(size: Floats) -> float:
            active, apparent = size[::2], float(np.hypot(size[::2], size[1::2]).sum())
            if active.sum() <= np.abs(active).sum() / 2 or apparent > supplied:
                return np.inf  # it generates, or is more than all the rest
            reactive = active.sum() < _LEAST_POWER_FACTOR * apparent
            large = 4 * np.log1p((apparent / (_USUAL_SHARE * supplied)) ** 2)
            return float(large + reactive * self._threshold**2)

        unknowns = gradients.reshape(len(nodes), -1, by_node.shape[1])
        return Family(unknowns, columns, (-10 * supplied, 10 * supplied), surcharge)


def _impedance_surcharge(size: Floats) -> float:
    return float(factor_surcharge(1 + size[0]))
