"""Small published networks that come with gridlens."""

from gridlens._errors import InputError
from gridlens._network.network import Network, network_of
from gridlens.cases._published import BUILDERS

__all__ = ["load", "names"]


def names() -> list[str]:
    """The names that `load` takes."""
    return list(BUILDERS)


def load(name: str) -> Network:
    """A fresh copy of a built-in network."""
    build = BUILDERS.get(str(name).strip().lower())
    if build is None:
        raise InputError(f"there is no built-in case '{name}'; choose from {', '.join(names())}")
    return network_of(build())
