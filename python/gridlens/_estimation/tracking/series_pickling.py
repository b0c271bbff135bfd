"""The format of a pickled series. `_old_pickles` reads those of release 0.1."""
# ruff: noqa: SLF001 (the state of a KeptFits is this module's subject)

from collections.abc import Iterator, Sequence
from dataclasses import asdict

import numpy as np

from gridlens._arrays import Complexes
from gridlens._engine.devices import pack_devices, unpack_devices
from gridlens._engine.options import Options
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.pickling import pack_options, unpack_options
from gridlens._estimation.positions import Positions
from gridlens._estimation.result_pickling.estimate import (
    agree,
    pack_snapshot,
    unpack_snapshot,
    unpack_turns,
)
from gridlens._estimation.stored.circuit import network_text, read_circuit
from gridlens._estimation.tracking import kept
from gridlens._estimation.tracking.series import History, Series, history_of
from gridlens._estimation.units.search import Cause
from gridlens._io.tables.pickling import pack_frame, pack_index, unpack_frame, unpack_index
from gridlens._measurements.pickling import pack_table, unpack_table
from gridlens._network.breakers import Contact
from gridlens._pickles import Format, State, array, checked, places, reading, register

VERSION = 1
_ARRAYS = "converged", "voltage", "node_powers", "load_powers", "live", "figures", "problems"


def _pack(series: Series) -> State:
    history = history_of(series)
    return {
        "network": network_text(history.circuit),
        "times": pack_index(history.times),
        **{name: getattr(history, name) for name in _ARRAYS},
        "meters": pack_frame(history.misfits.meters),
        "misfits": history.misfits.sigmas,
        "devices": pack_devices(history.devices),
        "positions": [found and found.packed() for found in history.positions],
        "cause": history.cause and asdict(history.cause),
        "fits": history.fits and _pack_fits(history.fits),
        # One that came from release 0.1 may have this table in place of its fits.
        "limits": None if history.fits else pack_frame(series.limits),
    }


def _unpack(state: State) -> State:
    circuit = read_circuit(checked(state["network"], str))
    devices = unpack_devices(state["devices"])
    history = History(circuit, unpack_index(state["times"]), devices)
    for name in _ARRAYS:
        blank = getattr(history, name)
        setattr(history, name, array(state[name], blank.dtype, *blank.shape))
    count, misfits = len(history.times), history.misfits
    misfits.meters = unpack_frame(state["meters"])
    misfits.sigmas = array(state["misfits"], np.float32, count, len(misfits.meters))
    for at, found in zip(range(count), state["positions"], strict=True):
        history.positions[at] = found and Positions.unpacked(devices, found)
    history.cause = state["cause"] and Cause(**state["cause"])
    history.fits = state["fits"] and _LoadedFits(history, state["fits"])
    limits = {} if history.fits else {"limits": unpack_frame(state["limits"])}
    return vars(Series(history)) | limits


def _pack_fits(fits: kept.KeptFits) -> State:
    return {
        "meters": pack_table(fits.meters),
        "options": pack_options(vars(fits._options)),
        "source_priors": fits._source_priors,
        "table": pack_table(fits._table),
        "meter": fits._meter,
        "held": fits._held,
        "snapshots": {at: pack_snapshot(snapshot) for at, snapshot in fits.snapshots.items()},
        "solved": {
            at: {
                "prior": pack_snapshot(solved.prior),
                "contact": solved.contact,
                "rest_of_state": solved.rest_of_state,
                "ammeter_turns": solved.ammeter_turns,
                "has_reference": solved.has_reference,
            }
            for at, solved in fits._solved.items()
        },
        "limit_names": None if fits._limit_names is None else pack_frame(fits._limit_names),
        "pressed": fits._pressed,
    }


class _LoadedFits(kept.KeptFits):
    def __init__(self, history: History, state: State) -> None:
        """With no analysis of the network."""
        self._load_powers = history.load_powers
        self._circuit, self.meters = history.circuit, unpack_table(state["meters"])
        self._options, count = Options(**unpack_options(state["options"])), len(self.meters)
        self._source_priors = bool(state.get("source_priors"))
        self._table = kept._compact(unpack_table(state["table"]))
        self._meter = kept._narrow(places(state["meter"], count, len(self._table)))
        self._held = places(state["held"], count)
        self.snapshots = {at: unpack_snapshot(x, count) for at, x in state["snapshots"].items()}
        places(np.fromiter(self.snapshots, np.int64), len(history.times))
        self._solved = {
            at: kept._Solved(
                solved["prior"] and unpack_snapshot(solved["prior"], count),
                places(solved["contact"], len(Contact)),
                array(solved["rest_of_state"], complex, None),
                unpack_turns(solved["ammeter_turns"], count),
                bool(solved["has_reference"]),
            )
            for at, solved in state["solved"].items()
        }
        self._limit_names = state["limit_names"] and unpack_frame(state["limit_names"])
        self._pressed = checked(state["pressed"], list)

    def restored(
        self, voltage: Complexes, positions: Sequence[Positions | None]
    ) -> Iterator[tuple[int, EstimateFit]]:
        """`rest_of_state` is in the core's own order, so the powers that it gives are checked."""
        with reading("series"):
            for at, fit in super().restored(voltage, positions):
                powers = self._load_powers[at]
                if not agree(fit.flows.load_powers()[: len(powers)], powers):
                    raise ValueError("its states do not give its powers; track its readings again")
                yield at, fit


register(Series, Format("series", VERSION, _pack, _unpack, was_unversioned=True))
