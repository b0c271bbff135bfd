"""Runs a script in a separate process.

The engine keeps settings for its whole process, never frees a context, and crashes on some
malformed scripts. In a subprocess, none of that affects the caller or the caller's own circuits.
"""

import os
import pickle
import subprocess
import sys
from itertools import chain, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gridlens._errors import GridlensError, InputError, shortlist
from gridlens._io.formats.opendss.script import Script, Statement

Properties = dict[str, Any]  # of a circuit, bus or element; see driver/snapshot.py

_BATCH = 200  # commands sent at a time, so that the engine works while the script is screened


def solved_circuit(path: Path, first: str = "") -> Properties:
    """`first` is a command to run before the script."""
    statements: list[Statement] = []
    # On Windows the driver may hold its folder for a moment after it is killed.
    with TemporaryDirectory(prefix="gridlens-", ignore_cleanup_errors=True) as folder:
        scratch = Path(folder)
        progress, log = scratch / "progress", scratch / "log"
        progress.write_bytes(bytes(8))
        driver = _start(scratch, progress, log)
        try:
            words = _receive(driver)
            if words is None:
                reason = log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise GridlensError(f"the OpenDSS engine did not start: {reason}")
            before = [Statement(first, path, None)] if first else []
            pending = chain(before, Script(scratch, **words).read(path))
            while True:
                batch = list(islice(pending, _BATCH))
                statements += batch
                if not _send(driver, [statement.text for statement in batch]) or not batch:
                    break
            answer = _receive(driver) or {"error": "the OpenDSS engine crashed"}
        finally:
            driver.kill()
            driver.communicate()
        running = int.from_bytes(progress.read_bytes(), sys.byteorder)
    if "refused" in answer:
        names, reason = answer["refused"]
        raise InputError(f"{shortlist(names)}: {reason}", file=path)
    if "error" in answer:
        _, file, row = statements[running - 1] if running else ("", path, None)
        raise InputError(" ".join(answer["error"].split())[:500], file=file, row=row)
    return answer


def _start(scratch: Path, progress: Path, log: Path) -> "subprocess.Popen[bytes]":
    # The engine takes options from DSS_ variables, and the result should not depend on them.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("DSS_")}
    folders = [Path(__file__).parent, *map(Path, sys.path)]
    environment["PYTHONPATH"] = os.pathsep.join(str(folder.absolute()) for folder in folders)
    if not sys.executable or getattr(sys, "frozen", False):
        raise GridlensError("reading an OpenDSS script needs a Python interpreter to start")
    with log.open("wb") as errors:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "driver", progress],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            cwd=scratch,
            env=environment,
        )


def _send(driver: "subprocess.Popen[bytes]", commands: list[str]) -> bool:
    """False once the driver has stopped listening, which it does at an error."""
    assert driver.stdin
    try:
        pickle.dump(commands, driver.stdin)
        driver.stdin.flush()
    except OSError:
        return False
    return True


def _receive(driver: "subprocess.Popen[bytes]") -> Properties | None:
    assert driver.stdout
    try:
        answer: Properties = pickle.load(driver.stdout)
    except (EOFError, pickle.UnpicklingError):
        return None
    return answer
