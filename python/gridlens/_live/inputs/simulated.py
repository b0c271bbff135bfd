"""Meters that send given samples as real frames, on the loopback interface."""

import socket
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from threading import Event, Lock, Thread
from typing import Any

from gridlens._live.closing import Closing
from gridlens._live.inputs.c37_frames import Command, Frame, FrameSplitter, Kind
from gridlens._live.inputs.encoders import Stations, dlms_push, pmu_configuration, pmu_data
from gridlens._live.inputs.json_messages import encode_json
from gridlens._live.inputs.listeners import LOOPBACK, bind
from gridlens._live.inputs.sample import LONGEST_MESSAGE, Sample

_POLL_S = 0.05
_SEND_S = 30.0  # a receiver that takes nothing for so long has gone


class SimulatedPmu(Closing):
    """A concentrator that serves one client at a time. `rate` is the one that it declares."""

    def __init__(
        self, stations: Stations, *, idcode: int = 1, transport: str = "tcp", rate: int = 30
    ) -> None:
        self._stations, self._idcode = stations, idcode
        self._configuration = pmu_configuration(stations, idcode, rate)
        self._server = bind(LOOPBACK, 0, transport)
        self._server.settimeout(_POLL_S)
        self.port: int = self._server.getsockname()[1]
        self._client: Any = None  # a connection, or for UDP an address
        self._streaming, self._closed, self._writing = Event(), Event(), Lock()
        serve = self._serve_datagrams if transport == "udp" else self._serve_connections
        self._thread = Thread(target=serve, name="simulated PMU", daemon=True)
        self._thread.start()

    def wait_for_client(self, timeout_s: float) -> bool:
        return self._streaming.wait(timeout_s)

    def send(self, samples: Sequence[Sample]) -> None:
        """Samples of one time. As on a real PMU, they are lost if no client has asked for data."""
        if samples and self._streaming.is_set():
            self._write(pmu_data(self._stations, self._idcode, samples))

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        self._server.close()

    def _serve_connections(self) -> None:
        while not self._closed.is_set():
            with suppress(OSError), self._server.accept()[0] as sock:
                sock.settimeout(_POLL_S)
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._client, splitter = sock, FrameSplitter()
                while not self._closed.is_set():
                    with suppress(TimeoutError):
                        if not (data := sock.recv(LONGEST_MESSAGE)):
                            break
                        self._handle_commands(splitter.feed(data))
            self._streaming.clear()

    def _serve_datagrams(self) -> None:
        while not self._closed.is_set():
            with suppress(OSError):
                data, self._client = self._server.recvfrom(LONGEST_MESSAGE)
                self._handle_commands(FrameSplitter().feed(data))

    def _handle_commands(self, frames: Iterable[object]) -> None:
        for frame in frames:
            if isinstance(frame, Frame) and frame[:2] == (Kind.COMMAND, self._idcode):
                command = int.from_bytes(frame.body[:2])
                if command == Command.SEND_CONFIGURATION_2:
                    self._write(self._configuration)
                elif command == Command.START:
                    self._streaming.set()
                elif command == Command.STOP:
                    self._streaming.clear()

    def _write(self, frame: bytes) -> None:
        with self._writing, suppress(OSError):
            client = self._client
            if not isinstance(client, socket.socket):
                self._server.sendto(frame, client)
                return
            # A slow client holds the sender back, and is never left with half a frame.
            while frame and not self._closed.is_set():
                with suppress(TimeoutError):
                    frame = frame[client.send(frame) :]


class _PushingMeters(Closing):
    """Meters that share a connection to a listener. After an `OSError`, `send` connects again."""

    def __init__(self, port: int, encode: Callable[[Sequence[Sample]], bytes]) -> None:
        self._port, self._encode = port, encode
        self._socket: socket.socket | None = None

    def send(self, samples: Sequence[Sample]) -> None:
        messages = defaultdict(list)
        for sample in samples:
            messages[sample.meter, sample.time_us].append(sample)
        data = b"".join(map(self._encode, messages.values()))
        try:
            self._socket = self._socket or socket.create_connection((LOOPBACK, self._port), _SEND_S)
            self._socket.sendall(data)
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None


class SimulatedJsonMeters(_PushingMeters):
    def __init__(self, port: int) -> None:
        super().__init__(port, lambda samples: encode_json(samples) + b"\n")


class SimulatedDlmsMeters(_PushingMeters):
    def __init__(self, port: int) -> None:
        super().__init__(port, dlms_push)
