"""An estimator as plain data: its network as a network file's text, its table and its options.

No private class is named in it, so a later release can read it. A change needs a new VERSION.
"""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from gridlens._engine.options import Barrier, Options
from gridlens._estimation.stored.circuit import network_text, read_circuit
from gridlens._measurements.loading import load_table
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit
from gridlens._pickles import State, reading, require_version

VERSION = 2  # which adds the option `unmetered`


def pack(circuit: Circuit, table: Table, options: Options) -> dict[str, Any]:
    """In version 1 where that will do, since a streamed folder resumes by a digest of this."""
    version, listed = VERSION, asdict(options)
    if options.unmetered == "unknown":
        version = 1
        del listed["unmetered"]
    return {
        "version": version,
        "network": network_text(circuit),
        "measurements": {
            name: column.astype(object).where(column.notna(), None).tolist()
            for name, column in table.frame.items()
        },
        "options": listed,
    }


def unpack(state: dict[str, Any]) -> tuple[Circuit, Table, Options]:
    with reading("estimator"):
        require_version(state, "estimator", VERSION)
        circuit, options = read_circuit(state["network"]), unpack_options(state["options"])
        return circuit, load_table(pd.DataFrame(state["measurements"])), Options(**options)


def pack_options(options: Mapping[str, object]) -> State:
    """All the options of an estimate, or only those that were given."""
    state = dict(options)
    for name, value in options.items():
        if isinstance(value, Barrier):
            state[name] = asdict(value)
        elif isinstance(value, Iterable) and not isinstance(value, str):
            state[name] = list(value)
    return state


def unpack_options(state: State) -> dict[str, Any]:
    return state | ({"barrier": Barrier(**state["barrier"])} if "barrier" in state else {})
