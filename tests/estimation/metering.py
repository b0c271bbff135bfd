"""Measurement tables cut from a result's own tables, and ways to compare results."""

import numpy as np
import pandas as pd

COLUMNS = ["kind", "element", "terminal", "phase", "value", "sigma"]


def table(*parts):
    """One table from tables and from rows in the order of COLUMNS."""
    rows = []
    for part in parts:
        is_table = isinstance(part, pd.DataFrame)
        rows += zip(*(part[name] for name in COLUMNS), strict=True) if is_table else [part]
    columns = {name: [row[k] for row in rows] for k, name in enumerate(COLUMNS)}
    columns["terminal"] = pd.array(columns["terminal"], "Int64")
    return pd.DataFrame(columns | {name: np.array(columns[name], float) for name in COLUMNS[4:]})


def _rows(frame, **sigmas):
    terminals = frame.get("terminal", [None] * len(frame))
    places = list(zip(frame.element, terminals, frame.phase, strict=True))
    return table(
        *(
            (kind, *place, value, sigma)
            for kind, sigma in sigmas.items()
            for place, value in zip(places, frame[kind], strict=True)
        )
    )


def _at(result, buses):
    frame = result.buses
    chosen = frame.bus.isin([str(bus) for bus in buses]) if buses else frame.energized
    return frame[chosen].assign(element="bus." + frame.bus[chosen])


def _terminals(result, elements, terminal):
    frame = result.branches
    frame = frame[frame.element.isin(elements)] if elements else frame
    return frame if terminal is None else frame[frame.terminal == terminal]


def voltmeters(result, *buses, sigma=0.002):
    """Here and below, naming nothing meters everything."""
    return _rows(_at(result, buses), vm_pu=sigma)


def pmus(result, *buses, sigma=0.002):
    return _rows(_at(result, buses), vm_pu=sigma, va_deg=50 * sigma)


def injections(result, *buses, sigma=5.0):
    return _rows(_at(result, buses), p_kw=sigma, q_kvar=sigma)


def loads(result, *elements, sigma=5.0):
    frame = result.loads
    named = frame.element.isin(elements) if elements else ~frame.element.str.startswith("vsource")
    return _rows(frame[named], p_kw=sigma, q_kvar=sigma)


def flows(result, *elements, terminal=1, sigma=5.0):
    return _rows(_terminals(result, elements, terminal), p_kw=sigma, q_kvar=sigma)


def ammeters(result, *elements, terminal=1, sigma=0.5):
    return _rows(_terminals(result, elements, terminal), i_a=sigma)


def redundant(result):
    return table(voltmeters(result), loads(result), flows(result))


def noisy(readings, seed=0):
    noise = np.random.default_rng(seed).normal(size=len(readings))
    return readings.assign(value=readings.value + readings.sigma.fillna(0) * noise)


def gap(result, other):
    """The largest distance between complex voltages, in per unit."""
    return np.abs(result.voltage - getattr(other, "voltage", other)).max()


def kva(frame):
    return (frame.p_kw + 1j * frame.q_kvar).to_numpy()


def drawn(result, element):
    return kva(result.loads[result.loads.element == element])


def assert_same_state(result, truth, pu=1e-8, kw=1e-3):
    assert gap(result, truth) < pu
    for name in ("buses", "loads", "branches"):
        found, expected = kva(getattr(result, name)), kva(getattr(truth, name))
        np.testing.assert_allclose(found, expected, rtol=0, atol=kw, err_msg=name)
