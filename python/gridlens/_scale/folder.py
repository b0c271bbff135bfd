"""The folder of a streamed series: a manifest, and parts that appear whole and in order.

The parts are the only record of progress, so there is nothing for them to disagree with.
A change to the manifest or to the parts needs a new VERSION.
"""

import hashlib
import json
import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from gridlens._errors import InputError, shortlist
from gridlens._estimation.estimator import Estimator
from gridlens._io.atomic import write_bytes, write_text
from gridlens._io.formats.native_json import as_version_1
from gridlens._io.json_text import read_json
from gridlens._scale.chunks import Chunk
from gridlens._scale.parts import Receipt, read_receipt

FORMAT, VERSION = "gridlens-series", 1

# Readers of Parquet pass over names that start with an underscore or a dot.
_MANIFEST, _LOCK, _DRAFTS = "_gridlens.json", "_lock", ".gridlens-*.new"
_ADVICE = "give the same again to resume, or choose a new folder"


class Folder:
    def __init__(self, root: Path, problem: str, chunk: int | None, usual_chunk: int) -> None:
        self._root, self.problem = root, problem
        self.chunk = chunk or usual_chunk
        self._total: int | None = None
        if (root / _MANIFEST).exists():
            self._read_manifest(chunk)
        self._parts = self._count_parts()
        self.counts = Counter(dict.fromkeys(("snapshots", "failed", "doubtful", "resumed"), 0))

    def skip_done(self, chunks: Iterator[Chunk]) -> None:
        """Takes the chunks that have parts, and checks that the parts were made from them."""
        for number in range(self._parts):
            receipt, chunk = read_receipt(self._part(number)), next(chunks, None)
            if receipt.problem != self.problem:
                raise InputError("this part is from another series", file=self._part(number))
            if chunk is None or (chunk.first, chunk.digest()) != (receipt.first, receipt.input):
                last = receipt.first + receipt.snapshots - 1
                raise self._mismatch(f"input, which differs in snapshots {receipt.first} to {last}")
            self._count(receipt)
        self.counts["resumed"] = self.counts["snapshots"]

    def add(self, receipt: Receipt, data: bytes) -> None:
        if self._total is not None and receipt.first + receipt.snapshots > self._total:
            raise self._mismatch(f"input, of {self._total} snapshots")
        if not self._parts:
            self._write_manifest()
        write_bytes(self._part(self._parts), data)
        self._parts += 1
        self._count(receipt)

    def finish(self) -> None:
        if self._total is None:
            self._total = self.counts["snapshots"]
            self._write_manifest()
        elif self._total != self.counts["snapshots"]:
            raise self._mismatch(f"input, of {self._total} snapshots")

    def _read_manifest(self, chunk: int | None) -> None:
        file = self._root / _MANIFEST
        try:
            found = read_json(file)
        except InputError as error:
            raise InputError(error.problem, file=file) from None
        if not isinstance(found, dict) or found.get("format") != FORMAT:
            raise InputError("this is not the manifest of a gridlens series", file=file)
        if found.get("version") != VERSION:
            versions = f"version {found.get('version')}, and this gridlens writes {VERSION}"
            raise InputError(f"it has format {versions}; upgrade gridlens", file=file)
        size, total = found.get("chunk"), found.get("snapshots")
        if type(size) is not int or size < 1 or not isinstance(total, int | None):
            raise InputError("its 'chunk' or 'snapshots' is not a count", file=file)
        if found.get("problem") != self.problem:
            raise self._mismatch("networks, tables or options")
        if chunk not in (None, size):
            raise self._mismatch(f"chunks, of {size} snapshots")
        self.chunk, self._total = size, total

    def _write_manifest(self) -> None:
        manifest = {"format": FORMAT, "version": VERSION, "problem": self.problem}
        sizes = {"chunk": self.chunk, "snapshots": self._total}
        write_text(self._root / _MANIFEST, json.dumps(manifest | sizes, indent=2) + "\n")

    def _count_parts(self) -> int:
        names, count = _visible(self._root), 0
        while self._part(count).name in names:
            names.remove(self._part(count).name)
            count += 1
        if names:
            problem = f"{self._part(count).name} should come next, not {shortlist(sorted(names))}"
            raise InputError(f"{problem}: move those away to resume", file=self._root)
        return count

    def _count(self, receipt: Receipt) -> None:
        for name in ("snapshots", "failed", "doubtful"):
            self.counts[name] += getattr(receipt, name)

    def _part(self, number: int) -> Path:
        return self._root / f"part-{number:09}.parquet"

    def _mismatch(self, what: str) -> InputError:
        return InputError(f"it was made from other {what}: {_ADVICE}", file=self._root)


@contextmanager
def open_folder(
    path: str | os.PathLike[str], estimator: Estimator, chunk: int | None, usual_chunk: int
) -> Iterator[Folder]:
    """Makes the folder if need be, and locks it against other writers until the block ends."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"the folder must be a path, not {path!r}")
    root = Path(path).absolute()
    with ExitStack() as cleanup:
        try:
            root.mkdir(parents=True, exist_ok=True)
            if _visible(root) and not (root / _MANIFEST).exists():
                raise InputError("it holds other files: choose a new or empty folder", file=path)
            _lock(cleanup.enter_context((root / _LOCK).open("ab")))
            for draft in root.glob(_DRAFTS):  # of a run that was killed
                draft.unlink()
        except BlockingIOError:
            raise InputError("another run is writing to it", file=path) from None
        except OSError as error:
            raise InputError(f"it cannot be written: {error.strerror}", file=path) from None
        yield Folder(root, _digest(estimator), chunk, usual_chunk)


def _lock(file: IO[Any]) -> None:
    """Locks the file. The system frees the lock when it is closed, however its process ends."""
    if sys.platform == "win32":
        import msvcrt

        try:
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        except PermissionError as error:
            raise BlockingIOError from error
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _visible(root: Path) -> set[str]:
    return {file.name for file in root.iterdir() if not file.name.startswith(("_", "."))}


def _digest(estimator: Estimator) -> str:
    state = estimator.__getstate__()
    state["network"] = as_version_1(state["network"])  # as older releases digested it
    return hashlib.sha256(json.dumps(state, default=str).encode()).hexdigest()
