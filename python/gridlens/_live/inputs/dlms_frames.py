"""The frames that carry DLMS messages: the wrapper of IEC 62056-47 and HDLC of IEC 62056-46."""

import re
from binascii import crc_hqx
from collections.abc import Iterator
from struct import Struct
from typing import NamedTuple

from gridlens._live.inputs.sample import Refused

WRAPPER = Struct(">HHHH")  # version, source, destination, length

_HDLC_START = re.compile(rb"\x7e(?:[\xa0-\xaf]|\Z)")
# The format and length, two addresses whose last byte is odd, the control byte and a checksum.
_EVEN = b"[" + re.escape(bytes(range(0, 256, 2))) + b"]"
_HDLC_HEADER = re.compile(b"..((?:" + _EVEN + b"{0,3}+.){2})...", re.DOTALL)
_BIT_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Packet(NamedTuple):
    """What a frame carries. `more` marks a segment that the next frame continues."""

    addresses: bytes
    payload: bytes
    more: bool = False


class WrapperSplitter:
    """Splits wrapper frames. They have no sync or checksum, so a bad one loses the buffer."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes, *, last: bool = False) -> Iterator[Packet | Refused]:
        data = self._rest + data
        at = 0
        while len(data) - at >= WRAPPER.size:
            version, _, _, length = WRAPPER.unpack_from(data, at)
            end = at + WRAPPER.size + length
            if version != 1:
                advice = "; for HDLC, set framing = 'hdlc'" if data[at] == 0x7E else ""
                yield Refused(data[at:], f"the bytes are not a DLMS wrapper{advice}")
                end = len(data)
            elif end <= len(data):
                yield Packet(data[at + 2 : at + 6], data[at + WRAPPER.size : end])
            else:
                break
            at = end
        self._rest = b"" if last else data[at:]
        if last and at < len(data):
            yield Refused(data[at:], "the frame is cut short")


class HdlcSplitter:
    """Splits HDLC frames by their length, since DLMS does not escape a flag in the data."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes, *, last: bool = False) -> Iterator[Packet | Refused]:
        data = self._rest + data
        read = at = 0
        while start := _HDLC_START.search(data, at):
            at = start.start()
            end = at + 1 + (int.from_bytes(data[at + 1 : at + 3]) & 0x7FF)
            short = len(data) <= max(end, at + 2)
            if short and not last:
                break
            frame = data[at + 1 : end]
            if short or data[end] != 0x7E or not _checksum_ok(frame):
                at += 1
                continue
            yield from _skipped(data[read:at])
            header = _HDLC_HEADER.match(frame)
            if not header or not _checksum_ok(header[0]):
                yield Refused(data[at : end + 1], "the HDLC frame's header is wrong")
            elif payload := frame[header.end() : -2]:
                yield Packet(header[1], payload, bool(frame[0] & 0x08))
            read = at = end  # the closing flag may open the next frame too
        else:
            at = len(data)
        self._rest = data[at:]
        yield from _skipped(data[read:at])


def _checksum_ok(data: bytes) -> bool:
    """HDLC's checksum is CCITT's with the bits in reverse order; a right one leaves 0x1D0F."""
    return crc_hqx(data.translate(_BIT_REVERSED), 0xFFFF) == 0x1D0F


def _skipped(raw: bytes) -> Iterator[Refused]:
    if raw.strip(b"\x7e"):
        yield Refused(raw, "the bytes are not a whole HDLC frame with a right checksum")
