"""Fills a pandapower network's result tables from any result of that network."""

from collections.abc import Iterator, MutableMapping
from typing import Any

import numpy as np
import pandas as pd

from gridlens._arrays import Ints, Names
from gridlens._errors import InputError, shortlist
from gridlens._estimation.pandapower.results import write_results
from gridlens._estimation.result import Result, fit_of
from gridlens._io.formats.pandapower.net import SIDES, Net
from gridlens._network.circuit import Circuit

_WARD_PARTS = ("ward_shunt.", "xward_shunt.", "xward_branch.")


def fill_pandapower(net: MutableMapping[str, Any], result: Result) -> None:
    """Fill the `res_*_est` tables of a pandapower network from a result of that network.

    The taps, steps and statuses are the result's, and those of `net` are not changed. A result of
    another network, or one by phase, raises InputError and leaves `net` as it was.
    """
    require_pandapower(net)
    if not isinstance(result, Result):
        raise InputError(f"expected a Result, not {type(result).__name__}")
    tables, fit = Net(net), fit_of(result)
    if not fit.circuit.model.balanced:
        raise InputError(
            "the result is by phase, and pandapower's res_*_est tables are balanced; give "
            "read_network balanced=True"
        )
    if len(odd := next(filter(len, _differences(tables, fit.circuit)), ())):
        raise InputError(f"the result is of another network, which differs at {shortlist(odd)}")
    write_results(net, tables, fit)


def require_pandapower(net: object) -> None:
    if not (isinstance(net, MutableMapping) and isinstance(net.get("bus"), pd.DataFrame)):
        raise InputError(f"expected a pandapower network, not {type(net).__name__}")


def _differences(net: Net, circuit: Circuit) -> Iterator[Names]:
    """The buses and elements that only one of the two has, or that they place differently."""
    ours = np.append(net["bus"].labels, net["xward"].names)
    count = min(len(ours), len(circuit.bus_names))
    yield "bus." + np.append(ours[count:], circuit.bus_names[count:])
    yield "bus." + ours[ours != circuit.bus_names]
    yield net["bus"].names[~np.isclose(net.bus_kv, circuit.bases.kv[: len(net.bus_kv)])]

    stamps, known = circuit.stamps, np.zeros(len(circuit.element_names), dtype=bool)
    buses = np.full((len(known) + 1, 3), -1)  # the last row is for an element that it lacks
    buses[stamps.terminal_element, stamps.terminal_number - 1] = stamps.terminal_bus
    for names, ends in _placed(net):
        elements = circuit.targets(names.tolist())
        yield names[(buses[elements, : ends.shape[1]] != ends).any(axis=1)]
        known[elements] = True
    others = circuit.element_names[~known & (buses[:-1, 0] >= 0)]
    yield others[[not name.startswith(_WARD_PARTS) for name in others]]


def _placed(net: Net) -> Iterator[tuple[Names, Ints]]:
    """The elements that have result tables, and the bus at each of their terminals."""
    yield from ((net[kind].names, net.ends(kind)) for kind in SIDES)
    yield net["shunt"].names, net.buses("shunt")[:, None]
    couplers, ends, _ = net.couplers()
    yield net["switch"].names[couplers], ends
