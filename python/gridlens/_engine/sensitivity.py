"""How an estimate depends on ratios and impedances that it takes as given."""

from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Flags, Ints
from gridlens._core import PARAMETER_TYPES, Linearized, ModelSensitivity
from gridlens._engine.parameters import ratio_effects
from gridlens._network import elements as el
from gridlens._network.circuit import Circuit

_IMPEDANCE, _SHUNT = map(PARAMETER_TYPES.index, ("series_impedance", "shunt_admittance"))


@dataclass(frozen=True)
class ParameterSet:
    parameter_count: int
    parameter_effects: Ints


def lines_and_transformers(circuit: Circuit) -> tuple[Ints, Ints]:
    """The numbers of the lines that are no switches, and of the transformers.

    A per-unit branch is a transformer if it has a ratio or a shift, or joins two base voltages.
    """
    model, bases = circuit.model, circuit.bases
    branches = model.all_of(el.PiBranch)
    near, far = bases.buses(b.from_bus for b in branches), bases.buses(b.to_bus for b in branches)
    transforms: Flags = np.array([b.ratio != 1 or b.shift_deg != 0 for b in branches], dtype=bool)
    transforms |= bases.kv[near] != bases.kv[far]
    per_unit = bases.elements(branches)
    lines = bases.elements(line for line in model.all_of(el.Line) if not line.switch)
    transformers = bases.elements(model.all_of(el.Transformer))
    return np.append(lines, per_unit[~transforms]), np.append(transformers, per_unit[transforms])


def sensitivity_to(
    model: Linearized,
    circuit: Circuit,
    impedances: Ints,
    ratios: Ints | None = None,
    windings: Ints | None = None,
    *,
    charging: bool = False,
) -> ModelSensitivity:
    """To the parameters of `parameter_set`. It holds for as long as `model` does."""
    return ModelSensitivity(
        model, parameter_set(circuit, impedances, ratios, windings, charging=charging)
    )


def parameter_set(
    circuit: Circuit,
    impedances: Ints,
    ratios: Ints | None = None,
    windings: Ints | None = None,
    *,
    charging: bool = False,
) -> ParameterSet:
    """The relative changes of some series impedances, and then of some windings' turns.

    `impedances` and `ratios` are elements, and `windings` defaults to the first of each. With
    `charging`, a shunt admittance changes with its impedance, as both do with a line's length.
    """
    stamps, count = circuit.stamps, len(impedances)
    parameter = np.full(len(circuit.model.elements), -1)
    parameter[impedances] = np.arange(count)
    branches, entries = np.unique(stamps.entry_branch, return_index=True)
    scaled = [(_IMPEDANCE, branches, stamps.entry_terminal[entries])]
    scaled += [(_SHUNT, np.arange(len(stamps.shunt_row)), stamps.shunt_row)] if charging else []
    owner = parameter[stamps.terminal_element]
    columns = (np.broadcast_arrays(owner[at], kind, items, 1) for kind, items, at in scaled)
    effects = np.vstack([np.column_stack(column) for column in columns])
    effects = effects[effects[:, 0] >= 0]
    if ratios is not None:
        turns = ratio_effects(
            circuit, ratios, np.ones_like(ratios) if windings is None else windings
        )
        turns[:, 0] += count
        effects, count = np.vstack([effects, turns]), count + len(ratios)
    return ParameterSet(count, effects)
