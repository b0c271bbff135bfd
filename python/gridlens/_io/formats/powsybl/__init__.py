"""CGMES and PSS/E, which pypowsybl parses, and pypowsybl's own networks.

This module only tells such sources from others, so that the rest is imported when it is needed.
"""

import os
from pathlib import Path

CGMES, PSSE = "cgmes", "psse"
CGMES_SUFFIXES = (".zip", ".xml")
PSSE_SUFFIXES = (".raw", ".rawx")


def is_network(source: object) -> bool:
    return any(
        kind.__name__ == "Network" and kind.__module__.startswith("pypowsybl.")
        for kind in type(source).__mro__
    )


def format_of(source: object, other_suffixes: tuple[str, ...]) -> str | None:
    """CGMES or PSSE, by the name of a file, or the names in a folder or a list.

    A folder that has a file with one of `other_suffixes` is neither.
    """
    if isinstance(source, list | tuple):
        formats = {format_of(item, other_suffixes) for item in source}
        return CGMES if formats == {CGMES} else None
    if not isinstance(source, str | os.PathLike):
        return None
    try:
        suffixes = {Path(name).suffix.lower() for name in os.listdir(source)}  # noqa: PTH208
    except (OSError, ValueError):
        suffix = Path(source).suffix.lower()
        return PSSE if suffix in PSSE_SUFFIXES else CGMES if suffix in CGMES_SUFFIXES else None
    is_cgmes = suffixes.isdisjoint(other_suffixes) and not suffixes.isdisjoint(CGMES_SUFFIXES)
    return CGMES if is_cgmes else None
