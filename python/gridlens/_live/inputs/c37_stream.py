"""One PMU's or concentrator's stream: each data frame read by the configuration that fits it."""

from collections import deque
from collections.abc import Iterator, Mapping

from gridlens._live.inputs.c37_configuration import decode_configuration
from gridlens._live.inputs.c37_data import DataLayout
from gridlens._live.inputs.c37_frames import Frame, FrameSplitter, Kind
from gridlens._live.inputs.sample import Malformed, Outcome, Reader, Refused

MOST_HELD = 1 << 20  # bytes of data that wait for a configuration, or of one in fragments
_LAST_FRAGMENT = 0xFFFF
_UNCONFIGURED = "no configuration came for this data frame"


class PmuStream(Reader):
    """Decodes the frames of one IDCODE: `idcode`, or else that of the first frame.

    The 2005 edition raises STAT's change flag after a change, and that of 2011 lowers it then. So
    at either edge the configuration is in doubt, and data waits for a new one: a changed scale
    would not show in the frame's size.
    """

    def __init__(
        self, idcode: int | None, names: Mapping[str, str], channels: Mapping[str, str]
    ) -> None:
        self.configurations = 0  # how many have been read
        self.period_s = 0.0
        self._idcode, self._names, self._channels = idcode, names, channels
        self._splitter = FrameSplitter()
        self._layout: DataLayout | None = None
        self._changes: list[str] = []
        self._held: deque[Frame] = deque()
        self._held_bytes = 0
        self._fragments = bytearray()
        self._fragment = 0

    @property
    def needs_configuration(self) -> bool:
        return self._layout is None

    def abandon(self) -> Iterator[Refused]:
        while self._held:
            yield Refused(self._release().raw, _UNCONFIGURED)

    def feed(self, data: bytes, *, last: bool = False) -> Iterator[Outcome]:
        for frame in self._splitter.feed(data, last=last):
            if isinstance(frame, Refused):
                yield frame
                continue
            try:
                yield from self._read(frame)
            except Malformed as error:
                yield Refused(frame.raw, str(error))

    def _read(self, frame: Frame) -> Iterator[Outcome]:
        if self._idcode is None:
            self._idcode = frame.idcode
        if frame.idcode != self._idcode:
            raise Malformed(f"the frame has IDCODE {frame.idcode}, not {self._idcode}")
        if frame.kind == Kind.DATA:
            yield from self._data(frame)
        elif frame.kind == Kind.CONFIGURATION_2:
            yield from self._configure(frame.body, extended=False)
        elif frame.kind == Kind.CONFIGURATION_3 and (body := self._join(frame.body)) is not None:
            yield from self._configure(body, extended=True)
        # CFG-1 lists what a device could send, not what it does, and a header frame is prose.

    def _data(self, frame: Frame) -> Iterator[Outcome]:
        if self._layout is not None and len(frame.body) == self._layout.size:
            samples, changes = self._layout.decode(frame)
            if changes == self._changes:
                yield samples
                return
        self._layout = None
        self._held.append(frame)
        self._held_bytes += len(frame.raw)
        while self._held_bytes > MOST_HELD:
            yield Refused(self._release().raw, _UNCONFIGURED)

    def _configure(self, body: bytes, *, extended: bool) -> Iterator[Outcome]:
        self._layout = None  # the old one is out of date even if the new one is unreadable
        configuration = decode_configuration(body, extended=extended)
        self._layout = layout = DataLayout(configuration, self._names, self._channels)
        self.configurations += 1
        self.period_s = configuration.period_s
        return self._read_held(layout)

    def _read_held(self, layout: DataLayout) -> Iterator[Outcome]:
        """Decode the buffered frames. Those from before the change flag's last edge are refused."""
        outcomes: list[Outcome] = []
        latest, stale = None, False
        while self._held:
            frame = self._held.pop()
            try:
                samples, changes = layout.decode(frame)
                if latest is None:
                    latest = self._changes = changes
                stale = stale or changes != latest
                if stale:
                    raise Malformed("the configuration may have changed since this data frame")
                outcomes.append(samples)
            except Malformed as error:
                outcomes.append(Refused(frame.raw, str(error)))
        self._held_bytes = 0
        return reversed(outcomes)

    def _release(self) -> Frame:
        self._held_bytes -= len(self._held[0].raw)
        return self._held.popleft()

    def _join(self, body: bytes) -> bytes | None:
        """Reassemble CFG-3. CONT_IDX is 0 if it is whole, or counts from 1 and ends with 0xFFFF."""
        index = int.from_bytes(body[:2])
        previous, self._fragment = self._fragment, 0
        if index <= 1:
            self._fragments.clear()
        elif not previous or index not in (previous + 1, _LAST_FRAGMENT):
            raise Malformed("a fragment of the configuration is missing")
        if len(self._fragments) > MOST_HELD:
            raise Malformed("the configuration is longer than 1 MiB")
        self._fragments += body[2:]
        if index in (0, _LAST_FRAGMENT):
            return bytes(self._fragments)
        self._fragment = index
        return None
