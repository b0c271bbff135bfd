"""pandapower's example networks with noisy readings, made without gridlens."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import networks
from pandapower.estimation import estimate

EXAMPLES = {
    "cigre_mv": lambda: networks.create_cigre_network_mv(with_der="all"),
    "oberrhein": networks.mv_oberrhein,
    "multivoltage": networks.example_multivoltage,
    **{f"case{n}": getattr(networks, f"case{n}") for n in (9, 14, 30, 39, 57, 118, 300)},
    "case_ieee30": networks.case_ieee30,
    "case24_ieee_rts": networks.case24_ieee_rts,
}
SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
TABLES = ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt")


@contextmanager
def quietly():
    with warnings.catch_warnings(action="ignore"):  # about pandapower's own use of pandas
        yield


def solved(net):
    with quietly():
        pp.runpp(net, calculate_voltage_angles=True, tolerance_mva=1e-9, numba=False)
    return net


def bus_powers(net):
    """What the estimator means by a bus's power: without its shunts and extended wards' sources."""
    drawn = net.res_bus.p_mw + 1j * net.res_bus.q_mvar
    for kind in ("shunt", "ward", "xward"):
        result, table = net[f"res_{kind}"], net[kind]
        passive = result.p_mw + 1j * result.q_mvar
        if kind != "shunt":
            passive -= (table.ps_mw + 1j * table.qs_mvar) * table.in_service
        drawn = drawn.sub(passive.groupby(table.bus).sum(), fill_value=0)
    return drawn


def meter(net, seed=0):
    """Gives a solved network voltmeters, bus powers, and flows and currents at random ends."""
    rng, parts = np.random.default_rng(seed), []

    def add(what, kind, values, share, least, side=None):
        values = values.dropna()
        values = values[rng.random(len(values)) < share]
        sigma = 0.002 if what == "v" else np.maximum(0.01 * values.abs(), least)
        noisy = values + sigma * rng.normal(size=len(values))
        place = {"measurement_type": what, "element_type": kind, "element": values.index}
        parts.append(pd.DataFrame({**place, "value": noisy, "std_dev": sigma, "side": side}))

    least = max(1e-3, 1e-3 * net.sn_mva)
    drawn = bus_powers(net)[net.res_bus.vm_pu.notna()]
    add("v", "bus", net.res_bus.vm_pu, 0.7, 0)
    add("p", "bus", drawn.map(np.real), 1, least)
    add("q", "bus", drawn.map(np.imag), 1, least)
    for kind, sides in SIDES.items():
        flows = net[f"res_{kind}"][net[kind].in_service]
        for side in sides:
            add("p", kind, flows[f"p_{side}_mw"], 0.4, least, side)
            add("q", kind, flows[f"q_{side}_mvar"], 0.4, least, side)
            current = flows[f"i_{side}_ka"]
            add("i", kind, current[current > 0.02], 0.2, 1e-3, side)
    net.measurement = pd.concat([x for x in parts if len(x)], ignore_index=True).assign(name=None)
    return net


def peer_tables(net, **options):
    """The tables of pandapower's own estimate."""
    net["res_xward_est"] = net.res_xward.copy()  # it writes to this table without making it
    with quietly():
        outcome = estimate(net, **{"tolerance": 1e-9} | options)
    assert outcome["success"]
    return {kind: net[f"res_{kind}_est"].copy() for kind in TABLES}


def voltages(buses):
    return (buses.vm_pu * np.exp(1j * np.deg2rad(buses.va_degree))).fillna(0).to_numpy()


def phase_voltages(net):
    """From `runpp_3ph`, by bus and phase."""
    with quietly():
        pp.runpp_3ph(net, tolerance_mva=1e-10, max_iteration=200, numba=False)
    buses = net.res_bus_3ph.loc[net.bus.index]
    vm, va = (
        buses[[form.format(p) for p in "abc"]].to_numpy() for form in ("vm_{}_pu", "va_{}_degree")
    )
    return np.nan_to_num(vm * np.exp(1j * np.deg2rad(va)))


def ring():
    """Three buses of 110 kV with two loads, numbered from 0."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_lines(net, [0, 1, 0], [1, 2, 2], 20, "149-AL1/24-ST1A 110.0")
    pp.create_loads(net, [1, 2], [20, 15], [5, 4])
    return net


def meter_exactly(net, *, flows=True, powers=False):
    """Gives a solved network voltmeters, and flows into lines or bus powers as in `res_bus`."""
    sources = [("v", "bus", net.res_bus.vm_pu, 0.004, None)]
    for what, unit in (("p", "mw"), ("q", "mvar")):
        sources += flows * [(what, "line", net.res_line[f"{what}_from_{unit}"], 0.2, "from")]
        sources += powers * [(what, "bus", net.res_bus[f"{what}_{unit}"], 1.0, None)]
    rows = [
        (None, what, kind, index, value, sigma, side)
        for what, kind, values, sigma, side in sources
        for index, value in values.dropna().items()
    ]
    net.measurement = pd.DataFrame(rows, columns=net.measurement.columns)
    return net


def every_element():
    """A small network with all that the examples lack, numbered with gaps."""
    net = pp.create_empty_network(sn_mva=10, f_hz=60)
    for index, kv in {
        7: 110,
        3: 110,
        20: 20,
        21: 20,
        22: 20,
        23: 20,
        24: 21,
        30: 10,
        31: 10,
    }.items():
        pp.create_bus(net, kv, index=index, geodata=(index, 2.5))
    pp.create_bus(net, 20, index=90, in_service=False)
    pp.create_bus(net, 20, index=91)
    pp.create_ext_grid(net, 7, vm_pu=1.02, va_degree=10)
    cable = {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.3, "c_nf_per_km": 200, "max_i_ka": 0.3}
    for k, ends in enumerate([(7, 3), (20, 21), (21, 22), (22, 24), (22, 90), (20, 22), (21, 91)]):
        more = {"index": 2 * k + 1, "g_us_per_km": 2, "parallel": 1 + k % 2, "df": 0.9}
        pp.create_line_from_parameters(net, *ends, 2, **cable, **more, in_service=k < 6)
    pp.create_switch(net, 22, 11, "l", closed=False)
    pp.create_switch(net, 21, 3, "l", in_ka=0.2)
    pp.create_switch(net, 22, 23, "b", z_ohm=0.1, in_ka=0.2)
    pp.create_switch(net, 30, 31, "b")
    pp.create_switch(net, 23, 91, "b", closed=False)
    taps = {"tap_neutral": 1, "tap_min": -4, "tap_max": 6, "tap_pos": 3, "tap_step_percent": 1.5}
    plate = {"sn_mva": 25, "vn_hv_kv": 112, "vn_lv_kv": 20.5, "vk_percent": 11, "vkr_percent": 0.4}
    plate |= {"pfe_kw": 20, "i0_percent": 0.3, "shift_degree": 150, "tap_changer_type": "Ratio"}
    plate |= {"leakage_resistance_ratio_hv": 0.3, "leakage_reactance_ratio_hv": 0.6}
    second = {"tap2_side": "hv", "tap2_neutral": 0, "tap2_pos": -1, "tap2_step_percent": 1}
    for more in (
        {"tap_side": "hv", "parallel": 2, "df": 0.8},
        {"tap_side": "lv", "tap_step_degree": 20, "tap2_changer_type": "Ratio", **second},
        {"tap_side": "lv", "tap_changer_type": "Ideal"},
        {"tap_side": "hv", "tap_dependency_table": True, "id_characteristic_table": 4},
        {"tap_side": "lv"},
    ):
        last = pp.create_transformer_from_parameters(net, 3, 20, **(plate | taps | more))
    pp.create_switch(net, 20, last, "t", closed=False)
    pp.create_switch(net, 3, 0, "t")
    row = {"id_characteristic": 4, "step": [2, 3], "voltage_ratio": [1.01, 1.025], "angle_deg": 0.4}
    net["trafo_characteristic_table"] = pd.DataFrame(row | {"vk_percent": 12.0, "vkr_percent": 0.5})
    plate = {"pfe_kw": 30, "i0_percent": 0.4, "shift_mv_degree": 150, "shift_lv_degree": 30}
    for side, kv, mva, vk in (("hv", 110, 40, 10), ("mv", 20, 15, 6), ("lv", 10.5, 25, 12)):
        own = {"vn_{}_kv": kv, "sn_{}_mva": mva, "vk_{}_percent": vk, "vkr_{}_percent": vk / 30}
        plate |= {name.format(side): value for name, value in own.items()}
    plate |= taps | {"tap_changer_type": "Ratio", "tap_step_degree": 0}
    for side, at_star in (("hv", False), ("mv", True), ("hv", True), ("lv", False)):
        more = {"tap_side": side, "tap_at_star_point": at_star}
        last = pp.create_transformer3w_from_parameters(net, 3, 21, 30, **plate, **more)
    net.trafo3w["loss_side"] = ["hv", "mv", "hv", "lv"]
    pp.create_switch(net, 21, last, "t3", closed=False)
    pp.create_impedance(net, 20, 23, 0.1, 0.3, 50, gf_pu=0.001, bf_pu=0.002, gt_pu=0, bt_pu=0.004)
    pp.create_impedance(net, 21, 24, 0.2, 0.5, 50, gf_pu=0.001, bf_pu=0.002)
    pp.create_load(net, 24, 2, 0.5, const_z_p_percent=30, const_i_q_percent=40, scaling=0.8)
    pp.create_load(net, 31, 3, 1, index=8)
    pp.create_load(net, 22, 9, 9, in_service=False)
    pp.create_sgen(net, 23, 1, 0.2, scaling=0.5)
    pp.create_storage(net, 23, -0.4, 5, q_mvar=0.1)
    pp.create_motor(net, 31, 0.5, 0.85, efficiency_percent=92, loading_percent=70)
    pp.create_asymmetric_load(net, 22, 0.1, 0.1, 0.1, 0.03, 0.03, 0.03)
    pp.create_asymmetric_sgen(net, 22, 0.02, 0.02, 0.02)
    pp.create_ward(net, 21, 0.3, 0.1, 0.2, -0.1)
    pp.create_shunt(net, 20, -0.5, p_mw=0.01, vn_kv=21, step=2, max_step=3)
    return net
