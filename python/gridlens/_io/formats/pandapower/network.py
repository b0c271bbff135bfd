"""A pandapower network as a model: balanced as in `runpp`, or by phase as in `runpp_3ph`."""

import json
import math
from itertools import chain
from typing import Any

import numpy as np

from gridlens._arrays import by_row
from gridlens._io.formats.components import optional
from gridlens._io.formats.pandapower.appliances import appliances
from gridlens._io.formats.pandapower.branches import branches
from gridlens._io.formats.pandapower.converters import converters
from gridlens._io.formats.pandapower.net import Net
from gridlens._network import elements as el
from gridlens._network.model import Model


@np.errstate(all="ignore")
def model_of(net: Net, balanced: bool) -> Model:
    model = Model(net.name, balanced, net.setting("sn_mva", 1), net.setting("f_hz", 50))
    for (name, kv), place in zip(by_row(net["bus"].labels, net.bus_kv), _places(net), strict=True):
        model.add_bus(el.Bus(name, kv, *place))
    for name, kv in by_row(net["xward"].names, net.bus_kv[net.buses("xward")]):
        model.add_bus(el.Bus(name, kv))
    for element in chain.from_iterable(
        part(net, balanced) for part in (branches, appliances, converters)
    ):
        model.add(element)
    return model


def _places(net: Net) -> list[tuple[float | None, float | None]]:
    """The buses' coordinates. They are only for drawing, so unreadable ones are left out."""
    if "geo" in net["bus"]:
        return list(map(_point, net["bus"].cells("geo")))
    geodata = net["bus_geodata"]  # before pandapower 3
    rows = geodata.find(net["bus"].ids.astype(float))
    return list(by_row(*(optional(np.append(geodata.given(x), np.nan)[rows]) for x in "xy")))


def _point(geojson: Any) -> tuple[float | None, float | None]:
    try:
        shape = json.loads(geojson) if isinstance(geojson, str) else geojson
        x, y = map(float, shape["coordinates"][:2])
    except (TypeError, ValueError, LookupError, OverflowError, RecursionError):
        return None, None
    return (x, y) if math.isfinite(x + y) else (None, None)
