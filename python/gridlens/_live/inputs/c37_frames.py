"""What all frames of IEEE C37.118.2 share: the header, the checksum, and finding them in bytes."""

import re
from binascii import crc_hqx
from collections.abc import Iterator
from enum import IntEnum
from struct import Struct
from typing import NamedTuple

from gridlens._live.inputs.sample import Refused

# SYNC in two bytes, FRAMESIZE, IDCODE, SOC, and FRACSEC with the time's quality in its top byte.
_HEADER = Struct(">BBHHII")
_SHORTEST = _HEADER.size + 2
# The second byte is a kind and a version: 1 for the 2005 edition and 2 for that of 2011.
_SYNC = re.compile(rb"\xaa(?:[\x01\x02\x11\x12\x21\x22\x31\x32\x41\x42\x51\x52]|\Z)")
# Each false SYNC costs a checksum of up to 64 KiB, so the search through noise is bounded.
_MAX_FALSE_SYNCS = 64


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CONFIGURATION_1 = 2
    CONFIGURATION_2 = 3
    COMMAND = 4
    CONFIGURATION_3 = 5


class Command(IntEnum):
    STOP = 1
    START = 2
    SEND_CONFIGURATION_2 = 5
    SEND_CONFIGURATION_3 = 6


class Frame(NamedTuple):
    """A frame whose checksum is right."""

    kind: int
    idcode: int
    second: int
    fraction: int  # in units of the configuration's time base
    time_quality: int
    raw: bytes

    @property
    def body(self) -> bytes:
        return self.raw[_HEADER.size : -2]


def pack_frame(kind: Kind, idcode: int, second: int, fracsec: int, body: bytes) -> bytes:
    # Version 1 marks every frame that the 2005 edition already had, and all devices accept it.
    version = 2 if kind == Kind.CONFIGURATION_3 else 1
    size = _SHORTEST + len(body)
    checked = _HEADER.pack(0xAA, kind << 4 | version, size, idcode, second, fracsec) + body
    return checked + crc_hqx(checked, 0xFFFF).to_bytes(2)


class FrameSplitter:
    """Finds whole frames however the bytes were split or merged, and again after damage."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes, *, last: bool = False) -> Iterator[Frame | Refused]:
        """Yield the frames. With `last`, also search past a frame whose FRAMESIZE is too large."""
        data = self._rest + data
        read = at = false_syncs = 0
        while false_syncs < _MAX_FALSE_SYNCS and (sync := _SYNC.search(data, at)):
            at = sync.start()
            size = int.from_bytes(data[at + 2 : at + 4])
            short = len(data) - at < max(size, 4)
            if short and not last:
                break
            raw = data[at : at + size]
            # The checksum of a frame together with its own checksum is zero.
            if short or size < _SHORTEST or crc_hqx(raw, 0xFFFF):
                at += 1
                false_syncs += 1
                continue
            if at > read:
                yield _skipped(data[read:at])
            _, kind, _, idcode, second, fracsec = _HEADER.unpack_from(raw)
            yield Frame(kind >> 4, idcode, second, fracsec & 0xFFFFFF, fracsec >> 24 & 0xF, raw)
            read = at = at + size
        else:
            at = len(data)
        self._rest = data[at:]
        if at > read:
            yield _skipped(data[read:at])


def _skipped(raw: bytes) -> Refused:
    if _SYNC.match(raw):
        return Refused(raw, "the frame is cut short, or its checksum is wrong")
    return Refused(raw, "the bytes are not a frame of C37.118, version 1 or 2")
