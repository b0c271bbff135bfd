"""Which feeder each reading belongs to, whether it is late, and what must be set aside."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import lru_cache
from hashlib import sha256

from gridlens._io.problems import quoted
from gridlens._live.broker.batches import Batch, Reading, storable
from gridlens._live.clock import DAY, SECOND
from gridlens._live.config import Config, MeterSettings
from gridlens._live.inputs.sample import Refused
from gridlens._live.storage.database import Row

_MOST_AHEAD_US = 60 * SECOND
_LONGEST_CHANNEL = 255
_CACHED_ROUTES = 1 << 17


@dataclass
class Sorted:
    readings: list[Row] = field(default_factory=list)
    set_aside: list[Row] = field(default_factory=list)
    newest_us: dict[str, int] = field(default_factory=dict)  # by feeder


class Sorter:
    def __init__(self, config: Config) -> None:
        self._kept_us = config.retention.readings_days * DAY
        self._meters: dict[str, list[tuple[str, MeterSettings]]] = defaultdict(list)
        for feeder in config.feeders:
            for meter in feeder.meters:
                self._meters[meter.name].append((feeder.name, meter))
        self._feeders_of = lru_cache(_CACHED_ROUTES)(self._find_feeders)

    def _find_feeders(self, meter: str, channel: str) -> list[str]:
        """The feeders that use a channel. One that none uses is stored with the meter's first."""
        if not (0 < len(channel) <= _LONGEST_CHANNEL and channel.isprintable()):
            return []
        entries = self._meters.get(meter, [])
        using = [feeder for feeder, entry in entries if entry.meaning_of(channel)]
        return using or [feeder for feeder, _ in entries[:1]]

    def sort(self, batches: list[Batch], closed_us: dict[str, int], now_us: int) -> Sorted:
        """`closed_us` is the time, by feeder, before which a reading is late."""
        found = Sorted()
        for batch in batches:
            received_us = min(batch.received_us or now_us, now_us)
            unwanted = self._place(batch, received_us, closed_us, found)
            for raw, reason in (*batch.refused, *unwanted):
                row = sha256(raw).hexdigest(), received_us, storable(reason), raw
                found.set_aside.append(row)
        return found

    def _place(
        self, batch: Batch, received_us: int, closed_us: dict[str, int], found: Sorted
    ) -> list[Refused]:
        unwanted: dict[tuple[str, str], list[Reading]] = defaultdict(list)
        newest_us: dict[str, int] = defaultdict(int)
        for sample in batch.samples:
            meter, time_us, channel, value, angle_deg, good = sample
            if not (feeders := self._feeders_of(meter, channel)):
                known = meter in self._meters
                fault = "names a channel unprintably" if known else "is not in the configuration"
                unwanted[meter, fault].append(sample)
            elif time_us > received_us + _MOST_AHEAD_US:
                unwanted[meter, "has a clock that is over a minute ahead"].append(sample)
                continue
            for feeder in feeders:
                behind_us = closed_us[feeder] - time_us
                if behind_us > self._kept_us:
                    unwanted[meter, "sent readings older than any that are kept"].append(sample)
                    continue
                row = feeder, time_us, meter, channel, value, angle_deg, good, behind_us > 0
                found.readings.append(row)
                if good and time_us > newest_us[feeder]:
                    newest_us[feeder] = time_us
        for feeder, time_us in newest_us.items():
            # A clock that runs fast must not close windows on the other meters.
            found.newest_us[feeder] = max(found.newest_us.get(feeder, 0), min(time_us, received_us))
        return [
            Refused(Batch(samples).encoded(), f"meter {quoted(meter)} {fault}")
            for (meter, fault), samples in unwanted.items()
        ]
