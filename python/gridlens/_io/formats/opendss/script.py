"""Flattens a script and its redirects into the commands that build and solve its circuit.

The engine interprets the model. This only follows files, and withholds whatever would open a
window, run a program or write a file. Commands that are screened reach the engine spelled out
in full, so it cannot read them differently.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from gridlens._errors import InputError
from gridlens._io.formats.opendss import policy
from gridlens._io.formats.opendss.files import copy_data, find_file, locate, read_script
from gridlens._io.formats.opendss.syntax import Parameter, Words, parameters

_MAX_DEPTH = 64
_MAY_NAME_A_FILE = re.compile("file|sng|dbl|@")
_PLAIN_NEW = re.compile(r"new (\w+\.[\w.-]+) +(?=\w)", re.IGNORECASE)
_VARIABLE = re.compile(r"@[^.^]+")


class Statement(NamedTuple):
    text: str
    file: Path
    row: int | None


class _Include(NamedTuple):
    path: Path
    folder_after: Path


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, less block comments, which take whole lines."""
    commented = False
    for row, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        commented = commented or line.startswith("/*")
        if commented:
            commented = "*/" not in line
        elif line:
            yield row, line


class Script:
    def __init__(
        self,
        scratch: Path,
        commands: list[str],
        options: list[str],
        properties: dict[str, list[str]],
    ) -> None:
        self._commands, self._options = Words(commands), Words(options)
        self._scratch = scratch
        self._screened = {  # the properties of each class that can name a file or a library
            kind: Words(names)
            for kind, names in properties.items()
            if policy.SCREENED_PROPERTIES.intersection(map(str.lower, names))
        }
        self._reading: list[Path] = []
        self._copies: dict[tuple[Path, bool], str] = {}
        self._variables: dict[str, str] = {}
        self._folder = Path()
        self._kind = self._name = ""  # the object that a continuation line edits

    def read(self, path: Path) -> Iterator[Statement]:
        lines = _lines(read_script(path, self._scratch))
        self._reading.append(path.resolve())
        self._folder = path.parent
        for row, line in lines:
            try:
                outcome = self._screen(line)
            except InputError as error:
                if error.file is not None:
                    raise
                raise InputError(error.problem, file=path, row=row) from None
            if isinstance(outcome, _Include):
                yield from self.read(outcome.path)
                self._folder = outcome.folder_after
            elif outcome:
                yield Statement(outcome, path, row)
        self._reading.pop()

    def _screen(self, line: str) -> str | _Include | None:
        """What the engine should run for this line, or the script to read in its place."""
        if plain := _PLAIN_NEW.match(line):  # nearly every line of a large circuit
            return self._define("new", plain[1], line[plain.end() :])
        given = parameters(line)
        first = next(given, None)
        if first is None:
            return None
        if first.name:  # class.name.property=value, or a property of the last object
            target, _, name = first.name.rpartition(".")
            self._select(target)
            return self._edit("edit", f"{name}={first.text} {line[first.end :]}")
        command = self._commands.complete(self._value(first))
        if command in ("more", "m", "~"):
            return self._edit("edit", line[first.end :])
        if command in ("new", "edit", "batchedit"):
            if (subject := next(given, None)) is None:
                raise InputError(f"'{command}' needs an object, as class.name")
            return self._define(command, self._value(subject), line[subject.end :])
        if command in ("redirect", "compile"):
            return self._include(self._path_in(given), stay=command == "compile")
        if command == "cd":
            self._change_folder(self._path_in(given))
        elif command in ("buscoords", "latlongcoords"):
            return f"{command} {self._copy(self._path_in(given), binary=False)}"
        elif command in ("set", "solve", "solveall"):
            return self._set(command.removesuffix("all"), given)
        elif command in policy.RUN:
            return self._forward(command, list(given))
        elif command is None:
            raise InputError(f"'{first.value[:40]}' is not an OpenDSS command")
        elif command not in policy.SKIPPED:
            raise InputError(f"gridlens does not run the command '{command}'")
        return None

    def _value(self, parameter: Parameter) -> str:
        value = parameter.value
        if variable := _VARIABLE.match(value):
            return self._variables.get(variable[0].lower(), variable[0]) + value[variable.end() :]
        return value

    def _path_in(self, given: Iterator[Parameter]) -> str:
        parameter = next(given, None)
        if parameter is None:
            raise InputError("a file name is missing")
        return self._value(parameter)

    def _include(self, name: str, *, stay: bool) -> _Include:
        path = find_file(self._folder, name, ".dss")
        if path.resolve() in self._reading:
            raise InputError(f"{path.name} is already being read, so the redirects form a cycle")
        if len(self._reading) >= _MAX_DEPTH:
            raise InputError(f"redirects are nested more than {_MAX_DEPTH} deep")
        return _Include(path, path.parent if stay else self._folder)

    def _change_folder(self, name: str) -> None:
        """Change folder if it exists. A missing one is usually the script author's, for reports."""
        folder = locate(self._folder, name)
        if folder is not None and folder.is_dir():
            self._folder = folder

    def _copy(self, name: str, *, binary: bool) -> str:
        key = find_file(self._folder, name), binary
        if key not in self._copies:
            self._copies[key] = f"data{len(self._copies)}"
            copy_data(key[0], self._scratch / self._copies[key], binary=binary)
        return self._copies[key]

    def _select(self, target: str) -> None:
        kind, dot, name = target.partition(".")
        if dot:
            self._kind, self._name = kind.lower(), name
        elif target:
            self._name = target

    def _define(self, command: str, target: str, rest: str) -> str:
        self._select(target)
        text = self._edit(command, rest)
        if self._kind == "circuit":
            self._kind, self._name = "vsource", "source"
        return text

    def _edit(self, command: str, rest: str) -> str:
        if not self._kind or '"' in self._name:
            raise InputError("expected an object, as class.name")
        if self._kind in self._screened or _MAY_NAME_A_FILE.search(rest.lower()):
            given: Iterable[Parameter] = parameters(rest)
            if self._kind in self._screened:
                given = self._screened[self._kind].spell_out(given)
            rest = " ".join(map(self._property, given))
        return f'{command} "{self._kind}.{self._name}" {rest}'

    def _property(self, parameter: Parameter) -> str:
        name, value = parameter.name, self._value(parameter)
        if name in policy.LIBRARY_PROPERTIES and value.lower() != "none":
            element = f"{self._kind}.{self._name.lower()}"
            raise InputError(f"{element}: gridlens does not load the program named by {name}")
        if policy.writes(self._kind, name, value):
            return ""
        if name in policy.FILE_PROPERTIES:
            return f"{name}={self._copy(value, binary=not name.endswith('csvfile'))}"
        return self._with_array_file(parameter)

    def _with_array_file(self, parameter: Parameter) -> str:
        """Any array can come from a file, as in `mult=(file=day.csv column=2)`."""
        value = self._value(parameter)
        inner = next(parameters(value), None)
        if inner is None or not inner.name:
            return str(parameter)
        binary = "sngfile".startswith(inner.name) or "dblfile".startswith(inner.name)
        if not binary and inner.name != "file":
            return str(parameter)
        copy = self._copy(self._value(inner), binary=binary)
        return str(parameter._replace(text=f"({inner.name}={copy} {value[inner.end :]})"))

    def _set(self, command: str, given: Iterable[Parameter]) -> str | None:
        kept = []
        for option in self._options.spell_out(given):
            value = self._value(option)
            if option.name == "datapath":
                self._change_folder(value)
            elif option.name in ("type", "class"):
                self._kind = value.lower()
            elif option.name in ("element", "object"):
                self._select(value)
            elif option.name == "mode":
                steady = value.lower().startswith(policy.STEADY_MODES) or value.lower() == "d"
                kept.append(f"mode={value if steady and value.isalnum() else 'snapshot'}")
            elif option.name not in policy.SKIPPED_OPTIONS:
                kept.append(self._with_array_file(option))
        return " ".join([command, *kept]) if kept or command == "solve" else None

    def _forward(self, command: str, given: list[Parameter]) -> str:
        if command == "var":
            self._variables.update({p.name: self._value(p) for p in given})
        elif command in ("select", "open", "close", "enable", "disable") and given:
            self._select(self._value(given[0]))
        return " ".join([command, *map(str, given)])
