"""The fields of a case that gridlens reads, has no use for, or refuses."""

import numpy as np

from gridlens._errors import InputError, shortlist, warn
from gridlens._io.formats.matpower.expressions import Struct

_READ = "version baseMVA freq bus gen branch dcline sys_wide_zip_loads"
_NO_EFFECT = {
    "labels": "bus_name gentype genfuel areas",
    "costs": "gencost dclinecost N fparm H Cw",
    "an optimal power flow's constraints": "A l u z0 zl zu user_constraints reserves if softlims",
    "its results": "f x et success iterations",
    "data for three-phase elements": "basekVA lc",
}
_UNSUPPORTED = {
    "three-phase extension tables": "bus3p line3p xfmr3p load3p gen3p shunt3p buslink",
    "DC grids": "busdc convdc branchdc dcbus dcconv dcbranch",
    "storage units": "storage",
    "switch tables": "switch",
    "callbacks": "userfcn",
}
KNOWN = frozenset(" ".join([_READ, *_NO_EFFECT.values(), *_UNSUPPORTED.values()]).split())


def check_fields(fields: Struct) -> None:
    for feature, names in _UNSUPPORTED.items():
        for name in names.split():
            if name in fields and np.size(np.asarray(fields[name])):
                raise InputError(f"{feature} (mpc.{name}) are not supported")
    for required in ("bus", "gen", "branch", "baseMVA"):
        if fields.get(required) is None:
            raise InputError(f"this is not a MATPOWER case: it does not set mpc.{required}")


def warn_of_unknown(fields: Struct) -> None:
    """Text is only a label, but numbers may be elements of another program or a later release."""
    unknown = [
        f"mpc.{name[:40]}"
        for name, value in fields.items()
        if name not in KNOWN
        if isinstance(value, dict) or (isinstance(value, np.ndarray) and value.size)
    ]
    if unknown:
        warn(
            f"gridlens does not know {shortlist(unknown)}, and has left it out of the network, "
            "as MATPOWER 8.1's power flow does."
        )
