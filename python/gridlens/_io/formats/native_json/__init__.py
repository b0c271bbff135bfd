"""gridlens's own network file, described in docs/reference/network-files.md.

Its keys are the field names of the records. Renaming a field or changing a default changes
the format, and needs a new version in `versions.py` together with a conversion from the old one.
"""

import json
from dataclasses import dataclass
from typing import Any

from gridlens._errors import InputError
from gridlens._io.formats.native_json.record_codec import Mismatch, codec, expected, members
from gridlens._io.formats.versions import VERSION, lowest_version
from gridlens._network import elements as el
from gridlens._network.model import Model

FORMAT = "gridlens-network"
TYPES: dict[str, type] = {
    "line": el.Line,
    "pi_branch": el.PiBranch,
    "transformer": el.Transformer,
    "regulator": el.Regulator,
    "shunt": el.Shunt,
    "admittance": el.Admittance,
    "injection": el.Injection,
    "source": el.Source,
}
_TYPE_NAMES = {kind: name for name, kind in TYPES.items()}
_NO_PART_IN_ESTIMATES = {
    "line": ("cable_type", "opendss_length"),
    "injection": ("equal_q",),
    "source": ("shares_q", "q_min_kvar", "q_max_kvar"),
}
_dump = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode


@dataclass(frozen=True)
class _Document:
    format: str
    version: int
    name: str
    balanced: bool
    base_mva: float
    frequency_hz: float
    buses: list[Any]
    elements: list[Any]


def to_json(model: Model) -> str:
    document = _Document(
        FORMAT,
        lowest_version(model),
        model.name,
        model.balanced,
        model.base_mva,
        model.frequency_hz,
        [
            _encode(bus, f"bus {bus.name}") | model.label_field(f"bus.{bus.name}")
            for bus in model.buses.values()
        ],
        [_entry(element) | model.label_field(element.name) for element in model.elements.values()],
    )
    return _text(_encode(document, "network"))


def _entry(element: el.Element) -> dict[str, Any]:
    return {"type": _TYPE_NAMES[type(element)], **_encode(element, element.name)}


def changes_from(base: Model, model: Model) -> str:
    """The elements that were replaced in a copy of `base`, as JSON. Empty if none was."""
    if model is base:
        return ""
    pairs = zip(model.elements.values(), base.elements.values(), strict=True)
    changed = [_entry(new) for new, old in pairs if new is not old]
    return _dump(changed) if changed else ""


def with_changes(base: Model, changes: str) -> Model:
    """The model that `changes_from` was given."""
    model = base.copy()
    for number, entry in enumerate(json.loads(changes), 1):
        model.put(_decode(entry, "element", number)[0])
    return model


def as_version_1(text: str) -> str:
    """What `to_json` gave, less the keys that version 1 lacks and that affect no estimate."""
    document = json.loads(text) | {"version": 1}
    for element in document["elements"]:
        for key in _NO_PART_IN_ESTIMATES.get(element["type"], ()):
            element.pop(key, None)
    return _text(document)


def _text(document: dict[str, Any]) -> str:
    lines = [f'  "{key}": {_layout(value)}' for key, value in document.items()]
    # A bare U+FEFF in a name would be dropped on reading, as a byte-order mark.
    return "{\n" + ",\n".join(lines).replace("\ufeff", "\\ufeff") + "\n}\n"


def _encode(record: Any, subject: str) -> Any:
    try:
        return codec(record.__class__).encode(record)
    except Mismatch as mismatch:
        raise InputError(f"{subject}: {mismatch}") from None


def _layout(value: Any) -> str:
    if isinstance(value, list) and value:
        return "[\n    " + ",\n    ".join(map(_dump, value)) + "\n  ]"
    return _dump(value)


def is_native(document: Any) -> bool:
    return isinstance(document, dict) and document.get("format") == FORMAT


def from_json(parsed: dict[str, Any]) -> Model:
    # Check the version first, so that a newer file is reported as such and not for unknown keys.
    version = parsed.get("version")
    if type(version) in (int, float) and parsed["version"] > VERSION:
        raise InputError(
            f"the file has format version {version}, and this gridlens reads up to "
            f"version {VERSION}; upgrade gridlens"
        )
    try:
        document = codec(_Document).decode(parsed)
    except Mismatch as mismatch:
        raise InputError(str(mismatch)) from None
    if document.version < 1:
        raise InputError(f"there is no format version {document.version}")
    model = Model(document.name, document.balanced, document.base_mva, document.frequency_hz)
    for number, entry in enumerate(document.buses, 1):
        bus, label = _decode(entry, "bus", number)
        model.add_bus(bus)
        model.set_label(f"bus.{bus.name}", label)
    for number, entry in enumerate(document.elements, 1):
        element, label = _decode(entry, "element", number)
        model.add(element)
        model.set_label(element.name, label)
    return model


def _decode(entry: Any, noun: str, number: int) -> tuple[Any, str]:
    """The record, and its label."""
    try:
        values = dict(members(entry))
        label = codec(str).decode(values.pop("label", ""))
        if noun == "bus":
            return codec(el.Bus).decode(values), label
        kind = values.pop("type", None)
        if not isinstance(kind, str) or kind not in TYPES:
            raise expected(f"a 'type' out of {', '.join(TYPES)}", kind)
        return codec(TYPES[kind]).decode(values), label
    except Mismatch as mismatch:
        name = entry.get("name") if isinstance(entry, dict) else None
        named = isinstance(name, str) and name.isprintable()
        subject = f"{noun} {name}" if named else f"the {noun} at position {number}"
        raise InputError(f"{subject}: {mismatch}") from None
