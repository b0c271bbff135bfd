"""An estimator as plain data: its network as a network file's text, its table and its options.

No private class is named in it, so a later release can read it. A change needs a new VERSION.
"""

import json
from dataclasses import asdict
from typing import Any

import pandas as pd

from gridlens._errors import InputError
from gridlens._estimation.limits import Barrier
from gridlens._io.formats import native_json
from gridlens._measurements.table import Table
from gridlens._network.model import Model
from gridlens._network.network import Network

VERSION = 1


def pack(model: Model, table: Table, options: dict[str, Any]) -> dict[str, Any]:
    frame = table.frame
    return {
        "version": VERSION,
        "network": native_json.to_json(model),
        "measurements": {
            name: column.astype(object).where(column.notna(), None).tolist()
            for name, column in frame.items()
        },
        "options": options | {"barrier": asdict(options["barrier"])},
    }


def unpack(state: dict[str, Any]) -> tuple[Network, pd.DataFrame, dict[str, Any]]:
    if state["version"] > VERSION:
        raise InputError(
            f"the estimator was pickled in format version {state['version']}, and this gridlens "
            f"reads up to version {VERSION}; upgrade gridlens"
        )
    network = Network._of(native_json.from_json(json.loads(state["network"])))
    options = state["options"] | {"barrier": Barrier(**state["options"]["barrier"])}
    return network, pd.DataFrame(state["measurements"]), options
