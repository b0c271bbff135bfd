"""An estimator as plain data: its network as a network file's text, its table and its options.

No private class is named in it, so a later release can read it. A change needs a new VERSION.
"""

import json
from dataclasses import asdict
from typing import Any

import pandas as pd

from gridlens._engine.options import Barrier, Options
from gridlens._errors import InputError
from gridlens._io.formats import native_json
from gridlens._measurements.loading import load_table
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit

VERSION = 2  # which adds the option `unmetered`


def pack(circuit: Circuit, table: Table, options: Options) -> dict[str, Any]:
    """In version 1 where that will do, since a streamed folder resumes by a digest of this."""
    version, listed = VERSION, asdict(options)
    if options.unmetered == "unknown":
        version = 1
        del listed["unmetered"]
    return {
        "version": version,
        "network": native_json.to_json(circuit.model),
        "measurements": {
            name: column.astype(object).where(column.notna(), None).tolist()
            for name, column in table.frame.items()
        },
        "options": listed,
    }


def unpack(state: dict[str, Any]) -> tuple[Circuit, Table, Options]:
    if state["version"] > VERSION:
        raise InputError(
            f"the estimator was pickled in format version {state['version']}, and this gridlens "
            f"reads up to version {VERSION}; upgrade gridlens"
        )
    circuit = Circuit(native_json.from_json(json.loads(state["network"])))
    options = state["options"] | {"barrier": Barrier(**state["options"]["barrier"])}
    return circuit, load_table(pd.DataFrame(state["measurements"])), Options(**options)
