"""The monitor's configuration file, as docs/guides/monitor.md describes it."""

import tomllib
from collections import Counter, defaultdict
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, ValidationInfo, field_validator, model_validator

from gridlens import cases
from gridlens._errors import InputError
from gridlens._io.networks import read_network
from gridlens._io.text import read_bytes
from gridlens._live.inputs.phasor_labels import channel_of
from gridlens._live.services import (
    BrokerSettings,
    DatabaseSettings,
    File,
    Name,
    RetentionSettings,
    Section,
    WebSettings,
    Word,
)
from gridlens._network.network import Network

VERSION = 1

Seconds = Annotated[float, Field(ge=0, le=7 * 86400)]

_MOST_BYTES = 16 << 20  # about 100,000 meters
_MOST_PROBLEMS = 10
_SECRET_KEYS = ("password", "token")


class MeterSettings(Section):
    name: Name
    type: Literal["pmu", "smart", "switch", "tap"] = "smart"
    element: Name
    terminal: int | None = Field(default=None, ge=1, le=99)
    # From the meter's name for a channel to ours.
    channels: dict[Name, Name] | None = Field(default=None, min_length=1)
    voltage_ratio: float = Field(default=1, ge=1e-6, le=1e6)
    current_ratio: float = Field(default=1, ge=-1e6, le=1e6)
    accuracy_percent: float | None = Field(default=None, ge=1e-4, le=100)
    voltage_accuracy_percent: float | None = Field(default=None, ge=1e-4, le=100)
    fill_s: Seconds | None = None
    silent_s: Seconds | None = None

    @field_validator("channels", mode="before")
    @classmethod
    def _list_keeps_names(cls, given: object) -> object:
        if isinstance(given, list) and all(isinstance(name, str) for name in given):
            return {name: name for name in given}
        return given

    @field_validator("current_ratio")
    @classmethod
    def _not_zero(cls, ratio: float) -> float:
        if abs(ratio) < 1e-6:
            raise ValueError("a ratio cannot be zero")
        return ratio


class FeederSettings(Section):
    name: Word
    network: File
    calibration: File | None = None
    window_s: float = Field(default=1, ge=0.01, le=86400)
    lateness_s: Seconds = 2
    reestimate_s: Seconds = 86400
    fill_s: Seconds | None = None
    silent_s: Seconds | None = None
    low_pu: float = Field(default=0.95, ge=0)
    high_pu: float = 1.05
    max_loading_percent: float = Field(default=100, gt=0)
    alarm_windows: int = Field(default=3, ge=1, le=10_000)
    rule: Literal["scaled", "previous"] = "scaled"
    spread: float = Field(default=0.3, gt=0, le=10)
    forecasts: File | None = None
    meters: list[MeterSettings] = Field(min_length=1)

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.low_pu >= self.high_pu:
            raise ValueError("low_pu must be below high_pu")
        return self

    @field_validator("meters")
    @classmethod
    def _channels_once(cls, meters: list[MeterSettings]) -> list[MeterSettings]:
        """A meter that reads several elements has a table for each."""
        tables = Counter(meter.name for meter in meters)
        uses = Counter((meter.name, name) for meter in meters for name in meter.channels or ())
        for meter in meters:
            shared = not meter.channels or max(uses[meter.name, one] for one in meter.channels) > 1
            if tables[meter.name] > 1 and shared:
                raise ValueError(f"'{meter.name}' is listed again, so give each its own channels")
        return meters

    @cached_property
    def setters(self) -> set[str]:
        """The names of the switches' and taps' meters."""
        return {meter.name for meter in self.meters if meter.type in ("switch", "tap")}

    @cached_property
    def _tables(self) -> dict[str, list[MeterSettings]]:
        tables = defaultdict(list)
        for meter in self.meters:
            tables[meter.name].append(meter)
        return tables

    def meanings(self, meter: str, channel: str) -> list[tuple[MeterSettings, str]]:
        """The meter's tables that use one of its channels, and our name for it in each.

        A phasor may also be listed by its label, such as VALPM for the channel v_a.
        """
        listed = [(one, one.channels or {channel: channel}) for one in self._tables.get(meter, ())]
        if named := [(one, names[channel]) for one, names in listed if channel in names]:
            return named
        labelled = [
            (one, meaning)
            for one, names in listed
            for label, meaning in names.items()
            if channel_of(label) == channel
        ]
        return labelled if len(labelled) == 1 else []

    def open_network(self) -> Network:
        name = self.network.name.lower()
        return cases.load(name) if name in cases.names() else read_network(self.network)

    def fill_s_of(self, meter: MeterSettings) -> float:
        return _first(meter.fill_s, self.fill_s, otherwise=3 * self.window_s)

    def silent_s_of(self, meter: MeterSettings) -> float:
        """The silence that raises an alarm. Zero is never, as for a switch that reports changes."""
        if meter.type in ("switch", "tap"):
            return meter.silent_s or 0
        usual = max(10, 2 * self.fill_s_of(meter), 2 * self.window_s)
        return _first(meter.silent_s, self.silent_s, otherwise=usual)


def _first(*given: float | None, otherwise: float) -> float:
    return next((number for number in given if number is not None), otherwise)


class Config(Section):
    version: int
    broker: BrokerSettings = Field(default_factory=BrokerSettings)
    database: DatabaseSettings = Field(default={}, validate_default=True)
    retention: RetentionSettings = Field(default_factory=RetentionSettings)
    web: WebSettings = Field(default_factory=WebSettings)
    inputs: list[dict[str, Any]] = Field(default_factory=list)
    feeders: list[FeederSettings] = Field(min_length=1)

    @field_validator("feeders")
    @classmethod
    def _distinct(cls, feeders: list[FeederSettings]) -> list[FeederSettings]:
        name, count = Counter(feeder.name for feeder in feeders).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{count} are named '{name}'")
        return feeders

    @field_validator("feeders")
    @classmethod
    def _within_retention(
        cls, feeders: list[FeederSettings], info: ValidationInfo
    ) -> list[FeederSettings]:
        retention = info.data.get("retention", RetentionSettings())
        days = min(retention.readings_days, retention.estimates_days)
        for feeder in feeders:
            if feeder.reestimate_s > days * 86400:
                raise ValueError(f"the reestimate_s of '{feeder.name}' is beyond the retention")
        return feeders

    def with_calibration(self, folder: Path) -> Self:
        if len(self.feeders) > 1:
            raise InputError(
                f"a calibration is of one feeder, and there are {len(self.feeders)}: "
                "give each its own, as the key 'calibration'"
            )
        feeder = self.feeders[0].model_copy(update={"calibration": folder})
        return self.model_copy(update={"feeders": [feeder]})


def read_config(path: Path) -> Config:
    data = read_bytes(path, _MOST_BYTES)
    try:
        document = tomllib.loads(data.decode("utf-8-sig"))
    except UnicodeDecodeError:
        raise InputError("a TOML file must be saved as UTF-8", file=path) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid TOML: {error}", file=path) from None
    return make_config(document, path)


def make_config(document: dict[str, Any], path: Path) -> Config:
    """Validates a document. The files that it names are relative to the folder of `path`."""
    version = document.get("version")
    if version is None:
        raise InputError(f"it must begin with: version = {VERSION}", file=path)
    if version != VERSION:
        raise InputError(f"this gridlens reads version {VERSION}, not {version!r}", file=path)
    try:
        return Config.model_validate(document, context={"folder": path.parent})
    except ValidationError as error:
        problems = [_describe(one["loc"], one["type"], one["msg"]) for one in error.errors()]
        if len(problems) > _MOST_PROBLEMS:
            problems[_MOST_PROBLEMS:] = [f"and {len(problems) - _MOST_PROBLEMS} more"]
        raise InputError("\n  ".join(problems), file=path) from None


def _describe(place: tuple[int | str, ...], kind: str, text: str) -> str:
    """Words a validation error without its value, which may be a secret in the wrong place."""
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place)
    if kind == "extra_forbidden":
        secret = place[-1] in _SECRET_KEYS
        text = "secrets come from the environment" if secret else "there is no such key"
    elif kind == "string_pattern_mismatch":
        word = "A-Za-z" in text
        text = "use up to 64 letters, digits, _ and -" if word else "it holds a control character"
    elif kind in ("model_type", "path_type"):
        text = "it must be a table" if kind == "model_type" else "it must be text"
    text = text.removeprefix("Value error, ").replace("Field required", "it is missing")
    return f"{key[1:]}: {text.replace('Input should', 'it should')}"
