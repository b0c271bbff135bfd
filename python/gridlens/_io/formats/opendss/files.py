"""Finds the files that a script names, as Windows would."""

import shutil
from contextlib import suppress
from pathlib import Path

from gridlens._errors import InputError
from gridlens._io.text import MAX_BYTES, read_text


def locate(folder: Path, name: str) -> Path | None:
    """Follow `name` from `folder`, with either slash and in any letter case."""
    path = folder
    try:
        for part in Path(name.strip().replace("\\", "/")).parts:
            if not (path / part).exists():
                alike = sorted(p.name for p in path.iterdir() if p.name.lower() == part.lower())
                if not alike:
                    return None
                if len(alike) > 1:
                    raise InputError(f"'{name}' could mean {' or '.join(alike)}")
                part = alike[0]
            path /= part
    except OSError:
        return None
    return path


def find_file(folder: Path, name: str, suffix: str = "") -> Path:
    """The file called `name`, or else `name` with `suffix`."""
    for spelling in (name, name + suffix):
        path = locate(folder, spelling)
        if path is not None and path.is_file():
            return path
    raise InputError(f"there is no file '{name}' in {folder}")


def read_script(path: Path, scratch: Path) -> str:
    """A script's text, less the stray NULs that some converters leave, as in EPRI's circuits."""
    try:
        return read_text(path)
    except InputError as refusal:
        with suppress(InputError, OSError, ValueError):
            if path.is_file() and path.stat().st_size <= MAX_BYTES:
                data = path.read_bytes()
                if 0 < data.count(0) < len(data) / 10:
                    (scratch / "script").write_bytes(data.replace(b"\0", b""))
                    return read_text(scratch / "script")
        raise refusal


def copy_data(path: Path, copy: Path, *, binary: bool) -> None:
    """Give the engine a copy of a data file, in the one encoding that it reads."""
    if not binary:
        copy.write_text(read_text(path), encoding="utf-8", newline="")
        return
    try:
        shutil.copyfile(path, copy)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
