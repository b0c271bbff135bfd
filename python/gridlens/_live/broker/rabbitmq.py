"""The queues on a RabbitMQ server."""

import json
import logging
import ssl
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pika
from pika.adapters.utils.connection_workflow import AMQPConnectorException
from pika.exceptions import AMQPError, ChannelClosedByBroker, NackError

from gridlens._errors import InputError
from gridlens._live.broker.link import MAX_NOTIFICATIONS, VERSION, Full, Link, Queue, take
from gridlens._live.outage import Outage
from gridlens._live.services import BrokerSettings

_log = logging.getLogger(__name__)
# Each of its failures also comes as an exception, and its debugging lines show the login.
logging.getLogger("pika").setLevel(logging.CRITICAL)

_TIMEOUT_S = 10
_PRECONDITION_FAILED = 406
_FAILURES = (AMQPError, AMQPConnectorException, OSError)
_PERSISTENT = pika.BasicProperties(content_type="application/json", delivery_mode=2)


def _tls(settings: BrokerSettings) -> pika.SSLOptions:
    file = settings.ca_file
    try:
        context = ssl.create_default_context(cafile=file)
        if file := settings.cert_file:
            context.load_cert_chain(file, settings.key_file, password="")
    except OSError as error:
        raise InputError(f"it cannot be used for TLS: {error.strerror}", file=file) from None
    return pika.SSLOptions(context, settings.host)


def _parameters(settings: BrokerSettings) -> pika.ConnectionParameters:
    password = settings.password()
    if password is None:
        raise InputError(f"set the password of {settings.user} on RabbitMQ in {settings.PASSWORD}")
    return pika.ConnectionParameters(
        host=settings.host,
        port=settings.port or (5671 if settings.uses_tls else 5672),
        virtual_host=settings.virtual_host,
        credentials=pika.PlainCredentials(settings.user, password),
        ssl_options=_tls(settings) if settings.uses_tls else None,
        socket_timeout=_TIMEOUT_S,
        blocked_connection_timeout=_TIMEOUT_S,
        client_properties={"connection_name": "gridlens"},
    )


class RabbitLink(Link):
    DURABLE = True

    def __init__(self, settings: BrokerSettings) -> None:
        parameters = _parameters(settings)
        self._where = f"RabbitMQ at {parameters.host}:{parameters.port}"
        self._prefix = settings.prefix
        self._waiting: deque[bytes] = deque()
        self._consuming = False
        self._received = self._acknowledged = 0  # a channel numbers its deliveries from 1
        with self._translate_errors():
            self._connection = pika.BlockingConnection(parameters)
        try:
            with self._translate_errors():
                self._declare_all(settings)
        except BaseException:
            self.close()
            raise

    def _declare_all(self, settings: BrokerSettings) -> None:
        self._channel = self._connection.channel()
        readings = {
            "x-max-length-bytes": settings.queue_bytes,
            "x-overflow": "reject-publish",
            "x-single-active-consumer": True,
        }
        self._declare(Queue.READINGS, readings)
        self._declare(Queue.WINDOWS, {"x-max-length": MAX_NOTIFICATIONS})
        self._channel.exchange_declare(f"{self._prefix}.results", "topic", durable=True)
        self._channel.confirm_delivery()

    def _declare(self, queue: Queue, arguments: dict[str, Any]) -> None:
        name = f"{self._prefix}.{queue}"
        try:
            self._channel.queue_declare(name, durable=True, arguments=arguments)
        except ChannelClosedByBroker as error:
            if error.reply_code != _PRECONDITION_FAILED:
                raise
            _log.warning("the queue %s keeps the settings that it has: %s", name, error.reply_text)
            with suppress(ChannelClosedByBroker):  # pika raises it a second time
                self._connection.process_data_events(0)
            self._channel = self._connection.channel()
        self._channel.exchange_declare(name, "fanout", durable=True)
        self._channel.queue_bind(name, name)

    def send(self, queue: Queue, body: bytes) -> None:
        properties = _PERSISTENT if queue is Queue.READINGS else None
        with self._translate_errors():
            try:
                exchange = f"{self._prefix}.{queue}"
                self._channel.basic_publish(exchange, "", body, properties, mandatory=True)
            except NackError:
                raise Full from None

    def receive(self, queue: Queue, timeout_s: float) -> list[bytes]:
        deadline = time.monotonic() + timeout_s
        with self._translate_errors():
            if not self._consuming:
                self._channel.basic_qos(prefetch_count=queue.prefetch)
                self._channel.basic_consume(f"{self._prefix}.{queue}", self._deliver)
                self._consuming = True
            while not self._waiting and (left := deadline - time.monotonic()) > 0:
                self._connection.process_data_events(left)
            # A call reads only a few kilobytes, and one transaction should take all that has come.
            count = -1
            while count < (count := len(self._waiting)) < queue.prefetch:
                self._connection.process_data_events(0)
        if not self._channel.is_open or not self._channel.consumer_tags:
            raise Outage(f"{self._where}: the server has ended the delivery of {queue}")
        taken = take(self._waiting, queue)
        self._received += len(taken)
        return taken

    def _deliver(self, channel: object, method: object, properties: object, body: bytes) -> None:
        self._waiting.append(body)

    def acknowledge(self) -> None:
        if self._received > self._acknowledged:
            with self._translate_errors():
                self._channel.basic_ack(self._received, multiple=True)
            self._acknowledged = self._received

    def announce(self, topic: str, document: dict[str, Any]) -> None:
        body = json.dumps({"version": VERSION} | document, allow_nan=False).encode()
        # A subscriber whose own queue is full must not hold the monitor up.
        with self._translate_errors(), suppress(NackError):
            self._channel.basic_publish(f"{self._prefix}.results", topic, body, _PERSISTENT)

    def keep_alive(self) -> None:
        with self._translate_errors():
            self._connection.process_data_events(0)

    def close(self) -> None:
        with suppress(*_FAILURES):
            self._connection.close()

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        try:
            yield
        except _FAILURES as error:
            raise Outage(f"{self._where}: {_reason(error)}") from None


def _reason(error: BaseException) -> str:
    """The innermost error's text, since pika wraps it in errors that have none."""
    while inner := getattr(error, "exception", None) or next(
        (part for part in error.args if isinstance(part, BaseException)), None
    ):
        error = inner
    return str(error) or repr(error)
