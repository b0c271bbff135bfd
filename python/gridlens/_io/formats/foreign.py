"""Data from pandapower or power-grid-model, told apart by its content."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from gridlens._errors import InputError, placed_in
from gridlens._io.formats import native_json
from gridlens._io.formats.pandapower import measurements, workbook
from gridlens._io.formats.pandapower.net import Net, is_pandapower
from gridlens._io.formats.pandapower.reading import read_model
from gridlens._io.formats.power_grid_model.dataset import Dataset, is_power_grid_model
from gridlens._io.formats.power_grid_model.network import model_of
from gridlens._io.formats.power_grid_model.sensors import sensor_table
from gridlens._io.json_text import read_json
from gridlens._network.model import Model

_DEFAULT_HZ = 50.0  # power-grid-model's default


def network_model(
    source: Any, balanced: bool | None, frequency_hz: float | None
) -> tuple[Model, Sequence[str]]:
    """The model, and remarks on what it leaves out."""
    if balanced not in (None, True, False):
        raise InputError(f"balanced must be True, False or None, not {balanced!r}")
    if is_pandapower(source):
        refuse_options(None, frequency_hz)
        return read_model(Net(source), None if balanced is None else bool(balanced))
    if not is_power_grid_model(source):
        raise InputError(
            f'this is not a gridlens network, which has "format": "{native_json.FORMAT}", '
            "nor one of pandapower or power-grid-model"
        )
    hertz = _DEFAULT_HZ if frequency_hz is None else frequency_hz
    if not (isinstance(hertz, int | float) and 0 < hertz < math.inf):
        raise InputError(f"frequency_hz must be a positive number, not {hertz!r}")
    data = Dataset(source)
    balanced = data.looks_balanced if balanced is None else bool(balanced)
    return model_of(data, balanced, float(hertz)), ()


def refuse_options(balanced: bool | None, frequency_hz: float | None) -> None:
    if frequency_hz is not None:
        raise InputError("frequency_hz is only for power-grid-model's data")
    if balanced is not None:
        raise InputError("balanced is only for power-grid-model's data and pandapower's")


def holds_sensors(source: object) -> bool:
    """Whether `source` is data, or names a file, that `measurement_table` should read."""
    if isinstance(source, str | os.PathLike):
        suffix = Path(source).suffix.lower()
        return suffix == ".json" or (suffix == ".xlsx" and workbook.is_workbook(source))
    return is_pandapower(source) or is_power_grid_model(source)


def measurement_table(source: Any, balanced: bool | None = None) -> pd.DataFrame:
    """The sensors in such data or in its file, for a network that is `balanced` or not."""
    if isinstance(source, Mapping):
        return _sensors(source, balanced)
    with placed_in(source):
        read = workbook.read_workbook if Path(source).suffix.lower() == ".xlsx" else read_json
        return _sensors(read(Path(source)), balanced)


def _sensors(source: Any, balanced: bool | None) -> pd.DataFrame:
    if is_pandapower(source):
        return measurements.readings_for(Net(source), balanced is not False)
    if not is_power_grid_model(source):
        raise InputError("JSON holds measurements only as pandapower or power-grid-model writes it")
    data = Dataset(source)
    return sensor_table(data, data.looks_balanced if balanced is None else balanced)
