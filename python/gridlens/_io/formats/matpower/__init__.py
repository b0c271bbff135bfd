"""MATPOWER case files: the script is run, its tables are checked, and a model is built."""

from pathlib import Path

from gridlens._errors import InputError
from gridlens._io.formats.matpower.case import case_from
from gridlens._io.formats.matpower.records import balanced_model
from gridlens._io.formats.matpower.script import Script
from gridlens._io.text import read_text
from gridlens._network.model import Model


def read_matpower(path: Path) -> Model:
    script = Script(read_text(path))
    if script.outputs == ["chgtab"]:
        raise InputError("this is a MATPOWER table of contingencies or scenarios, not a case")
    return balanced_model(case_from(script.name or path.stem, script.run()))
