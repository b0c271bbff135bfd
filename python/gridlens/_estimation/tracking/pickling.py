"""The format of a pickled tracker: its arguments, the meters it has met, and what it remembers.

The core's warm start is not stored, so a loaded tracker's first update starts flat.
"""
# ruff: noqa: SLF001 (the state of a SequentialEstimator is this module's subject)

from copy import deepcopy
from dataclasses import fields
from typing import Any, cast

import numpy as np

from gridlens._engine.options import EstimatorOptions
from gridlens._engine.tracking import FilterState
from gridlens._estimation.pickling import pack_options, unpack_options
from gridlens._estimation.stored.circuit import network_text, read_circuit
from gridlens._estimation.tracking.forecasts import Forecasts
from gridlens._estimation.tracking.sequential import SequentialEstimator
from gridlens._estimation.unmetered.memory import Memory
from gridlens._measurements.pickling import pack_table, unpack_table
from gridlens._pickles import Format, State, array, checked
from gridlens._shells import unwrap

VERSION = 1


def pack_tracker(tracker: SequentialEstimator) -> State:
    forecasts, meters = tracker.forecasts, tracker._meters.table
    return {
        "network": network_text(tracker.circuit),
        "rule": tracker._rule,
        "spread": tracker._spread,
        "forecasts": None if forecasts is None else pack_table(forecasts._table),
        "options": pack_options(tracker._options),
        "meters": None if meters is None else pack_table(meters),
        "memory": dict(vars(tracker.memory)),
        "filter_state": tracker.filter_state and dict(vars(tracker.filter_state)),
        "last_settings": tracker.last_settings,
        "levels": tracker._levels,
        "times": np.array([tracker.time, tracker.sound_time, *tracker.intervals]),
        "units_shown": bool(tracker.units_shown),
    }


def unpack_tracker(state: State) -> SequentialEstimator:
    circuit = read_circuit(checked(state["network"], str))
    options = cast(EstimatorOptions, unpack_options(state["options"]))
    rule, spread, filtered = state["rule"], state["spread"], state.get("filter_state")
    tracker = SequentialEstimator(circuit, rule, spread, None, options, aided=filtered is not None)
    if state["meters"] is not None:
        meters = unpack_table(state["meters"])
        tracker.admit(meters, np.zeros(len(meters), dtype=np.int64))
    if state["forecasts"] is not None:  # after the meters, which have no times to check
        tracker.forecasts = Forecasts(unpack_table(state["forecasts"]), circuit)
    shape = 2, tracker.injections.count
    tracker.memory = Memory(
        *(array(state["memory"][field.name], float, *shape) for field in fields(Memory))
    )
    if filtered is not None:
        blank = vars(tracker.filter_state).items()
        tracker.filter_state = FilterState(
            *(array(filtered[name], float, *numbers.shape) for name, numbers in blank)
        )
    tracker.last_settings = array(state["last_settings"], float, len(tracker.last_settings))
    if state["levels"] is not None:
        devices = tracker.fitter.parameters.devices if tracker.fitter.parameters else []
        tracker._levels = array(state["levels"], float, len(devices))
    tracker.time, tracker.sound_time, *intervals = array(state["times"], float, None).tolist()
    tracker.intervals.extend(intervals)
    tracker.units_shown = checked(state["units_shown"], bool)
    return tracker


def copied(tracker: SequentialEstimator) -> SequentialEstimator:
    """It shares the analysis and what never changes, and has its own memory and warm start."""
    unchanging = tracker.forecasts, tracker.injections, tracker._meters, tracker._options
    memo: dict[int, Any] = {id(item): item for item in unchanging}
    memo[id(tracker._settled)] = None  # only `track` goes on from it
    if len(tracker._meters):
        memo[id(tracker._ratings)] = deepcopy(tracker.fitter, memo).ratings
    return deepcopy(tracker, memo)


FORMAT = Format(
    "tracker",
    VERSION,
    pack=lambda shell: pack_tracker(unwrap(shell)),
    unpack=lambda state: {"_inner": unpack_tracker(state)},
)
