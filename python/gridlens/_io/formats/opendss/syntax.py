"""As much of the command language as it takes to tell what a line would do."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

_QUOTED = r""" "[^"]*"? | '[^']*'? | \([^)]*\)? | \[[^\]]*\]? | \{[^}]*\}? """
_BARE = r"(?: [^ \t,=!/]+ | /(?!/) )*"
_PARAMETER = re.compile(
    rf"[ \t]* ({_QUOTED}|{_BARE}) [ \t]* (?: = [ \t]* (?: ({_QUOTED}) | ({_BARE}) [ \t]* ) )? ,?",
    re.VERBOSE,
)
CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


class Parameter(NamedTuple):
    name: str  # in lower case; empty where it is given by position
    text: str  # the value as written, with its quotes or brackets
    end: int  # where the rest of the line starts

    @property
    def value(self) -> str:
        return unquoted(self.text)

    def __str__(self) -> str:
        return f"{self.name}={self.text}" if self.name else self.text


def unquoted(text: str) -> str:
    closer = CLOSERS.get(text[:1])
    return text[1:].removesuffix(closer) if closer else text


def parameters(line: str) -> Iterator[Parameter]:
    """Split a line into parameters. As the engine does, stop at a comment or an empty value."""
    start = 0
    while match := _PARAMETER.match(line, start):
        first, second = match[1], match[2] or match[3]
        name, text = ("", first) if second is None else (unquoted(first).lower(), second)
        if not unquoted(text):
            return
        start = match.end()
        yield Parameter(name, text, start)


class Words:
    """A list of keywords, of which an abbreviation means the first that it fits."""

    def __init__(self, words: Iterable[str]) -> None:
        self.words = [word.lower() for word in words]
        self._places = {word: place for place, word in enumerate(self.words)}
        for place, word in enumerate(self.words):
            for length in range(1, len(word)):
                self._places.setdefault(word[:length], place)

    def complete(self, word: str) -> str | None:
        place = self._places.get(word.lower())
        return None if place is None else self.words[place]

    def spell_out(self, given: Iterable[Parameter]) -> Iterator[Parameter]:
        """Name each parameter in full. One without a name follows the one before it in the list."""
        place = -1
        for parameter in given:
            place = self._places.get(parameter.name, -1) if parameter.name else place + 1
            known = 0 <= place < len(self.words)
            yield parameter._replace(name=self.words[place]) if known else parameter
