"""Finding a meter map's names among those that an export writes."""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

from gridlens._io.tables.sheet import heading_key, name_key
from gridlens._measurements.meter_map import MeterMap

_SERIAL = re.compile(r"'?0*(\d+)(\.0)?")


class NameIndex:
    """Names match in any letter case. One with a unit in brackets also matches one without."""

    def __init__(self, names: Iterable[str], *, are_serials: bool = False) -> None:
        self._are_serials = are_serials
        self.exact = {name_key(name) for name in set(names) if name}

    @cached_property
    def loose(self) -> dict[str, list[str]]:
        loose = defaultdict(list)
        for key in self.exact:
            loose[self._loosened(key)].append(key)
        return loose

    def find(self, name: object) -> str | None:
        """The key of the one name that fits."""
        key = name_key(name)
        if key in self.exact:
            return key
        loose = self._loosened(name)
        near = [
            other
            for other in self.loose.get(loose, ())
            if self._are_serials or loose in (key, other)
        ]
        return near[0] if len(near) == 1 else None

    def _loosened(self, name: object) -> str:
        """A spreadsheet or pandas takes a meter's serial for a number, and writes it as one."""
        text = str(name)
        key = heading_key(text.replace("_", " ")) if text.endswith((")", "]")) else name_key(text)
        serial = self._are_serials and _SERIAL.fullmatch(key)
        return serial[1] if serial else key


class MapNames:
    """With no map, every index is empty."""

    def __init__(self, meter_map: MeterMap | None = None) -> None:
        self.ids = NameIndex([] if meter_map is None else meter_map.ids)
        self.meters = NameIndex([] if meter_map is None else meter_map.meters, are_serials=True)
        self.columns = NameIndex([] if meter_map is None else meter_map.headings)

    def heading_keys(self) -> set[str]:
        indexes = (self.ids, self.meters, self.columns)
        return {key for index in indexes for key in (*index.exact, *index.loose)}

    def is_channel(self, name: object) -> bool:
        """Whether a heading or a tag is an id of the map, or one of its columns."""
        return self.ids.find(name) is not None or self.columns.find(name) is not None

    def is_meter(self, name: object) -> bool:
        return self.meters.find(name) is not None
