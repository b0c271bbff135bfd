"""A DLMS data-notification (IEC 62056-5-3), turned into samples."""

import math
from collections.abc import Mapping, Sequence

from gridlens._errors import InputError
from gridlens._live.clock import now_us
from gridlens._live.inputs import obis, options
from gridlens._live.inputs.cursor import Cursor, device_text
from gridlens._live.inputs.dlms_profiles import Entry, entries
from gridlens._live.inputs.dlms_values import OCTET_STRING, Value, read_clock, read_value
from gridlens._live.inputs.sample import LARGEST_VALUE, Malformed, Sample

DATA_NOTIFICATION = 0x0F
# The tags of the services under global and dedicated keys, and of general ciphering and signing.
_PROTECTED = {*range(0xC8, 0xD8), 0xDB, 0xDC, 0xDD, 0xDF}
_USED = {obis.CLOCK, *obis.IDENTITIES, *obis.CHANNEL_OF}


class PushDecoder:
    """Decodes data-notifications. The options supply what a meter's messages leave out."""

    def __init__(
        self,
        *,
        timezone: str | None = None,
        scalers: Mapping[str, int] | None = None,
        layouts: Sequence[Sequence[str]] = (),
        names: Mapping[str, str] | None = None,
    ) -> None:
        self._zone = options.time_zone(timezone)
        self._names = options.renaming("names", names)
        self._scalers = {
            obis.without_input(obis.parse(code)): options.whole_number(
                f"the scaler of {code}", scaler, -12, 12
            )
            for code, scaler in options.table("scalers", scalers).items()
        }
        lists = (list, tuple)
        if not isinstance(layouts, lists) or not all(isinstance(one, lists) for one in layouts):
            raise InputError("layouts must be a list of lists of OBIS codes")
        self._layouts = {
            len(codes): [None if code == "" else obis.parse(code) for code in codes]
            for codes in layouts
        }
        if len(self._layouts) < len(layouts):
            raise InputError("layouts are told apart by their length, and two have the same")

    def decode(self, message: bytes, sender: str = "") -> list[Sample]:
        stamp, body = _notification(message)
        found = _by_code(entries(body, self._layouts))
        registers = {
            code: value
            for code, entry in found.items()
            if code in obis.CHANNEL_OF and (value := self._scaled(code, entry)) is not None
        }
        if not registers:
            raise Malformed("the notification has no instantaneous voltage, current or power")
        meter = self._meter(found, sender)
        clock = found[obis.CLOCK].value if obis.CLOCK in found else None
        if clock or stamp:
            time_us, clock_good = read_clock(clock or stamp, self._zone)
        else:
            time_us, clock_good = now_us(), True
        samples = []
        for channel in dict.fromkeys(obis.CHANNEL_OF[code] for code in registers):
            total, known = _net(obis.CHANNELS[channel], registers)
            samples.append(Sample(meter, time_us, channel, total, None, clock_good and known))
        return samples

    def _scaled(self, code: bytes, entry: Entry) -> float | None:
        value = entry.value
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return None
        if not isinstance(value, int | float):
            raise Malformed(f"{obis.spell(entry.code)} is not a number")
        unit, symbol = obis.UNITS[obis.CHANNEL_OF[code][0]]
        match entry.scaler_unit:
            case [int(scaler), int(given)] if -128 <= scaler < 128:
                if given != unit:
                    raise Malformed(
                        f"{obis.spell(entry.code)} has unit {given}, not {unit} ({symbol})"
                    )
            case None if code in self._scalers:
                scaler = self._scalers[code]
            case _:
                raise Malformed(f"{obis.spell(entry.code)} has no scaler; give it in scalers")
        # Dividing gives 230.1 where a product with 0.1 gives 230.10000000000002.
        scaled = value * 10.0**scaler if scaler >= 0 else value / 10.0**-scaler
        if abs(scaled) > LARGEST_VALUE:
            raise Malformed(f"{obis.spell(entry.code)} is {scaled:g} {symbol}, beyond any meter")
        return scaled

    def _meter(self, found: Mapping[bytes, Entry], sender: str) -> str:
        for code in obis.IDENTITIES:
            value = found[code].value if code in found else None
            if isinstance(value, int):
                value = b"%d" % value
            if isinstance(value, bytes) and (name := device_text(value)):
                return self._names.get(name, name)
        if sender not in self._names:
            raise Malformed(f"the notification names no meter; give {sender!r} a name in names")
        return self._names[sender]


def _notification(message: bytes) -> tuple[bytes, Value]:
    """The time stamp, which may be empty, and the body."""
    cursor = Cursor(message, "the notification")
    tag = cursor.byte()
    if tag in _PROTECTED:
        raise Malformed("the message is ciphered or signed, and only plain ones are read")
    if tag != DATA_NOTIFICATION:
        raise Malformed(f"the message has tag 0x{tag:02X}, and is not a data-notification")
    cursor.take(4)  # the invoke id and priority
    length = cursor.byte()
    if length == OCTET_STRING:  # some meters put a type before the stamp
        length = cursor.byte()
    stamp, body = cursor.take(length), read_value(cursor)
    cursor.finish()
    return stamp, body


def _by_code(listed: list[Entry]) -> dict[bytes, Entry]:
    found: dict[bytes, Entry] = {}
    for entry in listed:
        code = obis.without_input(entry.code)
        # A meter also relays the serial numbers of gas and water meters, on inputs of their own.
        if code not in _USED or (code in obis.IDENTITIES and code[0] == 0 and entry.code[1]):
            continue
        if found.setdefault(code, entry) is not entry and found[code][1:] != entry[1:]:
            raise Malformed(f"the notification has two values for {obis.spell(code)}")
    return found


def _net(sums: list[obis.Sum], registers: Mapping[bytes, float]) -> tuple[float, bool]:
    """A channel's value, and whether the registers received determine it.

    Power flows one way at a time, so one register above zero is enough. A lone zero is not: the
    flow may be in the register that was not sent.
    """
    partial = 0.0
    for plus, minus in sums:
        terms = [registers[code] for code in plus if code in registers]
        terms += [-registers[code] for code in minus if code in registers]
        if len(terms) == len(plus) + len(minus):
            return sum(terms), True
        partial = partial or sum(terms, 0.0)
    return partial, partial != 0
