"""How a public object pickles: as a dictionary of plain data and NumPy arrays, with a version.

Whatever a release writes must open in every later one. So a state names no private class, and a
change that an earlier release would misread needs a new version. The module of each format calls
`register`, and `_api` imports them all.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from gridlens._errors import GridlensError, InputError

State = dict[str, Any]
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Format:
    noun: str  # for messages
    version: int  # the one that is written, and the newest that is read
    pack: Callable[[Any], State]
    unpack: Callable[[State], Mapping[str, object]]  # gives the object's attributes
    was_unversioned: bool = False  # earlier pickles hold the attributes themselves


_FORMATS: dict[type, Format] = {}


def register(kind: type["Pickled"], form: Format) -> None:
    _FORMATS[kind] = form


def _format_of(subject: object) -> Format:
    return next(_FORMATS[kind] for kind in type(subject).__mro__ if kind in _FORMATS)


class Pickled:
    """A public class that has a registered format. Attributes that a user added are kept too."""

    def __getstate__(self) -> State:
        form = _format_of(self)
        state = {"version": form.version, **form.pack(self)}
        state["attributes"] = {
            name: value
            for name, value in vars(self).items()
            if not (name.startswith("_") or name in state or hasattr(type(self), name))
        }
        return state

    def __setstate__(self, state: State) -> None:
        form = _format_of(self)
        with reading(form.noun):
            if form.was_unversioned and "version" not in state:
                vars(self).update(state)
                return
            require_version(state, form.noun, form.version)
            vars(self).update(state["attributes"], **form.unpack(state))

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other


def require_version(state: State, noun: str, newest: int) -> None:
    if state["version"] > newest:
        raise InputError(
            f"the {noun} was pickled in format version {state['version']}, and this gridlens "
            f"reads up to version {newest}; upgrade gridlens"
        )


@contextmanager
def reading(noun: str) -> Iterator[None]:
    """Inside the block, whatever a malformed state causes becomes an InputError."""
    try:
        yield
    except GridlensError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        problem = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"the pickle of this {noun} is damaged: {problem}") from error


def checked(value: object, kind: type[_Item]) -> _Item:
    if not isinstance(value, kind):
        raise TypeError(f"expected {kind.__name__}, not {type(value).__name__}")
    return value


def texts(value: object) -> list[str]:
    return [checked(text, str) for text in checked(value, list)]


def array(value: object, dtype: type, *shape: int | None) -> NDArray[Any]:
    """A stored array, which must have this shape. None stands for any length."""
    found = checked(value, np.ndarray)
    if found.ndim != len(shape) or any(
        size not in (None, actual) for size, actual in zip(shape, found.shape, strict=True)
    ):
        raise ValueError(f"an array has shape {found.shape} where {shape} is needed")
    return found.astype(dtype, casting="same_kind", copy=False)


def places(value: object, count: int, length: int | None = None) -> NDArray[np.int64]:
    """A stored array of places among `count` items."""
    found = array(value, np.int64, length)
    if len(found) and not 0 <= found.min() <= found.max() < count:
        raise ValueError(f"an array names an item beyond the {count} that there are")
    return found
