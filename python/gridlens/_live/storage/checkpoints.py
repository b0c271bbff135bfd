"""A window's checkpoint as bytes: what the next window starts from, and the page's summary."""

import json
import zlib
from typing import Any

_VERSION = 1


def packed(state: dict[str, Any]) -> bytes:
    return zlib.compress(json.dumps({"version": _VERSION, **state}).encode(), 1)


def unpacked(checkpoint: bytes) -> dict[str, Any]:
    """Empty for none, or for one of another version. Schema version 1 did not compress it."""
    if not checkpoint:
        return {}
    plain = checkpoint.startswith(b"{")
    state: dict[str, Any] = json.loads(checkpoint if plain else zlib.decompress(checkpoint))
    return state if state.get("version") == _VERSION else {}
