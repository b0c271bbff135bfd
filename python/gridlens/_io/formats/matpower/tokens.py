"""MATLAB text as tokens. A matrix of plain numbers is one token, converted by NumPy."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridlens._arrays import Floats
from gridlens._errors import InputError

_COMMENT = r"[%#][^\n]*+"
_STRING = r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""
_BLANK = re.compile(rf"(?:[^\S\n]++|{_COMMENT}|\.\.\.[^\n]*+\n?)*+")
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?(?!\w))
    |(?P<name>[A-Za-z]\w*+)
    |(?P<string>{_STRING})
    |(?P<cell>\{{(?:[-+0-9.eE\s,;]++|{_STRING}|{_COMMENT})*+\}})
    |(?P<symbol>\.[*/^]|[<>=~]=|&&|\|\||\w++|.|\n)""",
    re.VERBOSE,
)
_PLAIN_MATRIX = re.compile(rf"\[((?:[-+0-9.eE\s,;]++|[Ii]nf|NaN|nan|{_COMMENT})*+)\]")
_BLOCK_COMMENT_MARK = re.compile(r"^[^\S\n]*+[%#]([{}])[^\S\n]*+$", re.MULTILINE)
_STARTS_ELEMENT = re.compile(r"""[\w(\[{'"]|\.[0-9]|[-+]\S|~[^=]""")
_VALUE_ENDS = {"number", "name", "string", "cell", "matrix", ")", "]", "}", "'"}
END_OF_FILE = "the end of the file"


class Token(NamedTuple):
    kind: str  # number, name, string, cell, matrix, END_OF_FILE, or a symbol itself
    text: str
    position: int
    matrix: Floats | None = None


class Tokens:
    """A cursor over a file. Inside brackets, a separating space is `,` and a new line is `;`."""

    def __init__(self, text: str) -> None:
        self._text = _without_block_comments(text)
        self._stream = _scan(self._text)
        self.next = self._last = next(self._stream)

    def take(self) -> Token:
        self._last, self.next = self.next, next(self._stream, self.next)
        return self._last

    def accept(self, *kinds: str) -> str | None:
        return self.take().kind if self.next.kind in kinds else None

    def expect(self, *kinds: str) -> Token:
        if self.next.kind not in kinds:
            raise self.unexpected()
        return self.take()

    def unexpected(self) -> InputError:
        token = self.take()
        if token.kind == END_OF_FILE:
            return self.error("the file ends in the middle of a statement")
        what = "the end of the line" if token.kind == "\n" else f"'{token.text[:40]}'"
        return self.error(f"{what} is not understood here")

    def error(self, problem: str) -> InputError:
        """An error that quotes the line of the last token taken."""
        position = min(self._last.position, len(self._text.rstrip()))
        start = self._text.rfind("\n", 0, position) + 1
        quote = " ".join(self._text[start : start + 100].partition("\n")[0].split())
        number = self._text.count("\n", 0, start) + 1
        return InputError(f"line {number}: {problem}, in: {quote}")


def _without_block_comments(text: str) -> str:
    """Blank out what lies between `%{` and `%}`, which nest, and keep the line numbers."""
    if "%{" not in text and "#{" not in text:
        return text
    kept, depth, start = [], 0, 0
    for mark in _BLOCK_COMMENT_MARK.finditer(text):
        piece, start = text[start : mark.start()], mark.end()
        kept.append("%\n" * piece.count("\n") if depth else piece)
        depth = depth + 1 if mark[1] == "{" else max(depth - 1, 0)
    if depth:
        raise InputError("a block comment is opened with %{ and never closed")
    return "".join([*kept, text[start:]])


def _plain_matrix(body: str) -> Floats | None:
    """Parse a numeric matrix. None means uneven rows or arithmetic, left to the evaluator."""
    rows = re.sub(_COMMENT, "", body).replace(",", " ").replace(";", "\n")
    if not rows.strip():
        return np.empty((0, 0))
    try:
        return np.loadtxt(rows.split("\n"), ndmin=2, comments=None)
    except ValueError:
        return None


def _scan(text: str) -> Iterator[Token]:
    position, brackets, after_value = 0, [""], False
    while True:
        blank = _BLANK.match(text, position)
        start = blank.end() if blank else position
        in_matrix = brackets[-1] == "["
        if after_value and in_matrix and start > position and _STARTS_ELEMENT.match(text, start):
            yield Token(",", ",", start)
            after_value = False
        found = _TOKEN.match(text, start)
        if found is None:
            yield Token(END_OF_FILE, "", start)
            return
        word, position, matrix = found[0], found.end(), None
        kind = word if found.lastgroup == "symbol" else str(found.lastgroup)
        if after_value and word[0] == "'":
            kind, word, position = "'", "'", start + 1
        elif kind == "\n" and in_matrix:
            kind = ";"
        elif kind == "[" and (plain := _PLAIN_MATRIX.match(text, start)):
            matrix = _plain_matrix(plain[1])
            if matrix is not None:
                kind, position = "matrix", plain.end()
        if kind in ("(", "[", "{"):
            brackets.append(kind)
        elif kind in (")", "]", "}") and len(brackets) > 1:
            brackets.pop()
        after_value = kind in _VALUE_ENDS
        yield Token(kind, word, start, matrix)
