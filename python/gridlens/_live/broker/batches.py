"""The messages on the queue of readings: the monitor's own batches, or one meter's JSON."""

from collections.abc import Sequence
from datetime import tzinfo
from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import to_json

from gridlens._live.inputs.json_messages import decode_json
from gridlens._live.inputs.sample import (
    LARGEST_VALUE,
    LONGEST_MESSAGE,
    Malformed,
    Refused,
    Sample,
)

_BATCH_PREFIX = b'{"gridlens_batch":'

Reading = tuple[str, int, str, float, float | None, bool]
"""The fields of a `Sample`."""

_Time = Annotated[int, Field(ge=0, lt=2**32 * 10**6)]
_Number = Annotated[float, Field(ge=-LARGEST_VALUE, le=LARGEST_VALUE)]


class _Document(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, val_json_bytes="base64")

    gridlens_batch: Literal[1]
    received_us: _Time | None
    samples: list[tuple[str, _Time, str, _Number, _Number | None, bool]]
    refused: list[tuple[bytes, str]]


class Batch(NamedTuple):
    samples: Sequence[Sample | Reading]
    refused: Sequence[Refused] = ()
    received_us: int | None = None  # when the last of it came from its meter, if that is known

    def encoded(self) -> bytes:
        document = {
            "gridlens_batch": 1,
            "received_us": self.received_us,
            "samples": self.samples,
            "refused": [(raw, storable(reason)) for raw, reason in self.refused],
        }
        return to_json(document, bytes_mode="base64")


def decode_batch(body: bytes, zone: tzinfo) -> Batch:
    """Decode a queue message. One that cannot be read gives a batch with one refusal."""
    try:
        if not body.startswith(_BATCH_PREFIX):
            return Batch(decode_json(body, zone))
        found = _Document.model_validate_json(body)
        return Batch(found.samples, list(map(Refused._make, found.refused)), found.received_us)
    except Malformed as error:
        return Batch([], [Refused(body[:LONGEST_MESSAGE], str(error))])
    except ValidationError as error:
        first = error.errors()[0]
        place = "".join(f" {part}" for part in first["loc"])
        return Batch([], [Refused(body, f"the batch{place} cannot be read: {first['msg']}")])


def storable(text: str) -> str:
    """Escape NULs, which PostgreSQL refuses, and lone surrogates, which UTF-8 cannot encode."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\x00")
