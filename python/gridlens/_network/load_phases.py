"""The phases of every load, generator and source, in per unit."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from itertools import chain

import numpy as np

from gridlens._arrays import Complexes, Flags, Floats, Ints, concatenated, matches, spread
from gridlens._network import elements as el
from gridlens._network.blocks import InjectionBlock
from gridlens._network.model import Model
from gridlens._network.phases import GROUND, NEUTRAL
from gridlens._network.stamps import Bases, flatten, require_of_elements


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
    backups: Ints  # the load phases that can stand in for a source, the largest first
    backup_voltage: Floats  # of each of those

    @property
    def is_source(self) -> Flags:
        return np.asarray(self.source_voltage != 0)

    def supply_voltage(self, phases: Ints) -> Complexes:
        """What these phases of sources or backup slacks hold."""
        voltage = self.source_voltage[phases]
        if len(self.backups):
            asker, backup = matches(self.backups, phases)
            voltage[asker] = self.backup_voltage[backup]
        return voltage


@dataclass(frozen=True)
class _Given:
    """By load phase, in engineering units."""

    element: Ints
    bus: Ints
    conductors: Ints
    in_service: Flags
    kva: Complexes
    kv: Floats  # NaN for what the bus's base gives
    law: Ints
    source_voltage: Complexes


class _Gatherer:
    """Numbers the distinct voltage laws as it meets them."""

    def __init__(self) -> None:
        self.laws = {el.VoltageLaw(): 0}

    def _numbers(self, laws: Sequence[el.VoltageLaw]) -> Ints:
        known = self.laws
        distinct = {id(law): law for law in laws}  # many records share one, and it hashes slowly
        number = {key: known.setdefault(law, len(known)) for key, law in distinct.items()}
        return np.array([number[id(law)] for law in laws], dtype=np.int64)

    def of_records(self, injections: Sequence[el.Injection], bases: Bases) -> _Given:
        owner, _ = spread([len(injection.legs) for injection in injections])
        pairs = chain.from_iterable(injection.legs for injection in injections)
        return _Given(
            element=bases.elements(injections)[owner],
            bus=bases.buses(injection.bus for injection in injections)[owner],
            conductors=flatten(pairs, np.int64).reshape(-1, 2),
            in_service=np.array([each.in_service for each in injections], dtype=bool)[owner],
            kva=flatten((injection.kva for injection in injections), complex),
            kv=np.array([injection.kv or np.nan for injection in injections], dtype=float)[owner],
            law=self._numbers([injection.law for injection in injections])[owner],
            source_voltage=np.zeros(len(owner), complex),
        )

    def of_block(self, block: InjectionBlock, first: int) -> _Given:
        legs = len(block.legs)
        return _Given(
            element=np.repeat(np.arange(first, first + len(block)), legs),
            bus=np.repeat(block.bus, legs),
            conductors=np.tile(block.legs, (len(block), 1)),
            in_service=np.repeat(block.in_service, legs),
            kva=block.kva.ravel(),
            kv=np.full(block.kva.size, np.nan),
            law=np.repeat(self._numbers(block.laws)[block.law], legs),
            source_voltage=np.zeros(block.kva.size, complex),
        )


def _of_sources(sources: Sequence[el.Source], bases: Bases) -> _Given:
    owner, _ = spread([len(source.nodes) for source in sources])
    nodes = flatten((source.nodes for source in sources), np.int64)
    angle = np.deg2rad(flatten((source.va_deg for source in sources), float))
    return _Given(
        element=bases.elements(sources)[owner],
        bus=bases.buses(source.bus for source in sources)[owner],
        conductors=np.column_stack([nodes, np.full_like(nodes, GROUND)]),
        in_service=np.array([source.in_service for source in sources], dtype=bool)[owner],
        kva=np.zeros(len(owner), complex),
        kv=np.full(len(owner), np.nan),
        law=np.zeros_like(owner),
        source_voltage=flatten((source.vm_pu for source in sources), float) * np.exp(1j * angle),
    )


def compile_load_phases(model: Model, bases: Bases) -> LoadPhases:
    gatherer = _Gatherer()
    parts = bases.columns_of(el.Injection, gatherer.of_records, gatherer.of_block)
    given = concatenated([*parts, _of_sources(model.all_of(el.Source), bases)])
    finite = np.isfinite(given.kva) & np.isfinite(given.source_voltage)
    require_of_elements(finite, given.element, model, "a rating is not finite")

    largest = np.finfo(float).max
    rows = [[largest if x is None else x for x in astuple(each)] for each in gatherer.laws]
    laws = np.array(rows, dtype=float).reshape(-1, len(fields(el.VoltageLaw)))
    finite = np.isfinite(laws).all(axis=1)[given.law]
    require_of_elements(finite, given.element, model, "its load model is not finite")
    on_phase = (given.conductors != GROUND) & (given.conductors != NEUTRAL)
    nominal = np.where(on_phase[:, 0] & on_phase[:, 1], 3**0.5, 1.0)
    listed = model.elements.all_of(el.Injection, in_blocks=False)
    backups = [each for each in listed if each.backup_slack and each.in_service]
    backups.sort(key=lambda each: each.kva[0].real)
    return LoadPhases(
        element=given.element,
        bus=given.bus,
        conductors=given.conductors,
        in_service=given.in_service,
        power=given.kva / bases.kva,
        nominal_voltage=nominal,
        rated_voltage=np.where(np.isnan(given.kv), nominal, given.kv / bases.kv[given.bus]),
        law=given.law,
        laws=laws,
        source_voltage=given.source_voltage,
        backups=matches(given.element, bases.elements(backups))[1]
        if backups
        else np.empty(0, np.int64),
        backup_voltage=np.array([each.vm_set_pu or 1.0 for each in backups]),
    )
