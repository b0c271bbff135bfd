"""One short account of what was read, and of what was passed over and why."""

from collections import Counter
from collections.abc import Collection

from gridlens._errors import counted, shortlist
from gridlens._io.problems import quoted

_MOST_NOTES = 8


class Account:
    def __init__(self) -> None:
        self.headline = ""
        self._counts: Counter[str] = Counter()
        self._first: dict[str, str] = {}
        self._names: dict[str, dict[str, None]] = {}
        self._notes: dict[str, None] = {}

    def count(self, what: str, number: int, first: str) -> None:
        """`what` is a sentence with {} for the number of values, and `first` is where one is."""
        self._counts[what] += int(number)
        self._first.setdefault(what, first)

    def name(self, what: str, names: Collection[object]) -> None:
        """`what` is a sentence with {} for the names."""
        if names:
            self._names.setdefault(what, {}).update(dict.fromkeys(map(str, names)))

    def note(self, *sentences: str) -> None:
        self._notes.update(dict.fromkeys(sentences))

    @property
    def has_remarks(self) -> bool:
        return bool(self._counts or self._names or self._notes)

    def __str__(self) -> str:
        notes = list(self._notes)
        if len(notes) > _MOST_NOTES:
            notes[_MOST_NOTES:] = [f"and {len(notes) - _MOST_NOTES:,} more such remarks"]
        counts = [
            f"{what.format(counted(number, 'value'))} (first at {self._first[what]})"
            for what, number in self._counts.items()
        ]
        names = [
            what.format(shortlist(map(quoted, names), most=6))
            for what, names in self._names.items()
        ]
        return "\n- ".join(filter(None, [self.headline, *counts, *names, *notes]))
