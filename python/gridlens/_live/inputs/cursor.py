"""Reading a binary message from front to back."""

from dataclasses import dataclass
from struct import Struct
from typing import Any

from gridlens._live.inputs.sample import Malformed


@dataclass(slots=True)
class Cursor:
    """An offset into `data`. Reading past its end raises `Malformed`, which names `what`."""

    data: bytes
    what: str
    at: int = 0

    def take(self, count: int) -> bytes:
        begin, self.at = self.at, self.at + count
        if self.at > len(self.data):
            raise Malformed(f"{self.what} is cut short")
        return self.data[begin : self.at]

    def byte(self) -> int:
        return self.take(1)[0]

    def unpack(self, layout: Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def finish(self) -> None:
        if self.at != len(self.data):
            raise Malformed(f"{self.what} has {len(self.data) - self.at} bytes after its end")


def device_text(raw: bytes) -> str:
    """A name without its padding, or its bytes in hexadecimal if it is not text."""
    trimmed = raw.rstrip(b"\0 ")
    try:
        text = trimmed.decode()
    except UnicodeDecodeError:
        text = trimmed.decode("latin-1")
    return text.strip() if text.isprintable() else raw.hex()
