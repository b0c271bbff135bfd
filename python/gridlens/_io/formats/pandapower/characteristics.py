"""pandapower's characteristic objects, evaluated from their points. None of their code is run."""

from typing import Any

import numpy as np

from gridlens._arrays import Flags, Floats
from gridlens._errors import InputError
from gridlens._io.formats.components import Components
from gridlens._io.formats.pandapower.net import parsed


def curve_values(
    owner: Components, among: Flags, link: str, curves: Components, column: str, at: Floats
) -> Floats:
    """For the components `among`, the curve that their `link` names at `at`. Otherwise NaN."""
    rows, values = curves.find(owner.given(link)), np.full(len(owner), np.nan)
    cells = curves.cells(column)
    for k in np.flatnonzero(among & (rows >= 0)).tolist():
        try:
            values[k] = _evaluate(cells[rows[k]], at[k])
        except (InputError, TypeError, ValueError, LookupError, ArithmeticError):
            continue
    owner.require(np.isfinite(values) | ~among, f"its {link} names no usable {curves.kind}")
    return values


def _evaluate(curve: Any, at: float) -> float:
    if hasattr(curve, "x_vals"):
        kind, fields = type(curve).__name__, vars(curve)
    else:
        saved = parsed(curve, "a curve")
        kind, fields = saved["_class"], dict(parsed(saved["_object"], "a curve"))
    x, y = (_points(fields[name]) for name in ("x_vals", "y_vals"))
    if kind == "Characteristic":
        return float(np.interp(at, x, y))
    if kind != "SplineCharacteristic":
        return np.nan

    from scipy.interpolate import PchipInterpolator, interp1d  # slow to load, and seldom needed

    if fields.get("interpolator_kind") == "Pchip":
        return float(PchipInterpolator(x, y)(at))
    order = parsed(fields.get("kwargs", {}), "a curve").get("kind", fields.get("kind", "quadratic"))
    return float(interp1d(x, y, kind=order, fill_value="extrapolate")(at))


def _points(values: Any) -> Floats:
    """JSON wraps an array or a tuple, and a NumPy number too."""
    listed = values["_object"] if isinstance(values, dict) else values
    return np.array([x["_object"] if isinstance(x, dict) else x for x in listed], dtype=float)
