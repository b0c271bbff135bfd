"""How a public object holds the internal one that does its work.

A public class shows only what is promised to users, so it keeps everything else in one internal
object, its `_inner`. Internal code passes that object around. The module that owns a public class
gives a typed accessor for it, such as `circuit_of`, and only those modules use these two functions.
"""

from typing import Any, TypeVar

_Shell = TypeVar("_Shell")


def unwrap(shell: object) -> Any:
    return vars(shell)["_inner"]


def wrap(shell: _Shell, inner: object) -> _Shell:
    """Puts `inner` in `shell`, for a class whose public constructor cannot take it."""
    vars(shell)["_inner"] = inner
    return shell
