"""Sends the engine's keywords, runs the commands it receives, and sends back the circuit.

Every message is a pickle of plain data. The commands come in batches, and an empty one ends them.
"""

import gc
import mmap
import os
import pickle
import sys
from pathlib import Path

from .capi import EngineError, Properties, lock_down, run, vocabulary
from .snapshot import describe


def _answer() -> Properties:
    # The number of the running command is kept in a file, where it outlives a crash.
    with Path(sys.argv[1]).open("r+b") as file:
        progress = memoryview(mmap.mmap(file.fileno(), 0)).cast("q")
    while batch := pickle.load(sys.stdin.buffer):
        for command in batch:
            progress[0] += 1
            run(command)
    progress[0] = 0
    return describe()


def main() -> None:
    gc.disable()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # keeps what the engine prints out of the answers
    lock_down()
    pickle.dump(vocabulary(), answers)
    answers.flush()
    try:
        answer = _answer()
    except EngineError as error:
        answer = {"error": f"OpenDSS: {error}"}
    pickle.dump(answer, answers)
    answers.flush()
    os._exit(0)  # freeing a large circuit is slow, and the caller is waiting


main()
