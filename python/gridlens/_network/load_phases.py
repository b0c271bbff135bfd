"""The phases of every load, generator and source, in per unit."""

from dataclasses import astuple, dataclass, fields
from itertools import chain

import numpy as np

from gridlens._arrays import Complexes, Flags, Floats, Ints, spread
from gridlens._network import elements as el
from gridlens._network.model import Model
from gridlens._network.phases import GROUND, NEUTRAL
from gridlens._network.stamps import Bases, flatten, require


@dataclass(frozen=True)
class LoadPhases:
    """Arrays with an item a load phase: those of loads and generators first, then of sources."""

    element: Ints
    bus: Ints
    conductors: Ints  # where the current enters and leaves, a row a load phase
    in_service: Flags
    power: Complexes  # rated
    nominal_voltage: Floats  # 1, or √3 between two phases
    rated_voltage: Floats
    law: Ints  # a row of `laws`
    laws: Floats  # the fields of each distinct VoltageLaw
    source_voltage: Complexes  # zero except at a source

    @property
    def is_source(self) -> Flags:
        return np.asarray(self.source_voltage != 0)


def compile_load_phases(model: Model, bases: Bases) -> LoadPhases:
    injections, sources = model.all_of(el.Injection), model.all_of(el.Source)
    records: list[el.Injection | el.Source] = [*injections, *sources]
    owner, _ = spread([len(i.legs) for i in injections] + [len(s.nodes) for s in sources])
    pairs = chain(
        chain.from_iterable(injection.legs for injection in injections),
        ((node, GROUND) for source in sources for node in source.nodes),
    )
    conductors = flatten(pairs, np.int64).reshape(-1, 2)
    bus = bases.buses(record.bus for record in records)[owner]

    kva = flatten((injection.kva for injection in injections), complex)
    angle = np.deg2rad(flatten((source.va_deg for source in sources), float))
    emf = flatten((source.vm_pu for source in sources), float) * np.exp(1j * angle)
    require(np.isfinite(np.concatenate([kva, emf])), owner, records, "a rating is not finite")

    kv = np.array([i.kv or np.nan for i in injections] + [np.nan] * len(sources), dtype=float)
    between_phases = ~np.isin(conductors, (GROUND, NEUTRAL)).any(axis=1)
    nominal = np.where(between_phases, 3**0.5, 1.0)

    known = {el.VoltageLaw(): 0}
    law = [known.setdefault(injection.law, len(known)) for injection in injections]
    law_of = np.array(law + [0] * len(sources), dtype=np.int64)
    rows = [[np.finfo(float).max if x is None else x for x in astuple(each)] for each in known]
    laws = np.array(rows, dtype=float).reshape(-1, len(fields(el.VoltageLaw)))
    finite = np.isfinite(laws).all(axis=1)[law_of[owner]]
    require(finite, owner, records, "its load model is not finite")
    return LoadPhases(
        element=bases.elements(records)[owner],
        bus=bus,
        conductors=conductors,
        in_service=np.array([record.in_service for record in records], dtype=bool)[owner],
        power=np.concatenate([kva / bases.kva, np.zeros_like(emf)]),
        nominal_voltage=nominal,
        rated_voltage=np.where(np.isnan(kv[owner]), nominal, kv[owner] / bases.kv[bus]),
        law=law_of[owner],
        laws=laws,
        source_voltage=np.concatenate([np.zeros_like(kva), emf]),
    )
