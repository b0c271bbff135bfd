"""Checks a drafted meter's channels against one another: volts times amperes against P and Q.

Real ammeters count harmonics and have dead bands, and a power factor often has no sign. Such a
channel contradicts its own meter's powers in every snapshot, which no calibration can mend. A
phase's current beside a total P and Q gives the estimate several solutions.
"""

import numpy as np
import pandas as pd

from gridlens._io.tables.units import conversion
from gridlens._measurements.drafting.guesses import POWER_KINDS, UNIT_BY_SIZE

_AGREEMENT = 0.05, 0.15  # with the meter's own voltage, and with the nominal one
_PHASES = "a", "b", "c"
_PLACE = ["meter", "element", "terminal"]


def check_agreement(draft: pd.DataFrame) -> None:
    """`draft` has each channel's root mean square as `rms`, and its place's `kv` and `phases`.

    Root mean squares need no common times, which a historian's tags lack.
    """
    quantity = draft["kind"].str.partition("_")[0]
    placed = draft.assign(quantity=quantity)[draft["element"] != ""]
    checked = placed.groupby(_PLACE, dropna=False)["quantity"].transform(
        lambda own: {"p", "q"} <= set(own) and not {"i", "pf"}.isdisjoint(own)
    )
    voltmeters = placed[placed["kind"].isin(["vm_v", "vm_kv"]) & (placed["rms"] > 0)]
    volts = _line_to_neutral_kv(voltmeters).groupby([voltmeters["meter"], voltmeters["bus"]]).mean()
    for _, rows in placed[checked.astype(bool)].groupby(_PLACE, dropna=False):
        p, q, currents, factors = (rows[rows["quantity"] == name] for name in ("p", "q", "i", "pf"))
        both = set(p["phase"]) & set(q["phase"])
        _leave_out(draft, factors[factors["phase"].isin(both)], "its P and Q already give it")
        own_kv = volts.get((rows["meter"].iloc[0], rows["bus"].iloc[0]))
        kv = rows["kv"].iloc[0] if own_kv is None else own_kv
        amperes, kva = _total(currents, "a"), np.hypot(_total(p, "kw"), _total(q, "kvar"))
        if kv * amperes * kva > 0:
            ratio = _mend_unit(draft, pd.concat([p, q]), kv * amperes / kva)
            if abs(ratio - 1) > _AGREEMENT[own_kv is None]:
                reason = f"volts times amperes is {ratio:.3g} times what its P and Q give"
                _leave_out(draft, currents, reason)
                continue
        if both == {""}:
            by_phase = currents[currents["phase"].isin(_PHASES)]
            _leave_out(draft, by_phase, "with only a total P and Q, its direction may be ambiguous")
    idle = draft[(quantity == "i") & (draft["element"] != "") & (draft["rms"] == 0)]
    _leave_out(draft, idle, "it reads only zero")


def _in_unit(rows: pd.DataFrame, unit: str) -> "pd.Series[float]":
    factors = [conversion(kind.rpartition("_")[2], unit) for kind in rows["kind"]]
    return rows["rms"] * rows["scale"].abs() * np.array(factors, dtype=float)


def _line_to_neutral_kv(rows: pd.DataFrame) -> "pd.Series[float]":
    """The size tells whether it is line to line, as on a balanced network it always is."""
    kv = _in_unit(rows, "kv")
    return kv.mask(kv > 1.3 * rows["kv"], kv / 3**0.5)


def _total(rows: pd.DataFrame, unit: str) -> float:
    """Over the place's phases, or NaN if some are not read."""
    sizes, single = _in_unit(rows, unit), rows["phase"].isin(_PHASES)
    if len(whole := sizes[rows["phase"].isin(["", "mean"])]):
        return float(whole.iloc[0] * (rows["phases"].iloc[0] if unit == "a" else 1))
    complete = (
        len(rows) and single.sum() == rows["phase"][single].nunique() == rows["phases"].iloc[0]
    )
    return float(sizes[single].sum(skipna=False)) if complete else np.nan


def _mend_unit(draft: pd.DataFrame, powers: pd.DataFrame, ratio: float) -> float:
    """Moves a unit that was guessed from the values' size by thousands. Returns the ratio left."""
    thousands = round(np.log10(ratio) / 3)
    if not thousands or not all(UNIT_BY_SIZE in reasons for reasons in powers["reasons"]):
        return ratio
    kinds = [POWER_KINDS[quantity] for quantity in powers["quantity"]]
    steps = [own.index(kind) + thousands for own, kind in zip(kinds, powers["kind"], strict=True)]
    if not all(0 <= step < len(own) for own, step in zip(kinds, steps, strict=True)):
        return ratio
    draft.loc[powers.index, "kind"] = [own[step] for own, step in zip(kinds, steps, strict=True)]
    for reasons in powers["reasons"]:
        reasons.append("unit: from its volts and amperes")
    return float(ratio / 1000**thousands)


def _leave_out(draft: pd.DataFrame, rows: pd.DataFrame, reason: str) -> None:
    draft.loc[rows.index, "element"] = ""
    for element, reasons in zip(rows["element"], rows["reasons"], strict=True):
        reasons[:] = [f"left out, since {reason}: delete the row, or give it {element}"]
