"""The estimated positions of taps and capacitor banks, and their uncertainty."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats
from gridlens._engine.devices import Device
from gridlens._errors import shortlist
from gridlens._estimation.tables import tap_table
from gridlens._estimation.trace import Log
from gridlens._network.circuit import Circuit
from gridlens._pickles import State, array, places

_NUMBERS = ("position", "ratio", "sigma", "confidence")
_STATUSES = np.array(["given", "estimated", "undetermined", ""], dtype=object)
_STORED: dict[str, type] = {
    **dict.fromkeys(("continuous", "sigma", "confidence"), float),
    **dict.fromkeys(("reported", "determined", "undetermined"), bool),
}


class Positions:
    """Arrays have an item a device. Until `record` says otherwise, each is where it started."""

    def __init__(self, devices: list[Device], levels: Floats, reported: Flags) -> None:
        self._devices, self._reported = devices, reported
        self.logs: list[Log] = []
        """Of every solve that went into the estimate."""
        self.levels, self._continuous = levels.copy(), levels.copy()
        self._sigma = np.where(reported, 0.0, np.inf)
        self._confidence = np.where(reported, 1.0, np.nan)
        self._undetermined = np.zeros(len(levels), dtype=bool)  # of the live devices
        self._determined = self._undetermined.copy()
        self._past_range: dict[int, float] = {}  # by device, its level if it had no bounds

    def record(
        self,
        free: Flags | slice,
        levels: Floats,
        *,
        continuous: Floats,
        sigma: Floats,
        confidence: Floats,
        determined: Flags,
    ) -> None:
        self.levels[free], self._continuous[free] = levels, continuous
        self._sigma[free], self._confidence[free] = sigma, np.minimum(confidence, 1)
        self._determined[free], self._undetermined[free] = determined, ~determined

    @property
    def devices(self) -> list[Device]:
        return self._devices

    def packed(self) -> State:
        """As plain data for a pickle, without the devices and the logs."""
        state = {name: getattr(self, f"_{name}") for name in _STORED}
        return state | {"levels": self.levels, "past_range": self._past_range}

    @classmethod
    def unpacked(cls, devices: list[Device], state: State) -> "Positions":
        count = len(devices)
        positions = cls(devices, array(state["levels"], float, count), np.zeros(count, dtype=bool))
        for name, dtype in _STORED.items():
            setattr(positions, f"_{name}", array(state[name], dtype, count))
        places(np.fromiter(state["past_range"], np.int64), count)
        positions._past_range = dict(state["past_range"])
        return positions

    def doubt_range(self, device: int, unbounded: float, within: float) -> None:
        """Marks a device that may be past the end of its range, and is not with chance `within`."""
        self._past_range[device] = unbounded
        self._confidence[device] *= within

    @property
    def fitted(self) -> int:
        """How many degrees of freedom went to ratios that have no steps."""
        return sum(not len(self._devices[k].positions) for k in np.flatnonzero(self._determined))

    @property
    def doubtful(self) -> bool:
        return bool(self._undetermined.any() or self._past_range)

    def warnings(self) -> list[str]:
        names = [self._devices[k].name for k in np.flatnonzero(self._undetermined)]
        text = (
            f"the readings do not determine the position of {shortlist(names)}, so the estimate "
            "rests on a guess there. A tap needs a voltage read on each side, a `tap` row or "
            "`set_points=True`, and a capacitor needs the reactive flow towards it."
        )
        found = [text] if names else []
        if self._past_range:
            devices = ((self._devices[k], level) for k, level in self._past_range.items())
            ratios = shortlist(f"{one.name} ({level * one.step:.4g})" for one, level in devices)
            found.append(
                "a tap or bank is at the end of its range, and may be past it. With no bounds, "
                f"the readings give these ratios: {ratios}. Check the range, the rating and the "
                "meters beside it."
            )
        return found

    def taps(self, circuit: Circuit) -> pd.DataFrame:
        """The regulators in the network's order, and then any other tap that was named."""
        found, listed = table([self], self._devices, banks=False), tap_table(circuit)
        held = listed[~listed["element"].isin(found["element"])].assign(status="held")
        rows = pd.concat([found, held], ignore_index=True) if len(held) else found
        place = pd.Index(listed["element"]).get_indexer(pd.Index(rows["element"]))
        order = np.argsort(np.where(place < 0, len(listed), place), kind="stable")
        return rows.iloc[order].reset_index(drop=True)

    def capacitors(self) -> pd.DataFrame:
        return table([self], self._devices, banks=True)

    def figures(self) -> Floats:
        """A row for each device, with its numbers and then its place in the statuses."""
        devices, step = self._devices, np.array([device.step for device in self._devices])
        positions = [device.position(x) for device, x in zip(devices, self.levels, strict=True)]
        status = np.select([self._reported, self._determined], [0, 1], 2)
        numbers = self._continuous * step, self._sigma * step, self._confidence
        return np.column_stack([positions, *numbers, status])


def table(
    estimates: Sequence[Positions | None], devices: list[Device], *, banks: bool
) -> pd.DataFrame:
    """A row for each bank, or else each tap, of each estimate. One that failed is None."""
    chosen = [k for k, device in enumerate(devices) if (device.terminal == 0) == banks]
    figures = np.full((len(estimates), len(chosen), len(_NUMBERS) + 1), np.nan)
    for at, found in enumerate(estimates):
        if found is not None:
            figures[at] = found.figures()[chosen]
    *numbers, status = figures.reshape(-1, len(_NUMBERS) + 1).T
    names = np.array([(devices[k].name, devices[k].phase) for k in chosen], dtype=object)
    element, phase = np.tile(names.reshape(-1, 2), (len(estimates), 1)).T
    return pd.DataFrame(
        {
            "element": element,
            **({} if banks else {"phase": phase}),
            **dict(zip(_NUMBERS, numbers, strict=True)),
            "status": _STATUSES[np.nan_to_num(status, nan=-1).astype(int)],
        }
    )
