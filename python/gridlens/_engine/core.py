"""The core's classes that code above the engine may hold. Only the engine makes them."""

from gridlens._core import (
    Criticality,
    Linearized,
    ModelSensitivity,
    Solution,
    SolverSettings,
    Start,
    Status,
)

__all__ = [
    "Criticality",
    "Linearized",
    "ModelSensitivity",
    "Solution",
    "SolverSettings",
    "Start",
    "Status",
]
