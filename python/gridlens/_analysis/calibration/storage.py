"""The folder of a saved calibration, described in docs/guides/calibration.md."""

import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from gridlens._analysis.calibration.meter_corrections import METER_COLUMNS, MeterCorrections
from gridlens._analysis.calibration.outcome import FINDING_COLUMNS, Outcome
from gridlens._analysis.calibration.stored_records import (
    StoredFinding,
    StoredMeter,
    StoredMove,
    StoredTimes,
    finite,
    or_nan,
)
from gridlens._errors import InputError
from gridlens._io.atomic import write_files
from gridlens._io.formats import native_json
from gridlens._io.formats.native_json.record_codec import Mismatch, codec
from gridlens._io.json_text import read_json
from gridlens._network.model import Model

FORMAT, VERSION = "gridlens-calibration", 1
FILES = ("calibration.json", "recorded_network.json", "corrected_network.json")
_MANIFEST, _RECORDED, _CORRECTED = FILES
FINDING_TYPES: dict[str, Any] = (
    dict.fromkeys(FINDING_COLUMNS, str)
    | dict.fromkeys(("id", "recorded", "found"), object)
    | dict.fromkeys(("sigma", "confidence"), float)
)
_METER_TYPES = {name: type(usual) for name, usual in METER_COLUMNS.items()}
_Path = str | os.PathLike[str]


@dataclass(frozen=True)
class _Manifest:
    format: str
    version: int
    recorded_digest: str
    corrected_digest: str
    snapshots: int
    misfit_before: float | None
    misfit_after: float | None
    notes: tuple[str, ...]
    doubts: tuple[str, ...]
    times: StoredTimes
    moved: list[Any]
    meters: list[Any]
    findings: list[Any]
    unreported_taps: tuple[str, ...] = ()


def save(
    outcome: Outcome, folder: _Path, beside: Mapping[str, str | None] | None = None
) -> list[str]:
    """Writes all of its files or none, and gives their names.

    The texts `beside` are never read. Where one is None, an earlier calibration's is removed.
    """
    root, given = _root(folder), pack(outcome) | dict(beside or {})
    texts = {name: text for name, text in given.items() if text is not None}
    earlier = os.path.isfile(root / _MANIFEST)  # noqa: PTH113 (as in `load`)
    write_files(folder, texts)
    for name in given.keys() - texts.keys() if earlier else ():
        try:
            (root / name).unlink(missing_ok=True)
        except OSError as error:
            problem = f"it is of an earlier calibration, and cannot be removed: {error.strerror}"
            raise InputError(problem, file=root / name) from None
    return list(texts)


def pack(outcome: Outcome) -> dict[str, str]:
    """The text of each of FILES."""
    texts = {_RECORDED: native_json.to_json(outcome.recorded)}
    texts[_CORRECTED] = native_json.to_json(outcome.corrected)
    digests = [_digest(json.loads(text)) for text in texts.values()]
    with _naming(Path(_MANIFEST)):
        document = codec(_Manifest).encode(_manifest(outcome, *digests))
    document["digest"] = _digest(document)
    lines = [f'  "{key}": {_on_lines(value)}' for key, value in document.items()]
    texts[_MANIFEST] = "{\n" + ",\n".join(lines) + "\n}\n"
    return {name: texts[name] for name in FILES}


def unpack(texts: Mapping[str, str]) -> Outcome:
    return _outcome(Path(), lambda file: json.loads(texts[file.name]))


def load(folder: _Path) -> Outcome:
    root = _root(folder)
    if not os.path.isdir(root):  # noqa: PTH112 (Path's raises for a name that cannot be looked up)
        problem = "there is no such folder; give the one that the calibration was saved in"
        raise InputError(problem, file=folder)
    return _outcome(root, read_json)


def _outcome(root: Path, read: Callable[[Path], Any]) -> Outcome:
    with _naming(root / _MANIFEST):
        document = read(root / _MANIFEST)
        _require_version(document)
        digest = document.pop("digest", None)
        manifest = codec(_Manifest).decode(document)
        moves = _decoded(manifest.moved, StoredMove, "move")
        meters = _decoded(manifest.meters, StoredMeter, "meter")
        findings = _decoded(manifest.findings, StoredFinding, "finding")
        times = manifest.times.index()
        if any({len(one.before), len(one.after)} != {len(times)} for one in findings):
            raise Mismatch("each finding needs a residual for each of the times")
        _require_unchanged(document, digest)
    return Outcome(
        recorded=_network(root / _RECORDED, manifest.recorded_digest, read),
        corrected=_network(root / _CORRECTED, manifest.corrected_digest, read),
        corrections=MeterCorrections(
            _frame([vars(meter) for meter in meters], _METER_TYPES),
            {move.element: (move.terminal, dict(move.nodes)) for move in moves},
        ),
        findings=_frame([finding.row() for finding in findings], FINDING_TYPES),
        evidence=[finding.shown() for finding in findings],
        times=times,
        snapshots=manifest.snapshots,
        misfit_before=or_nan(manifest.misfit_before),
        misfit_after=or_nan(manifest.misfit_after),
        notes=manifest.notes,
        doubts=manifest.doubts,
        unreported_taps=manifest.unreported_taps,
    )


def _root(folder: _Path) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise InputError(f"a calibration's folder must be a path, not {folder!r:.60}")
    return Path(folder)


def _manifest(outcome: Outcome, recorded_digest: str, corrected_digest: str) -> _Manifest:
    corrections = outcome.corrections
    moves = [
        StoredMove(element, terminal, tuple(nodes.items()))
        for element, (terminal, nodes) in corrections.moved.items()
    ]
    rows: Any = corrections.meters[list(METER_COLUMNS)].to_dict("records")
    meters = [StoredMeter(**row | {"stuck_value": finite(row["stuck_value"])}) for row in rows]
    findings = map(StoredFinding.of, outcome.findings.itertuples(), outcome.evidence)
    return _Manifest(
        FORMAT,
        VERSION,
        recorded_digest,
        corrected_digest,
        outcome.snapshots,
        finite(outcome.misfit_before),
        finite(outcome.misfit_after),
        outcome.notes,
        outcome.doubts,
        StoredTimes.of(outcome.times),
        list(map(codec(StoredMove).encode, moves)),
        list(map(codec(StoredMeter).encode, meters)),
        list(map(codec(StoredFinding).encode, findings)),
        outcome.unreported_taps,
    )


def _on_lines(value: Any) -> str:
    """In ASCII, which no editor or transfer can give another encoding."""
    if isinstance(value, list) and value:
        return "[\n    " + ",\n    ".join(map(json.dumps, value)) + "\n  ]"
    return json.dumps(value)


def _require_version(document: Any) -> None:
    """Checked first, so that a newer file is reported as such and not for its unknown keys."""
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError("this is not a calibration that gridlens saved")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"there is no format version {version!r:.40}")
    if version > VERSION:
        raise InputError(
            f"it has format version {version}, and this gridlens reads up to version {VERSION}; "
            "upgrade gridlens"
        )


def _decoded(entries: list[Any], kind: type, noun: str) -> list[Any]:
    records = []
    for number, entry in enumerate(entries, 1):
        try:
            records.append(codec(kind).decode(entry))
        except Mismatch as mismatch:
            raise InputError(f"{noun} {number}: {mismatch}") from None
    return records


def _network(file: Path, digest: str, read: Callable[[Path], Any]) -> Model:
    with _naming(file):
        document = read(file)
        _require_unchanged(document, digest)
        return native_json.from_json(document)


def _digest(document: Any) -> str:
    """Of the values alone, so that line endings and indentation may change."""
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()


def _require_unchanged(document: Any, digest: object) -> None:
    """The networks and the meters' corrections are right only together."""
    if _digest(document) != digest:
        raise InputError(
            "it was changed after it was saved, or belongs to another calibration; "
            "restore it, or calibrate again"
        )


def _frame(rows: Sequence[Mapping[str, Any]], types: Mapping[str, Any]) -> pd.DataFrame:
    columns = {name: pd.Series([row[name] for row in rows], dtype=types[name]) for name in types}
    return pd.DataFrame(columns)


@contextmanager
def _naming(file: Path) -> Iterator[None]:
    try:
        yield
    except Mismatch as mismatch:
        raise InputError(str(mismatch), file=file) from None
    except InputError as error:
        raise InputError(error.problem, file=file, row=error.row) from None
