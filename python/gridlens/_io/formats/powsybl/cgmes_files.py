"""The XML files of a CGMES model, gathered from folders, zips and zips within those."""

import hashlib
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from gridlens._errors import InputError
from gridlens._io.formats.powsybl import CGMES_SUFFIXES

MAX_BYTES = 2**31  # of all the files, unpacked
_MOST_FILES = 10_000
_MOST_NESTING = 3
# CGMES packs to about a thirtieth. Far less is a file made to fill the disk.
_MOST_RATIO, _RATIO_FROM = 250, 2**26
_CHUNK = 2**20
_DAMAGED = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, ValueError, RuntimeError)


@dataclass(frozen=True)
class _Entry:
    origin: str  # as a message names it
    size: int
    open: Callable[[], IO[bytes]]


def unpack(paths: list[Path], folder: Path) -> Iterator[tuple[str, Path]]:
    """Copies each distinct XML file into `folder`, and gives where it was and where it is."""
    return _Unpacker(folder).copies([entry for path in paths for entry in _on_disk(path)])


def _is_wanted(name: str) -> bool:
    path = PurePosixPath(name.replace("\\", "/"))
    return path.suffix.lower() in CGMES_SUFFIXES and not path.name.startswith(".")


def _on_disk(path: Path) -> list[_Entry]:
    try:
        files = [path]
        if path.is_dir():
            files = sorted(p for p in path.iterdir() if _is_wanted(p.name) and p.is_file())
        if not files:
            raise InputError("this folder has no .xml or .zip file of a CGMES model", file=path)
        return [_Entry(str(file), file.stat().st_size, partial(_binary, file)) for file in files]
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}", file=path) from None


def _binary(path: Path) -> IO[bytes]:
    return path.open("rb")


class _Unpacker:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._bytes = self._files = 0
        self._digests: set[bytes] = set()

    def copies(self, entries: list[_Entry], depth: int = 0) -> Iterator[tuple[str, Path]]:
        for entry in entries:
            self._count(entry)
        for entry in entries:
            try:
                yield from self._copies_of(entry, depth)
            except InputError:
                raise
            except OSError as error:
                problem = f"it cannot be read: {error.strerror or error}"
                raise InputError(problem, file=entry.origin) from None
            except _DAMAGED as error:
                problem = f"the zip is damaged, or has a password: {error}"
                raise InputError(problem, file=entry.origin) from None

    def _count(self, entry: _Entry) -> None:
        """A zip never gives more than the size that it states."""
        self._bytes += entry.size
        self._files += 1
        if self._bytes > MAX_BYTES or self._files > _MOST_FILES:
            raise InputError(
                f"the files unpack past the size limit of {MAX_BYTES >> 20} MiB or {_MOST_FILES:,} "
                "files; leave out other models, and the diagram and dynamics profiles",
                file=entry.origin,
            )

    def _copies_of(self, entry: _Entry, depth: int) -> Iterator[tuple[str, Path]]:
        with entry.open() as stream:
            start = stream.read(_CHUNK)
            is_zip = start.startswith(b"PK")
            # pypowsybl tells the profiles apart by their names as well as their headers.
            stem = PurePosixPath(entry.origin.replace("\\", "/")).stem[-150:]
            name = "".join(
                letter if letter.isascii() and letter.isalnum() else "_" for letter in stem
            )
            copy = (
                self._folder / f"{len(self._digests)}_{depth}_{name}.{'zip' if is_zip else 'xml'}"
            )
            digest = hashlib.blake2b()
            with copy.open("wb") as target:
                while start:
                    digest.update(start)
                    target.write(start)
                    start = stream.read(_CHUNK)
        # Each authority's zip may carry its own copy of the boundary set.
        is_new = digest.digest() not in self._digests
        self._digests.add(digest.digest())
        if is_new and not is_zip:
            yield entry.origin, copy
            return
        if is_new:
            with zipfile.ZipFile(copy) as archive:
                yield from self.copies(_members(archive, entry, depth), depth + 1)
        copy.unlink()


def _members(archive: zipfile.ZipFile, entry: _Entry, depth: int) -> list[_Entry]:
    if depth >= _MOST_NESTING:
        raise InputError("the zips are nested too deeply; unpack them", file=entry.origin)
    members = [member for member in archive.infolist() if _is_wanted(member.filename)]
    if not members:
        problem = "this zip has no .xml file of a CGMES model; unpack a network of another format"
        raise InputError(problem, file=entry.origin)
    if sum(member.file_size for member in members) > max(_RATIO_FROM, _MOST_RATIO * entry.size):
        raise InputError(
            f"it unpacks past the size limit of {_MOST_RATIO} times its own size; "
            "if it is a sound model, unpack it and give the folder",
            file=entry.origin,
        )
    return [
        _Entry(f"{entry.origin}/{member.filename}", member.file_size, partial(archive.open, member))
        for member in members
    ]
