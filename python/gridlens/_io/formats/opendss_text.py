"""Tells an OpenDSS script by its first commands, without the engine."""

import re
from pathlib import Path

from gridlens._io.text import read_start

_BYTES = 2**18
_COMMANDS = 50  # looked at before giving up
_COMMENTS = re.compile(r"^[ \t]*/\*.*?(\*/[^\n]*|\Z)|(!|//)[^\n]*", re.MULTILINE | re.DOTALL)
# What only a script has. `clear`, `set` and `cd` start those of other languages too.
_TELLING = re.compile(
    r"""
    (new|edit) [\s,]+ (object \s*=\s*)? ["'(\[{]? [a-z]\w+ \. \S
    | (redirect|redir|compile) \s+ (file \s*=\s*)? [^\s=]
    | set \s+ (defaultb\w*|datapath|earthmodel) \s*=
    """,
    re.IGNORECASE | re.VERBOSE,
)


def looks_like_opendss(path: Path) -> bool:
    """False for a file that cannot be read."""
    lines = map(str.strip, _COMMENTS.sub("", read_start(path, _BYTES)).split("\n"))
    return any(map(_TELLING.match, list(filter(None, lines))[:_COMMANDS]))
