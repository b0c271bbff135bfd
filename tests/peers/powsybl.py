"""pypowsybl's load flow as the truth, read through its own tables and not through gridlens's."""

import numpy as np
import pandas as pd
import pypowsybl as pb

import gridlens as gl

_BRANCHES = {
    "lines": ("line", "12"),
    "boundary_lines": ("line", [""]),
    "2_windings_transformers": ("transformer", "12"),
    "3_windings_transformers": ("transformer", "123"),
}
_APPLIANCES = {
    "generators": "generator",
    "batteries": "battery",
    "loads": "load",
    "static_var_compensators": "svc",
    "vsc_converter_stations": "converter",
    "lcc_converter_stations": "converter",
}


def load(path):
    """As pypowsybl reads it by default. MiniGrid's load flow needs Q2 to hold its voltage."""
    network = pb.network.load(path)
    generators = network.get_generators()
    if not generators["voltage_regulator_on"].any():
        infeed = generators.query("name == 'Q2'")
        kv = network.get_buses()["v_mag"][infeed["bus_id"]].iloc[0]
        network.update_generators(id=infeed.index[0], target_v=kv, voltage_regulator_on=True)
    return network


def solve(network, **options):
    """To 1e-6 MW, with the slack's share given to the generators."""
    tight = {
        "newtonRaphsonConvEpsPerEq": "1e-9",
        "slackBusPMaxMismatch": "1e-6",
        "maxNewtonRaphsonIterations": "50",
        "maxOuterLoopIterations": "100",
        "useActiveLimits": "false",
        "plausibleActivePowerLimit": "1e9",
    }
    options = {"use_reactive_limits": False, "provider_parameters": tight, **options}
    results = pb.loadflow.run_ac(network, pb.loadflow.Parameters(**options))
    assert results[0].status.name == "CONVERGED", results[0].status_text
    return network


def _table(network, name):
    return getattr(network, f"get_{name}")(all_attributes=True)


def flows_and_injections(network):
    """Every solved P and Q, and the voltage magnitude at one generator of each island."""
    rows = []
    places = [(name, kind, side) for name, (kind, sides) in _BRANCHES.items() for side in sides]
    for name, kind, side in places + [(name, kind, "") for name, kind in _APPLIANCES.items()]:
        table = _table(network, name)
        terminal = int(side or 1) if name in _BRANCHES else None
        for key, p, q in zip(table.index, table[f"p{side}"], table[f"q{side}"], strict=True):
            element = f"{kind}.{key.strip()}"
            rows += [("p_mw", element, terminal, p, 1.0), ("q_mvar", element, terminal, q, 1.0)]
    voltages = terminal_voltages(network).query("element.str.startswith('generator.')")
    for element, voltage in voltages.groupby("island").head(1)[["element", "voltage"]].to_numpy():
        rows.append(("vm_pu", element, None, abs(voltage), 1e-3))
    columns = ["kind", "element", "terminal", "value", "sigma"]
    return pd.DataFrame(rows, columns=columns).dropna(subset="value")


def terminal_voltages(network):
    """The solved voltage, in per unit, and the island at each terminal that is connected."""
    buses = network.get_buses()
    nominal = network.get_voltage_levels()["nominal_v"][buses["voltage_level_id"]].to_numpy()
    buses["voltage"] = buses["v_mag"] / nominal * np.exp(1j * np.deg2rad(buses["v_angle"]))
    buses["island"] = buses["synchronous_component"]
    parts = []
    places = [(name, kind, side) for name, (kind, sides) in _BRANCHES.items() for side in sides]
    for name, kind, side in places + [(name, kind, "") for name, kind in _APPLIANCES.items()]:
        table = _table(network, name)
        at = buses[["voltage", "island"]].reindex(table[f"bus{side}_id"]).reset_index(drop=True)
        names = [f"{kind}.{key.strip()}" for key in table.index]
        parts.append(at.assign(element=names, terminal=int(side or 1)).dropna())
    return pd.concat([part for part in parts if len(part)], ignore_index=True)


def voltage_errors(result, network):
    """The largest errors in per unit and degrees, with each island turned to the same reference."""
    truth = terminal_voltages(network)
    plan = truth[["element", "terminal"]]
    vm, va = (
        gl.simulate(result, plan.assign(kind=kind, sigma=1.0), noise=False)["value"].to_numpy()
        for kind in ("vm_pu", "va_deg")
    )
    turn = pd.Series(np.exp(1j * np.deg2rad(va)) / truth["voltage"].to_numpy(complex))
    turn /= turn.groupby(truth["island"]).transform(lambda each: each.iloc[0])
    return abs(vm - abs(truth["voltage"])).max(), abs(np.angle(turn, deg=True)).max()


def random_grid(seed):
    """A meshed grid with each kind of equipment, and every way that a tap changer is tabled."""
    rng = np.random.default_rng(seed)
    n = pb.network.create_empty("random")
    n.create_substations(id="s")
    levels = {"a": 400.0, "b": 380.0, "c": 225.0, "d": 225.0, "e": 63.0, "f": 20.0, "g": 225.0}
    for name, kv in levels.items():
        n.create_voltage_levels(
            id=name, substation_id="s", topology_kind="BUS_BREAKER", nominal_v=kv
        )
        n.create_buses(id=name.upper(), name=f"bus {name}", voltage_level_id=name)

    def at(*names):
        sides = [""] if len(names) == 1 else "123"
        places = zip(sides, names, strict=False)
        return {
            k: v
            for s, x in places
            for k, v in ((f"voltage_level{s}_id", x), (f"bus{s}_id", x.upper()))
        }

    def about(value):
        return value * rng.uniform(0.7, 1.3)

    for name, ends in {"ab": "ab", "cd": "cd", "dg": "dg", "hanging": "cg"}.items():
        shunts = {"g1": about(1e-6), "b1": about(4e-5), "g2": about(1e-6), "b2": about(4e-5)}
        n.create_lines(id=name, r=about(2), x=about(20), **shunts, **at(*ends))
    n.create_lines(id="even", r=about(2), x=about(20), g1=0, b1=5e-5, g2=0, b2=5e-5, **at(*"cg"))
    n.update_lines(id="hanging", connected2=False)

    steps = np.arange(-3, 4)
    turns = 1 + 0.0125 * steps
    ratio_steps = {
        "first": {"rho": 1 / turns},
        "second": {"rho": turns, **dict.fromkeys("rx", turns**2), **dict.fromkeys("gb", turns**-2)},
        "terminal": {"rho": 1 / (turns + 0.004), **dict.fromkeys("gb", (turns + 0.004) ** 2)},
        "table": {"rho": turns + 0.001 * steps**2, **{x: rng.uniform(0.9, 1.1, 7) for x in "rxgb"}},
    }

    def add_changer(kind, name, columns, side=None):
        head = {"tap": int(rng.integers(1, 8)), "low_tap": 1, "regulating": False}
        head |= {"oltc": True} if kind == "ratio" else {"regulation_mode": "CURRENT_LIMITER"}
        head |= {"side": side} if side else {}
        percent = {x: 100 * (columns.get(x, 1.0) - 1) for x in "rxgb"}
        frames = (
            pd.DataFrame(x, index=pd.Index([name] * k, name="id"))
            for x, k in ((head, 1), (columns | percent, 7))
        )
        getattr(n, f"create_{kind}_tap_changers")(*frames)

    def phase_steps():
        factors = {x: rng.uniform(0.9, 1.1, 7) for x in "rxgb"}
        return {"rho": 1 - 0.002 * steps**2, "alpha": 0.8 * steps, **factors}

    for kind, columns in ratio_steps.items():
        for name, ends in ((kind, "ac"), (f"{kind}_phase", "bd")):
            sizes = {"r": about(0.5), "x": about(40), "g": about(2e-6), "b": about(-2e-5)}
            n.create_2_windings_transformers(
                id=name, rated_u1=395, rated_u2=228, rated_s=300, **sizes, **at(*ends)
            )
            add_changer("ratio", name, columns)
        add_changer("phase", f"{kind}_phase", phase_steps())
    for name in ("star", "open_star"):
        legs = {"rated_u1": 230, "rated_u2": 62, "rated_u3": 21, "rated_u0": 200, "rated_s1": 90}
        for leg, x in zip("123", (30, -1, 45), strict=True):
            sizes = {"r": about(0.5), "x": about(x), "g": about(2e-6), "b": about(-2e-5)}
            legs |= {key + leg: value for key, value in sizes.items()}
        n.create_3_windings_transformers(id=name, **legs, **at(*"cef"))
    add_changer("ratio", "star", ratio_steps["first"], "ONE")
    add_changer("ratio", "star", ratio_steps["table"], "TWO")
    add_changer("phase", "open_star", phase_steps(), "ONE")
    n.update_3_windings_transformers(id="open_star", connected3=False)

    limits = {"min_p": 0, "max_p": 2000}
    n.create_generators(
        id="big", target_p=300, target_v=405, voltage_regulator_on=True, **limits, **at("a")
    )
    n.create_generators(
        id="small", target_p=about(20), target_q=3, voltage_regulator_on=False, **limits, **at("f")
    )
    n.create_extensions("activePowerControl", id="small", participate=False, droop=4.0)
    # With a max_p of 0, the battery takes no share of the slack.
    n.create_batteries(id="store", target_p=about(-5), target_q=1, min_p=-50, max_p=0, **at("e"))
    for name in "bdeg":
        n.create_loads(id=f"load_{name}", p0=about(60), q0=about(15), **at(name))
    n.create_loads(id="idle", p0=50, q0=5, **at("c"))
    n.update_loads(id="idle", connected=False)
    n.update_buses(id="g_0", fictitious_p0=about(4), fictitious_q0=about(2))
    n.create_static_var_compensators(
        id="svc",
        b_min=-0.01,
        b_max=0.01,
        regulation_mode="VOLTAGE",
        regulating=True,
        target_v=229,
        **at("g"),
    )
    line = {"r": about(1), "x": about(12), "g": about(1e-6), "b": about(6e-5)}
    n.create_boundary_lines(id="abroad", p0=about(30), q0=about(8), **line, **at("d"))
    for name, level in (("half_1", "a"), ("half_2", "b")):
        n.create_boundary_lines(id=name, p0=0, q0=0, pairing_key="x", **line, **at(level))
    n.create_tie_lines(id="tie", boundary_line1_id="half_1", boundary_line2_id="half_2")
    for name, level in (("rectifier", "a"), ("inverter", "g")):
        n.create_lcc_converter_stations(id=name, power_factor=0.95, loss_factor=1.1, **at(level))
    n.create_hvdc_lines(
        id="link",
        converter_station1_id="rectifier",
        converter_station2_id="inverter",
        converters_mode="SIDE_1_RECTIFIER_SIDE_2_INVERTER",
        **{"r": 3, "nominal_v": 320, "max_p": 100, "target_p": about(40)},
    )
    banks = pd.DataFrame({"model_type": ["LINEAR", "NON_LINEAR"], "section_count": 2, **at("e")})
    linear = pd.DataFrame(
        {"g_per_section": 1e-6, "b_per_section": 4e-4, "max_section_count": 3}, ["equal"]
    )
    uneven = pd.DataFrame({"g": [0, 1e-6, 3e-6], "b": [-3e-4, 2e-4, 9e-4]}, ["uneven"] * 3)
    frames = banks.set_axis(["equal", "uneven"]), linear, uneven
    n.create_shunt_compensators(*(frame.rename_axis("id") for frame in frames))
    return n
