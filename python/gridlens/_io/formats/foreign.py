"""Data from pandapower or power-grid-model, told apart by its content."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from gridlens._errors import InputError
from gridlens._io.formats import native_json
from gridlens._io.formats.pandapower import measurements
from gridlens._io.formats.pandapower.net import Net, is_pandapower
from gridlens._io.formats.pandapower.network import balanced_model
from gridlens._io.formats.power_grid_model.dataset import Dataset, is_power_grid_model
from gridlens._io.formats.power_grid_model.network import model_of
from gridlens._io.formats.power_grid_model.sensors import sensor_table
from gridlens._io.json_text import read_json
from gridlens._network.model import Model

_DEFAULT_HZ = 50.0  # power-grid-model's default


def network_model(source: Any, balanced: bool | None, frequency_hz: float | None) -> Model:
    if is_pandapower(source):
        refuse_options(balanced, frequency_hz)
        return balanced_model(Net(source))
    if not is_power_grid_model(source):
        raise InputError(
            f'this is not a gridlens network, which has "format": "{native_json.FORMAT}", '
            "nor one of pandapower or power-grid-model"
        )
    hertz = _DEFAULT_HZ if frequency_hz is None else frequency_hz
    if not (isinstance(hertz, int | float) and 0 < hertz < math.inf):
        raise InputError(f"frequency_hz must be a positive number, not {hertz!r}")
    if balanced not in (None, True, False):
        raise InputError(f"balanced must be True, False or None, not {balanced!r}")
    data = Dataset(source)
    return model_of(data, data.looks_balanced if balanced is None else bool(balanced), float(hertz))


def refuse_options(balanced: bool | None, frequency_hz: float | None) -> None:
    if balanced is not None or frequency_hz is not None:
        raise InputError("balanced and frequency_hz are only for power-grid-model's data")


def holds_sensors(source: object) -> bool:
    """Whether `source` is data, or names a JSON file, that `measurement_table` should read."""
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() == ".json"
    return is_pandapower(source) or is_power_grid_model(source)


def measurement_table(source: Any, balanced: bool | None = None) -> pd.DataFrame:
    """The sensors in such data or in its JSON file, for a network that is `balanced` or not."""
    if isinstance(source, Mapping):
        return _sensors(source, balanced)
    try:
        return _sensors(read_json(Path(source)), balanced)
    except InputError as error:
        raise InputError(error.problem, file=source, row=error.row) from None


def _sensors(source: Any, balanced: bool | None) -> pd.DataFrame:
    if is_pandapower(source):
        return measurements.measurement_table(Net(source))
    if not is_power_grid_model(source):
        raise InputError("JSON holds measurements only as pandapower or power-grid-model writes it")
    data = Dataset(source)
    return sensor_table(data, data.looks_balanced if balanced is None else balanced)
