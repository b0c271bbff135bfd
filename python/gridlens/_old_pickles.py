"""Loads the pickles of release 0.1.0, which name private modules that no longer exist.

`install` puts a stand-in for each of them in `sys.modules`, where the unpickler finds it. Most of
the old classes load as plain records, and the public object is then rebuilt from its source data.
Every `import gridlens` runs this module, so it imports the rest of the package only on demand.
"""

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

_REMOVED_MODULES = (
    "_network.legs",
    "_problem",
    "_problem.devices",
    "_problem.limits",
    "_problem.positions",
    "_problem.unknowns",
    "_subsystems",
    "_subsystems.cutting",
    "_subsystems.estimator",
    "_subsystems.joining",
    "_subsystems.tree",
    "_tracking",
    "_tracking.misfits",
    "_tracking.series",
)
_RECORDS = "Cutting Device Legs Misfits Positions Seam Subsystem Tree Unknowns"


class _OldSeries:
    """Becomes a Series when it is given its state."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        from gridlens._api import Series  # the API also registers its notebook display
        from gridlens._engine.devices import Device
        from gridlens._estimation.positions import Positions
        from gridlens._estimation.tracking.series import History

        listed = state["_unknowns"].devices if state["_unknowns"] else []
        devices = [Device(**vars(device)) for device in listed]
        history = History(state["_circuit"], state["_times"], devices)
        history.voltage, history.converged = state["voltage"], state["converged"]
        history.node_powers, history.load_powers = state["_node_powers"], state["_leg_powers"]
        history.live, history.figures = state["_live"], state["_figures"]
        history.problems = state["_problems"]
        history.misfits.meters = state["_misfits"].meters
        history.misfits.sigmas = state["_misfits"].sigmas
        for at, record in enumerate(state["_positions"]):
            if record is not None:
                old = vars(record)
                positions = Positions(devices, old["levels"], old["_reported"])
                history.positions[at] = positions
                found = ("continuous", "sigma", "confidence", "determined")
                positions.record(slice(None), old["levels"], **{k: old[f"_{k}"] for k in found})
        tables = {name: value for name, value in state.items() if not name.startswith("_")}
        _become(self, Series(history))
        vars(self).update(tables)


class _OldSubsystemEstimator:
    """Becomes a SubsystemEstimator when it is given its state."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        from gridlens._api import SubsystemEstimator
        from gridlens._network.network import network_of

        circuit, cuts = state["_given"], state["_cuts"]
        rebuilt = SubsystemEstimator(
            network_of(circuit.model),
            state["_table"].frame,
            None if cuts is None else circuit.bus_names[cuts],
            threads=state["_threads"],
            **state["_options"],
        )
        _become(self, rebuilt)


def _become(loaded: object, rebuilt: object) -> None:
    """The unpickler has already handed out `loaded`, so it changes in place."""
    loaded.__class__ = type(rebuilt)
    vars(loaded).update(vars(rebuilt))


def _old_class(name: str) -> type:
    if name == "Barrier":
        from gridlens._engine.options import Barrier

        return Barrier
    if name in _RECORDS.split():
        return SimpleNamespace
    if name in ("Series", "SubsystemEstimator"):
        return _OldSeries if name == "Series" else _OldSubsystemEstimator
    raise AttributeError(name)


def install() -> None:
    for name in _REMOVED_MODULES:
        module = sys.modules[f"gridlens.{name}"] = ModuleType(f"gridlens.{name}")
        vars(module)["__getattr__"] = _old_class
