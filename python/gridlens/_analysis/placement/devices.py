"""The devices that a plan is made of, and the rows that each gives."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from gridlens._arrays import Ints
from gridlens._measurements.columns import ACCURACY, NAMING_COLUMNS
from gridlens._network.sites import PLACE_COLUMNS, Sites, at

PMU, SMART_METER, VOLTMETER, SCADA = "pmu", "smart_meter", "voltmeter", "scada"
FORECAST, EXISTING = "forecast", "existing"
FREE = (FORECAST, EXISTING)

VOLTAGE = ("vm_pu",)
POWER = ("p_kw", "q_kvar")

# Accuracy in percent, as three sigma.
_SMART_METER = 1.0
_PMU_VOLTAGE = 0.4
_PMU_CURRENT = 0.8
_FORECAST = 30.0


def rows(device: str, places: pd.DataFrame, kinds: tuple[str, ...], percent: float) -> pd.DataFrame:
    """A row of each kind at each place, with its device and the number of its bus."""
    each = places.iloc[np.repeat(np.arange(len(places)), len(kinds))]
    kind = np.tile(np.array(kinds, dtype=object), len(places))
    return each[[*PLACE_COLUMNS, "bus"]].assign(kind=kind, device=device, **{ACCURACY: percent})


def with_empty_terminals(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with terminal 0 as an empty cell."""
    terminal = rows["terminal"].to_numpy(np.int64)
    return rows.assign(terminal=pd.arrays.IntegerArray(terminal, terminal == 0))


def plan_of(name: str, parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """One plan, with ids such as `scada-7`. Of two rows that read the same, the first stays."""
    plan = pd.concat(parts).drop_duplicates(["kind", *PLACE_COLUMNS], ignore_index=True)
    plan["id"] = f"{name}-" + np.arange(1, len(plan) + 1).astype(str).astype(object)
    plan["device"] = plan["device"].to_numpy(object)
    return with_empty_terminals(plan)[[*NAMING_COLUMNS, ACCURACY, "device"]]


def pmus(sites: Sites, buses: Ints) -> pd.DataFrame:
    parts = [rows(PMU, at(sites.nodes, buses), ("vm_pu", "va_deg"), _PMU_VOLTAGE)]
    for places in (at(sites.terminals, buses), at(sites.load_phases, buses)):
        parts.append(rows(PMU, places[places["based"]], ("i_a", "ia_deg"), _PMU_CURRENT))
        parts.append(rows(PMU, places[~places["based"]], POWER, _PMU_CURRENT))
    return pd.concat(parts)


def smart_meters_on(phases: pd.DataFrame) -> pd.DataFrame:
    return rows(SMART_METER, phases, VOLTAGE + POWER, _SMART_METER)


def smart_meters(sites: Sites, buses: Ints) -> pd.DataFrame:
    """A bus with no load or generator gets no rows."""
    return smart_meters_on(at(sites.load_phases[~sites.load_phases["source"]], buses))


def voltmeters(sites: Sites, buses: Ints) -> pd.DataFrame:
    return rows(VOLTMETER, at(sites.nodes, buses), VOLTAGE, _SMART_METER)


def forecasts_of(phases: pd.DataFrame, kinds: tuple[str, ...] = POWER) -> pd.DataFrame:
    return rows(FORECAST, phases, kinds, _FORECAST)


def source_buses(sites: Sites) -> Ints:
    return np.unique(sites.load_phases["bus"][sites.load_phases["source"]].to_numpy(np.int64))


def beside_generators(sites: Sites) -> "pd.Series[bool]":
    """The load phases at the buses that have a generator."""
    phases = sites.load_phases
    return phases["bus"].isin(phases["bus"][~phases["load"] & ~phases["source"]])


def hybrid_rows(sites: Sites, loads: "pd.Series[bool]", forecasts: bool) -> list[pd.DataFrame]:
    """A PMU at each source, and smart meters on generators and the load phases in `loads`."""
    phases = sites.load_phases
    smart = ~phases["source"] & (~phases["load"] | loads)
    parts = [pmus(sites, source_buses(sites)), smart_meters_on(phases[smart])]
    return [*parts, forecasts_of(phases[phases["load"] & ~smart])] if forecasts else parts


PLACEABLE: dict[str, Callable[[Sites, Ints], pd.DataFrame]] = {
    SMART_METER: smart_meters,
    VOLTMETER: voltmeters,
    PMU: pmus,
}
