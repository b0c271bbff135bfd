"""Price lists: what each device costs."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib.resources import files
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from gridlens._analysis.placement.devices import FREE
from gridlens._arrays import Floats
from gridlens._errors import InputError, shortlist
from gridlens._io.json_text import Ambiguous, read_json
from gridlens._io.problems import quoted

_FORMAT, _VERSION = "gridlens-prices", 1
_KEYS = ("format", "version", "currency", "note", "devices")
_HIGHEST_PRICE = 1e15  # beyond this a sum has lost its cents


@dataclass(frozen=True)
class PriceList:
    currency: str
    by_device: dict[str, float]
    file: str | None = None

    def of(self, devices: Iterable[str]) -> Floats:
        known, wanted = dict.fromkeys(FREE, 0.0) | self.by_device, list(devices)
        if unpriced := sorted(set(wanted) - known.keys()):
            listed = shortlist(self.by_device) or "nothing"
            problem = f"the price list has no price for {shortlist(unpriced)}; it prices {listed}"
            raise InputError(problem, file=self.file)
        return np.array([known[device] for device in wanted], dtype=float)

    def show(self, amount: float) -> str:
        return f"{self.currency} {amount:,.2f}".lstrip()


Prices = Mapping[str, float | Mapping[str, float]] | str | os.PathLike[str] | None


def example_text() -> str:
    return files("gridlens._analysis.placement").joinpath("example_prices.json").read_text("utf-8")


def load_prices(source: Prices | PriceList) -> PriceList:
    """Read a file, or a mapping like its `devices`. None is the example."""
    if isinstance(source, PriceList):
        return source
    if source is None:
        return _parse(json.loads(example_text()), None)
    if isinstance(source, Mapping):
        return PriceList("", _totals(source))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"prices are a dict or a JSON file's path, not {type(source).__name__}")
    try:
        return _parse(read_json(Path(source)), os.fspath(source))
    except InputError as error:
        raise InputError(error.problem, file=source) from None


def _parse(document: Any, file: str | None) -> PriceList:
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError(f'this is not a price list, which has "format": "{_FORMAT}"')
    version = document.get("version")
    if isinstance(version, bool) or version != _VERSION:
        raise InputError(f"its version is {quoted(version)}, and this gridlens reads {_VERSION}")
    _require_object(document, "the price list")
    if unknown := [quoted(key) for key in document if key not in _KEYS]:
        raise InputError(f"unknown key {shortlist(unknown)}; the keys are {', '.join(_KEYS)}")
    currency = document.get("currency", "")
    if not isinstance(currency, str):
        raise InputError(f'"currency" is text, such as "EUR", not {quoted(currency)}')
    return PriceList(currency.strip(), _totals(document.get("devices")), file)


def _require_object(value: object, what: str) -> None:
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must map names to prices")
    if isinstance(value, Ambiguous):
        raise InputError(f"{what} has {quoted(value.repeated)} twice")


def _totals(devices: Any) -> dict[str, float]:
    _require_object(devices, '"devices"')
    totals: dict[str, float] = {}
    for name, entry in devices.items():
        device, place = str(name).strip().lower(), f"device {quoted(name)}"
        if device in totals:
            raise InputError(f"{place} is listed twice")
        if isinstance(entry, Mapping) and entry:
            _require_object(entry, place)
            items = {f"{place}, item {quoted(item)}": price for item, price in entry.items()}
        else:
            items = {place: entry}
        totals[device] = math.fsum(require_money(*item) for item in items.items())
    return totals


def require_money(what: str, amount: Any) -> float:
    if isinstance(amount, bool) or not (
        isinstance(amount, Real) and not amount < 0 and amount < _HIGHEST_PRICE
    ):
        raise InputError(f"{what}: expected an amount from 0, such as 392.3, not {amount!r:.60}")
    return float(amount)
