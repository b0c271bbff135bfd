"""Tables with a wrong unit or sign, and tables that must not be said to have one."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import gridlens as gl

PLANS = {
    "full": gl.plans.full,
    "scada": gl.plans.scada,
    "pmu": lambda net: gl.plans.pmu(net, net.bus_names),
    "hybrid": lambda net: gl.plans.hybrid(net, 0.3, forecasts=False),
    "head": lambda net: head(net),
}
UNMETERED = {"hybrid": "ratings", "head": "ratings"}
POWERS = "kind in ('p_kw', 'q_kvar')"
VOLTS = "kind == 'vm_pu'"

# The rows, the factor that spoils them, and what the message must say.
MISTAKES = {
    "W for kW": (POWERS, 1e3, "W given as kW"),
    "MW for kW": (POWERS, 1e-3, "MW or per unit given as kW"),
    "per unit": (POWERS, 1e-5, "per unit given as kW"),
    "Q alone in var": ("kind == 'q_kvar'", 1e3, "var given as kvar"),
    "one meter in W": (f"{POWERS} and element == @largest", 1e3, "W given as kW"),
    "kA for A": ("kind == 'i_a'", 1e-3, "kA given as A"),
    "mA for A": ("kind == 'i_a'", 1e3, "mA given as A"),
    "kV for pu": (VOLTS, lambda kv: kv, "kV given as pu"),
    "V for pu": (VOLTS, lambda kv: 1e3 * kv, "V given as pu"),
    "120 V base": (VOLTS, 120, "120 V base"),
    "one voltmeter in kV": (f"{VOLTS} and element == @first", lambda kv: kv, "kV given as pu"),
    "line for phase": (VOLTS, 3**0.5, "divided by √3"),
    "phase for line": (VOLTS, 3**-0.5, "multiplied by √3"),
    "every sign": (POWERS, -1, "reversed"),
    "sign of Q": ("kind == 'q_kvar'", -1, "every reactive power"),
    "source's sign": (f"{POWERS} and element.str.startswith('vsource')", -1, "source"),
    "generators' sign": (f"{POWERS} and element.str.startswith('generator')", -1, "generators"),
    "radians": ("kind in ('va_deg', 'ia_deg')", np.pi / 180, "radians"),
}


def head(net):
    """The source's voltage, P and Q, which leave nothing redundant."""
    loads = gl.power_flow(net).loads
    names = loads["element"].str.lower()
    is_source = names.str.startswith("vsource")
    source = loads[is_source if is_source.any() else names == "generator.1"][["element", "phase"]]
    kinds = {"vm_pu": 0.5, "p_kw": 2, "q_kvar": 2}
    rows = [source.assign(kind=kind, accuracy_percent=share) for kind, share in kinds.items()]
    return pd.concat(rows, ignore_index=True)


@cache
def case(name, plan):
    net = gl.cases.load(name) if name in gl.cases.names() else gl.read_network(name)
    return net, PLANS[plan](net)


def readings(name, plan, seed, level=0.7, steps=1):
    net, rows = case(name, plan)
    curve = gl.profiles.daily(max(steps, 2))[:steps] * 0 + level
    truth = gl.power_flow_series(net, gl.profiles.loads(net, curve, spread=0.2, seed=seed))
    table = gl.simulate(truth, rows, seed)
    return net, table.assign(element=table["element"].str.lower())


def nominal_kv(net, table):
    """For each row of a voltage, from the estimates of the same place in both units."""
    rows = table.query(VOLTS)[["kind", "element", "terminal", "phase"]].assign(accuracy_percent=1)
    truth = gl.power_flow(net)
    pu, kv = (gl.simulate(truth, rows.assign(kind=k), noise=False) for k in ("vm_pu", "vm_kv"))
    return pd.Series((kv["value"] / pu["value"]).to_numpy(), rows.index)


def spoiled(net, table, mistake, with_sigmas):
    """None if the table has no such rows."""
    query, factor, _ = MISTAKES[mistake]
    powers = table.query("kind == 'p_kw'")
    names = {
        "largest": powers["element"][powers["value"].abs().idxmax()] if len(powers) else "",
        "first": table.query(VOLTS)["element"].iloc[0],
    }
    rows = table.query(query, local_dict=names, engine="python").index
    if not len(rows):
        return None
    factor = factor(nominal_kv(net, table)[rows]) if callable(factor) else factor
    table = table.copy()
    table.loc[rows, "value"] *= factor
    table.loc[rows, "sigma"] *= abs(factor) if with_sigmas else 1
    return table


def with_gross_errors(table, rng, count):
    """Of 5 to 100 sigmas, or a reading that drops to zero."""
    table = table.copy()
    for row in rng.choice(table.index[table["sigma"] > 0], count, replace=False):
        error = rng.choice([-1, 1]) * 5 * 20 ** rng.random() * table.loc[row, "sigma"]
        table.loc[row, "value"] = 0 if rng.random() < 0.15 else table.loc[row, "value"] + error
    return table


def said(function, net, table, **options):
    """The warnings that were issued, or else the error."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            function(net, table, **options)
        except gl.GridlensError as error:
            return str(error)
    return " ".join(str(each.message) for each in caught)


def cause_in(text):
    return text.partition("he readings would fit")[2]
