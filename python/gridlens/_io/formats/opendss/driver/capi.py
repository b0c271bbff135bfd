"""The engine's C interface, which OpenDSSDirect.py installs and wraps.

Its Python wrappers take several times as long to list a large circuit. Strings that the engine
returns are not freed, since the process is short-lived.
"""

import json
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import dss_python_backend  # type: ignore[import-untyped, unused-ignore]

Properties = dict[str, Any]
Handle = Any  # a pointer to one of the engine's objects

ffi, lib = dss_python_backend.ffi, dss_python_backend.lib
CONTEXT = lib.ctx_Get_Prime()
_ERROR = lib.Error_Get_NumberPtr()
_CONTROLS_UNSETTLED = 485
_JSON_STATED_PROPERTIES, _JSON_ALL_PROPERTIES = 0, 1


class EngineError(Exception):
    pass


def lock_down() -> None:
    lib.DSS_Set_AllowEditor(False)
    lib.DSS_Set_AllowForms(False)
    lib.DSS_Set_AllowDOScmd(False)
    lib.DSS_Set_AllowChangeDir(False)


def check() -> None:
    if _ERROR[0]:
        _ERROR[0] = 0
        raise EngineError(text(lib.Error_Get_Description()))


def run(command: str) -> bool:
    """Run one command, and say whether the controls settled."""
    lib.Text_Set_Command(command.encode())
    if _ERROR[0] == _CONTROLS_UNSETTLED:  # a later solution may yet settle them
        _ERROR[0] = 0
        return False
    check()
    return True


def text(pointer: Any) -> str:
    return str(ffi.string(pointer), "utf-8", "replace") if pointer else ""


def _array_reader(item: str) -> Callable[..., list[Any]]:
    result, sizes = ffi.new(f"{item}**"), ffi.new("int32_t[4]")  # the engine reuses this buffer

    def read(function: Callable[..., None], *arguments: Any) -> list[Any]:
        function(result, sizes, *arguments)
        return ffi.unpack(result[0], sizes[0]) if sizes[0] else []

    return read


floats, integers = _array_reader("double"), _array_reader("int32_t")
_pointers, _strings = _array_reader("void*"), _array_reader("char*")


def texts(function: Callable[..., None], *arguments: Any) -> list[str]:
    return list(map(text, _strings(function, *arguments)))


def members(kind: str) -> list[Handle]:
    """Every object of a class, disabled or not."""
    return _pointers(lambda *result: lib.Batch_CreateByClassS(CONTEXT, *result, kind.encode()))


def float_column(objects: list[Handle], name: str) -> list[float]:
    return floats(lib.Batch_GetFloat64S, objects, len(objects), name.encode()) if objects else []


def integer_column(objects: list[Handle], name: str) -> list[int]:
    return integers(lib.Batch_GetInt32S, objects, len(objects), name.encode()) if objects else []


def text_column(objects: list[Handle], name: str) -> list[str]:
    return texts(lib.Batch_GetAsStringS, objects, len(objects), name.encode()) if objects else []


def _nulls_to_nan(value: Any) -> Any:
    """Put NaN for null, which is how the engine exports a number that is not finite."""
    if isinstance(value, list):
        return list(map(_nulls_to_nan, value))
    return math.nan if value is None else value


def properties(element: Handle) -> Properties:
    exported = json.loads(text(lib.Obj_ToJSON(element, _JSON_ALL_PROPERTIES)))
    return {name.lower(): _nulls_to_nan(value) for name, value in exported.items()}


def stated(element: Handle) -> list[str]:
    """The properties that the script set, in the order in which it last set each."""
    return list(map(str.lower, json.loads(text(lib.Obj_ToJSON(element, _JSON_STATED_PROPERTIES)))))


def vocabulary() -> Properties:
    """The names of commands, options and properties, in the order that settles abbreviations."""
    names = {}
    run("new circuit.sample")
    for kind in texts(lib.DSS_Get_Classes):
        with suppress(EngineError):  # a bare object is incomplete, but it has its properties
            run(f"new {kind}.sample")
        names[kind.lower()] = texts(lib.DSSElement_Get_AllPropertyNames)
    run("clear")
    commands = range(1, lib.DSS_Executive_Get_NumCommands() + 1)
    options = range(1, lib.DSS_Executive_Get_NumOptions() + 1)
    return {
        "commands": [text(lib.DSS_Executive_Get_Command(k)) for k in commands],
        "options": [text(lib.DSS_Executive_Get_Option(k)) for k in options],
        "properties": names,
    }
