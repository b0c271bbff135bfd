"""The form that every protocol is decoded to."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from threading import Event
from typing import NamedTuple, Protocol

from gridlens._errors import InputError

LONGEST_MESSAGE = 1 << 16  # bytes
LARGEST_VALUE = 1e15  # beyond any meter, and far from overflow when it is squared


class Sample(NamedTuple):
    """One value of one meter, as the meter sees it: before any ratio of the user's.

    `channel` is a quantity and a phase: `v_a`, `v_ab`, `i_a`, `p_a`, `q_a`, or `p` and `q` for the
    total of all phases, or `v` and `i` on a single-phase meter. Values are RMS volts and amperes,
    watts and vars, with import positive. A PMU's phasor whose label says no phase keeps that label.
    `value` is always finite, and `angle_deg` is None unless it is a phasor. `good` is false if the
    value or the meter's clock is in doubt.
    """

    meter: str
    time_us: int  # since 1970, UTC
    channel: str
    value: float
    angle_deg: float | None = None
    good: bool = True


class Malformed(InputError):
    """A message cannot be read. Its text is the reason."""


class Refused(NamedTuple):
    """Bytes that were not read, and why."""

    raw: bytes
    reason: str


Outcome = list[Sample] | Refused
# Takes the samples of one message. It may block, which holds the sender back.
Emit = Callable[[list[Sample]], object]
# Takes a message that cannot be read, and the reason.
Reject = Callable[[bytes, str], object]


class Reader(ABC):
    """Decodes one sender's byte stream, in bounded memory. No input makes it raise."""

    @abstractmethod
    def feed(self, data: bytes, *, last: bool = False) -> Iterator[Outcome]:
        """Decode bytes that may begin and end anywhere in a frame. No frame runs on past `last`."""

    def flush(self) -> Iterator[Outcome]:
        """Decode or refuse the buffered bytes, at the end of a datagram or a connection."""
        return self.feed(b"", last=True)

    def abandon(self) -> Iterator[Refused]:
        """Refuse the whole frames that still wait for others, once the sender has gone."""
        return iter(())


class Source(Protocol):
    """Something that meters' messages come from."""

    def run(self, emit: Emit, reject: Reject, stop: Event) -> None:
        """Deliver messages, on the calling thread alone, until `stop` is set."""


def deliver(outcome: Outcome, emit: Emit, reject: Reject) -> None:
    if isinstance(outcome, Refused):
        reject(outcome.raw[:LONGEST_MESSAGE], outcome.reason)
    elif outcome:
        emit(outcome)
