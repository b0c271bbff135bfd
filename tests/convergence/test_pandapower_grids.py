"""pandapower's and SimBench's grids, with ammeters or with loads at the ends of switches."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
import simbench

import gridlens as gl

pytestmark = pytest.mark.filterwarnings("ignore")
COLUMNS = ["measurement_type", "element_type", "element", "value", "std_dev", "side"]


def assert_solved(net, rows, seeds, within=0.05, **options):
    """Each noisy snapshot fits at least as well as pandapower's power flow, and is near it."""
    table = pd.DataFrame(rows, columns=COLUMNS).astype({"element": "uint32"}).assign(name=None)
    for seed in seeds:
        noisy = np.random.default_rng(seed).normal(table.value, table.std_dev)
        noisy = np.where(table.measurement_type == "i", np.abs(noisy), noisy)
        net["measurement"] = table.assign(value=noisy)
        result = gl.estimate_pandapower(net, **options)
        assert result.objective < (((noisy - table.value) / table.std_dev) ** 2).sum()
        assert (net.res_bus_est.vm_pu - net.res_bus.vm_pu).abs().max() < within


def powers(table, index, power, sigma, side=None):
    return [
        ("p", table, index, power.real, sigma, side),
        ("q", table, index, power.imag, sigma, side),
    ]


def fed_buses(net):
    buses = sorted({*net.load.bus, *net.sgen.bus, *net.storage.bus})
    return (net.res_bus.p_mw + 1j * net.res_bus.q_mvar)[buses]


def test_ammeters_beside_full_scada():
    net = pn.case145()
    pp.runpp(net, numba=False, calculate_voltage_angles=True)
    drawn = net.res_bus.p_mw + 1j * net.res_bus.q_mvar
    shunts = (net.res_shunt.p_mw + 1j * net.res_shunt.q_mvar).groupby(net.shunt.bus).sum()
    drawn = drawn.sub(shunts, fill_value=0)
    floor, rows = 0.01 * np.median(drawn.abs()[drawn.abs() > 1e-9]), []
    for bus, power in drawn.items():
        rows.append(("v", "bus", bus, net.res_bus.vm_pu[bus], 0.004, None))
        rows += powers("bus", bus, power, floor + 0.01 * abs(power))
    for table, side in (("line", "from"), ("trafo", "hv")):
        flows = net[f"res_{table}"][[f"p_{side}_mw", f"q_{side}_mvar", f"i_{side}_ka"]]
        for k, p, q, current in flows.itertuples():
            rows += powers(table, k, complex(p, q), floor + 0.01 * np.hypot(p, q), side)
            rows.append(("i", table, k, current, 1e-4 + 0.01 * current, side))
    assert_solved(net, rows, range(8))


def test_an_ammeter_on_every_line_beside_rough_forecasts():
    net = simbench.get_simbench_net("1-MV-rural--2-no_sw")
    pp.runpp(net, numba=False, calculate_voltage_angles=True)
    rows = [("v", "bus", bus, net.res_bus.vm_pu[bus], 0.004, None) for bus in net.ext_grid.bus]
    for bus, power in fed_buses(net).items():
        rows += powers("bus", bus, power, 0.5 * abs(power) + 1e-3)
    rows += [
        ("i", "line", k, i, 0.01 * i + 1e-4, "from") for k, i in net.res_line.i_from_ka.items()
    ]
    assert_solved(net, rows, range(20), within=0.1, zero_injection="no_inj_bus")


def test_the_defaults_where_unloaded_buses_are_not_taken_for_zero_injections():
    net = simbench.get_simbench_net("1-MV-rural--1-sw")
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    for (table, column), frame in profiles.items():
        if frame.shape[1]:
            net[table][column] = frame.iloc[96 * 180 + 69]
    net.profiles, net.switch.loc[193, "closed"] = {}, True
    pp.runpp(net, numba=False)
    rows = [("v", "bus", bus, net.res_bus.vm_pu[bus], 0.002, None) for bus in net.bus.index[::8]]
    for bus, power in fed_buses(net).items():
        rows += powers("bus", bus, power, 0.01)
    for k, flow in net.res_trafo.iterrows():
        rows += powers("trafo", k, complex(flow.p_hv_mw, flow.q_hv_mvar), 0.02, "hv")
    assert_solved(net, rows, range(100))
