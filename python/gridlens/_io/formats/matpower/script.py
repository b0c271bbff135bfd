"""The statements of a case file. Each one that MATLAB would run is applied or refused."""

import numpy as np

from gridlens._io.formats.matpower.columns import INDEX_FUNCTIONS
from gridlens._io.formats.matpower.expressions import Evaluator, Struct, scalar
from gridlens._io.formats.matpower.tokens import END_OF_FILE, Tokens

_SEPARATORS = (";", ",", "\n")
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_ENDS = ("end", "end_try_catch", *(f"end{block}" for block in _BLOCKS))  # with Octave's spellings
_BRANCH_ENDS = ("elseif", "else", *_ENDS)
# A short file must not fill the memory, so what it may compute grows with its length.
_NUMBERS_ALLOWED, _NUMBERS_PER_CHARACTER = 10**7, 10


class _Return(Exception):
    """The file's `return` statement was reached."""


class Script:
    """`name` and `outputs` come from the `function` line; a plain script sets `mpc`."""

    def __init__(self, text: str) -> None:
        self._tokens = Tokens(text)
        self._variables: Struct = {}
        budget = _NUMBERS_ALLOWED + _NUMBERS_PER_CHARACTER * len(text)
        self._evaluator = Evaluator(self._tokens, self._variables, budget)
        self.name, self.outputs = "", ["mpc"]
        if self._next_word() == "function":
            self._header()

    def run(self) -> Struct:
        """The fields of the case."""
        try:
            self._run_until(("end", "endfunction"))
            if self._next_word():
                raise self._tokens.unexpected()
        except _Return:
            pass
        except RecursionError:
            raise self._tokens.error("this is nested too deeply") from None
        returned = [self._variables.get(name) for name in self.outputs]
        if len(returned) > 1:  # version 1 of the format
            return dict(zip(("baseMVA", "bus", "gen", "branch"), returned, strict=False))
        return returned[0] if returned and isinstance(returned[0], dict) else {}

    def _header(self) -> None:
        tokens = self._tokens
        tokens.take()
        names = self._name_list() if tokens.accept("[") else [tokens.expect("name").text]
        if tokens.accept("="):
            self.name, self.outputs = tokens.expect("name").text, names
        if tokens.accept("("):
            while tokens.accept("name", ","):
                pass
            tokens.expect(")")

    def _name_list(self) -> list[str]:
        names = [self._tokens.expect("name", "~").text]
        while self._tokens.expect(",", "]").kind == ",":
            names.append(self._tokens.expect("name", "~").text)
        return names

    def _next_word(self) -> str:
        """Move to the next statement and give its first token's text, which is empty at the end."""
        while self._tokens.accept(*_SEPARATORS):
            pass
        return self._tokens.next.text

    def _run_until(self, keywords: tuple[str, ...]) -> str:
        while (word := self._next_word()) and word not in keywords:
            self._statement()
            self._tokens.expect(*_SEPARATORS, END_OF_FILE)
        return self._tokens.take().text

    def _skip_until(self, keywords: tuple[str, ...]) -> str:
        """Skip a branch of an `if` that is not taken."""
        depth, brackets, previous = 0, 0, ""
        while (token := self._tokens.take()).kind != END_OF_FILE:
            brackets += (token.kind in ("(", "[", "{")) - (token.kind in (")", "]", "}"))
            if not brackets and previous != ".":
                if not depth and token.text in keywords:
                    break
                depth += (token.text in _BLOCKS) - (token.text in _ENDS)
            previous = token.kind
        return token.text

    def _statement(self) -> None:
        token = self._tokens.expect("name", "[")
        if token.kind == "[":
            self._column_names()
        elif token.text == "if":
            self._conditional()
        elif token.text == "return":
            raise _Return
        elif token.text == "define_constants":
            for columns in INDEX_FUNCTIONS.values():
                self._variables.update({name: scalar(float(k)) for name, k in columns.items()})
        else:
            self._assignment(token.text)

    def _column_names(self) -> None:
        names = self._name_list()
        self._tokens.expect("=")
        numbers = INDEX_FUNCTIONS.get(self._tokens.take().text, {}).values()
        if len(names) > len(numbers):
            raise self._tokens.error("this statement is not understood")
        if self._tokens.accept("("):
            self._tokens.expect(")")
        for name, number in zip(names, numbers, strict=False):
            self._variables[name] = scalar(float(number))

    def _conditional(self) -> None:
        word = "if"
        while word in ("if", "elseif", "else"):
            if word == "else" or self._condition():
                word = self._run_until(_BRANCH_ENDS)
                word = self._skip_until(_ENDS) if word in ("elseif", "else") else word
            else:
                word = self._skip_until(_BRANCH_ENDS)
        if not word:
            raise self._tokens.error("an 'if' has no 'end'")

    def _condition(self) -> bool:
        value = self._evaluator.numeric(self._evaluator.expression())
        self._tokens.expect(*_SEPARATORS)
        if np.isnan(value).any():
            raise self._tokens.error("the condition is not a number")
        return bool(value.size and value.all())

    def _assignment(self, name: str) -> None:
        tokens, evaluator, owner = self._tokens, self._evaluator, self._variables
        while tokens.accept("."):
            inner = owner.setdefault(name, {})
            if not isinstance(inner, dict):
                raise tokens.error(f"'{name[:40]}' has no fields")
            owner, name = inner, tokens.expect("name").text
        if tokens.accept("="):
            value = evaluator.expression()
            if isinstance(value, np.ndarray):
                evaluator.spend(value.size)
                value = value.copy()
            owner[name] = value
        elif name in owner and tokens.accept("("):
            self._assign_part(owner, name)
        else:
            raise tokens.error("this statement is not understood")

    def _assign_part(self, owner: Struct, name: str) -> None:
        matrix = self._evaluator.numeric(owner[name])
        rows, columns = self._evaluator.subscripts(matrix)
        self._tokens.expect("=")
        value = self._evaluator.numeric(self._evaluator.expression())
        shape = (rows.size, columns.size)
        if value.size != 1:
            # MATLAB lets a row fill a column and the reverse, but does not broadcast.
            if [n for n in value.shape if n != 1] != [n for n in shape if n != 1]:
                sizes = "{} by {} values cannot fill {} by {} places".format(*value.shape, *shape)
                raise self._tokens.error(sizes)
            value = value.reshape(shape)
        owner[name] = matrix = matrix.astype(np.result_type(matrix, value), copy=False)
        matrix[rows, columns] = value.copy()
